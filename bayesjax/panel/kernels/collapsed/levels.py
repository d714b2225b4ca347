"""The steps for the units' variances and their distribution, between two moves of the block."""

import jax
import jax.numpy as jnp

from bayesjax.compiling.compiler import materialised
from bayesjax.numerics import elementary, linalg
from bayesjax.numerics.noise import Noise
from bayesjax.numerics.types import Array
from bayesjax.panel.blocks.arrays import Data, Equations, State
from bayesjax.panel.blocks.likelihoods.scale_mixture import ScaleMixture
from bayesjax.panel.blocks.variances.prior import UnitVariances, Updated, at_levels, variance_at
from bayesjax.panel.kernels.collapsed import members
from bayesjax.panel.kernels.collapsed.guide import Guide
from bayesjax.panel.kernels.regression import Observations
from bayesjax.panel.kernels.switches import Switches
from bayesjax.panel.kernels.tiles import Parts, by_tile


def update(
    noise: Noise,
    switches: Switches,
    family: ScaleMixture,
    state: State,
    data: Data,
    guide: Guide,
    squares: Array,
    gain: Array,
) -> Updated:
    """`squares` are those of the shocks, over all of their variance but the unit's own."""
    prior, kind, old = switches.variance_prior, switches.variance_mixture, state.variances

    def fits(equations: Equations, precision: Array, squares: Array) -> Parts:
        fit, count = family.log_fit(state.shared, squares * precision), equations.observed
        return Parts(fit + linalg.total(count, axis=0) * elementary.log(precision) / 2)

    def log_likelihood(level: Array) -> jax.Array:
        precision = materialised(1 / variance_at(jnp.ravel(level), data.hyper.bounds))
        return by_tile(fits, data, precision, squares).units

    if not isinstance(prior, UnitVariances):
        return old, None
    if kind is None or old.mixture is None:
        return prior.move_levels(noise, old, data, log_likelihood, guide.information, gain)
    root = jnp.sqrt(guide.information)[None, None]
    guess = Observations(root, guide.level_pull / jnp.where(root > 0, root, 1)[0], jnp.zeros(()))
    steps = members.Steps(kind, data.variance_setting, log_likelihood, guess)
    mixture, level, acceptance = steps.round(noise, old.mixture, old.level[None], gain)
    new = at_levels(old._replace(mixture=mixture), level[0], data.hyper)
    return new, acceptance if kind.spread else None
