"""The paper's Monte Carlo studies (Tables 5.2 and 5.5): what one replication does."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from bayesjax.data.frames import as_names
from bayesjax.errors import check_choice, check_count, silenced
from bayesjax.mcmc.draws import Settings
from bayesjax.montecarlo import Study
from bayesjax.panel.forecasts.comparison import equal_accuracy_test
from bayesjax.panel.forecasts.forecast import Forecast
from bayesjax.panel.laws.predictive import Predictive
from bayesjax.panel.laws.transformed import Transformed
from bayesjax.panel.model import PanelModel
from bayesjax.panel.predictors import PREDICTORS, for_family
from bayesjax.panel.priors import PriorChoice, Priors
from bayesjax.panel.simulation.designs import (
    BASELINE_VARIANCE,
    DESIGNS,
    PERSISTENCE,
    DesignName,
    Simulation,
    simulate,
)
from bayesjax.panel.simulation.discrete_designs import DISCRETE_DESIGNS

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
DISCRETE_PREDICTORS = ("Homosk-NP-C", "Homog", "Flat", "Param", "NP-R")
# NP-R with the two richer mixtures of the paper's section 5.3.
VARIANTS: dict[str, dict[str, Any]] = {"NP-R-PY": {"discount": 0.25}, "NP-R-skew": {"skew": True}}
AUTO = "auto"
SWEPT = ("design", "n_units", "n_periods", "beta", "sigma2")
SWEEP_PREFIX = "swept_"  # of their columns, since `beta` holds the estimate


def study(
    design: DesignName,
    predictors: Sequence[str] | None = None,
    *,
    n_units: int = 1000,
    n_periods: int = 6,
    priors: PriorChoice = None,
    draws: int = 400,
    warmup: int = 200,
    chains: int = 1,
    seed: int = 0,
    beta: float = PERSISTENCE,
    sigma2: float = BASELINE_VARIANCE,
    sweep: Mapping[str, Iterable[Any]] | None = None,
) -> Study:
    """A Monte Carlo study of one design. Call its `run`, and pass the rows to `study_table`.

    Each replication has a row for the oracle and for each predictor, with `mse`, `lps_n` (the
    log predictive score times N), that panel's `dm` and `ag` statistics against the first
    predictor, `lps_n_loss` (about how much of `lps_n` the chain's shortness costs, for a continuous
    outcome), the mean, ESS and R-hat of beta, `converged`, and any fit's `failure`.

    Args:
        design: As in `simulate`.
        predictors: Keys of `PREDICTORS`; "auto"; or NP-R with a Pitman-Yor prior, "NP-R-PY", or
            with skew-normal components, "NP-R-skew". By default, those in the paper's table.
        n_units: N.
        n_periods: T.
        priors: As in `PanelModel`.
        draws: The draws per chain. Longer chains change the scores little.
        warmup: The sweeps to discard first.
        chains: The chains per fit.
        seed: The study's seed.
        beta: As in `simulate`.
        sigma2: As in `simulate`.
        sweep: Lists of values for any of "design", "n_units", "n_periods", "beta" and "sigma2".
            Each replication then runs every combination, which its rows give as `swept_beta` and
            so on.

    Returns:
        The study, which has not yet run.

    Raises:
        ValueError: If the design or a predictor is unknown, or `sweep` is malformed.

    Examples:
        >>> rows = bj.panel.study("bimodal", ["Homog"], n_units=200).replicate(0)
        >>> rows["predictor"].tolist()
        ['Oracle', 'Homog']
    """
    check_choice("design", design, DESIGNS)
    check_count("seed", seed, 0)
    Settings(draws, warmup, chains)
    usual: Sequence[str] = GENERAL_PREDICTORS if design == "general" else BASELINE_PREDICTORS
    usual = DISCRETE_PREDICTORS if design in DISCRETE_DESIGNS else usual
    names = [str(name) for name in dict.fromkeys(as_names(predictors))] or list(usual)
    for name in names:
        check_choice("predictors", name, [*PREDICTORS, *VARIANTS, AUTO])
    simulator = Simulator(design, n_units, n_periods, beta, sigma2, _checked_sweep(sweep))
    for _, trial in simulator.settings(0):  # Refuse now what would fail in every replication.
        for name in names:
            _model(trial, name, priors)
    return Study(simulator, Evaluator(names, priors, draws, warmup, chains), seed=seed)


def _checked_sweep(sweep: Any) -> dict[str, list[Any]]:
    if sweep is not None and not isinstance(sweep, Mapping):
        raise ValueError("sweep must be a dict such as {'n_units': [100, 1000]}.")
    for name in sweep or {}:
        check_choice("A setting in sweep", name, SWEPT)
    given: dict[str, Any] = {name: as_names(own) for name, own in (sweep or {}).items()}
    lists = {name: np.array(given[name]).tolist() for name in SWEPT if name in given}
    for name, values in lists.items():
        if not values or len(set(values)) < len(values):
            raise ValueError(f"sweep[{name!r}] must list some values, each once, not {values}.")
    return lists


class _Step:
    """One of a study's two functions, with the names under which folders record its settings.

    A setting that is added later must be left out of the record while it has its default.
    """

    stored_name: ClassVar[str]
    first_name: ClassVar[str]  # the private function that the first release recorded
    stored_settings: ClassVar[tuple[str, ...]]
    later_defaults: ClassVar[dict[str, Any]] = {}

    def _study_setting(self) -> dict[str, Any]:
        settings = {name: getattr(self, name) for name in self.stored_settings}
        later = {name: getattr(self, name) for name in self.later_defaults}
        settings |= {name: own for name, own in later.items() if own != self.later_defaults[name]}
        return {"function": self.stored_name, **settings}

    def _migrate_study_setting(self, stored: Any) -> Any:
        is_old = isinstance(stored, dict) and stored.get("function") == self.first_name
        return stored | {"function": self.stored_name} if is_old else stored


@dataclass(frozen=True)
class Simulator(_Step):
    """Draws one panel; or in a sweep, one for each setting, from the same seed."""

    design: str
    n_units: int
    n_periods: int
    beta: float = PERSISTENCE
    sigma2: float = BASELINE_VARIANCE
    sweep: dict[str, list[Any]] = field(default_factory=dict)
    stored_name, first_name = "panel.simulate", "_simulate"
    stored_settings = ("design", "n_units", "n_periods")
    later_defaults: ClassVar = {"beta": PERSISTENCE, "sigma2": BASELINE_VARIANCE, "sweep": {}}

    def __call__(self, seed: int) -> Simulation | Iterator[tuple[dict[str, Any], Simulation]]:
        return self.settings(seed) if self.sweep else next(self.settings(seed))[1]

    def settings(self, seed: int) -> Iterator[tuple[dict[str, Any], Simulation]]:
        """The swept values with their panels, one at a time."""
        for values in product(*self.sweep.values()):
            swept = dict(zip(self.sweep, values, strict=True))
            yield (
                swept,
                simulate(**{name: getattr(self, name) for name in SWEPT} | swept, seed=seed),
            )


@dataclass(frozen=True)
class Evaluator(_Step):
    """Fits and scores the predictors on one panel."""

    predictors: list[str]
    priors: PriorChoice
    draws: int
    warmup: int
    chains: int
    stored_name, first_name = "panel.evaluate", "_evaluate"
    stored_settings = ("predictors", "priors", "draws", "warmup", "chains")

    def __call__(self, simulated: Any, seed: int) -> list[dict[str, Any]]:
        settings = Settings(self.draws, self.warmup, self.chains, seed)
        return [
            {SWEEP_PREFIX + name: value for name, value in swept.items()} | row
            for swept, simulation in (
                [({}, simulated)] if isinstance(simulated, Simulation) else simulated
            )
            for row in _evaluate(simulation, self.predictors, self.priors, settings)
        ]


def _evaluate(
    simulation: Simulation, predictors: list[str], priors: PriorChoice, settings: Settings
) -> list[dict[str, Any]]:
    rows: dict[str, dict[str, Any]] = {ORACLE: {"converged": True}}
    scores = {ORACLE: _unit_scores(simulation.oracle, simulation.actual)}
    for name in predictors:
        try:
            fit = _model(simulation, name, priors)._sample(settings)
            forecast = fit.forecast(draws=settings.draws * settings.chains)
            scores[name] = _unit_scores(forecast, simulation.actual)
        except (FloatingPointError, ValueError) as error:
            rows[name] = {"converged": False, "failure": f"{type(error).__name__}: {error}"}
            continue
        mean, ess, r_hat = fit.summary().iloc[0][["mean", "ess_bulk", "r_hat"]]
        rows[name] = {
            "converged": fit.converged,
            "beta": mean,
            "ess_beta": ess,
            "r_hat_beta": r_hat,
            "lps_n_loss": _monte_carlo_loss(forecast, simulation.actual.to_numpy()),
        }
    for name, own in scores.items():
        rows[name] |= {"mse": own["mse"].mean(), "lps_n": own["lps"].sum()}
        if predictors[0] in scores:
            gains = own - scores[predictors[0]]
            rows[name]["dm"] = equal_accuracy_test(-gains["mse"].to_numpy())[0]
            rows[name]["ag"] = equal_accuracy_test(gains["lps"].to_numpy())[0]
    blank = dict.fromkeys(
        ["mse", "lps_n", "dm", "ag", "beta", "ess_beta", "r_hat_beta", "lps_n_loss"], float("nan")
    )
    return [
        {"predictor": name, **blank, "converged": False, "failure": "", **row}
        for name, row in rows.items()
    ]


@silenced()  # A study would repeat its remarks for every panel.
def _model(simulation: Simulation, predictor: str, priors: PriorChoice) -> PanelModel:
    varying = simulation.data.columns.drop(["unit", "time", "y"])
    if predictor == AUTO:
        given = {} if priors is None else {"priors": priors}
        return PanelModel.auto(simulation.data, "y", "unit", "time", varying=varying, **given)
    if predictor in VARIANTS:
        base = priors if isinstance(priors, Priors) else Priors(paper=priors == "paper")
        predictor, priors = "NP-R", replace(base, **VARIANTS[predictor])
    switches = for_family(predictor, simulation.family)
    if switches["effects"] == "mglrx":  # As in the paper, whose covariates are not persistent.
        switches = switches | {"condition_on": "y"}
    return PanelModel(
        simulation.data, "y", "unit", "time", varying=varying, priors=priors, **switches
    )


def _unit_scores(forecast: Forecast, actual: pd.Series) -> pd.DataFrame:
    """The paper's two scores. `Forecast.score` adds the CRPS, which costs more than the fit."""
    return pd.DataFrame({"mse": (forecast.mean - actual) ** 2, "lps": forecast.logpdf(actual)})


def _monte_carlo_loss(forecast: Forecast, actual: np.ndarray) -> float:
    """The log score that is lost to using so few draws, from the two halves of the run.

    The loss falls as one over the draws, so what is left of it equals what the whole run gains
    over either half.
    """
    law = forecast._predictive
    if isinstance(law, Transformed):
        actual, law = law.outcome.forward(actual), law.base
    if not isinstance(law, Predictive) or len(law.location) < 2:
        return np.nan
    first, second = (
        Predictive(
            law.location[rows], law.scale[rows], None if law.df is None else law.df[rows]
        ).logpdf(actual)
        for rows in np.array_split(np.arange(len(law.location)), 2)
    )
    return float(np.sum(np.logaddexp(first, second) - np.log(2) - (first + second) / 2))
