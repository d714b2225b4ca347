"""The options with which `forecast` and `backtest` read a panel and choose its model."""

import argparse
import shutil
import sys
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING, Any

import bayesjax
from bayesjax.cli.options import given, path

if TYPE_CHECKING:
    import pandas as pd

SWITCHES = (
    "common", "varying", "lags", "effects", "variances", "shocks", "time_effects", "condition_on",
    "priors", "covariate_lag", "history", "volatility", "transform", "lower", "predetermined",
    "upper", "family", "groups",
)  # fmt: skip
VAR_SWITCHES = (
    "common",
    "lags",
    "variances",
    "shocks",
    "time_effects",
    "covariate_lag",
    "transform",
)
STANDARD_INPUT = Path("-")


def add_data_options(parser: argparse.ArgumentParser) -> None:
    """The file, its columns, and how to read it."""
    add = parser.add_argument
    add(
        "file", type=path, metavar="FILE", nargs="?", default=None,
        help="a table, such as CSV, .xlsx, .dta or .parquet; or - for standard input",
    )  # fmt: skip
    add("--y", nargs="+", action="extend", help="the outcome's column, or several for a panel VAR")
    add("--unit", help="the units' column, or several: state,county")
    add("--time", help="the periods' column, or several: year,quarter")
    add(
        "--wide",
        action="store_true",
        help="FILE has a column per period, so needs no --y or --time",
    )
    add = parser.add_argument_group("reading the file, where it is unclear").add_argument
    add("--encoding", help="for text that is not Unicode, such as cp1250")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")
    add("--sheet", help="the sheet of a workbook, or the file of an archive, to read")
    add(
        "--keep-codes", action="store_true", help="keep labelled codes such as -9 'refused' as data"
    )


def add_model_options(parser: argparse.ArgumentParser) -> None:
    """The switches of `PanelModel`."""
    group = parser.add_argument_group("model", "What you leave out is picked from the data.")
    add = group.add_argument
    add("--plain", action="store_true", help="pick nothing, and use PanelModel's defaults")
    add("--common", nargs="+", metavar="COLUMN", help="covariates with one coefficient")
    add("--varying", nargs="+", metavar="COLUMN", help="covariates with a coefficient per unit")
    add(
        "--predetermined",
        nargs="+",
        metavar="COLUMN",
        help="covariates that respond to past outcomes",
    )
    add(
        "--continuous",
        nargs="+",
        metavar="COLUMN",
        help="those of several outcomes to take as continuous, though they do not look it",
    )
    add("--groups", metavar="COLUMN", help="each unit's group, whose members share shocks")
    add(
        "--shrinkage",
        choices=["lasso", "horseshoe"],
        help="shrink the coefficients of many covariates",
    )
    add("--lags", type=int, help="lags of the outcome (default: 1)")
    add("--covariate-lag", type=int, metavar="LAG", help="lag of the covariates (default: 1)")
    add(
        "--lag-of",
        nargs="+",
        type=column_and_lag,
        metavar="COLUMN=LAG",
        help="other lags for particular covariates, such as w=0 or w=0,1",
    )
    add(
        "--transform", choices=["log", "asinh", "none"], help="transform the outcome before fitting"
    )
    add(
        "--lower",
        type=bound,
        metavar="BOUND",
        help="a lower bound at which outcomes pile up, such as 0; or none",
    )
    add("--upper", type=bound, metavar="BOUND", help="likewise, a ceiling; or none")
    add(
        "--family",
        choices=["binary", "ordinal", "count", "none"],
        help="the kind of outcome; none is a continuous one",
    )
    add(
        "--link",
        choices=["logit", "probit"],
        help="for a binary or ordinal family (default: logit)",
    )
    add("--exposure", metavar="COLUMN", help="the size that a count is in proportion to")
    add(
        "--history",
        type=int,
        metavar="CHANGES",
        help="how many past changes in the outcome to use as regressors",
    )
    add(
        "--volatility",
        action=argparse.BooleanOptionalAction,
        help="let the shocks' variance change over time",
    )
    add("--effects", help="pooled, flat, normal, dp, dpm or mglrx (default)")
    add("--variances", help="common, flat, inverse-gamma, dp, dpm (default) or mglrx")
    add("--shocks", help="normal or student (default)")
    add("--no-time-effects", dest="time_effects", action="store_false", help="omit period effects")
    add(
        "--condition-on",
        nargs="+",
        metavar="COLUMN",
        help="columns whose first values mglrx conditions on (default: the outcome)",
    )
    add("--priors", choices=["paper"], help="use the priors of Liu (2018)")


def bound(text: str) -> float | None:
    """A number, or 'none'. argparse names this function in its message."""
    return None if text.lower() == "none" else float(text)


def column_and_lag(text: str) -> tuple[str, list[int]]:
    """From COLUMN=LAG, or COLUMN=LAG,LAG."""
    column, lag = text.rsplit("=", 1)
    return column, [int(own) for own in lag.split(",")]


def settle_outcomes(arguments: argparse.Namespace) -> None:
    """A list of outcomes takes in a FILE that follows it. One outcome is no list."""
    names = getattr(arguments, "y", [])
    if arguments.file is None:
        if len(names) < 2:
            raise ValueError("Name the FILE to read.")
        arguments.file = path(names.pop())
    if len(names) == 1:
        arguments.y = names[0]


def var_switches(arguments: argparse.Namespace) -> dict[str, Any]:
    """Those that the user gave, for several outcomes."""
    chosen = switches(arguments)
    others = [
        *chosen.keys() - set(VAR_SWITCHES),
        *given(arguments, ["direct", "absent", "wide", "predictors"]),
    ]
    if others:
        named = ", ".join(f"--{name.replace('_', '-')}" for name in sorted(others))
        raise ValueError(f"Several outcomes make a panel VAR, which has no {named}.")
    return chosen | given(arguments, ["continuous"])


def columns(arguments: argparse.Namespace, data: "pd.DataFrame") -> tuple[Any, Any, Any]:
    """y, unit and time. Commas part several columns, unless the data have one of that name."""
    y, *keys = _names(arguments)
    unit, time = (key if key in data or "," not in key else key.split(",") for key in keys)
    return y, unit, time


def _names(arguments: argparse.Namespace) -> tuple[str, str, str]:
    names = {"y": "value", "time": "time"} if "wide" in arguments else {}
    names |= given(arguments, ["y", "unit", "time"])
    if missing := [f"--{name}" for name in ("y", "unit", "time") if name not in names]:
        raise ValueError(
            f"Name the columns with {' and '.join(missing)}, or use --wide for a table with a "
            "column per period."
        )
    return names["y"], names["unit"], names["time"]


def switches(arguments: argparse.Namespace) -> dict[str, Any]:
    """Those that the user gave."""
    if "continuous" in arguments and not isinstance(getattr(arguments, "y", None), list):
        raise ValueError("--continuous is for several outcomes. For one, use --family none.")
    chosen = given(arguments, SWITCHES)
    chosen |= {name: None for name in ("transform", "family") if chosen.get(name) == "none"}
    if "shrinkage" in arguments:
        chosen["priors"] = bayesjax.panel.Priors(
            shrinkage=arguments.shrinkage, paper="priors" in chosen
        )
    if "exposure" in arguments:
        if chosen.get("family", "count") != "count":
            raise ValueError("--exposure is for counts. Leave it out, or use --family count.")
        chosen["family"] = bayesjax.panel.Count(arguments.exposure)
    if "link" in arguments:
        kinds = {"binary": bayesjax.panel.Binary, "ordinal": bayesjax.panel.Ordinal}
        if chosen.get("family") not in kinds:
            raise ValueError("--link needs --family binary or --family ordinal.")
        chosen["family"] = kinds[chosen["family"]](arguments.link)
    if "lag_of" in arguments:
        covariates = [*chosen.get("common", ()), *chosen.get("varying", ())]
        usual = dict.fromkeys(covariates, chosen.get("covariate_lag", 1))
        chosen["covariate_lag"] = usual | {
            name: [lag for column, lags in arguments.lag_of if column == name for lag in lags]
            for name, _ in arguments.lag_of
        }
    return chosen


def read_panel(arguments: argparse.Namespace) -> "pd.DataFrame":
    """FILE as a long table."""
    y, _, time = _names(arguments)
    table = read(arguments, arguments.file, **given(arguments, ["sheet", "wide"]))
    return table.rename(columns={"value": y, "time": time}) if "wide" in arguments else table


def read(arguments: argparse.Namespace, file: Path, **options: Any) -> "pd.DataFrame":
    """Any table of the command."""
    from bayesjax.io.tables import read_by_line

    ids = [arguments.unit, *arguments.unit.split(","), *given(arguments, ["groups"]).values()]
    options |= given(arguments, ["encoding", "decimal", "keep_codes"]) | {"ids": ids}
    if file != STANDARD_INPUT:
        return read_by_line(file, **options)
    with tempfile.TemporaryDirectory() as folder:  # Most formats cannot be read from a stream.
        copy = Path(folder, "standard input")
        with copy.open("wb") as target:
            shutil.copyfileobj(sys.stdin.buffer, target)
        try:
            return read_by_line(copy, **options)
        except bayesjax.DataError as error:
            raise bayesjax.DataError(str(error).replace(str(copy), copy.name)) from error
