"""The joint-distribution test of `joint.py`, for discrete outcomes that SciPy simulates."""

from functools import partial

import jax
import numpy as np
from scipy import special, stats

from bayesjax.compiling.compiler import tuned_jit
from bayesjax.mcmc.kernel import Clock
from bayesjax.numerics.noise import as_key, seed_words
from bayesjax.panel.blocks import arrays
from bayesjax.panel.blocks.likelihoods.discrete import Given
from bayesjax.panel.families.binomial import BetaBinomial
from bayesjax.panel.families.counts import NegativeBinomial
from bayesjax.panel.kernels.collapsed.sweep import Collapsed
from tests.monte_carlo_error import paired_z_scores, stuck
from tests.panel.kernels import joint
from tests.panel.kernels.joint import FIXED, OBSERVED, PERIODS, UNITS

FIRST, TRIALS = np.array([0, 1, 0, 1, 1]), np.array([1, 3, 8, 20, 200])
# Data with a larger count leave the state as it is, which also preserves the distribution.
LARGEST_COUNT = 1e6
LAWS = {"logit": stats.logistic, "probit": stats.norm}


def family_prior(switches):
    """The means and sds."""
    law = switches.likelihood
    each = 1 + law.remembers
    if isinstance(law, BetaBinomial):
        means = [1.5] * law.is_dispersed
    elif isinstance(law, NegativeBinomial):
        means = [1.0, 0.2][:each] * law.is_dispersed + [-1.0, -0.3][:each] * law.has_zeros
    else:
        means = [0.0] * (law.count - 2) + [-0.5] * (law.remembers and law.count > 2)
    return np.array([means, np.full(len(means), 0.6)])


def draw_outcomes(rng, switches, parameters, index, lag):
    """A unit remembers only its lag here."""
    own, remembers = switches.likelihood, switches.likelihood.remembers
    if isinstance(own, BetaBinomial):
        share, kappa = special.expit(np.clip(index, -30, 30)), np.exp(parameters)
        share = rng.beta(kappa * share, kappa * (1 - share)) if own.is_dispersed else share
        return rng.binomial(TRIALS, share)
    if not isinstance(own, NegativeBinomial):
        cuts = np.pad(np.exp(parameters[:, : own.count - 2]).cumsum(axis=1), ((0, 0), (1, 0)))
        latent = index + LAWS[own.link].rvs(size=index.shape, random_state=rng)
        y = np.sum(latent[:, None] > cuts[..., None], axis=1)
        if remembers and own.count > 2:
            y = np.where(rng.uniform(size=y.shape) < special.expit(parameters[:, -1:]), lag, y)
        return y
    lines = parameters.T[..., None]
    if remembers:
        lines = lines[::2] + lines[1::2] * np.log1p(lag)
    mean = np.exp(np.minimum(index, 200))
    if own.is_dispersed:
        mean *= rng.gamma(size := np.exp(np.clip(lines[0], -15, 15)), size=mean.shape) / size
    y = rng.poisson(np.minimum(mean, 10 * LARGEST_COUNT))
    return y * (rng.uniform(size=y.shape) > special.expit(lines[-1])) if own.has_zeros else y


def draw_data(rng, switches, state):
    """Equations for every replicate, and their outcomes less the index."""
    (replicates, size, _), shared = state.effects.shape, state.shared
    w = np.stack([np.ones((PERIODS, UNITS)), *(FIXED[1:size] / 2)])
    level = shared.get("period_effects", np.zeros((replicates, PERIODS + 1)))
    seen, rows = [FIRST + np.zeros((replicates, 1), int)], []
    for t in range(PERIODS):
        x = np.stack([np.tanh(seen[-1] - 0.5), FIXED[0, t] + 0 * seen[-1]], axis=1)
        index = np.einsum("rp,rpn->rn", shared["beta"], x) + (state.effects * w[:, t]).sum(axis=1)
        index += level[:, [t + 1]] + joint.of_groups(shared)[:, t]
        y = draw_outcomes(rng, switches, shared["family"], index, seen[-1])
        seen.append(np.where(OBSERVED[t], y, 1))
        rows.append((x, index))
    x, index = (np.stack(parts, axis=-2) * OBSERVED for parts in zip(*rows, strict=True))
    y, lags = (np.reshape(own, (PERIODS, -1)) for own in (seen[1:], seen[:-1]))
    shares = np.arange(getattr(switches.likelihood, "count", 0))[:, None, None] == lags
    responses = switches.likelihood.responses(
        y * 1.0, Given(np.log1p(lags), shares * 1.0, np.resize(TRIALS, y.shape))
    )

    def by_replicate(values):
        shape = (*values.shape[:-1], replicates, UNITS)
        return np.moveaxis(values.reshape(shape), -2, 0) * OBSERVED

    responses = arrays.Responses(*map(by_replicate, responses[:3]))
    places = np.arange(1, PERIODS + 1)[None]
    equations = arrays.Equations(responses.guess, x, w * OBSERVED, OBSERVED, places)
    return equations._replace(responses=responses), responses.guess - index


def statistics(switches, state, misfits):
    effects, beta, own = state.effects, state.shared["beta"], state.shared["family"]
    squares = np.tanh(misfits**2 / 4).sum(axis=(1, 2))
    found = {
        "beta 1": beta[:, 0],
        "beta 2": beta[:, 1],
        "lambda": effects[:, 0, 0],
        "lambda of the short unit": effects[:, -1, 3],
        "lambda gap": effects[:, 0, 0] - effects[:, 0, 1],
        "misfit": squares,
        "signed misfit": np.tanh(misfits).sum(axis=(1, 2)),
    }
    for place, values in enumerate(own.T):
        found |= {f"family {place}": values, f"family {place} with misfit": values * squares}
    return found | joint.shared_statistics(switches, state)


def _kept(is_kept, old, new):
    return np.where(is_kept, old.T, new.T).T


def z_scores(switches, size=1, extras=joint.PLAIN, replicates=5000, sweeps=10, seed=0):
    """Run the test. `size` is the number of unit-specific coefficients."""
    rng, kernel = np.random.default_rng(seed), Collapsed(switches)
    hyper = joint.hyperparameters(switches, size)._replace(family=family_prior(switches))

    @tuned_jit  # Defined here, so that a planted error is traced afresh.
    def sweep_all(_, words, states, equations):
        def sweep(inputs):
            key, state, y, x, responses = inputs
            own = equations._replace(y=y, x=x, responses=responses)
            data = jax.tree.map(jax.numpy.asarray, joint.data_of(own, switches, hyper, extras))
            state = state._replace(tuning=tuning)
            return kernel.step(key, state, kernel.prepare(data), Clock(0, 0))[0]._replace(
                tuning=None
            )

        keys = jax.random.split(as_key(words), replicates)
        return jax.lax.map(sweep, (keys, states, equations.y, equations.x, equations.responses))

    state = joint.draw_states(rng, switches, hyper, replicates, extras)
    state = state._replace(variances=state.variances._replace(sigma2=np.ones((replicates, 1))))
    state.shared["family"] = rng.normal(*hyper.family, (replicates, hyper.family.shape[1]))
    equations, misfits = draw_data(rng, switches, state)
    one = joint.data_of(
        equations._replace(y=equations.y[0], x=equations.x[0]), switches, hyper, extras
    )
    tuning, first = joint.tuned(switches, one)[1], joint.leaves(state)
    before = statistics(switches, state, misfits)
    with jax.enable_x64(True):
        for number in range(sweeps):
            equations = draw_data(rng, switches, state)[0]
            moved = jax.device_get(sweep_all(kernel, seed_words(seed, number), state, equations))
            is_wild = equations.responses.values.max(axis=(1, 2)) > LARGEST_COUNT
            state = jax.tree.map(partial(_kept, is_wild), state, moved)
    level = state.shared.get("period_effects", np.zeros((replicates, PERIODS + 1)))[:, 1:, None]
    index = np.einsum("rp,rptn->rtn", state.shared["beta"], equations.x) + level * OBSERVED
    index += (
        np.einsum("ran,atn->rtn", state.effects, equations.w)
        + joint.of_groups(state.shared) * OBSERVED
    )
    after = statistics(switches, state, equations.y - index)
    return paired_z_scores(before, after) | stuck(first, joint.leaves(state))
