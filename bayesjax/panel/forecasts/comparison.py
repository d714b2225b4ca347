"""Scores of several forecasts side by side, with tests against a benchmark."""

from collections.abc import Mapping
from functools import reduce

import numpy as np
import pandas as pd
from scipy.special import ndtr

from bayesjax.errors import DataError, DataWarning, listing, suggestion, warn
from bayesjax.panel.forecasts.by_unit import Actual, as_actual
from bayesjax.panel.forecasts.forecast import QUANTILES, Forecast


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
        `dm_pvalue` and `ag_pvalue`.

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
    laws = sorted((own._predictive for own in forecasts.values()), key=lambda own: own.is_discrete)
    values = as_actual(actual, shared, laws[-1].read)
    scores = {name: forecast._unit_scores(values) for name, forecast in forecasts.items()}
    warn_of_unlike_scores(forecasts, values)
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


def warn_of_unlike_scores(forecasts: Mapping[str, Forecast], actual: pd.Series) -> None:
    """Say where log scores cannot be compared: a probability is not in the units of a density."""
    matched = {name: forecast._match(actual.dropna()) for name, forecast in forecasts.items()}
    for name, (law, own) in matched.items():
        if (is_impossible := np.isneginf(law.logpdf(own.to_numpy()))).any():
            warn(
                f"{name!r} has a log score of -inf, since its model rules out the "
                f"outcomes of {listing(own.index[is_impossible])}. Compare the CRPS.",
                DataWarning,
            )
    bounded = [name for name, (law, own) in matched.items() if law.mass(own.to_numpy()).any()]
    if 0 < len(bounded) < len(forecasts):
        warn(
            f"Some outcomes are discrete or at a bound for {listing(map(repr, bounded))}, where "
            "the log score is of a probability. For the other forecasts it is of a density, so "
            "the log scores are not comparable. Instead, compare the CRPS.",
            DataWarning,
        )


def equal_accuracy_test(gains: np.ndarray) -> tuple[float, float]:
    """The z statistic and two-sided p-value for independent gains with mean zero."""
    if len(gains) < 2 or not np.isfinite(gains).all() or np.ptp(gains) == 0:
        return np.nan, np.nan
    statistic = float(gains.mean() / gains.std(ddof=1) * np.sqrt(len(gains)))
    return statistic, float(2 * ndtr(-abs(statistic)))


def scored(forecasts: dict[str, Forecast], actual: pd.Series) -> dict[str, pd.DataFrame]:
    """Each model's scores by unit, on the units that all of them forecast."""
    shared = reduce(pd.Index.intersection, (own.units for own in forecasts.values()), actual.index)
    actual, levels, scores = actual.loc[shared], np.array(QUANTILES), {}
    warn_of_unlike_scores(forecasts, actual)
    for name, forecast in forecasts.items():
        law = forecast._only(shared)._predictive
        errors = actual.to_numpy()[:, None] - np.transpose([law.quantile(own) for own in levels])
        scores[name] = forecast._unit_scores(actual)
        scores[name].insert(3, "pinball", np.mean(errors * (levels - (errors < 0)), axis=1))
    return scores
