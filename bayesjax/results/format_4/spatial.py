"""What format 4 changed in: spatial."""

from typing import Any

import numpy as np

from bayesjax.results.encoding import Record


def migrate(kind: str, contents: dict[str, Any], records: list[Record]) -> None:
    """Change the contents, of which `records` lists every record, in place."""
    if kind != "spatial":
        return
    problem, draws = contents["problem"].fields, contents["draws"].fields
    sample = problem["sample"].fields
    if problem["effects_prior"] == "first release":
        problem["effects_prior"] = "correcting"
        if sample["fixed_effects"] is not None:
            draws["correction"] = (
                "The fixed effects had a flat prior, which pulls rho toward zero in a short panel."
            )
    if np.isnan(sample["x"]).any():
        draws["correction"] = (
            "Missing regressors were drawn as if they did not persist, which biases the "
            "coefficients."
        )
    sample |= {"lagged_intercepts": (), "feedback": None}
