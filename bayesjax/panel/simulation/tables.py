"""A panel study's results in the form of the paper's Tables 5.2 and 5.5."""

import numpy as np
import pandas as pd

from bayesjax.errors import DataError, counted
from bayesjax.montecarlo.storage import ERROR, REPLICATION
from bayesjax.panel.forecasts.comparison import equal_accuracy_test
from bayesjax.panel.simulation.studies import ORACLE
from bayesjax.results.fit import LARGEST_R_HAT, SMALLEST_ESS

STARS = (0.1, 0.05, 0.01)


def study_table(results: pd.DataFrame) -> pd.DataFrame:
    """One row per predictor, from the rows that a `study` returns or stores.

    The oracle's `mse` and `lps_n` are its mean scores. The others' are relative to it, on the
    same panels: the MSE in percent above, and LPS x N as a difference. `mse_se` and `lps_n_se`
    are Monte Carlo standard errors. `dm_pvalue` and `ag_pvalue` test equal accuracy with the
    first predictor, treating panels as the independent units. `failed` counts fits that gave no
    forecast; `not_converged` counts fits that would have warned, which stay in the means,
    and `beta_not_converged` those among them whose R-hat or ESS falls short for beta itself.
    """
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
    rows = {}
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
        mse, lps = ("{:.4f}", "{:.1f}") if name == ORACLE else ("{:.2f}%", "{:.2f}")
        rows[name] = [
            cell(row["mse"], row["dm_pvalue"], mse),
            error(row["mse_se"], mse.rstrip("%")),
            cell(row["lps_n"], row["ag_pvalue"], lps),
            error(row["lps_n_se"], lps),
            *(int(row[count]) for count in ("failed", "not_converged", "beta_not_converged")),
        ]
    columns = ["MSE   ", "(s.e.)", "LPS x N   ", "(s.e.)", "failed", "not converged", "for beta"]
    text = pd.DataFrame.from_dict(rows, orient="index", columns=columns).to_string()
    return (
        f"Design {data['design']}: {counted(results[REPLICATION].nunique(), 'panel')}, "
        f"N = {data['n_units']}, T = {data['n_periods']}, {fits['priors'] or 'default'} priors, "
        f"seed {settings['seed']}\n\n{text}\n\n"
        "Predictors are relative to the oracle: MSE in percent above it, LPS x N as a difference.\n"
        f"Diebold-Mariano and Amisano-Giacomini tests against {table.index[1]}: "
        "* 10%, ** 5%, *** 1%."
    )
