"""Opens the saved fit of any family."""

import importlib
from typing import Any

from bayesjax.errors import DataError
from bayesjax.results import netcdf
from bayesjax.results.encoding import equivalent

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
        theirs, ours = contents["problem"], getattr(model, "_problem", None)
        if type(ours) is type(theirs) and contents.get("sampler") == "slice":
            ours = model._problem.sliced()
        if type(ours) is not type(theirs) or not equivalent(theirs, ours, kind._types()):
            raise DataError(
                f"{path} is not a fit of this model: the data, the priors or the switches differ. "
                "Build the model as it was when it was fitted."
            )
        contents["problem"] = ours
    return kind._built(**contents)
