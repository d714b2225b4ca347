"""Which bounds and which transform suit a continuous outcome, given as (period, unit) values."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pandas as pd

from bayesjax.errors import DataError
from bayesjax.panel.choosing import scoring
from bayesjax.panel.choosing.scoring import Pairs
from bayesjax.panel.laws.scale import Scale
from bayesjax.panel.specification import Choice, Specification

# The least share of the outcomes at their smallest value for that to count as a bound, and the
# share from which a model without one is plainly wrong.
PILED_UP, PLAINLY_PILED_UP, FEWEST_AT_BOUND = 0.02, 0.05, 10
# In log score per observation; and in all, which chance seldom gives to one of a few widths.
LEAST_GAIN, LEAST_TOTAL_GAIN = 0.05, 4.0
# How many times as much the largest quarter of the outcomes must move as the smallest.
PLAINLY_UNEVEN, FEWEST_CHANGES = 8.0, 40
WIDTH_QUANTILES, MARGINS = (0.02, 0.1, 0.3, 0.6), (0.001, 0.01, 0.1, 1.0)
# A share's ends matter if so many outcomes lie within so many typical changes of one.
NEAR_AN_END, REACH = 0.01, 3.0
NEARLY_WHOLE = 0.8  # of 100, which shares in percent must reach to be told from other numbers


def choose(y: np.ndarray, given: Specification, named: Collection[str]) -> list[Choice]:
    """The bounds and the transform that forecast best, of those that the caller has not `named`."""
    choices = [] if "lower" in named else [_lower(y, given)]
    if "upper" not in named and given.effects != "flat":
        choices += [pile for pile in plain_bounds(y, PILED_UP) if pile.name == "upper"]
    if "transform" not in named:
        choices += _transform(y, given.picking(choices), named)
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


def as_shares(y: np.ndarray, given: Specification, named: Collection[str]) -> list[Choice]:
    """A logit, for values of 0 to 1 or to 100 that come near an end which is not yet a bound."""
    whole, (least, most) = whole_of(y), (np.nanmin(y), np.nanmax(y))
    if least < 0 or most > whole or (whole == 100 and most < NEARLY_WHOLE * whole):
        return []
    bounds = [choice for choice in ends_of_shares(y) if getattr(given, choice.name) is None]
    pairs = Pairs.of(y)
    if any(choice.name in named for choice in bounds) or len(pairs.y) < FEWEST_CHANGES:
        return []
    if bounds and given.effects == "flat":
        return []
    bounded = given.picking(bounds)
    gain, least_gain = _gain(y, "logit", bounded), _least_gain(pairs)
    distances = [pairs.y] * (bounded.lower is None) + [whole - pairs.y] * (bounded.upper is None)
    is_near = np.min([np.inf + pairs.y, *distances], axis=0) < REACH * np.std(pairs.y - pairs.lag)
    # Only the score tells percentages from other positive numbers.
    other = _gain(y, _like_a_log(y, bounded), bounded) if whole == 100 else -np.inf
    is_better = gain > max(least_gain, other + least_gain / 2)
    if is_better or (whole == 1 and is_near.mean() > NEAR_AN_END):
        reason = f"the outcomes lie between 0 and {whole:g}, as shares do"
        return [*bounds, Choice("transform", "logit", reason)]
    return bounds if whole == 1 or most == whole else []


def whole_of(y: np.ndarray) -> float:
    """What the values would be shares of."""
    return 1.0 if np.nanmax(y) <= 1 else 100.0


def ends_of_shares(y: np.ndarray) -> list[Choice]:
    """The bounds that a logit needs."""
    ends = {"lower": 0.0, "upper": whole_of(y)}
    return [
        Choice(name, end, f"some shares are exactly {end:g}")
        for name, end in ends.items()
        if (y == end).any()
    ]


def best_scale(y: np.ndarray, given: Specification) -> Scale:
    """With the width of an asinh, or the margin of a logit, that scores best."""
    if given.transform == "logit":
        scale = Scale("logit", whole_of(y), given.lower, given.upper, MARGINS[0])
        has_end = scale.lower == 0 or scale.upper == scale.width
        options = [replace(scale, margin=margin) for margin in (MARGINS if has_end else [0.0])]
    else:
        options = [Scale(given.transform, 1.0, given.lower, given.upper)]
    if given.transform == "asinh" and (sizes := np.abs(y[abs(y) > 0])).size:
        widths = (float(f"{width:.2g}") for width in np.quantile(sizes, WIDTH_QUANTILES))
        options = [replace(options[0], width=width) for width in dict.fromkeys(widths)]
    if len(options) == 1:
        return options[0]
    pairs = Pairs.of(y)
    return max(options, key=lambda scale: _score(pairs, scale))


def check_even(y: np.ndarray, name: object, remedy: str) -> None:
    """Refuse levels so far apart that effects and shocks cannot be common to all in those units."""
    if (ratio := _unevenness(y)) >= PLAINLY_UNEVEN:
        transform = "log" if np.nanmin(y) > 0 else "asinh"
        raise DataError(
            f"The largest values of {name!r} move {ratio:,.0f} times as much as the smallest, so "
            "a model of its levels would forecast small units far too widely. Use "
            f"transform={transform!r}{remedy}"
        )


def _lower(y: np.ndarray, given: Specification) -> Choice:
    if given.effects == "flat" or (given.transform == "log" and np.nanmin(y) <= 0):
        return Choice("lower", None, "the switches that you gave allow no bound")
    if piles := [pile for pile in plain_bounds(y, PILED_UP) if pile.name == "lower"]:
        return piles[0]
    if np.nanmin(y) == 0:
        return Choice("lower", 0.0, "the outcome is sometimes zero and never negative")
    return Choice("lower", None, "the outcomes do not pile up at their smallest value")


def _transform(y: np.ndarray, given: Specification, named: Collection[str]) -> list[Choice]:
    name, shares = _like_a_log(y, given), as_shares(y, given, named)
    gain = _gain(y, name, given)
    is_better = gain > _least_gain(Pairs.of(y))
    # Far below its whole, a share's logit is its log.
    if shares and shares[-1].name == "transform" and not (is_better and np.nanmax(y) < 0.5):
        return shares
    bounds = [choice for choice in shares if choice.name != "transform"]
    if is_better:
        reason = f"it raises a pooled regression's log score by {gain:.2f}"
        return [*bounds, Choice("transform", name, reason)]
    return [
        *bounds,
        Choice("transform", None, f"a pooled regression predicts no better with {name}"),
    ]


def _like_a_log(y: np.ndarray, given: Specification) -> str:
    return "log" if np.nanmin(y) > 0 and (given.lower is None or given.lower > 0) else "asinh"


def _gain(y: np.ndarray, transform: str, given: Specification) -> float:
    """Of a transform over none: on the last periods or on all, whichever is less.

    Where the last periods happen to be wilder than the others, any longer tail wins on them.
    """
    pairs = Pairs.of(y)
    linear, other = (best_scale(y, replace(given, transform=name)) for name in (None, transform))
    whole = replace(pairs, holds_out=False)
    return min(_score(own, other) - _score(own, linear) for own in (pairs, whole))


def _least_gain(pairs: Pairs) -> float:
    return max(LEAST_GAIN, LEAST_TOTAL_GAIN / max(len(pairs.y), 1))


def _score(pairs: Pairs, scale: Scale) -> float:
    """With repeats set aside where they are many, since no scale could explain them."""
    if len(pairs.y) < 3:
        return 0.0
    candidate = scoring.continuous(pairs, scale)
    if pairs.repeats_often(scale):
        candidate = scoring.sticky(pairs, candidate, pairs.is_inside(scale))
    return float(scoring.score(pairs, candidate).mean())


def _unevenness(y: np.ndarray) -> float:
    pairs = Pairs.of(y)
    moves = pairs.y != pairs.lag
    if moves.sum() < FEWEST_CHANGES:
        return 1.0
    by_size = np.argsort(abs(pairs.y + pairs.lag)[moves], kind="stable")
    changes = pd.Series((pairs.y - pairs.lag)[moves])
    by_period = changes.groupby(np.nonzero(pairs.is_row)[0][moves])
    # A trend that all units share is no unevenness.
    shared = by_period.transform("median") * (by_period.transform("size") >= scoring.FEWEST_UNITS)
    ratios = []
    for sizes in (abs(changes), abs(changes - shared)):
        quarters = np.array_split(sizes.to_numpy()[by_size], 4)
        ratios.append(np.median(quarters[-1]) / (np.median(quarters[0]) or np.inf))
    return float(ratios[0] if ratios[1] >= np.sqrt(PLAINLY_UNEVEN) else 1.0)
