"""How fast a change in the outcome dies out, from the autoregression that the terms imply."""

import numpy as np

from bayesjax.panel.forecasts.periods import Draws
from bayesjax.panel.prepare.problem import Problem

# Categories cannot explode, and are taken to settle as fast as this root does.
ROOT_OF_CATEGORIES = 0.9
RECENT_MEAN_LAGS = 12


def autoregression(problem: Problem, draws: Draws) -> np.ndarray:
    """(draw, lag) coefficients, as they are far from the usual outcomes."""
    lags, history = problem.layout.lags, problem.switches.history
    own = draws["beta"][:, problem.coefficients["history"]]
    if problem.layout.discrete is None:
        found = np.zeros((len(own), max(lags, history + 1)))
        if history:
            changes = own[:, :history] + np.outer(own[:, history], np.arange(history) == 0)
            found[:, : history + 1] = np.diff(np.pad(changes, ((0, 0), (1, 1))))
    else:
        found = np.zeros((len(own), max(lags, RECENT_MEAN_LAGS * history, 1)))
        if history:
            weights = (history / (history + 1)) ** np.arange(found.shape[1])
            found += np.outer(own[:, 0], weights / weights.sum())
    found[:, :lags] += draws["beta"][:, :lags]
    return found


def largest_roots(problem: Problem, draws: Draws) -> np.ndarray:
    """By draw. A draw is stable if its root is below one."""
    if (outcome := problem.layout.discrete) is not None and outcome.labels:
        return np.full(len(draws["beta"]), ROOT_OF_CATEGORIES)
    coefficients = autoregression(problem, draws)
    companions = np.tile(np.eye(coefficients.shape[1], k=-1), (len(coefficients), 1, 1))
    companions[:, 0] = coefficients
    return abs(np.linalg.eigvals(companions)).max(axis=1)


def share_reached(coefficients: np.ndarray, periods: int) -> np.ndarray:
    """By draw: how much of a lasting shift's long-run effect there is after so many periods."""
    recent = np.zeros(coefficients.shape)
    for _ in range(periods):
        recent = np.column_stack([1 + np.sum(coefficients * recent, axis=1), recent[:, :-1]])
    return recent[:, 0] * (1 - coefficients.sum(axis=1))
