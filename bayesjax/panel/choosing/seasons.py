"""Whether a panel has seasons. The calendar suggests a cycle, and the data must confirm it."""

from typing import Any

import numpy as np

from bayesjax.data.frames import as_frame
from bayesjax.data.time import cycles
from bayesjax.data.time.calendar import Calendar
from bayesjax.panel.choosing.reading import layout_of
from bayesjax.panel.prepare.scaling import winsorised
from bayesjax.panel.specification import Choice, Specification
from bayesjax.panel.terms.filters import Bank, variance_grid
from bayesjax.panel.terms.seasons import common_path

FEWEST_PERIODS, MOST_UNITS, MOST_CYCLES = 6, 2000, 10
# The log Bayes factor for a common season: of the calendar's cycle, and of one that is guessed.
EVIDENCE, EVIDENCE_IF_GUESSED = 3.0, 6.0
# By how much the units' own changes must be more alike a cycle apart than at other distances.
LEAST_CORRELATION, LEAST_Z = 0.1, 4.0


def choose(data: Any, given: Specification) -> list[Choice]:
    """Once the kind of outcome and its scale are known."""
    if given.seasons is not None or given.names_its_law:
        return []
    frame = as_frame(data, [given.time, given.unit])
    if frame[given.time].nunique() < FEWEST_PERIODS:
        return []
    calendar = Calendar.of(frame[given.time], frame[given.unit])
    if not (lengths := cycles.suggested(calendar)):
        return []
    if given.direct > 1 and given.transform == "log":  # The periods that it skips may have zeros.
        given = given.but(transform="asinh")
    grid = layout_of(data, given.but(direct=1)).read(data)
    periods = np.arange(grid.periods[0], grid.periods[-1] + 1)[-MOST_CYCLES * max(lengths) :]
    y = grid.at(periods)[0]
    y = winsorised(y[:, np.lexsort(y)[:: 1 + y.shape[1] // MOST_UNITS]])
    is_guessed = calendar.kind == "number"
    lengths = tuple(k for k in lengths if len(y) > (2 * k if is_guessed else k + 1))
    if not lengths or np.isnan(np.diff(y, axis=0)).all():
        return []
    path = common_path(y)
    evidence = {k: _common_evidence(path, cycles.exact_length(calendar, k)) for k in lengths}
    if evidence[best := max(lengths, key=evidence.__getitem__)] > (
        EVIDENCE_IF_GUESSED if is_guessed else EVIDENCE
    ):
        reason = f"the units' common path repeats (a log Bayes factor of {evidence[best]:.0f})"
        return [Choice("seasons", best, reason)]
    correlations = {k: _own_correlation(y - path[:, None], k) for k in lengths}
    # A cycle's multiples repeat too, so the shortest that nearly does best is taken.
    least = max(LEAST_CORRELATION, 0.8 * max(correlations.values()))
    for length in (k for k in lengths if correlations[k] >= least):
        reason = f"each unit's own changes repeat (a correlation of {correlations[length]:.2f})"
        return [Choice("seasons", length, reason)]
    return [] if is_guessed else [Choice("seasons", False, "the data show no cycle")]


def _common_evidence(path: np.ndarray, length: float) -> float:
    seasonal, plain = (
        Bank.uniform(length, variance_grid(profiles)).log_evidence(path[:, None]).item()
        for profiles in ((0.5, 4, 40, 400), (0,))
    )
    return seasonal - plain


def _own_correlation(z: np.ndarray, length: int) -> float:
    """Of changes a cycle apart, less any at the lags within it; or zero if chance explains that.

    The first lag is left out, since noise makes it negative.
    """
    changes = np.ma.masked_invalid(np.diff(z, axis=0))
    if length >= len(changes):
        return 0.0
    changes = np.clip(changes / np.ma.sqrt(np.mean(changes**2, axis=0)), -3, 3)
    *within, apart = (
        np.mean(changes[lag:] * changes[:-lag], axis=0) for lag in range(min(2, length), length + 1)
    )
    usual = np.ma.mean(np.ma.array(within), axis=0) if within else 0 * apart
    excess = (apart - usual if usual.count() and usual.mean() > 0 else apart).compressed()
    if len(excess) < 3 or excess.mean() < LEAST_Z * excess.std(ddof=1) / np.sqrt(len(excess)):
        return 0.0
    return float(excess.mean())
