"""What the shrinkage priors share: beta_j is normal, with a local scale times a global one.

The covariates have one global scale, and their terms for the initial conditions another. The local
scales change the posterior's shape from sweep to sweep, which no fixed metric could follow. So they
stay out of the Hamiltonian move, and its coordinates are whitened by them anew in each sweep.
"""

from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

from bayesjax.mcmc import metropolis
from bayesjax.numerics.noise import Noise, repeat
from bayesjax.numerics.types import Array
from bayesjax.panel.blocks.approximation import Context, Quadratic
from bayesjax.panel.blocks.arrays import Data, Shrinking, State
from bayesjax.panel.blocks.block import Flow, Params, Values
from bayesjax.panel.blocks.coefficients import Coefficients
from bayesjax.panel.mixtures.report import Draw

ROUNDS = 6
LOCAL_STEP = 2.0
GLOBAL_STEP = 3.0
LOCAL = "log_local_scales"
GLOBAL = "log_global_scales"


@dataclass(frozen=True)
class Shrunk(Coefficients):
    """A coefficient that is not shrunk has a local scale too, which nothing reads."""

    # The scale of a global scale's prior, in standard errors of a typical coefficient.
    relative_scale: ClassVar[float]
    reported: ClassVar[tuple[str, ...]] = ("beta", GLOBAL)
    logs: ClassVar[tuple[str, ...]] = (GLOBAL,)
    unconstrained: ClassVar[tuple[str, ...]] = ("beta", LOCAL, GLOBAL)
    is_conjugate: ClassVar[bool] = False

    @abstractmethod
    def local_log_prior(self, logs: Array) -> Array:
        """Of each local scale's log, up to a constant."""

    @abstractmethod
    def limited(self, scales: Array, widest: Array) -> Array:
        """The sds, from the products of the scales and the sds without shrinkage."""

    def start(self, rng: np.random.Generator, data: Data) -> Values:
        logs = np.log(_terms(data).scales) + rng.uniform(0, 1, 2)
        return super().start(rng, data) | {LOCAL: np.zeros(len(data.beta_guess)), GLOBAL: logs}

    def sds(self, draw: Draw, data: Data) -> Array:
        sets = _terms(data).sets
        widest = data.hyper.beta_sd
        shrunk = self.limited(jnp.exp(draw[LOCAL] + draw[GLOBAL] @ sets), widest)
        return jnp.where(jnp.any(sets > 0, axis=0), shrunk, widest)

    def log_prior(self, draw: Draw, data: Data) -> Array:
        return jnp.sum(self._by_coefficient(draw, data)) + jnp.sum(_global_log_prior(draw, data))

    def constrain(self, params: Params, data: Data) -> tuple[Values, Array | float]:
        sizes = self._sizes(params, data)
        values = {"beta": params["beta"] * sizes, LOCAL: params[LOCAL], GLOBAL: params[GLOBAL]}
        return values, jnp.sum(jnp.log(sizes))

    def size(self, data: Data) -> int:
        return super().size(data) + 2

    def flow(self, draw: Draw, data: Data) -> Flow:
        """A global scale takes along the coefficients that the prior, and not the data, decides."""
        terms = _terms(data)
        standard = draw["beta"] / self._sizes(draw, data)
        usual = {LOCAL: draw[LOCAL], GLOBAL: jnp.log(terms.scales)}
        sizes = self._sizes(usual, data)
        precision = terms.information * jnp.outer(sizes, sizes) + jnp.diag(
            (sizes / self.sds(usual, data)) ** 2
        )
        # A ridge keeps the factor finite in single precision, whatever is collinear.
        factor = jnp.linalg.cholesky(precision + 1e-5 * jnp.diag(jnp.diagonal(precision)))
        unit = jnp.sqrt(jnp.median(jnp.diagonal(terms.information)))

        def at(shift: Array, _: Draw) -> Values:
            scales = {LOCAL: draw[LOCAL], GLOBAL: draw[GLOBAL] + unit * shift[-2:] / 4}
            moved = standard + solve_triangular(factor, unit * shift[:-2], lower=True, trans=1)
            return scales | {"beta": moved * self._sizes(scales, data)}

        def log_prior(moved: Draw, _: Quadratic) -> Array:
            return self.log_prior(moved, data) + jnp.sum(jnp.log(self._sizes(moved, data)))

        return Flow(at, log_prior)

    def after_move(self, noise: Noise, state: State, context: Context) -> State:
        """Metropolis for each local scale; then for the global ones, with the products held."""
        data = context.data
        sets = _terms(data).sets

        def move_locals(noise: Noise, old: Values) -> Values:
            new = old | {LOCAL: old[LOCAL] + LOCAL_STEP * noise.normal(old[LOCAL].shape)}
            log_ratios = self._by_coefficient(new, data) - self._by_coefficient(old, data)
            is_taken = metropolis.accept(noise, log_ratios)
            return old | {LOCAL: jnp.where(is_taken, new[LOCAL], old[LOCAL])}

        def one_round(noise: Noise, _: Array, old: Values) -> Values:
            old = move_locals(noise, old)
            rises = GLOBAL_STEP * noise.normal((2,)) / jnp.sqrt(1 + jnp.sum(sets, axis=1))
            new = {LOCAL: old[LOCAL] - rises @ sets, GLOBAL: old[GLOBAL] + rises}
            of_locals = sets @ (self.local_log_prior(new[LOCAL]) - self.local_log_prior(old[LOCAL]))
            log_ratios = of_locals + _global_log_prior(new, data) - _global_log_prior(old, data)
            rises *= metropolis.accept(noise, log_ratios)
            return old | {LOCAL: old[LOCAL] - rises @ sets, GLOBAL: old[GLOBAL] + rises}

        values = {name: state.shared[name] for name in self.unconstrained}
        return state._replace(shared=state.shared | repeat(noise, one_round, values, ROUNDS))

    def _by_coefficient(self, draw: Draw, data: Data) -> Array:
        sds = self.sds(draw, data)
        of_beta = -(((draw["beta"] - data.hyper.beta_mean) / sds) ** 2) / 2 - jnp.log(sds)
        return of_beta + self.local_log_prior(draw[LOCAL])

    def _sizes(self, draw: Draw, data: Data) -> jax.Array:
        """Each shrunk coefficient's posterior sd given the others, as a share of that unshrunk."""
        terms = _terms(data)
        information = jnp.diagonal(terms.information) + data.hyper.beta_sd**-2
        shares = jax.lax.rsqrt(1 + 1 / (information * self.sds(draw, data) ** 2))
        return jnp.where(jnp.any(terms.sets > 0, axis=0), shares, 1)


def half_cauchy(logs: Array) -> Array:
    """The log density of the log of a standard one, up to a constant."""
    return logs - jax.nn.softplus(2 * logs)


def _global_log_prior(draw: Draw, data: Data) -> Array:
    return half_cauchy(draw[GLOBAL] - jnp.log(_terms(data).scales))


def _terms(data: Data) -> Shrinking:
    assert data.shrinking is not None
    return data.shrinking
