"""What follows from draws of a reduced form: responses, decompositions and forecasts.

Every array has the same leading axes, such as (chain, draw).
"""

from typing import NamedTuple

import numpy as np


class ReducedForm(NamedTuple):
    """y_t = lagged [y_t-1, ..., y_t-p] + others [1, exogenous] + impact u_t, u_t ~ N(0, sd^2)."""

    lagged: np.ndarray  # (..., n, n p)
    others: np.ndarray  # (..., n, 1 + exogenous)
    impact: np.ndarray  # (..., variable, shock)
    sd: np.ndarray  # (..., shock)

    @classmethod
    def of(cls, a: np.ndarray, b: np.ndarray, d: np.ndarray, lags: int) -> "ReducedForm":
        """From A y = B x + u."""
        impact = np.linalg.inv(a)
        lagged, others = np.split(impact @ b, [lags * a.shape[-1]], axis=-1)
        return cls(lagged, others, impact, np.sqrt(d))


def propagate(
    lagged: np.ndarray, inputs: np.ndarray, before: np.ndarray | float = 0.0
) -> np.ndarray:
    """Turn `inputs` (..., period, n, m), in place, into m paths y_t = lagged x_t + inputs_t.

    `before` is x in the first period, shaped (n p, m).
    """
    n = lagged.shape[-2]
    state = np.zeros((*lagged.shape[:-2], lagged.shape[-1], inputs.shape[-1])) + before
    for period in range(inputs.shape[-3]):
        inputs[..., period, :, :] += lagged @ state
        state = np.concatenate([inputs[..., period, :, :], state[..., :-n, :]], axis=-2)
    return inputs


def responses(form: ReducedForm, horizon: int, one_sd: bool, cumulative: bool) -> np.ndarray:
    """(..., horizon + 1, variable, shock)."""
    inputs = np.zeros((*form.impact.shape[:-2], horizon + 1, *form.impact.shape[-2:]))
    inputs[..., 0, :, :] = form.impact * (form.sd[..., None, :] if one_sd else 1)
    paths = propagate(form.lagged, inputs)
    return paths.cumsum(axis=-3) if cumulative else paths


def variance_shares(form: ReducedForm, horizon: int, cumulative: bool) -> np.ndarray:
    """(..., horizon + 1, variable, shock), adding up to one over the shocks."""
    squares = np.cumsum(responses(form, horizon, True, cumulative) ** 2, axis=-3)
    return squares / squares.sum(axis=-1, keepdims=True)


def contributions(
    form: ReducedForm, y: np.ndarray, x: np.ndarray, owners: np.ndarray
) -> np.ndarray:
    """(..., period, variable, source): the shocks, the baseline, and the exogenous columns.

    `owners` (1 + exogenous regressor, 1 + column) is one where a regressor codes a column; its
    first source, the baseline, has the intercept and also takes the initial conditions.
    """
    n, split = y.shape[1], form.lagged.shape[-1]
    coefficients = np.concatenate([form.lagged, form.others], axis=-1)
    errors = y.T - coefficients @ x.T
    shocks = np.linalg.solve(form.impact, errors).swapaxes(-1, -2)
    inputs = np.empty((*shocks.shape, n + owners.shape[1]))
    inputs[..., :n] = form.impact[..., None, :, :] * shocks[..., None, :]
    inputs[..., n:] = form.others[..., None, :, :] @ (x[:, split:, None] * owners)
    before = np.zeros((split, inputs.shape[-1]))
    before[:, n] = x[0, :split]
    return propagate(form.lagged, inputs, before)


def forecasts(
    form: ReducedForm,
    recent: np.ndarray,
    outside: np.ndarray,
    rng: np.random.Generator,
    scales: np.ndarray,
) -> np.ndarray:
    """One path per draw, (..., period, variable), after the last p rows of y in `recent`.

    `scales` (..., period) multiply all shocks.
    """
    known = np.column_stack([np.ones(len(outside)), outside])
    shocks = form.sd[..., None] * rng.standard_normal((*form.sd.shape, len(known)))
    shocks *= scales[..., None, :]
    inputs = (form.others @ known.T + form.impact @ shocks).swapaxes(-1, -2)
    return propagate(form.lagged, inputs[..., None], recent[::-1].reshape(-1, 1))[..., 0]


def conditioned(
    form: ReducedForm, paths: np.ndarray, given: np.ndarray, scales: np.ndarray
) -> np.ndarray:
    """Turn draws of the paths into draws given some of their cells (Waggoner and Zha 1999).

    `given` is (period, variable), and NaN where the path is free. Adding the regression of all
    cells on the given ones to a free draw gives a conditional one.
    """
    (steps, variables), horizon = np.nonzero(~np.isnan(given)), paths.shape[-2]
    lags = steps[:, None] - np.arange(horizon)
    # (..., cell, period of the shock, shock)
    loadings = responses(form, horizon - 1, True, False)[..., lags, variables[:, None], :]
    loadings = loadings * scales[..., None, :, None]
    loadings = (loadings * (lags >= 0)[..., None]).reshape(*paths.shape[:-2], len(steps), -1)
    basis, triangle = np.linalg.qr(loadings.mT)
    gaps = given[steps, variables] - paths[..., steps, variables]
    shocks = (basis @ np.linalg.solve(triangle.mT, gaps[..., None])).reshape(*paths.shape, 1)
    inputs = (form.impact * form.sd[..., None, :])[..., None, :, :] @ shocks
    inputs *= scales[..., None, None]
    paths = paths + propagate(form.lagged, inputs)[..., 0]
    paths[..., steps, variables] = given[steps, variables]  # Without the rounding.
    return paths


def long_run(form: ReducedForm, one_sd: bool) -> np.ndarray:
    """(..., variable, shock): the sum of the responses over all horizons."""
    n = form.impact.shape[-1]
    summed = form.lagged.reshape(*form.impact.shape[:-1], -1, n).sum(axis=-2)
    impact = form.impact * (form.sd[..., None, :] if one_sd else 1)
    return np.linalg.solve(np.eye(n) - summed, impact)
