from dataclasses import replace

import jax.numpy as jnp
import pytest

from bayesjax.panel.blocks import period_sd
from bayesjax.panel.blocks.likelihoods import discrete
from bayesjax.panel.families import binomial, counts
from bayesjax.panel.families.binomial import BetaBinomial
from bayesjax.panel.families.categories import CumulativeLink
from bayesjax.panel.families.counts import NegativeBinomial
from bayesjax.panel.kernels.collapsed import members
from bayesjax.panel.kernels.switches import Switches
from tests.monte_carlo_error import LARGEST_Z, worst
from tests.panel.kernels import joint_discrete
from tests.panel.kernels.joint import Extras

pytestmark = pytest.mark.slow

LONG = pytest.mark.calibration
LOGIT, PROBIT = (CumulativeLink(False, link, 2) for link in ("logit", "probit"))
ORDERED_LOGIT, ORDERED_PROBIT = (CumulativeLink(False, link, 4) for link in ("logit", "probit"))
POISSON, INFLATED = NegativeBinomial(False, False, False), NegativeBinomial(False, True, True)


def switches(effects, likelihood, remembers=False, **others):
    return Switches(effects, "common", replace(likelihood, remembers=remembers), **others)


AUTO = {"time_effects": True, "components": 1, "remembers": True}
CASES = {
    "auto, binary": (switches("mglrx", LOGIT, **AUTO),),
    "auto, ordinal": (switches("mglrx", ORDERED_LOGIT, **AUTO),),
    "auto, counts": (switches("mglrx", INFLATED, **AUTO),),
    "auto, beta-binomial": (switches("mglrx", BetaBinomial(False, True), **AUTO),),
    "binomial, dpm": (switches("dpm", BetaBinomial(False, False), components=3), 2),
    "probit, mglrx": (switches("mglrx", PROBIT, time_effects=True, components=3), 2),
    "probit in groups, horseshoe": (
        switches("mglrx", PROBIT, shrinkage="horseshoe", **AUTO),
        1,
        Extras(groups=True),
    ),
    "logit, dpm": (switches("dpm", LOGIT, components=3),),
    "logit, slices": (switches("dpm", LOGIT, components=24, sliced=True),),
    "probit, pooled": (switches("pooled", PROBIT, time_effects=True), 2),
    "ordered probit, skew-normal": (switches("dpm", ORDERED_PROBIT, components=3, skew=True),),
    "ordered logit, normal": (switches("normal", ORDERED_LOGIT), 3),
    "Poisson, atoms": (switches("dp", POISSON, time_effects=True, components=3),),
    "Poisson with zeros": (switches("normal", NegativeBinomial(False, False, True)), 2),
    "negative binomial, Pitman-Yor": (
        switches("dpm", NegativeBinomial(False, True, False), components=4, discount=0.4),
    ),
}


def largest(case, replicates):
    z, name = worst(joint_discrete.z_scores(*case, replicates=replicates))
    print(f"largest |z| {z:.2f}: {name}")
    return z


@pytest.mark.parametrize(
    ("case", "replicates"),
    [("auto, ordinal", 3000)] + [pytest.param(case, 15_000, marks=LONG) for case in CASES],
)
def test_a_sweep_preserves_the_joint_distribution(case, replicates):
    assert largest(CASES[case], replicates) < LARGEST_Z


@LONG
def test_the_step_for_thin_periods_preserves_it_too(monkeypatch):
    monkeypatch.setattr(period_sd, "THIN_PERIODS", 1)
    assert largest(CASES["auto, counts"], 10_000) < LARGEST_Z


def take_every_proposed_effect(monkeypatch):
    monkeypatch.setattr(members.metropolis, "accept", lambda _, logs: jnp.ones(logs.shape, bool))
    return CASES["logit, dpm"]


def forget_the_outcomes_from_elsewhere(monkeypatch):
    right = discrete.DiscreteLikelihood._mixed
    monkeypatch.setattr(
        discrete.DiscreteLikelihood,
        "_mixed",
        lambda self, cells, _, shocks: right(self, cells, None, shocks),
    )
    return CASES["auto, ordinal"]


def shift_the_gamma_function(monkeypatch):
    right = counts.log_gamma
    monkeypatch.setattr(counts, "log_gamma", lambda x: right(x + 0.2))
    return CASES["auto, counts"]


def shift_the_beta_function(monkeypatch):
    right = binomial.log_gamma
    monkeypatch.setattr(binomial, "log_gamma", lambda x: right(x + 0.2))
    return CASES["auto, beta-binomial"]


@LONG
@pytest.mark.parametrize(
    "plant",
    [
        take_every_proposed_effect,
        forget_the_outcomes_from_elsewhere,
        shift_the_gamma_function,
        shift_the_beta_function,
    ],
)
def test_a_planted_error_is_caught(plant, monkeypatch):
    assert largest(plant(monkeypatch), 5000) > LARGEST_Z
