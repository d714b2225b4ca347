"""Where chains start. This runs on the host."""

import numpy as np

from bayesjax.panel.kernels.arrays import Data, Periods, State, Tails, Variances, Volatility
from bayesjax.panel.kernels.switches import Switches
from bayesjax.panel.mixtures.start import initial_mixture


def initial_state(rng: np.random.Generator, switches: Switches, data: Data) -> State:
    """A state that fits the data roughly, with enough scatter for R-hat to mean something.

    Pooled least squares overstates persistence when units differ, so chains start below it.
    """
    hyper, equations = data.hyper, data.equations
    periods, units = equations.y.shape
    beta = data.beta_guess * rng.uniform(0.7, 1.0, len(data.beta_guess))
    shifts = np.append(hyper.period_anchors, 0)[equations.periods] * switches.time_effects
    intercepts = shifts[0] - beta[: len(shifts) - 1] @ shifts[1:]
    left = equations.y - np.einsum("p,ptn->tn", beta, equations.x) - intercepts[:, None]
    effects = np.zeros((len(equations.w), units))
    effects[0] = (left * equations.observed).sum(0) / np.maximum(equations.observed.sum(0), 1)

    level = hyper.variances.mean[0, 0] + rng.uniform(-1, 0) + rng.normal(0, 0.3, units)
    variances = Variances(
        sigma2=np.exp(level[:1] if switches.variance_prior.is_common else level),
        level=level,
        log_steps=np.zeros(units),
        mixture=initial_mixture(rng, switches.variance_mixture, data.variance_setting, level[None]),
        inverse_gamma=np.array([rng.uniform(0, 2), level.mean()]),
        hyper_log_steps=np.zeros(2),
    )
    tails = Tails(np.array(rng.uniform(0, 3)), np.ones((periods, units)), np.array(-1.0))
    steps = (
        np.diff(hyper.period_anchors)[hyper.period_gaps > 0]
        / hyper.period_gaps[hyper.period_gaps > 0]
    )
    walk = Periods(hyper.period_anchors, steps.sum() / max(len(steps), 1), hyper.period_variance[1])
    terms = equations.volatility
    return State(
        beta,
        effects,
        initial_mixture(rng, switches.effect_mixture, data.effect_setting, effects),
        variances,
        tails if switches.student else None,
        walk if switches.time_effects else None,
        np.full(len(effects), -1.0),
        None if terms is None else Volatility(np.zeros(len(terms.prior_sd)), np.array(-2.0)),
        None if equations.latent is None else equations.y,
    )
