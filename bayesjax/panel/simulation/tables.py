"""A panel study's results in the form of the paper's Tables 5.2 and 5.5."""

from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd

from bayesjax.errors import DataError, check_choice, counted
from bayesjax.montecarlo.storage import ERROR, REPLICATION
from bayesjax.panel.forecasts.comparison import equal_accuracy_test
from bayesjax.panel.simulation.studies import ORACLE, SWEEP_PREFIX, SWEPT
from bayesjax.results.axes import axes_or_new
from bayesjax.results.convergence import LARGEST_R_HAT, SMALLEST_ESS

if TYPE_CHECKING:
    from matplotlib.axes import Axes

STARS = (0.1, 0.05, 0.01)


def study_table(results: pd.DataFrame) -> pd.DataFrame:
    """One row per predictor, from the rows that a `study` returns or stores.

    The oracle's `mse` and `lps_n` are its mean scores. The others' are relative to it, on the
    same panels: the MSE in percent above, and LPS x N as a difference. `mse_se` and `lps_n_se`
    are Monte Carlo standard errors. `dm_pvalue` and `ag_pvalue` test equal accuracy with the
    first predictor, treating panels as the independent units. `failed` counts fits that gave no
    forecast; `not_converged` counts fits that would have warned, which stay in the means,
    and `beta_not_converged` those among them whose R-hat or ESS falls short for beta itself.
    `lps_n_loss` is what matters for forecasts: about how much longer chains would add to `lps_n`.

    Args:
        results: The rows of a study's `run`, or of `bayesjax.montecarlo.read_results`. Those of a
            sweep give a block of rows for each setting, under further levels of the index.

    Returns:
        A data frame indexed by predictor, with the oracle first.

    Raises:
        DataError: If no replication has finished.
    """
    if not (swept := _swept(results)):
        return _one_table(results)
    is_lost = results[ERROR].notna()
    blocks = results[~is_lost].groupby([SWEEP_PREFIX + name for name in swept], sort=False)
    tables = {key: _one_table(pd.concat([rows, results[is_lost]])) for key, rows in blocks}
    return pd.concat(tables, names=[*swept, "predictor"])


def _swept(results: pd.DataFrame) -> list[str]:
    return [name for name in SWEPT if f"{SWEEP_PREFIX}{name}" in results]


def plot_study(
    results: pd.DataFrame, score: Literal["lps_n", "mse"] = "lps_n", *, ax: "Axes | None" = None
) -> "Axes":
    """Each predictor's distance from the oracle in every setting, with two standard errors.

    Args:
        results: As for `study_table`.
        score: "lps_n" for the log score times N, or "mse".
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes that were drawn on.
    """
    check_choice("score", score, ("lps_n", "mse"))
    table, ax = study_table(results), axes_or_new(ax)
    names, settings = table.index.get_level_values(-1), [""] * len(table)
    if table.index.nlevels > 1:
        settings = [
            ", ".join(
                f"{name} = {value}"
                for name, value in zip(table.index.names[:-1], key, strict=False)
            )
            for key in table.index
        ]
    places, labels = pd.factorize(pd.Index(settings))
    predictors = names.drop(ORACLE).unique()
    ax.set_xscale("symlog", linthresh=1)  # First, so that the margins are measured on this scale.
    for turn, name in enumerate(predictors):
        own, offset = table[names == name], 0.7 * ((turn + 0.5) / len(predictors) - 0.5)
        ax.errorbar(
            own[score],
            places[names == name] + offset,
            xerr=2 * own[f"{score}_se"],
            fmt="o",
            markersize=4,
            label=name,
        )
    ax.axvline(0, color="black", linewidth=0.8)
    ax.xaxis.set_major_formatter("{x:g}")
    ax.set_yticks(range(len(labels)), labels)
    ax.set_ylim(len(labels) - 0.5, -0.5)
    ax.set_xlabel(
        "LPS x N less the oracle's" if score == "lps_n" else "MSE, percent above the oracle's"
    )
    ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    return ax


def _one_table(results: pd.DataFrame) -> pd.DataFrame:
    finished = results[results[ERROR].isna()]
    if "predictor" not in finished or finished.empty:
        errors = results[ERROR].dropna()
        cause = f" The first error: {errors.iloc[0]}" if len(errors) else ""
        raise DataError(f"There is no finished replication of a panel study.{cause}")
    names = list(finished["predictor"].unique())
    mse, lps, converged = (
        finished.pivot(index=REPLICATION, columns="predictor", values=column).astype(float)
        for column in ("mse", "lps_n", "converged")
    )
    is_beta_poor = (finished["r_hat_beta"] > LARGEST_R_HAT) | (finished["ess_beta"] < SMALLEST_ESS)
    losses, rows = finished.reindex(columns=["lps_n_loss"])["lps_n_loss"], {}
    for name in names:
        own, score = mse[name].dropna(), lps[name].dropna()
        level, error = own.mean(), own.sem()
        if name != ORACLE:
            oracle, score = mse[ORACLE][own.index], (score - lps[ORACLE]).dropna()
            ratio = own.mean() / oracle.mean()
            level, error = 100 * (ratio - 1), 100 * (own - ratio * oracle).sem() / oracle.mean()
        dm, ag = (
            equal_accuracy_test((t[name] - t[names[1]]).dropna().to_numpy())[1] for t in (mse, lps)
        )
        rows[name] = {
            "mse": level,
            "mse_se": error,
            "dm_pvalue": dm,
            "lps_n": score.mean(),
            "lps_n_se": score.sem(),
            "ag_pvalue": ag,
            "failed": results[REPLICATION].nunique() - len(own),
            "not_converged": int((converged[name][own.index] == 0).sum()),
            "beta_not_converged": int((finished["predictor"][is_beta_poor] == name).sum()),
            "lps_n_loss": losses[finished["predictor"] == name].mean(),
        }
    return pd.DataFrame.from_dict(rows, orient="index")


def format_table(results: pd.DataFrame) -> str:
    """The table as text, under a line of the study's settings."""
    table, settings = study_table(results), results.attrs["settings"]
    data, fits = settings["simulate"], settings["evaluate"]

    def cell(value: float, pvalue: float, style: str) -> str:
        stars = "*" * sum(pvalue < level for level in STARS)
        return "" if np.isnan(value) else style.format(value) + stars.ljust(len(STARS))

    def error(value: float, style: str) -> str:
        return "" if np.isnan(value) else f"({style.format(value)})"

    rows = {}
    for name, row in table.iterrows():
        is_oracle = ORACLE in (name if isinstance(name, tuple) else [name])
        mse, lps = ("{:.4f}", "{:.1f}") if is_oracle else ("{:.2f}%", "{:.2f}")
        rows[name] = [
            cell(row["mse"], row["dm_pvalue"], mse),
            error(row["mse_se"], mse.rstrip("%")),
            cell(row["lps_n"], row["ag_pvalue"], lps),
            error(row["lps_n_se"], lps),
            "" if np.isnan(row["lps_n_loss"]) else f"{row['lps_n_loss']:.2f}",
            *(int(row[count]) for count in ("failed", "beta_not_converged")),
        ]
    columns = [
        "MSE   ",
        "(s.e.)",
        "LPS x N   ",
        "(s.e.)",
        "MCMC loss",
        "failed",
        "beta unconverged",
    ]
    text = pd.DataFrame(rows.values(), table.index, columns).to_string()
    shown = {"n_units": "N", "n_periods": "T", "beta": "beta", "sigma2": "sigma2"}
    swept = data.get("sweep", {})
    fixed = [
        f"{label} = {data[name]}, " for name, label in shown.items() if name in data.keys() - swept
    ]
    return (
        f"Design {', '.join(swept.get('design', [data['design']]))}: "
        f"{counted(results[REPLICATION].nunique(), 'panel')}, {''.join(fixed)}"
        f"{fits['priors'] or 'default'} priors, seed {settings['seed']}\n\n{text}\n\n"
        "Predictors are relative to the oracle: MSE in percent above it, LPS x N as a difference.\n"
        "The MCMC loss is about how much longer chains would add to LPS x N.\n"
        "Diebold-Mariano and Amisano-Giacomini tests against "
        f"{table.index.get_level_values(-1)[1]}: * 10%, ** 5%, *** 1%."
    )
