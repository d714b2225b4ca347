"""Panel density forecasts (Liu 2018). The model itself is `bayesjax.PanelModel`."""

from bayesjax.panel.backtesting import backtest
from bayesjax.panel.comparing import loo
from bayesjax.panel.families.binomial import Binomial
from bayesjax.panel.families.categories import Binary, Ordinal
from bayesjax.panel.families.counts import Count
from bayesjax.panel.fit import PanelFit
from bayesjax.panel.forecasts.backtest_result import Backtest
from bayesjax.panel.forecasts.comparison import compare
from bayesjax.panel.forecasts.forecast import Forecast
from bayesjax.panel.forecasts.scenario_plot import plot_scenarios
from bayesjax.panel.predictors import PREDICTORS
from bayesjax.panel.priors import Priors
from bayesjax.panel.simulation.designs import simulate
from bayesjax.panel.simulation.studies import study
from bayesjax.panel.simulation.tables import plot_study, study_table
from bayesjax.panel.tabulating import table
from bayesjax.panel.var.fit import PanelVARFit
from bayesjax.panel.var.forecasts import PanelVARForecast

__all__ = [
    "PREDICTORS",
    "Backtest",
    "Binary",
    "Binomial",
    "Count",
    "Forecast",
    "Ordinal",
    "PanelFit",
    "PanelVARFit",
    "PanelVARForecast",
    "Priors",
    "backtest",
    "compare",
    "loo",
    "plot_scenarios",
    "plot_study",
    "simulate",
    "study",
    "study_table",
    "table",
]
