"""`bayesjax backtest`."""

import argparse
from functools import partial
from typing import Any

import bayesjax
from bayesjax.cli import panel_options
from bayesjax.cli.flags import given
from bayesjax.cli.outputs import check_outputs, drawing
from bayesjax.errors import check_choice
from bayesjax.io.writing import write_table
from bayesjax.panel.backtesting import WithBaselines
from bayesjax.panel.predictors import for_family
from bayesjax.panel.var.backtesting import USUAL_MODELS

# The paper's predictors share these switches with the main model, and set the others themselves.
SHARED = ("common", "varying", "lags", "covariate_lag", "transform", "lower", "upper", "priors")


def run(arguments: argparse.Namespace) -> None:
    """Print the table of scores."""
    panel_options.settle_outcomes(arguments)
    check_outputs(arguments)
    models = _models(arguments)
    data = panel_options.read_panel(arguments)
    options = given(arguments, ["origins", "horizon", *arguments.sampling])
    columns = panel_options.columns(arguments, data)
    test = bayesjax.panel.backtest(data, *columns, WithBaselines(models), **options)
    print(test)
    if "output" in arguments:
        write_table(test.scores.set_index("model"), arguments.output)
    if "plot" in arguments:
        with drawing(arguments.plot, 6.4, 4) as figure:
            test.plot(ax=figure.subplots())
    if "draws" not in arguments and not test.scores["converged"].all():
        raise bayesjax.ConvergenceError("The scores lack the fits that have not converged.")


def _models(arguments: argparse.Namespace) -> dict[str, Any]:
    if panel_options.is_joint(arguments):
        return USUAL_MODELS | {"VAR": panel_options.var_switches(arguments)}
    switches = panel_options.switches(arguments)
    is_plain = "plain" in arguments
    main = partial(bayesjax.PanelModel if is_plain else bayesjax.PanelModel.auto, **switches)
    models: dict[str, Any] = {"plain" if is_plain else "auto": main}
    if "direct" in arguments:
        models["direct"] = partial(main, direct=getattr(arguments, "horizon", 1))
    for name in getattr(arguments, "predictors", ()):
        check_choice("--predictors", name, bayesjax.panel.PREDICTORS)
        shared = {key: switches[key] for key in SHARED if key in switches}
        models[name] = shared | for_family(name, switches.get("family"))
    return models
