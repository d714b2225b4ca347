"""Spatial panels with a known truth, for tests and Monte Carlo studies."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import sparse

from bayesjax.data.memory import check_simulation
from bayesjax.errors import check_choice, check_count, check_positive
from bayesjax.spatial.kernels.determinants import factorise, tabulate
from bayesjax.spatial.prepare.sample import ONLY_REGIME
from bayesjax.spatial.prepare.weights import aligned_weights, labelled_matrix
from bayesjax.spatial.priors import VARIANCE_DF

NEIGHBOURS = 5


@dataclass(frozen=True)
class SpatialSimulation:
    """A simulated panel.

    Attributes:
        data: A long frame with `unit`, `time`, `y`, `x1`, `x2`, ... and each regime's indicator.
        weights: What to pass to the model as its weights.
        effects: The units' fixed effects.
        variances: The units' variances.
    """

    data: pd.DataFrame
    weights: Any
    effects: pd.Series
    variances: pd.Series


def simulate(
    rho: float | Mapping[str, float] = 0.4,
    beta: Sequence[float] = (1.0, -0.5),
    *,
    weights: Any = None,
    n_units: int | None = None,
    n_periods: int = 20,
    sigma2: float = 1.0,
    variances: Literal["unit", "common"] = "unit",
    seed: int = 0,
) -> SpatialSimulation:
    """Draw a panel from the model, with standard normal regressors and unit effects.

    Args:
        rho: One value, or {regime: value}. The periods then cycle through the regimes and
            one period with no regime.
        beta: The coefficients of x1, x2, ...
        weights: As in `SpatialPanelModel`. By default each regime has its own random map, on
            which a unit's five nearest neighbours have a weight of 1/5 each.
        n_units: N, if no weights are given; 50 by default.
        n_periods: T.
        sigma2: The scale of the variances.
        variances: "unit" draws each v_i from its prior; "common" sets it to one.
        seed: The same seed gives the same panel.

    Returns:
        The `data` and the `weights`, with the true `effects` and `variances`.

    Raises:
        ValueError: If rho is outside its support, or `weights` comes with `n_units` or has other
            regimes than `rho`.
    """
    check_count("n_periods", n_periods, 1)
    check_count("seed", seed, 0)
    check_simulation(n_periods, n_periods=n_periods)
    check_positive("sigma2", sigma2)
    check_choice("variances", variances, ("unit", "common"))
    rng, has_regimes = np.random.default_rng(seed), isinstance(rho, Mapping)
    rhos = dict(rho) if isinstance(rho, Mapping) else {ONLY_REGIME: rho}
    given = dict(weights) if isinstance(weights, Mapping) else {ONLY_REGIME: weights}
    if weights is None:
        check_count("n_units", size := 50 if n_units is None else n_units, NEIGHBOURS + 1)
        check_simulation(size * n_periods, n_units=size, n_periods=n_periods)
        given = {regime: _nearest_neighbours(rng, size) for regime in rhos}
    elif n_units is not None or set(given) != set(rhos):
        raise ValueError(
            "If you pass weights, leave out n_units, and give weights the same regimes as rho."
        )
    first, labels, _ = labelled_matrix(next(iter(given.values())), "weights")
    ids = np.arange(first.shape[0]) if labels is None else labels.sort_values()
    units = pd.Index(ids, name="unit")

    shape = (len(units), n_periods)
    x, effects = rng.normal(size=(len(beta), *shape)), rng.normal(size=len(units))
    v = np.ones(len(units))
    if variances == "unit":
        v = VARIANCE_DF / 2 / rng.gamma(VARIANCE_DF / 2, size=len(units))
    y = np.tensordot(beta, x, 1) + rng.normal(effects[:, None], np.sqrt(sigma2 * v)[:, None], shape)
    columns = {"y": y} | {f"x{number + 1}": values for number, values in enumerate(x)}
    for place, (regime, value) in enumerate(rhos.items()):
        active = np.arange(n_periods) % (len(rhos) + has_regimes) == place
        matrix = aligned_weights(given[regime], units)
        # Within the reciprocal of the largest row sum, no eigenvalues are needed.
        if abs(value) * abs(matrix).sum(axis=1).max() > 1 - 1e-9:
            low, high = tabulate([matrix]).ends[0] * (1 - 1e-9)
            if not low < value < high:
                raise ValueError(f"rho must be between {low:.4g} and {high:.4g}, not {value!r}.")
        y[:, active] = factorise(matrix, value).solve(y[:, active])
        if has_regimes:
            columns[regime] = np.broadcast_to(active.astype(int), shape)
    index = pd.MultiIndex.from_product([units, range(n_periods)], names=["unit", "time"])
    data = pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index)
    return SpatialSimulation(
        data.reset_index(),
        given if has_regimes else given[ONLY_REGIME],
        pd.Series(effects, units),
        pd.Series(sigma2 * v, units),
    )


def _nearest_neighbours(rng: np.random.Generator, size: int) -> sparse.csr_array:
    from scipy.spatial import KDTree

    points = rng.uniform(size=(size, 2))
    columns = KDTree(points).query(points, NEIGHBOURS + 1)[1][:, 1:].ravel()
    rows = np.repeat(np.arange(size), NEIGHBOURS)
    return sparse.csr_array((np.full(len(rows), 1 / NEIGHBOURS), (rows, columns)), (size, size))
