import jax.numpy as jnp
import pytest

from bayesjax.numerics import variates
from bayesjax.panel.kernels import effects, lattice, outcomes, periods, scale, tails, volatility
from bayesjax.panel.kernels.switches import Switches
from bayesjax.panel.kernels.variances import flat
from bayesjax.panel.mixtures import dirichlet, slices
from bayesjax.panel.mixtures.pitman_yor import PitmanYor
from tests.monte_carlo_error import LARGEST_Z, worst
from tests.panel.kernels import joint
from tests.panel.kernels.joint import Extras

# Between them these run every kernel, under both sets of priors. Flat effects have no proper
# prior to draw from, and are checked against a closed form in test_closed_forms.py.
CASES = {
    "pooled, flat variances": (Switches("pooled", "flat", student=True), 2),
    "normal, inverse-gamma": (Switches("normal", "inverse-gamma", student=True), 3),
    "dp": (Switches("dp", "dp", student=True, components=3), 2),
    "dpm": (Switches("dpm", "dpm", components=4), 1),
    "dpm, the paper's priors": (Switches("dpm", "common", paper=True, components=3), 2),
    "mglrx": (Switches("mglrx", "mglrx", components=4), 2),
    "mglrx, the paper's priors": (Switches("mglrx", "dpm", paper=True, components=3), 1),
    "t shocks and period effects": (Switches("dpm", "common", True, True, components=3), 2),
    "the defaults": (Switches("mglrx", "dpm", True, True, components=3), 1),
    "Pitman-Yor": (Switches("dpm", "dp", components=4, discount=0.4), 1),
    "skew-normal": (Switches("dpm", "common", components=3, skew=True), 2),
    "skew-normal mglrx": (Switches("mglrx", "common", True, True, components=3, skew=True), 1),
    "skew-normal slices": (Switches("dpm", "common", components=24, sliced=True, skew=True), 1),
    "slice": (Switches("dpm", "dp", components=24, sliced=True), 1),
    "slice, reversed": (Switches("dp", "dpm", components=24, sliced=True), 1),
    "slice with t shocks and period effects": (
        Switches("dpm", "dpm", True, True, components=24, sliced=True),
        1,
    ),
    "slice beside mglrx": (Switches("mglrx", "dpm", True, True, components=24, sliced=True), 1),
    "slice beside mglrx variances": (Switches("dp", "mglrx", components=24, sliced=True), 1),
    "auto with everything": (
        Switches("mglrx", "dpm", True, True, components=1),
        1,
        Extras(gaps=True, bound=True, volatility=True),
    ),
    "gaps and two lags": (Switches("normal", "common", False, True), 2, Extras(True, lags=2)),
    "gaps, a bound and two lags": (Switches("normal", "common"), 1, Extras(True, True, lags=2)),
    "a bound": (Switches("dpm", "common", True, components=3), 1, Extras(bound=True)),
    "volatility, normal shocks": (Switches("normal", "inverse-gamma"), 2, Extras(volatility=True)),
    "volatility, flat variances": (Switches("pooled", "flat", True), 1, Extras(volatility=True)),
    "volatility, atoms": (Switches("pooled", "dp", components=3), 1, Extras(volatility=True)),
}


# These repeat kernels of the others in other combinations, and wait for the long checks.
REPEATS = (
    "mglrx",
    "dpm",
    "Pitman-Yor",
    "gaps and two lags",
    "mglrx, the paper's priors",
    "t shocks and period effects",
    "slice, reversed",
    "slice with t shocks and period effects",
    "slice beside mglrx",
    "slice beside mglrx variances",
    "skew-normal mglrx",
    "skew-normal slices",
    "a bound",
    "volatility, normal shocks",
    "volatility, flat variances",
    "volatility, atoms",
)


@pytest.mark.parametrize(
    ("case", "replicates"),
    [(case, 5000) for case in CASES if case not in REPEATS]
    + [pytest.param(case, 50_000, marks=pytest.mark.calibration) for case in CASES],
)
def test_a_sweep_preserves_the_joint_distribution(case, replicates):
    largest, name = worst(joint.z_scores(*CASES[case], replicates=replicates))
    print(f"largest |z| {largest:.2f}: {name}")
    assert largest < LARGEST_Z, name


def count_own_members_as_later(monkeypatch):
    right = dirichlet.later_counts
    monkeypatch.setattr(dirichlet, "later_counts", lambda members: right(members) + members)
    return Switches("dp", "common", components=3)


def leave_the_discount_out_of_the_sticks(monkeypatch):
    monkeypatch.setattr(PitmanYor, "_second_shapes", lambda self, alpha: alpha + jnp.zeros(3))
    return Switches("dp", "common", components=3, discount=0.4)


def leave_the_half_normals_uncut(monkeypatch):
    monkeypatch.setattr(variates, "normal_above", lambda noise, bound: noise.normal(bound.shape))
    return Switches("normal", "common", skew=True)


def drop_a_jacobian(monkeypatch):
    monkeypatch.setattr(flat, "flat_log_prior", lambda level, bounds: -(level**2) / 200)
    return Switches("pooled", "flat")


def lose_a_degree_of_freedom(monkeypatch):
    right = tails.draw_weights
    monkeypatch.setattr(
        tails, "draw_weights", lambda noise, df, squares: right(noise, df - 0.5, squares)
    )
    return Switches("pooled", "common", student=True)


def always_swap_labels(monkeypatch):
    def careless(noise, current, alpha):
        return slices.swap_with_sticks(noise, current, alpha)[0], jnp.zeros(())

    monkeypatch.setattr(slices, "MOVES", (careless,))
    return Switches("dp", "common", components=24, sliced=True)


def always_swap_labels_beside_mglrx(monkeypatch):
    always_swap_labels(monkeypatch)
    return CASES["slice beside mglrx"]


def never_move_the_variance_of_the_period_effects(monkeypatch):
    right = periods.draw

    def careless(noise, old, *rest):
        new, change = right(noise, old, *rest)
        return new._replace(variance=old.variance), change

    monkeypatch.setattr(periods, "draw", careless)
    return Switches("pooled", "common", time_effects=True)


def stretch_under_a_wider_prior(monkeypatch):
    right = scale.stretch
    monkeypatch.setattr(
        scale, "stretch", lambda noise, b, sd, *rest: right(noise, b, 1.5 * sd, *rest)
    )
    return Switches("normal", "common")


def hide_the_later_equations_from_a_drawn_outcome(monkeypatch):
    right = outcomes._draw_missing
    monkeypatch.setattr(
        outcomes,
        "_draw_missing",
        lambda noise, own, beta, *rest: right(noise, own, 0 * beta, *rest),
    )
    return Switches("pooled", "common"), 1, Extras(gaps=True)


def weigh_the_two_sides_of_the_bound_alike(monkeypatch):
    monkeypatch.setattr(outcomes, "log_ndtr", jnp.zeros_like)
    return Switches("pooled", "common"), 1, Extras(gaps=True, bound=True)


def draw_censored_outcomes_too_tightly(monkeypatch):
    right = outcomes.draw
    monkeypatch.setattr(outcomes, "draw", lambda *given: right(*given[:-1], 1.5 * given[-1]))
    return Switches("pooled", "common"), 1, Extras(bound=True)


def weaken_the_prior_of_the_volatility(monkeypatch):
    right = volatility.log_prior
    monkeypatch.setattr(volatility, "log_prior", lambda *given: right(*given) / 1.5)
    return Switches("pooled", "flat"), 1, Extras(volatility=True)


def leave_the_determinants_out_of_the_scales_likelihood(monkeypatch):
    right = effects._between_units
    monkeypatch.setattr(effects, "_between_units", lambda *given: (right(*given)[0], 0.0))
    return Switches("normal", "common", time_effects=True)


def drop_the_jacobian_of_the_variances_spread(monkeypatch):
    right = lattice._prior

    def careless(state, data, shift):
        log_prior, *others = right(state, data, shift)
        return log_prior - shift.log_spread, *others

    monkeypatch.setattr(lattice, "_prior", careless)
    return Switches("pooled", "dpm", student=True, components=1)


@pytest.mark.parametrize(
    "plant",
    [
        count_own_members_as_later,
        pytest.param(leave_the_discount_out_of_the_sticks, marks=pytest.mark.calibration),
        pytest.param(leave_the_half_normals_uncut, marks=pytest.mark.calibration),
        drop_a_jacobian,
        lose_a_degree_of_freedom,
        pytest.param(always_swap_labels, marks=pytest.mark.calibration),
        pytest.param(always_swap_labels_beside_mglrx, marks=pytest.mark.calibration),
        pytest.param(never_move_the_variance_of_the_period_effects, marks=pytest.mark.calibration),
        pytest.param(stretch_under_a_wider_prior, marks=pytest.mark.calibration),
        pytest.param(hide_the_later_equations_from_a_drawn_outcome, marks=pytest.mark.calibration),
        pytest.param(weigh_the_two_sides_of_the_bound_alike, marks=pytest.mark.calibration),
        pytest.param(draw_censored_outcomes_too_tightly, marks=pytest.mark.calibration),
        pytest.param(weaken_the_prior_of_the_volatility, marks=pytest.mark.calibration),
        pytest.param(
            leave_the_determinants_out_of_the_scales_likelihood, marks=pytest.mark.calibration
        ),
        pytest.param(drop_the_jacobian_of_the_variances_spread, marks=pytest.mark.calibration),
    ],
)
def test_a_planted_error_is_caught(plant, monkeypatch):
    case = plant(monkeypatch)
    largest, name = worst(joint.z_scores(*case if isinstance(case, tuple) else [case], sweeps=10))
    print(f"largest |z| {largest:.2f}: {name}")
    assert largest > LARGEST_Z
