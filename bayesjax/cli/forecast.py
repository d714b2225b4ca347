"""`bayesjax forecast`."""

import argparse
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import bayesjax
from bayesjax.cli import panel_options
from bayesjax.cli.options import (
    add_sampling_options,
    check_figure,
    check_outputs,
    fit_options,
    given,
    path,
    save_figure,
)

if TYPE_CHECKING:
    import pandas as pd

    from bayesjax.panel import Forecast, PanelFit
    from bayesjax.panel.prepare.layout import Layout

PURPOSE = (
    "Write each unit's forecast: its mean, sd and quantiles, and any categories' probabilities."
)
FIXED_BY_A_FIT = (
    "plain",
    "lag_of",
    "link",
    "shrinkage",
    "exposure",
    "direct",
    "checkpoint",
    "warmup",
    "chains",
    "thin",
    "dtype",
)


def add_options(parser: argparse.ArgumentParser) -> None:
    """The command's arguments."""
    panel_options.add_data_options(parser)
    add = parser.add_argument
    add(
        "-o", "--output", type=path, metavar="OUT.csv",
        help="write the forecasts as .csv, .tsv, .xlsx, .dta, .parquet or .json "
        "(default: CSV on standard output)",
    )  # fmt: skip
    add("--horizon", type=int, default=1, help="periods ahead (default: 1)")
    add("--direct", action="store_true", help="model the horizon in one step, without iterating")
    add("--all-steps", action="store_true", help="also write every shorter horizon")
    add("--quantiles", nargs="+", type=float, metavar="P", help="default: 0.05 0.25 0.5 0.75 0.95")
    add(
        "--absent",
        choices=["skip", "carry"],
        help="skip the units that are missing in the last period, or carry them forward",
    )
    add("--future", type=path, metavar="FILE", help="covariates after the last period")
    add(
        "--plot",
        type=path,
        metavar="FILE",
        help="draw some units' forecasts, as .png, .pdf or .svg",
    )
    add("--save", type=path, metavar="FILE", help="keep the fit, for bayesjax.load")
    add(
        "--update",
        type=path,
        metavar="FIT",
        help="add the rows of FILE to this saved fit, in place of a new model",
    )
    add(
        "--evaluate-formula",
        action="store_true",
        help="let --update compute the formula in FIT, which can run any code",
    )
    add(
        "--checkpoint",
        type=path,
        metavar="FILE",
        help="save the sampler's progress in this file, and resume from it",
    )
    panel_options.add_model_options(parser)
    add_sampling_options(parser)


def run(arguments: argparse.Namespace) -> None:
    """Read, fit, forecast and write."""
    from bayesjax.io.writing import write_table

    panel_options.settle_outcomes(arguments)
    _check(arguments)
    is_joint = isinstance(getattr(arguments, "y", None), list)
    prepare = _updated if "update" in arguments else _joint if is_joint else _fitted
    try:
        fit, future = prepare(arguments)
    except bayesjax.ConvergenceError as error:
        kept = _keep_draws(error.fit, arguments)
        raise bayesjax.ConvergenceError(f"{error} No forecasts were written. {kept}") from error
    if "progress" not in arguments:
        arguments.messages.summary(str(fit), () if is_joint else fit._problem.terms.choices)
    failures: list[OSError] = []
    if "save" in arguments:
        _attempt(failures, fit.save, arguments.save)
    forecast: Any = fit.forecast(arguments.horizon, future, **given(arguments, ["seed", "absent"]))
    parts = {name: forecast[name] for name in arguments.y} if is_joint else {None: forecast}
    table = _stacked(
        {name: _table(own, arguments, fit._problem.layout) for name, own in parts.items()}
    )
    if "output" not in arguments or not _attempt(failures, write_table, table, arguments.output):
        write_table(table, sys.stdout)
    if "plot" in arguments:
        _attempt(failures, _draw, list(parts.values()), arguments.plot)
    if failures:
        remedy = "The other outputs were written. A table that was not is on standard output."
        raise OSError(f"{'; '.join(map(str, failures))}. {remedy}")


def _keep_draws(fit: Any, arguments: argparse.Namespace) -> str:
    """Save a fit that has not converged if that was asked for, and say where its draws are."""
    places = list(given(arguments, ["checkpoint"]).values())
    failures: list[OSError] = []
    if "save" in arguments:
        target = arguments.save
        if target.exists():  # It may hold a good fit, such as the one that --update read.
            target = target.with_stem(f"{target.stem}-unconverged")
        if _attempt(failures, fit.save, target):
            places.append(target)
    sentences = [f"The fit could not be saved: {failure}." for failure in failures]
    if places:
        sentences.append(f"The draws are in {' and '.join(map(str, places))}.")
    return " ".join(sentences) or "To keep the draws of such a run, use --save or --checkpoint."


def _fitted(arguments: argparse.Namespace) -> tuple["PanelFit", Any]:
    """Also the future covariates."""
    from bayesjax.panel.forecasts.origin import check_start

    data, future = panel_options.read_panel(arguments), _future(arguments)
    build = bayesjax.PanelModel if "plain" in arguments else bayesjax.PanelModel.auto
    switches = panel_options.switches(arguments)
    switches["direct"] = arguments.horizon if "direct" in arguments else 1
    model = build(data, *panel_options.columns(arguments, data), **switches)
    carries = getattr(arguments, "absent", None) == "carry"
    check_start(model._problem, arguments.horizon, future, carries)
    return model.fit(**fit_options(arguments), **given(arguments, ["checkpoint"])), future


def _joint(arguments: argparse.Namespace) -> tuple[Any, Any]:
    """The same, for several outcomes."""
    from bayesjax.errors import silenced
    from bayesjax.panel.forecasts.origin import Lacking
    from bayesjax.panel.var.forecasts import units_and_covariates

    switches = panel_options.var_switches(arguments)
    data, future = panel_options.read_panel(arguments), _future(arguments)
    model = bayesjax.PanelVAR(data, *panel_options.columns(arguments, data), **switches)
    with silenced():
        units_and_covariates(model._problem, arguments.horizon, future, Lacking())
    return model.fit(**fit_options(arguments), **given(arguments, ["checkpoint"])), future


def _stacked(tables: dict[Any, "pd.DataFrame"]) -> "pd.DataFrame":
    """Several outcomes' tables, with a first column that names each."""
    import pandas as pd

    return tables[None] if None in tables else pd.concat(tables, names=["variable"]).reset_index(0)


def _updated(arguments: argparse.Namespace) -> tuple["PanelFit", Any]:
    """The same, from a saved fit and new rows."""
    from bayesjax.data.keys import TIME_JOINT, UNIT_JOINT

    if fixed := given(arguments, [*panel_options.SWITCHES, *FIXED_BY_A_FIT]):
        named = ", ".join(f"--{name.replace('_', '-')}" for name in fixed)
        raise ValueError(f"--update keeps the model and the chains of its fit. Leave out {named}.")
    old = bayesjax.load(arguments.update, **given(arguments, ["evaluate_formula"]))
    if not isinstance(old, bayesjax.panel.PanelFit):
        raise ValueError(f"{arguments.update} is not the fit of a panel model.")
    layout, formula = old._problem.layout, old._problem.formula
    outcomes = [str(layout.y)]
    if formula is not None:
        is_computed = not {formula.outcome, *formula.columns()} <= formula.fitted.keys()
        if is_computed and "evaluate_formula" not in arguments:
            raise ValueError(
                f"The new rows need the formula {formula.text!r} in {arguments.update}, which can "
                "run any code. If you trust that file, add --evaluate-formula."
            )
        # For np.log(sales), the file has sales.
        outcomes[:0] = [name for name in formula.fitted if name not in formula.inputs]
    spellings = {
        "y": outcomes,
        "unit": [str(layout.unit).replace(UNIT_JOINT, ","), str(layout.unit)],
        "time": [str(layout.time), str(layout.time).replace(TIME_JOINT, ",")],
    }
    for name, known in spellings.items():
        if getattr(arguments, name, known[0]) not in known:
            raise ValueError(
                f"--{name} is {getattr(arguments, name)!r}, but the fit's is {known[0]!r}."
            )
        setattr(arguments, name, known[0])
    rows, future = panel_options.read_panel(arguments), _future(arguments)
    return old.update(rows, **fit_options(arguments)), future


def _future(arguments: argparse.Namespace) -> "pd.DataFrame | None":
    return panel_options.read(arguments, arguments.future) if "future" in arguments else None


def _attempt(failures: list[OSError], write: Callable[..., None], *arguments: Any) -> bool:
    """One output that fails does not cost the others."""
    try:
        write(*arguments)
    except OSError as error:
        failures.append(error)
        return False
    return True


def _check(arguments: argparse.Namespace) -> None:
    """Refuse before the fit what would fail after it."""
    from bayesjax.errors import check_count
    from bayesjax.io.writing import check_table_name
    from bayesjax.mcmc.draws import Settings

    check_count("--horizon", arguments.horizon, 1)
    Settings(**fit_options(arguments))
    if not all(0 < level < 1 for level in getattr(arguments, "quantiles", ())):
        raise ValueError("--quantiles must be strictly between 0 and 1, such as 0.1 0.5 0.9.")
    inputs = given(arguments, ["file", "future"]).values()
    if list(inputs).count(panel_options.STANDARD_INPUT) > 1:
        raise ValueError("Only one of FILE and --future can come from standard input.")
    check_outputs(given(arguments, ["output", "plot", "save", "checkpoint"]).values(), inputs)
    if "evaluate_formula" in arguments and "update" not in arguments:
        raise ValueError("--evaluate-formula is for --update. Leave it out.")
    if "update" in arguments:  # Only --save may replace the fit.
        check_outputs(given(arguments, ["output", "plot"]).values(), [arguments.update])
    if "output" in arguments:
        check_table_name(arguments.output)
    if "plot" in arguments:
        check_figure(arguments.plot)


def _table(forecast: "Forecast", arguments: argparse.Namespace, layout: "Layout") -> "pd.DataFrame":
    """A row per unit and step, whose last column is the period."""
    import pandas as pd

    from bayesjax.data.labels import short

    tables = []
    for step in forecast.steps if "all_steps" in arguments else [forecast]:
        tables.append(table := step.to_frame(**given(arguments, ["quantiles"])))
        if layout.discrete is not None and layout.discrete.labels:
            for label, probabilities in step.probabilities().items():
                table[f"p_{short(label)}"] = probabilities
        table.insert(
            len(table.columns), str(layout.time), str(short(step.time)), allow_duplicates=True
        )
    by_step = pd.concat(tables)
    return by_step.iloc[forecast.units.get_indexer(by_step.index).argsort(kind="stable")]


def _draw(forecasts: list["Forecast"], output: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 4 * len(forecasts)), layout="constrained")
    rows = figure.subplots(len(forecasts), 2, squeeze=False)
    for forecast, (densities, fan) in zip(forecasts, rows, strict=True):
        forecast.plot(ax=densities)
        forecast.plot_fan(ax=fan)
    save_figure(figure, output)
