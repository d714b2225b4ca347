"""`bayesjax demo`: forecasts of a real wage panel, scored on a year that the fits do not see."""

from pathlib import Path
from typing import Any

import pandas as pd

from bayesjax.data.examples import load
from bayesjax.panel.comparison import compare
from bayesjax.panel.fit import PanelFit
from bayesjax.panel.forecast import Forecast
from bayesjax.panel.model import PanelModel
from bayesjax.panel.switches import PREDICTORS

HELD_OUT = 1987
OURS = "bayesjax default"
MODELS = {
    OURS: {},
    "Homog (pooled)": PREDICTORS["Homog"],
    "Flat (fixed effects)": PREDICTORS["Flat"],
    "Param (random effects)": PREDICTORS["Param"],
}
LEGEND = """\
mse       mean squared error (lower is better)
lps       mean log predictive density (higher is better)
crps      continuous ranked probability score (lower is better)
coverage  share of wages inside the 90% interval
ag        Amisano-Giacomini z statistic for the log score, against the default"""


def run_demo(figure: Path, sampling: dict[str, Any]) -> str:
    """Fit and score each model, write the figure, and return the report."""
    from matplotlib.backend_bases import FigureCanvasBase

    formats = FigureCanvasBase.get_supported_filetypes()
    if figure.suffix[1:].lower() not in formats:
        raise ValueError(f"Cannot write {figure}: its name must end in .png, .pdf or .svg.")
    wages = load("wagepan")
    past = wages[wages["year"] < HELD_OUT]
    actual = wages[wages["year"] == HELD_OUT].set_index("nr")["lwage"]
    fits = {
        name: PanelModel(past, y="lwage", unit="nr", time="year", **switches).fit(**sampling)
        for name, switches in MODELS.items()
    }
    forecasts = {name: fit.forecast() for name, fit in fits.items()}
    scores = compare(forecasts, actual)[["mse", "lps", "crps", "coverage", "ag"]]
    _draw(figure, fits[OURS], forecasts, actual)
    return (
        f"Log wages of {len(actual)} young men (Vella and Verbeek 1998), fitted on "
        f"{past['year'].min()}-{past['year'].max()} and scored on {HELD_OUT}\n\n"
        f"{scores.to_string(float_format='{:.3f}'.format, na_rep='')}\n\n{LEGEND}\n\n"
        f"Figure: {figure}"
    )


def _draw(path: Path, fit: PanelFit, forecasts: dict[str, Forecast], actual: pd.Series) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 7), layout="constrained")
    densities, fan, ours, pooled = figure.subplots(2, 2).ravel()
    forecasts[OURS].plot(actual=actual, ax=densities).set_title("Each man has his own density")
    fit.forecast(horizon=4).plot_fan(ax=fan).set_title("One man, four years ahead")
    for ax, name in ((ours, OURS), (pooled, "Homog (pooled)")):
        forecasts[name].plot_pit(actual, ax=ax).set_title(f"Calibration: {name}")
    ours.set_ylim(pooled.get_ylim())
    figure.savefig(path, dpi=100)
