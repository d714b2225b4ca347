"""Differences between two futures, from pairs of paths that have the same shocks.

Each step's difference is that of its means given the simulated past, which is less noisy than that
of its outcomes.
"""

from collections.abc import Iterator
from contextlib import nullcontext
from typing import Any

import numpy as np
import pandas as pd

from bayesjax.data.frames import as_pandas, has_column
from bayesjax.data.grid import Grid
from bayesjax.errors import DataError, DataWarning, check_choice, listing, silenced, warn
from bayesjax.panel.analysis import columns as data_columns
from bayesjax.panel.families.family import Step
from bayesjax.panel.forecasts.origin import Lacking, start_from
from bayesjax.panel.forecasts.paths import Paths
from bayesjax.panel.problem import Problem
from bayesjax.panel.terms.term import Draws
from bayesjax.results.bands import evenly_spaced

HELD = Lacking(carries=True, needs_future=False, holds=True)
# A few units walk several times over, and of many some stand for all.
FEWEST_WALKERS, MOST_WALKERS = 250, 2000
# The long run is when this share of a shift is still to come, within these many periods.
STILL_TO_COME, PERIODS, LAST_PERIODS = 0.002, (20, 100), 4
LEAST_STABLE = 0.99


def differences(first: Paths, second: Paths, seed: int) -> Iterator[tuple[Step, np.ndarray]]:
    """The first's means less the second's, block by block and step by step."""
    passes = (paths.steps(np.random.default_rng(seed)) for paths in (first, second))
    with np.errstate(over="ignore", invalid="ignore"):  # A draw that is not stable may overflow.
        for one, other in zip(*passes, strict=True):
            yield one, one.law.expected()[0] - other.law.expected()[0]


def at_zero_and_one(paths: Paths, name: str, is_changed: np.ndarray) -> tuple[Paths, Paths] | None:
    """For a dummy, the paths with it off and on in the marked (covariate, period) cells."""
    layout, scaling = paths.problem.layout, paths.problem.scaling
    rows = layout.rows_of(name)
    centres, scales = scaling.centres[layout.covariate_rows], scaling.scales[layout.covariate_rows]
    values = paths.problem.sample.grid.values[1 + rows[0]] * scales[rows[0]] + centres[rows[0]]
    if np.nanmax(np.minimum(abs(values), abs(values - 1))) > 1e-9:
        return None
    # The other levels of a category are off in both.
    is_same = np.array(
        [own == layout.covariate_columns[rows[0]] for own in layout.covariate_columns]
    )
    cells = (is_changed & is_same[:, None])[..., None]
    off = paths.starting(
        covariates=np.where(cells, -(centres / scales)[:, None, None], paths.start.covariates)
    )
    return off, raised(off, name, is_changed, 1.0)


def raised(paths: Paths, name: str, is_changed: np.ndarray, change: float) -> Paths:
    """With a covariate higher by so much, in the data's units, in the marked cells."""
    rows, covariates = paths.problem.layout.rows_of(name), paths.start.covariates.copy()
    covariates[rows] += (
        is_changed[rows, :, None] * change / paths.problem.scaling.scales[1 + rows[0]]
    )
    return paths.starting(covariates=covariates)


def response(
    problem: Problem,
    draws: Draws,
    name: str,
    steps: int,
    change: float,
    is_permanent: bool,
    seed: int,
    first: int = 0,
    is_column: bool = False,
) -> np.ndarray:
    """(draw, step from `first`): the mean over units. Step zero is the period after the data.

    The name is that of a regressor, unless it `is_column` behind the terms of a formula.
    """
    with silenced():
        columns, start = start_from(problem, problem.design, steps + 1, None, HELD)
    order = np.argsort(np.nanmean(problem.sample.grid.values[0][:, columns], axis=0), kind="stable")
    chosen = np.tile(
        order[evenly_spaced(len(order), MOST_WALKERS)], -(-FEWEST_WALKERS // len(order))
    )
    paths = Paths(draws, columns, start, problem, is_calm=True).of_units(chosen)
    dates = np.array(start.periods) - problem.layout.covariate_lags[:, None]
    is_changed = dates >= start.first if is_permanent else dates == start.first
    paths = paths.starting(first=start.first + first)
    pair = at_zero_and_one(paths, name, is_changed) if change == 1 and not is_column else None
    pair = _with_column_changed(paths, name, is_changed, change) if is_column else pair
    before, after = pair or (paths, raised(paths, name, is_changed, change))
    total = np.zeros((len(draws["beta"]), steps + 1 - first))
    for step, values in differences(after, before, seed):
        total[step.rows, step.step] += values.sum(axis=1)
    return total / len(chosen)


def _with_column_changed(
    paths: Paths, name: str, is_changed: np.ndarray, by: float
) -> tuple[Paths, Paths]:
    """Before and after that change to each unit's last row."""
    change = data_columns.changes(paths.problem, str(data_columns.named(paths.problem, name)), by)[
        name
    ]
    pair = []
    for grid in change[:2]:
        last = np.array([pd.DataFrame(own).ffill().to_numpy()[-1] for own in grid.values])
        last = last[:, None, paths.columns]
        cells = (is_changed & change.rows[:, None])[..., None] & ~np.isnan(last)
        pair.append(paths.starting(covariates=np.where(cells, last, paths.start.covariates)))
    return pair[0], pair[1]


def long_run(problem: Problem, draws: Draws, name: str, change: float, seed: int) -> np.ndarray:
    """By draw, for draws that are stable."""
    layout, coefficients = (
        problem.layout,
        problem.terms.autoregression(problem.design, draws["beta"]),
    )
    if is_linear(problem):
        common = draws["beta"][:, layout.lags : len(layout.common_names)]
        slopes = np.hstack([common, draws["effects"][:, 1:].mean(axis=2)])[:, layout.rows_of(name)]
        unit = problem.scaling.scales[0] / problem.scaling.scales[1 + layout.rows_of(name)[0]]
        slopes *= 1 - problem.terms.share_unchanged
        return change * unit * slopes.sum(axis=1) / (1 - coefficients.sum(axis=1))
    root = np.quantile(largest_roots(problem, draws), 0.95)
    periods = int(np.clip(np.log(STILL_TO_COME) / np.log(max(root, 0.1)), *PERIODS))
    delay = layout.covariate_lags[layout.rows_of(name)].max()
    end = periods + delay
    found = response(problem, draws, name, end, change, True, seed, end + 1 - LAST_PERIODS).mean(
        axis=1
    )
    if problem.family.is_bounded:
        return found
    # How much of a lasting shift's long-run effect there is after so many periods.
    recent = np.zeros(coefficients.shape)
    for _ in range(periods):
        recent = np.column_stack([1 + np.sum(coefficients * recent, axis=1), recent[:, :-1]])
    return found / (recent[:, 0] * (1 - coefficients.sum(axis=1)))


def is_linear(problem: Problem) -> bool:
    """Whether the long run has a closed form."""
    return problem.family.is_linear and not problem.terms.move_variance


def largest_roots(problem: Problem, draws: Draws) -> np.ndarray:
    """Of the autoregression that the terms imply. A draw is stable if its root is below one."""
    if (root := problem.family.largest_root) is not None:
        return np.full(len(draws["beta"]), root)
    coefficients = problem.terms.autoregression(problem.design, draws["beta"])
    companions = np.tile(np.eye(coefficients.shape[1], k=-1), (len(coefficients), 1, 1))
    companions[:, 0] = coefficients
    return abs(np.linalg.eigvals(companions)).max(axis=1)


def length(problem: Problem, future: Any) -> int:
    """How many steps a scenario determines: as far as all of its covariates reach, once lagged."""
    layout, origin, ends = problem.layout, int(problem.sample.periods[-1]), []
    if (future := layout.with_times(future, origin)) is None:
        return 1

    def last_given(grid: Grid) -> np.ndarray:
        is_given = ~np.isnan(grid.values).all(axis=2)
        return np.where(is_given, grid.periods, origin).max(axis=1, initial=origin)

    with silenced():  # The forecast reads it again.
        if layout.covariate_names:
            ends += [*last_given(layout.read_future(future)) + layout.covariate_lags]
        if layout.exposure and has_column(as_pandas(future, "future"), layout.exposure[0]):
            ends += [*last_given(layout.read_future_exposures(future))]
    return max(int(min(ends, default=origin)) - origin, 1)


def contrast(
    problem: Problem,
    draws: Draws,
    futures: tuple[Any, Any],
    steps: int,
    seed: int,
    lacking: Lacking,
) -> tuple[pd.Index, np.ndarray]:
    """The units, and their (draw, unit) differences at the last step. None holds the covariates."""
    starts = []
    for own in futures:
        with silenced() if own is None else nullcontext():
            starts.append(
                start_from(problem, problem.design, steps, own, HELD if own is None else lacking)
            )
    columns = starts[0][0][np.isin(starts[0][0], starts[1][0])]
    if not len(columns):
        raise DataError("No unit has a forecast in both scenarios.")
    # Both walk from the same period, so that they take the same shocks.
    longer = min((start for _, start in starts), key=lambda start: start.periods[0])
    owner = next(own for own, start in starts if start is longer)
    base, pair = (
        Paths(draws, owner, longer, problem).of_units(pd.Index(owner).get_indexer(columns)),
        [],
    )
    for units, start in starts:
        start = start.of_units(pd.Index(units).get_indexer(columns))
        covariates, log_exposures = base.start.covariates.copy(), base.start.log_exposures.copy()
        covariates[:, -len(start.periods) :] = start.covariates
        log_exposures[-len(start.periods) :] = start.log_exposures
        pair.append(base.starting(covariates=covariates, log_exposures=log_exposures))
    found = np.zeros((len(draws["beta"]), len(columns)))
    for step, values in differences(pair[0], pair[1], seed):
        if step.step == steps - 1:
            found[step.rows, step.units] = values
    return problem.sample.grid.units[columns], found


def covariate_named(problem: Problem, name: Any) -> str:
    """The regressor that the user means, unless others should move with it."""
    layout, formula = problem.layout, problem.formula
    if not layout.covariate_names:
        raise ValueError("The model has no covariates to change. Fit it with common= or varying=.")
    columns = [name] if formula is None else formula.columns([name])
    own = [
        regressor
        for c in layout.common + layout.varying
        if c.column in columns
        for regressor in c.names
    ]
    name = own[0] if len(set(own)) == 1 else str(name)
    check_choice("covariate", name, layout.covariate_names)
    if name in (linked := linked_regressors(problem)):
        raise ValueError(_cannot_change_alone(linked))
    return name


def linked_regressors(problem: Problem) -> list[str]:
    """Those of a formula's terms that share a column with another, as x and I(x**2) do."""
    if (formula := problem.formula) is None:
        return []
    layout, behind = problem.layout, data_columns.sources(formula)
    terms: dict[Any, str] = {column: term for term, own in formula.terms.items() for column in own}
    return [
        name
        for name in layout.covariate_names
        if any(
            names & behind[own] and terms[other] != terms[own]
            for own in [layout.covariate_columns[layout.rows_of(name)[0]]]
            for other, names in behind.items()
        )
    ]


def separate_regressors(problem: Problem) -> list[str]:
    """Those that can change with the others held fixed. The rest are named."""
    if linked := linked_regressors(problem):
        warn(f"Some rows are left out. {_cannot_change_alone(linked)}", DataWarning)
    return [name for name in problem.layout.covariate_names if name not in linked]


def _cannot_change_alone(linked: list[str]) -> str:
    return (
        f"{listing(map(repr, linked))} are made of the same columns, so none can change with the "
        "others held fixed. For the effect of a column itself, name it in fit.response."
    )


def stable(problem: Problem, draws: Draws) -> np.ndarray:
    """Which draws are, with a warning unless nearly all are."""
    is_stable = largest_roots(problem, draws) < 1
    if is_stable.mean() < LEAST_STABLE:
        warn(
            f"{1 - is_stable.mean():.0%} of the draws have a persistence of one or more, so that a "
            "change never dies out. They are left out of the quantiles.",
            DataWarning,
        )
    return is_stable
