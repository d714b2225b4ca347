"""Simulation designs, such as the paper's (Tables 5.1 and 5.3), each with its oracle forecast."""

from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np
import pandas as pd
from scipy.special import roots_genlaguerre, softmax

from bayesjax.data.memory import check_simulation
from bayesjax.errors import check_choice, check_count, check_finite, check_positive
from bayesjax.panel.forecasts.forecast import Forecast
from bayesjax.panel.laws.law import Law
from bayesjax.panel.laws.predictive import Predictive
from bayesjax.panel.simulation import discrete_designs
from bayesjax.panel.simulation.discrete_designs import DISCRETE_DESIGNS
from bayesjax.panel.specification import FamilyArgument

PERSISTENCE = 0.8
BASELINE_VARIANCE = 0.25
_BIMODAL_SD = (1 + 10**2 * 0.35 * 0.65) ** 0.5
# The weights, means and variances of the normal mixture for lambda.
BASELINE = {
    "degenerate": ([1.0], [0.0], [0.0]),
    "normal": ([1.0], [0.0], [1.0]),
    "skewed": ([1 / 9, 8 / 9], [2.0, -0.25], [0.5, 0.5]),
    "fat-tail": ([0.2, 0.8], [0.0, 0.0], [4.0, 0.25]),
    "bimodal": ([0.35, 0.65], [0.0, 10 / _BIMODAL_SD], [_BIMODAL_SD**-2] * 2),
}
DesignName = Literal[
    "degenerate", "normal", "skewed", "fat-tail", "bimodal", "general", "binary", "ordinal", "count"
]
DESIGNS = get_args(DesignName)
LOADINGS = np.array([1.0, 2.0, -1.0])
VARIANCE_SHAPE, VARIANCE_SCALE = 51, 50
QUADRATURE_NODES = 32


@dataclass(frozen=True)
class Simulation:
    """A simulated panel with one period held out.

    Attributes:
        data: A long frame with `unit`, `time` and `y`, and `w2` and `w3` in the general design.
        actual: The outcome in the next period, by unit.
        oracle: The forecast of one who knows beta and the distributions of the effects and
            variances, but not any unit's own.
        family: That of a discrete design, for `PanelModel`; otherwise None.
    """

    data: pd.DataFrame
    actual: pd.Series
    oracle: Forecast
    family: FamilyArgument | None = None


def simulate(
    design: DesignName,
    n_units: int = 1000,
    n_periods: int = 6,
    seed: int = 0,
    *,
    beta: float = PERSISTENCE,
    sigma2: float = BASELINE_VARIANCE,
) -> Simulation:
    """Draw a panel from one of the designs in Liu (2018), or from one with a discrete outcome.

    Args:
        design: "degenerate", "normal", "skewed", "fat-tail", "bimodal", or "general", which is
            to be fitted with `varying=["w2", "w3"]`. Or "binary", "ordinal" or "count", to be
            fitted with that `family`: their effects are skewed and depend on the first outcome.
        n_units: N.
        n_periods: T. The data cover times 0 to T, and `actual` is time T + 1.
        seed: The same seed gives the same panel.
        beta: The coefficient of the lagged outcome, in any design but the general one.
        sigma2: The shocks' variance, likewise, for a continuous outcome.

    Returns:
        The `data`, the `actual` outcomes of the next period, and the `oracle`'s forecast of them.

    Raises:
        ValueError: If the design is unknown, a number is out of range, or `beta` or `sigma2` is
            changed in a design that has its own.
    """
    check_choice("design", design, DESIGNS)
    check_count("n_units", n_units, 1)
    check_count("n_periods", n_periods, 1)
    check_count("seed", seed, 0)
    check_finite("beta", beta)
    check_positive("sigma2", sigma2)
    if design == "general" and (beta, sigma2) != (PERSISTENCE, BASELINE_VARIANCE):
        raise ValueError("The general design has its own beta and variances. Leave those out.")
    check_simulation(n_units * (n_periods + 2), n_units=n_units, n_periods=n_periods)
    rng, shape = np.random.default_rng(seed), (n_periods + 1, n_units)

    if design in DISCRETE_DESIGNS:
        if sigma2 != BASELINE_VARIANCE:
            raise ValueError(f"The {design} design has no sigma2. Leave that out.")
        own = DISCRETE_DESIGNS[design]
        drawn = discrete_designs.simulate(own, np.array(BASELINE["skewed"]), beta, shape, rng)
        return _framed(*drawn, {}, own.argument)

    # In every other design a unit's coefficients are one scalar, times a known loading per period.
    if design == "general":
        start = rng.uniform(size=n_units)
        w2, w3 = np.broadcast_to(rng.normal(size=(shape[0], 1)), shape), rng.gamma(1.0, size=shape)
        covariates, loading = (
            {"w2": w2, "w3": w3},
            np.tensordot(LOADINGS, [np.ones(shape), w2, w3], 1),
        )
        share = np.exp(-2 * start)
        prior = np.array(
            [[share, 1 - share], [start, start**4], np.outer([0.01, 0.04], np.ones(n_units))]
        )
        own_variances = _general_variance(start, rng.gamma(VARIANCE_SHAPE, size=n_units))
        nodes, masses = roots_genlaguerre(QUADRATURE_NODES, VARIANCE_SHAPE - 1)
        variances = _general_variance(start, nodes[:, None])
    else:
        start, covariates, loading = rng.normal(size=n_units), {}, np.ones(shape)
        prior = np.array(BASELINE[design])[..., None] * np.ones(n_units)
        own_variances = np.full(n_units, float(sigma2))
        variances, masses = own_variances[None], np.ones(1)

    component = (rng.uniform(size=n_units) > prior[0, 0]).astype(int)
    _, mean, variance = prior[:, component, np.arange(n_units)]
    innovations = rng.normal(mean, np.sqrt(variance)) * loading + rng.normal(
        0, np.sqrt(own_variances), shape
    )
    y = [start]
    for innovation in innovations:
        y.append(beta * y[-1] + innovation)

    oracle = _oracle(beta * y[-2], innovations[:-1], loading, prior, variances, masses)
    return _framed(np.array(y), oracle, covariates, None)


def _framed(
    y: np.ndarray, oracle: Law, covariates: dict[str, np.ndarray], family: FamilyArgument | None
) -> Simulation:
    """The last period of y is held out."""
    units = pd.Index(np.arange(y.shape[1]), name="unit")
    times = pd.Index(np.arange(len(y) - 1), name="time")
    columns = {name: values.T.ravel() for name, values in {"y": y[:-1], **covariates}.items()}
    data = pd.DataFrame(columns, pd.MultiIndex.from_product([units, times])).reset_index()
    forecast = Forecast(oracle, units, len(times), "y", pd.DataFrame(y[:-1] * 1.0, times, units))
    return Simulation(data, pd.Series(y[-1], units, name="y"), forecast, family)


def _general_variance(start: np.ndarray, gamma: np.ndarray) -> np.ndarray:
    # The paper also truncates at 10^6, which removes a probability below 1e-250.
    return 0.454 * (start + 0.5) ** 2 * VARIANCE_SCALE / gamma + 0.05


def _oracle(
    carried: np.ndarray,
    innovations: np.ndarray,
    loading: np.ndarray,
    prior: np.ndarray,
    variances: np.ndarray,
    masses: np.ndarray,
) -> Predictive:
    """The conjugate update for each pair of a normal component and a quadrature node for sigma2."""
    (weight, mean, variance), sigma2 = prior[:, :, None], variances[None]
    past, following = loading[:-1], loading[-1]
    errors = innovations - mean[:, :, None] * past
    score, squares = (errors * past).sum(axis=2), (errors**2).sum(axis=2)
    total = sigma2 + variance * (past**2).sum(axis=0)
    misfit = (squares - variance * score**2 / total) / sigma2
    log_evidence = -((len(past) - 1) * np.log(sigma2) + np.log(total) + misfit) / 2
    location = carried + following * (mean + variance * score / total)
    scale = np.sqrt(sigma2 + following**2 * variance * sigma2 / total)
    log_weights = np.log(weight) + np.log(masses)[:, None] + log_evidence
    location, scale, log_weights = (
        a.reshape(-1, len(carried)) for a in (location, scale, log_weights)
    )
    return Predictive(location, scale, weights=softmax(log_weights, axis=0))
