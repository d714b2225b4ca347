"""The interface of a mixture's weights, and the trivial case of one component."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from bayesjax.numerics import variates
from bayesjax.numerics.noise import Noise
from bayesjax.numerics.types import Array
from bayesjax.panel.mixtures.arrays import Conditions, MixturePrior

State = TypeVar("State")
Params = dict[str, Array]


class Setting(NamedTuple):
    """The constants of one mixture."""

    prior: MixturePrior
    conditions: Conditions


class Fits(NamedTuple):
    """The units' (K, N) likelihoods in each component, which are heights * exp(exponents)."""

    exponents: Array
    heights: Array | float = 1.0


@dataclass(frozen=True)
class Weights(ABC, Generic[State]):
    """A prior on the weights p_k(c) of K components.

    An instance holds no arrays, since compiled code is keyed by it. Its `State` is a NamedTuple
    of arrays, whose field names are stored in checkpoints.
    """

    components: int
    # Whether the arrays hold only the first of infinitely many components, and `grow` adds more.
    grows: ClassVar[bool] = False

    @abstractmethod
    def start(self, rng: np.random.Generator, clusters: int, setting: Setting) -> State:
        """A state that suits units spread over the first few `clusters`."""

    @abstractmethod
    def update(
        self, noise: Noise, state: State, labels: Array, setting: Setting, gain: Array
    ) -> tuple[State, jax.Array]:
        """One step given the memberships.

        Components may trade places, so this also returns the old label of each new one.
        """

    @abstractmethod
    def log_weights(self, state: State, conditions: Conditions) -> jax.Array:
        """log p_k(c_i), shaped (K, N), or (K, 1) when c plays no part."""

    @abstractmethod
    def initial_params(self, rng: np.random.Generator, start: State) -> Params:
        """Unconstrained parameters for `density`."""

    @abstractmethod
    def density(self, params: Params, setting: Setting) -> tuple[State, jax.Array]:
        """The state at unconstrained `params`, and their log prior density."""

    @abstractmethod
    def draw_prior(self, rng: np.random.Generator, setting: Setting) -> tuple[State, np.ndarray]:
        """A state from the prior, with its (K, N) or (K, 1) weights.

        The joint-distribution test starts from this, so write it in NumPy from the definition.
        """

    def log_membership_prior(self, state: State, conditions: Conditions) -> jax.Array:
        """What the Gibbs step for the memberships adds to the log-likelihoods. float32 will do."""
        return self.log_weights(state, conditions)

    def update_with_memberships(
        self, noise: Noise, state: State, labels: Array, fits: Fits, setting: Setting, gain: Array
    ) -> tuple[State, jax.Array, jax.Array]:
        """The same as `update`, and lastly new memberships, under their old labels.

        The fits are exact, so that a step may sum the memberships out.
        """
        labels = self.draw_memberships(noise, state, labels, fits, setting.conditions)
        return *self.update(noise, state, labels, setting, gain), labels

    def draw_memberships(
        self, noise: Noise, state: State, labels: Array, fits: Fits, conditions: Conditions
    ) -> jax.Array:
        """A Gibbs step from the current `labels`."""
        table = self.log_membership_prior(state, conditions).astype(fits.exponents.dtype)
        return variates.categorical(noise, table + fits.exponents, fits.heights, labels)

    def report(self, state: State) -> tuple[Params, Params]:
        """Scalars for the posterior, and the arrays that `reported_log_weights` needs."""
        return {}, {}

    def reported_log_weights(self, detail: Mapping[str, Array], conditions: Conditions) -> Array:
        """`log_weights`, from the arrays that `report` gave."""
        return jnp.log(detail["weights"])[:, None]

    def has_room(self, state: State) -> Array:
        """False when the state needs more components before the next sweep."""
        return jnp.array(True)

    def grow(self, rng: np.random.Generator, state: State) -> State:
        """The state with as many components again, if these weights grow."""
        return state


@dataclass(frozen=True)
class Single(Weights[None]):
    """One component, which has all the weight."""

    components: int = 1

    def start(self, rng: np.random.Generator, clusters: int, setting: Setting) -> None:
        return None

    def update(
        self, noise: Noise, state: None, labels: Array, setting: Setting, gain: Array
    ) -> tuple[None, jax.Array]:
        return None, jnp.arange(1)

    def log_weights(self, state: None, conditions: Conditions) -> jax.Array:
        return jnp.zeros((1, 1))

    def initial_params(self, rng: np.random.Generator, start: None) -> Params:
        return {}

    def density(self, params: Params, setting: Setting) -> tuple[None, jax.Array]:
        return None, jnp.zeros(())

    def draw_prior(self, rng: np.random.Generator, setting: Setting) -> tuple[None, np.ndarray]:
        return None, np.ones((1, 1))

    def reported_log_weights(self, detail: Mapping[str, Array], conditions: Conditions) -> Array:
        return jnp.zeros((1, 1))


def log_remaining(log_left: Array) -> jax.Array:
    """The log of the stick that is left before each break, along the first axis."""
    return jnp.tril(jnp.ones((len(log_left), len(log_left)), log_left.dtype), -1) @ log_left


def weights_from_breaks(broken: np.ndarray) -> np.ndarray:
    """(K, ...) weights from the (K - 1, ...) shares that are broken off, for prior draws."""
    whole = np.ones((1, *broken.shape[1:]))
    return np.concatenate([broken, whole]) * np.concatenate([whole, np.cumprod(1 - broken, axis=0)])
