"""From a fit to a forecast: which units have one, and what each starts from."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from bayesjax.data.frames import as_frame, as_pandas, has_column, label_order
from bayesjax.data.grid import Grid
from bayesjax.data.memory import check_memory
from bayesjax.errors import DataError, DataWarning, counted, listing, silenced, warn
from bayesjax.panel.forecasts.continuous_paths import ContinuousPaths
from bayesjax.panel.forecasts.discrete_paths import DiscretePaths
from bayesjax.panel.forecasts.forecast import Forecast
from bayesjax.panel.forecasts.paths import BY_UNIT, Paths, Start
from bayesjax.panel.forecasts.periods import Draws
from bayesjax.panel.prepare.layout import Layout
from bayesjax.panel.prepare.problem import Problem
from bayesjax.panel.prepare.scaling import Scaling
from bayesjax.panel.prepare.terms import Design


class Columns(Protocol):
    """What reading future covariates needs of a problem."""

    @property
    def layout(self) -> Layout:
        """Which columns they are."""

    @property
    def scaling(self) -> Scaling:
        """How they are standardised."""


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
    layout, sample = problem.layout, design.sample
    columns, start = start_from(problem, design, horizon, future, lacking)
    paths, units = paths_from(problem, draws, columns, start), sample.grid.units[columns]
    history = pd.DataFrame(
        problem.scaling.observed(sample.grid, sample.periods)[:, columns],
        index=pd.Index(map(layout.label, sample.periods), name=layout.time),
        columns=units,
    )
    steps, laws = list[Forecast](), paths.steps(np.random.default_rng(seed))
    for law, time in zip(laws, layout.labels(np.array(paths.periods)), strict=True):
        steps.append(Forecast(law, units, time, str(layout.y), history, tuple(steps), paths))
        steps[-1]._residuals = residuals and (lambda: residuals()[:, columns])
    return steps[-1]


def paths_from(problem: Problem, draws: Draws, columns: np.ndarray, start: Start) -> Paths:
    """The law of motion of the problem's family."""
    names = [
        *BY_UNIT,
        *(name for block in problem.model.blocks for name in block.reported + block.detailed),
    ]
    kind = ContinuousPaths if problem.layout.discrete is None else DiscretePaths
    return kind(problem, {name: draws[name] for name in names}, columns, start)


def check_start(problem: Problem, horizon: int, future: Any, carries: bool) -> None:
    """Raise before a fit what its forecast would raise after it."""
    needed = (
        24.0 * horizon * len(problem.sample.grid.units) * (1 + len(problem.layout.covariate_lags))
    )
    check_memory(needed, f"A forecast with horizon={horizon}", "Use a shorter horizon.")
    with silenced():
        start_from(problem, problem.design, problem.layout.steps(horizon), future, Lacking(carries))


def start_from(
    problem: Problem, design: Design, horizon: int, future: Any, lacking: Lacking
) -> tuple[np.ndarray, Start]:
    """The positions of the units that have a forecast, in the order of their labels."""
    layout, grid, origin = problem.layout, design.sample.grid, int(design.sample.periods[-1])
    carries = lacking.carries
    # The last period whose lags are all observed, for each unit that has one.
    options = design.sample.periods[slice(None if carries else -1, None)] + 1
    has_lags = ~np.isnan(layout.lagged_outcomes(grid, options)).any(axis=0)
    if layout.lags:
        has_lags &= ~np.isnan(grid.at(options - 1)[0])
    firsts = np.where(
        has_lags.any(axis=0), options[::-1][has_lags[::-1].argmax(axis=0)], origin + 1
    )
    periods = np.arange(firsts.min(), origin + horizon + 1)
    is_needed, dates = periods[:, None] >= firsts, periods - layout.covariate_lags[:, None]
    covariates = covariates_in(problem, grid, periods, origin, future)
    has_left = np.isnan(grid.at(np.array([origin]))[0, 0])
    is_held = (
        np.isnan(covariates)
        & is_needed
        & ((dates <= origin)[..., None] | has_left | lacking.holds)
        & carries
    )
    if is_held.any():
        covariates = np.where(is_held, _last_known(problem, grid, dates), covariates)
    is_missing = np.isnan(covariates) & is_needed
    usable = _forecastable(problem, grid, ~has_lags.any(axis=0), is_missing, dates, origin, lacking)
    if (is_held := is_held & usable).any():
        held = _describe(problem, is_held, dates, grid.units)
        warn(f"Covariates that are missing are held at their last values: {held}.", DataWarning)

    columns = np.flatnonzero(usable)
    columns = columns[label_order(grid.units[columns])]
    y = grid.at(np.arange(periods[0] - layout.lags, periods[-1] + 1))[0]
    # A discrete outcome's lags are observed ones, so those that are simulated count as such.
    is_drawn = is_needed if layout.discrete else periods[:, None] > origin
    start = Start(
        range(int(periods[0]), origin + horizon + 1),
        origin + 1,
        origin,
        y,
        is_drawn & np.isnan(y[layout.lags :]),
        covariates,
        np.zeros(is_needed.shape, bool),
        _offsets(problem, grid, periods, is_needed & usable, future),
        design.intercept_terms(),
        layout.group_codes(grid),
        design.memory(periods[0]),
    )
    return columns, start.of_units(columns)


def _offsets(
    problem: Problem, grid: Grid, periods: np.ndarray, is_needed: np.ndarray, future: Any
) -> np.ndarray:
    """(period, unit): from `future`, or else from the data, or else as they last were."""
    layout, known = problem.layout, problem.layout.offsets(grid, periods)
    if not layout.exposure:
        return known
    if future is not None and has_column(as_pandas(future, "future"), layout.exposure[0]):
        supplied = layout.read_future_offsets(future)
        places = supplied.units.get_indexer(grid.units)
        given = np.where(places >= 0, supplied.at(periods)[0][:, places], np.nan)
        known = np.where(np.isnan(given) | ~np.isnan(grid.at(periods)[0]), known, given)
    if (is_held := np.isnan(known) & is_needed).any():
        warn(
            f"The exposure {layout.exposure[0]!r} is held at its last value in "
            f"{listing(map(layout.label, periods[is_held.any(axis=1)]))}, for "
            f"{counted(is_held.any(axis=0).sum(), 'unit')}. Pass it in future= if it will change.",
            DataWarning,
        )
    earlier = grid.values[-1, grid.periods < periods[0]]
    return pd.DataFrame(np.vstack([earlier, known])).ffill().to_numpy()[len(earlier) :]


def covariates_in(
    problem: Columns, grid: Grid, periods: np.ndarray, origin: int, future: Any
) -> np.ndarray:
    """(covariate, period, unit) as they enter those periods, from the data and from `future`."""
    layout = problem.layout
    known, dates = layout.covariates(grid, periods), periods - layout.covariate_lags[:, None]
    if future is not None and not (len(known) or layout.exposure):
        warn("future= has no effect, since the model has no covariates.", DataWarning)
    if future is None or not len(known):
        return known
    supplied = problem.scaling.standardise(layout.read_future(future), layout.covariate_rows)
    places = supplied.units.get_indexer(grid.units)
    _warn_of_unused(problem, future, supplied.units.difference(grid.units, sort=False), origin)
    given = np.where(places >= 0, layout.covariates(supplied, periods, 0)[..., places], np.nan)
    _warn_of_too_late(problem, supplied, dates, origin, periods[-1])
    differs = (np.abs(given - known) > 1e-6) & (dates <= origin)[..., None]
    if differs.any():
        raise DataError(
            f"future contradicts the data: {_describe(problem, differs, dates, grid.units)}. "
            f"Keep only rows after {layout.label(origin)} in future."
        )
    return np.where(np.isnan(given), known, given)


def _warn_of_unused(problem: Columns, future: Any, strangers: pd.Index, origin: int) -> None:
    layout, future, unused = problem.layout, as_pandas(future, "future"), []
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
    problem: Columns, supplied: Grid, dates: np.ndarray, origin: int, end: int
) -> None:
    """Values whose lag takes them beyond the horizon; or any at all, if none is used."""
    layout, periods = problem.layout, supplied.periods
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


def _last_known(problem: Columns, grid: Grid, dates: np.ndarray) -> np.ndarray:
    """Each covariate's latest value at its (covariate, period) dates, by unit."""
    rows = np.searchsorted(grid.periods, dates, side="right")
    values = np.pad(
        grid.values[problem.layout.covariate_rows], ((0, 0), (1, 0), (0, 0)), constant_values=np.nan
    )
    return np.array(
        [pd.DataFrame(own).ffill().to_numpy()[at] for own, at in zip(values, rows, strict=True)]
    )


def _forecastable(
    problem: Columns,
    grid: Grid,
    no_lags: np.ndarray,
    is_missing: np.ndarray,
    dates: np.ndarray,
    origin: int,
    lacking: Lacking,
) -> np.ndarray:
    """Which units have all that their forecast starts from. The others are named."""
    layout, last = problem.layout, problem.layout.label(origin)
    carries, is_excused = lacking.carries, (dates <= origin) | (not lacking.needs_future)
    no_covariates = (is_missing & is_excused[..., None]).any(axis=(0, 1)) & ~no_lags
    recently = f"in one of the {layout.lags} periods up to {last}"
    no_start = f"no value of {layout.y!r} {f'in {last}' if layout.lags == 1 else recently}"
    if carries:
        no_start = f"no {layout.lags} values of {layout.y!r} in a row"
    reasons = [
        f"{counted(mask.sum(), 'unit')} with {why} ({listing(grid.units[mask])})"
        for why, mask in {no_start: no_lags, "a lagged covariate missing": no_covariates}.items()
        if mask.any()
    ]
    remedy = "" if carries else " absent='carry' forecasts such units from their last values."
    usable = ~(no_lags | no_covariates)
    if not usable.any():
        raise DataError(f"No unit can be forecast. There are {'; '.join(reasons)}.{remedy}")
    check_supplied(problem, is_missing & usable, dates, grid.units)
    if reasons:
        lacking.warn_once(f"There is no forecast for {'; '.join(reasons)}.{remedy}")
    return usable


def check_supplied(
    problem: Columns, is_missing: np.ndarray, dates: np.ndarray, units: pd.Index
) -> None:
    """Name the (covariate, period, unit) cells that `future` must give."""
    if is_missing.any():
        raise DataError(
            f"The forecast needs covariates that are missing: "
            f"{_describe(problem, is_missing, dates, units)}. Pass them as future=, a long frame "
            f"with the columns {problem.layout.unit!r}, {problem.layout.time!r} and the covariates."
        )


def _describe(problem: Columns, cells: np.ndarray, dates: np.ndarray, units: pd.Index) -> str:
    """Name the covariates, periods and units of the marked (covariate, period, unit) cells."""
    layout = problem.layout
    names = np.array(layout.variable_names[layout.covariate_rows])[cells.any(axis=(1, 2))]
    times = map(layout.label, np.unique(dates[cells.any(axis=2)]))
    affected = units[cells.any(axis=(0, 1))]
    return (
        f"{listing(map(repr, dict.fromkeys(names.tolist())))} in {listing(times)}, for "
        f"{counted(len(affected), 'unit')} ({listing(affected[label_order(affected)])})"
    )
