"""Posterior predictive checks: statistics of the panel, beside those of its replicas.

They are taken on the model's scale. Changes are net of each period's mean change.
"""

import numpy as np
import pandas as pd

from bayesjax.panel.analysis.in_sample import explained, replicas
from bayesjax.panel.prepare.sample import first_values
from bayesjax.panel.problem import Problem
from bayesjax.panel.terms.term import Draws
from bayesjax.results.bands import evenly_spaced

LEVEL = 0.01
SPANS, MOST_CELLS, CELLS_AT_ONCE = range(1, 6), 60_000, 2**21
# Correlations pull in the changes beyond this quantile of the data's, or a few would decide them.
LARGE_CHANGE = 0.98
MANY_TIES = 0.05  # Fewer are rounding, which a continuous model need not explain.
REMEDIES = {"correlation": "effects='mglrx'", "sd": "time_effects=True"}


def observed_and_replicated(problem: Problem, draws: Draws, seed: int) -> pd.DataFrame:
    """A column per statistic that the panel has. The first row is the data's own."""
    sample, has_equation = problem.sample, np.flatnonzero(explained(problem).any(axis=0))
    units = has_equation[evenly_spaced(len(has_equation), MOST_CELLS // len(sample.periods) + 1)]
    observed = problem.scaling.observed(sample.grid, sample.periods)[:, units]
    statistics, count = _Statistics(problem, observed, units), len(draws["beta"])
    parts, height = [statistics(observed[None])], CELLS_AT_ONCE // observed.size + 1
    for first in range(0, count, height):
        own = {name: values[first : first + height] for name, values in draws.items()}
        parts.append(statistics(replicas(problem, own, seed * count + first, units)))
    table = pd.concat(parts, ignore_index=True)
    return table.loc[:, table.iloc[0].notna() & (table.nunique() > 1)]


def summarised(problem: Problem, table: pd.DataFrame) -> pd.DataFrame:
    """A row per statistic. Ties count in the model's favour."""
    observed, others = table.iloc[0], table.iloc[1:]
    fewer = np.minimum((others <= observed + 1e-12).sum(), (others >= observed - 1e-12).sum())
    p = np.minimum(2 * (fewer + 0.5) / (others.count() + 1), 1)
    remedies = REMEDIES | problem.family.remedies
    hints = [remedies.get(name.split()[0], "history, or another family") for name in table]
    found = {
        "observed": observed,
        "5%": others.quantile(0.05),
        "95%": others.quantile(0.95),
        "p": p,
    }
    return pd.DataFrame(
        found | {"fails": p < LEVEL, "try": np.where(p < LEVEL, hints, "")}
    ).rename_axis("statistic")


class _Statistics:
    """Of (replica, period, unit) panels that have the gaps of the data."""

    def __init__(self, problem: Problem, observed: np.ndarray, units: np.ndarray) -> None:
        self.family, self.periods = problem.family, problem.sample.periods
        self.is_seen = ~np.isnan(observed)
        self.log_exposures = problem.design.log_exposures(self.periods)[:, units]
        levels = self.family.forward(observed[None], self.log_exposures)
        sizes = abs(_centred(self._changes(levels, 1)))
        self.span = np.nanquantile(_centred(levels), [0, 1])
        changes = self._changes(observed[None], 1)
        self.has_ties = (
            _mean((changes == 0) + 0 * changes)[0] > MANY_TIES or self.family.is_discrete
        )
        self.limit = np.nanquantile(sizes, LARGE_CHANGE) if np.isfinite(sizes).any() else np.nan

    def __call__(self, y: np.ndarray) -> pd.DataFrame:
        with np.errstate(all="ignore"):
            levels = self.family.forward(y, self.log_exposures)
            return pd.DataFrame(self._of_levels(levels) | self._shares(y))

    def _of_levels(self, levels: np.ndarray) -> dict[str, np.ndarray]:
        raw = self._changes(levels, 1)
        changes = _centred(raw)
        mild, variance = np.clip(changes, -self.limit, self.limit), _mean(changes**2)
        found = {
            f"autocorrelation of changes at lag {lag}": _correlation(mild, self._lagged(mild, lag))
            for lag in (1, 2)
        }
        for span in SPANS:
            own, limit = _centred(self._changes(levels, span)), self.limit * span**0.5
            found[f"variance of changes over {span}"] = _mean(np.clip(own, -limit, limit) ** 2)
        relative = _centred(levels)
        first, last = (first_values(own)[:, None] for own in (relative, relative[:, ::-1]))
        common = _mean(raw, axis=2)[..., None]
        return found | {
            "slope on the second lag": self._second_lag(np.clip(relative, *self.span)),
            "kurtosis of changes": _mean(changes**4) / variance**2,
            "skewness of changes": _mean(changes**3) / variance**1.5,
            "persistence of large changes": _correlation(abs(mild), self._lagged(abs(mild), 2)),
            "correlation of last with first outcome": _correlation(first, last),
            "sd of the periods' mean changes": np.sqrt(_mean(common**2) - _mean(common) ** 2).round(
                12
            ),
        }

    def _second_lag(self, levels: np.ndarray) -> np.ndarray:
        """Given the first lag, the first outcome and the mean so far: nearly the score test."""
        means = np.nancumsum(levels, axis=1) / np.maximum(self.is_seen.cumsum(axis=0), 1)
        lagged = (self._lagged(*own) for own in ((levels, 2), (levels, 1), (means, 1)))
        columns = np.stack([*lagged, first_values(levels)[:, None] + 0 * levels, levels], axis=-1)
        columns = columns[:, ~np.isnan(columns[0]).any(axis=-1)]
        gram = np.nan_to_num(columns.swapaxes(1, 2) @ columns)
        return np.einsum(
            "rk,rk->r", np.linalg.pinv(gram[:, :-1, :-1], 1e-10)[:, 0], gram[:, :-1, -1]
        )

    def _shares(self, y: np.ndarray) -> dict[str, np.ndarray]:
        found = {
            f"share {words}": (y[:, self.is_seen] == value).mean(axis=1)
            for words, value in self.family.notable_values.items()
        }
        changes = self._changes(y, 1)
        if self.has_ties:
            found["share unchanged"] = _mean((changes == 0) + 0 * changes)
        return found

    def _lagged(self, values: np.ndarray, lag: int) -> np.ndarray:
        rows = np.searchsorted(self.periods, self.periods - lag)
        return np.where(
            (self.periods[rows] == self.periods - lag)[:, None], values[:, rows], np.nan
        )

    def _changes(self, values: np.ndarray, span: int) -> np.ndarray:
        return values - self._lagged(values, span)


def _mean(values: np.ndarray, axis: int | tuple[int, int] = (1, 2)) -> np.ndarray:
    is_known = ~np.isnan(values)
    counts = is_known.sum(axis)
    return values.sum(axis, where=is_known) / np.where(counts > 0, counts, np.nan)


def _centred(values: np.ndarray) -> np.ndarray:
    """Around each period's mean, unless there is but one unit."""
    return values - (_mean(values, axis=2)[..., None] if values.shape[2] > 1 else 0)


def _correlation(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    first, second = (
        own - _mean(own)[:, None, None] for own in (first + 0 * second, second + 0 * first)
    )
    return _mean(first * second) / np.sqrt(_mean(first**2) * _mean(second**2))
