"""`bayesjax forecast`."""

import argparse
import sys

import bayesjax
from bayesjax.cli.options import FIT_OPTIONS, add_sampling_options, check_writable, given, path

PURPOSE = "Write each unit's forecast: its mean, sd and quantiles."
MODEL_OPTIONS = (
    "common", "varying", "lags", "effects", "variances", "shocks", "time_effects", "condition_on",
    "priors", "covariate_lag",
)  # fmt: skip


def add_options(parser: argparse.ArgumentParser) -> None:
    """The command's arguments."""
    add = parser.add_argument
    add("file", type=path, metavar="FILE", help="a long table: CSV, TSV, .xlsx, .dta or .parquet")
    add("--y", required=True, help="the outcome's column")
    add("--unit", required=True, help="the column that names the units")
    add("--time", required=True, help="the column of periods")
    add("-o", "--output", type=path, metavar="OUT.csv", help="default: standard output")
    add("--horizon", type=int, default=1, help="periods ahead (default: 1)")
    add("--future", type=path, metavar="FILE", help="covariates after the last period")
    add("--checkpoint", type=path, metavar="FILE", help="keep the run here, and resume from it")
    add = parser.add_argument_group("reading the file, where it is unclear").add_argument
    add("--encoding", help="for text that is not Unicode, such as cp1250")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")
    add("--sheet", help="the sheet of FILE, in a workbook with several tables")
    add = parser.add_argument_group("model").add_argument
    add("--common", nargs="+", metavar="COLUMN", help="covariates with one coefficient")
    add("--varying", nargs="+", metavar="COLUMN", help="covariates with a coefficient per unit")
    add("--lags", type=int, help="lags of the outcome (default: 1)")
    add("--covariate-lag", type=int, metavar="LAG", help="lag of the covariates (default: 1)")
    add("--effects", help="pooled, flat, normal, dp, dpm or mglrx (default)")
    add("--variances", help="common, flat, inverse-gamma, dp, dpm (default) or mglrx")
    add("--shocks", help="normal or student (default)")
    add("--no-time-effects", dest="time_effects", action="store_false", help="omit period effects")
    add("--condition-on", nargs="+", metavar="COLUMN", help="for mglrx (default: the outcome)")
    add("--priors", choices=["paper"], help="use the priors of Liu (2018)")
    add_sampling_options(parser)


def run(arguments: argparse.Namespace) -> None:
    """Read, fit, forecast and write."""
    from bayesjax.data.tables import write_csv
    from bayesjax.errors import check_count
    from bayesjax.mcmc.draws import Settings

    check_count("--horizon", arguments.horizon, 1)
    Settings(**given(arguments, FIT_OPTIONS))
    inputs = given(arguments, ["file", "future"])
    if "output" in arguments:
        check_writable(arguments.output, *inputs.values())
    options = given(arguments, ["encoding", "decimal"])
    options["ids"] = [arguments.unit]
    tables = {"file": bayesjax.read_table(arguments.file, **options, **given(arguments, ["sheet"]))}
    if "future" in arguments:
        tables["future"] = bayesjax.read_table(arguments.future, **options)
    bayesjax.enable_compilation_cache()
    model = bayesjax.PanelModel(
        tables["file"],
        arguments.y,
        arguments.unit,
        arguments.time,
        **given(arguments, MODEL_OPTIONS),
    )
    fit = model.fit(**given(arguments, [*FIT_OPTIONS, "checkpoint"]))
    if "progress" not in arguments:
        print(fit, file=sys.stderr)
    seed = given(arguments, ["seed"])
    table = fit.forecast(arguments.horizon, tables.get("future"), **seed).to_frame()
    write_csv(table, getattr(arguments, "output", sys.stdout))
