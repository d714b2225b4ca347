"""The paper's Monte Carlo studies (Tables 5.2 and 5.5): what one replication does."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import pandas as pd

from bayesjax.data.frames import as_names
from bayesjax.errors import check_choice, check_count
from bayesjax.mcmc.draws import Settings
from bayesjax.montecarlo import Study
from bayesjax.panel.comparison import equal_accuracy_test
from bayesjax.panel.designs import DESIGNS, Simulation, simulate
from bayesjax.panel.forecast import Forecast
from bayesjax.panel.model import PanelModel
from bayesjax.panel.priors import Priors
from bayesjax.panel.switches import PREDICTORS

ORACLE = "Oracle"
# As in the paper's tables. The others are tested against the first.
BASELINE_PREDICTORS = ("NP-R", "Homog", "Flat", "Param", "NP-disc")
GENERAL_PREDICTORS = (
    "Heterosk-NP-C",
    "Homog",
    "Homosk-NP-C",
    "Heterosk-Flat",
    "Heterosk-Param",
    "Heterosk-NP-disc",
    "Heterosk-NP-R",
)


def study(
    design: str,
    predictors: Sequence[str] | None = None,
    *,
    n_units: int = 1000,
    n_periods: int = 6,
    priors: Priors | str | None = None,
    draws: int = 400,
    warmup: int = 200,
    chains: int = 1,
    seed: int = 0,
) -> Study:
    """A Monte Carlo study of one design. Call its `run`, and pass the rows to `study_table`.

    Each replication has a row for the oracle and for each predictor, with `mse`, `lps_n` (the
    log predictive score times N), that panel's `dm` and `ag` statistics against the first
    predictor, the mean, ESS and R-hat of beta, `converged`, and any fit's `failure`.

    Args:
        design: As in `simulate`.
        predictors: Keys of `PREDICTORS`; by default those in the paper's table for the design.
        n_units: N.
        n_periods: T.
        priors: As in `PanelModel`.
        draws: The draws per chain. Longer chains change the scores little.
        warmup: The sweeps to discard first.
        chains: The chains per fit.
        seed: The study's seed.
    """
    check_choice("design", design, DESIGNS)
    check_count("seed", seed, 0)
    Settings(draws, warmup, chains)
    usual = GENERAL_PREDICTORS if design == "general" else BASELINE_PREDICTORS
    names = [str(name) for name in dict.fromkeys(as_names(predictors))] or list(usual)
    simulator = partial(_simulate, design=design, n_units=n_units, n_periods=n_periods)
    trial = simulator(0)
    for name in names:  # Refuse now what would otherwise fail in every replication.
        check_choice("predictors", name, PREDICTORS)
        _model(trial, name, priors)
    sampling: dict[str, Any] = {"draws": draws, "warmup": warmup, "chains": chains}
    return Study(
        simulator, partial(_evaluate, predictors=names, priors=priors, **sampling), seed=seed
    )


# Stored studies know these two functions and their arguments by name; renaming any of them
# would make existing folders look like different studies.
def _simulate(seed: int, *, design: str, n_units: int, n_periods: int) -> Simulation:
    return simulate(design, n_units, n_periods, seed)


def _evaluate(
    simulation: Simulation,
    seed: int,
    *,
    predictors: list[str],
    priors: Priors | str | None,
    **sampling: Any,
) -> list[dict[str, Any]]:
    rows: dict[str, dict[str, Any]] = {ORACLE: {"converged": True}}
    scores = {ORACLE: _unit_scores(simulation.oracle, simulation.actual)}
    for name in predictors:
        try:
            fit = _model(simulation, name, priors)._sample(Settings(seed=seed, **sampling))
            scores[name] = _unit_scores(
                fit.forecast(draws=sampling["draws"] * sampling["chains"]), simulation.actual
            )
        except (FloatingPointError, ValueError) as error:
            rows[name] = {"converged": False, "failure": f"{type(error).__name__}: {error}"}
            continue
        mean, ess, r_hat = fit.summary().iloc[0][["mean", "ess_bulk", "r_hat"]]
        rows[name] = {
            "converged": fit.converged,
            "beta": mean,
            "ess_beta": ess,
            "r_hat_beta": r_hat,
        }
    for name, own in scores.items():
        rows[name] |= {"mse": own["mse"].mean(), "lps_n": own["lps"].sum()}
        if predictors[0] in scores:
            gains = own - scores[predictors[0]]
            rows[name]["dm"] = equal_accuracy_test(-gains["mse"].to_numpy())[0]
            rows[name]["ag"] = equal_accuracy_test(gains["lps"].to_numpy())[0]
    blank = dict.fromkeys(
        ["mse", "lps_n", "dm", "ag", "beta", "ess_beta", "r_hat_beta"], float("nan")
    )
    return [
        {"predictor": name, **blank, "converged": False, "failure": "", **row}
        for name, row in rows.items()
    ]


def _model(simulation: Simulation, predictor: str, priors: Priors | str | None) -> PanelModel:
    varying = simulation.data.columns.drop(["unit", "time", "y"])
    switches = PREDICTORS[predictor]
    return PanelModel(
        simulation.data, "y", "unit", "time", varying=varying, priors=priors, **switches
    )


def _unit_scores(forecast: Forecast, actual: pd.Series) -> pd.DataFrame:
    """The paper's two scores. `Forecast.score` adds the CRPS, which costs more than the fit."""
    return pd.DataFrame({"mse": (forecast.mean - actual) ** 2, "lps": forecast.logpdf(actual)})
