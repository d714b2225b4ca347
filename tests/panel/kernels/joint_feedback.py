"""The joint-distribution test of `joint.py`, with a covariate that responds to the outcome."""

import jax
import numpy as np

from bayesjax.compiling.compiler import tuned_jit
from bayesjax.mcmc.kernel import Clock
from bayesjax.numerics.noise import as_key, seed_words
from bayesjax.panel.blocks import arrays
from bayesjax.panel.blocks.likelihoods.discrete import Given
from tests.monte_carlo_error import paired_z_scores, stuck
from tests.panel.kernels import joint, joint_discrete
from tests.panel.kernels.joint import FIXED, PERIODS, UNITS

# The slopes on y and on x, delta, log omega and tau.
MEAN, SD = np.array([[0.2, 0.4, 0.3, -0.5, 0.5]]), np.array([[0.3, 0.3, 0.7, 0.3, 0.3]])
ONES, SHRUNK = np.ones((PERIODS, UNITS)), 0.7


def draw_data(rng, switches, state):
    """(replicate, T, N) arrays: y, its lag, x, the next x, and y's index."""
    shared, level = state.shared, state.shared["period_effects"]
    on_y, on_x, delta, log_omega, tau = shared["feedback"][:, 0].T[..., None]
    shape = (len(level), UNITS)
    errors = tau * rng.normal(size=shape) + np.exp(log_omega) * rng.normal(size=(PERIODS, *shape))
    intercepts = state.effects[:, 0] + delta * SHRUNK * errors.mean(axis=0)
    lag, x, rows = joint_discrete.FIRST + np.zeros(shape), FIXED[0, 0] + np.zeros(shape), []
    for t in range(PERIODS):
        index = (
            shared["beta"][:, :1] * lag + shared["beta"][:, 1:] * x + intercepts + level[:, [t + 1]]
        )
        if switches.likelihood.has_variances:
            index -= shared["beta"][:, :1] * level[:, [t]]
            y = index + rng.standard_t(shared["nu"][:, None], shape) * state.variances.sigma2**0.5
        else:
            y = 1.0 * joint_discrete.draw_outcomes(rng, switches, shared["family"], index, lag)
        rows.append((y, lag, x, on_y * y + on_x * x + errors[t]))
        lag, x = y, rows[-1][-1]
    return [np.stack(parts, axis=1) for parts in zip(*rows, strict=True)]


def as_arrays(switches, y, lag, x, following):
    """The equations and the covariate's Gram matrices, with the replicates first."""
    columns = np.stack([following, y, x], axis=1)
    means = columns.mean(axis=2)
    deviations = columns - means[:, :, None]
    within = np.einsum("ratn,rbtn->rab", deviations, deviations)
    ones = ONES + 0 * y
    equations = arrays.Equations(
        y, np.stack([lag, x], axis=1), ones[:, None], ones, None, path_means=SHRUNK * means
    )
    if not switches.likelihood.has_variances:
        values, guess, *_ = switches.likelihood.responses(y, Given())
        equations = equations._replace(
            y=guess, responses=arrays.Responses(values, guess, ones[:, None][:, :0])
        )
    return equations, within, np.einsum("ran,rbn->rab", means, means)[:, None]


def statistics(switches, state, y, lag, x, following):
    shared, values = state.shared, state.shared["feedback"][:, 0]
    errors = following - values[:, 0, None, None] * y - values[:, 1, None, None] * x
    shocks = y - shared["beta"][:, :1, None] * lag - shared["beta"][:, 1:, None] * x - state.effects
    found = {f"feedback {k}": own for k, own in enumerate(values.T)}
    found |= {"beta 1": shared["beta"][:, 0], "beta 2": shared["beta"][:, 1]}
    found |= {"lambda": state.effects[:, 0, 0], "sigma2": state.variances.sigma2[:, 0]}
    found["misfit of x"] = np.sum(errors**2, axis=(1, 2)) / np.exp(2 * values[:, 3])
    found["delta with the means"] = values[:, 2] * np.sum(errors.mean(1) * shocks.mean(1), axis=1)
    found["lambda with the means"] = np.sum(errors.mean(1) * state.effects[:, 0], axis=1)
    return found | joint.shared_statistics(switches, state)


def z_scores(switches, replicates, sweeps=10, seed=0):
    """The switches have period effects."""
    rng, hyper = np.random.default_rng(seed), joint.hyperparameters(switches, 1)
    state = joint.draw_states(rng, switches, hyper, replicates)
    state.shared["feedback"] = rng.normal(MEAN, SD, (replicates, *MEAN.shape))
    places = np.arange(1, PERIODS + 1) - np.arange(1 + switches.likelihood.has_variances)[:, None]
    if not switches.likelihood.has_variances:
        hyper = hyper._replace(family=joint_discrete.family_prior(switches))
        state = state._replace(variances=state.variances._replace(sigma2=np.ones((replicates, 1))))
        state.shared["family"] = np.zeros((replicates, 0))

    def data_of(equations, within, between):
        sizes = np.array([1.0 * PERIODS]), np.array([1.0 * UNITS])
        data = joint.data_of(equations._replace(periods=places), switches, hyper, joint.PLAIN)
        return data._replace(paths=arrays.CovariatePaths(within, between, *sizes, MEAN, SD, MEAN))

    drawn = draw_data(rng, switches, state)
    one = jax.tree.map(lambda values: values[0], as_arrays(switches, *drawn))
    kernel, tuning = joint.tuned(switches, data_of(*one))

    @tuned_jit  # Defined here, so that a planted error is traced afresh.
    def sweep_all(_, words, states, every):
        def sweep(inputs):
            key, state, own = inputs
            data = kernel.prepare(jax.tree.map(jax.numpy.asarray, data_of(*own)))
            moved = kernel.step(key, state._replace(tuning=tuning), data, Clock(0, 0))[0]
            return moved._replace(tuning=None)

        return jax.lax.map(sweep, (jax.random.split(as_key(words), replicates), states, every))

    first, before = joint.leaves(state), statistics(switches, state, *drawn)
    with jax.enable_x64(True):
        for number in range(sweeps):
            drawn = draw_data(rng, switches, state)
            every = as_arrays(switches, *drawn)
            state = jax.device_get(sweep_all(kernel, seed_words(seed, number), state, every))
    after = statistics(switches, state, *drawn)
    return paired_z_scores(before, after) | stuck(first, joint.leaves(state))
