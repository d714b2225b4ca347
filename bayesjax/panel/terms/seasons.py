"""Each unit's own seasonal profile, and its level and slope, as `filters.py` predicts them.

The filters see z_it = y_it - c_t - b'x_it, where the common path c and the slopes b are first
estimates. Their predictions depend on the past alone, so they are regressors like any others, and
the sampler learns how far to trust them. The common season is part of the period effects.

A first outcome holds a season's part of the unit's profile, and so says less of its effect than the
model would take it to. That biases the persistence downward. Where the lag measures persistence,
the whole first cycle is therefore the initial condition, and its mean enters the intercept.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

import numpy as np

from bayesjax.data.time import cycles
from bayesjax.errors import DataError
from bayesjax.panel.blocks.arrays import Data
from bayesjax.panel.prepare.design import Design
from bayesjax.panel.prepare.regressions import centred
from bayesjax.panel.prepare.scaling import winsorised
from bayesjax.panel.terms.filters import Bank, Filtered
from bayesjax.panel.terms.periods import PeriodEffects
from bayesjax.panel.terms.term import Columns, Known, Moment, Term, Terms

PRIOR_SD, DISCRETE_SD, LAG_SD, RIDGE = 0.5, 1.5, 0.003, 0.01
LEAST_LATER_SHARE = 1 / 3  # of the equations, for the first cycle to be spared
GOLDEN = (5**0.5 - 1) / 2


class Memory(NamedTuple):
    """Before a period. Arrays have the units last."""

    filtered: Filtered
    last: np.ndarray  # the last outcome, or its prediction where that is drawn; NaN before any
    common: np.ndarray  # c in the period before
    log_variance: np.ndarray  # what the error's has more, while the profile is being learned
    opening: np.ndarray  # the mean of z over the unit's first cycle, as far as that has come


@dataclass(frozen=True)
class Seasons(Term):
    """With a `history` it has the level and the slope too, in place of the last changes."""

    bank: Bank
    first: int  # the period at which c begins
    path: np.ndarray  # c, in consecutive periods; NaN in those with no outcome
    slopes: np.ndarray  # b
    has_level: bool
    has_opening: bool  # whether the first cycle is the initial condition

    name: ClassVar[str] = "seasons"
    nuisance: ClassVar[tuple[str, ...]] = ("seasons",)
    _stored_as: ClassVar[str] = "panel.seasons"

    @classmethod
    def of(cls, design: Design, earlier: Terms) -> Self | None:
        given, layout, periods = design.specification, design.layout, design.periods
        if not given.seasons:
            return None
        length = cycles.exact_length(layout.calendar, given.seasons)
        length /= math.gcd(given.seasons, layout.direct) if length % 1 == 0 else layout.direct
        if length < 2:  # A direct model that sees one season only.
            return None
        if np.ptp(periods) < length:
            raise DataError(
                f"seasons={given.seasons} needs more than one whole cycle of periods, and the data "
                f"span {np.ptp(periods) + 1}. Add periods, or leave seasons out."
            )
        span = np.arange(periods[0], periods[-1] + 1)
        y, x = (
            winsorised(design.sample.grid.at(span)[0]),
            layout.covariates(design.sample.grid, span),
        )
        slopes = _first_slopes(y, x, round(length), design)
        net = y - np.tensordot(slopes, np.nan_to_num(x), 1)
        path = common_path(net) if design.switches.time_effects else np.zeros(len(span))
        bank = Bank.learned(length, net - path[:, None])
        has_level = bool(given.history and layout.lags)
        has_opening = design.bridges_gaps and layout.family.detrends_lags and not has_level
        later = design.rows.has_equation & ~_is_opening(design, length)
        has_opening &= later.sum() >= LEAST_LATER_SHARE * design.rows.has_equation.sum()
        return cls(bank, int(span[0]), path, slopes, has_level, bool(has_opening))

    @property
    def has_long_run(self) -> bool:
        return not self.has_level

    def priors(self, design: Design) -> dict[str, float]:
        sd = PRIOR_SD if design.switches.likelihood.has_variances else DISCRETE_SD
        return dict.fromkeys(self.prior_means(design), sd)

    def prior_means(self, design: Design) -> dict[str, float]:
        """With the lag's coefficient at one, these give the filters' own prediction."""
        if not design.layout.lags:
            return {"profile": 1.0}
        means = {"change in profile": 1.0, "last profile": 0.0 if self.has_level else 0.5}
        means |= {"first cycle's mean": 0.0} if self.has_opening else {}
        return means | ({"change in level": 1.0} if self.has_level else {})

    def in_kernel(self, data: Data, design: Design, terms: Terms) -> Data:
        """A unit's level is its own mean already, so the lag's coefficient is held near one.

        A lower one with large unit effects would fit as well, and be a second mode.
        """
        if self.has_opening:
            return self._after_the_opening(data, design, terms)
        is_given = f"{design.layout.y}.L1" in design.specification.priors.beta
        if not (self.has_level and design.layout.family.detrends_lags) or is_given:
            return data
        mean, sd = np.array(data.hyper.beta_mean), np.array(data.hyper.beta_sd)
        mean[0], sd[0] = 1.0, LAG_SD
        return data._replace(hyper=data.hyper._replace(beta_mean=mean, beta_sd=sd))

    def columns(self, known: Known) -> Columns:
        filtered, last, common, _, opening = known.past[self.name]
        profile, before = (filtered.mean(self.bank.profile(filtered, ahead)) for ahead in (0, -1))
        if not known.scaling.layout.lags:
            return [profile]
        if not self.has_level:
            return [profile - before, before, opening][: 2 + self.has_opening]
        level = filtered.mean(self.bank.prediction(filtered)) - profile
        change = np.nan_to_num(level - (last - common - before))
        return [profile - before, before, change]

    def pasts(self, design: Design, periods: np.ndarray) -> Iterator[Memory]:
        grid, layout = design.sample.grid, design.layout
        zeros = np.zeros(len(grid.units))
        memory, reached = (
            Memory(self.bank.start(len(zeros)), zeros + np.nan, zeros, zeros, zeros),
            grid.periods[0],
        )
        for stop in periods:
            for period in range(reached, stop):
                now = np.array([period])
                y, x = grid.at(now)[0, 0], layout.covariates(grid, now)[:, 0]
                memory = self._after(memory, y, x, self.common_in(period), layout.draws_gaps)
            reached = max(reached, stop)
            yield memory

    def after(self, now: Moment, observed: np.ndarray, filled: np.ndarray) -> Memory:
        """A simulated path follows one of the filters, which it picks by their weights."""
        known, memory = now.known, now.known.past[self.name]
        common = self.common_in(known.period)
        effects = now.common.get(PeriodEffects.name)
        if effects and (rise := effects(known.period).rise) is not None:
            common = common + rise[now.rows]
        if observed.ndim > 1:
            # The paths' numbers and the units' own data make the choices all but independent.
            paths = np.arange(now.rows.start, now.rows.stop)[:, None] + 1
            turns = np.nan_to_num(1e3 * memory.last) % 1 * paths + GOLDEN
            memory = memory._replace(filtered=memory.filtered.drawn(paths * turns % 1))
        draws_gaps = known.scaling.layout.draws_gaps
        return self._after(memory, observed, known.covariates, common, draws_gaps)

    def common_in(self, period: int) -> np.ndarray:
        """c, which stays at its last value after the fitted periods."""
        places = np.flatnonzero(~np.isnan(self.path))
        return np.interp([period - self.first], places, self.path[places])

    def phrase(self, design: Design) -> str:
        level = ", a level and a slope per unit" * self.has_level
        return f"{design.specification.seasons} seasons{level}"

    def notes(self, design: Design, terms: Terms) -> list[str]:
        note = (
            f"Each unit's own level holds its past, so {design.layout.y}.L1 is no measure of "
            "persistence. For that, use history=0."
        )
        opening = "Each unit's first cycle is its initial condition, and is not explained."
        return [note] * self.has_level + [opening] * self.has_opening

    def _after_the_opening(self, data: Data, design: Design, terms: Terms) -> Data:
        (memory,) = self.pasts(design, design.sample.grid.periods[-1:] + 1)
        values = np.array([0 * memory.opening, 0 * memory.opening, memory.opening])
        data = terms.with_intercept_terms(data, design, self.name, values)
        later = data.equations.without(_is_opening(design, self.bank.length))
        return data._replace(equations=later)

    def _after(
        self, old: Memory, y: np.ndarray, x: np.ndarray, common: np.ndarray, draws_gaps: bool
    ) -> Memory:
        offset = common + self.slopes @ np.nan_to_num(x)
        last = old.last
        if draws_gaps and np.isnan(y).any():
            last = offset + old.filtered.mean(self.bank.prediction(old.filtered)) + 0 * last
        filtered = self.bank.after(old.filtered, y - offset)
        ratios = self.bank.variance(filtered) / self.bank.settled_variance(filtered)
        log_variance = filtered.mean(np.log(ratios)) * (filtered.age > 0)
        last = np.where(np.isnan(y), last, y)
        is_early = ~np.isnan(y) & (old.filtered.age < self.bank.length)
        opening = old.opening + np.where(is_early, y - offset - old.opening, 0) / (
            filtered.errors + 1
        )
        return Memory(filtered, last, common + np.zeros(y.shape[-1]), log_variance, opening)


def _is_opening(design: Design, length: float) -> np.ndarray:
    """(T, N): a unit's rows until a cycle has passed, and on until no lag is drawn among those."""
    rows, grid = design.rows, design.sample.grid
    firsts = grid.periods[np.argmax(~np.isnan(grid.values[0]), axis=0)]
    has_lags = ~np.isnan(rows.x[: design.layout.lags]).any(axis=0)
    return ~np.logical_or.accumulate(has_lags & (rows.periods[:, None] > firsts + length))


def common_path(y: np.ndarray) -> np.ndarray:
    """Of (period, unit) values: the running sum of their mean changes, weighted by precision."""
    is_seen = ~np.isnan(y).all(axis=1)
    changes = np.ma.masked_invalid(np.diff(y[is_seen], axis=0))
    variances = (changes - np.ma.median(changes, axis=1, keepdims=True)).var(axis=0)
    typical = float(np.ma.median(variances).item() or 1)
    # A unit with few changes is taken to be typical.
    counts = changes.count(axis=0)
    variances = (counts * variances.filled(0) + 2 * typical) / (counts + 2)
    weights = np.broadcast_to(1 / np.maximum(variances, typical / 2), changes.shape)
    steps = np.ma.filled(np.ma.average(changes, axis=1, weights=weights), 0)
    path = np.full(len(y), np.nan)
    path[is_seen] = np.append(0, steps.cumsum())
    return path + np.nanmean(y - path[:, None])


def _first_slopes(y: np.ndarray, x: np.ndarray, length: int, design: Design) -> np.ndarray:
    """By least squares on the changes, less those a cycle before where there are two cycles."""
    columns = np.diff(np.concatenate([y[None], x]), axis=1)
    if columns.shape[1] >= 2 * length:
        columns = columns[:, length:] - columns[:, :-length]
    is_used = ~np.isnan(columns.sum(axis=0))

    def regression(columns: np.ndarray, by_period: bool) -> np.ndarray:
        y, *others = centred(columns, is_used, by_period)[:, is_used]
        x = np.reshape(others, (len(others), len(y)))
        return np.linalg.solve(x @ x.T + RIDGE * np.eye(len(x)), x @ y)

    slopes, macro = regression(columns, design.switches.time_effects), design.macro_rows
    columns[0] -= np.tensordot(slopes, columns[1:], 1)
    slopes[macro] += regression(columns[[0, *1 + macro]], by_period=False)
    return slopes
