"""Opens the saved fit of any family."""

import importlib
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from bayesjax.data.formula_syntax import with_powers
from bayesjax.data.formulas import callers_names
from bayesjax.errors import DataError, check_flag
from bayesjax.results import netcdf

if TYPE_CHECKING:
    from bayesjax.panel import PanelFit, PanelVARFit
    from bayesjax.spatial import SpatialFit
    from bayesjax.svar import SignRestrictedFit, SVARFit
    from bayesjax.trends import TrendsFit

# Each kind of file, with the module and the class that rebuild it.
_FITS = {
    "panel": ("panel", "PanelFit"),
    "panel-var": ("panel", "PanelVARFit"),
    "spatial": ("spatial", "SpatialFit"),
    "svar": ("svar", "SVARFit"),
    "sign-restricted": ("svar", "SignRestrictedFit"),
    "trends": ("trends", "TrendsFit"),
}


def load(
    path: netcdf.PathLike, model: Any = None, *, evaluate_formula: bool = False
) -> "PanelFit | PanelVARFit | SpatialFit | SVARFit | SignRestrictedFit | TrendsFit":
    """Open a fit that `fit.save` wrote, or the draws so far in a checkpoint.

    Opening a file runs no code from it.

    Args:
        path: The file.
        model: The model that was fitted. A file cannot hold functions, so only a model that was
            given one, such as an `SVARModel`, is needed, and only to extend the fit.
        evaluate_formula: Whether the fit may evaluate the formula in the file, which it needs for
            `future=` and for new units. A formula can run any code, so allow this only for a file
            that you trust. With `model`, that model's own formula is used.

    Returns:
        The fit, of the class that was saved.

    Raises:
        DataError: If the file is damaged, is not a saved fit, has a newer format, or is not a
            fit of `model`.

    Examples:
        >>> estimates = pd.Series([0.1, -0.1, 1.0], index=[-3, -2, 0])
        >>> model = bj.ParallelTrendsModel(estimates, np.eye(3), -1, bj.trends.AR1(0.5, 1))
        >>> model.fit().save("fit.nc")
        >>> type(bj.load("fit.nc")).__name__
        'TrendsFit'
    """
    check_flag("evaluate_formula", evaluate_formula)
    stored = netcdf.read(path)
    if stored.kind not in _FITS:
        raise DataError(f"{path} holds a {stored.kind} fit, from a newer bayesjax. Upgrade it.")
    family, name = _FITS[stored.kind]
    kind = getattr(importlib.import_module(f"bayesjax.{family}"), name)
    contents = stored.contents(kind._types())
    if model is not None:
        ours = kind._matching(getattr(model, "_problem", None), contents["problem"])
        if ours is None and stored.format < netcdf.FORMAT:
            ours = _under_earlier_defaults(getattr(model, "_problem", None), contents["problem"])
        if ours is None:
            remedy = "Build the model as it was when it was fitted."
            if stored.format < netcdf.FORMAT:
                remedy += (
                    " An earlier release wrote it, and the changelog says how to ask for that "
                    "release's defaults. Without model=, the file opens with all its results."
                )
            raise DataError(
                f"{path} is not a fit of this model: the data, the priors or the switches differ. "
                + remedy
            )
        contents["problem"] = ours
    elif evaluate_formula and (formula := getattr(contents["problem"], "formula", None)):
        contents["problem"] = replace(contents["problem"], formula=formula.trusted(callers_names()))
    return kind._built(**contents)


def _under_earlier_defaults(problem: Any, stored: Any) -> Any:
    """An earlier release's problem of the same data, which takes only the model's formula."""
    is_comparable = type(problem) is type(stored) and hasattr(problem, "has_data_of")
    if not (is_comparable and problem.has_data_of(stored)):
        return None
    if stored.formula is None:
        return stored
    texts = {formula and with_powers(formula.text) for formula in (problem.formula, stored.formula)}
    if len(texts) > 1:
        return None
    return replace(stored, formula=stored.formula.trusted(problem.formula.namespace))
