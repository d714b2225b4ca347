"""Where chains run and how many there are, with a stand-in for a GPU."""

from dataclasses import dataclass, replace
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import bayesjax as bj
from bayesjax.compiling import target
from bayesjax.mcmc import batch, devices, runner
from bayesjax.mcmc.draws import Draws, Settings
from tests.mcmc.test_runner import SCALES, Walk
from tests.saving.examples import MODELS

SMALL, MEDIUM, HUGE = 2 * 10**5, 2 * 10**6, 2 * 10**8  # about 1,000, 10,000 and a million units


@dataclass(frozen=True)
class Card:
    gigabytes: float
    device_kind: str = "card"

    def memory_stats(self):
        return {"bytes_limit": self.gigabytes * 2**30}


@pytest.fixture
def install(monkeypatch):
    monkeypatch.setattr(devices, "usable_cores", lambda: 2)
    return lambda *cards: monkeypatch.setattr(devices, "accelerators", lambda: [*cards])


@pytest.fixture
def forced(monkeypatch):
    monkeypatch.setenv(target.LAYOUT_VARIABLE, "gpu")


def places(work, draws=None, chains=None, **options):
    settings = devices.with_chains_chosen(Settings.of(draws, 1000, chains, **options), work)
    return [(len(own), device) for own, device in devices.placement(Draws(settings), work)]


def test_a_small_fit_stays_on_the_cpu_unless_it_is_sent_to_the_gpu(install):
    install(card := Card(80))
    assert places(SMALL) == [(1, None)] * 4
    assert places(SMALL, 100, chain_method="vectorized") == [(4, card)]
    assert places(SMALL, 100, chains=64) == [(64, card)]


def test_chains_are_many_only_where_they_are_free_and_their_shape_was_left_open(install):
    assert places(MEDIUM) == [(1, None)] * 4
    install(card := Card(80))
    assert places(MEDIUM // 2) == [(64, card)] and places(MEDIUM) == [(32, card)]
    assert places(HUGE) == places(MEDIUM, draws=100) == places(MEDIUM, chains=4) == [(4, card)]
    assert places(SMALL, chain_method="vectorized") == [(128, card)]
    assert places(SMALL, chain_method="vectorized", until_ess=3000) == [(256, card)]
    install(card, other := Card(40))
    assert places(MEDIUM) == [(32, card), (32, other)]


def test_a_fit_that_is_too_large_takes_fewer_chains_at_a_time_or_is_refused(install):
    one_chain = devices.WORKING_COPIES * HUGE * 8 / 2**30 / devices.USABLE_SHARE
    install(card := Card(3.5 * one_chain))
    assert places(HUGE) == [(2, card)] * 2 and places(HUGE, dtype="float32") == [(4, card)]
    install(Card(0.9 * one_chain))
    with pytest.raises(bj.DataError, match=r"the card has room for .* dtype='float32' would fit"):
        places(HUGE)


def test_the_host_is_the_cpu_where_the_default_device_is_not(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert target.has_gpu_layout()
    with target.on_host():
        assert not target.has_gpu_layout() and not devices.accelerators()
    assert target.has_gpu_layout() and jax.config.jax_default_device is None


def test_an_unknown_layout_is_refused(monkeypatch):
    monkeypatch.setenv(target.LAYOUT_VARIABLE, "cuda")
    with pytest.raises(ValueError, match="BAYESJAX_LAYOUT must be 'gpu' or unset"):
        devices.accelerators()


def run(kernel=None, **settings):
    return runner.run_chains(kernel or Walk(), SCALES, Draws(Settings(**settings)), "walk")


@pytest.mark.parametrize("thin", [1, 3])
def test_chains_in_turns_that_hand_over_only_what_is_kept_give_the_same_draws(
    forced, monkeypatch, thin
):
    monkeypatch.setattr(runner, "CHUNK_SECONDS", 0)
    together = run(draws=50, warmup=13, thin=thin, memory_mb=1)
    monkeypatch.setattr(devices, "chains_that_fit", lambda *_: 3)
    sizes, run_chunk = set(), batch.run_chunk
    monkeypatch.setattr(
        batch, "run_chunk", lambda *given: sizes.add(len(given[3])) or run_chunk(*given)
    )
    in_turns = run(draws=50, warmup=13, thin=thin, memory_mb=1)
    assert sizes == {2} and in_turns.stride == 5
    np.testing.assert_allclose(in_turns.trace["x"], together.trace["x"], rtol=1e-9)
    np.testing.assert_array_equal(in_turns.detail["big"][..., :3], in_turns.trace["x"][:, ::5])


def test_a_value_that_is_not_finite_is_named_on_a_device_too(forced):
    with pytest.raises(FloatingPointError, match="x is not finite in chain 0 at sweep 7"):
        run(Walk(breaks_at=7), draws=10, warmup=10)


def test_the_members_of_a_superchain_start_at_one_point():
    kernel = SimpleNamespace(start=lambda rng, _: rng.normal())
    short = Settings.of(None, 10, 32)
    points = np.reshape(batch.starts(kernel, None, short, range(32)), (8, 4))
    assert not np.ptp(points, axis=1).any() and len(set(points[:, 0])) == 8
    assert (
        len(set(batch.starts(kernel, None, replace(short, is_open_ended=False), range(32)))) == 32
    )


@pytest.mark.slow
def test_a_checkpoint_of_many_chains_goes_on_where_the_default_is_four(tmp_path):
    model, path = MODELS["spatial"](), tmp_path / "run.nc"
    first = model.fit(warmup=100, chains=32, progress=False, checkpoint=path)
    assert first.posterior.sizes["draw"] < 100 and first.summary()["ess_bulk"].min() > 400
    resumed = model.fit(warmup=100, progress=False, checkpoint=path)
    assert resumed.summary().equals(first.summary())
    assert bj.load(path).summary().equals(first.summary())
