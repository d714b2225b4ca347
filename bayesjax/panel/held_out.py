"""A backtest's whole panel, which fits each model to a part and keeps the rest for scoring."""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from copy import copy
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesjax.data.formulas import Formula
from bayesjax.data.frames import as_frame, as_pandas
from bayesjax.data.grid import Grid
from bayesjax.data.labels import short
from bayesjax.errors import (
    DataError,
    DataWarning,
    counted,
    silenced,
    warn,
)
from bayesjax.mcmc.draws import Settings
from bayesjax.panel.fit import FORECAST_DRAWS, PanelFit
from bayesjax.panel.forecasts.baselines import BASELINES
from bayesjax.panel.forecasts.discrete_baselines import regression
from bayesjax.panel.forecasts.forecast import Forecast
from bayesjax.panel.forecasts.laws.law import Law
from bayesjax.panel.forecasts.origin import Lacking
from bayesjax.panel.model import PanelModel
from bayesjax.panel.prepare.discrete.outcome import (
    DiscreteOutcome,
    answers,
    categories_of,
    has_categories,
)
from bayesjax.panel.prepare.layout import Layout
from bayesjax.results.sampled import HasProblem

FEWEST_PERIODS = 3


class Attempt(NamedTuple):
    """What became of one model at one origin."""

    forecast: Any  # None if it is not to be scored
    doubt: str | None = None  # why its fit has not converged
    knows_future: bool = False
    beta: float = np.nan
    beta_sd: float = np.nan

    @classmethod
    def of(
        cls,
        model: HasProblem,
        settings: Settings,
        future: pd.DataFrame | None,
        forecast: Callable[[Any], Any],
        **options: Any,
    ) -> "Attempt":
        """Fit the model, and `forecast` from that fit unless `fit()` would have refused it."""
        knows_future = future is not None
        try:
            fit = model._sample_enough(settings, "gibbs", None, **options)
        except FloatingPointError:
            return cls(None, "a chain that reached a value that is not finite", knows_future)
        if settings.is_open_ended and not fit.converged:
            return cls(None, fit._doubt(), knows_future)
        with silenced():  # Units that have left cannot be scored in any case.
            attempt = cls(forecast(fit), fit._doubt(), knows_future)
        if not model._problem.layout.lags:
            return attempt
        first_lag = fit.summary().iloc[0]
        return attempt._replace(beta=first_lag["mean"], beta_sd=first_lag["sd"])


@dataclass(frozen=True)
class HeldOut:
    """The whole data, which no model sees."""

    frame: pd.DataFrame
    row_periods: np.ndarray
    layout: Layout
    grid: Grid  # with categories as their values
    horizon: int
    discrete: DiscreteOutcome | None = None  # as the first model with a family has it

    @classmethod
    def of(cls, data: Any, keys: tuple[Hashable, Hashable, Hashable], horizon: int) -> "HeldOut":
        frame = as_pandas(data)
        layout = Layout.of(frame, keys, ((), (), ()), 0, 1)
        periods = layout.calendar.locate(as_frame(frame, [layout.time])[layout.time])
        if not has_categories(column := as_frame(frame, [layout.y])[layout.y]):
            return cls(frame, periods, layout, layout.read(frame), horizon)
        outcome = DiscreteOutcome.of_categories(column, len(answers(column)) == 2)
        grid = (layout := layout.with_outcome(outcome)).read(frame)
        return cls(
            frame, periods, layout, replace(grid, values=outcome.valued(grid.values)), horizon
        )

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

    def models(
        self, name: str, build: Callable[..., PanelModel], origins: list[int]
    ) -> dict[int, PanelModel]:
        """By origin, padded alike so that one compiled sampler serves all."""
        layout, calendar, models = self.layout, self.layout.calendar, {}
        column = as_frame(self.frame, [layout.y])[layout.y]
        for origin in origins:
            with (
                self.blaming(name, origin),
                calendar.imposed_on(layout.time),
                categories_of(column),
            ):
                past = self.frame[self.row_periods <= origin]
                model = build(past, layout.y, layout.unit, layout.time)
                if not isinstance(model, PanelModel):
                    raise ValueError(f"models[{name!r}] must return a PanelModel.")
                if (outcome := model._problem.layout.y) != layout.y:
                    raise ValueError(
                        f"models[{name!r}] explains {outcome!r}, but is to be scored on "
                        f"{layout.y!r}. To model its log, use transform='log'."
                    )
                model._problem.layout.steps(self.horizon)
                own = model._problem.layout.calendar
                if (own.step, own.kind) != (calendar.step, calendar.kind):
                    raise DataError(
                        f"Up to that origin the step of {layout.time!r} is {own.step_text}, but "
                        f"in the full sample it is {calendar.step_text}. Use fewer origins."
                    )
            models[origin] = copy(model)
        rows, units = np.max(
            [own._problem.terms.padded_shape or (0, 0) for own in models.values()], axis=0
        )
        for model in models.values():
            model._problem = model._problem.padded_to((int(rows), int(units)))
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

    def _regression(self, name: str, periods: np.ndarray) -> Law:
        outcome = self.discrete or self.layout.discrete or DiscreteOutcome()
        layout = self.layout.with_outcome(outcome)
        grid, ahead = layout.read(self.frame), np.append(periods, periods[-1] + self.horizon)
        offsets = np.nan_to_num(layout.offsets(grid, ahead))
        return regression(name, outcome, periods, grid.at(periods)[0], offsets, self.horizon)

    def baseline(self, name: str, origin: int) -> Forecast:
        """A regression's forecast."""
        periods = self.periods[self.periods <= origin]
        y = self.grid.at(periods)[0]
        units = self.grid.units[~np.isnan(y[-1])]
        law = (
            BASELINES[name](periods, y, self.horizon)
            if name in BASELINES
            else self._regression(name, periods)
        )
        return Forecast(law, units, self.labels(origin)["time"], "", pd.DataFrame(columns=units))

    def attempt(self, model: PanelModel | str, origin: int, settings: Settings) -> Attempt:
        """The forecast of a model or of a baseline."""
        if isinstance(model, str):
            has_exposure = self.discrete is not None and self.discrete.exposure is not None
            knows_future = has_exposure and model not in BASELINES
            return Attempt(self.baseline(model, origin), knows_future=knows_future)
        future = self.future(model._problem.layout, model._problem.formula, origin)

        def forecast(fit: PanelFit) -> Forecast:
            lacking = Lacking(needs_future=False)
            return fit._forecast(self.horizon, future, None, FORECAST_DRAWS, settings.seed, lacking)

        return Attempt.of(model, settings, future, forecast, log_likelihood=False)
