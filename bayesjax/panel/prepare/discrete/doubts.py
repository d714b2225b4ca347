"""What a discrete outcome's numbers mean, and where its data leave something to the prior alone."""

import numpy as np
from scipy.optimize import linprog

from bayesjax.errors import counted, listing
from bayesjax.panel.prepare.discrete.design import DiscreteDesign
from bayesjax.panel.prepare.discrete.outcome import DiscreteOutcome
from bayesjax.panel.prepare.layout import Layout
from bayesjax.panel.prepare.stored_switches import Switches

MOST_ROWS_SEARCHED, MOST_COLUMNS_SEARCHED = 5000, 40
DECIDES = "The posterior is proper, but the prior decides"


def meanings(outcome: DiscreteOutcome, layout: Layout, switches: Switches) -> list[str]:
    """Notes for a printed model."""
    labels, notes = list(map(repr, outcome.labels)), []
    if len(labels) == 2:
        notes.append(f"The index is that of {labels[1]}, against {labels[0]}.")
    elif labels:
        notes.append(
            f"The categories rise from {labels[0]} to {labels[-1]}. The first cut point is zero."
        )
    elif layout.lags:
        rate = f" at the median {outcome.exposure}" * bool(layout.exposure)
        notes.append(f"The lags enter as log(1 + {layout.y}){rate}.")
    if switches.history and layout.lags:
        notes.append(
            f"The recent mean includes the lag, so {layout.y}.L1 alone is not state dependence. "
            "For that, use history=0."
        )
    return notes


def doubts(design: DiscreteDesign) -> list[str]:
    """Warnings, in sentences."""
    layout, y, labels = design.layout, design.outcomes, design.recall.outcome.labels
    seen, found = ~np.isnan(y), []
    # 1 where a higher index always fits better, and -1 where a lower one does.
    pulls = ((y == len(labels) - 1) * 1.0 - (y == 0)) if labels else -1.0 * (y == 0)
    if names := _separating(
        design.rows.x[:, seen], pulls[seen], y[seen], layout.common_names, bool(labels)
    ):
        found.append(
            f"{listing(map(repr, names))} predicts some values of {layout.y!r} perfectly. "
            f"{DECIDES} how large that coefficient is; Priors(beta=) sets it."
        )
    is_extreme = np.abs(pulls.sum(axis=1)) == seen.sum(axis=1)
    if design.switches.time_effects and (is_extreme := is_extreme & (seen.sum(axis=1) > 10)).any():
        periods = listing(map(layout.label, design.rows.periods[is_extreme]))
        found.append(
            f"{layout.y!r} is the same for all units in {periods}. {DECIDES} how far out that "
            "period's effect is."
        )
    is_stuck = (np.abs(pulls.sum(axis=0)) == seen.sum(axis=0))[seen.any(axis=0)]
    if design.switches.effects == "flat" and is_stuck.any():
        found.append(
            f"{layout.y!r} never varies in {counted(is_stuck.sum(), 'unit')}. {DECIDES} their "
            "effects, which a prior that pools would learn from the other units."
        )
    elif is_stuck.all():
        found.append(
            f"{layout.y!r} never varies within a unit. {DECIDES} how much the units differ."
        )
    if absent := [repr(own) for code, own in enumerate(labels) if not (y == code).any()]:
        found.append(
            f"No equation has {listing(absent)} as its outcome. {DECIDES} how rare that is."
        )
    return found


def _separating(
    x: np.ndarray, pulls: np.ndarray, y: np.ndarray, names: list[str], is_ordered: bool
) -> list[str]:
    """Regressors along which the likelihood rises for ever: singly, or else together."""

    def rises(values: np.ndarray) -> bool:
        if not is_ordered:
            return bool(
                pulls.any() and not pulls.all() and values[pulls == 0].min() >= values.max() - 1e-9
            )
        ends = np.array([(values[y == k].min(), values[y == k].max()) for k in np.unique(y)])
        return bool(len(ends) > 1 and (ends[:-1, 1] <= ends[1:, 0] + 1e-9).all())

    if singles := [name for name, own in zip(names, x, strict=True) if rises(own) or rises(-own)]:
        return singles
    if not 1 < len(x) <= MOST_COLUMNS_SEARCHED or len(y) > MOST_ROWS_SEARCHED:
        return []
    rows = np.unique(np.vstack([x, np.ones(len(y)), pulls]).T, axis=0)
    signed, level = (rows[:, :-1] * rows[:, -1:])[rows[:, -1] != 0], rows[rows[:, -1] == 0, :-1]
    if not len(signed) or (len(level) and np.linalg.matrix_rank(level) > len(x)):
        return []
    best = linprog(-signed.sum(axis=0), -signed, 0 * signed[:, 0], level, 0 * level[:, 0], (-1, 1))
    is_found = best.success and -best.fun > 1e-4
    return (
        [name for name, own in zip(names, best.x, strict=False) if abs(own) > 1e-6]
        if is_found
        else []
    )
