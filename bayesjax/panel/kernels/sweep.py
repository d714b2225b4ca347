"""What the two Gibbs samplers share as kernels for the chain runner."""

from abc import abstractmethod
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from bayesjax.mcmc.kernel import Clock, Kernel, Record
from bayesjax.numerics.noise import Noise, with_noise
from bayesjax.numerics.types import Array, PyTree
from bayesjax.panel.blocks import outcomes
from bayesjax.panel.blocks.arrays import Data, State
from bayesjax.panel.blocks.block import Values
from bayesjax.panel.kernels import report, start
from bayesjax.panel.kernels.switches import Switches
from bayesjax.panel.mixtures.arrays import Mixture, MixturePrior
from bayesjax.panel.mixtures.kind import MixtureKind
from bayesjax.panel.mixtures.start import doubled


@dataclass(frozen=True)
class Sweep(Kernel):
    """Starts, reports and grows a chain of the panel model."""

    switches: Switches

    @property
    def compiles_slowly(self) -> bool:
        """See `tuned_jit`."""
        return self.switches.compiles_slowly

    @abstractmethod
    def untuned(self, state: State, data: Data) -> PyTree:
        """The tuning with which a chain starts. This runs on the host."""

    @abstractmethod
    def sweep(self, noise: Noise, state: State, data: Data, clock: Clock) -> tuple[State, Values]:
        """Update every parameter. The equations have their latent outcomes filled in."""

    def start(self, rng: np.random.Generator, data: Data) -> State:
        data = jax.device_get(data)
        state = start.initial_state(rng, self.switches, data)
        return state._replace(tuning=self.untuned(state, data))

    def step(self, key: jax.Array, state: State, data: Data, clock: Clock) -> tuple[State, Record]:
        completed = outcomes.completed_data(data, state.outcomes)
        state, stats = with_noise(self.sweep, key, state, completed, clock)
        record = report.record(self.switches, state, data)
        return state, record._replace(stats=record.stats | stats)

    def kept(self, records: Record, data: Data) -> Record:
        return report.unpadded(self.switches, records, data)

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


def _has_room(kind: MixtureKind | None, mixture: Mixture | None) -> Array:
    if kind is None or mixture is None:
        return jnp.array(True)
    return kind.weights.has_room(mixture.weights)
