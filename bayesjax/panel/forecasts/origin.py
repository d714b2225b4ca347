"""From a fit to a forecast: which units have one, and what each starts from."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesjax.data.frames import as_frame, as_pandas, has_column, label_order
from bayesjax.data.grid import Grid
from bayesjax.data.memory import check_memory
from bayesjax.errors import DataError, DataWarning, counted, listing, silenced, warn
from bayesjax.panel.forecasts import futures
from bayesjax.panel.forecasts.forecast import Forecast, Source
from bayesjax.panel.forecasts.paths import Paths, Start, start_of
from bayesjax.panel.laws.law import Law
from bayesjax.panel.prepare.design import Design
from bayesjax.panel.prepare.scaling import Scaling
from bayesjax.panel.problem import Problem
from bayesjax.panel.terms.term import Draws


class Lacking(NamedTuple):
    """What becomes of units that lack something."""

    carries: bool = False  # whether those that were last seen earlier get a forecast
    needs_future: bool = True  # whether missing future covariates are an error
    holds: bool = False  # whether those keep their last values instead
    named: set[str] | None = None  # the warnings that earlier forecasts of the fit have given

    def warn_once(self, message: str) -> None:
        """Of units that have no forecast."""
        if self.named is None or message not in self.named:
            warn(message, DataWarning)
        if self.named is not None:
            self.named.add(message)


def forecast_from(
    problem: Problem,
    design: Design,
    draws: Draws,
    horizon: int,
    future: Any,
    seed: int,
    lacking: Lacking,
    residuals: Callable[[], np.ndarray] | None = None,
) -> Forecast:
    """The forecast `horizon` steps after the units' last period, from standardised draws.

    `residuals` gives the (period, unit) ones that may show shocks which the model leaves out.
    """
    columns, start = start_from(problem, design, horizon, future, lacking)
    paths, grid = Paths(draws, columns, start, problem), design.sample.grid.select(columns)
    layout, periods = problem.layout, design.sample.periods
    outcomes = problem.scaling.observed(grid, periods)
    recorded = layout.as_recorded(grid)[np.isin(grid.periods, periods)]
    last = None
    if layout.is_sticky:
        last = pd.DataFrame(outcomes if layout.is_total else recorded).ffill().to_numpy()[-1]
    laws = paths.laws(np.random.default_rng(seed), last)
    of_units = residuals and (lambda: residuals()[:, columns])
    forecast = labelled(laws, problem.scaling, grid, periods, paths, of_units)
    if seasons := problem.specification.seasons:
        forecast._history.attrs["seasons"] = seasons
    if not layout.is_total:
        return forecast
    history = pd.DataFrame(recorded, forecast._history.index, grid.units)
    history.attrs = forecast._history.attrs
    return forecast._summed(recorded[-1], history, str(layout.y), seed + 1)


def labelled(
    laws: list[Law],
    scaling: Scaling,
    grid: Grid,
    periods: np.ndarray,
    source: Source,
    residuals: Callable[[], np.ndarray] | None,
) -> Forecast:
    """The forecast with these steps, of the units in the `grid`, after its outcomes' `periods`."""
    layout, steps = scaling.layout, list[Forecast]()
    times = pd.Index(map(layout.label, periods), name=layout.time)
    history = pd.DataFrame(scaling.observed(grid, periods), times, grid.units)
    history.attrs["direct"] = layout.direct
    for law, time in zip(laws, layout.labels(periods[-1] + 1 + np.arange(len(laws))), strict=True):
        steps.append(Forecast(law, grid.units, time, str(layout.y), history, tuple(steps), source))
        steps[-1]._residuals = residuals
    return steps[-1]


def check_start(problem: Problem, horizon: int, future: Any, carries: bool) -> None:
    """Raise before a fit what its forecast would raise after it."""
    needed = (
        24.0 * horizon * len(problem.sample.grid.units) * (1 + len(problem.layout.covariate_lags))
    )
    check_memory(needed, f"A forecast with horizon={horizon}", "Use a shorter horizon.")
    with silenced():
        future = futures.prepared(problem, problem.sample.grid, future)
        start_from(problem, problem.design, problem.layout.steps(horizon), future, Lacking(carries))


def start_from(
    problem: Problem, design: Design, horizon: int, future: Any, lacking: Lacking
) -> tuple[np.ndarray, Start]:
    """The positions of the units that have a forecast, in the order of their labels."""
    layout, grid, origin = problem.layout, design.sample.grid, int(design.sample.periods[-1])
    future = layout.with_times(future, origin)
    # The last period whose lags are all observed, for each unit that has one.
    looks_back = lacking.carries or layout.is_total  # A total can be known where its rise is not.
    options = design.sample.periods[slice(None if looks_back else -1, None)] + 1
    has_lags = ~np.isnan(layout.lagged_outcomes(grid, options)).any(axis=0)
    if layout.lags:
        has_lags &= ~np.isnan(grid.at(options - 1)[0])
    firsts = np.where(has_lags.any(axis=0), options[::-1][has_lags[::-1].argmax(axis=0)], np.inf)
    last = layout.label(origin)
    recently = (
        f"in {last}" if layout.lags == 1 else f"in one of the {layout.lags} periods up to {last}"
    )
    no_start = f"no value of {layout.y!r} {recently}"
    remedy = " absent='carry' forecasts such units from their last values."
    if lacking.carries:
        no_start, remedy = f"no {layout.lags} values of {layout.y!r} in a row", ""
    if layout.is_total:
        firsts[np.isnan(layout.as_recorded(grid)[grid.periods == origin][0])] = np.inf
        no_start, remedy = f"no total of {layout.y!r} in {last}, or no rise up to then", ""
    periods = range(int(min(firsts.min(), origin + 1)), origin + horizon + 1)
    columns, covariates = ready(
        problem.scaling, grid, firsts, np.array(periods), origin, future, lacking, no_start, remedy
    )
    if lacking.needs_future:
        for sentence in futures.far_outside(problem, covariates):
            warn(sentence, DataWarning)
    start = start_of(problem, design, periods, origin + 1, covariates)
    is_needed = np.array(periods)[:, None] >= np.minimum(firsts, origin + 1)
    # Where the lags are observed outcomes, those that are simulated count as such.
    is_drawn = np.array(periods)[:, None] > origin if layout.draws_gaps else is_needed
    is_needed = is_needed & np.isin(np.arange(len(firsts)), columns)
    start = start._replace(
        is_drawn=is_drawn & np.isnan(start.y),
        log_exposures=_log_exposures(problem, grid, np.array(periods), is_needed, future),
    )
    return columns, start.of_units(columns)


def ready(
    scaling: Scaling,
    grid: Grid,
    firsts: np.ndarray,
    periods: np.ndarray,
    origin: int,
    future: Any,
    lacking: Lacking,
    no_start: str,
    remedy: str = "",
) -> tuple[np.ndarray, np.ndarray]:
    """The units that can go on through the `periods`, and all units' covariates in those.

    A unit goes on from its period in `firsts`. That is infinite if it has what `no_start` says.
    The units without a forecast are named, and the others are in the order of their labels.
    """
    layout, has_start = scaling.layout, np.isfinite(firsts)
    future = futures.for_each_unit(scaling, grid, future)
    is_needed = periods[:, None] >= np.minimum(firsts, origin + 1)
    dates = periods - layout.covariate_lags[:, None]
    covariates = _covariates(scaling, grid, periods, origin, future)
    has_left = np.isnan(grid.at(np.array([origin]))[0, 0])
    may_be_held = ((dates <= origin)[..., None] | has_left | lacking.holds) & lacking.carries
    if (is_held := np.isnan(covariates) & is_needed & may_be_held).any():
        covariates = np.where(is_held, _last_known(scaling, grid, dates), covariates)
    is_missing = np.isnan(covariates) & is_needed
    is_excused = (dates <= origin) | (not lacking.needs_future)
    usable = has_start & ~(is_missing & is_excused[..., None]).any(axis=(0, 1))
    absent = {no_start: ~has_start, "a lagged covariate missing": has_start & ~usable}
    reasons = "; ".join(
        f"{counted(mask.sum(), 'unit')} with {why} ({listing(grid.units[mask])})"
        for why, mask in absent.items()
        if mask.any()
    )
    if not usable.any():
        raise DataError(f"No unit can be forecast. There are {reasons}.{remedy}")
    if (is_missing := is_missing & usable).any():
        raise DataError(
            f"The forecast needs covariates that are missing: "
            f"{_describe(scaling, is_missing, dates, grid.units)}. Pass them as future=, a frame "
            f"with the covariates, {layout.time!r} and, if they differ by unit, {layout.unit!r}."
        )
    if reasons:
        lacking.warn_once(f"There is no forecast for {reasons}.{remedy}")
    if (is_held := is_held & usable).any():
        held = _describe(scaling, is_held, dates, grid.units)
        warn(f"Covariates that are missing are held at their last values: {held}.", DataWarning)
    return np.flatnonzero(usable)[label_order(grid.units[usable])], covariates


def _log_exposures(
    problem: Problem, grid: Grid, periods: np.ndarray, is_needed: np.ndarray, future: Any
) -> np.ndarray:
    """(period, unit): from `future`, or else from the data, or else as they last were."""
    layout, known = problem.layout, problem.layout.log_exposures(grid, periods)
    if not layout.exposure:
        return known
    if future is not None and has_column(as_pandas(future, "future"), layout.exposure[0]):
        supplied = layout.read_future_exposures(future)
        places = supplied.units.get_indexer(grid.units)
        given = np.where(places >= 0, supplied.at(periods)[0][:, places], np.nan)
        known = np.where(np.isnan(given) | ~np.isnan(grid.at(periods)[0]), known, given)
    if (is_held := np.isnan(known) & is_needed).any():
        warn(
            f"The {problem.family.exposure_noun} {layout.exposure[0]!r} is held at its last value "
            f"in {listing(map(layout.label, periods[is_held.any(axis=1)]))}, for "
            f"{counted(is_held.any(axis=0).sum(), 'unit')}. Pass it in future= if it will change.",
            DataWarning,
        )
    earlier = grid.values[-1, grid.periods < periods[0]]
    return pd.DataFrame(np.vstack([earlier, known])).ffill().to_numpy()[len(earlier) :]


def _covariates(
    scaling: Scaling, grid: Grid, periods: np.ndarray, origin: int, future: Any
) -> np.ndarray:
    """(covariate, period, unit) as they enter those periods, from the data and from `future`."""
    layout = scaling.layout
    known, dates = layout.covariates(grid, periods), periods - layout.covariate_lags[:, None]
    if future is not None and not (len(known) or layout.exposure):
        warn("future= has no effect, since the model has no covariates.", DataWarning)
    if future is None or not len(known):
        return known
    supplied = scaling.standardise(layout.read_future(future), layout.covariate_rows)
    places = supplied.units.get_indexer(grid.units)
    _warn_of_unused(scaling, future, supplied.units.difference(grid.units, sort=False), origin)
    given = np.where(places >= 0, layout.covariates(supplied, periods, 0)[..., places], np.nan)
    _warn_of_too_late(scaling, supplied, dates, origin, periods[-1])
    differs = (np.abs(given - known) > 1e-6) & (dates <= origin)[..., None]
    if differs.any():
        raise DataError(
            f"future contradicts the data: {_describe(scaling, differs, dates, grid.units)}. "
            f"Keep only rows after {layout.label(origin)} in future."
        )
    return np.where(np.isnan(given), known, given)


def _warn_of_unused(scaling: Scaling, future: Any, strangers: pd.Index, origin: int) -> None:
    layout, future, unused = scaling.layout, as_pandas(future, "future"), []
    if len(strangers):
        unused.append(
            f"{counted(len(strangers), 'unit')} that the data do not have ({listing(strangers)})"
        )
    if has_column(future, layout.y):
        frame = as_frame(future, [layout.y, layout.time])
        is_later = (
            layout.calendar.locate(frame[layout.time]) > origin * layout.direct + layout.phase
        )
        if frame[layout.y][is_later].notna().any():
            unused.append(f"its values of {layout.y!r}, on which a forecast does not condition")
    if unused:
        warn(f"Left out of future: {'; '.join(unused)}.", DataWarning)


def _warn_of_too_late(
    scaling: Scaling, supplied: Grid, dates: np.ndarray, origin: int, end: int
) -> None:
    """Values whose lag takes them beyond the horizon; or any at all, if none is used."""
    layout, periods = scaling.layout, supplied.periods
    names = layout.variable_names[layout.covariate_rows]
    latest = np.array([[dates[layout.rows_of(name), -1].max()] for name in names])
    is_late = (periods > np.maximum(latest, origin)) & ~np.isnan(supplied.values).all(axis=2)
    is_late &= (periods <= end) | (dates <= origin).all()
    if is_late.any():
        late = dict.fromkeys(np.array(layout.covariate_columns, object)[is_late.any(axis=1)])
        warn(
            f"The values of {listing(map(repr, late))} that future gives for "
            f"{listing(map(layout.label, periods[is_late.any(axis=0)]))} are not used: under "
            f"covariate_lag, they act only after {layout.label(end)}. Raise horizon, or fit with "
            "covariate_lag=0 if they act in their own period.",
            DataWarning,
        )


def _last_known(scaling: Scaling, grid: Grid, dates: np.ndarray) -> np.ndarray:
    """Each covariate's latest value at its (covariate, period) dates, by unit."""
    rows = np.searchsorted(grid.periods, dates, side="right")
    values = np.pad(
        grid.values[scaling.layout.covariate_rows], ((0, 0), (1, 0), (0, 0)), constant_values=np.nan
    )
    return np.array(
        [pd.DataFrame(own).ffill().to_numpy()[at] for own, at in zip(values, rows, strict=True)]
    )


def _describe(scaling: Scaling, cells: np.ndarray, dates: np.ndarray, units: pd.Index) -> str:
    """Name the covariates, periods and units of the marked (covariate, period, unit) cells."""
    layout = scaling.layout
    names = np.array(layout.variable_names[layout.covariate_rows])[cells.any(axis=(1, 2))]
    times = map(layout.label, np.unique(dates[cells.any(axis=2)]))
    affected = units[cells.any(axis=(0, 1))]
    return (
        f"{listing(map(repr, dict.fromkeys(names.tolist())))} in {listing(times)}, for "
        f"{counted(len(affected), 'unit')} ({listing(affected[label_order(affected)])})"
    )
