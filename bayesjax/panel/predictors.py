"""The values that the switches of a panel model take, and the paper's names for their pairs."""

from typing import Any

EFFECTS = ("pooled", "flat", "normal", "dp", "dpm", "mglrx")
VARIANCES = ("common", "flat", "inverse-gamma", "dp", "dpm", "mglrx")
SHOCKS = ("normal", "student", "skewed")

_PAPER_LABELS = {
    "Homog": ("pooled", "common"),
    "Flat": ("flat", "common"),
    "Param": ("normal", "common"),
    "NP-disc": ("dp", "common"),
    "NP-R": ("dpm", "common"),
    "Homosk-NP-C": ("mglrx", "common"),
    "Heterosk-Flat": ("flat", "flat"),
    "Heterosk-Param": ("normal", "inverse-gamma"),
    "Heterosk-NP-disc": ("dp", "dp"),
    "Heterosk-NP-R": ("dpm", "dpm"),
    "Heterosk-NP-C": ("mglrx", "mglrx"),
    "Heterosk-NP-C/R": ("mglrx", "dpm"),
}
PREDICTORS: dict[str, dict[str, Any]] = {
    label: {"effects": effects, "variances": variances, "shocks": "normal", "time_effects": False}
    for label, (effects, variances) in _PAPER_LABELS.items()
}


def for_family(label: str, family: Any) -> dict[str, Any]:
    """A predictor's switches. A discrete outcome takes only its prior on the effects."""
    if family is None:
        return PREDICTORS[label]
    return {"effects": PREDICTORS[label]["effects"], "time_effects": False, "family": family}
