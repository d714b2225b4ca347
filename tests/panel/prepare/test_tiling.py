"""Tiles change what a sweep costs, and nothing else."""

from copy import copy
from dataclasses import replace

import jax
import numpy as np
import pytest

import bayesjax as bj
from bayesjax.panel.blocks import group_sums, outcomes, tiles
from bayesjax.panel.kernels.collapsed import pseudo_marginal
from bayesjax.panel.prepare.shapes import padding, tiling
from tests.monte_carlo_error import assert_same_distribution
from tests.panel import helpers
from tests.panel.kernels.test_samplers_agree import assert_fits_agree
from tests.quick_jit import quick_jit

ONE = bj.panel.Priors(components=1)
SHAPES = ((3, 4, 8), (8, 8, 8))


def histories(firsts, lengths):
    rows = np.arange((firsts + lengths).max())[:, None]
    return (firsts <= rows) & (rows < firsts + lengths)


def cells(has_equation):
    """Those that the sampler works on."""
    uncut = padding.next_shape(*has_equation.shape)
    if (shapes := tiling.plan(has_equation, uncut)) is None:
        return np.prod(uncut)
    firsts, lengths = tiling._histories(has_equation)
    total, shortest = 0, 0
    for shape in map(tiling.Shape._make, shapes):
        own = np.flatnonzero((shortest < lengths) & (lengths <= shape.longest))
        units = tiling._filled(own, firsts[own], shape, len(has_equation))[1]
        assert sorted(units[units >= 0]) == list(own)
        total, shortest = total + units.size * shape.rows, shape.longest
    assert shortest == lengths.max()
    return total


RNG = np.random.default_rng(0)


@pytest.mark.parametrize(
    ("firsts", "lengths", "most"),
    [
        (np.repeat([147, 0], [2500, 4]), np.repeat([3, 150], [2500, 4]), 1.5),
        (RNG.integers(60, size=20_000), np.full(20_000, 4), 1.6),
        (np.zeros(50_000, int), np.full(50_000, 5), 1.02),
        (RNG.integers(30, size=20_000), RNG.geometric(0.2, 20_000), 2.5),
    ],
    ids=["lopsided", "rotating", "large", "entry and exit"],
)
def test_the_cells_follow_the_rows(firsts, lengths, most):
    assert cells(histories(firsts, lengths)) <= most * lengths.sum()


def test_a_small_panel_is_not_cut_up():
    assert tiling.plan(np.ones((7, 545), bool), (7, 592)) is None


def ragged():
    """Short histories that begin at any time, a few long ones, gaps and a missing wave."""
    data = helpers.panel(30, 9)
    age = data["year"] - 1990 - data["id"] % 6
    data = data[(data["id"] < 6) | age.between(0, 3)].query("year != 1996").drop([2, 12])
    return data.assign(y=data["y"] + 0.2 * data["year"] % 7, school=data["id"] % 5)


def both(**options):
    data = ragged().assign(y=lambda own: own["y"].clip(lower=options.get("lower")))
    whole = helpers.model(data, None, common="x", volatility=True, **options)
    cut = copy(whole)
    cut._problem = replace(whole._problem, tiles=SHAPES)
    return whole, cut


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{}, pytest.param({"lower": 5, "varying": "h"}, marks=pytest.mark.calibration)],
    ids=["gaps", "a bound"],
)
def test_the_blocks_density_is_the_same(options, monkeypatch):
    found, models = [], both(priors=ONE, **options)
    for model, layout in zip([*models, models[1]], ["", "", "gpu"], strict=True):
        monkeypatch.setenv("BAYESJAX_LAYOUT", layout)
        model._problem = replace(model._problem, padded_shape=None)
        kernel, data = model._problem.transition("gibbs", 0)
        places = np.arange(30) if data.tiles is None else data.tiles.places
        state = kernel.start(np.random.default_rng(0), data)
        level = np.zeros(len(state.variances.level))
        level[places] = np.linspace(-2, 0, 30)
        mixtures = [own._replace(means=0 * own.means, scale=np.eye(len(own.scale)))
                    for own in (state.mixture, state.variances.mixture)]  # fmt: skip
        variances = state.variances._replace(level=level, sigma2=np.exp(level), mixture=mixtures[1])
        state = state._replace(mixture=mixtures[0], variances=variances)
        state = state._replace(tuning=kernel.untuned(state, data))

        @quick_jit
        def evaluate(shift, kernel=kernel, data=data, state=state, level=level):
            data = outcomes.completed_data(jax.device_put(data), jax.device_put(state.outcomes))
            return pseudo_marginal.Target(kernel.switches, state, data, 0 * level).evaluate(shift)

        shift = 0.02 * np.random.default_rng(1).normal(size=len(state.tuning.dynamics.root))
        with jax.enable_x64(True):
            (shared, by_unit), gradient, *_ = jax.device_get(evaluate(shift))
        found.append((shared, by_unit[places], gradient))
    for whole, *cuts in zip(*found, strict=True):
        for cut in cuts:
            np.testing.assert_allclose(cut, whole, rtol=2e-4, atol=2e-4)


def test_every_unit_and_cell_is_in_one_tile():
    whole, cut = both()
    data, equations = cut._problem.transition("gibbs", 0)[1], whole._problem.data.equations
    sums = tiles.on_host(lambda own: tiles.Parts(own.y.sum(axis=0), own.observed), data)
    np.testing.assert_allclose(sums.units[data.tiles.places], equations.y.sum(axis=0))
    assert (
        sums.cells.sum() == equations.observed.sum() and not sums.units[~data.tiles.is_real].any()
    )


def test_the_groups_values_reach_their_cells_and_are_summed_back():
    whole, cut = both(groups="school")
    data, equations = cut._problem.transition("gibbs", 0)[1], whole._problem.data.equations
    values = RNG.normal(size=data.by_group.y.shape)
    counts = equations.observed @ (equations.groups[:, None] == np.arange(values.shape[1]))
    totals = group_sums.totals(group_sums.in_all_cells(values, data), data)
    np.testing.assert_allclose(totals, counts * values, rtol=1e-5)


@pytest.mark.calibration
@pytest.mark.parametrize(
    ("priors", "options"),
    [
        (ONE, {}),
        (bj.panel.Priors(components=3, knots=4), {}),
        (bj.panel.Priors(components=1, shrinkage="horseshoe"), {"groups": "school"}),
    ],
    ids=["one component", "mixtures", "a horseshoe and groups"],
)
def test_the_posterior_is_the_same(priors, options):
    models = both(priors=priors, **options)
    whole, cut = (model.fit(3000, progress=False) for model in models)
    assert_fits_agree(whole, cut)
    for unit in (0, 17):
        first, second = (own.unit_posterior.sel(unit=unit) for own in (whole, cut))
        assert_same_distribution(first["sigma2"], second["sigma2"])
        assert_same_distribution(first["effects"][..., 0], second["effects"][..., 0])
