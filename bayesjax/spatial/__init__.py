"""Spatial panels with regimes (Briganti, Favero and Karamysheva 2021).

The model itself is `bayesjax.SpatialPanelModel`.
"""

from bayesjax.spatial.fit import SpatialFit
from bayesjax.spatial.likelihood import vuong
from bayesjax.spatial.plans import plan_styles
from bayesjax.spatial.plots import plot_effects
from bayesjax.spatial.requirements import input_output
from bayesjax.spatial.responses import aggregate_responses
from bayesjax.spatial.simulation import simulate

__all__ = [
    "SpatialFit",
    "aggregate_responses",
    "input_output",
    "plan_styles",
    "plot_effects",
    "simulate",
    "vuong",
]
