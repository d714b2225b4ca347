"""The paper's Monte Carlo studies (Tables 5.2 and 5.5): what one replication does."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import pandas as pd

from bayesjax.data.frames import as_names
from bayesjax.errors import check_choice, check_count
from bayesjax.mcmc.draws import Settings
from bayesjax.montecarlo import Study
from bayesjax.panel.forecasts.comparison import equal_accuracy_test
from bayesjax.panel.forecasts.forecast import Forecast
from bayesjax.panel.model import PanelModel
from bayesjax.panel.priors import Priors
from bayesjax.panel.simulation.designs import DESIGNS, Simulation, simulate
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
    simulator = Simulator(design, n_units, n_periods)
    trial = simulator(0)
    for name in names:  # Refuse now what would otherwise fail in every replication.
        check_choice("predictors", name, PREDICTORS)
        _model(trial, name, priors)
    return Study(simulator, Evaluator(names, priors, draws, warmup, chains), seed=seed)


class _Step:
    """One of a study's two functions, with the names under which folders record its settings.

    A setting that is added later must be left out of the record while it has its default.
    """

    stored_name: ClassVar[str]
    first_name: ClassVar[str]  # the private function that the first release recorded
    stored_settings: ClassVar[tuple[str, ...]]

    def _study_setting(self, exact: bool = False) -> dict[str, Any]:
        settings = {name: getattr(self, name) for name in self.stored_settings}
        return {"function": self.stored_name, **settings}

    def _migrate_study_setting(self, stored: Any) -> Any:
        is_old = isinstance(stored, dict) and stored.get("function") == self.first_name
        return stored | {"function": self.stored_name} if is_old else stored


@dataclass(frozen=True)
class Simulator(_Step):
    """Draws one panel."""

    design: str
    n_units: int
    n_periods: int
    stored_name, first_name = "panel.simulate", "_simulate"
    stored_settings = ("design", "n_units", "n_periods")

    def __call__(self, seed: int) -> Simulation:
        return simulate(self.design, self.n_units, self.n_periods, seed)


@dataclass(frozen=True)
class Evaluator(_Step):
    """Fits and scores the predictors on one panel."""

    predictors: list[str]
    priors: Priors | str | None
    draws: int
    warmup: int
    chains: int
    stored_name, first_name = "panel.evaluate", "_evaluate"
    stored_settings = ("predictors", "priors", "draws", "warmup", "chains")

    def __call__(self, simulation: Simulation, seed: int) -> list[dict[str, Any]]:
        settings = Settings(self.draws, self.warmup, self.chains, seed)
        return _evaluate(simulation, self.predictors, self.priors, settings)


def _evaluate(
    simulation: Simulation, predictors: list[str], priors: Priors | str | None, settings: Settings
) -> list[dict[str, Any]]:
    rows: dict[str, dict[str, Any]] = {ORACLE: {"converged": True}}
    scores = {ORACLE: _unit_scores(simulation.oracle, simulation.actual)}
    for name in predictors:
        try:
            fit = _model(simulation, name, priors)._sample(settings)
            scores[name] = _unit_scores(
                fit.forecast(draws=settings.draws * settings.chains), simulation.actual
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
    if switches["effects"] == "mglrx":  # As in the paper, whose covariates are not persistent.
        switches = switches | {"condition_on": "y"}
    return PanelModel(
        simulation.data, "y", "unit", "time", varying=varying, priors=priors, **switches
    )


def _unit_scores(forecast: Forecast, actual: pd.Series) -> pd.DataFrame:
    """The paper's two scores. `Forecast.score` adds the CRPS, which costs more than the fit."""
    return pd.DataFrame({"mse": (forecast.mean - actual) ** 2, "lps": forecast.logpdf(actual)})
