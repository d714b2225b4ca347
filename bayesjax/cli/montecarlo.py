"""`bayesjax montecarlo`."""

import argparse
from typing import Any

import bayesjax
from bayesjax.cli.options import check_figure, check_outputs, given, path, save_figure

PURPOSE = "Score predictors on simulated panels. Run it again to resume."
STUDY_OPTIONS = (
    "predictors",
    "n_units",
    "n_periods",
    "priors",
    "draws",
    "warmup",
    "chains",
    "seed",
    "beta",
    "sigma2",
)


def add_options(parser: argparse.ArgumentParser) -> None:
    """The command's arguments."""
    add = parser.add_argument
    add(
        "--design",
        required=True,
        help="degenerate, normal, skewed, fat-tail, bimodal or general; binary, ordinal or count",
    )
    add(
        "--panels",
        required=True,
        type=int,
        metavar="N",
        help="panels to simulate, including those already finished",
    )
    add("--out", required=True, type=path, metavar="DIR", help="the study's folder")
    add("--predictors", nargs="+", metavar="NAME", help="default: those that Liu (2018) compares")
    add("--units", dest="n_units", type=int, metavar="N", help="units per panel (default: 1000)")
    add("--periods", dest="n_periods", type=int, metavar="T", help="periods (default: 6)")
    add("--beta", type=float, help="the true persistence (default: 0.8)")
    add("--sigma2", type=float, help="the true variance of the shocks (default: 0.25)")
    add(
        "--sweep", nargs="+", type=setting_and_values, metavar="NAME=A,B",
        help="run every combination of these values of design, units, periods, beta or sigma2",
    )  # fmt: skip
    add("--plot", type=path, metavar="FILE", help="draw the log scores, as .png, .pdf or .svg")
    add("--priors", choices=["paper"], help="use the priors of Liu (2018)")
    add("--draws", type=int, help="draws per chain (default: 400)")
    add("--warmup", type=int, help="burn-in iterations (default: 200)")
    add("--chains", type=int, help="chains per fit (default: 1)")
    add("--seed", type=int, help="default: 0")
    add("--quiet", dest="progress", action="store_false", help="no progress bar or timing")
    add = parser.add_mutually_exclusive_group().add_argument
    add("--workers", type=int, help="local processes (default: one per core)")
    add("--scheduler", dest="client", metavar="ADDRESS", help="run on this Dask cluster instead")


def setting_and_values(text: str) -> tuple[str, list[Any]]:
    """From NAME=A,B. argparse names this function in its message."""
    name, values = text.split("=")
    name = {"units": "n_units", "periods": "n_periods"}.get(name, name)
    kind = int if name.startswith("n_") else float if name in ("beta", "sigma2") else str
    return name, [kind(value) for value in values.split(",")]


def run(arguments: argparse.Namespace) -> None:
    """Run the study, and print its table."""
    from bayesjax.errors import check_count
    from bayesjax.panel.simulation.tables import format_table

    check_count("--panels", arguments.panels, 1)
    if "plot" in arguments:
        check_outputs([arguments.plot])
        check_figure(arguments.plot)
    sweep = dict(swept := getattr(arguments, "sweep", []))
    if len(sweep) < len(swept):
        raise ValueError("--sweep names a setting twice. List its values once, with commas.")
    study = bayesjax.panel.study(arguments.design, **given(arguments, STUDY_OPTIONS), sweep=sweep)
    where = given(arguments, ["workers", "client", "progress"])
    results = study.run(arguments.panels, arguments.out, **where)
    print(format_table(results))
    if "plot" in arguments:
        from matplotlib.figure import Figure

        figure = Figure(figsize=(8, 2 + len(results) / arguments.panels / 10), layout="constrained")
        bayesjax.panel.plot_study(results, ax=figure.subplots())
        save_figure(figure, arguments.plot)
