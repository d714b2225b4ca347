"""Geweke's test of the panel VAR's sweep, with the prior and the data simulated by NumPy."""

import jax
import numpy as np
import pytest

from bayesjax.compiling.compiler import tuned_jit
from bayesjax.mcmc import hamiltonian
from bayesjax.mcmc.kernel import Clock
from bayesjax.numerics.noise import as_key, seed_words
from bayesjax.panel.var import sweep
from bayesjax.panel.var.arrays import Data, Shared, Switches, Tails
from tests.monte_carlo_error import LARGEST_Z, paired_z_scores, worst

pytestmark = pytest.mark.slow

LONG = pytest.mark.calibration
OBSERVED = np.array([[1, 1, 0, 1], [1, 1, 1, 1], [1, 0, 1, 1]], float)
OTHERS = OBSERVED * np.array([np.random.default_rng(0).normal(size=(3, 4)), np.ones((3, 4))])
SDS = np.array([1.0, 0.6])
# Two cells in a row of the first unit, and the last of another.
CELLS, IS_MISSING = np.array([[0, 1, 2], [0, 0, 3]]), np.array([[1, 1, 0], [1, 0, 1]], bool)
KNEE = SDS**2 / np.sqrt(1 + OBSERVED.sum())


def factors(shared):
    sizes = np.exp(shared.shock_logs), KNEE * np.logaddexp(0, shared.effect_sizes / KNEE)
    lower = (
        np.eye(2) + own[..., None] * np.eye(2, k=-1)
        for own in (shared.shock_loadings, shared.effect_loadings)
    )
    return [own * np.sqrt(size[:, None]) for own, size in zip(lower, sizes, strict=True)]


def from_the_prior(rng, switches, count):
    ratios = SDS**2 * rng.chisquare(0.7, (count, 2)) / KNEE
    shared = Shared(
        rng.normal(0.1, 0.3, (count, 2, 2 * switches.lags + 2)),
        rng.normal(2 * np.log(SDS), 2, (count, 2)),
        rng.normal(0, 0.9, (count, 1)),
        KNEE * (ratios + np.log(-np.expm1(-ratios))),
        rng.normal(0, 0.9, (count, 1)),
    )
    sd = abs(rng.normal(size=count))
    tails = Tails(
        np.log(rng.gamma(2, 10, count)),
        np.log(sd),
        switches.unit_scales * rng.normal(0, sd[:, None], (count, 4)),
    )
    return shared, tails, factors(shared)[1] @ rng.normal(size=(count, 2, 4))


def run_forward(shared, effects, lags, outcome):
    """y, and the shocks; `outcome(row, mean)` gives y."""
    y, shocks = [np.full(effects.shape, 0.5 - own) for own in range(lags)], []
    for row, used in enumerate(OBSERVED):
        x = np.concatenate(
            [*y[: -lags - 1 : -1], np.broadcast_to(OTHERS[:, row], effects.shape)], axis=1
        )
        mean = shared.coefficients @ x + effects
        y.append(np.where(used, outcome(row, mean), 0.3))
        shocks.append(used * (y[-1] - mean))
    return np.stack(y, axis=2), np.stack(shocks, axis=2)


def simulated(rng, switches, shared, tails, effects):
    def outcome(row, mean):
        df = 2 + np.exp(tails.log_excess_df)[:, None]
        weights = df / rng.chisquare(df, tails.log_scales.shape) if switches.student else 1
        sds = np.sqrt(weights * np.exp(tails.log_scales))[:, None]
        return mean + sds * (factors(shared)[0] @ rng.normal(size=mean.shape))

    return run_forward(shared, effects, switches.lags, outcome)[0]


def statistics(switches, shared, tails, effects, y):
    shocks = run_forward(
        shared, effects, switches.lags, lambda row, _: y[:, :, switches.lags + row]
    )[1]
    standard = np.einsum("rab,rbtn->ratn", np.linalg.inv(factors(shared)[0]), shocks)
    standard /= np.exp(tails.log_scales / 2)[:, None, None]
    values = np.hstack([own.reshape(len(y), -1) for own in shared])
    found = {f"shared {place}": own for place, own in enumerate(values.T)}
    found |= {"nu": tails.log_excess_df} if switches.student else {}
    found |= (
        {"scale sd": tails.log_scale_sd, "scale": tails.log_scales[:, 0]}
        if switches.unit_scales
        else {}
    )
    return found | {
        "effect": effects[:, 1, 0],
        "standard effect": np.linalg.solve(factors(shared)[1], effects)[:, 1, 2],
        "misfit": np.log1p(standard**2).sum(axis=(1, 2, 3)),
        "drawn": standard[:, 0, 0, 0],
        "drawn with the next": standard[:, 0, 0, 0] * standard[:, 0, 1, 0],
        "drawn with the other": standard[:, 0, 2, 3] * standard[:, 1, 2, 3],
    }


def largest_z(switches, count, sweeps=10):
    rng, kernel, lags = np.random.default_rng(0), sweep.Sweep(switches), switches.lags
    shared, tails, effects = from_the_prior(rng, switches, count)
    cells, shape = CELLS + np.array([[lags], [0]]), shared.coefficients.shape[1:]
    size = np.prod(shape) + 6
    tuning = hamiltonian.Tuning.start(size, 0.2)

    @tuned_jit
    def sweep_all(_, words, values):
        def one(inputs):
            key, (shared, tails, effects, y) = inputs
            drawn = y[:, cells[0], cells[1]]
            hidden = y.at[:, cells[0], cells[1]].set(drawn * ~IS_MISSING)
            data = Data(
                hidden,
                OTHERS,
                OBSERVED,
                cells,
                IS_MISSING,
                np.full(shape, 0.1),
                np.full(shape, 0.3),
                SDS,
                None,
            )
            state = sweep.State(shared, tails, effects, drawn, tuning, np.full(3, -0.3))
            state = kernel.step(key, state, jax.tree.map(jax.numpy.asarray, data), Clock(0, 0))[0]
            return *state[:3], y.at[:, cells[0], cells[1]].set(state.drawn)

        return jax.lax.map(one, (jax.random.split(as_key(words), count), values))

    before = statistics(
        switches, shared, tails, effects, simulated(rng, switches, shared, tails, effects)
    )
    with jax.enable_x64(True):
        for number in range(sweeps):
            values = shared, tails, effects, simulated(rng, switches, shared, tails, effects)
            shared, tails, effects, y = jax.device_get(
                sweep_all(kernel, seed_words(0, number), values)
            )
    largest, name = worst(paired_z_scores(before, statistics(switches, shared, tails, effects, y)))
    print(f"largest |z| {largest:.2f}: {name}")
    return largest


@pytest.mark.parametrize(
    ("switches", "count"),
    [
        (Switches(1, True, True, False), 4000),
        *(
            pytest.param(Switches(*own, False), 20_000, marks=LONG)
            for own in [(2, True, True), (1, False, False), (1, True, False), (2, False, True)]
        ),
    ],
)
def test_a_sweep_preserves_the_joint_distribution(switches, count):
    assert largest_z(switches, count) < LARGEST_Z


@LONG
def test_a_planted_error_is_caught(monkeypatch):
    right = sweep._between_units
    monkeypatch.setattr(sweep, "_between_units", lambda ratio, *rest: right(1.5 * ratio, *rest))
    assert largest_z(Switches(1, False, False, False), 10_000) > LARGEST_Z
