"""Panel density forecasts (Liu 2018). The model itself is `bayesjax.PanelModel`."""

from bayesjax.panel.comparison import compare
from bayesjax.panel.designs import simulate
from bayesjax.panel.fit import PanelFit
from bayesjax.panel.forecast import Forecast
from bayesjax.panel.priors import Priors
from bayesjax.panel.studies import study
from bayesjax.panel.study_tables import study_table
from bayesjax.panel.switches import PREDICTORS

__all__ = [
    "PREDICTORS",
    "Forecast",
    "PanelFit",
    "Priors",
    "compare",
    "simulate",
    "study",
    "study_table",
]
