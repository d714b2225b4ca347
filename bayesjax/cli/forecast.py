"""`bayesjax forecast`."""

import argparse
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

import bayesjax
from bayesjax.cli import panel_options
from bayesjax.cli.flags import given, named
from bayesjax.cli.outputs import check_outputs, drawing
from bayesjax.data.keys import TIME_JOINT, UNIT_JOINT
from bayesjax.data.labels import short
from bayesjax.errors import check_count, silenced
from bayesjax.io.writing import write_table
from bayesjax.mcmc.draws import Settings
from bayesjax.panel import Forecast, PanelFit, PanelVARFit
from bayesjax.panel.forecasts.origin import Lacking, check_start
from bayesjax.panel.prepare.layout import Layout
from bayesjax.panel.var.forecasts import start_from

FIXED_BY_A_FIT = ("direct", "checkpoint", "warmup", "chains", "thin", "dtype")


def run(arguments: argparse.Namespace) -> None:
    """Read, fit, forecast and write."""
    panel_options.settle_outcomes(arguments)
    _check(arguments)
    try:
        fit, future = _updated(arguments) if "update" in arguments else _fitted(arguments)
    except bayesjax.ConvergenceError as error:
        kept = _keep_draws(error.fit, arguments)
        raise bayesjax.ConvergenceError(f"{error} No forecasts were written. {kept}") from error
    is_joint = isinstance(fit, PanelVARFit)
    if "progress" not in arguments:
        reasons = () if is_joint else fit._problem.specification.picked.values()
        arguments.messages.summary(fit._printout(), tuple(reasons))
    failures: list[OSError] = []
    if "save" in arguments:
        _attempt(failures, fit.save, arguments.save)
    forecast: Any = fit.forecast(arguments.horizon, future, **given(arguments, ["seed", "absent"]))
    parts = {name: forecast[name] for name in arguments.y} if is_joint else {None: forecast}
    if "cumulative" in arguments:
        parts = {
            name: part.cumulative(**given(arguments, ["seed"])) for name, part in parts.items()
        }
    tables = {name: _table(part, arguments, fit._problem.layout) for name, part in parts.items()}
    table = pd.concat(tables, names=["variable"]).reset_index(0) if is_joint else tables[None]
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


def _fitted(arguments: argparse.Namespace) -> tuple[Any, Any]:
    """Also the future covariates, which are checked before the fit."""
    data = panel_options.read_panel(arguments)
    columns = panel_options.columns(arguments, data)
    future = _future(arguments)
    model: Any
    if panel_options.is_joint(arguments):
        model = bayesjax.PanelVAR(data, *columns, **panel_options.var_switches(arguments))
        with silenced():
            start_from(model._problem, arguments.horizon, future, Lacking())
    else:
        build = bayesjax.PanelModel if "plain" in arguments else bayesjax.PanelModel.auto
        direct = arguments.horizon if "direct" in arguments else 1
        model = build(data, *columns, **panel_options.switches(arguments), direct=direct)
        carries = getattr(arguments, "absent", None) == "carry"
        check_start(model._problem, arguments.horizon, future, carries)
    return model.fit(**given(arguments, [*arguments.sampling, "checkpoint"])), future


def _updated(arguments: argparse.Namespace) -> tuple[Any, Any]:
    """The same, from a saved fit and new rows."""
    if fixed := named(given(arguments, [*arguments.model, *FIXED_BY_A_FIT])):
        raise ValueError(f"--update keeps the model and the chains of its fit. Leave out {fixed}.")
    old = bayesjax.load(arguments.update, **given(arguments, ["evaluate_formula"]))
    if not isinstance(old, PanelFit | PanelVARFit):
        raise ValueError(f"{arguments.update} is not the fit of a panel model.")
    layout, formula = old._problem.layout, getattr(old._problem, "formula", None)
    outcomes: list[Any] = [str(layout.y)]
    if isinstance(old, PanelVARFit):
        outcomes = [old._problem.names]
        if "absent" in arguments:
            raise ValueError("A panel VAR has no --absent.")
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
    return old.update(rows, **given(arguments, arguments.sampling)), future


def _future(arguments: argparse.Namespace) -> pd.DataFrame | None:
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
    check_count("--horizon", arguments.horizon, 1)
    Settings(**given(arguments, arguments.sampling))
    if not all(0 < level < 1 for level in getattr(arguments, "quantiles", ())):
        raise ValueError("--quantiles must be strictly between 0 and 1, such as 0.1 0.5 0.9.")
    if "cumulative" in arguments and "direct" in arguments:
        raise ValueError("--direct skips periods, so it has no sum over them. Leave one out.")
    inputs = given(arguments, ["file", "future"]).values()
    if list(inputs).count(panel_options.STANDARD_INPUT) > 1:
        raise ValueError("Only one of FILE and --future can come from standard input.")
    check_outputs(arguments)
    if "evaluate_formula" in arguments and "update" not in arguments:
        raise ValueError("--evaluate-formula is for --update. Leave it out.")


def _table(forecast: Forecast, arguments: argparse.Namespace, layout: Layout) -> pd.DataFrame:
    """A row per unit and step, whose last column is the period."""
    tables = []
    for step in forecast.steps if "all_steps" in arguments else [forecast]:
        tables.append(table := step.to_frame(**given(arguments, ["quantiles"])))
        if step._predictive.labels:
            for label, probabilities in step.probabilities().items():
                table[f"p_{short(label)}"] = probabilities
        table.insert(
            len(table.columns), str(layout.time), str(short(step.time)), allow_duplicates=True
        )
    by_step = pd.concat(tables)
    return by_step.iloc[forecast.units.get_indexer(by_step.index).argsort(kind="stable")]


def _draw(forecasts: list[Forecast], output: Path) -> None:
    with drawing(output, 10, 4 * len(forecasts)) as figure:
        rows = figure.subplots(len(forecasts), 2, squeeze=False)
        for forecast, (densities, fan) in zip(forecasts, rows, strict=True):
            forecast.plot(ax=densities)
            forecast.plot_fan(ax=fan)
