"""The blocked Gibbs sampler (Algorithms 4.1, 4.3 and C.4) as a kernel for the chain runner."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from bayesjax.compiling.compiler import tuned_jit
from bayesjax.mcmc.kernel import Clock, Kernel, Record
from bayesjax.numerics import linalg
from bayesjax.numerics.noise import Noise, with_noise
from bayesjax.numerics.types import Array
from bayesjax.panel.kernels import (
    effects,
    lattice,
    outcomes,
    regression,
    report,
    start,
    tails,
    volatility,
)
from bayesjax.panel.kernels.arrays import Data, Reduced, State
from bayesjax.panel.kernels.switches import Switches
from bayesjax.panel.kernels.variances.prior import Shocks
from bayesjax.panel.mixtures.arrays import Mixture, MixturePrior
from bayesjax.panel.mixtures.kind import MixtureKind
from bayesjax.panel.mixtures.start import doubled


@dataclass(frozen=True)
class Gibbs(Kernel):
    """One sweep draws the mean's parameters, the variances, the tails and latent outcomes."""

    switches: Switches

    @property
    def compiles_slowly(self) -> bool:
        """See `tuned_jit`."""
        return self.switches.compiles_slowly

    def prepare(self, data: Data) -> Data:
        """Reduce the units once if no sweep can change the result; a sweep then ignores T."""
        is_fixed = data.equations.latent is None and data.equations.volatility is None
        if self.switches.student or self.switches.time_effects or not is_fixed:
            return data
        return data._replace(reduced=_reduce_once(None, data))

    def start(self, rng: np.random.Generator, data: Data) -> State:
        return start.initial_state(rng, self.switches, jax.device_get(data))

    def step(self, key: jax.Array, state: State, data: Data, clock: Clock) -> tuple[State, Record]:
        state, stats = with_noise(self._sweep, key, state, data, clock.gain)
        record = report.record(self.switches, state, data)
        return state, record._replace(stats=record.stats | stats)

    def kept(self, records: Record, data: Data) -> Record:
        sizes = jax.device_get(data.sizes)
        return records if sizes is None else report.without_padding(records, sizes)

    def has_room(self, state: State) -> Array:
        effects = _has_room(self.switches.effect_mixture, state.mixture)
        return effects & _has_room(self.switches.variance_mixture, state.variances.mixture)

    def grow(self, rng: np.random.Generator, state: State, data: Data) -> State:
        hyper, switches = jax.device_get(data.hyper), self.switches

        def grown(
            kind: MixtureKind | None, old: Mixture | None, prior: MixturePrior
        ) -> Mixture | None:
            if kind is None or old is None or not kind.weights.grows:
                return old
            return doubled(rng, kind, old, prior)

        of_variances = grown(switches.variance_mixture, state.variances.mixture, hyper.variances)
        return state._replace(
            mixture=grown(switches.effect_mixture, state.mixture, hyper.effects),
            variances=state.variances._replace(mixture=of_variances),
        )

    def _sweep(
        self, noise: Noise, state: State, data: Data, gain: Array
    ) -> tuple[State, dict[str, Array]]:
        switches, stats = self.switches, dict[str, Array]()
        data = data._replace(equations=outcomes.completed(data.equations, state.outcomes))
        reduced = data.reduced
        if reduced is None:
            equations = regression.without_periods(data.equations, _period_effects(state))
            reduced = regression.reduce_units(
                equations, _weights(state, data), switches.time_effects
            )
        state = effects.update(noise, switches, state, data, reduced, gain)

        if data.reduced is None:
            equations = regression.without_periods(data.equations, _period_effects(state))
            shocks = regression.residuals(equations, state.beta, state.effects)
            weights = reduced.weights
            squares = linalg.total(shocks**2 * (1 if weights is None else weights), axis=0)
        else:
            h = regression.pseudo_observations(reduced, state.beta)
            misfit = h - linalg.matvec(reduced.root, state.effects)
            squares = regression.within_squares(reduced, state.beta) + linalg.dot(misfit, misfit)
        prior = switches.variance_prior
        drawn, acceptance = prior.update(
            noise, state.variances, state.beta, data, Shocks(squares, reduced.length), gain
        )
        state = state._replace(variances=drawn)
        if acceptance is not None:
            stats["variances_acceptance"] = acceptance

        # This step integrates the weights tau out, so the next must draw them.
        if state.volatility is not None:
            state, stats["volatility_acceptance"] = volatility.update(
                noise, prior, state, data, shocks, gain
            )
        if state.tails is not None:
            if lattice.suits(prior, data):
                state, acceptance = lattice.update(noise, state, data, shocks, gain)
            else:
                steady = shocks * _inverse_sds(state, data)
                state, acceptance = tails.update(noise, switches, state, data, steady, gain)
            stats["nu_acceptance"] = acceptance
        if state.outcomes is not None:
            weights = _weights(state, data)
            precision = (1 if weights is None else weights) / state.variances.sigma2
            state = state._replace(
                outcomes=outcomes.draw(noise, data.equations, state.beta, shocks, precision)
            )
        return state, stats


@tuned_jit
def _reduce_once(_: None, data: Data) -> Reduced:
    reduced = regression.without_time_axis(regression.reduce_units(data.equations, None))
    is_alike = (reduced.root == reduced.root[..., :1]) | ~data.is_real
    return reduced._replace(balanced=jnp.all(is_alike))


def _inverse_sds(state: State, data: Data) -> Array | float:
    coefficients = None if state.volatility is None else state.volatility.coefficients
    return volatility.inverse_sds(data.equations.volatility, coefficients)


def _weights(state: State, data: Data) -> Array | None:
    """Each shock's precision, times its unit's variance."""
    weights = None if state.tails is None else state.tails.weights
    if state.volatility is None:
        return weights
    return jnp.square(_inverse_sds(state, data)) * (1 if weights is None else weights)


def _period_effects(state: State) -> Array | None:
    return None if state.periods is None else state.periods.level


def _has_room(kind: MixtureKind | None, mixture: Mixture | None) -> Array:
    if kind is None or mixture is None:
        return jnp.array(True)
    return kind.weights.has_room(mixture.weights)
