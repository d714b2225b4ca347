"""Each unit's log-likelihood in the data's units, for all of its equations or for some."""

import numpy as np

from bayesjax.panel.kernels import samplers
from bayesjax.panel.problem import Problem
from bayesjax.panel.terms.term import Draws


def by_unit(
    problem: Problem, draws: Draws, seed: int, left_out: np.ndarray | None = None
) -> np.ndarray:
    """(draw, N), without the equations of any (T, N) cells that are `left_out`."""
    data, jacobians = problem.data, problem.family.log_jacobians(problem.design)
    is_kept = np.ones(jacobians.shape, bool)
    if left_out is not None:
        data, is_kept = data._replace(equations=data.equations.without(left_out)), ~left_out
    draws = problem.laid_out(draws, problem.design)
    values = samplers.unit_log_likelihoods(problem.switches, draws, data, seed, left_out is None)
    of_terms = sum(term.log_likelihoods(problem.design, draws, is_kept) for term in problem.terms)
    return values + of_terms + np.sum(jacobians * is_kept, axis=0)
