"""Panels with persistent covariates, feedback and gaps.

In every design y = 0.5 y.L1 + x.L1 + lambda + u has run for 50 periods before it is observed, and x
is an autoregression with coefficient 0.9. The design with no covariate has beta = 0.8.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

BURN_IN, PERIODS = 50, 5


class Design(NamedTuple):
    link: float = 0.0  # of x to the unit's effect
    feedback: float = 0.0  # of x to the lagged y
    slope: float = 1.0
    persistence: float = 0.5
    missing_wave: int | None = None
    thin: int = 1  # for a design that says little of beta, where chains move slowly


DESIGNS = {
    "x independent of the effects": Design(),
    "x linked to the effects": Design(link=0.2),
    "x strongly linked": Design(link=1.0),
    "x predetermined": Design(feedback=-0.2),
    "a missing wave": Design(slope=0.0, persistence=0.8, missing_wave=2, thin=3),
    "a missing wave, with x": Design(link=0.2, missing_wave=2),
}


def simulate(design: Design, units: int, seed: int) -> pd.DataFrame:
    rng, waves = np.random.default_rng(seed), []
    effects, (x, y) = rng.normal(size=units), np.zeros((2, units))
    for period in range(-BURN_IN, PERIODS + 1):
        x, y = (
            0.9 * x + design.link * effects + design.feedback * y + rng.normal(size=units),
            design.persistence * y + design.slope * x + effects + rng.normal(size=units),
        )
        if period >= 0 and period != design.missing_wave:
            waves.append(pd.DataFrame({"unit": np.arange(units), "time": period, "y": y, "x": x}))
    return pd.concat(waves, ignore_index=True)
