"""Where the data of a discrete outcome leave something to the prior alone.

A row's pull is 1 if a higher index always fits it better, -1 if a lower one does, and otherwise 0.
"""

from typing import TYPE_CHECKING

import numpy as np
from scipy.optimize import linprog

from bayesjax.errors import counted, listing
from bayesjax.panel.prepare.design import Design

if TYPE_CHECKING:
    from bayesjax.panel.families.discrete import Discrete

MOST_ROWS_SEARCHED, MOST_COLUMNS_SEARCHED = 5000, 40
DECIDES = "The posterior is proper, but the prior decides"


def left_to_the_prior(family: "Discrete", design: Design) -> list[str]:
    """Warnings, in sentences."""
    layout, (y, log_exposures) = design.layout, family.in_equations(design)
    seen, found = ~np.isnan(y), []
    pulls = 1.0 * (y == family.largest(log_exposures)) - (y == 0)
    x = design.rows.x[:, seen]
    is_separating = [
        any(family.rises_for_ever(sign * values, y[seen], pulls[seen]) for sign in (1, -1))
        for values in x
    ]
    places = np.flatnonzero(is_separating if any(is_separating) else _together(x, pulls[seen]))
    if names := [layout.common_names[place] for place in places]:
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
    return found


def _together(x: np.ndarray, pulls: np.ndarray) -> np.ndarray:
    """Which regressors are in a combination that separates the rows (Konis 2007)."""
    none = np.zeros(len(x), bool)
    if not 1 < len(x) <= MOST_COLUMNS_SEARCHED or len(pulls) > MOST_ROWS_SEARCHED:
        return none
    rows = np.unique(np.vstack([x, np.ones(len(pulls)), pulls]).T, axis=0)
    signed = (rows[:, :-1] * rows[:, -1:])[rows[:, -1] != 0]
    level = rows[rows[:, -1] == 0, :-1]
    if not len(signed) or (len(level) and np.linalg.matrix_rank(level) > len(x)):
        return none
    best = linprog(-signed.sum(axis=0), -signed, 0 * signed[:, 0], level, 0 * level[:, 0], (-1, 1))
    return abs(best.x[:-1]) > 1e-6 if best.success and -best.fun > 1e-4 else none
