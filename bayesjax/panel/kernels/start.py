"""Where chains start. This runs on the host."""

import numpy as np

from bayesjax.panel.blocks.arrays import Data, State, Variances
from bayesjax.panel.blocks.block import Row
from bayesjax.panel.kernels.assembly import Assembly
from bayesjax.panel.kernels.switches import Switches
from bayesjax.panel.mixtures.start import initial_mixture


def initial_state(rng: np.random.Generator, switches: Switches, data: Data) -> State:
    """A state that fits the data roughly, with enough scatter for R-hat to mean something."""
    equations, units = data.equations, data.equations.y.shape[1]
    model = Assembly.of(switches, equations)
    shared = {name: own for block in model.blocks for name, own in block.start(rng, data).items()}

    # Every cell is taken as a unit of one forecast.
    levels = np.append(data.hyper.period_anchors, 0)[equations.periods].repeat(units, axis=1)
    row = Row([np.ravel(x) for x in equations.x], list(levels), [], np.zeros(()))
    fitted = model.outlook({name: np.array([own]) for name, own in shared.items()}, row).mean
    left = (np.ravel(equations.y) - fitted).reshape(equations.y.shape)
    effects = np.zeros((len(equations.w), units))
    effects[0] = (left * equations.observed).sum(0) / np.maximum(equations.observed.sum(0), 1)

    level = data.hyper.variances.mean[0, 0] + rng.uniform(-1, 0) + rng.normal(0, 0.3, units)
    variances = Variances(
        sigma2=np.exp(level[:1] if switches.variance_prior.is_common else level),
        level=level,
        log_steps=np.zeros(units),
        mixture=initial_mixture(rng, switches.variance_mixture, data.variance_setting, level[None]),
        inverse_gamma=np.array([rng.uniform(0, 2), level.mean()]),
        hyper_log_steps=np.zeros(2),
    )
    mixture = initial_mixture(rng, switches.effect_mixture, data.effect_setting, effects)
    drawn = None if equations.latent is None else equations.y
    return State(shared, effects, mixture, variances, outcomes=drawn)
