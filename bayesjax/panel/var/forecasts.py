"""A panel VAR's forecasts, which are joint over outcomes, periods and units.

The common trend is forecast from the periods' levels, by the laws that `PanelModel` averages over.
Each unit's distance from that trend follows the VAR.
"""

import contextlib
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import gammaln, logsumexp, ndtri, stdtr

from bayesjax.data.frames import as_frame, label_order, numbers
from bayesjax.data.memory import check_memory
from bayesjax.errors import DataError, check_count, counted, listing
from bayesjax.panel.forecasts import origin
from bayesjax.panel.forecasts.by_unit import as_actual
from bayesjax.panel.forecasts.forecast import QUANTILES, Forecast
from bayesjax.panel.forecasts.laws.law import Law
from bayesjax.panel.forecasts.laws.predictive import CommonShock, Predictive
from bayesjax.panel.forecasts.laws.transformed import Transformed
from bayesjax.panel.forecasts.periods import WINDOW, Draws
from bayesjax.panel.forecasts.trend_laws import Steps, next_steps
from bayesjax.panel.prepare.scaling import large_change_and_span
from bayesjax.panel.var.problem import Problem


class Step(NamedTuple):
    """One period, in standard units."""

    means: np.ndarray  # (draw, K, N)
    common: CommonShock  # (draw, K): the trend's last shock, which the means include
    simulated: np.ndarray


@dataclass(frozen=True)
class Walk:
    """The units' law of motion under some posterior draws."""

    problem: Problem
    draws: Draws
    columns: np.ndarray  # the units that are forecast
    covariates: np.ndarray  # (covariate, step, unit)

    def steps(self, rng: np.random.Generator) -> Iterator[Step]:
        """With fresh shocks."""
        problem, draws, lags = self.problem, self.draws, self._last_outcomes()
        by_kind = {name: draws["coefficients"][..., own] for name, own in problem.places.items()}
        terms = np.reshape(list(problem.initial_terms.values()), (-1, len(problem.grid.units)))
        fixed = draws["effects"][..., self.columns] + by_kind["initial"] @ terms[:, self.columns]
        fixed += by_kind["intercepts"][..., -1:]
        level, trend = problem.rows.levels[:, -1], self._trend(by_kind["intercepts"], rng)
        factor, sds = (
            np.linalg.cholesky(draws["shock_cov"]),
            np.sqrt(draws["scales"][:, None, self.columns]),
        )
        for covariates, step, *common in zip(self.covariates.swapaxes(0, 1), *trend, strict=True):
            means = fixed + by_kind["lags"] @ lags + by_kind["covariates"] @ covariates
            shocks, level = factor @ rng.normal(size=means.shape) * sds, level + step
            if problem.switches.student:
                df = draws["nu"][:, None, None]
                shocks *= np.sqrt(df / rng.chisquare(df, sds.shape))
            lags = np.concatenate([means + shocks, lags[:, : -means.shape[1]]], axis=1)
            means = means + level[..., None]
            yield Step(means, CommonShock(*common), means + shocks)

    def sample(self, size: int, horizon: int, rng: np.random.Generator) -> np.ndarray:
        """(size, period, K, unit) outcomes on the models' scales."""
        chosen = np.resize(rng.permutation(len(self.draws["nu"])), size)
        own = replace(
            self,
            draws={name: values[chosen] for name, values in self.draws.items()},
            covariates=self.covariates[:, :horizon],
        )
        values = np.stack([step.simulated for step in own.steps(rng)], axis=1)
        return np.stack(
            [own.outcome(values[:, :, k]) for k, own in enumerate(self.problem.scalings)], axis=2
        )

    def residuals(self, place: int) -> np.ndarray:
        """(period, unit): one outcome's quantile residuals under the first draw."""
        data, lags = self.problem.data, self.problem.switches.lags
        draw = {name: values[0] for name, values in self.draws.items()}
        y = np.array(data.y)
        y[:, data.cells[0], data.cells[1]] = draw["drawn"]
        x = np.concatenate([*(y[:, lags - lag : -lag] for lag in range(1, lags + 1)), data.others])
        means = np.tensordot(draw["coefficients"][place], x, 1) + draw["effects"][place]
        shocks = (y[place, lags:] - means) / np.sqrt(
            draw["shock_cov"][place, place] * draw["scales"]
        )
        if self.problem.switches.student:
            shocks = -np.sign(shocks) * ndtri(stdtr(draw["nu"], -abs(shocks)))
        return np.where(data.observed, shocks, np.nan)[:, self.columns]

    def _last_outcomes(self) -> np.ndarray:
        """(draw, K * lags, unit), newest first and as drawn where they are missing."""
        data, lags = self.problem.data, self.problem.switches.lags
        y = np.repeat(np.asarray(data.y)[None, :, : -lags - 1 : -1], len(self.draws["nu"]), axis=0)
        ages = data.y.shape[1] - 1 - data.cells[0]
        own = ages < lags
        y[:, :, ages[own], data.cells[1][own]] = self.draws["drawn"][..., own]
        return y[..., self.columns].swapaxes(1, 2).reshape(len(y), -1, len(self.columns))

    def _trend(self, intercepts: np.ndarray, rng: np.random.Generator) -> Steps:
        """The steps to come, each (step, draw, K). Their principal components are independent."""
        problem, (count, size, _), horizon = (
            self.problem,
            intercepts.shape,
            self.covariates.shape[1],
        )
        if not problem.switches.time_effects:
            return Steps(*np.zeros((3, horizon, count, size)))
        # The intercepts take up what the covariates' means explain of the levels.
        levels = problem.rows.levels + np.pad(
            intercepts.mean(axis=0), ((0, 0), (problem.switches.lags, 0)), "edge"
        )
        units = np.nanmean(
            abs(np.diff(problem.rows.y + problem.rows.levels[..., None], axis=1)), (1, 2)
        )
        levels = levels[:, -WINDOW - 1 :] / units[:, None]
        axes = np.linalg.eigh(np.diff(levels) @ np.diff(levels).T)[1]
        axes *= np.where(axes[0] < 0, -1, 1)  # The same draws on every machine.
        periods, loadings = np.arange(levels.shape[1]), axes.T * units
        values, shocks, sds = np.transpose(
            [next_steps(periods, own, horizon, count, rng) for own in axes.T @ levels], (1, 3, 2, 0)
        )
        return Steps(values @ loadings, shocks @ loadings, np.sqrt(sds**2 @ loadings**2))


class _OneOutcome(NamedTuple):
    """The paths of one outcome, for its own `Forecast`."""

    walk: Walk
    place: int

    def sample(self, size: int, horizon: int, rng: np.random.Generator) -> np.ndarray:
        values = self.walk.sample(size, horizon, rng)[:, :, self.place]
        return self.walk.problem.scalings[self.place].layout.scale.observed(values)


class PanelVARForecast:
    """The joint forecast that `PanelVARFit.forecast` returns.

    `forecast["wage"]` is that outcome's own `Forecast`, with its quantiles, scores and plots.
    """

    def __init__(self, walk: Walk, means: np.ndarray, outcomes: dict[Hashable, Forecast]) -> None:
        self._walk, self._means, self._outcomes = walk, means, outcomes

    def __getitem__(self, outcome: Hashable) -> Forecast:
        if outcome not in self._outcomes:
            raise KeyError(
                f"The outcomes are {listing(map(repr, self._outcomes), 12)}, and not {outcome!r}."
            )
        return self._outcomes[outcome]

    @property
    def units(self) -> pd.Index:
        """The units that have a forecast, in ascending order."""
        return self._first.units

    @property
    def time(self) -> Any:
        """The period that is forecast."""
        return self._first.time

    @property
    def mean(self) -> pd.DataFrame:
        """A row per unit and a column per outcome."""
        return pd.DataFrame({name: own.mean for name, own in self._outcomes.items()})

    def to_frame(self, quantiles: Sequence[float] = QUANTILES) -> pd.DataFrame:
        """The outcomes' own tables, one below another.

        Args:
            quantiles: The probabilities of the quantiles to include.

        Returns:
            A row per outcome and unit.
        """
        return pd.concat(
            {name: own.to_frame(quantiles) for name, own in self._outcomes.items()},
            names=["variable"],
        )

    def paths(self, n: int, seed: int = 0) -> xr.DataArray:
        """Simulated outcomes, from which any function of them, such as a ratio, can be forecast.

        Args:
            n: The number of paths.
            seed: The same seed gives the same paths.

        Returns:
            An array with the dimensions (sample, time, unit, variable).
        """
        check_count("n", n, 1)
        check_count("seed", seed, 0)
        horizon = len(self._first.steps)
        check_memory(
            16.0 * n * (horizon + 4) * self._means[0].size, f"A sample of {n:,} paths", "Lower n."
        )
        values = self._walk.sample(n, horizon, np.random.default_rng(seed))
        for place, forecast in enumerate(self._outcomes.values()):
            for step, own in enumerate(forecast.steps):
                if isinstance(own._predictive, Transformed):
                    values[:, step, place] = own._predictive.limited(values[:, step, place])
        times = pd.Index([step.time for step in self._first.steps])
        coords = {
            "sample": np.arange(n),
            "time": times,
            "unit": self.units.rename("unit"),
            "variable": list(self._outcomes),
        }
        return xr.DataArray(values.swapaxes(2, 3), coords, tuple(coords), "forecast")

    def logpdf(self, actual: Any) -> pd.Series:
        """The joint log predictive density of each unit's outcomes, in the data's units.

        Args:
            actual: A frame with a column per outcome, and the units as its index or as a column.
                A unit with an empty cell gets the density of its other outcomes.

        Returns:
            A Series by unit.

        Raises:
            DataError: If `actual` lacks an outcome, or has no unit that has a forecast.
        """
        problem, draws = self._walk.problem, self._walk.draws
        frame = as_frame(actual, list(self._outcomes), "actual")
        with contextlib.suppress(DataError):
            frame.index = pd.Index(as_frame(actual, [problem.layout.unit])[problem.layout.unit])
        rows = as_actual(pd.Series(np.arange(len(frame)), frame.index), self.units).astype(int)
        y = np.array(
            [
                own.layout.scale.forward(numbers(frame[own.layout.y])[rows])
                for own in problem.scalings
            ]
        )
        is_impossible, y = np.isinf(y).any(axis=0), np.where(np.isinf(y), 0, y)
        slopes = [
            own.layout.scale.log_slope(values) + np.log(own.scales[0])
            for own, values in zip(problem.scalings, y, strict=True)
        ]
        standard = (y - [[own.centres[0]] for own in problem.scalings]) / problem.scales[:, None]
        places, found = self.units.get_indexer(rows.index), np.full(len(rows), np.nan)
        for pattern in np.unique(~np.isnan(y), axis=1).T:
            if size := pattern.sum():
                own = (np.isnan(y.T) != pattern).all(axis=1)
                factor = np.linalg.cholesky(draws["shock_cov"][:, pattern][..., pattern])
                scales = draws["scales"][:, self._walk.columns[places[own]]]
                errors = (standard[:, own] - self._means[..., places[own]])[:, pattern]
                squares = np.sum((np.linalg.inv(factor) @ errors) ** 2, axis=1) / scales
                logs = (
                    -np.linalg.slogdet(factor)[1][:, None] - size * np.log(2 * np.pi * scales) / 2
                )
                logs += (
                    _log_kernel(squares, draws["nu"][:, None], size)
                    if problem.switches.student
                    else -squares / 2
                )
                found[own] = logsumexp(logs, axis=0) - np.log(len(logs))
        return pd.Series(
            np.where(is_impossible, -np.inf, found - np.sum(slopes, axis=0, where=~np.isnan(y))),
            rows.index,
            name="logpdf",
        )

    @property
    def _first(self) -> Forecast:
        return next(iter(self._outcomes.values()))

    def __repr__(self) -> str:
        units = counted(len(self.units), "unit")
        heading = f"Forecast of {listing(self._outcomes, 12)} in {self.time} for {units}"
        return f"{heading}. The first means:\n{self.mean.head().to_string()}"


def forecast_from(
    problem: Problem, draws: Draws, horizon: int, future: Any, seed: int, lacking: origin.Lacking
) -> PanelVARForecast:
    """`horizon` steps after the last period, from standardised draws."""
    walk, rows, layout = (
        Walk(problem, draws, *units_and_covariates(problem, horizon, future, lacking)),
        problem.rows,
        problem.layout,
    )
    steps = [step[:2] for step in walk.steps(np.random.default_rng(seed))]
    units, times = (
        problem.grid.units[walk.columns],
        layout.labels(rows.periods[-1] + 1 + np.arange(horizon)),
    )
    df, outcomes = draws["nu"][:, None] if problem.switches.student else None, {}
    for place, scaling in enumerate(problem.scalings):
        unit, past = scaling.scales[0], scaling.outcome(problem.grid.at(rows.periods)[place])
        scale = unit * np.sqrt(
            draws["shock_cov"][:, [place], place] * draws["scales"][:, walk.columns]
        )
        plain = [
            Predictive(
                scaling.outcome(means[:, place]),
                scale,
                df,
                shock=CommonShock(*(unit * own[:, [place]] for own in common)),
            )
            for means, common in steps
        ]
        outcome = scaling.layout.outcome
        laws: Sequence[Law] = (
            plain
            if outcome is None
            else Transformed.by_step(plain, outcome, *large_change_and_span(past))
        )
        index = pd.Index(layout.labels(rows.periods), name=layout.time)
        history, own = (
            pd.DataFrame(scaling.layout.scale.observed(past[:, walk.columns]), index, units),
            list[Forecast](),
        )
        for law, time in zip(laws, times, strict=True):
            own.append(
                Forecast(
                    law,
                    units,
                    time,
                    str(scaling.layout.y),
                    history,
                    tuple(own),
                    _OneOutcome(walk, place),
                )
            )
            own[-1]._residuals = partial(walk.residuals, place)
        outcomes[scaling.layout.y] = own[-1]
    return PanelVARForecast(walk, steps[-1][0], outcomes)


def units_and_covariates(
    problem: Problem, horizon: int, future: Any, lacking: origin.Lacking
) -> tuple[np.ndarray, np.ndarray]:
    """The places of the units that have a forecast, and their (covariate, step, unit) values."""
    rows, grid, layout = problem.rows, problem.covariate_grid, problem.layout
    last, periods = int(rows.periods[-1]), rows.periods[-1] + 1 + np.arange(horizon)
    covariates, dates = (
        origin.covariates_in(problem, grid, periods, last, future),
        periods - layout.covariate_lags[:, None],
    )
    is_missing = np.isnan(covariates)
    usable = rows.has_equation[-1] | (rows.firsts == len(rows.has_equation))
    is_excused = (dates <= last) | (not lacking.needs_future)
    usable &= ~(is_missing & is_excused[..., None]).any(axis=(0, 1))
    absent = (
        f"{counted((~usable).sum(), 'unit')} whose equations or covariates do not reach "
        f"{layout.label(last)} ({listing(grid.units[~usable])})"
    )
    if not usable.any():
        raise DataError(f"No unit can be forecast. There are {absent}.")
    origin.check_supplied(problem, is_missing & usable, dates, grid.units)
    if not usable.all():
        lacking.warn_once(f"There is no forecast for {absent}.")
    columns = np.flatnonzero(usable)[label_order(grid.units[usable])]
    return columns, covariates[..., columns]


def _log_kernel(squares: np.ndarray, df: np.ndarray, size: int) -> np.ndarray:
    """Of a Student t, in place of the normal's -squares / 2."""
    constant = gammaln((df + size) / 2) - gammaln(df / 2) - size * np.log(df / 2) / 2
    return constant - (df + size) / 2 * np.log1p(squares / df)
