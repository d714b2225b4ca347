"""Which scale suits an outcome: the rules of `PanelModel.auto`, and what every model needs."""

import numpy as np

from bayesjax.data.grid import Grid
from bayesjax.errors import DataError
from bayesjax.panel.prepare.choosing.choice import Choice
from bayesjax.panel.prepare.choosing.regressions import student_regression
from bayesjax.panel.prepare.outcome import Outcome

# The least share of the outcomes at their smallest value for that to count as a bound, and the
# share from which a model without one is plainly wrong.
PILED_UP, PLAINLY_PILED_UP, FEWEST_AT_BOUND = 0.02, 0.05, 10
# In log score per observation; and in all, which chance seldom gives to one of a few widths.
LEAST_GAIN, LEAST_TOTAL_GAIN = 0.05, 4.0
# How many times as much the largest quarter of the outcomes must move as the smallest.
PLAINLY_UNEVEN, FEWEST_CHANGES = 8.0, 40
WIDTH_QUANTILES = (0.02, 0.1, 0.3, 0.6)
MOST_PAIRS, SHOCK_DF = 10_000, 4.0
Bounds = tuple[float | None, float | None]


def pile_up(y: np.ndarray) -> tuple[float, float]:
    """The smallest outcome and its share, which is zero if an inner value is commoner."""
    values, counts = np.unique(y[~np.isnan(y)], return_counts=True)
    is_pile = (
        counts[0] >= counts[: -1 if len(counts) > FEWEST_AT_BOUND else None].max()
        and counts[0] >= FEWEST_AT_BOUND
    )
    return float(values[0]), counts[0] / counts.sum() * is_pile


def ceiling(y: np.ndarray) -> tuple[float, float]:
    """The same for the largest outcome."""
    top, share = pile_up(-y)
    return 0.0 - top, share


def scores(grid: Grid, transform: str | None, bounds: Bounds) -> dict[Outcome, float]:
    """The mean log likelihood of a pooled autoregression, in the data's units, at each width."""
    periods, lags, y = _pairs(grid)
    widths = [1.0]
    if transform == "asinh" and (sizes := np.abs(y[y != 0])).size:
        widths = [float(f"{width:.2g}") for width in np.quantile(sizes, WIDTH_QUANTILES)]
    outcomes = [Outcome(transform, width, *bounds) for width in dict.fromkeys(widths)]
    return {outcome: _score(outcome, periods, lags, y) for outcome in outcomes}


def least_gain(grid: Grid) -> float:
    """In the `scores`, for a transform to be worth having."""
    return max(
        LEAST_GAIN, LEAST_TOTAL_GAIN / max(np.sum(~np.isnan(np.diff(grid.values[0], axis=0))), 1)
    )


def best_outcome(grid: Grid, transform: str | None, bounds: Bounds) -> Outcome:
    """The given transform and bound, with the width that predicts best."""
    if transform != "asinh":
        return Outcome(transform, 1.0, *bounds)
    found = scores(grid, transform, bounds)
    return max(found, key=found.__getitem__)


def plain_bounds(grid: Grid) -> list[Choice]:
    """Those without which forecasts would plainly put weight where no outcome can be."""
    y = grid.values[0]
    piles = {("lower", "smallest"): pile_up(y), ("upper", "largest"): ceiling(y)}
    return [
        Choice(name, value, f"{share:.0%} of the outcomes are at that {side} value")
        for (name, side), (value, share) in piles.items()
        if share >= PLAINLY_PILED_UP
    ]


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


def _score(outcome: Outcome, periods: np.ndarray, lags: np.ndarray, y: np.ndarray) -> float:
    if len(y) < 3:
        return 0.0
    before, now = outcome.forward(lags), outcome.forward(y)
    _, starts, places = np.unique(periods, return_index=True, return_inverse=True)
    # A period with one unit would leave no residual after its own median.
    parts, overall = np.split(now - before, starts[1:]), np.median(now - before)
    steps = np.array([np.median(part) if len(part) > 1 else overall for part in parts])
    low, high = outcome.bounds
    sides, terms = (
        (now <= low) * 1 - (now >= high),
        np.array([before, before <= low, before >= high][: 2 + np.isfinite(high)]),
    )
    fit = student_regression(now - before - steps[places], terms, terms[:0], sides, SHOCK_DF)
    return float(fit.log_likelihood - outcome.log_slope(now[sides == 0]).sum()) / len(y)


def _unevenness(grid: Grid) -> float:
    _, lags, y = _pairs(grid)
    sizes, changes = (np.abs(a)[y != lags] for a in ((lags + y) / 2, y - lags))
    if len(changes) < FEWEST_CHANGES:
        return 1.0
    quarters = np.array_split(changes[np.argsort(sizes, kind="stable")], 4)
    return float(np.median(quarters[-1]) / np.median(quarters[0]))
