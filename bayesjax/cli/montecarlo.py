"""`bayesjax montecarlo`."""

import argparse

import bayesjax
from bayesjax.cli.options import given, path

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
)


def add_options(parser: argparse.ArgumentParser) -> None:
    """The command's arguments."""
    add = parser.add_argument
    add("--design", required=True, help="degenerate, skewed, fat-tail, bimodal or general")
    add("--panels", required=True, type=int, metavar="N", help="how many, counting those done")
    add("--out", required=True, type=path, metavar="DIR", help="the study's folder")
    add("--predictors", nargs="+", metavar="NAME", help="default: those in the paper's table")
    add("--units", dest="n_units", type=int, metavar="N", help="units per panel (default: 1000)")
    add("--periods", dest="n_periods", type=int, metavar="T", help="periods (default: 6)")
    add("--priors", choices=["paper"], help="use the priors of Liu (2018)")
    add("--draws", type=int, help="draws per chain (default: 400)")
    add("--warmup", type=int, help="sweeps to discard first (default: 200)")
    add("--chains", type=int, help="chains per fit (default: 1)")
    add("--seed", type=int, help="default: 0")
    add("--quiet", dest="progress", action="store_false", help="no progress bar or timing")
    add = parser.add_mutually_exclusive_group().add_argument
    add("--workers", type=int, help="local processes (default: one per core)")
    add("--scheduler", dest="client", metavar="ADDRESS", help="run on this Dask cluster instead")


def run(arguments: argparse.Namespace) -> None:
    """Run the study, and print its table."""
    from bayesjax.errors import check_count
    from bayesjax.panel.simulation.tables import format_table

    check_count("--panels", arguments.panels, 1)
    study = bayesjax.panel.study(arguments.design, **given(arguments, STUDY_OPTIONS))
    where = given(arguments, ["workers", "client", "progress"])
    print(format_table(study.run(arguments.panels, arguments.out, **where)))
