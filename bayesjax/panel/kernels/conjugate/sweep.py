"""Algorithms 4.1, 4.3 and C.4 of Liu (2018).

- Reduce each unit by a QR decomposition: once, or every sweep under period effects or latent
  outcomes.
- Draw memberships with lambda integrated out; then the weights, letting components trade places.
- Stretch the components' scale by an overrelaxed Newton step, with beta integrated out too. Then
  draw beta, and the period effects, with lambda and the component means integrated out. In
  mixtures, beta is overrelaxed.
- Draw the component means, then lambda, and the covariances given it. Where the units were reduced
  once, a cheaper stretch comes here in place of the one before.
- Draw the variances, overrelaxing a common one, and then any missing or censored outcomes.
- A wave of drawn outcomes holds the period effects in place, so move the two together.
"""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np

from bayesjax.compiling.compiler import tuned_jit
from bayesjax.mcmc.kernel import Clock
from bayesjax.numerics import linalg
from bayesjax.numerics.noise import Noise
from bayesjax.panel.blocks import outcomes, periods
from bayesjax.panel.blocks.arrays import Data, Reduced, State
from bayesjax.panel.blocks.block import Values
from bayesjax.panel.blocks.variances.prior import Squares
from bayesjax.panel.kernels import regression, waves
from bayesjax.panel.kernels.assembly import Assembly
from bayesjax.panel.kernels.conjugate import effects
from bayesjax.panel.kernels.sweep import Sweep


@dataclass(frozen=True)
class Conjugate(Sweep):
    """One sweep draws the mean's parameters, the variances and the latent outcomes."""

    def prepare(self, data: Data) -> Data:
        """Reduce the units once if no sweep can change the result; a sweep then ignores T."""
        if self.switches.time_effects or data.equations.latent is not None:
            return data
        return data._replace(reduced=_reduce_once(None, data))

    def untuned(self, state: State, data: Data) -> np.ndarray:
        """The log steps of the random walks on the rows of the effects' B."""
        return np.full(len(state.effects), -1.0)

    def sweep(self, noise: Noise, state: State, data: Data, clock: Clock) -> tuple[State, Values]:
        switches, equations, reduced = self.switches, data.equations, data.reduced
        model = Assembly.of(switches, equations)
        if reduced is None:
            net = regression.without_periods(equations, state.shared.get("period_effects"))
            reduced = regression.reduce_units(net, keep_basis=switches.time_effects)
        state = effects.update(noise, switches, state, data, reduced, clock.gain)

        beta = state.shared["beta"]
        if data.reduced is None:
            shocks = model.shocks(state.shared, equations, state.effects)
            squares = linalg.total(shocks**2, axis=0)
        else:
            h = regression.pseudo_observations(reduced, beta)
            misfit = h - linalg.matvec(reduced.root, state.effects)
            squares = regression.within_squares(reduced, beta) + linalg.dot(misfit, misfit)
        variances, stats = switches.variance_prior.update(
            noise, state.variances, beta, data, Squares(squares, reduced.length), clock.gain
        )
        state = state._replace(variances=variances)
        if state.outcomes is not None:
            drawn = outcomes.draw(noise, equations, beta, shocks, 1 / variances.sigma2)
            state = state._replace(outcomes=drawn)
        if switches.time_effects and equations.latent and not equations.latent.sides:
            state = periods.draw_rises(noise, state, data, switches.effect_mixture, False)
        return waves.update(noise, model, state, data), stats


@tuned_jit
def _reduce_once(_: None, data: Data) -> Reduced:
    reduced = regression.without_time_axis(regression.reduce_units(data.equations))
    is_alike = (reduced.root == reduced.root[..., :1]) | ~data.is_real
    return reduced._replace(balanced=jnp.all(is_alike))
