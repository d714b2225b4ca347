"""The steps for the units' variances and their distribution, between two moves of the block."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from bayesjax.compiling.compiler import materialised
from bayesjax.mcmc import metropolis
from bayesjax.numerics import elementary, linalg
from bayesjax.numerics.noise import Noise
from bayesjax.numerics.types import Array
from bayesjax.panel.blocks.arrays import Data, Equations, State
from bayesjax.panel.blocks.variances.prior import UnitVariances, Updated, at_levels, variance_at
from bayesjax.panel.families.family import Family
from bayesjax.panel.kernels import population
from bayesjax.panel.kernels.collapsed.guide import Guide
from bayesjax.panel.kernels.switches import Switches
from bayesjax.panel.kernels.tiles import Parts, by_tile
from bayesjax.panel.mixtures import mixture as mixtures
from bayesjax.panel.mixtures import walks
from bayesjax.panel.mixtures.arrays import Mixture
from bayesjax.panel.mixtures.kind import MixtureKind
from bayesjax.panel.mixtures.weights import Setting

LogLikelihood = Callable[[Array], jax.Array]


def update(
    noise: Noise,
    switches: Switches,
    family: Family,
    state: State,
    data: Data,
    guide: Guide,
    squares: Array,
    gain: Array,
) -> Updated:
    """`squares` are those of the shocks, over all of their variance but the unit's own."""
    prior, kind, old = switches.variance_prior, switches.variance_mixture, state.variances
    setting = data.variance_setting

    def fits(equations: Equations, sigma2: Array, squares: Array) -> Parts:
        fit = family.log_density(state.shared, squares / sigma2, equations.observed)
        return Parts(fit - linalg.total(equations.observed, axis=0) * elementary.log(sigma2) / 2)

    def log_likelihood(level: Array) -> jax.Array:
        sigma2 = materialised(variance_at(jnp.ravel(level), data.hyper.bounds))
        return by_tile(fits, data, sigma2, squares).units

    if not isinstance(prior, UnitVariances):
        return old, None
    if kind is None or old.mixture is None:
        return prior.move_levels(noise, old, data, log_likelihood, guide.information, gain)
    mixture, level, root = old.mixture, old.level[None], jnp.sqrt(guide.information)[None, None]
    h = guide.level_pull / jnp.where(root > 0, root, 1)[0]

    if kind.components > 1:
        mixture, level = _reshape(noise, kind, mixture, setting, level, root, log_likelihood)
    mixture, level, acceptance = _renew(
        noise, kind, mixture, setting, level, root, h, log_likelihood
    )
    mixture = mixtures.update_weights(noise, kind, mixture, setting, gain)
    if mixture.scale is not None:
        deviations = (level - mixtures.own_centres(mixture, setting.conditions.c)) / mixture.scale
        mixture = mixtures.draw_spread(noise, kind, mixture, setting.prior, deviations)
    new = at_levels(old._replace(mixture=mixture), level[0], data.hyper)
    return new, acceptance if kind.spread else None


def _reshape(
    noise: Noise,
    kind: MixtureKind,
    mixture: Mixture,
    setting: Setting,
    level: Array,
    root: Array,
    log_likelihood: LogLikelihood,
) -> tuple[Mixture, Array]:
    """The components' means and sizes, first with their members and then given them."""
    gaps = level - mixtures.own_centres(mixture, setting.conditions.c)
    mixture = walks.shift_means(
        noise, kind, mixture, setting, lambda centre: log_likelihood(centre + gaps), root
    )
    centre = mixtures.own_centres(mixture, setting.conditions.c)
    if not kind.spread:
        return mixture, centre
    mixture, multipliers = walks.stretch_shapes(
        noise, mixture, lambda own: log_likelihood(centre + own * gaps)
    )
    level = centre + multipliers * gaps
    return mixtures.draw_means_given(noise, kind, mixture, setting, level), level


def _renew(
    noise: Noise,
    kind: MixtureKind,
    mixture: Mixture,
    setting: Setting,
    level: Array,
    root: Array,
    h: Array,
    log_likelihood: LogLikelihood,
) -> tuple[Mixture, Array, jax.Array]:
    """Propose each unit's membership and level from their posterior if h = root l + N(0, 1).

    This also gives the unit a new lattice. Returns the mean acceptance too.
    """
    conditions, one = setting.conditions, jnp.ones(1)
    proposed = population.draw_memberships(kind, mixture, conditions, h, one, noise, root)
    proposal = population.draw_given_memberships(noise, proposed, conditions, root, h, one)
    new, old = (log_likelihood(own) + (h - root[0] * own)[0] ** 2 / 2 for own in (proposal, level))
    is_taken = metropolis.accept(noise, new - old)
    mixture = mixture._replace(labels=jnp.where(is_taken, proposed.labels, mixture.labels))
    return mixture, jnp.where(is_taken, proposal, level), jnp.mean(is_taken * 1.0)
