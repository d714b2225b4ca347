"""`bayesjax demo`: forecasts of a real wage panel, scored on a year that the models do not see."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

import bayesjax
from bayesjax.cli.options import (
    add_sampling_options,
    check_figure,
    check_outputs,
    fit_options,
    path,
    save_figure,
)

if TYPE_CHECKING:
    import pandas as pd

    from bayesjax.panel import Forecast, PanelFit

PURPOSE = "Forecast the 1987 wages of 545 men, and score the forecasts."
HELD_OUT = 1987
OURS = "bayesjax auto"
POOLED = "pooled t regression"
RIVALS = {POOLED: "pooled t", "heteroskedastic t": "history t"}
LEGEND = """\
mse       mean squared error (lower is better)
lps       mean log predictive density (higher is better)
crps      continuous ranked probability score (lower is better)
coverage  share of wages inside the 90% interval
ag        Amisano-Giacomini z statistic for the log score, against auto"""


def add_options(parser: argparse.ArgumentParser) -> None:
    """The command's arguments."""
    parser.add_argument(
        "-o", "--output", type=path, default=Path("bayesjax-demo.png"), metavar="FIGURE",
        help="where to write the figure (default: %(default)s)",
    )  # fmt: skip
    add_sampling_options(parser)


def run(arguments: argparse.Namespace) -> None:
    """Print the scores, and write the figure."""
    check_outputs([arguments.output])
    check_figure(arguments.output)
    print(_report(arguments.output, fit_options(arguments)))


def _report(figure: Path, sampling: dict[str, Any]) -> str:
    """Score the model and two regressions, write the figure, and return the report."""
    from bayesjax.panel.held_out import HeldOut

    wages = bayesjax.datasets.load("wagepan")
    past = wages[wages["year"] < HELD_OUT]
    actual = wages[wages["year"] == HELD_OUT].set_index("nr")["lwage"]
    fit = bayesjax.PanelModel.auto(past, "lwage", "nr", "year").fit(**sampling)
    panel = HeldOut.of(wages, ("lwage", "nr", "year"), 1)
    forecasts = {OURS: fit.forecast()}
    forecasts |= {name: panel.baseline(key, panel.periods[-2]) for name, key in RIVALS.items()}
    scores = bayesjax.panel.compare(forecasts, actual)[["mse", "lps", "crps", "coverage", "ag"]]
    _draw(figure, fit, forecasts, actual)
    return (
        f"Log wages of {len(actual)} young men (Vella and Verbeek 1998), fitted on "
        f"{past['year'].min()}-{past['year'].max()} and scored on {HELD_OUT}\n\n"
        f"{scores.to_string(float_format='{:.3f}'.format, na_rep='')}\n\n{LEGEND}\n\n"
        f"Figure: {figure}"
    )


def _draw(
    output: Path, fit: "PanelFit", forecasts: dict[str, "Forecast"], actual: "pd.Series"
) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 7), layout="constrained")
    densities, fan, ours, pooled = figure.subplots(2, 2).ravel()
    forecasts[OURS].plot(actual=actual, ax=densities).set_title("Each man has his own density")
    fit.forecast(horizon=4).plot_fan(ax=fan).set_title("One man, four years ahead")
    for ax, name in ((ours, OURS), (pooled, POOLED)):
        forecasts[name].plot_pit(actual, ax=ax).set_title(f"Calibration: {name}")
    ours.set_ylim(pooled.get_ylim())
    save_figure(figure, output)
