"""`bayesjax backtest`."""

import argparse
from functools import partial
from typing import Any

import bayesjax
from bayesjax.cli import panel_options
from bayesjax.cli.options import (
    FIT_OPTIONS,
    add_sampling_options,
    check_figure,
    check_outputs,
    given,
    path,
    save_figure,
)

PURPOSE = "Score forecasts of a panel's last periods, beside two simple regressions."
# The paper's predictors share these switches with the main model, and set the others themselves.
SHARED = ("common", "varying", "lags", "covariate_lag", "transform", "lower", "upper", "priors")


def add_options(parser: argparse.ArgumentParser) -> None:
    """The command's arguments."""
    panel_options.add_data_options(parser)
    add = parser.add_argument
    add("--origins", type=int, help="how many of the last periods to forecast (default: 3)")
    add("--horizon", type=int, help="periods ahead (default: 1)")
    add("--direct", action="store_true", help="also score the direct model of that horizon")
    add(
        "--predictors",
        nargs="+",
        metavar="NAME",
        help="also score these predictors from Liu (2018)",
    )
    add("-o", "--output", type=path, metavar="OUT.csv", help="write the scores of each origin")
    add("--plot", type=path, metavar="FILE", help="draw the log scores, as .png, .pdf or .svg")
    panel_options.add_model_options(parser)
    add_sampling_options(parser)


def run(arguments: argparse.Namespace) -> None:
    """Print the table of scores."""
    from matplotlib.figure import Figure

    from bayesjax.io.writing import check_table_name, write_table
    from bayesjax.panel.backtesting import WithBaselines

    panel_options.settle_outcomes(arguments)
    check_outputs(given(arguments, ["output", "plot"]).values(), [arguments.file])
    if "output" in arguments:
        check_table_name(arguments.output)
    if "plot" in arguments:
        check_figure(arguments.plot)
    models, data = _models(arguments), panel_options.read_panel(arguments)
    options = given(arguments, ["origins", "horizon", *FIT_OPTIONS])
    columns = panel_options.columns(arguments, data)
    test = bayesjax.panel.backtest(data, *columns, WithBaselines(models), **options)
    print(test)
    if "output" in arguments:
        write_table(test.scores.set_index("model"), arguments.output)
    if "plot" in arguments:
        figure = Figure(figsize=(6.4, 4), layout="constrained")
        test.plot(ax=figure.subplots())
        save_figure(figure, arguments.plot)
    if "draws" not in arguments and not test.scores["converged"].all():
        raise bayesjax.ConvergenceError("The scores lack the fits that have not converged.")


def _models(arguments: argparse.Namespace) -> dict[str, Any]:
    from bayesjax.errors import check_choice
    from bayesjax.panel.predictors import for_family
    from bayesjax.panel.var.backtesting import USUAL_MODELS

    if isinstance(getattr(arguments, "y", None), list):
        return USUAL_MODELS | {"VAR": panel_options.var_switches(arguments)}
    switches, predictors = panel_options.switches(arguments), bayesjax.panel.PREDICTORS
    is_plain = "plain" in arguments
    main = partial(bayesjax.PanelModel if is_plain else bayesjax.PanelModel.auto, **switches)
    models: dict[str, Any] = {"plain" if is_plain else "auto": main}
    if "direct" in arguments:
        models["direct"] = partial(main, direct=getattr(arguments, "horizon", 1))
    for name in getattr(arguments, "predictors", ()):
        check_choice("--predictors", name, predictors)
        shared = {key: switches[key] for key in SHARED if key in switches}
        models[name] = shared | for_family(name, switches.get("family"))
    return models
