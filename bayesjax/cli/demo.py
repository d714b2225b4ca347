"""`bayesjax demo`: forecasts of a real wage panel, scored on a year that the models do not see."""

import argparse

import bayesjax
from bayesjax.cli.flags import given
from bayesjax.cli.outputs import check_outputs, drawing
from bayesjax.panel.held_out import HeldOut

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


def run(arguments: argparse.Namespace) -> None:
    """Score the model and two regressions, write the figure, and print the scores."""
    check_outputs(arguments)
    sampling = given(arguments, arguments.sampling)
    wages = bayesjax.datasets.load("wagepan")
    past = wages[wages["year"] < HELD_OUT]
    actual = wages[wages["year"] == HELD_OUT].set_index("nr")["lwage"]
    fit = bayesjax.PanelModel.auto(past, "lwage", "nr", "year").fit(**sampling)
    panel = HeldOut.of(wages, ("lwage", "nr", "year"), 1)
    forecasts = {OURS: fit.forecast()}
    forecasts |= {name: panel.baseline(key, panel.periods[-2]) for name, key in RIVALS.items()}
    scores = bayesjax.panel.compare(forecasts, actual)[["mse", "lps", "crps", "coverage", "ag"]]
    with drawing(arguments.plot, 10, 7) as figure:
        densities, fan, ours, pooled = figure.subplots(2, 2).ravel()
        forecasts[OURS].plot(actual=actual, ax=densities).set_title("Each man has his own density")
        fit.forecast(horizon=4).plot_fan(ax=fan).set_title("One man, four years ahead")
        for ax, name in ((ours, OURS), (pooled, POOLED)):
            forecasts[name].plot_pit(actual, ax=ax).set_title(f"Calibration: {name}")
        ours.set_ylim(pooled.get_ylim())
    print(
        f"Log wages of {len(actual)} young men (Vella and Verbeek 1998), fitted on "
        f"{past['year'].min()}-{past['year'].max()} and scored on {HELD_OUT}\n\n"
        f"{scores.to_string(float_format='{:.3f}'.format, na_rep='')}\n\n{LEGEND}\n\n"
        f"Figure: {arguments.plot}"
    )
