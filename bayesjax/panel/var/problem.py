"""Several outcomes made ready for sampling, by the same reading and scaling as one."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bayesjax.data.grid import Grid
from bayesjax.data.rank import check_rank
from bayesjax.errors import DataError, counted, listing
from bayesjax.mcmc.kernel import Kernel
from bayesjax.mcmc.nuts import nuts
from bayesjax.numerics.types import PyTree
from bayesjax.panel.prepare import gaps, initial
from bayesjax.panel.prepare.hyperparameters import COVARIATE_SD, LAG_MEAN, LAG_SD
from bayesjax.panel.prepare.layout import Layout
from bayesjax.panel.prepare.scaling import Scaling, period_levels, winsorised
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

    @classmethod
    def of(cls, data: Any, layouts: list[Layout], switches: Switches) -> "Problem":
        """Check the data. Units are ordered by those, so that renaming cannot change the draws."""
        grids = [own.read(data) for own in layouts]
        scalings = tuple(
            Scaling.of(*own, switches.time_effects, True)
            for own in zip(layouts, grids, strict=True)
        )
        values = [own.standardise(grid).values for own, grid in zip(scalings, grids, strict=True)]
        stacked = np.concatenate([*(own[:1] for own in values), values[0][1:]])
        grid = Grid(grids[0].units, grids[0].periods, stacked, grids[0].has_row)
        problem = cls(
            scalings, switches, grid.select(np.lexsort(np.concatenate(stacked[::-1, ::-1])))
        )
        problem._check_identified()
        return problem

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

    @property
    def covariate_grid(self) -> Grid:
        """Laid out as `layout` expects, after one outcome."""
        return Grid(
            self.grid.units,
            self.grid.periods,
            self.grid.values[len(self.scalings) - 1 :],
            self.grid.has_row,
        )

    @cached_property
    def rows(self) -> Rows:
        """From each unit's first whole lags to its last outcome, through short gaps."""
        size, lags = len(self.scalings), self.switches.lags
        seen = self.grid.periods[~np.isnan(self.grid.values[:size]).all(axis=(0, 2))]
        periods = np.arange(seen[0], seen[-1] + 1)
        y, levels = self.grid.at(periods)[:size], np.zeros((size, len(periods)))
        for own, level in zip(y, levels, strict=True):
            if self.switches.time_effects:
                used = ~np.isnan(own).all(axis=1)
                level[:] = np.interp(periods, periods[used], period_levels(winsorised(own[used])))
        given = self.layout.covariates(self.covariate_grid, periods[lags:])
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
        return Rows(periods, levels, y - levels[..., None], x, has_equation, firsts)

    @cached_property
    def initial_terms(self) -> dict[str, np.ndarray]:
        """What the effects' mean depends on, by unit and centred."""
        rows, lags, units = self.rows, self.switches.lags, np.arange(len(self.grid.units))
        terms = {
            f"{name}.first" + f" + {lag}" * (lag > 0): own[rows.firsts + lag, units]
            for lag in range(lags)
            for name, own in zip(self.names, rows.y, strict=True)
        }
        paths = initial.summarised(np.where(rows.has_equation, rows.covariates, np.nan))
        for name, own in zip(self.layout.variable_names[1:], paths.swapaxes(0, 1), strict=True):
            terms |= {
                f"{name}.{summary}": values
                for summary, values in zip(initial.SUMMARIES, own, strict=True)
            }
        used = rows.has_equation.any(axis=0)
        values = np.nan_to_num([own - own[used].mean() for own in terms.values()])
        by_cell, others = values[:, None] + 0 * rows.has_equation, np.nan_to_num(rows.covariates)
        kept = initial.independent(others, by_cell, rows.has_equation, self.switches.time_effects)
        return {list(terms)[place]: values[place] for place in kept}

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
        rows, size, lags, used = (
            self.rows,
            len(self.scalings),
            self.switches.lags,
            self.rows.has_equation,
        )
        is_missing = np.isnan(rows.y) & np.pad(used, ((lags, 0), (0, 0)))
        y = np.nan_to_num([gaps.interpolated(own, rows.periods) for own in rows.y])
        intercepts = np.eye(len(used)) if self.switches.time_effects else np.ones((1, len(used)))
        by_unit = np.reshape(list(self.initial_terms.values()), (-1, 1, used.shape[1]))
        others = np.concatenate(
            [np.nan_to_num(rows.covariates) * used, by_unit * used, intercepts[..., None] * used]
        )
        x = np.concatenate([*(y[:, lags - lag : -lag] for lag in range(1, lags + 1)), others])[
            :, used
        ]
        x, outcomes = (
            np.array([winsorised(own) for own in each]) for each in (x, y[:, lags:][:, used])
        )
        guess = np.linalg.lstsq(x.T, outcomes.T, rcond=1e-9)[0].T
        sds = np.sqrt([np.mean(winsorised(own) ** 2) for own in outcomes - guess @ x])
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
        cells = np.array(np.nonzero(is_missing.any(axis=0)), np.int32)
        return Data(
            y,
            others,
            used * 1.0,
            cells,
            is_missing[:, cells[0], cells[1]],
            mean,
            sd,
            sds,
            guess * (sd > 0),
        )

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
        axes = (2,) if self.switches.time_effects else (1, 2)
        counts = np.maximum(used[None].sum(axis=axes, keepdims=True), 1)
        means = x.sum(axis=axes, keepdims=True) / counts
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
        if (
            left := has_any
            & ~is_initial
            & ~is_early
            & ~np.pad(rows.has_equation, ((lags, 0), (0, 0)))
        ).any():
            units = self.grid.units[left.any(axis=0)]
            notes.append(
                f"Left out of the fit: {counted(left.sum(), 'row')} of "
                f"{counted(len(units), 'unit')} ({listing(units)}), which come before a unit has "
                "all of its outcomes and covariates, or after a long gap in those."
            )
        if count := int(self.data.is_missing.sum()):
            notes.append(f"The sampler draws {counted(count, 'missing outcome')}.")
        given = self.layout.covariates(self.covariate_grid, rows.periods[lags:])
        if count := np.sum(np.isnan(given).any(axis=0) & rows.has_equation):
            notes.append(
                f"In {counted(count, 'equation')}, a covariate is interpolated from the unit's "
                "other rows."
            )
        return notes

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
        axes = (2,) if self.switches.time_effects else (1, 2)
        means = columns.sum(axis=axes, keepdims=True) / np.maximum(
            used[None].sum(axis=axes, keepdims=True), 1
        )
        y, x = np.split((columns - means)[:, used], [len(names)])
        check_rank(names, y, "collinear, as a total is with its parts", tolerance=ROUNDING)
        cause = "collinear" + ", or absorbed by the period effects" * self.switches.time_effects
        check_rank(self.layout.common_names[lags:], x, cause, columns[len(names) :, used])
