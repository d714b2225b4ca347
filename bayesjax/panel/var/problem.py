"""Several outcomes made ready for sampling, by the same reading and scaling as one."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bayesjax.data.grid import Grid
from bayesjax.data.rank import check_rank
from bayesjax.data.stored import NOT_STORED
from bayesjax.errors import DataError, DataWarning, counted, listing, warn
from bayesjax.mcmc.kernel import Kernel
from bayesjax.mcmc.nuts import nuts
from bayesjax.numerics.types import PyTree
from bayesjax.panel.prepare import gaps
from bayesjax.panel.prepare.hyperparameters import COVARIATE_SD, LAG_MEAN, LAG_SD
from bayesjax.panel.prepare.layout import Layout
from bayesjax.panel.prepare.regressions import centred, independent, means_in
from bayesjax.panel.prepare.sample import summarised
from bayesjax.panel.prepare.scaling import Scaling, period_levels, winsorised
from bayesjax.panel.terms.initial import SUMMARIES
from bayesjax.panel.updating import levels, merging
from bayesjax.panel.var.arrays import Data, Switches
from bayesjax.panel.var.density import Density
from bayesjax.panel.var.sweep import Sweep
from bayesjax.results.sampled import Footprint

CROSS_LAG_SHARE, INTERCEPT_SD = 0.5, 5.0
# An outcome that the others give to within this share of its sd is theirs, rounded.
ROUNDING = 1e-3


class Rows(NamedTuple):
    """The equations, on every period from the first lag to the last outcome."""

    periods: np.ndarray  # (lags + T,)
    levels: np.ndarray  # (K, lags + T): the periods' own, which y is net of
    y: np.ndarray  # (K, lags + T, N)
    covariates: np.ndarray  # (m, T, N)
    has_equation: np.ndarray  # (T, N)
    firsts: np.ndarray  # (N,): the row at which a unit's equations would begin, or -1 for none


@dataclass(frozen=True)
class Problem:
    """A grid's variables are the outcomes, and then the covariates."""

    scalings: tuple[Scaling, ...]  # each outcome's, with its layout
    switches: Switches
    grid: Grid
    # For other units than those that were fitted, the problem whose constants they take.
    fitted: "Problem | None" = field(default=None, metadata=NOT_STORED)

    @classmethod
    def of(cls, grids: list[Grid], layouts: list[Layout], switches: Switches) -> "Problem":
        """From each outcome's grid, checked."""
        pairs = zip(layouts, grids, strict=True)
        scalings = tuple(
            Scaling.of(layout, grid, switches.time_effects, True) for layout, grid in pairs
        )
        problem = cls(scalings, switches, _stacked(scalings, grids))
        problem._check_identified()
        return problem

    def other_units(self, data: Any) -> "Problem":
        """Another data frame, coded and scaled as the fitted one was."""
        grid = _stacked(self.scalings, [scaling.layout.read(data) for scaling in self.scalings])
        has_outcome = ~np.isnan(grid.values[: len(self.scalings)]).all(axis=(0, 2))
        if len(unknown := np.setdiff1d(grid.periods[has_outcome], self.rows.periods)):
            raise DataError(
                f"The fit does not cover {listing(map(self.layout.label, unknown))}. Drop those "
                "rows from data, or add them by fit.update."
            )
        return replace(self, grid=grid, fitted=self)

    def extended(self, rows: Any) -> "Problem":
        """That of all the data, with the same switches and transforms."""
        layouts, known = [], []
        for place, scaling in enumerate(self.scalings):
            grid = merging.as_read(scaling, self.grid_of(place))
            layout, grid = levels.with_levels(scaling.layout, grid, rows, {})
            layouts.append(layout)
            known.append(grid)
        grids = [
            merging.joined(layout, grid, rows) for layout, grid in zip(layouts, known, strict=True)
        ]
        merging.check_adds(known, grids)
        levels.check_estimable(self.layout, layouts[0], grids[0])
        return Problem.of(grids, layouts, self.switches)

    @property
    def scaling(self) -> Scaling:
        """The first outcome's, which serves for the covariates."""
        return self.scalings[0]

    @property
    def layout(self) -> Layout:
        """Likewise."""
        return self.scaling.layout

    @property
    def names(self) -> list[str]:
        """The outcomes'."""
        return [str(own.layout.y) for own in self.scalings]

    @property
    def scales(self) -> np.ndarray:
        """The outcomes'."""
        return np.array([own.scales[0] for own in self.scalings])

    def grid_of(self, place: int) -> Grid:
        """One outcome and the covariates, as its layout has them."""
        rows = [place, *range(len(self.scalings), len(self.grid.values))]
        return replace(self.grid, values=self.grid.values[rows])

    @cached_property
    def rows(self) -> Rows:
        """From each unit's first whole lags to its last outcome, through short gaps."""
        size, lags = len(self.scalings), self.switches.lags
        periods, period_effects = (
            self.fitted.rows[:2] if self.fitted else self._periods_and_levels()
        )
        y = self.grid.at(periods)[:size]
        given = self.layout.covariates(self.grid_of(0), periods[lags:])
        x = np.reshape([gaps.filled(own, periods[lags:]) for own in given], given.shape)
        is_whole, has_any = ~np.isnan(y).any(axis=0), np.where(np.isnan(y).all(axis=0), np.nan, 1)
        can_begin = np.all(
            [is_whole[lag : len(periods) - lags + lag + 1] for lag in range(lags)], axis=0
        )
        can_begin[:-1] &= ~np.isnan(given).any(axis=0)
        has_begun = np.logical_or.accumulate(can_begin)[:-1]
        is_usable = ~np.isnan(x).any(axis=0) & ~np.isnan(gaps.interpolated(has_any, periods))[lags:]
        has_equation = has_begun & ~np.logical_or.accumulate(has_begun & ~is_usable)
        has_equation &= np.logical_or.accumulate((has_equation & (has_any[lags:] == 1))[::-1])[::-1]
        firsts = np.where(can_begin.any(axis=0), can_begin.argmax(axis=0), -1)
        return Rows(periods, period_effects, y - period_effects[..., None], x, has_equation, firsts)

    def _periods_and_levels(self) -> tuple[np.ndarray, np.ndarray]:
        size = len(self.scalings)
        seen = self.grid.periods[~np.isnan(self.grid.values[:size]).all(axis=(0, 2))]
        periods = np.arange(seen[0], seen[-1] + 1)
        found = np.zeros((size, len(periods)))
        for place, y in enumerate(self.grid.at(periods)[: size * self.switches.time_effects]):
            used = ~np.isnan(y).all(axis=1)
            found[place] = np.interp(periods, periods[used], period_levels(winsorised(y[used])))
        return periods, found

    @cached_property
    def _summaries(self) -> dict[str, np.ndarray]:
        """By unit: its first outcomes, and the summaries of its covariates' paths."""
        rows, units = self.rows, np.arange(len(self.grid.units))
        found = {
            f"{name}.first" + f" + {lag}" * (lag > 0): y[rows.firsts + lag, units]
            for lag in range(self.switches.lags)
            for name, y in zip(self.names, rows.y, strict=True)
        }
        paths = summarised(np.where(rows.has_equation, rows.covariates, np.nan)).swapaxes(0, 1)
        for name, summaries in zip(self.layout.variable_names[1:], paths, strict=True):
            found |= zip((f"{name}.{summary}" for summary in SUMMARIES), summaries, strict=True)
        return found

    @cached_property
    def initial_centres(self) -> dict[str, float]:
        """The summaries that the effects' mean depends on, with their means in the fitted units."""
        if self.fitted:
            return self.fitted.initial_centres
        used, summaries = self.rows.has_equation, self._summaries
        centres = [(name, values[used.any(axis=0)].mean()) for name, values in summaries.items()]
        by_cell = (
            np.nan_to_num([summaries[name] - centre for name, centre in centres])[:, None]
            + 0 * used
        )
        others = np.nan_to_num(self.rows.covariates)
        return dict(
            centres[k] for k in independent(others, by_cell, used, self.switches.time_effects)
        )

    @cached_property
    def initial_terms(self) -> np.ndarray:
        """(term, N): those summaries, centred."""
        terms = [self._summaries[name] - centre for name, centre in self.initial_centres.items()]
        return np.nan_to_num(np.reshape(terms, (-1, len(self.grid.units))))

    @cached_property
    def places(self) -> dict[str, slice]:
        """Where each kind of regressor lies."""
        sizes = {
            "lags": len(self.scalings) * self.switches.lags,
            "covariates": len(self.rows.covariates),
            "initial": len(self.initial_terms),
        }
        ends = np.cumsum([0, *sizes.values()]).tolist()
        return {name: slice(*ends[k : k + 2]) for k, name in enumerate(sizes)} | {
            "intercepts": slice(ends[-1], None)
        }

    @cached_property
    def data(self) -> Data:
        """The kernels' arrays. The lags have a Minnesota prior around a persistence of a half."""
        rows, size, lags = self.rows, len(self.scalings), self.switches.lags
        used = rows.has_equation
        is_missing = np.isnan(rows.y) & np.pad(used, ((lags, 0), (0, 0)))
        cells = np.array(np.nonzero(is_missing.any(axis=0)), np.int32)
        y = np.nan_to_num([gaps.interpolated(values, rows.periods) for values in rows.y])
        intercepts = np.eye(len(used)) if self.switches.time_effects else np.ones((1, len(used)))
        parts = [np.nan_to_num(rows.covariates), self.initial_terms[:, None], intercepts[..., None]]
        others = np.concatenate([values * used for values in parts])
        arrays = y, others, used * 1.0, cells, is_missing[:, cells[0], cells[1]]
        if self.fitted:
            return Data(*arrays, *self.fitted.data[len(arrays) :])
        x = np.concatenate([*(y[:, lags - lag : -lag] for lag in range(1, lags + 1)), others])
        x = np.array([winsorised(values) for values in x[:, used]])
        outcomes = np.array([winsorised(values) for values in y[:, lags:][:, used]])
        guess = np.linalg.lstsq(x.T, outcomes.T, rcond=1e-9)[0].T
        sds = np.sqrt([np.mean(winsorised(errors) ** 2) for errors in outcomes - guess @ x])
        if sds.min() < 1e-8:
            raise DataError(
                f"The regressors predict {self.names[sds.argmin()]!r} exactly, so it has no "
                "shocks to model. Remove it."
            )
        mean = np.zeros(guess.shape)
        mean[:, :size] = LAG_MEAN * np.eye(size)
        sd = self._prior_sds(others, sds)
        # Where no unit has an outcome, the drawn ones stand in for the period's intercept.
        is_seen = (~np.isnan(rows.y[:, lags:]) & used).any(axis=2) @ intercepts.T > 0
        sd[:, self.places["intercepts"]] *= is_seen
        return Data(*arrays, mean, sd, sds, guess * (sd > 0))

    def _prior_sds(self, others: np.ndarray, shock_sds: np.ndarray) -> np.ndarray:
        """(K, p), from the (m, T, N) regressors after the lags.

        A slope's is set by how much its regressor varies net of the intercepts, which may be far
        less than its column does. An intercept's has room to offset the regressors' means.
        """
        size, used = len(shock_sds), self.rows.has_equation
        # An outcome that follows another closely has small shocks, but no small coefficient.
        ratios = np.maximum(shock_sds[:, None] / shock_sds, 1)
        first_lag = LAG_SD * np.where(np.eye(size), 1, CROSS_LAG_SHARE * ratios)
        of_lags = [first_lag / lag for lag in range(1, self.switches.lags + 1)]
        x = others[: len(self.rows.covariates) + len(self.initial_terms)]
        means = means_in(x, used, self.switches.time_effects)
        spreads = np.array([winsorised(values).std() for values in (x - means)[:, used]])
        of_slopes = COVARIATE_SD / spreads
        offsets = of_slopes[:, None] * means[..., 0]
        of_intercepts = np.sqrt(INTERCEPT_SD**2 + np.sum(offsets**2, axis=0))
        return np.hstack([*of_lags, np.tile(np.append(of_slopes, of_intercepts), (size, 1))])

    def transition(self, sampler: str, warmup: int) -> tuple[Kernel, PyTree]:
        """The kernel, and the arrays that it takes."""
        if sampler == "nuts":
            return nuts(Density(self.switches), self.data, warmup)
        return Sweep(self.switches), self.data

    @property
    def footprint(self) -> Footprint:
        """The memory that a chain takes."""
        data = self.data
        per_detail = (len(data.y) + 1) * data.y.shape[2] + data.is_missing.size
        return Footprint(
            data.guess.size + 2 * len(data.y) ** 2,
            per_detail,
            4 * data.guess.shape[1] * data.observed.size,
        )

    @property
    def notes(self) -> list[str]:
        """What was left out of the data, and what is filled in."""
        rows, lags, notes = self.rows, self.switches.lags, []
        places, has_any = np.arange(len(rows.periods))[:, None], ~np.isnan(rows.y).all(axis=0)
        is_initial = (rows.firsts >= 0) & (places >= rows.firsts) & (places < rows.firsts + lags)
        is_early = (
            places - has_any.argmax(axis=0) < self.layout.covariate_lags.max(initial=0) - lags
        )
        is_explained = np.pad(rows.has_equation, ((lags, 0), (0, 0)))
        if (left := has_any & ~is_initial & ~is_early & ~is_explained).any():
            units = self.grid.units[left.any(axis=0)]
            notes.append(
                f"Left out of {'data' if self.fitted else 'the fit'}: "
                f"{counted(left.sum(), 'row')} of {counted(len(units), 'unit')} "
                f"({listing(units)}), which come before a unit has "
                "all of its outcomes and covariates, or after a long gap in those."
            )
        if count := int(self.data.is_missing.sum()):
            notes.append(f"The sampler draws {counted(count, 'missing outcome')}.")
        given = self.layout.covariates(self.grid_of(0), rows.periods[lags:])
        if count := np.sum(np.isnan(given).any(axis=0) & rows.has_equation):
            notes.append(
                f"In {counted(count, 'equation')}, a covariate is interpolated from the unit's "
                "other rows."
            )
        return notes

    def warn_of_data(self) -> None:
        """Of those notes."""
        if notes := self.notes:
            warn(" ".join(notes), DataWarning)

    def _check_identified(self) -> None:
        rows, lags, names = self.rows, self.switches.lags, self.names
        used = rows.has_equation & ~np.isnan(rows.y[:, lags:]).any(axis=0)
        needed = len(names) * (2 * lags + 1) + 4 * len(rows.covariates) + len(used)
        if used.sum(axis=0).max(initial=0) < 2 or used.sum() <= needed:
            raise DataError(
                "There are too few observations to identify the model. It needs more than "
                f"{needed} rows with all outcomes after {counted(lags, 'whole period')}, and some "
                f"unit with two; there are {used.sum()}. Add units or periods, or use fewer lags "
                "or outcomes."
            )
        columns = np.where(used, np.concatenate([rows.y[:, lags:], rows.covariates]), 0)
        y, x = np.split(centred(columns, used, self.switches.time_effects)[:, used], [len(names)])
        check_rank(names, y, "collinear, as a total is with its parts", tolerance=ROUNDING)
        cause = "collinear" + ", or absorbed by the period effects" * self.switches.time_effects
        check_rank(self.layout.common_names[lags:], x, cause, columns[len(names) :, used])


def _stacked(scalings: tuple[Scaling, ...], grids: list[Grid]) -> Grid:
    """Standardised. Units are ordered by their data, so that renaming cannot change the draws."""
    each = [scaling.standardise(grid).values for scaling, grid in zip(scalings, grids, strict=True)]
    values = np.concatenate([*(variables[:1] for variables in each), each[0][1:]])
    return replace(grids[0], values=values).select(np.lexsort(np.concatenate(values[::-1, ::-1])))
