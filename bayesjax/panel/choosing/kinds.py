"""What kind of outcome this is: the decision that `PanelModel` and `auto` share.

Plain facts of the data propose a few candidates, in order of preference. Where several are left,
the score of `scoring.py` picks, and a later one must beat an earlier one by a margin.
"""

from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr

from bayesjax.data.frames import as_frame
from bayesjax.errors import DataError
from bayesjax.panel.choosing import scales, scoring, slips
from bayesjax.panel.choosing.reading import in_data_units, layout_of
from bayesjax.panel.choosing.scoring import Candidate, Pairs
from bayesjax.panel.families.categories import Ordinal
from bayesjax.panel.families.counts import Count
from bayesjax.panel.families.labelling import (
    answers,
    check_not_words,
    has_categories,
    whole_column,
)
from bayesjax.panel.prepare import rises
from bayesjax.panel.specification import Choice, Specification

# Rounding matters if a quarter of the positive counts are this small. Counts with a median beyond
# `MODERATE` are as good as continuous.
SMALL, MODERATE = 10, 200
MANY_ZEROS, LEAST_MEAN_FOR_ZEROS = 0.05, 3.0
# A scale's points are evenly spaced, and nearly all used. Its top is thin if this few are there.
USED_POINTS, ROWS_PER_POINT, THIN_TOP, SHORT_SCALE = 0.8, 5, 0.005, 11
ROWS_FOREGONE = 10
# In log score per outcome. The wide one is for a kind that could rule out a coming outcome, or put
# weight where none can be.
MARGIN, WIDE_MARGIN = 0.02, 0.1
# The shares of falls up to which they are revisions, and up to which that is worth saying.
RARE_FALLS, SOME_FALLS, FALLS_FOREGONE = 0.02, 0.1, 4.0
MOSTLY_STILL, FEW_EVENTS, FEWEST_PAIRS = 1 / 3, 2, 20
# With one of these the outcome is continuous.
_OF_A_CONTINUOUS_OUTCOME = {"family", "volatility", "transform", "lower", "upper"}


class Proposal(NamedTuple):
    """A family, with its stand-in and what it must gain to be picked."""

    noun: str
    choices: list[Choice]
    candidate: Candidate
    margin: float = 0.0
    can_repeat: np.ndarray | bool = True


def choose(data: Any, given: Specification, named: Collection[str]) -> list[Choice]:
    """The family, `increments` and `sticky`, as far as the caller left them open."""
    if given.names_its_law:
        return []
    column = whole_column(as_frame(data, [given.y])[given.y])
    is_open = not (_OF_A_CONTINUOUS_OUTCOME & {*named} or given.for_continuous_outcomes)
    is_open &= given.family is None
    choices, speaks_of_numbers = [], given.increments or given.sticky or given.absent_rows == "zero"
    if is_open and len(answers(column)) == 2 and not speaks_of_numbers:
        return [Choice("family", "binary", "the outcome has two values")]
    if is_open and has_categories(column) and len(answers(column)) > 2:
        choices = [Choice("family", "ordinal", "the outcome is an ordered category")]
    elif is_open:
        check_not_words(column)
        slips.check_no_stray_codes(column)
    given = given.picking(choices)
    if not isinstance(given.family, Ordinal | Count | None):
        return choices
    is_open &= given.family is None and not given.priors.beta
    if isinstance(given.family, Ordinal):
        y = layout_of(data, given).read(data).values[0]
        slips.check_order(column, y)
    else:
        as_given = given.but(family=None, increments=None)
        grid = in_data_units(data, as_given)
        y = grid.values[0]
        if given.family is not None and np.nanmin(y) < 0:  # The family names those rows.
            return choices
        if given.absent_rows is None and (is_open or isinstance(given.family, Count)):
            slips.check_zeros_have_rows(grid, given.y)
        choices += _increments(y, grid.periods, given)
        given = given.picking(choices)
        if given.increments:
            y = rises.changes(y, grid.periods)
            y = np.where(y < 0, np.nan, y)
    return choices + _by_score(y, given, is_open)


def skew(y: np.ndarray, given: Specification) -> list[Choice]:
    """Skewed shocks, if they score better on the scale that was chosen. `auto` adds this."""
    pairs = Pairs.of(y)
    if given.sticky or given.names_its_law or len(pairs.y) < scoring.FEWEST_FITTED:
        return []
    shapes = scoring.shapes(pairs, scales.best_scale(y, given))
    symmetric, skewed = (scoring.score(pairs, candidate) for candidate in shapes)
    if not (gain := _gain(skewed, symmetric, MARGIN)):
        return []
    return [
        Choice("shocks", "skewed", f"that raises a pooled regression's log score by {gain:.2f}")
    ]


def _increments(y: np.ndarray, periods: np.ndarray, given: Specification) -> list[Choice]:
    """A total falls far less often than changes of that size would, if it could."""
    steps = rises.changes(y, periods)
    count, falls = np.sum(~np.isnan(steps)), np.sum(steps < 0)
    if given.increments and falls > SOME_FALLS * count:
        raise DataError(
            f"{given.y!r} falls in {falls / count:.0%} of its changes, so it is no running total. "
            "Leave increments out."
        )
    if given.increments is not None or not given.lags or given.absent_rows == "zero":
        return []
    if given.transform or given.lower is not None or given.upper is not None or given.sticky:
        return []  # Those speak of the levels.
    if count < FEWEST_PAIRS or falls > SOME_FALLS * count or np.nanmin(y) < 0 or _has_a_top(y):
        return []
    by_scale = [steps, *([rises.changes(np.log(y), periods)] if np.nanmin(y) > 0 else [])]
    foregone = min(map(_expected_falls, by_scale)) / (falls + 1)
    if foregone < FALLS_FOREGONE / 2:
        return []
    if falls > RARE_FALLS * count or foregone < FALLS_FOREGONE or _is_a_ratchet(y, steps):
        reason = f"it has {falls:,} falls in {count:,} changes, but is not plainly a running total"
        return [Choice("increments", False, reason)]
    how = f"falls in only {falls:,} of {count:,} changes" if falls else "never falls"
    return [Choice("increments", True, f"it {how}, as a running total does")]


def _is_a_ratchet(y: np.ndarray, steps: np.ndarray) -> bool:
    """Like a tax or a list price, it mostly stands still, moves in lumps and does not double."""
    moves, table = steps[steps > 0], pd.DataFrame(y)
    is_still = np.sum(steps == 0) > MOSTLY_STILL * np.sum(steps >= 0)
    are_events = not (moves % 1).any() and np.median(moves) <= FEW_EVENTS
    return bool(is_still and not are_events and (table.max() < 2 * table.min()).mean() > 0.5)


def _expected_falls(steps: np.ndarray) -> float:
    """If the (period, unit) changes were normal around each period's mean."""
    table = pd.DataFrame(steps.T if steps.shape[1] > 1 else steps)
    spread = np.sqrt(np.pi / 2) * np.nanmean(abs(table - table.mean()))
    return float(table.count() @ ndtr(-table.mean().fillna(0) / spread)) if spread > 0 else 0.0


def _by_score(y: np.ndarray, given: Specification, is_open: bool) -> list[Choice]:
    if np.isnan(y).all() or not len((pairs := Pairs.of(y, is_open and _is_whole(y))).y):
        return []
    may_stick = given.sticky is None and given.lags > 0 and given.effects != "flat"
    may_stick &= given.family is None or given.family._exposure is None
    may_stick &= len(pairs.y) >= FEWEST_PAIRS and pairs.repeats_often()
    whole_numbers = is_open and _is_whole(y)
    if not (may_stick or whole_numbers or (is_open and _is_scale(y))):
        return []
    proposals = list(_proposals(y, pairs, given, is_open))
    if len(pairs.y) < FEWEST_PAIRS:
        return proposals[0].choices
    plain = [scoring.score(pairs, own.candidate) for own in proposals]
    scores, gains = plain, [None] * len(plain)
    if may_stick or given.sticky:
        sticky = [
            scoring.score(pairs, scoring.sticky(pairs, own.candidate, own.can_repeat))
            for own in proposals
        ]
        gains = [_gain(*pair, 1.5 * MARGIN) for pair in zip(sticky, plain, strict=True)]
        options = zip(sticky, plain, gains, strict=True)
        scores = [
            with_it if gain or given.sticky else without for with_it, without, gain in options
        ]
    best, choices = 0, proposals[0].choices
    for place, proposal in enumerate(proposals[1:], 1):
        if gain := _gain(scores[place], scores[best], proposal.margin):
            evidence = f", and their log score is {gain:.2f} higher than as {proposals[best].noun}"
            best = place
            choices = [own._replace(reason=own.reason + evidence) for own in proposal.choices]
    if may_stick and gains[best]:
        reason = (
            f"{np.mean(pairs.y == pairs.lag):.0%} of the outcomes repeat the last one, and "
            f"allowing for that raises the log score by {gains[best]:.2f}"
        )
        choices = [*choices, Choice("sticky", True, reason)]
    return choices


def _gain(scores: np.ndarray, others: np.ndarray, margin: float) -> Any:
    """The mean, if it is beyond the margin and twice its standard error. Otherwise None."""
    gains = scores - others
    return gains.mean() if gains.mean() > max(margin, 2 * gains.std() / len(gains) ** 0.5) else None


def _proposals(
    y: np.ndarray, pairs: Pairs, given: Specification, is_open: bool
) -> Iterator[Proposal]:
    if isinstance(given.family, Ordinal):
        yield Proposal("categories", [], scoring.categories(pairs))
        return
    if given.family is not None:
        yield Proposal("counts", [], scoring.counts(pairs))
        return
    values, proposals = y[~np.isnan(y)], []
    is_scale = is_open and not given.increments and _is_scale(y)
    are_counts = is_open and _is_whole(y) and not (is_scale and _is_cut_off(y))
    if are_counts:
        proposals.append(Proposal("counts", [_as_counts(values)], scoring.counts(pairs)))
    # A continuous law would put its weight between the few values, or beyond them.
    is_coarse = is_scale and (len(pairs.values) <= SHORT_SCALE or _has_a_top(y))
    if not (is_coarse or (are_counts and np.mean(values <= 1) > MANY_ZEROS)):
        chosen = given.picking(scales.choose(y, given, given.named_scale))
        scale = scales.best_scale(y, chosen)
        candidate, can_repeat = scoring.continuous(pairs, scale), pairs.is_inside(scale)
        is_second = are_counts and np.quantile(values, 0.25) <= SMALL
        proposal = Proposal("continuous", [], candidate, WIDE_MARGIN, can_repeat)
        proposals.insert(int(is_second), proposal)
    yield from proposals
    if is_scale:
        reason = f"the outcomes lie on a scale from {values.min():g} to {values.max():g}"
        margin = MARGIN if _has_a_top(y) else WIDE_MARGIN
        choices = [Choice("family", "ordinal", reason)]
        yield Proposal("categories", choices, scoring.categories(pairs), margin)


def _as_counts(values: np.ndarray) -> Choice:
    """Counts that are often zero get extra ones, unless all are too small to tell those apart."""
    reason, zeros = "the outcomes are whole numbers from zero up", np.mean(values == 0)
    if zeros < MANY_ZEROS or values[values > 0].mean() < LEAST_MEAN_FOR_ZEROS:
        return Choice("family", "count", reason)
    return Choice("family", Count(zeros=True), f"{reason}, of which {zeros:.0%} are zero")


def _is_whole(y: np.ndarray) -> bool:
    """Whether the outcomes may be counts for which rounding matters."""
    values = y[~np.isnan(y)]
    if values.min() < 0 or (values % 1).any() or np.ptp(values) == 0:
        return False
    return bool(np.median(values) <= MODERATE or np.quantile(values[values > 0], 0.25) <= SMALL)


def _is_scale(y: np.ndarray) -> bool:
    """Whether they take a few evenly spaced values."""
    values = np.unique(y[~np.isnan(y)])
    if not 2 < len(values) <= min(slips.LONGEST_SCALE, np.sum(~np.isnan(y)) / ROWS_PER_POINT):
        return False
    points = (values - values[0]) / np.median(np.diff(values))
    return bool(abs(points - points.round()).max() < 0.1 and len(values) > USED_POINTS * points[-1])


def _has_a_top(y: np.ndarray) -> bool:
    """Whether that scale's highest point is in use, as a count's is not."""
    is_top = y == np.nanmax(y)
    return (
        _is_scale(y)
        and is_top.any(axis=0).sum() > 2
        and is_top.sum() > THIN_TOP * np.sum(y >= np.nanmin(y))
    )


def _is_cut_off(y: np.ndarray) -> bool:
    """Whether the values end abruptly, where a count's falling frequencies would have gone on."""
    *_, below, top = np.unique(y[~np.isnan(y)], return_counts=True)[1]
    return bool(_has_a_top(y) and top * min(top / below, 1) >= ROWS_FOREGONE)
