"""`bayesjax montecarlo`."""

import argparse

import bayesjax
from bayesjax.cli.flags import given
from bayesjax.cli.outputs import check_outputs, drawing
from bayesjax.errors import check_count
from bayesjax.panel.simulation.tables import format_table


def run(arguments: argparse.Namespace) -> None:
    """Run the study, and print its table."""
    check_count("--panels", arguments.panels, 1)
    check_outputs(arguments)
    settings = given(arguments, arguments.study)
    swept = settings.pop("sweep", [])
    if len(dict(swept)) < len(swept):
        raise ValueError("--sweep names a setting twice. List its values once, with commas.")
    study = bayesjax.panel.study(**settings, sweep=dict(swept))
    where = given(arguments, ["workers", "client", "progress"])
    results = study.run(arguments.panels, arguments.out, **where)
    print(format_table(results))
    if "plot" in arguments:
        with drawing(arguments.plot, 8, 2 + len(results) / arguments.panels / 10) as figure:
            bayesjax.panel.plot_study(results, ax=figure.subplots())
