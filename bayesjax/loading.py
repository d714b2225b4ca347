"""Opens the saved fit of any family."""

import importlib
from typing import Any

from bayesjax.errors import DataError
from bayesjax.results import netcdf

# Each kind of file, with the module and the class that rebuild it.
_FITS = {
    "panel": ("panel", "PanelFit"),
    "spatial": ("spatial", "SpatialFit"),
    "svar": ("svar", "SVARFit"),
    "sign-restricted": ("svar", "SignRestrictedFit"),
    "trends": ("trends", "TrendsFit"),
}


def load(path: netcdf.PathLike, model: Any = None) -> Any:
    """Open a fit that `fit.save` wrote, or the draws so far in a checkpoint.

    Args:
        path: The file.
        model: The model that was fitted. A file cannot hold functions, so only a model that was
            given one, such as an `SVARModel`, is needed, and only to extend the fit.

    Raises:
        DataError: If the file is damaged, foreign or from a newer format, or is not of `model`.
    """
    stored = netcdf.read(path)
    if stored.kind not in _FITS:
        raise DataError(f"{path} holds a {stored.kind} fit, from a newer bayesjax. Upgrade it.")
    family, name = _FITS[stored.kind]
    kind = getattr(importlib.import_module(f"bayesjax.{family}"), name)
    contents = stored.contents(kind._types())
    if model is not None:
        ours = kind._matching(getattr(model, "_problem", None), contents["problem"])
        if ours is None:
            raise DataError(
                f"{path} is not a fit of this model: the data, the priors or the switches differ. "
                "Build the model as it was when it was fitted."
            )
        contents["problem"] = ours
    return kind._built(**contents)
