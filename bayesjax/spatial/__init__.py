"""Spatial panels with regimes (Briganti, Favero and Karamysheva 2021).

The model itself is `bayesjax.SpatialPanelModel`.
"""

from bayesjax.spatial.comparison import compare
from bayesjax.spatial.effects import effects_table
from bayesjax.spatial.estimates import vuong
from bayesjax.spatial.fit import SpatialFit
from bayesjax.spatial.plans import plan_styles
from bayesjax.spatial.plots import plot_effects
from bayesjax.spatial.priors import Priors
from bayesjax.spatial.requirements import input_output
from bayesjax.spatial.responses import aggregate_responses
from bayesjax.spatial.simulation import simulate

__all__ = [
    "Priors",
    "SpatialFit",
    "aggregate_responses",
    "compare",
    "effects_table",
    "input_output",
    "plan_styles",
    "plot_effects",
    "simulate",
    "vuong",
]
