"""Scores of several forecasts side by side, with tests against a benchmark."""

from collections.abc import Mapping
from functools import reduce

import numpy as np
import pandas as pd
from scipy.special import ndtr

from bayesjax.errors import DataError, DataWarning, listing, silenced, suggestion, warn
from bayesjax.panel.forecasts.by_unit import Actual, as_actual
from bayesjax.panel.forecasts.forecast import QUANTILES, Forecast
from bayesjax.panel.laws.law import Law

LEAST_TAIL = 1e-16  # what subtracting from one can tell


def compare(
    forecasts: Mapping[str, Forecast], actual: Actual, benchmark: str | None = None
) -> pd.DataFrame:
    """Score several forecasts on the units that all of them cover.

    The tests treat units as independent, so they speak of this period and not of shocks common to
    all units.

    Args:
        forecasts: The forecasts of one period, by name.
        actual: A Series indexed by unit, which may cover only some of the units; or one number for
            all.
        benchmark: The name of the one to test against. The default is the first.

    Returns:
        A row per forecast, with the columns of `Forecast.score`. `dm` is the Diebold-Mariano
        statistic for squared errors and `ag` the Amisano-Giacomini statistic for log scores. Both
        are positive where a forecast beats the benchmark, and have two-sided p-values in
        `dm_pvalue` and `ag_pvalue`. An outcome that is at some forecast's bound is scored, for all,
        by the probability of being there or beyond. The log score is left empty where only one of a
        forecast and the benchmark is discrete, or sticky.

    Raises:
        DataError: If the forecasts are for different periods, or `actual` has no value for any unit
            that they share.
        ValueError: If `forecasts` is empty, or `benchmark` is not one of its names.
    """
    if not forecasts:
        raise ValueError("forecasts is empty. Pass a dict such as {'a': first, 'b': second}.")
    benchmark = next(iter(forecasts)) if benchmark is None else benchmark
    if benchmark not in forecasts:
        raise ValueError(
            f"benchmark must be one of {listing(map(repr, forecasts), 12)}, not {benchmark!r}."
            + suggestion(benchmark, forecasts)
        )
    if len({forecast.time for forecast in forecasts.values()}) > 1:
        periods = listing(f"{name} for {forecast.time}" for name, forecast in forecasts.items())
        raise DataError(f"The forecasts are for different periods: {periods}. Use one period.")
    shared = reduce(pd.Index.intersection, (forecast.units for forecast in forecasts.values()))
    laws = [forecast._predictive for forecast in forecasts.values()]
    first = max(laws, key=lambda law: law.is_discrete)
    values = as_actual(actual, shared, first.read)
    with silenced():  # Two fits may number the same categories differently.
        read = {
            name: as_actual(actual, shared, law.read) if law.is_discrete else values
            for name, law in zip(forecasts, laws, strict=True)
        }
    scores = comparable_scores(forecasts, read, benchmark)
    rows = {}
    for name, table in scores.items():
        gains = table - scores[benchmark]
        dm, ag = (
            equal_accuracy_test(-gains["mse"].to_numpy()),
            equal_accuracy_test(gains["lps"].to_numpy()),
        )
        rows[name] = {
            **table.mean(),
            "dm": dm[0],
            "dm_pvalue": dm[1],
            "ag": ag[0],
            "ag_pvalue": ag[1],
        }
    return pd.DataFrame.from_dict(rows, orient="index")


def comparable_scores(
    forecasts: Mapping[str, Forecast], actual: Mapping[str, pd.Series], benchmark: str
) -> dict[str, pd.DataFrame]:
    """Each forecast's scores by unit, from its own reading of the same outcomes.

    A density changes with the outcome's units and a probability does not. So forecasts are censored
    at each other's bounds, and a discrete or a sticky one is compared only with its like.
    """
    actual = {name: values.dropna() for name, values in actual.items()}
    laws = {name: forecasts[name]._law_of(values.index) for name, values in actual.items()}
    sides = {name: law.bound_sides(actual[name].to_numpy()) for name, law in laws.items()}
    any_side, scores, unlike = np.sign(sum(sides.values())), {}, []
    for name, law in laws.items():
        scores[name] = forecasts[name]._unit_scores(actual[name])
        if _measure(law) != _measure(laws[benchmark]):
            scores[name]["lps"] = np.nan
            unlike.append(name)
        elif not law.is_discrete and (is_censored := sides[name] != any_side).any():
            below = law.cdf(actual[name].to_numpy())
            tails = np.log(np.maximum(np.where(any_side < 0, below, 1 - below), LEAST_TAIL))
            scores[name]["lps"] = np.where(is_censored, tails, scores[name]["lps"])
    if unlike:
        warn(
            f"The log score of {listing(map(repr, unlike))} is left out. Either that or "
            f"{benchmark!r} is discrete or sticky, and a probability cannot be compared with a "
            "density. Compare the CRPS.",
            DataWarning,
        )
    for name, table in scores.items():
        if (is_impossible := np.isneginf(table["lps"])).any():
            warn(
                f"{name!r} has a log score of -inf, since its model rules out the outcomes of "
                f"{listing(table.index[is_impossible])}. It is left out of the test of log scores.",
                DataWarning,
            )
    return scores


def _measure(law: Law) -> str:
    """Which outcomes have a probability, apart from those at a bound."""
    return "all" if law.is_discrete else "none" if law.last_outcomes is None else "repeats"


def equal_accuracy_test(gains: np.ndarray) -> tuple[float, float]:
    """The z statistic and two-sided p-value for independent gains with mean zero."""
    if len(gains) < 2 or not np.isfinite(gains).all() or np.ptp(gains) == 0:
        return np.nan, np.nan
    statistic = float(gains.mean() / gains.std(ddof=1) * np.sqrt(len(gains)))
    return statistic, float(2 * ndtr(-abs(statistic)))


def scored(forecasts: dict[str, Forecast], actual: pd.Series) -> dict[str, pd.DataFrame]:
    """Each model's scores by unit, on the units that all of them forecast."""
    if not forecasts:
        return {}
    units = (forecast.units for forecast in forecasts.values())
    shared = reduce(pd.Index.intersection, units, actual.index)
    actual = actual.loc[shared]
    scores = comparable_scores(forecasts, dict.fromkeys(forecasts, actual), next(iter(forecasts)))
    levels = np.array(QUANTILES)
    for name, forecast in forecasts.items():
        law = forecast._law_of(shared)
        errors = actual.to_numpy()[:, None] - np.transpose([law.quantile(p) for p in levels])
        scores[name].insert(3, "pinball", np.mean(errors * (levels - (errors < 0)), axis=1))
    return scores
