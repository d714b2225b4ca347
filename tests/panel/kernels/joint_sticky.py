"""The joint-distribution test of `joint.py`, for outcomes that may repeat the last one."""

from functools import partial

import jax
import numpy as np
from scipy.special import expit

from bayesjax.compiling.compiler import tuned_jit
from bayesjax.mcmc.kernel import Clock
from bayesjax.numerics.noise import as_key, seed_words
from bayesjax.panel.blocks import arrays
from bayesjax.panel.blocks.likelihoods.discrete import Given
from tests.monte_carlo_error import paired_z_scores, stuck
from tests.panel.kernels import joint, joint_discrete
from tests.panel.kernels.joint import FIXED, PERIODS, UNITS

PRIOR_SD = np.array([1.0, 0.8, 0.6])
ONES = np.ones((PERIODS, UNITS))


def draw_data(rng, switches, state):
    """Each replicate's outcomes, x, the stickiness's regressors and the last outcomes."""
    shared, is_continuous = state.shared, switches.likelihood.has_variances
    level = shared["period_effects"]
    last = joint_discrete.FIRST + np.zeros((len(level), 1))
    was_repeat, rows = 0 * last, []
    for t in range(PERIODS):
        lag = last if is_continuous else np.tanh(last - 0.5)
        x = np.stack([lag, FIXED[0, t] + 0 * last], axis=1)
        s = np.stack([1 + 0 * last, was_repeat, np.tanh(last)], axis=1)
        index = np.einsum("rp,rpn->rn", shared["beta"], x) + state.effects[:, 0] + level[:, [t + 1]]
        if is_continuous:
            shocks = rng.standard_t(shared["nu"][:, None], last.shape)
            y = index - shared["beta"][:, :1] * level[:, [t]] + shocks * state.variances.sigma2**0.5
        else:
            y = joint_discrete.draw_outcomes(rng, switches, shared["family"], index, last)
        stays = expit(np.einsum("rk,rkn->rn", shared["stickiness"], s))
        y = np.where(rng.uniform(size=y.shape) < stays, last, y)
        rows.append((y, x, s, last))
        was_repeat, last = 1.0 * (y == last), y
    return [np.stack(parts, axis=-2) for parts in zip(*rows, strict=True)]


def as_arrays(switches, y, x, s, last):
    """The equations and the repeats, with the replicates first."""
    is_repeat, places = y == last, np.arange(1, PERIODS + 1) - np.arange(2)[:, None]
    if switches.likelihood.has_variances:
        changed = 1.0 - is_repeat
        signed = (s * np.where(is_repeat, 1, -1)[:, None]).reshape(len(y), len(PRIOR_SD), -1)
        parts = y * changed, x * changed[:, None], changed[:, None], changed
        return arrays.Equations(*parts, None), signed, places

    def flat(values):
        return values.swapaxes(0, 1).reshape(PERIODS, -1)

    shares = np.arange(getattr(switches.likelihood, "count", 0))[:, None, None] == flat(last)
    responses = switches.likelihood.responses(flat(y), Given(np.log1p(flat(last)), 1.0 * shares))
    parts = (
        np.moveaxis(own.reshape(*own.shape[:-1], len(y), UNITS), -2, 0) for own in responses[:3]
    )
    responses = arrays.Responses(*parts, np.concatenate([1.0 * is_repeat[:, None], s], axis=1))
    ones = ONES + 0 * y
    equations = arrays.Equations(responses.guess, x, ones[:, None], ones, None, responses=responses)
    return equations, None, places[:1]


def statistics(switches, state, y, x, s, last):
    shared, gamma = state.shared, state.shared["stickiness"]
    surprises = (y == last) - expit(np.einsum("rk,rktn->rtn", gamma, s))
    index = np.einsum("rp,rptn->rtn", shared["beta"], x) + state.effects[:, :1]
    errors = np.tanh(y - index - shared["period_effects"][:, 1:, None]) * (y != last)
    found = {f"gamma {k}": values for k, values in enumerate(gamma.T)}
    found |= {f"surprise {k}": np.sum(surprises * s[:, k], axis=(1, 2)) for k in range(3)}
    found |= {"beta 1": shared["beta"][:, 0], "beta 2": shared["beta"][:, 1]}
    found |= {"lambda": state.effects[:, 0, 0], "sigma2": state.variances.sigma2[:, 0]}
    found |= {"errors": errors.sum(axis=(1, 2)), "misfit": np.sum(errors**2, axis=(1, 2))}
    found |= {f"family {k}": own for k, own in enumerate(shared.get("family", gamma[:, :0]).T)}
    return found | joint.shared_statistics(switches, state)


def z_scores(switches, replicates, sweeps=10, seed=0):
    """The switches have period effects."""
    rng, hyper = np.random.default_rng(seed), joint.hyperparameters(switches, 1)
    state = joint.draw_states(rng, switches, hyper, replicates)
    state.shared["stickiness"] = rng.normal(0, PRIOR_SD, (replicates, len(PRIOR_SD)))
    if not switches.likelihood.has_variances:
        hyper = hyper._replace(family=joint_discrete.family_prior(switches))
        state = state._replace(variances=state.variances._replace(sigma2=np.ones((replicates, 1))))
        state.shared["family"] = rng.normal(*hyper.family, (replicates, hyper.family.shape[1]))
    drawn = draw_data(rng, switches, state)
    *every, places = as_arrays(switches, *drawn)

    def data_of(equations, signed):
        data = joint.data_of(equations._replace(periods=places), switches, hyper, joint.PLAIN)
        return data._replace(repeats=arrays.Repeats(PRIOR_SD, signed))

    one, signed = jax.tree.map(lambda values: values[0], every)
    kernel, tuning = joint.tuned(switches, data_of(one._replace(observed=ONES), signed))

    @tuned_jit  # Defined here, so that a planted error is traced afresh.
    def sweep_all(_, words, states, every):
        def sweep(inputs):
            key, state, (equations, signed) = inputs
            data = kernel.prepare(jax.tree.map(jax.numpy.asarray, data_of(equations, signed)))
            weights, pulls = (own * equations.observed for own in tuning.guide[:2])
            own = tuning._replace(guide=tuning.guide._replace(weights=weights, pulls=pulls))
            moved = kernel.step(key, state._replace(tuning=own), data, Clock(0, 0))[0]
            return moved._replace(tuning=None)

        return jax.lax.map(sweep, (jax.random.split(as_key(words), replicates), states, every))

    first, before = joint.leaves(state), statistics(switches, state, *drawn)
    with jax.enable_x64(True):
        for number in range(sweeps):
            drawn = draw_data(rng, switches, state)
            every = as_arrays(switches, *drawn)[:2]
            moved = jax.device_get(sweep_all(kernel, seed_words(seed, number), state, every))
            is_wild = drawn[0].max(axis=(1, 2)) > joint_discrete.LARGEST_COUNT
            state = jax.tree.map(partial(joint_discrete._kept, is_wild), state, moved)
    after = statistics(switches, state, *drawn)
    return paired_z_scores(before, after) | stuck(first, joint.leaves(state))
