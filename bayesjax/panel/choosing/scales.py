"""Which scale suits an outcome: the rules of `PanelModel.auto`, and what every model needs."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from bayesjax.data.grid import Grid
from bayesjax.errors import DataError
from bayesjax.panel.laws.scale import Scale
from bayesjax.panel.prepare.regressions import student_regression
from bayesjax.panel.specification import Choice, Specification

# The least share of the outcomes at their smallest value for that to count as a bound, and the
# share from which a model without one is plainly wrong.
PILED_UP, PLAINLY_PILED_UP, FEWEST_AT_BOUND = 0.02, 0.05, 10
# In log score per observation; and in all, which chance seldom gives to one of a few widths.
LEAST_GAIN, LEAST_TOTAL_GAIN = 0.05, 4.0
# How many times as much the largest quarter of the outcomes must move as the smallest.
PLAINLY_UNEVEN, FEWEST_CHANGES = 8.0, 40
WIDTH_QUANTILES = (0.02, 0.1, 0.3, 0.6)
MOST_PAIRS, SHOCK_DF = 10_000, 4.0


def choose(grid: Grid, given: Specification, named: Collection[str]) -> list[Choice]:
    """The bounds and the transform that the caller has not `named`, for y in the data's units."""
    choices = [] if "lower" in named else [_lower(grid.values[0], given)]
    if "upper" not in named and given.effects != "flat":
        choices += [pile for pile in plain_bounds(grid.values[0], PILED_UP) if pile.name == "upper"]
    if "transform" not in named:
        bounds = {"lower": given.lower, "upper": given.upper}
        bounds |= {choice.name: choice.value for choice in choices}
        choices.append(_transform(grid, Scale(None, 1.0, **bounds)))
    return choices


def plain_bounds(y: np.ndarray, least_share: float = PLAINLY_PILED_UP) -> list[Choice]:
    """Those without which forecasts would put weight where no outcome can be."""
    values, counts = np.unique(y[~np.isnan(y)], return_counts=True)
    choices = []
    for name, side, order in (("lower", "smallest", 1), ("upper", "largest", -1)):
        pile, others = counts[::order][0], counts[::order][1:]
        # It is no pile if an inner value is commoner.
        rivals = others[:-1] if len(counts) > FEWEST_AT_BOUND else others
        if (
            pile >= rivals.max(initial=FEWEST_AT_BOUND)
            and (share := pile / counts.sum()) >= least_share
        ):
            reason = f"{share:.0%} of the outcomes are at that {side} value"
            choices.append(Choice(name, float(values[::order][0]) + 0.0, reason))
    return choices


def scores(grid: Grid, scale: Scale) -> dict[Scale, float]:
    """The mean log likelihood of a pooled autoregression, in the data's units, at each width."""
    periods, lags, y = _pairs(grid)
    widths = [1.0]
    if scale.transform == "asinh" and (sizes := np.abs(y[y != 0])).size:
        widths = [float(f"{width:.2g}") for width in np.quantile(sizes, WIDTH_QUANTILES)]
    candidates = [replace(scale, width=width) for width in dict.fromkeys(widths)]
    return {candidate: _score(candidate, periods, lags, y) for candidate in candidates}


def _lower(y: np.ndarray, given: Specification) -> Choice:
    if given.effects == "flat" or (given.transform == "log" and np.nanmin(y) <= 0):
        return Choice("lower", None, "the switches that you gave allow no bound")
    if piles := [pile for pile in plain_bounds(y, PILED_UP) if pile.name == "lower"]:
        return piles[0]
    if np.nanmin(y) == 0:
        return Choice("lower", 0.0, "the outcome is sometimes zero and never negative")
    return Choice("lower", None, "the outcomes do not pile up at their smallest value")


def _transform(grid: Grid, linear: Scale) -> Choice:
    y = grid.values[0]
    is_positive = np.nanmin(y) > 0 and (linear.lower is None or linear.lower > 0)
    name = "log" if is_positive else "asinh"
    gain = (
        max(scores(grid, replace(linear, transform=name)).values()) - scores(grid, linear)[linear]
    )
    pairs = max(np.sum(~np.isnan(np.diff(y, axis=0))), 1)
    if gain > max(LEAST_GAIN, LEAST_TOTAL_GAIN / pairs):
        return Choice("transform", name, f"it raises a pooled regression's log score by {gain:.2f}")
    return Choice("transform", None, f"a pooled regression predicts no better with {name}")


def check_even(grid: Grid, name: object) -> None:
    """Refuse levels so far apart that effects and shocks cannot be common to all in those units."""
    if (ratio := _unevenness(grid)) >= PLAINLY_UNEVEN:
        transform = "log" if np.nanmin(grid.values[0]) > 0 else "asinh"
        raise DataError(
            f"The largest values of {name!r} move {ratio:,.0f} times as much as the smallest, so "
            "a model of its levels would forecast small units far too widely. Use "
            f"transform={transform!r}, or PanelModel.auto. To model the levels all the same, "
            "name their shocks' law, as in shocks='student'."
        )


def _pairs(grid: Grid) -> np.ndarray:
    """The period, the last outcome before and the outcome, in an order that ignores labels."""
    y, parts = grid.values[0][~np.isnan(grid.values[0]).all(axis=1)], [np.zeros((3, 0))]
    for row in range(1, len(y)):
        both = y[row - 1] + 1j * y[row]  # Complex numbers sort by both parts, and fast.
        both = np.sort(both[~np.isnan(both)])
        parts.append(np.array([np.full(len(both), row), both.real, both.imag]))
    pairs = np.hstack(parts)
    return pairs[:, :: 1 + pairs.shape[1] // MOST_PAIRS]


def _score(scale: Scale, periods: np.ndarray, lags: np.ndarray, y: np.ndarray) -> float:
    if len(y) < 3:
        return 0.0
    before, now = scale.forward(lags), scale.forward(y)
    _, starts, places = np.unique(periods, return_index=True, return_inverse=True)
    # A period with one unit would leave no residual after its own median.
    parts, overall = np.split(now - before, starts[1:]), np.median(now - before)
    steps = np.array([np.median(part) if len(part) > 1 else overall for part in parts])
    low, high = scale.bounds
    sides = (now <= low) * 1 - (now >= high)
    terms = np.array([before, before <= low, before >= high][: 2 + np.isfinite(high)])
    fit = student_regression(now - before - steps[places], terms, terms[:0], sides, SHOCK_DF)
    return float(fit.log_likelihood - scale.log_slope(now[sides == 0]).sum()) / len(y)


def _unevenness(grid: Grid) -> float:
    _, lags, y = _pairs(grid)
    sizes, changes = (np.abs(a)[y != lags] for a in ((lags + y) / 2, y - lags))
    if len(changes) < FEWEST_CHANGES:
        return 1.0
    quarters = np.array_split(changes[np.argsort(sizes, kind="stable")], 4)
    return float(np.median(quarters[-1]) / np.median(quarters[0]))
