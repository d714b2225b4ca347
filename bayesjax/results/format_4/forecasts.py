"""What format 4 changed in: forecasts."""

from typing import Any

from bayesjax.results.encoding import Record


def migrate(kind: str, contents: dict[str, Any], records: list[Record]) -> None:
    """Change the contents, of which `records` lists every record, in place."""
    if kind == "panel-var":
        contents["draws"].fields["correction"] = (
            "The panel VAR's priors on the first outcomes, the covariates and the other outcomes' "
            "lags are wider, and that on the effects' variance has more weight near zero."
        )
