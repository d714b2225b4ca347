"""Structural VARs with informative priors (Baumeister and Hamilton 2015, 2019).

The models themselves are `bayesjax.SVARModel` and `bayesjax.SignRestrictedVAR`.
"""

from bayesjax.svar.beliefs import LongRun, Minnesota
from bayesjax.svar.signs.fit import SignRestrictedFit
from bayesjax.svar.signs.narrative import Dominant, ShockSign
from bayesjax.svar.simulation import simulate
from bayesjax.svar.structural.distributions import asymmetric_t, student_t
from bayesjax.svar.structural.fit import SVARFit

__all__ = [
    "Dominant",
    "LongRun",
    "Minnesota",
    "SVARFit",
    "ShockSign",
    "SignRestrictedFit",
    "asymmetric_t",
    "simulate",
    "student_t",
]
