"""Finds the event-time coefficients in a PyFixest, statsmodels or linearmodels result."""

import re
from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from bayesjax.errors import DataError, DataWarning, listing, warn
from bayesjax.trends.event_study.study import FAR, time_of

# PyFixest writes a level as rel::-6, and formulas write C(rel)[T.-6] or C(rel)[-6].
_LEVEL = re.compile(
    r"(?<=::)[\d-]+ \d\d:\d\d:\d\d|(?<=::)[^:]+|(?<=\[T\.)[^\]]+(?=\])|(?<=\[)(?!T\.)[^\]]+(?=\])"
)
_YEAR = re.compile(r"\b(1[5-9]|2[01])\d\d\b")
_REGRESSIONS = re.compile(r"feols|fepois|feglm.*|quantreg.*|twfe|compression")
_NO_ONE_REFERENCE = (
    "so the estimates are not measured against one reference period. Leave exactly that period "
    "out of the term, and add units that are never treated."
)
_OF_UNTREATED = re.compile(r"(::|\[|\[T\.)(False|0|0\.0)(?=$|[:\]])")


def event_study(result: Any, term: str | None) -> tuple[pd.Series, pd.DataFrame]:
    """The estimates and their covariance, labelled by time."""
    estimates, cov = _coefficients(result)
    if getattr(result, "_method", None) == "saturated":
        return _by_event_time(result, estimates, cov)
    _check_estimator(result)
    terms = _terms(estimates.index)
    chosen = _choose(terms, term, estimates.index)
    if _OF_UNTREATED.search(chosen):
        raise DataError(
            f"The term {chosen} measures the untreated group against the treated one, which flips "
            "every sign. Convert the treatment column with astype(int), and fit again."
        )
    _check_identified(result, estimates.index, chosen, terms[chosen])
    _check_one_left_out(getattr(result, "model", None), list(terms[chosen]))
    _remark_on_the_rest(estimates.index, chosen, terms[chosen], term)
    rows, times = estimates.index.get_indexer(list(terms[chosen])), list(terms[chosen].values())
    labels = pd.Index(times, name="time")
    cov = cov[np.ix_(rows, rows)]
    return estimates.iloc[rows].set_axis(labels), pd.DataFrame(cov, labels, labels)


def _by_event_time(
    result: Any, estimates: pd.Series, cov: np.ndarray
) -> tuple[pd.Series, pd.DataFrame]:
    """Sun and Abraham's (2021) averages of a saturated event study. Cohort sizes are fixed."""
    data = result._data[np.isfinite(result._data["rel_time"])]
    pattern = r"rel_time::([^:]+):first_treated_period::(.+)"
    cells = estimates.index.str.extract(pattern).astype(float)
    cohorts = data["first_treated_period"]
    if len(unbased := cohorts[~cohorts.isin(cohorts[data["rel_time"] == -1])].unique()):
        raise DataError(
            f"The cohort {listing(unbased)} is not seen in the period before its treatment. Drop "
            "it, or use ParallelTrendsModel.from_panel."
        )
    sizes = data.groupby(["rel_time", "first_treated_period"]).size()
    counts = sizes.reindex(pd.MultiIndex.from_frame(cells)).fillna(0).to_numpy(float)
    times = pd.Index(np.unique(cells[0][counts > 0]).astype(int), name="time")
    shares = (times.to_numpy()[:, None] == cells[0].to_numpy()) * counts
    shares /= shares.sum(axis=1, keepdims=True)
    return pd.Series(shares @ estimates, times), pd.DataFrame(shares @ cov @ shares.T, times, times)


def _check_estimator(result: Any) -> None:
    """Only a regression on event-time dummies measures all periods against the one left out."""
    packages = {kind.__module__.split(".")[0] for kind in type(result).__mro__}
    method = str(getattr(result, "_method", "unnamed"))
    if "pyfixest" in packages and not _REGRESSIONS.fullmatch(method):
        raise DataError(
            f"PyFixest's {method} estimator has no one reference period, so its pre-period "
            "coefficients are not on the scale of its effects. Use feols with i(..., ref=-1), "
            "or ParallelTrendsModel.from_panel."
        )
    if packages.isdisjoint({"pyfixest", "statsmodels", "linearmodels"}):
        raise DataError(
            f"A {type(result).__name__} is not a known regression, and may have no one reference "
            "period. If its coefficients are all measured against one, label them by period and "
            "use ParallelTrendsModel(estimates, cov, ...)."
        )


def _dropped(result: Any, names: pd.Index) -> list[str]:
    """The collinear columns that the package left out."""
    given = getattr(getattr(getattr(result, "model", None), "exog", None), "cols", [])
    absorbed = [str(name) for name in given if str(name) not in names]
    return [*(getattr(result, "_collin_vars", None) or []), *absorbed]


def _check_one_left_out(model: Any, levels: list[str]) -> None:
    """linearmodels' PanelOLS forgets what `drop_absorbed` dropped, so count the rows left bare."""
    if not (getattr(model, "_drop_absorbed", False) and hasattr(model.exog, "dataframe")):
        return
    is_bare = (model.exog.dataframe[levels] == 0).all(axis=1).groupby(level=0)
    if (is_bare.sum()[~is_bare.all()] > 1).any():
        raise DataError(
            "Some units have several periods with no coefficient, as when drop_absorbed=True drops "
            f"a collinear one, {_NO_ONE_REFERENCE}"
        )


def _check_identified(result: Any, names: pd.Index, chosen: str, levels: dict[str, Any]) -> None:
    """Some packages drop collinear columns, and statsmodels spreads their effect over the rest."""
    dropped = _terms(_dropped(result, names)).get(chosen, {})
    times = [time for time in levels.values() if isinstance(time, int)]
    reach = FAR * (max(times, default=0) - min(times, default=0) + 1)
    # A far-off code for the never treated is absorbed by the unit effects, as it should be.
    lost = [
        name
        for name, time in dropped.items()
        if not (times and isinstance(time, int) and min(abs(time - t) for t in times) > reach)
    ]
    design = getattr(getattr(result, "model", None), "exog", None)
    if isinstance(design, np.ndarray):
        lengths = np.linalg.norm(design, axis=0)
        design = design / np.where(lengths > 0, lengths, 1)
        triangle = np.linalg.qr(design, mode="r")
        row_space = np.diag(np.linalg.pinv(triangle, rtol=1e-10) @ triangle)
        lost += [name for name in levels if row_space[names.get_loc(name)] < 1 - 1e-6]
    if lost:
        raise DataError(
            f"{listing(lost, 3)} are collinear with other regressors, {_NO_ONE_REFERENCE}"
        )


def _remark_on_the_rest(
    names: pd.Index, chosen: str, levels: dict[str, Any], term: str | None
) -> None:
    others = [name for name in names if name not in levels]
    before, after = map(re.escape, chosen.rsplit("*", 1))
    if binned := [name for name in others if re.fullmatch(f"{before}[^:]+{after}", name)]:
        warn(f"Left out {listing(binned)}, whose level is not one period.", DataWarning)
    stems = Counter(re.sub(r"\d+$", "", name) for name in others if re.fullmatch(r"\w+\d", name))
    is_interacted = ":" in chosen.replace("::", "")
    may_be_years = term is None and not is_interacted and _YEAR.search(next(iter(levels)))
    if may_be_years and max(stems.values(), default=0) > 2:
        raise DataError(
            f"{chosen} looks like period effects, and {max(stems, key=stems.__getitem__)}... like "
            "event-time dummies made by hand. Label those by period and use ParallelTrendsModel("
            f"estimates, cov, ...); or, if {chosen} is the event study, pass it as term."
        )


def _coefficients(result: Any) -> tuple[pd.Series, np.ndarray]:
    if hasattr(result, "_vcov") and hasattr(result, "coef"):
        estimates, cov = result.coef(), result._vcov
    elif hasattr(result, "params") and hasattr(result, "cov_params"):
        estimates, cov = result.params, result.cov_params()
    elif hasattr(result, "params") and hasattr(result, "cov"):
        estimates, cov = result.params, result.cov
    else:
        raise DataError(
            f"Cannot read a {type(result).__name__}. Pass one fitted PyFixest, statsmodels or "
            "linearmodels regression, or use ParallelTrendsModel(estimates, cov, ...)."
        )
    if not isinstance(estimates, pd.Series):
        raise DataError("The regression's coefficients have no names. Fit it from a formula.")
    return estimates.rename(str), np.asarray(cov, dtype=float)


def _terms(names: Iterable[str]) -> dict[str, dict[str, Any]]:
    """Names that differ only in a level that could be a time, under a pattern with a * for it."""
    terms: dict[str, dict[str, Any]] = {}
    for name in map(str, names):
        for level in _LEVEL.finditer(name):
            # Formulas write a date as Timestamp('2009-01-01').
            if (time := time_of(re.sub(r"^\w+\('([^']+)'.*", r"\1", level[0]))) is not None:
                # Formulas drop the T. for a level that the other terms do not span.
                pattern = f"{name[: level.start()].removesuffix('T.')}*{name[level.end() :]}"
                whole = isinstance(time, float) and time.is_integer()
                terms.setdefault(pattern, {})[name] = int(time) if whole else time
    return terms


def _choose(terms: dict[str, dict[str, Any]], term: str | None, names: pd.Index) -> str:
    if not terms:
        raise DataError(
            f"No coefficient is named by event time, as in rel::-2 or C(rel)[T.-2]; they are "
            f"{listing(names, 8)}. Use i() or C() in the formula, or label the estimates yourself "
            "and use ParallelTrendsModel(estimates, cov, ...)."
        )
    # A term with one level is a dummy among the controls.
    options = [pattern for pattern, levels in terms.items() if len(levels) > 1] or list(terms)
    matches = options
    if term is not None:
        bare = [p for p in options if term in (p, re.sub(r"\[\*\]|::\*", "", p))]
        matches = bare or [pattern for pattern in options if term in pattern]
    if len(matches) != 1:
        problem = (
            "Several terms could be the event-time one" if matches else f"No term matches {term!r}"
        )
        raise DataError(
            f"{problem}. Pass as term one of {listing(map(repr, matches or options), 12)}, or a "
            "part that only it has."
        )
    return matches[0]
