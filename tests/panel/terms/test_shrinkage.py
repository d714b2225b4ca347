"""Many covariates."""

import jax
import numpy as np
import pytest

import bayesjax as bj
from bayesjax.errors import silenced
from bayesjax.panel import Priors
from bayesjax.panel.blocks.approximation import prior_of_each_intercept
from bayesjax.panel.blocks.shrinkage import griddy_gibbs
from bayesjax.panel.kernels.assembly import Assembly
from tests.monte_carlo_error import assert_same_distribution
from tests.panel import helpers


def world(seed, count=100, units=200, periods=6):
    """With one more period, the covariates' names and their coefficients."""
    rng, beta = np.random.default_rng(seed), np.pad([1, -0.7, 0.5, 0.3, -0.2], (0, count - 5))
    x = rng.normal(size=(count, periods + 1, units)) + rng.normal(0, 0.5, (count, 1, units))
    effects = rng.normal(0, 0.7, units)
    y = [2 * effects + rng.normal(size=units)]
    for period in range(periods):
        y.append(0.5 * y[-1] + effects + beta @ x[:, period] + rng.normal(size=units))
    names = [f"x{place}" for place in range(count)]
    return helpers.long(np.array(y), **dict(zip(names, x, strict=True))), names, beta


def test_more_covariates_than_rows_with_one_left_alone():
    data, names, _ = world(0, 70, 16, 4)
    with pytest.raises(bj.DataError, match=r"too few observations.*shrinkage='horseshoe'"):
        helpers.model(data, common=names)
    fit = helpers.fit(
        data, draws=500, common=names, priors=Priors(shrinkage="horseshoe", beta={"x9": (0, 5)})
    )
    table = fit.summary()
    assert table.loc["beta[x0]", "5%"] > 0.3
    assert table.loc["beta[x9]", "sd"] > 2 * table["sd"].iloc[11:71].median()
    assert "beta[x9]" in repr(fit) and "smaller shrunk coefficients (59)" in repr(fit)
    assert fit.plot_coefficients().get_yticklabels()[0].get_text() == "x0"


def test_auto_shrinks_many_covariates_and_says_so():
    data, names, _ = world(0, 30, 40)
    assert "shrinkage='horseshoe'): 30 covariates are many for 240 rows" in str(
        bj.PanelModel.auto(data, "y", "id", "year", common=names)
    )
    for switches in ({"common": names[:9]}, {"common": names, "priors": None}):
        assert "horseshoe" not in str(bj.PanelModel.auto(data, "y", "id", "year", **switches))


def test_collinear_columns_are_named_set_by_set():
    data = world(0, 8, 40)[0].eval("a = x0 + x1").eval("b = 2 * x5").eval("c = -x5")
    with pytest.raises(bj.DataError) as error:
        helpers.model(data, common=["x0", "x1", "x2", "x5", "a", "b", "c"])
    first, _, second, remedy = str(error.value).split(". ")
    assert first.startswith("'x0', 'x1', 'a' are") and second.startswith("'x5', 'b', 'c' are")
    assert remedy == "Remove 2 of them."


@pytest.mark.slow
def test_the_jumps_guess_for_beta_is_that_of_the_cells_and_the_intercepts():
    """Nothing would correct an error in it. The joint test has no terms that are constant."""
    data, names, _ = world(0, 8, 40)
    priors = Priors(components=1, shrinkage="horseshoe")
    problem = helpers.model(data, None, common=names, priors=priors)._problem
    (kernel, data), rng = problem.transition("gibbs", 0), np.random.default_rng(0)
    state, equations = kernel.start(rng, data), data.equations
    assert equations.columns is not None
    model, change = Assembly.of(kernel.switches, equations), rng.normal(size=data.beta_guess.shape)
    change[0] = 0  # The lag never jumps.

    @jax.jit
    def both_ways(state, data):
        units = state.effects, state.variances.sigma2, state.tuning.guide
        correction = model.context(kernel.switches, data, state.tuning.guide).correction
        cells = correction(state.shared, data.equations, *units)
        levels, shares = cells.by_unit(prior := prior_of_each_intercept(state, data))
        means, guess = griddy_gibbs._of_coefficients(data.equations, cells.quadratic, levels)
        falls, moved = change @ (shares * means), state.shared["beta"] + change
        after = correction(state.shared | {"beta": moved}, data.equations, *units)
        steps = (cells.quadratic, cells.shocks - after.shocks - falls), (prior, -falls)
        by_parts = sum((d * (own.score - own.precision * d / 2)).sum() for own, d in steps)
        return change @ (guess.score - guess.precision @ change / 2), by_parts

    np.testing.assert_allclose(*both_ways(state, data), rtol=1e-4)


@pytest.mark.calibration
@pytest.mark.parametrize("kind", ["lasso", "horseshoe"])
def test_gibbs_agrees_with_nuts(kind):
    data, names, _ = world(0, 8, 40)
    with silenced():
        model = helpers.model(data, None, common=names, priors=Priors(components=1, shrinkage=kind))
        fits = [
            model.fit(2000, sampler=own, progress=False).posterior["beta"]
            for own in ("gibbs", "nuts")
        ]
    for place in range(9):
        assert_same_distribution(*(own[..., place] for own in fits), place)


@pytest.mark.calibration
@pytest.mark.parametrize("seed", range(2))
def test_the_horseshoe_halves_the_error(seed):
    (data, names, beta), found = world(seed, periods=7), {}
    actual = data.query("year == 7").set_index("id")["y"]
    for kind in (None, "lasso", "horseshoe"):
        model = helpers.model(
            data.query("year < 7"), None, common=names, priors=Priors(components=1, shrinkage=kind)
        )
        fit = model.fit(progress=False)
        errors = fit.posterior["beta"].mean(["chain", "draw"]).to_numpy()[1:] - beta
        found[kind] = np.sqrt(np.mean(errors**2)), fit.forecast().logpdf(actual).mean()
        print(kind, found[kind], fit._judged["r_hat"].max(), fit._judged["ess_bulk"].min())
        assert fit.converged
    assert found["horseshoe"][0] < found[None][0] / 2 and found["horseshoe"][1] > found[None][1]
