"""What format 4 changed in: svar."""

from typing import Any

from bayesjax.results.encoding import Record


def migrate(kind: str, contents: dict[str, Any], records: list[Record]) -> None:
    """Change the contents, of which `records` lists every record, in place."""
    for record in records:
        fields = record.fields
        if record.name == "var.series":
            fields["bias"] = None
        elif record.name == "svar.problem":
            del fields["flat_d"], fields["flat_b"]
        elif record.name == "sign-restricted.problem":
            has_zeros = bool(fields["restrictions"].fields["zeros"])
            fields["weighs_in_data_units"] = has_zeros
            is_flat = fields["prior_rows"] is None or not fields["prior_rows"].any()
            if (
                fields["volatility"] == "stochastic"
                and is_flat
                and (has_zeros or fields["added_df"])
            ):
                contents["draws"].fields["correction"] = (
                    "With stochastic volatility, zeros or Uhlig's prior made the posterior of the "
                    "scales' persistence improper."
                )
