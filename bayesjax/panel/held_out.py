"""A backtest's whole panel, which fits each model to a part and keeps the rest for scoring."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import contextmanager, suppress
from copy import copy
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from bayesjax.data.formulas import Formula
from bayesjax.data.frames import as_frame, as_pandas
from bayesjax.data.grid import Grid
from bayesjax.data.labels import short
from bayesjax.data.time import cycles
from bayesjax.errors import DataError, DataWarning, counted, silenced, warn
from bayesjax.mcmc.draws import Settings
from bayesjax.panel.families import baselines
from bayesjax.panel.families.baselines import BASELINES, NO_CHANGE, SEASONAL_NAIVE, TRANSITIONS
from bayesjax.panel.families.categories import Binary, Categorical, Ordinal
from bayesjax.panel.families.continuous import AS_GIVEN
from bayesjax.panel.families.counts import Count
from bayesjax.panel.families.discrete import Discrete
from bayesjax.panel.families.labelling import (
    answers,
    categories_of,
    check_not_words,
    has_categories,
)
from bayesjax.panel.forecasts.comparison import scored
from bayesjax.panel.forecasts.forecast import Forecast
from bayesjax.panel.forecasts.origin import Lacking
from bayesjax.panel.laws.atoms import Moved
from bayesjax.panel.laws.law import Law
from bayesjax.panel.model import PanelModel
from bayesjax.panel.prepare.layout import Layout
from bayesjax.panel.problem import Problem
from bayesjax.panel.refitting import FORECAST_DRAWS
from bayesjax.panel.specification import Specification
from bayesjax.results.sampled import HasProblem

FEWEST_PERIODS = 3


class Attempt(NamedTuple):
    """What became of one model at one origin."""

    forecast: Any  # None if it is not to be scored
    doubt: str | None = None  # why its fit has not converged
    knows_future: bool = False
    beta: float = np.nan
    beta_sd: float = np.nan


# What became of each model at an origin; and by horizon, each one's scores by unit.
Scored = tuple[dict[str, Attempt], dict[int, dict[str, pd.DataFrame]]]


@dataclass(frozen=True)
class HeldOut:
    """The whole data, which no model sees."""

    frame: pd.DataFrame
    row_periods: np.ndarray
    layout: Layout
    grid: Grid  # with categories as their values
    horizon: int
    discrete: Discrete | None = None  # the family of the glm baselines
    like: Layout | None = None  # of the model whose kind of outcome the baselines take
    seasons: int | None = None

    @classmethod
    def of(cls, data: Any, keys: tuple[Hashable, Hashable, Hashable], horizon: int) -> "HeldOut":
        frame = as_pandas(data)
        layout = Layout.of(frame, Specification(*keys, lags=0, effects="normal"), AS_GIVEN)
        periods = layout.calendar.locate(as_frame(frame, [layout.time])[layout.time])
        if not has_categories(column := as_frame(frame, [layout.y])[layout.y]):
            check_not_words(column)
            return cls(frame, periods, layout, layout.read(frame), horizon)
        family = (Binary() if len(answers(column)) == 2 else Ordinal())._fitted_to(frame, layout.y)
        grid = layout.of_family(family).read(frame)
        grid = replace(grid, values=family.observed(grid.values))
        return cls(frame, periods, layout, grid, horizon, family)

    @property
    def periods(self) -> np.ndarray:
        return self.grid.periods[~np.isnan(self.grid.values[0]).all(axis=1)]

    def origins(self, wanted: int) -> list[int]:
        """The last that have enough periods before them, and units that are seen again."""
        periods, least = self.periods, max(FEWEST_PERIODS, self.horizon + 1)
        changes = self.grid.at(periods + self.horizon)[0] - self.grid.at(periods)[0]
        possible = periods[~np.isnan(changes).all(axis=1) & (np.arange(len(periods)) >= least - 1)]
        needs = (
            f"A forecast origin needs {least} periods of data up to it, and observed outcomes "
            f"{counted(self.horizon, 'period')} later"
        )
        if not len(possible):
            raise DataError(f"There is no origin for a backtest. {needs}.")
        if len(possible) < wanted:
            warn(f"The data allow only {counted(len(possible), 'origin')}. {needs}.", DataWarning)
        return possible[-wanted:].tolist()

    def labels(self, origin: int) -> dict[str, Any]:
        label = self.layout.calendar.label
        return {"origin": label(origin), "time": label(origin + self.horizon)}

    def actual(self, origin: int) -> pd.Series:
        values = self.grid.at(np.array([origin + self.horizon]))[0, 0]
        return pd.Series(values, self.grid.units).dropna()

    @contextmanager
    def blaming(self, name: str, origin: int) -> Iterator[None]:
        try:
            yield
        except DataError as error:
            where = short(self.layout.calendar.label(origin))
            raise DataError(f"{name!r} cannot forecast from {where}. {error}") from error

    def model(self, name: str, build: Callable[..., Any], origin: int, y: Any, kind: type) -> Any:
        """The model of the data up to an origin. `y` is one outcome, or a list."""
        layout, calendar = self.layout, self.layout.calendar
        column = as_frame(self.frame, [layout.y])[layout.y]
        with self.blaming(name, origin), calendar.imposed_on(layout.time), categories_of(column):
            model = build(self.frame[self.row_periods <= origin], y, layout.unit, layout.time)
            if not isinstance(model, kind):
                raise ValueError(f"models[{name!r}] must return a {kind.__name__}.")
            fitted = cast(HasProblem, model)._problem.layout
            if fitted.y != layout.y:
                raise ValueError(
                    f"models[{name!r}] explains {fitted.y!r}, but is to be scored on "
                    f"{layout.y!r}. To model its log, use transform='log'."
                )
            fitted.steps(self.horizon)
            if (fitted.calendar.step, fitted.calendar.kind) != (calendar.step, calendar.kind):
                raise DataError(
                    f"Up to that origin the step of {layout.time!r} is "
                    f"{fitted.calendar.step_text}, but in the full sample it is "
                    f"{calendar.step_text}. Use fewer origins."
                )
        return copy(model)

    def models(
        self, name: str, build: Callable[..., PanelModel], origins: list[int]
    ) -> dict[int, PanelModel]:
        """By origin, padded alike so that one compiled sampler serves all."""
        models = {
            origin: self.model(name, build, origin, self.layout.y, PanelModel) for origin in origins
        }
        shapes = [model._problem.padded_shape or (0, 0) for model in models.values()]
        for model in models.values():
            model._problem = replace(
                model._problem, padded_shape=tuple(map(max, zip(*shapes, strict=True)))
            )
        return models

    def future(self, layout: Layout, formula: Formula | None, origin: int) -> pd.DataFrame | None:
        """What a forecast needs of the later rows. A category that is new counts as missing."""
        delay = layout.direct * min(layout.covariate_lags, default=self.horizon)
        first, last = origin + 1, origin + self.horizon - (0 if layout.exposure else delay)
        if last < first:
            return None
        if not (rows := (first <= self.row_periods) & (self.row_periods <= last)).any():
            raise DataError(
                f"The forecast needs covariates from {short(layout.calendar.label(first))}, and "
                "the data have no rows there. Raise covariate_lag to the horizon."
            )
        columns = layout.covariate_columns if formula is None else formula.inputs
        frame = as_frame(self.frame[rows], [layout.unit, layout.time, *columns, *layout.exposure])
        for own in layout.common + layout.varying:
            if own.levels is not None:
                frame[own.column] = frame[own.column].where(frame[own.column].isin(own.levels))
        return frame

    def beside(self, problems: list[Problem]) -> "HeldOut":
        """With the outcome read, and the baselines set up, as for the first of these models."""
        if not problems:
            return self
        layouts = [problem.layout for problem in problems]
        seasons = next(filter(None, (own.specification.seasons for own in problems)), None)
        families = (layout.family for layout in layouts if isinstance(layout.family, Discrete))
        panel = replace(
            self, discrete=next(families, self.discrete), like=layouts[0], seasons=seasons
        )
        if not any(layout.absent_is_zero for layout in layouts):
            return panel
        layout = replace(self.layout, absent_is_zero=True)
        return replace(panel, layout=layout, grid=layout.read(self.frame))

    def baseline(self, name: str, origin: int) -> Forecast:
        """A regression's forecast. That of a total is from its rises over the horizon."""
        periods, like = self.periods[self.periods <= origin], self.like or self.layout
        totals = y = self.grid.at(periods)[0]
        if like.is_total:
            y = totals - self.grid.at(periods - self.horizon)[0]
            y[y < 0] = np.nan
        is_seen = ~np.isnan(y[-1])
        law = self._baseline_law(name, periods, y, like.is_sticky)
        law = Moved(law, totals[-1, is_seen]) if like.is_total else law
        units = self.grid.units[is_seen]
        return Forecast(law, units, self.labels(origin)["time"], "", pd.DataFrame(columns=units))

    def _baseline_law(self, name: str, periods: np.ndarray, y: np.ndarray, is_sticky: bool) -> Law:
        family, horizon = self.discrete, self.horizon
        if name == SEASONAL_NAIVE:
            cycle = self._cycle()
            if family is None:
                return baselines.seasonal_naive(periods, y, horizon, cycle)
            # Whole numbers get no change over whole cycles, from the last value of that season.
            apart = cycle * -(-horizon // cycle)
            is_past = periods <= max(periods[-1] + horizon - apart, periods[0])
            past = y[is_past].copy()
            past[-1] = np.where(
                np.isnan(y[-1]), np.nan, np.where(np.isnan(past[-1]), y[-1], past[-1])
            )
            return replace(self, horizon=apart)._baseline_law(
                NO_CHANGE, periods[is_past], past, False
            )
        if name in BASELINES and (name != NO_CHANGE or family is None):
            return baselines.continuous(name, periods, y, horizon, is_sticky and family is None)
        if name == TRANSITIONS and not isinstance(family, Categorical):
            family = Ordinal()._fitted_to(self.frame, self.layout.y)
        family = family or Count()._fitted_to(self.frame, self.layout.y)
        layout = self.layout.of_family(family)
        grid, ahead = layout.read(self.frame), np.append(periods, periods[-1] + horizon)
        log_exposures = layout.log_exposures(grid, ahead)
        is_left_out = np.isnan(log_exposures[:-1] + y)
        levels, log_exposures = family.forward(y, log_exposures[:-1]), np.nan_to_num(log_exposures)
        levels = np.where(is_left_out, np.nan, levels)
        if isinstance(family, Categorical) and name in (NO_CHANGE, TRANSITIONS):
            labels = family.categories
            return baselines.moves_between_categories(name, labels, periods, levels, horizon)
        return baselines.glm(name, family, periods, levels, log_exposures, horizon)

    def _cycle(self) -> int:
        lengths = [self.seasons] if self.seasons else cycles.suggested(self.layout.calendar)
        if len(lengths) != 1:
            raise DataError("The length of a cycle is not known. Give one of the models seasons=.")
        return lengths[0]

    def attempt(self, model: HasProblem | str, origin: int, settings: Settings) -> Attempt:
        """The forecast of a baseline, or of a model unless `fit()` would have refused it."""
        if isinstance(model, str):
            has_exposure = self.discrete is not None and self.discrete.exposure is not None
            return Attempt(
                self.baseline(model, origin), None, has_exposure and not model.endswith(" t")
            )
        layout = model._problem.layout
        future = self.future(layout, getattr(model._problem, "formula", None), origin)
        knows_future, quick = future is not None, model._fit_type._options_between_rounds({})
        try:
            fit = model._sample_enough(settings, "gibbs", None, **quick)
        except FloatingPointError:
            return Attempt(None, "a chain that reached a value that is not finite", knows_future)
        if settings.is_open_ended and not fit.converged:
            return Attempt(None, fit._doubt(), knows_future)
        with silenced():  # Units that have left cannot be scored in any case.
            lacking = Lacking(needs_future=False)
            forecast = fit._forecast(
                self.horizon, future, None, FORECAST_DRAWS, settings.seed, lacking
            )
        first_lag = fit.summary().iloc[0][["mean", "sd"]] if layout.lags else ()
        return Attempt(forecast, fit._doubt(), knows_future, *first_lag)

    def earlier_steps(
        self, forecasts: dict[str, Forecast], candidates: Mapping[str, Any], origin: int
    ) -> Iterator[tuple[int, dict[str, pd.DataFrame]]]:
        """Each shorter horizon, with the scores by unit of the models that forecast it."""
        for horizon in range(1, self.horizon):
            shorter, steps = replace(self, horizon=horizon), dict[str, Forecast]()
            time, actual = shorter.labels(origin)["time"], shorter.actual(origin)
            for name, forecast in forecasts.items():
                for step in (step for step in forecast.steps if step.time == time):
                    steps[name] = step
                if isinstance(candidates[name], str) and len(actual):
                    with suppress(DataError):  # The data may have no two periods so far apart.
                        steps[name] = shorter.baseline(candidates[name], origin)
            with silenced():  # The last step has given the warnings.
                tables = scored(steps, actual) if len(actual) else {}
            yield horizon, tables
