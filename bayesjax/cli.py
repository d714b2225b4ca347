"""The `bayesjax` command. Heavy imports wait until a subcommand runs."""

import argparse
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import bayesjax
from bayesjax.interrupts import whole_fits_only

BAD_INPUT, INTERRUPTED = 2, 130
# The arguments that go to PanelModel and to fit(), when given; their defaults live there.
MODEL_OPTIONS = (
    "common", "varying", "lags", "effects", "variances", "shocks", "time_effects", "condition_on",
    "priors", "covariate_lag",
)  # fmt: skip
FIT_OPTIONS = ("draws", "warmup", "chains", "seed", "thin", "progress", "dtype")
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


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    arguments = _parser().parse_args(argv)
    with warnings.catch_warnings(), whole_fits_only():
        warnings.showwarning = _show_warning
        try:
            arguments.run(arguments)
        except (ValueError, OSError, FloatingPointError) as error:
            print(f"bayesjax: error: {error}", file=sys.stderr)
            return BAD_INPUT
        except KeyboardInterrupt:
            return INTERRUPTED
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="bayesjax", description="Bayesian econometrics in JAX.")
    parser.add_argument("--version", action="version", version=bayesjax.__version__)
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        # Abbreviations would break whenever a flag is added.
        return commands.add_parser(
            name,
            help=purpose,
            description=purpose,
            allow_abbrev=False,
            argument_default=argparse.SUPPRESS,
        )

    demo = command("demo", "Forecast the 1987 wages of 545 men, and score the forecasts.")
    demo.add_argument(
        "-o", "--output", type=_path, default=Path("bayesjax-demo.png"), metavar="FIGURE",
        help="where to write the figure (default: %(default)s)",
    )  # fmt: skip
    demo.set_defaults(run=_demo)
    _add_sampling_options(demo)

    forecast = command("forecast", "Write each unit's forecast: its mean, sd and quantiles.")
    add = forecast.add_argument
    add("file", type=_path, metavar="FILE", help="a long table: CSV, TSV, .xlsx, .dta or .parquet")
    add("--y", required=True, help="the outcome's column")
    add("--unit", required=True, help="the column that names the units")
    add("--time", required=True, help="the column of periods")
    add("-o", "--output", type=_path, metavar="OUT.csv", help="default: standard output")
    add("--horizon", type=int, default=1, help="periods ahead (default: 1)")
    add("--future", type=_path, metavar="FILE", help="covariates after the last period")
    add("--checkpoint", type=_path, metavar="FILE", help="keep the run here, and resume from it")
    add = forecast.add_argument_group("reading the file, where it is unclear").add_argument
    add("--encoding", help="for text that is not Unicode, such as cp1250")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")
    add("--sheet", help="the sheet of FILE, in a workbook with several tables")
    add = forecast.add_argument_group("model").add_argument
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
    forecast.set_defaults(run=_forecast)
    _add_sampling_options(forecast)

    study = command("montecarlo", "Score predictors on simulated panels. Run it again to resume.")
    add = study.add_argument
    add("--design", required=True, help="degenerate, skewed, fat-tail, bimodal or general")
    add("--panels", required=True, type=int, metavar="N", help="how many, counting those done")
    add("--out", required=True, type=_path, metavar="DIR", help="the study's folder")
    add("--predictors", nargs="+", metavar="NAME", help="default: those in the paper's table")
    add("--units", dest="n_units", type=int, metavar="N", help="units per panel (default: 1000)")
    add("--periods", dest="n_periods", type=int, metavar="T", help="periods (default: 6)")
    add("--priors", choices=["paper"], help="use the priors of Liu (2018)")
    add("--draws", type=int, help="draws per chain (default: 400)")
    add("--warmup", type=int, help="sweeps to discard first (default: 200)")
    add("--chains", type=int, help="chains per fit (default: 1)")
    add("--seed", type=int, help="default: 0")
    add("--quiet", dest="progress", action="store_false", help="no progress bar or timing")
    add = study.add_mutually_exclusive_group().add_argument
    add("--workers", type=int, help="local processes (default: one per core)")
    add("--scheduler", dest="client", metavar="ADDRESS", help="run on this Dask cluster instead")
    study.set_defaults(run=_montecarlo)
    return parser


def _add_sampling_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("sampling").add_argument
    add("--draws", type=int, help="draws per chain (default: 1000)")
    add("--warmup", type=int, help="sweeps to discard first (default: 1000)")
    add("--chains", type=int, help="default: 4")
    add("--thin", type=int, help="keep one sweep in this many (default: 1)")
    add("--seed", type=int, help="default: 0")
    add("--dtype", help="float64 (default), or float32 for most GPUs")
    add("--quiet", dest="progress", action="store_false", help="no progress bar or summary")


def _given(arguments: argparse.Namespace, names: Sequence[str]) -> dict[str, Any]:
    return {name: getattr(arguments, name) for name in names if name in arguments}


def _demo(arguments: argparse.Namespace) -> None:
    from bayesjax.panel.demo import run_demo

    _check_writable(arguments.output)
    bayesjax.enable_compilation_cache()
    print(run_demo(arguments.output, _given(arguments, FIT_OPTIONS)))


def _forecast(arguments: argparse.Namespace) -> None:
    from bayesjax.data.tables import write_csv
    from bayesjax.errors import check_count
    from bayesjax.mcmc.draws import Settings

    check_count("--horizon", arguments.horizon, 1)
    Settings(**_given(arguments, FIT_OPTIONS))
    inputs = _given(arguments, ["file", "future"])
    if "output" in arguments:
        _check_writable(arguments.output, *inputs.values())
    options = _given(arguments, ["encoding", "decimal"])
    options["ids"] = [arguments.unit]
    tables = {
        "file": bayesjax.read_table(arguments.file, **options, **_given(arguments, ["sheet"]))
    }
    if "future" in arguments:
        tables["future"] = bayesjax.read_table(arguments.future, **options)
    bayesjax.enable_compilation_cache()
    model = bayesjax.PanelModel(
        tables["file"],
        arguments.y,
        arguments.unit,
        arguments.time,
        **_given(arguments, MODEL_OPTIONS),
    )
    fit = model.fit(**_given(arguments, [*FIT_OPTIONS, "checkpoint"]))
    if "progress" not in arguments:
        print(fit, file=sys.stderr)
    seed = _given(arguments, ["seed"])
    table = fit.forecast(arguments.horizon, tables.get("future"), **seed).to_frame()
    write_csv(table, getattr(arguments, "output", sys.stdout))


def _montecarlo(arguments: argparse.Namespace) -> None:
    from bayesjax.errors import check_count
    from bayesjax.panel.study_tables import format_table

    check_count("--panels", arguments.panels, 1)
    bayesjax.enable_compilation_cache()
    study = bayesjax.panel.study(arguments.design, **_given(arguments, STUDY_OPTIONS))
    where = _given(arguments, ["workers", "client", "progress"])
    print(format_table(study.run(arguments.panels, arguments.out, **where)))


def _path(text: str) -> Path:
    """Shells leave the ~ of --output=~/file as it is."""
    return Path(text).expanduser()


def _check_writable(output: Path, *inputs: Path) -> None:
    from bayesjax.data.files import check_writable

    check_writable(output)
    if any(output.resolve() == path.resolve() for path in inputs):
        raise ValueError(f"{output} is also an input, and would be overwritten. Name another file.")


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"bayesjax: warning: {message}", file=sys.stderr)
