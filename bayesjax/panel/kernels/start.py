"""Where chains start. This runs on the host."""

import numpy as np

from bayesjax.panel.blocks.arrays import Data, Equations, State, Variances
from bayesjax.panel.blocks.block import Values
from bayesjax.panel.blocks.tiles import Parts, on_host
from bayesjax.panel.kernels.assembly import Assembly
from bayesjax.panel.kernels.switches import Switches
from bayesjax.panel.mixtures.start import initial_mixture


def initial_state(rng: np.random.Generator, switches: Switches, data: Data) -> State:
    """A state that fits the data roughly, with enough scatter for R-hat to mean something."""
    shared: Values = {}
    for block in Assembly.of(switches, data.equations).blocks:
        shared |= block.start(rng, data)

    def unit_means(equations: Equations) -> Parts:
        """Each unit's mean of y - beta'x - (g_t - sum_l beta_l g_t-l), at the first beta and g."""
        y = equations.y
        observed = equations.observed
        beta = equations.beta_of_x(shared["beta"])
        fitted = np.tensordot(beta, equations.x, 1)
        if switches.time_effects:
            intercepts, *lagged = np.append(shared["period_effects"], 0)[equations.periods]
            for coefficient, level in zip(beta, lagged, strict=False):
                intercepts = intercepts - coefficient * level
            fitted += intercepts[:, None]
        left = y - fitted
        return Parts((left * observed).sum(0) / np.maximum(observed.sum(0), 1), y)

    intercepts, y, _ = on_host(unit_means, data)
    effects = np.zeros((len(data.equations.w), len(intercepts)))
    units = len(intercepts)
    effects[0] = intercepts

    level = switches.variance_prior.starting_levels(rng, data, units)
    variances = Variances(
        sigma2=np.exp(level[:1] if switches.variance_prior.is_common else level),
        level=level,
        log_steps=np.zeros(units),
        mixture=initial_mixture(rng, switches.variance_mixture, data.variance_setting, level[None]),
        inverse_gamma=np.array([rng.uniform(0, 2), level.mean()]),
        hyper_log_steps=np.zeros(2),
    )
    mixture = initial_mixture(rng, switches.effect_mixture, data.effect_setting, effects)
    drawn = None if data.equations.latent is None else y
    return State(shared, effects, mixture, variances, outcomes=drawn)
