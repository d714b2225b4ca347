"""Refuses what a panel VAR would get wrong. An outcome y is a (period, unit) array."""

from collections.abc import Collection, Hashable, Iterator
from functools import partial
from typing import Any

import numpy as np

from bayesjax.errors import DataError, listing
from bayesjax.panel.choosing import feedback, kinds, scales
from bayesjax.panel.specification import Specification
from bayesjax.panel.var.problem import Problem

# A spread over the units this small beside that over time is rounding error.
ROUNDING = 1e-6
# Heavy tails cope with fewer repeats than this.
MANY_REPEATS = 1 / 3
# A refusal needs far more evidence than PanelModel's choice of a wider model does.
FEEDBACK_LEVEL = 0.001
# With fewer units the test's clustered errors are too small, so it would refuse too often.
FEWEST_UNITS = 30


def check_not_shared(name: Hashable, y: np.ndarray, time_effects: bool) -> None:
    """Refuse a national or a regional series, whose copies would count as independent evidence."""
    spreads = np.fmax.reduce(y, axis=1) - np.fmin.reduce(y, axis=1)
    has_several = np.sum(~np.isnan(y), axis=1) > 1
    if not has_several.any() or (span := np.nanmax(y) - np.nanmin(y)) == 0:
        return
    remedy = f"Take it out of y, and pass it as common={[name]!r}"
    if spreads[has_several].max() <= ROUNDING * span:
        raise DataError(
            f"{name!r} is the same for all units in each period, so it is one series and no "
            f"outcome of each unit. {remedy}{' with time_effects=False' * time_effects}."
        )
    if (copies := _copies(y)) >= 2:
        raise DataError(
            f"{name!r} has the same path for about {copies:.0f} units at a time, as a region's "
            f"series has, so it is no outcome of each unit. {remedy}."
        )


def _copies(y: np.ndarray) -> float:
    """How many units share a series, or 1 if equal values are only those of a coarse scale.

    On such a scale units mostly stay put, or else those with one value go on to many others.
    """
    units = moves = values = paths = 0
    for pairs in y[:-1] + 1j * y[1:]:
        pairs = pairs[~np.isnan(pairs)]
        units += len(pairs)
        moves += np.sum(pairs.real != pairs.imag)
        values += len(np.unique(pairs.imag))
        paths += len(np.unique(pairs))
    return units / paths if 2 * moves > units and paths < 1.5 * values else 1.0


def check_continuous(data: Any, given: Specification, y: np.ndarray) -> None:
    """Refuse what `PanelModel` would take as another kind of outcome, or on another scale."""
    name = given.y
    remedy = (
        f"Use PanelModel.auto for it, or pass continuous={[name]!r} for a linear approximation."
    )
    values = np.unique(y[~np.isnan(y)])
    if len(values) == 2:
        raise DataError(
            f"{name!r} has only two values, but a panel VAR takes every outcome as continuous. "
            f"{remedy}"
        )
    if len(values) < 2:  # The scaling names that.
        return
    for pile in scales.plain_bounds(y):
        raise DataError(
            f"{name!r} piles up at {pile.value:g} ({pile.reason}), but a panel VAR has no bounds "
            f"and would forecast beyond it. {remedy}"
        )
    given = given.but(shocks=None)
    for choice in kinds.choose(data, given.but(absent_rows="unobserved"), ()):
        is_mild = choice.name == "sticky" and np.mean(y[1:] == y[:-1]) < MANY_REPEATS
        is_mild |= (
            choice.name == "family" and choice.value != "ordinal" and np.nanmedian(y) > kinds.SMALL
        )
        if choice.value and not is_mild:
            raise DataError(
                f"A panel VAR takes every outcome as continuous, but {name!r} needs "
                f"{choice.name}={choice.value!r}: {choice.reason}. {remedy}"
            )
    if given.transform is None:
        if any(
            choice.name == "transform" for choice in scales.as_shares(y, given, ["lower", "upper"])
        ):
            raise DataError(
                f"{name!r} is a share, and a model of its levels would forecast beyond its ends. "
                f"Use transform={{{name!r}: 'logit'}}, or pass continuous={[name]!r}."
            )
        scales.check_even(y, name, f" for it, or pass continuous={[name]!r}.")


def check_exogenous(problem: Problem, exempt: Collection[Hashable]) -> None:
    """Refuse covariates that respond to an outcome's shocks, which would bias every coefficient."""
    for outcome, found in _responding(problem, exempt):
        raise DataError(
            f"{_evidence(outcome, found)} Move {found!r} from common to y, or pass "
            f"exogenous={found!r} if you know that there is no feedback."
        )


def check_still_exogenous(fitted: Problem, extended: Problem) -> None:
    """The same for feedback that only the added rows reveal. Any other was accepted by name."""
    accepted = [name for _, found in _responding(fitted, ()) for name in found]
    for outcome, found in _responding(extended, accepted):
        raise DataError(
            f"{_evidence(outcome, found)} The fitted rows alone did not show this. Fit a new "
            f"PanelVAR to all the data, with {found!r} in y, or with exogenous={found!r} if you "
            "know that there is no feedback."
        )


def _evidence(outcome: str, found: list[Hashable]) -> str:
    return (
        f"Later values of {listing(map(repr, found))} go with the shocks of {outcome!r} "
        f"(p < {FEEDBACK_LEVEL}), as they do under feedback, which would bias the coefficients."
    )


def _responding(
    problem: Problem, exempt: Collection[Hashable]
) -> Iterator[tuple[str, list[Hashable]]]:
    """Each outcome to whose shocks some covariates plainly respond, with those covariates."""
    rows, lags = problem.rows, problem.switches.lags
    tested = set(problem.layout.covariate_columns) - set(exempt)
    if not tested or rows.has_equation.any(axis=0).sum() < FEWEST_UNITS:
        return
    is_whole = ~np.isnan(rows.y).any(axis=0)
    windows = np.lib.stride_tricks.sliding_window_view(is_whole, lags + 1, axis=0)
    used = rows.has_equation & ~np.logical_or.accumulate(rows.has_equation & ~windows.all(axis=2))
    for place, outcome in enumerate(problem.names):
        p_values = feedback.p_values_of_leads(
            problem.layout,
            problem.grid_of(0),
            rows.periods[lags:],
            used,
            problem.switches.time_effects,
            partial(_regressors, problem, place, used),
        )
        level = FEEDBACK_LEVEL / len(tested) / len(problem.names)
        if found := [name for name, p in p_values.items() if name in tested and p < level]:
            yield outcome, found


def _regressors(
    problem: Problem, place: int, used: np.ndarray, by_unit: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """One outcome, and all the lags, the covariates, the first outcomes and `by_unit`."""
    rows, lags = problem.rows, problem.switches.lags
    first = [rows.y[:, rows.firsts + lag, np.arange(used.shape[1])] for lag in range(lags)]
    columns = np.concatenate([
        rows.y[[place], lags:],
        *(rows.y[:, lags - lag : -lag] for lag in range(1, lags + 1)),
        rows.covariates,
        np.concatenate([*first, by_unit])[:, None] + np.zeros(used.shape),
    ])  # fmt: skip
    return feedback.winsorised_regression(np.where(used, columns, np.nan))
