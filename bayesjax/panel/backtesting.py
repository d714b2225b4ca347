"""Rolling-origin evaluation of panel models on a user's own data."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import contextmanager
from copy import copy
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from bayesjax.data.frames import Key, as_frame, as_pandas
from bayesjax.data.grid import Grid
from bayesjax.data.keys import key_names
from bayesjax.data.labels import short
from bayesjax.errors import (
    ConvergenceWarning,
    DataError,
    DataWarning,
    check_choice,
    check_count,
    counted,
    listing,
    silenced,
    warn,
)
from bayesjax.mcmc.draws import Settings
from bayesjax.mcmc.interrupts import whole_fits_only
from bayesjax.panel.fit import FORECAST_DRAWS
from bayesjax.panel.forecasts.backtest_result import Backtest
from bayesjax.panel.forecasts.baselines import BASELINES
from bayesjax.panel.forecasts.comparison import warn_of_unlike_scores
from bayesjax.panel.forecasts.forecast import QUANTILES, Forecast
from bayesjax.panel.forecasts.origin import Lacking
from bayesjax.panel.model import PanelModel
from bayesjax.panel.prepare.layout import Layout
from bayesjax.panel.prepare.problem import Problem
from bayesjax.progress import Progress
from bayesjax.resources import ONE_BLAS_THREAD
from bayesjax.results.convergence import USUAL_ESS

Candidate: TypeAlias = Mapping[str, Any] | Callable[..., PanelModel] | str

FEWEST_PERIODS = 3


class _Unless(int):
    """A default that can be told from the same number when it is given."""


LEAST_DRAWS = _Unless(1000)


@ONE_BLAS_THREAD
def backtest(
    data: Any,
    y: Hashable,
    unit: Key,
    time: Key,
    models: Mapping[str, Candidate] | None = None,
    origins: int = 3,
    horizon: int = 1,
    *,
    draws: int = LEAST_DRAWS,
    warmup: int = 1000,
    chains: int = 4,
    seed: int = 0,
    thin: int = 1,
    dtype: Literal["float64", "float32"] = "float64",
    progress: bool = True,
    until_ess: float | None = None,
) -> Backtest:
    """Fit each model on the data up to each origin, and score its forecasts of what followed.

    Args:
        data: A long pandas or Polars data frame, with one row per unit and period.
        y: The outcome's column.
        unit: The column, or index level, that names the units.
        time: The column, or index level, of the periods.
        models: By name. Each is a dict of `PanelModel`'s switches, a constructor that is called
            like `PanelModel.auto`, or one of the baselines "pooled t" and "history t". The default
            is `PanelModel.auto` and both baselines. The others are tested against the first.
        origins: How many of the last periods to forecast.
        horizon: How many periods each forecast looks ahead.
        draws: The draws to keep from each chain. Unless you give it, fits go on as for
            `until_ess=400`.
        warmup: The sweeps to discard first.
        chains: The number of chains.
        seed: The seed of every fit and forecast.
        thin: Keep one sweep in this many.
        dtype: The samplers' precision.
        progress: Show a progress bar on standard error.
        until_ess: Each fit goes on after `draws` until it has this effective sample size, as in
            `PanelModel.fit`.

    Returns:
        The `scores`, with their `table()` and `plot()`.

    Raises:
        DataError: If the data are malformed, or too short for a model at some origin.

    Warns:
        DataWarning: If there are fewer origins, or a forecast is given later covariates.
        ConvergenceWarning: If some fits have not converged.

    Examples:
        >>> wages = bj.datasets.load("wagepan")
        >>> models = {"history": "history t", "pooled": "pooled t"}
        >>> test = bj.panel.backtest(wages, "lwage", "nr", "year", models, progress=False)
        >>> test.scores["time"].unique().tolist()
        [1985, 1986, 1987]
    """
    check_count("origins", origins, 1)
    check_count("horizon", horizon, 1)
    until_ess = USUAL_ESS if until_ess is None and draws is LEAST_DRAWS else until_ess
    settings, candidates = (
        Settings(draws, warmup, chains, seed, thin, dtype=dtype, until_ess=until_ess),
        _checked(models),
    )
    panel = _Panel.of(data, (y, *key_names(data, unit, time)), horizon)
    starts, rows, by_unit = panel.origins(origins), [], {}
    built = {
        name: panel.models(name, own, starts) for name, own in candidates.items() if callable(own)
    }
    bar = Progress(len(starts) * len(candidates), "fits", progress)
    with bar, whole_fits_only():
        for origin in starts:
            forecasts, fits, labels = {}, {}, panel.labels(origin)
            for name, candidate in candidates.items():
                bar.relabel(f"{name}, up to {short(labels['origin'])}")
                with panel.blaming(name, origin):
                    model = candidate if isinstance(candidate, str) else built[name].pop(origin)
                    forecasts[name], fits[name] = panel.forecast(model, origin, settings)
                bar.update()
            for name, own in _scored(forecasts, panel.actual(origin)).items():
                by_unit[name, origin] = own
                rows.append(
                    {"model": name, **labels, "units": len(own), **own.mean(), **fits[name]}
                )
    doubts = [(row, doubt) for row in rows if (doubt := row.pop("doubt", None))]
    scores = pd.DataFrame(rows)
    if doubts:
        named = listing(
            f"{row['model']} up to {short(row['origin'])}, for {own}" for row, own in doubts
        )
        remedy = "Try a simpler model." if until_ess else f"Use until_ess={USUAL_ESS}."
        warn(f"Some fits have not converged: {named}. {remedy}", ConvergenceWarning)
    heading = f"Backtest of {y}, {counted(horizon, 'period')} ahead"
    return Backtest(scores, pd.concat(by_unit, names=["model", "origin", "unit"]), heading)


def _checked(models: Mapping[str, Candidate] | None) -> dict[str, Callable[..., PanelModel] | str]:
    if models is None:
        return {"auto": PanelModel.auto, **{name: name for name in BASELINES}}
    if not isinstance(models, Mapping) or not models:
        raise ValueError("models must be a dict such as {'auto': PanelModel.auto, 'plain': {}}.")
    for name, model in models.items():
        if isinstance(model, str):
            check_choice(f"The baseline in models[{name!r}]", model, BASELINES)
        elif not (isinstance(model, Mapping) or callable(model)):
            raise ValueError(
                f"models[{name!r}] must be a dict of switches, a constructor such as "
                f"PanelModel.auto, or a baseline's name, not {type(model).__name__}."
            )
    return {
        name: partial(PanelModel, **model) if isinstance(model, Mapping) else model
        for name, model in models.items()
    }


@dataclass(frozen=True)
class _Panel:
    """The whole data, which no model sees."""

    frame: pd.DataFrame
    row_periods: np.ndarray
    layout: Layout
    grid: Grid
    horizon: int

    @classmethod
    def of(cls, data: Any, keys: tuple[Hashable, Hashable, Hashable], horizon: int) -> "_Panel":
        frame = as_pandas(data)
        layout = Layout.of(frame, keys, ((), (), ()), 0, 1)
        periods = layout.calendar.locate(as_frame(frame, [layout.time])[layout.time])
        return cls(frame, periods, layout, layout.read(frame), horizon)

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
        for origin in origins:
            with self.blaming(name, origin), calendar.imposed_on(layout.time):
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

    def _covariates(self, problem: Problem, first: int, last: int) -> pd.DataFrame:
        """Of some periods. A category that the model has not seen counts as missing."""
        layout, formula = problem.layout, problem.formula
        if not (rows := (first <= self.row_periods) & (self.row_periods <= last)).any():
            raise DataError(
                f"The forecast needs covariates from {short(layout.calendar.label(first))}, and "
                "the data have no rows there. Raise covariate_lag to the horizon."
            )
        columns = layout.covariate_columns if formula is None else formula.inputs
        frame = as_frame(self.frame[rows], [layout.unit, layout.time, *columns])
        for own in layout.common + layout.varying:
            if own.levels is not None:
                frame[own.column] = frame[own.column].where(frame[own.column].isin(own.levels))
        return frame

    def forecast(
        self, model: PanelModel | str, origin: int, settings: Settings
    ) -> tuple[Forecast, dict[str, Any]]:
        """A model's forecast, and what the scores say of its fit."""
        labels = self.labels(origin)
        about = {"beta": np.nan, "beta_sd": np.nan, "converged": True}
        if isinstance(model, str):
            periods = self.periods[self.periods <= origin]
            y = self.grid.at(periods)[0]
            units = self.grid.units[~np.isnan(y[-1])]
            law = BASELINES[model](periods, y, self.horizon)
            return Forecast(law, units, labels["time"], "", pd.DataFrame(columns=units)), about
        own, future = model._problem.layout, None
        if (later := self.horizon - own.direct * min(own.covariate_lags, default=self.horizon)) > 0:
            future = self._covariates(model._problem, origin + 1, origin + later)
            warn(
                "The forecasts are given the covariates' actual values after each origin, which a "
                "forecaster would not have had. Raise covariate_lag to the horizon to avoid that.",
                DataWarning,
            )
        fit = model._sample_enough(settings, "gibbs", None, log_likelihood=False)
        with silenced():  # Units that have left cannot be scored in any case.
            forecast = fit._forecast(
                self.horizon,
                future,
                None,
                FORECAST_DRAWS,
                settings.seed,
                Lacking(needs_future=False),
            )
        if own.lags:
            about["beta"], about["beta_sd"] = fit.summary()[["mean", "sd"]].iloc[0]
        return forecast, about | {"converged": fit.converged, "doubt": fit._doubt()}


def _scored(forecasts: dict[str, Forecast], actual: pd.Series) -> dict[str, pd.DataFrame]:
    """Each model's scores by unit, on the units that all of them forecast."""
    shared = reduce(pd.Index.intersection, (own.units for own in forecasts.values()), actual.index)
    actual, levels, scores = actual.loc[shared], np.array(QUANTILES), {}
    warn_of_unlike_scores(forecasts, actual)
    for name, forecast in forecasts.items():
        errors = actual.to_numpy()[:, None] - np.asarray(forecast._only(shared).quantile(QUANTILES))
        scores[name] = forecast._unit_scores(actual)
        scores[name].insert(3, "pinball", np.mean(errors * (levels - (errors < 0)), axis=1))
    return scores
