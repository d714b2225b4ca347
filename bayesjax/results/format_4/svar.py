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
            fields["weighs_in_data_units"] = bool(fields["restrictions"].fields["zeros"])
