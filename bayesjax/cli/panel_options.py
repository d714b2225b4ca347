"""How `forecast` and `backtest` read a panel and choose its model, given their options."""

import argparse
import sys
from pathlib import Path
from typing import Any

import pandas as pd

import bayesjax
from bayesjax.cli.flags import given, named, path
from bayesjax.io.tables import read_by_line

VAR_SWITCHES = "common lags variances shocks time_effects covariate_lag transform"
# Flags of a panel VAR, with what does their job for one outcome.
JOINT_ONLY = {"continuous": "--family none", "exogenous": "--predetermined"}
STANDARD_INPUT = Path("-")


def settle_outcomes(arguments: argparse.Namespace) -> None:
    """A list of outcomes takes in a FILE that follows it. One outcome is no list."""
    names = getattr(arguments, "y", [])
    if arguments.file is None:
        if len(names) < 2:
            raise ValueError("Name the FILE to read.")
        arguments.file = path(names.pop())
    if len(names) == 1:
        arguments.y = names[0]


def is_joint(arguments: argparse.Namespace) -> bool:
    """Whether there are several outcomes."""
    return isinstance(getattr(arguments, "y", None), list)


def var_switches(arguments: argparse.Namespace) -> dict[str, Any]:
    """Those that the user gave, for several outcomes."""
    chosen = switches(arguments)
    flags = chosen | given(arguments, ["direct", "absent", "wide", "predictors"])
    if others := sorted(flags.keys() - VAR_SWITCHES.split()):
        raise ValueError(f"Several outcomes make a panel VAR, which has no {named(others)}.")
    return chosen | given(arguments, JOINT_ONLY)


def columns(arguments: argparse.Namespace, data: pd.DataFrame) -> tuple[Any, Any, Any]:
    """y, unit and time. Commas part several columns, unless the data have one of that name."""
    y, *keys = _names(arguments)
    unit, time = (key if key in data or "," not in key else key.split(",") for key in keys)
    return y, unit, None if time == "none" and time not in data else time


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
    for name, for_one in JOINT_ONLY.items():
        if name in arguments and not is_joint(arguments):
            raise ValueError(f"--{name} is for several outcomes. For one, use {for_one}.")
    indirect = ("plain", "shrinkage", "exposure", "trials", "link", "lag_of", *JOINT_ONLY)
    chosen = given(arguments, (name for name in arguments.model if name not in indirect))
    chosen |= {name: None for name in ("transform", "family") if chosen.get(name) == "none"}
    if "shrinkage" in arguments:
        chosen["priors"] = bayesjax.panel.Priors(
            shrinkage=arguments.shrinkage, paper="priors" in chosen
        )
    if "exposure" in arguments:
        if chosen.get("family", "count") != "count":
            raise ValueError("--exposure is for counts. Leave it out, or use --family count.")
        chosen["family"] = bayesjax.panel.Count(arguments.exposure)
    if "trials" in arguments:
        if "family" in chosen:
            raise ValueError(
                "--trials gives the binomial family. Leave out --family and --exposure."
            )
        chosen["family"] = bayesjax.panel.Binomial(arguments.trials)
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


def read_panel(arguments: argparse.Namespace) -> pd.DataFrame:
    """FILE as a long table."""
    y, _, time = _names(arguments)
    table = read(arguments, arguments.file, **given(arguments, ["sheet", "wide"]))
    return table.rename(columns={"value": y, "time": time}) if "wide" in arguments else table


def read(arguments: argparse.Namespace, file: Path, **options: Any) -> pd.DataFrame:
    """Any table of the command."""
    ids = [arguments.unit, *arguments.unit.split(","), *given(arguments, ["groups"]).values()]
    options |= given(arguments, ["encoding", "decimal", "keep_codes"]) | {"ids": ids}
    return read_by_line(sys.stdin.buffer if file == STANDARD_INPUT else file, **options)
