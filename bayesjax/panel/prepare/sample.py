"""From a standardised grid to the model's equations, with an account of what is left out."""

from dataclasses import dataclass

import numpy as np

from bayesjax.data.grid import Grid
from bayesjax.data.rank import RANK_TOLERANCE
from bayesjax.errors import DataError, counted, listing
from bayesjax.panel.kernels.switches import Switches
from bayesjax.panel.laws.law import is_at
from bayesjax.panel.prepare.layout import Layout

NO_EQUATION = "with too few rows for an equation, which can still be forecast"
AFTER_GAP, NO_COVARIATE = "after a gap, used only as lags", "with a covariate missing"


@dataclass(frozen=True)
class Sample:
    """The usable part of a panel, with the equations in which everything is observed.

    Units are ordered by their data, so that renaming them cannot change the draws.
    """

    grid: Grid
    periods: np.ndarray  # those in which some unit has an outcome
    y: np.ndarray  # (T, N), NaN where there is no equation
    x: np.ndarray  # (p, T, N)
    w: np.ndarray  # (d, T, N)
    outcome_periods: np.ndarray  # (T,)
    left_out: tuple[str, ...]

    @classmethod
    def of(cls, layout: Layout, switches: Switches, grid: Grid) -> "Sample":
        """Keep every row whose lags and covariates are observed."""
        grid = grid.select(np.lexsort(np.concatenate(grid.values[::-1, ::-1])))
        y, lagged = grid.values[0], layout.lagged_outcomes(grid, grid.periods)
        covariates = layout.covariates(grid, grid.periods)
        common, w = layout.split_covariates(covariates)

        has_y = ~np.isnan(y)
        has_lags = has_y & ~np.isnan(lagged).any(axis=0)
        observed = has_lags & ~np.isnan(covariates).any(axis=0)
        age = grid.periods[:, None] - grid.periods[has_y.argmax(axis=0)]
        if any(c.column == layout.y for c in layout.conditioning):
            observed &= age > 0  # What the model conditions on, it cannot also explain.
        left_out = unexplained_rows(layout, grid, observed)
        left_out += layout.rises_left_out(grid)
        if empty := np.sum(grid.has_row & np.isnan(layout.as_recorded(grid))):
            left_out.insert(0, f"{counted(empty, 'row')} with no value of {layout.y!r}")

        kept = np.ones(len(grid.units), dtype=bool)
        for why, unusable in _unusable_units(layout, switches, grid, w, observed).items():
            if (unusable := unusable & kept).any():
                named = listing(grid.units[unusable])
                left_out.append(f"{counted(unusable.sum(), 'unit')} {why} ({named})")
                kept &= ~unusable
        if not kept.any():
            raise DataError(f"No unit is usable. There are {'; '.join(left_out)}.")

        if observed.any() and (idle := kept & ~observed.any(axis=0)).any():
            named = listing(grid.units[idle])
            left_out.append(f"{counted(idle.sum(), 'unit')} {NO_EQUATION} ({named})")

        used = observed[:, kept].any(axis=1)
        y, x, w = (
            np.where(observed, values, np.nan)[..., used, :][..., kept]
            for values in (y, np.concatenate([lagged, common]), w)
        )
        periods = grid.periods[has_y[:, kept].any(axis=1)]
        return cls(grid.select(kept), periods, y, x, w, grid.periods[used], tuple(left_out))

    @property
    def observed(self) -> np.ndarray:
        """(T, N): where there is an equation."""
        return ~np.isnan(self.y)

    @property
    def first_runs(self) -> np.ndarray:
        """(T, N): each unit's equations up to its first gap."""
        observed = self.observed
        follows = observed[:-1] & (np.diff(self.outcome_periods) == 1)[:, None]
        starts = observed & ~np.pad(follows, ((1, 0), (0, 0)))
        return observed & (starts.cumsum(axis=0) == 1)


def is_repeat(outcomes: np.ndarray, last: np.ndarray) -> np.ndarray:
    """For standardised outcomes, which have rounding error."""
    return is_at(outcomes, last, 1.0)


def unexplained_rows(layout: Layout, grid: Grid, explained: np.ndarray) -> list[str]:
    """An account of the outcomes that have no equation, apart from those at a unit's start."""
    has_y = ~np.isnan(grid.values[0])
    has_lags = ~np.isnan(layout.lagged_outcomes(grid, grid.periods)).any(axis=0)
    age = grid.periods[:, None] - grid.periods[has_y.argmax(axis=0)]
    left = has_y & ~explained & (age >= max(layout.lags, *layout.covariate_lags, 1))
    rows = {AFTER_GAP: left & ~has_lags, NO_COVARIATE: left & has_lags}
    return [f"{counted(mask.sum(), 'row')} {why}" for why, mask in rows.items() if mask.any()]


def first_values(values: np.ndarray) -> np.ndarray:
    """Each unit's earliest value of (variable, period, unit) values."""
    first = (~np.isnan(values)).argmax(axis=1)
    return np.take_along_axis(values, first[:, None], axis=1)[:, 0]


def summarised(paths: np.ndarray) -> np.ndarray:
    """The first value, last value and mean of (covariate, period, unit) paths."""
    counts = np.sum(~np.isnan(paths), axis=1)
    mean = np.nansum(paths, axis=1) / np.where(counts > 0, counts, np.nan)
    return np.array([first_values(paths), first_values(paths[:, ::-1]), mean])


def _unusable_units(
    layout: Layout, switches: Switches, grid: Grid, w: np.ndarray, observed: np.ndarray
) -> dict[str, np.ndarray]:
    unusable = {f"with no value of {layout.y!r}": np.isnan(grid.values[0]).all(axis=0)}
    if layout.conditioning:
        conditions = first_values(grid.values[layout.conditioning_rows])
        unusable["with no value to condition on"] = np.isnan(conditions).any(axis=0)
    if not observed.any():
        return unusable  # Too few periods: a better message comes from the checks.
    if switches.flat_effects:
        ranks = np.linalg.matrix_rank(np.where(observed, w, 0).T, rtol=RANK_TOLERANCE)
        unusable["whose own rows cannot determine flat effects"] = ranks < len(w)
    if not switches.variance_prior.pools:
        unusable["with no equation to determine a flat variance"] = ~observed.any(axis=0)
    return unusable
