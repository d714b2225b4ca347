"""Spatial panels with regimes (Briganti, Favero and Karamysheva 2021).

The model itself is `bayesjax.SpatialPanelModel`.
"""

from bayesjax.spatial.comparison import compare
from bayesjax.spatial.estimates import vuong
from bayesjax.spatial.fiscal.effects import effects_table
from bayesjax.spatial.fiscal.plans import plan_styles
from bayesjax.spatial.fiscal.responses import aggregate_responses
from bayesjax.spatial.fit import SpatialFit
from bayesjax.spatial.plots import plot_effects
from bayesjax.spatial.priors import Priors
from bayesjax.spatial.requirements import input_output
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
