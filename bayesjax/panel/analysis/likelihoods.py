"""Each unit's log-likelihood in the data's units, for all of its equations or for some."""

import numpy as np

from bayesjax.panel.blocks.arrays import Data
from bayesjax.panel.forecasts.periods import Draws
from bayesjax.panel.kernels import samplers
from bayesjax.panel.prepare.problem import Problem


def by_unit(
    problem: Problem, draws: Draws, seed: int, left_out: np.ndarray | None = None
) -> np.ndarray:
    """(draw, N), without the equations of any (T, N) cells that are `left_out`."""
    rows, scaling, (low, high) = problem.design.rows, problem.scaling, problem.design.bounds
    data, has_density = problem.data, (low < rows.y) & (rows.y < high)
    if left_out is not None:
        data, has_density = _without(data, left_out), has_density & ~left_out
    values = samplers.unit_log_likelihoods(
        problem.switches.kernel, draws, data, seed, left_out is None
    )
    slopes = problem.layout.scale.log_slope(scaling.outcome(np.nan_to_num(rows.y)))
    return values - np.sum(np.log(scaling.scales[0]) + slopes, axis=0, where=has_density)


def _without(data: Data, cells: np.ndarray) -> Data:
    equations, kept = data.equations, ~cells
    y, x, w, observed = (own * kept for own in equations[:4])
    latent = equations.latent and equations.latent.mapped(lambda own: own & kept, np.asarray)
    return data._replace(
        equations=equations._replace(y=y, x=x, w=w, observed=observed, latent=latent)
    )
