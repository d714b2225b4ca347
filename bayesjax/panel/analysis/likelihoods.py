"""Each unit's log-likelihood in the data's units, for all of its equations or for some."""

import numpy as np

from bayesjax.panel.blocks.arrays import Data
from bayesjax.panel.kernels import samplers
from bayesjax.panel.problem import Problem
from bayesjax.panel.terms.term import Draws


def by_unit(
    problem: Problem, draws: Draws, seed: int, left_out: np.ndarray | None = None
) -> np.ndarray:
    """(draw, N), without the equations of any (T, N) cells that are `left_out`."""
    data, jacobians = problem.data, problem.family.log_jacobians(problem.design)
    if left_out is not None:
        data, jacobians = _without(data, left_out), jacobians * ~left_out
    draws = problem.laid_out(draws, problem.design)
    values = samplers.unit_log_likelihoods(problem.switches, draws, data, seed, left_out is None)
    return values + jacobians.sum(axis=0)


def _without(data: Data, cells: np.ndarray) -> Data:
    equations, kept = data.equations, ~cells
    y, x, w, observed = (own * kept for own in equations[:4])
    latent = equations.latent and equations.latent.mapped(lambda own: own & kept, np.asarray)
    return data._replace(
        equations=equations._replace(y=y, x=x, w=w, observed=observed, latent=latent)
    )
