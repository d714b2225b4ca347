from functools import partial

import jax.numpy as jnp
import pytest

from bayesjax.numerics import variates
from bayesjax.numerics.noise import loop
from bayesjax.panel.blocks import group_steps, outcomes, period_sd
from bayesjax.panel.blocks.approximation import Context
from bayesjax.panel.blocks.groups import Posterior
from bayesjax.panel.blocks.likelihoods import scale_mixture
from bayesjax.panel.blocks.shrinkage import Horseshoe, Lasso, Shrunk
from bayesjax.panel.blocks.variances import flat
from bayesjax.panel.blocks.volatility import Volatility
from bayesjax.panel.families import student
from bayesjax.panel.families.normal import Normal
from bayesjax.panel.families.skewed import SkewedStudent
from bayesjax.panel.families.student import Student
from bayesjax.panel.kernels import slopes, waves
from bayesjax.panel.kernels.assembly import Assembly
from bayesjax.panel.kernels.collapsed import continuous, effects, lattice, pseudo_marginal
from bayesjax.panel.kernels.conjugate import periods, scale
from bayesjax.panel.kernels.conjugate.sweep import Conjugate
from bayesjax.panel.kernels.switches import Switches
from bayesjax.panel.mixtures import affine, bumps, dirichlet, slices
from bayesjax.panel.mixtures.pitman_yor import PitmanYor
from tests.monte_carlo_error import LARGEST_Z, worst
from tests.panel.kernels import joint
from tests.panel.kernels.joint import Extras

pytestmark = pytest.mark.slow

LONG = pytest.mark.calibration
BOUNDED_WAVE = Extras(gaps=True, bound=True, missing_wave=True, wave_effect=True)
# Between them these run every kernel, under both sets of priors. Flat effects have no proper
# prior to draw from, and are checked against a closed form and against NUTS.
CONJUGATE = {
    "dpm": (Switches("dpm", "dpm", Normal(), components=4), 1),
    "dp, flat variances": (Switches("dp", "flat", Normal(), components=3), 2),
    "normal, inverse-gamma": (Switches("normal", "inverse-gamma", Normal()), 3),
    "dpm, the paper's priors": (Switches("dpm", "common", Normal(), paper=True, components=3), 2),
    "mglrx": (Switches("mglrx", "mglrx", Normal(), components=4), 2),
    "mglrx, the paper's priors": (Switches("mglrx", "dpm", Normal(), paper=True, components=3), 1),
    "Pitman-Yor": (Switches("dpm", "dp", Normal(), components=4, discount=0.4), 1),
    "skew-normal": (Switches("dpm", "common", Normal(), components=3, skew=True), 2),
    "skew-normal slices": (
        Switches("dpm", "common", Normal(), components=24, sliced=True, skew=True),
        1,
    ),
    "slice": (Switches("dpm", "dp", Normal(), components=24, sliced=True), 1),
    "slice, reversed": (Switches("dp", "dpm", Normal(), components=24, sliced=True), 1),
    "slice beside mglrx variances": (
        Switches("dp", "mglrx", Normal(), components=24, sliced=True),
        1,
    ),
    "gaps and two lags": (Switches("normal", "common", Normal(), True), 2, Extras(True, lags=2)),
    "gaps, a bound and two lags": (
        Switches("normal", "common", Normal()),
        1,
        Extras(True, True, lags=2),
    ),
    "skew-normal, gaps and two lags": (
        Switches("dpm", "common", Normal(), components=3, skew=True),
        1,
        Extras(True, lags=2),
    ),
    "normal shocks and a missing wave": (
        Switches("mglrx", "dpm", Normal(), True, components=3),
        2,
        Extras(gaps=True, lags=2, missing_wave=True),
    ),
    "the paper's priors and a missing wave": (
        Switches("dpm", "common", Normal(), True, True, components=3),
        1,
        Extras(gaps=True, missing_wave=True),
    ),
    "slices of atoms and a missing wave": (
        Switches("dp", "common", Normal(), True, components=24, sliced=True),
        1,
        Extras(gaps=True, missing_wave=True),
    ),
    "normal shocks, a missing wave and a bound": (
        Switches("normal", "common", Normal(), True),
        1,
        BOUNDED_WAVE._replace(lags=2),
    ),
    "gaps and a ceiling": (Switches("normal", "common", Normal()), 1, Extras(True, ceiling=True)),
    "gaps and two bounds": (
        Switches("pooled", "common", Normal()),
        1,
        Extras(True, True, ceiling=True),
    ),
}
AUTO = Switches("mglrx", "dpm", Student(), True, components=1)
DEFAULTS = Switches("mglrx", "dpm", Student(), True, components=3)
COLLAPSED = {
    "auto with everything": (AUTO, 1, Extras(gaps=True, bound=True, volatility=True)),
    "auto, two varying coefficients": (AUTO, 2, Extras(volatility=True)),
    "auto with seasons": (AUTO, 1, Extras(volatility=True, seasons=True)),
    "a missing wave": (AUTO, 1, Extras(gaps=True, lags=2, missing_wave=True)),
    "a missing wave and a bound": (AUTO, 1, Extras(gaps=True, bound=True, missing_wave=True)),
    "a wave's own effect": (AUTO, 1, BOUNDED_WAVE._replace(volatility=True)),
    "a wave's own effect in groups": (AUTO, 1, BOUNDED_WAVE._replace(ceiling=True, groups=True)),
    "auto with two bounds": (AUTO, 1, Extras(True, True, True, ceiling=True)),
    "auto in groups": (AUTO, 1, Extras(gaps=True, volatility=True, groups=True)),
    "groups and a missing wave": (AUTO, 1, Extras(gaps=True, missing_wave=True, groups=True)),
    "groups, slopes and mixtures": (
        Switches("dpm", "common", Normal(), components=3),
        2,
        Extras(groups=True),
    ),
    "groups and atoms": (Switches("pooled", "common", Student()), 1, Extras(groups=True)),
    "horseshoe": (
        Switches("mglrx", "dpm", Student(), True, components=3, shrinkage="horseshoe"),
        1,
    ),
    "horseshoe, atoms": (Switches("pooled", "common", Student(), shrinkage="horseshoe"), 1),
    "horseshoe in groups, with gaps": (
        Switches("normal", "common", Student(), True, shrinkage="horseshoe"),
        2,
        Extras(gaps=True, volatility=True, groups=True),
    ),
    "lasso": (Switches("normal", "common", Normal(), shrinkage="lasso"), 1),
    "the defaults": (DEFAULTS, 1),
    "skewed, with everything": (
        Switches("mglrx", "dpm", SkewedStudent(), True, components=1),
        1,
        Extras(gaps=True, bound=True, volatility=True),
    ),
    "skewed, in mixtures": (Switches("dpm", "dpm", SkewedStudent(), components=3), 2),
    "skewed, in groups with two lags": (
        Switches("normal", "common", SkewedStudent()),
        1,
        Extras(gaps=True, lags=2, groups=True, ceiling=True),
    ),
    "t, pooled, flat variances": (Switches("pooled", "flat", Student()), 2),
    "t, normal, inverse-gamma": (Switches("normal", "inverse-gamma", Student()), 3),
    "t, atoms": (Switches("dp", "dp", Student(), components=3), 2),
    "t, dpm, period effects": (Switches("dpm", "common", Student(), True, components=3), 2),
    "t, the paper's priors": (Switches("dpm", "common", Student(), True, True, components=3), 2),
    "t, mglrx variances": (Switches("normal", "mglrx", Student(), False, True, components=3), 1),
    "t, skew-normal mglrx": (
        Switches("mglrx", "common", Student(), True, components=3, skew=True),
        1,
    ),
    "t, slices": (Switches("dpm", "dpm", Student(), True, components=24, sliced=True), 1),
    "t, slices beside mglrx": (
        Switches("mglrx", "dpm", Student(), True, components=24, sliced=True),
        1,
    ),
    "t, a bound": (Switches("dpm", "common", Student(), components=3), 1, Extras(bound=True)),
    "volatility, normal shocks": (
        Switches("normal", "inverse-gamma", Normal()),
        2,
        Extras(volatility=True),
    ),
    "volatility, atoms": (
        Switches("pooled", "dp", Normal(), components=3),
        1,
        Extras(volatility=True),
    ),
}
CASES = CONJUGATE | COLLAPSED
STILL = {"acceptance_rate": 0.0}
# One for each sampler. The others have further combinations, and wait for the long checks.
QUICK = ("skew-normal, gaps and two lags", "auto with everything")
QUICK_REPLICATES = 2500


def assert_preserved(case, replicates):
    largest, name = worst(joint.z_scores(*case, replicates=replicates))
    print(f"largest |z| {largest:.2f}: {name}")
    assert largest < LARGEST_Z, name


@pytest.mark.parametrize(
    ("case", "replicates"),
    [(case, QUICK_REPLICATES) for case in QUICK]
    + [pytest.param(case, 50_000, marks=LONG) for case in CONJUGATE]
    + [pytest.param(case, 10_000, marks=LONG) for case in COLLAPSED],
)
def test_a_sweep_preserves_the_joint_distribution(case, replicates):
    assert_preserved(CASES[case], replicates)


@LONG
def test_the_defaults_route_for_long_histories_preserves_it_too(monkeypatch):
    """Beyond 16 rows the sums over periods take another form. Here they take it beyond two."""
    monkeypatch.setattr(scale_mixture, "MOST_UNROLLED", 2)
    monkeypatch.setattr(student, "MOST_UNROLLED", 2)
    monkeypatch.setattr(student, "FACTORS_AT_ONCE", 2)
    assert_preserved((DEFAULTS,), 3000)


def count_own_members_as_later(monkeypatch):
    right = dirichlet.later_counts
    monkeypatch.setattr(dirichlet, "later_counts", lambda members: right(members) + members)
    return Switches("dp", "common", Normal(), components=3)


def leave_the_discount_out_of_the_sticks(monkeypatch):
    monkeypatch.setattr(PitmanYor, "_second_shapes", lambda self, alpha: alpha + jnp.zeros(3))
    return Switches("dp", "common", Normal(), components=3, discount=0.4)


def leave_the_half_normals_uncut(monkeypatch):
    monkeypatch.setattr(variates, "normal_above", lambda noise, bound: noise.normal(bound.shape))
    return Switches("normal", "common", Normal(), skew=True)


def drop_a_jacobian(monkeypatch):
    monkeypatch.setattr(flat, "flat_log_prior", lambda level, bounds: -(level**2) / 200)
    return Switches("pooled", "flat", Normal())


def lose_a_degree_of_freedom(monkeypatch):
    right = student.Student.draw_weights
    monkeypatch.setattr(
        student.Student,
        "draw_weights",
        lambda self, noise, draw, *rest: right(self, noise, {"nu": draw["nu"] - 1.5}, *rest),
    )
    return Switches("pooled", "common", Student()), 1, Extras(bound=True)


def leave_the_skewed_shocks_mean_in(monkeypatch):
    right = SkewedStudent.pieces
    monkeypatch.setattr(SkewedStudent, "pieces", lambda *given: right(*given)._replace(offset=0.0))
    return Switches("pooled", "common", SkewedStudent())


def weigh_the_lattices_points_wrongly(monkeypatch):
    right = lattice.Nodes.through

    def careless(standard):
        nodes = right(standard)
        return nodes._replace(log_weights=nodes.log_weights / 2)

    monkeypatch.setattr(lattice.Nodes, "through", careless)
    return Switches("pooled", "flat", Student())


def take_fresh_shifts(monkeypatch):
    """In place of those that put the units' current values on their lattices."""
    right, through = pseudo_marginal.update, lattice.Nodes.through

    def careless(noise, *given):
        def fresh(standard):
            uniform = noise.uniform(standard.shape)
            return through(lattice.LOGISTIC_SCALE * jnp.log(uniform / (1 - uniform)))

        monkeypatch.setattr(lattice.Nodes, "through", fresh)
        return right(noise, *given)

    monkeypatch.setattr(pseudo_marginal, "update", careless)
    return Switches("pooled", "flat", Student())


def test_the_quick_size_catches_a_planted_error(monkeypatch):
    scores = joint.z_scores(take_fresh_shifts(monkeypatch), replicates=QUICK_REPLICATES)
    assert worst(scores)[0] > LARGEST_Z


def drop_the_jacobian_of_a_stretch(monkeypatch):
    right = affine._stretches

    def careless(factor, knee, shift):
        stretch, log_density = right(factor, knee)(shift)
        return stretch, log_density - jnp.log(stretch[0, 0])

    monkeypatch.setattr(affine, "_stretches", lambda *given: partial(careless, *given))
    return (Switches("pooled", "dpm", Student(), components=1),)


def forget_the_prior_of_the_intercepts_rise(monkeypatch):
    right = affine.intercept_prior
    monkeypatch.setattr(affine, "intercept_prior", lambda *given: (right(*given)[0], jnp.zeros(())))
    return (Switches("pooled", "common", Student(), True),)


def drop_the_volume_of_the_groups_posterior(monkeypatch):
    monkeypatch.setattr(Posterior, "log_volume", lambda self: 0.0)
    return CASES["groups and atoms"]


def move_alone(case, monkeypatch):
    """The steps that follow the Hamiltonian move would repair much of an error in its Jacobians."""
    monkeypatch.setattr(
        effects, "update", lambda *given: (given[2], effects.shocks_of(*given[1:4]))
    )
    monkeypatch.setattr(continuous, "update_variances", lambda *given: (given[2].variances, {}))
    scores = joint.z_scores(*case, replicates=8000, sweeps=20)
    largest, name = worst({name: z for name, z in scores.items() if "stuck" not in name})
    print(f"largest |z| {largest:.2f}: {name}")
    return largest


@LONG
@pytest.mark.parametrize(
    "case", ["a missing wave", "t, dpm, period effects", "the defaults", "auto in groups"]
)
def test_the_move_alone_preserves_it(case, monkeypatch):
    assert move_alone(CASES[case], monkeypatch) < LARGEST_Z


@LONG
@pytest.mark.parametrize(
    "plant",
    [
        drop_the_jacobian_of_a_stretch,
        forget_the_prior_of_the_intercepts_rise,
        drop_the_volume_of_the_groups_posterior,
    ],
)
def test_an_error_in_the_move_alone_is_caught(plant, monkeypatch):
    assert move_alone(plant(monkeypatch), monkeypatch) > LARGEST_Z


@LONG
@pytest.mark.parametrize("lags", [1, 2])
@pytest.mark.parametrize("is_planted", [False, True], ids=["right", "without the later equations"])
def test_the_shift_of_a_wave_alone(lags, is_planted, monkeypatch):
    """The rest of a sweep would repair an error in it."""

    def only_shifts(kernel, noise, state, data, clock):
        model = Assembly.of(kernel.switches, data.equations)
        return loop(noise, lambda noise, own: waves.update(noise, model, own, data), state, 30), {}

    monkeypatch.setattr(Conjugate, "sweep", only_shifts)
    if is_planted:
        right = waves._log_densities
        monkeypatch.setattr(waves, "_log_densities", lambda *given: right(*given[:-1], 1))
    case = Switches("pooled", "common", Normal(), True), 1, BOUNDED_WAVE._replace(lags=lags)
    scores = joint.z_scores(*case, replicates=150_000, sweeps=3)
    largest, name = worst({name: z for name, z in scores.items() if "stuck" not in name})
    print(f"largest |z| {largest:.2f}: {name}")
    assert (largest > LARGEST_Z) == is_planted


def without_the_move(case, monkeypatch):
    """Only the steps for groups, local scales and thin periods, which short panels do not need."""
    monkeypatch.setattr(period_sd, "THIN_PERIODS", 1)
    monkeypatch.setattr("bayesjax.panel.blocks.periods.draw_rises", lambda *given: given[1])
    monkeypatch.setattr(Shrunk, "after_move", lambda *given: given[2])
    monkeypatch.setattr(pseudo_marginal, "update", lambda *given: (given[2], STILL))
    return move_alone(CASES[case], monkeypatch)


@LONG
@pytest.mark.parametrize(
    "case", ["auto with everything", "a missing wave", "auto in groups", "horseshoe"]
)
def test_the_steps_beside_the_move_preserve_it(case, monkeypatch):
    assert without_the_move(case, monkeypatch) < LARGEST_Z


def leave_the_determinant_out_of_the_period_sds_step(monkeypatch):
    monkeypatch.setattr(
        period_sd, "_log_integrals", lambda _, centres: (centres**2 / 2).sum(axis=0)
    )
    return "t, dpm, period effects"


def take_every_griddy_gibbs_pass(monkeypatch):
    monkeypatch.setattr(Context, "remainder", lambda *given: 0 * given[3].shocks)
    return "horseshoe, atoms"


@LONG
@pytest.mark.parametrize(
    "plant", [leave_the_determinant_out_of_the_period_sds_step, take_every_griddy_gibbs_pass]
)
def test_an_error_in_those_steps_is_caught(plant, monkeypatch):
    assert without_the_move(plant(monkeypatch), monkeypatch) > LARGEST_Z


def always_swap_labels(monkeypatch):
    def careless(noise, current, alpha):
        return slices.swap_with_sticks(noise, current, alpha)[0], jnp.zeros(())

    monkeypatch.setattr(slices, "MOVES", (careless,))
    return Switches("dp", "common", Normal(), components=24, sliced=True)


def always_swap_labels_beside_mglrx(monkeypatch):
    always_swap_labels(monkeypatch)
    return CASES["t, slices beside mglrx"]


def flatten_the_likelihoods_of_the_bumps(monkeypatch):
    right = bumps.move
    monkeypatch.setattr(bumps, "move", lambda *given: right(*given[:-1], given[-1] ** 0.2))
    return (DEFAULTS,)


def never_move_the_variance_of_the_period_effects(monkeypatch):
    right = periods.draw

    def careless(noise, old, *rest):
        new, change = right(noise, old, *rest)
        return new | {"period_sd": old["period_sd"]}, change

    monkeypatch.setattr(periods, "draw", careless)
    return Switches("pooled", "common", Normal(), time_effects=True)


def stretch_under_a_wider_prior(monkeypatch):
    right = scale.stretch
    monkeypatch.setattr(
        scale, "stretch", lambda noise, b, sd, *rest: right(noise, b, 1.5 * sd, *rest)
    )
    return Switches("normal", "common", Normal())


def hide_the_later_equations_from_a_drawn_outcome(monkeypatch):
    right = outcomes._draw_missing
    monkeypatch.setattr(
        outcomes,
        "_draw_missing",
        lambda noise, own, beta, *rest: right(noise, own, 0 * beta, *rest),
    )
    return Switches("pooled", "common", Normal()), 1, Extras(gaps=True)


def trade_shocks_whatever_their_variances(monkeypatch):
    right = outcomes._trade_shocks
    monkeypatch.setattr(outcomes, "_trade_shocks", lambda *given: right(*given[:-1], 0 * given[-1]))
    return Switches("pooled", "common", Student()), 1, Extras(gaps=True)


def weigh_the_two_sides_of_the_bound_alike(monkeypatch):
    monkeypatch.setattr(outcomes, "log_ndtr", jnp.zeros_like)
    return Switches("pooled", "common", Normal()), 1, Extras(gaps=True, bound=True)


def draw_censored_outcomes_too_tightly(monkeypatch):
    right = outcomes.draw
    monkeypatch.setattr(outcomes, "draw", lambda *given: right(*given[:-1], 1.5 * given[-1]))
    return Switches("pooled", "common", Normal()), 1, Extras(bound=True)


def weaken_the_prior_of_the_volatility(monkeypatch):
    right = Volatility.log_prior
    monkeypatch.setattr(Volatility, "log_prior", lambda *given: right(*given) / 1.5)
    return Switches("pooled", "flat", Normal()), 1, Extras(volatility=True)


def take_every_change_of_the_groups(monkeypatch):
    right = group_steps.Steps.__init__
    monkeypatch.setattr(group_steps.Steps, "__init__", lambda *given: right(*given, is_exact=True))
    return CASES["groups and atoms"]


def give_the_horseshoe_the_lassos_tails(monkeypatch):
    monkeypatch.setattr(Horseshoe, "local_log_prior", Lasso.local_log_prior)
    return (Switches("pooled", "common", Normal(), shrinkage="horseshoe"),)


def leave_the_determinants_out_of_the_scales_likelihood(monkeypatch):
    right = slopes.between_units
    monkeypatch.setattr(slopes, "between_units", lambda *given: (right(*given)[0], 0.0))
    return Switches("normal", "common", Normal(), time_effects=True)


@LONG
@pytest.mark.parametrize(
    "plant",
    [
        count_own_members_as_later,
        weigh_the_lattices_points_wrongly,
        leave_the_discount_out_of_the_sticks,
        leave_the_half_normals_uncut,
        drop_a_jacobian,
        lose_a_degree_of_freedom,
        leave_the_skewed_shocks_mean_in,
        always_swap_labels,
        always_swap_labels_beside_mglrx,
        flatten_the_likelihoods_of_the_bumps,
        never_move_the_variance_of_the_period_effects,
        stretch_under_a_wider_prior,
        hide_the_later_equations_from_a_drawn_outcome,
        trade_shocks_whatever_their_variances,
        weigh_the_two_sides_of_the_bound_alike,
        draw_censored_outcomes_too_tightly,
        weaken_the_prior_of_the_volatility,
        take_every_change_of_the_groups,
        give_the_horseshoe_the_lassos_tails,
        leave_the_determinants_out_of_the_scales_likelihood,
    ],
)
def test_a_planted_error_is_caught(plant, monkeypatch):
    case = plant(monkeypatch)
    largest, name = worst(joint.z_scores(*case if isinstance(case, tuple) else [case]))
    print(f"largest |z| {largest:.2f}: {name}")
    assert largest > LARGEST_Z
