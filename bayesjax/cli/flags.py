"""The arguments of each command. One that is not given keeps the library's default."""

import argparse
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Any

Parser = argparse.ArgumentParser
FIGURES = "as .png, .pdf or .svg"


def given(arguments: argparse.Namespace, names: Iterable[str]) -> dict[str, Any]:
    """Those of the named options that the user gave."""
    return {name: getattr(arguments, name) for name in names if name in arguments}


def named(names: Iterable[str]) -> str:
    """Options as the user types them, for a message."""
    return ", ".join(f"--{name.replace('_', '-')}" for name in names)


def demo(parser: Parser) -> None:
    """Forecast the 1987 wages of 545 men, and score the forecasts."""
    parser.add_argument(
        "-o", "--output", dest="plot", type=path, default=Path("bayesjax-demo.png"),
        metavar="FIGURE", help="where to write the figure (default: %(default)s)",
    )  # fmt: skip
    _sampling(parser)


def forecast(parser: Parser) -> None:
    """Write each unit's forecast: its mean, sd and quantiles, and any categories' probabilities."""
    _data(parser)
    add = parser.add_argument
    add_file = partial(add, type=path, metavar="FILE")
    add_file(
        "-o", "--output", metavar="OUT.csv",
        help="write the forecasts as .csv, .tsv, .xlsx, .dta, .parquet or .json "
        "(default: CSV on standard output)",
    )  # fmt: skip
    add("--horizon", type=int, default=1, help="periods ahead (default: 1)")
    add("--direct", action="store_true", help="model the horizon in one step, without iterating")
    add("--all-steps", action="store_true", help="also write every shorter horizon")
    add("--cumulative", action="store_true", help="forecast the sum over the horizon")
    add("--quantiles", nargs="+", type=float, metavar="P", help="default: 0.05 0.25 0.5 0.75 0.95")
    add(
        "--absent",
        choices=["skip", "carry"],
        help="skip the units that are missing in the last period, or carry them forward",
    )
    add_file("--future", help="covariates after the last period, by unit or for all units")
    add_file("--plot", help=f"draw some units' forecasts, {FIGURES}")
    add_file("--save", help="keep the fit, for bayesjax.load")
    add_file(
        "--update",
        metavar="FIT",
        help="add the rows of FILE to this saved fit, in place of a new model",
    )
    add(
        "--evaluate-formula",
        action="store_true",
        help="let --update compute the formula in FIT, which can run any code",
    )
    add_file("--checkpoint", help="save the sampler's progress in this file, and resume from it")
    _model(parser)
    _sampling(parser)


def backtest(parser: Parser) -> None:
    """Score forecasts of a panel's last periods, beside simple baselines."""
    _data(parser)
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
    add("--plot", type=path, metavar="FILE", help=f"draw the log scores, {FIGURES}")
    _model(parser)
    _sampling(parser)


def montecarlo(parser: Parser) -> None:
    """Score predictors on simulated panels. Run it again to resume."""
    add: Callable[..., Any] = parser.add_argument
    need = partial(add, required=True)
    need(
        "--panels",
        type=int,
        metavar="N",
        help="panels to simulate, including those already finished",
    )
    need("--out", type=path, metavar="DIR", help="the study's folder")
    add("--plot", type=path, metavar="FILE", help=f"draw the log scores, {FIGURES}")
    add("--quiet", dest="progress", action="store_false", help="no progress bar or timing")
    add = parser.add_mutually_exclusive_group().add_argument
    add("--workers", type=int, help="local processes (default: one per core)")
    add("--scheduler", dest="client", metavar="ADDRESS", help="run on this Dask cluster instead")
    add = _group(parser, "study")
    add(
        "--design",
        required=True,
        help="degenerate, normal, skewed, fat-tail, bimodal or general; binary, ordinal or count",
    )
    add("--predictors", nargs="+", metavar="NAME", help="default: those that Liu (2018) compares")
    add("--units", dest="n_units", type=int, metavar="N", help="units per panel (default: 1000)")
    add("--periods", dest="n_periods", type=int, metavar="T", help="periods (default: 6)")
    add("--beta", type=float, help="the true persistence (default: 0.8)")
    add("--sigma2", type=float, help="the true variance of the shocks (default: 0.25)")
    add(
        "--sweep", nargs="+", type=setting_and_values, metavar="NAME=A,B",
        help="run every combination of these values of design, units, periods, beta or sigma2",
    )  # fmt: skip
    add("--priors", choices=["paper"], help="use the priors of Liu (2018)")
    add("--draws", type=int, help="draws per chain (default: 400)")
    add("--warmup", type=int, help="burn-in iterations (default: 200)")
    add("--chains", type=int, help="chains per fit (default: 1)")
    add("--seed", type=int, help="default: 0")


def _group(parser: Parser, title: str, description: str | None = None) -> Callable[..., None]:
    """Adds options under this title, which then lists their names among the parsed arguments."""
    group = parser.add_argument_group(title, description)
    names: list[str] = []
    parser.set_defaults(**{title: names})
    return lambda *flags, **options: names.append(group.add_argument(*flags, **options).dest)


def _data(parser: Parser) -> None:
    add = parser.add_argument
    add(
        "file", type=path, metavar="FILE", nargs="?", default=None,
        help="a table, such as CSV, .xlsx, .dta or .parquet; or - for standard input",
    )  # fmt: skip
    add("--y", nargs="+", action="extend", help="the outcome's column, or several for a panel VAR")
    add("--unit", help="the units' column, or several: state,county")
    add(
        "--time",
        help="the periods' column, or several: year,quarter; or none, for rows in no order",
    )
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


def _model(parser: Parser) -> None:
    """Each is the switch of `PanelModel` of its name, unless `panel_options.switches` says not."""
    add = _group(parser, "model", "What you leave out is picked from the data.")
    add_columns = partial(add, nargs="+", metavar="COLUMN")
    add_bound = partial(add, type=bound, metavar="BOUND")
    add("--plain", action="store_true", help="use PanelModel's defaults, and not auto's")
    add_columns("--common", help="covariates with one coefficient")
    add_columns("--varying", help="covariates with a coefficient per unit")
    add_columns(
        "--predetermined",
        nargs="*",
        help="covariates that respond to past outcomes, or no name for none",
    )
    add_columns(
        "--continuous",
        help="those of several outcomes to take as continuous, though they do not look it",
    )
    add_columns(
        "--exogenous",
        help="covariates of several outcomes to take as free of feedback, though they show it",
    )
    add("--groups", metavar="COLUMN", help="each unit's group, whose members share shocks")
    add(
        "--shrinkage",
        choices=["lasso", "horseshoe"],
        help="shrink the coefficients of many covariates",
    )
    add("--lags", type=int, help="lags of the outcome (default: 1)")
    add("--covariate-lag", type=int, metavar="LAG", help="lag of the covariates (default: 1)")
    add_columns(
        "--lag-of",
        type=column_and_lag,
        metavar="COLUMN=LAG",
        help="other lags for particular covariates, such as w=0 or w=0,1",
    )
    add(
        "--transform",
        choices=["log", "asinh", "logit", "none"],
        help="transform the outcome before fitting",
    )
    add_bound("--lower", help="a lower bound at which outcomes pile up, such as 0; or none")
    add_bound("--upper", help="likewise, a ceiling; or none")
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
    add("--trials", metavar="COLUMN", help="the number of trials, of which y counts the successes")
    add_switch = partial(add, action=argparse.BooleanOptionalAction)
    add(
        "--seasons",
        type=cycle,
        metavar="PERIODS",
        help="the length of a seasonal cycle, such as 12; or none",
    )
    add_switch("--sticky", help="let an outcome repeat the last one exactly, as a price does")
    add_switch("--increments", help="model the rises of a running total")
    add(
        "--absent-rows",
        choices=["zero", "unobserved"],
        help="the outcome of a unit in a period in which it has no row",
    )
    add(
        "--history",
        type=int,
        metavar="CHANGES",
        help="how many past changes in the outcome to use as regressors",
    )
    add_switch("--volatility", help="let the shocks' variance change over time")
    add("--effects", help="pooled, flat, normal, dp, dpm or mglrx (default)")
    add("--variances", help="common, flat, inverse-gamma, dp, dpm (default) or mglrx")
    add("--shocks", help="normal, student (default) or skewed")
    add("--no-time-effects", dest="time_effects", action="store_false", help="omit period effects")
    add_columns(
        "--condition-on",
        help="columns whose first values mglrx conditions on (default: the outcome)",
    )
    add("--priors", choices=["paper"], help="use the priors of Liu (2018)")


def _sampling(parser: Parser) -> None:
    """The arguments of `fit`."""
    add = _group(parser, "sampling")
    add("--draws", type=int, help="draws per chain (default: until they converge)")
    add(
        "--until-ess",
        type=float,
        metavar="ESS",
        help="go on until this effective sample size (default: 400, unless --draws is given)",
    )
    add("--warmup", type=int, help="burn-in iterations (default: 1000)")
    add("--chains", type=int, help="default: 4")
    add("--thin", type=int, help="keep one iteration in this many (default: 1)")
    add("--seed", type=int, help="default: 0")
    add("--dtype", help="float64 (default), or float32 for most GPUs")
    add("--quiet", dest="progress", action="store_false", help="no progress bar or summary")


# argparse names the functions below in its messages.
def path(text: str) -> Path:
    """Shells leave the ~ of --output=~/file as it is."""
    return Path(text).expanduser()


def bound(text: str) -> float | None:
    """A number, or 'none'."""
    return None if text.lower() == "none" else float(text)


def cycle(text: str) -> int:
    """A whole number, or 'none'."""
    return False if text.lower() == "none" else int(text)


def column_and_lag(text: str) -> tuple[str, list[int]]:
    """From COLUMN=LAG, or COLUMN=LAG,LAG."""
    column, lags = text.rsplit("=", 1)
    return column, [int(lag) for lag in lags.split(",")]


def setting_and_values(text: str) -> tuple[str, list[Any]]:
    """From NAME=A,B."""
    name, values = text.split("=")
    name = {"units": "n_units", "periods": "n_periods"}.get(name, name)
    kind = int if name.startswith("n_") else float if name in ("beta", "sigma2") else str
    return name, [kind(value) for value in values.split(",")]
