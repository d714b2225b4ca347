"""A panel VAR's forecasts, which are joint over outcomes, periods and units."""

import contextlib
from collections.abc import Hashable, Sequence
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import gammaln, logsumexp

from bayesjax.data.frames import as_frame, numbers
from bayesjax.data.memory import check_memory
from bayesjax.errors import DataError, check_count, counted, listing
from bayesjax.panel.families.continuous import Continuous
from bayesjax.panel.forecasts import origin
from bayesjax.panel.forecasts.by_unit import as_actual
from bayesjax.panel.forecasts.forecast import QUANTILES, Forecast
from bayesjax.panel.forecasts.paths import Start
from bayesjax.panel.laws.predictive import CommonShock, Predictive
from bayesjax.panel.prepare.scaling import large_change_and_span
from bayesjax.panel.terms.term import Draws
from bayesjax.panel.var.paths import JointPaths
from bayesjax.panel.var.problem import Problem


class _OneOutcome(NamedTuple):
    """The paths of one outcome, for its own `Forecast`."""

    paths: JointPaths
    place: int

    def sample(self, size: int, horizon: int, rng: np.random.Generator) -> np.ndarray:
        return self.paths.sample(size, horizon, rng)[:, :, self.place]


class PanelVARForecast:
    """The joint forecast that `PanelVARFit.forecast` returns.

    `forecast["wage"]` is that outcome's own `Forecast`, with its quantiles, scores and plots.
    """

    def __init__(
        self, paths: JointPaths, means: np.ndarray, outcomes: dict[Hashable, Forecast]
    ) -> None:
        self._paths, self._means, self._outcomes = paths, means, outcomes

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
        values = self._paths.sample(n, horizon, np.random.default_rng(seed))
        for place, forecast in enumerate(self._outcomes.values()):
            for number, step in enumerate(forecast.steps):
                values[:, number, place] = step._predictive.held(values[:, number, place])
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
        problem, draws = self._paths.problem, self._paths.draws
        frame = as_frame(actual, list(self._outcomes), "actual")
        with contextlib.suppress(DataError):
            frame.index = pd.Index(as_frame(actual, [problem.layout.unit])[problem.layout.unit])
        rows = as_actual(pd.Series(np.arange(len(frame)), frame.index), self.units).astype(int)
        y, jacobians = [], []
        for scaling in problem.scalings:
            scale = cast(Continuous, scaling.layout.family).scale
            levels = scale.forward(numbers(frame[scaling.layout.y])[rows])
            y.append((levels - scaling.centres[0]) / scaling.scales[0])
            jacobians.append(
                -scale.log_slope(np.nan_to_num(levels, neginf=0)) - np.log(scaling.scales[0])
            )
        is_seen, found = ~np.isnan(y), np.full(len(rows), np.nan)
        places = self.units.get_indexer(rows.index)
        errors = np.nan_to_num(y, neginf=0) - self._means[..., places]
        scales = draws["scales"][:, self._paths.columns[places]]
        df = draws["nu"][:, None] if problem.switches.student else None
        for pattern in filter(np.any, np.unique(is_seen, axis=1).T):
            units = (pattern == is_seen.T).all(axis=1)
            covariance = draws["shock_cov"][:, pattern][..., pattern]
            logs = _log_density(errors[:, pattern][..., units], covariance, scales[:, units], df)
            found[units] = logsumexp(logs, axis=0) - np.log(len(logs))
        found += np.sum(jacobians, axis=0, where=is_seen)
        return pd.Series(
            np.where(np.isinf(y).any(axis=0), -np.inf, found), rows.index, name="logpdf"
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
    paths = JointPaths(draws, *start_from(problem, horizon, future, lacking), problem)
    means = np.empty((horizon, len(draws["nu"]), len(problem.scalings), len(paths.columns)))
    shocks = np.empty((horizon, 2, *means.shape[1:3]))
    for _, units, step, law, _ in paths.steps(np.random.default_rng(seed)):
        means[step, ..., units], shocks[step] = law.means, law.shock
    fitted, periods, outcomes = problem.fitted or problem, problem.rows.periods, {}
    df = draws["nu"][:, None] if problem.switches.student else None
    for place, scaling in enumerate(problem.scalings):
        unit = scaling.scales[0]
        variances = draws["shock_cov"][:, [place], place] * draws["scales"][:, paths.columns]
        plain = [
            Predictive(
                scaling.outcome(mean[:, place]),
                unit * np.sqrt(variances),
                df,
                shock=CommonShock(*unit * shock[..., [place]]),
            )
            for mean, shock in zip(means, shocks, strict=True)
        ]
        limits = large_change_and_span(scaling.outcome(fitted.grid.at(periods)[place]))
        laws = cast(Continuous, scaling.layout.family).in_data_units(plain, *limits)
        grid, source = problem.grid_of(place).select(paths.columns), _OneOutcome(paths, place)
        residuals = partial(paths.residuals, place)
        outcomes[scaling.layout.y] = origin.labelled(
            laws, scaling, grid, periods, source, residuals
        )
    return PanelVARForecast(paths, means[-1], outcomes)


def start_from(
    problem: Problem, horizon: int, future: Any, lacking: origin.Lacking
) -> tuple[np.ndarray, Start]:
    """The places of the units that have a forecast, and what they start from."""
    rows, last = problem.rows, int(problem.rows.periods[-1])
    periods = range(last + 1, last + 1 + horizon)
    has_start = rows.has_equation[-1] | (rows.firsts == len(rows.has_equation))
    columns, covariates = origin.ready(
        problem.scaling,
        problem.grid_of(0),
        np.where(has_start, last + 1, np.inf),
        np.array(periods),
        last,
        future,
        lacking,
        f"equations that do not reach {problem.layout.label(last)}",
    )
    unknown = np.full((horizon, len(has_start)), np.nan)
    start = Start(periods, last + 1, last, unknown, unknown, covariates, unknown, unknown, None)
    return columns, start.of_units(columns)


def _log_density(
    errors: np.ndarray, covariance: np.ndarray, scales: np.ndarray, df: np.ndarray | None
) -> np.ndarray:
    """Of (draw, K, unit) errors that are normal or Student t, with scale matrix s_i S."""
    size, factor = errors.shape[1], np.linalg.cholesky(covariance)
    squares = np.sum((np.linalg.inv(factor) @ errors) ** 2, axis=1) / scales
    logs = -np.linalg.slogdet(factor)[1][:, None] - size * np.log(2 * np.pi * scales) / 2
    if df is None:
        return logs - squares / 2
    constant = gammaln((df + size) / 2) - gammaln(df / 2) - size * np.log(df / 2) / 2
    return logs + constant - (df + size) / 2 * np.log1p(squares / df)
