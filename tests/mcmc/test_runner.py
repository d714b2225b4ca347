"""The chain runner and adaptive Metropolis, on a normal target."""

import gc
import re
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import threadpoolctl

from bayesjax import progress
from bayesjax.compiling import compiler
from bayesjax.mcmc import metropolis, nuts, runner
from bayesjax.mcmc.draws import Draws, Settings
from bayesjax.mcmc.kernel import Kernel, Record
from bayesjax.numerics.noise import with_noise
from bayesjax.results import diagnostics, sampled
from tests.panel import helpers

SCALES = np.array([1e-3, 1.0, 300.0])


@dataclass(frozen=True)
class Walk(Kernel):
    breaks_at: int = -1

    def start(self, rng, scales):
        return rng.normal(size=3) * np.asarray(scales), np.zeros(3), np.array(0)

    def step(self, key, state, scales, clock):
        position, log_step, sweep = state
        move = with_noise(
            metropolis.random_walk,
            key,
            lambda x: -((x / scales) ** 2) / 2,
            position,
            log_step,
            clock.gain,
        )
        x = jnp.where(sweep == self.breaks_at, jnp.nan, move.position)
        stats = {"acceptance": move.acceptance, "log_step": move.log_step}
        return (x, move.log_step, sweep + 1), Record({"x": x}, {"big": jnp.tile(x, 1000)}, stats)


def run(kernel=None, **settings):
    return runner.run_chains(kernel or Walk(), SCALES, Draws(Settings(**settings)), "walk")


def test_each_step_adapts_to_its_own_scale_and_then_stays():
    draws = run(draws=4000, warmup=3000, memory_mb=1)
    assert draws.stats["acceptance"].mean(axis=(0, 1)) == pytest.approx(0.3, abs=0.04)
    assert not np.ptp(draws.stats["log_step"], axis=1).any()
    for values in np.moveaxis(draws.trace["x"] / SCALES, -1, 0):
        for moment, expected in ((values, 0), (values**2, 1)):
            assert abs(moment.mean() - expected) < 4.5 * diagnostics.mcse_mean(moment)


def test_draws_depend_on_the_seed_and_the_chain_alone(monkeypatch):
    usual = run(draws=300, warmup=50).trace["x"]
    assert len(np.unique(usual[:, -1, 1])) == 4
    assert not np.array_equal(usual, run(draws=300, warmup=50, seed=1).trace["x"])
    monkeypatch.setattr(runner, "CHUNK_SECONDS", 0)
    np.testing.assert_array_equal(usual[:3, :100], run(draws=100, warmup=50, chains=3).trace["x"])


def test_vectorised_chains_give_the_same_draws():
    apart = run(draws=50, warmup=20).trace["x"]
    np.testing.assert_allclose(
        run(draws=50, warmup=20, chain_method="vectorized").trace["x"], apart, rtol=1e-9
    )


@dataclass(frozen=True)
class Forgetful(Walk):
    def step(self, key, state, scales, clock):
        (x, _, sweep), record = super().step(key, state, scales, clock)
        return (x, jnp.full(3, 0.0), sweep), record


def test_a_state_that_turns_weakly_typed_is_compiled_once(monkeypatch):
    programs, make = [], compiler._program
    monkeypatch.setattr(compiler, "_program", lambda *given: programs.append(1) or make(*given))
    run(Forgetful(), draws=5, warmup=5)
    assert len(programs) == 1


def test_thinning_keeps_every_nth_sweep():
    full, thinned = run(draws=90, warmup=10), run(draws=30, warmup=10, thin=3)
    np.testing.assert_array_equal(thinned.trace["x"], full.trace["x"][:, 2::3])
    np.testing.assert_array_equal(thinned.stats["sweep"][0], np.arange(12, 100, 3))


def test_large_arrays_are_thinned_to_the_memory_budget():
    draws = run(draws=100, warmup=0, memory_mb=2)
    assert 2**20 < draws.detail["big"].nbytes <= 2 * 2**20
    np.testing.assert_array_equal(
        draws.detail["big"][..., :3], draws.trace["x"][:, :: draws.stride]
    )
    with pytest.raises(ValueError, match="raise it to at least 1"):
        run(memory_mb=0.01)


def test_a_state_that_is_not_finite_is_named():
    with pytest.raises(FloatingPointError, match="is not finite in chain 0 at sweep 17"):
        run(Walk(breaks_at=17), chains=1)


def test_the_callers_precision_is_left_alone():
    assert run(draws=2, warmup=0).trace["x"].dtype == np.float64
    assert not jax.config.jax_enable_x64


def test_a_log_gets_a_few_plain_lines_on_standard_error(capsys, monkeypatch):
    monkeypatch.setattr(progress, "LEAST_SECONDS", 0)
    monkeypatch.setattr(runner, "_chunk_size", lambda _: 1)
    run(draws=30, warmup=20, progress=True)
    captured = capsys.readouterr()
    assert re.findall(r"(\d+) of 50 sweeps", captured.err) == ["10", "20", "30", "40", "50"]
    assert captured.err.count("\n") <= 6 and "\r" not in captured.err and not captured.out


def test_blas_has_one_thread_while_a_model_samples_and_its_own_number_afterwards(monkeypatch):
    def threads():
        return {
            own["num_threads"]
            for own in threadpoolctl.threadpool_info()
            if own["user_api"] == "blas"
        }

    def stop(*_, **__):
        raise KeyError(threads())

    model = helpers.model(helpers.panel())
    monkeypatch.setattr(sampled, "run_chains", stop)
    with threadpoolctl.threadpool_limits(2, "blas"):
        before = threads()
        with pytest.raises(KeyError, match=r"\{1\}"):
            model.fit()
        assert threads() == before and gc.isenabled()


def test_the_bar_says_when_it_is_compiling(capsys, monkeypatch):
    monkeypatch.setattr(progress, "_redraws_lines", lambda: True)
    for is_first in (True, False):
        run(Walk(breaks_at=-7), draws=3, warmup=0, progress=True)
        shown = capsys.readouterr().err
        assert ("compiling" in shown) == is_first and "compiling" not in shown.split("\r")[-1]


@dataclass(frozen=True)
class Normal(nuts.Target):
    def initial_params(self, rng, scales):
        return rng.normal(size=3) * scales

    def log_density(self, params, scales):
        return -jnp.sum((params / scales) ** 2) / 2

    def record(self, key, params, scales):
        return Record({"x": params}, {}, {})


@pytest.mark.parametrize("warmup", [0, 12, 60, 400])
def test_nuts_adapts_as_numpyro_would_for_that_warmup(warmup):
    from numpyro.infer.hmc_util import warmup_adapter

    kernel, data = nuts.nuts(Normal(), np.array([0.5, 1.0, 3.0]), warmup)
    draws = runner.run_chains(kernel, data, Draws(Settings(warmup + 5, 0, 1)), "nuts")
    with jax.enable_x64(True):
        start, update = warmup_adapter(warmup, dense_mass=True, target_accept_prob=0.9)
        state, update, sizes = (
            start((jnp.zeros(3),), jax.random.PRNGKey(0), 0.1),
            jax.jit(update),
            [],
        )
        for sweep, x in enumerate(draws.trace["x"][0]):
            if sweep < warmup:
                state = update(sweep, draws.stats["acceptance_rate"][0, sweep], (x,), state)
            sizes.append(state.step_size)
    np.testing.assert_allclose(draws.stats["step_size"][0], sizes, rtol=1e-9)
    np.testing.assert_allclose(
        draws.states[0][".adapt_state.inverse_mass_matrix"], state.inverse_mass_matrix
    )


@pytest.mark.parametrize(
    "bad",
    [
        {"draws": 0},
        {"warmup": -1},
        {"chains": 2.0},
        {"thin": True},
        {"seed": None},
        {"memory_mb": 0},
        {"chain_method": "parallel"},
    ],
)
def test_bad_settings_are_named(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        Settings(**bad)


def test_compiler_options_that_xla_lacks_are_left_out(monkeypatch):
    known = compiler._options()
    monkeypatch.setitem(compiler.CPU_OPTIONS, "xla_cpu_no_such_option", True)
    assert "xla_cpu_no_such_option" not in compiler._options.__wrapped__()
    assert "xla_backend_optimization_level" in known
