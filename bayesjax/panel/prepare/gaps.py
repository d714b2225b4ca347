"""The equations of a panel, carried through the units' gaps.

An outcome that follows a gap holds the unit's effect and its earlier shocks. Using it as a lag
without explaining it biases beta upward, and conditioning on it biases beta downward. So the
outcomes inside the gap get equations too, and are drawn by the sampler.
"""

from typing import NamedTuple

import numpy as np

from bayesjax.errors import DataError, counted, listing
from bayesjax.numerics.types import Array
from bayesjax.panel.prepare.layout import Layout
from bayesjax.panel.prepare.sample import (
    AFTER_GAP,
    NO_COVARIATE,
    NO_EQUATION,
    Sample,
    unexplained_rows,
)

LONGEST_GAP = 10
# Longer gaps bias beta upward, by about 0.07 if one equation in 25 follows one in a short panel.
MOST_RESTARTS = 0.02
FEWEST_EXAMPLES = 30


class Rows(NamedTuple):
    """The model's equations, by (period, unit). Values are NaN where they are not observed."""

    periods: np.ndarray  # (T,), those with an equation
    has_equation: np.ndarray  # (T, N)
    y: np.ndarray  # (T, N)
    x: np.ndarray  # (p, T, N)
    w: np.ndarray  # (d, T, N)
    is_filled: np.ndarray  # (T, N), where a covariate was interpolated

    @classmethod
    def complete(cls, sample: Sample) -> "Rows":
        """Only the equations in which everything is observed."""
        observed = sample.observed
        return cls(sample.outcome_periods, observed, sample.y, sample.x, sample.w, observed & False)

    @classmethod
    def bridged(cls, layout: Layout, sample: Sample) -> "Rows":
        """From each unit's first complete regressors to its last outcome."""
        grid, holes = sample.grid, np.diff(sample.periods) - 1
        inside = [
            first + 1 + np.arange(size)
            for first, size in zip(sample.periods, holes, strict=False)
            if size <= LONGEST_GAP
        ]
        periods = np.unique(np.concatenate([sample.periods, sample.periods[-1:] + 1, *inside]))
        y, lagged = grid.at(periods)[0], layout.lagged_outcomes(grid, periods)
        given = layout.covariates(grid, periods)
        covariates = np.reshape([filled(values, periods) for values in given], given.shape)
        is_given, has_y = ~np.isnan(given).any(axis=0), ~np.isnan(y)
        has_begun = np.logical_or.accumulate(is_given & ~np.isnan(lagged).any(axis=0))
        has_equation = has_begun & ~np.isnan(covariates).any(axis=0)
        has_equation &= ~np.isnan(interpolated(y, periods))
        for row, period in enumerate(periods):
            for lag in range(1, layout.lags + 1):
                is_drawn = row >= lag and periods[row - lag] == period - lag
                has_equation[row] &= ~np.isnan(lagged[lag - 1, row]) | (
                    is_drawn and has_equation[row - lag]
                )
        has_equation &= np.logical_or.accumulate((has_equation & has_y)[::-1])[::-1]

        used = has_equation.any(axis=1)
        common, w = layout.split_covariates(covariates)
        y, x, w = (
            np.where(has_equation, values, np.nan)[..., used, :]
            for values in (y, np.concatenate([lagged, common]), w)
        )
        return cls(periods[used], has_equation[used], y, x, w, (has_equation & ~is_given)[used])

    @property
    def is_missing(self) -> np.ndarray:
        """(T, N): where the sampler draws the outcome."""
        return self.has_equation & np.isnan(self.y)

    def covariates(self, lags: int) -> np.ndarray:
        """(covariate, T, N): the common ones, and then the varying ones."""
        return np.concatenate([self.x[lags:], self.w[1:]])

    def kept(self, values: Array) -> np.ndarray:
        """(..., T, N) values as the kernels take them, with zeros where there is no equation."""
        return np.ascontiguousarray(np.nan_to_num(values) * self.has_equation)

    def check_restarts(self, layout: Layout, sample: Sample) -> None:
        """Refuse a panel in which many units go on after a gap that is too long to be drawn."""
        periods = np.where(self.has_equation, self.periods[:, None], np.nan)
        is_restart = periods[1:] - np.fmax.accumulate(periods)[:-1] > LONGEST_GAP + 1
        if is_restart.sum() > MOST_RESTARTS * self.has_equation.sum():
            units = sample.grid.units[is_restart.any(axis=0)]
            raise DataError(
                f"{counted(len(units), 'unit')} ({listing(units)}) go on after a gap of more than "
                f"{LONGEST_GAP} periods of {layout.calendar.step_text}, which would bias the "
                "persistence upward. Give each spell an id of its own, or keep only the last."
            )

    def left_out(self, layout: Layout, sample: Sample) -> list[str]:
        """The sample's account, less what these equations take in."""
        if self.has_equation.sum() == sample.observed.sum():
            return list(sample.left_out)
        grid, revised = sample.grid, (AFTER_GAP, NO_COVARIATE, NO_EQUATION)
        explained = np.zeros(grid.has_row.shape, dtype=bool)
        explained[np.isin(grid.periods, self.periods)] = self.has_equation[
            np.isin(self.periods, grid.periods)
        ]
        reasons = [text for text in sample.left_out if not any(why in text for why in revised)]
        reasons += unexplained_rows(layout, grid, explained)
        if (idle := ~self.has_equation.any(axis=0)).any():
            named = listing(grid.units[idle])
            reasons.append(f"{counted(idle.sum(), 'unit')} {NO_EQUATION} ({named})")
        return reasons

    def filled_in(self) -> list[str]:
        """What stands in for values that are missing, in sentences."""
        drawn = (
            f"The sampler draws {counted(self.is_missing.sum(), 'missing outcome')}, so that the "
            "outcomes after a gap enter the likelihood too."
        )
        guessed = (
            f"In {counted(self.is_filled.sum(), 'equation')} with a covariate missing, the "
            "covariate is interpolated from the unit's other rows, and the shocks may have a "
            "larger variance."
        )
        return [drawn] * bool(self.is_missing.any()) + [guessed] * bool(self.is_filled.any())


def interpolated(values: np.ndarray, periods: np.ndarray) -> np.ndarray:
    """(T, N) values with straight lines through their short gaps."""
    if not np.isnan(values[:-1]).any():
        return values
    before, after = _neighbours(values)
    back, ahead = periods[:, None] - periods[before], periods[after] - periods[:, None]
    first, last = (np.take_along_axis(values, rows, axis=0) for rows in (before, after))
    line = first + (last - first) * back / np.maximum(back + ahead, 1)
    return np.where(back + ahead <= LONGEST_GAP + 1, line, np.nan)


def filled(values: np.ndarray, periods: np.ndarray) -> np.ndarray:
    """A covariate's (T, N) values, with their best linear predictions in short gaps.

    The error of a prediction, unlike that of a straight line, is uncorrelated with it and so does
    not bias the coefficient. The line is corrected by a regression in the cells that are observed
    with neighbours at the same distances.
    """
    result = interpolated(values, periods).copy()
    is_seen = ~np.isnan(values)
    if not (wanted := ~is_seen & ~np.isnan(result)).any():
        return result
    before, after = _neighbours(values)
    distances = np.array([periods[:, None] - periods[before], periods[after] - periods[:, None]])
    others = (np.nansum(values, axis=0) - np.nan_to_num(values)) / np.maximum(
        is_seen.sum(axis=0) - is_seen, 1
    )

    def at(offset: int) -> np.ndarray:
        rows = np.minimum(np.searchsorted(periods, periods + offset), len(periods) - 1)
        return np.where((periods[rows] == periods + offset)[:, None], values[rows], np.nan)

    for back, ahead in np.unique(distances[:, wanted], axis=1).T:
        first, last = at(-back), at(ahead)
        line = first + (last - first) * back / (back + ahead)
        columns = np.array([values - line, last - first, others - line, line])
        if (examples := ~np.isnan(columns[0])).sum() < FEWEST_EXAMPLES:
            continue
        means = np.nansum(columns, axis=2) / np.maximum(np.sum(~np.isnan(columns), axis=2), 1)
        columns -= means[..., None]
        slopes = np.linalg.lstsq(columns[1:, examples].T, columns[0, examples], rcond=1e-9)[0]
        cells = wanted & (distances[0] == back) & (distances[1] == ahead)
        result[cells] += (means[0, :, None] + np.tensordot(slopes, columns[1:], 1))[cells]
    return result


def _neighbours(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The nearest rows with a value, at or before and at or after each cell; else the ends."""
    rows, is_seen = np.arange(len(values))[:, None], ~np.isnan(values)
    before = np.maximum.accumulate(np.where(is_seen, rows, 0))
    after = np.minimum.accumulate(np.where(is_seen, rows, len(values) - 1)[::-1])[::-1]
    return before, after
