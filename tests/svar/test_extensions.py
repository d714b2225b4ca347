"""Instruments, priors by equation and conditional forecasts."""

import copy
from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesjax as bj
from bayesjax.numerics import dynamics
from bayesjax.svar import Minnesota, reduced_form
from bayesjax.svar.structural import conjugate, instruments
from tests.monte_carlo_error import LARGEST_Z, Z
from tests.svar import test_calibration as sbc
from tests.svar.helpers import SIGNS, TRUE_A, TRUE_B, market, supply_and_demand


def instrumented(periods, noise):
    data, rng = market(periods), np.random.default_rng(1)
    series = supply_and_demand(data)._problem.series
    supply = series.y @ TRUE_A[1] - series.x @ TRUE_B[1]
    m = np.append([9, 9], supply + rng.normal(0, noise, len(supply)))
    return data.assign(m=np.where(rng.random(periods) < 0.3, np.nan, m)).sample(
        frac=1, random_state=0
    )


@pytest.mark.slow
def test_an_instrument_identifies_its_equation(tmp_path):
    model = supply_and_demand(instrumented(4000, 0.5**0.5), instruments={"supply": "m"})
    # The modes only guide the proposals, and the plain model's search for them is compiled.
    vars(model._problem)["modes"] = supply_and_demand(market())._problem.modes
    model.fit(progress=False).save(tmp_path / "a.nc")
    table = bj.load(tmp_path / "a.nc").summary().loc[["alpha", "beta", "relevance[m]"]]
    assert (abs(table["mean"] - [0.5, -0.8, 0.5**0.5]) < Z * table["sd"]).all()
    assert table["sd"].max() < 0.1 and "first-stage F" in repr(model)
    weak = supply_and_demand(instrumented(100, 50), instruments={"supply": "m"})
    assert "It is weak" in repr(weak)
    with pytest.raises(bj.DataError, match="must vary over at least 8 periods"):
        supply_and_demand(market().assign(m=0.0), instruments={"supply": "m"})


def test_instruments_that_share_their_noise_are_named():
    data, rng = instrumented(120, 0).sort_index(), np.random.default_rng(2)
    noise = rng.normal(size=(2, 120))
    data = data.assign(m=data["m"] + noise[0], other=data["m"] + noise[1])
    supply_and_demand(data, instruments={"supply": ["m", "other"]})
    data["other"] += 2 * noise[0]
    with pytest.raises(bj.DataError, match="'m' and 'other' share their noise"):
        supply_and_demand(data, instruments={"supply": ["m", "other"]})
    supply_and_demand(data.assign(m=data["m"] + data.pop("other")), instruments={"supply": "m"})


def largest_z(replications, monkeypatch, uses_own_instrument=True):
    """As in test_calibration, with an instrument from its own prior that lacks two periods."""
    monkeypatch.setattr(reduced_form, "residual_root", lambda series: sbc.ROOT)
    beliefs, s = [bj.svar.LongRun("supply", "price", sbc.LONG_RUN)], sbc.ROOT.T @ sbc.ROOT
    rng, ranks, frame = np.random.default_rng(0), [], market(sbc.PERIODS)
    options = {"minnesota": sbc.PRIOR, "long_run": beliefs, "instruments": {"supply": "m"}}
    model = supply_and_demand(frame.assign(m=rng.normal(size=len(frame))), **options)
    base = model._problem
    for seed in range(replications):
        truth = sbc.draw_from_prior(rng)
        (a, b, d), y = truth[2:], np.zeros((sbc.PERIODS, 2))
        for t in range(2, sbc.PERIODS):
            y[t] = np.linalg.solve(
                a, b @ [*y[t - 1], *y[t - 2], 1] + np.sqrt(d) * rng.normal(size=2)
            )
        series, gamma = replace(base.series, values=y), rng.normal() / np.sqrt(a[1] @ s @ a[1])
        c = rng.normal(size=4) * sbc.LAMBDA0 / np.sqrt(np.outer([1, 4], np.diag(s))).ravel()
        m = gamma * (series.y - sbc.PERSISTENCE * series.x[:, :2]) @ a[int(uses_own_instrument)]
        m = np.append([np.nan] * 4, (7 + m + series.x[:, :4] @ c + rng.normal(size=len(m)))[2:])
        regression, given = reduced_form.Regression(series), frame.assign(m=m)
        read, *_ = instruments.read_instruments(given, {"m": 1}, regression, base.shocks, sbc.PRIOR)
        given = conjugate.prior_and_posterior(regression, base.shocks, sbc.PRIOR, beliefs)[1]
        own = copy.copy(model)
        own._problem = replace(base, series=series, posterior=given, instruments=read)
        vars(own._problem)["modes"] = base.modes  # They only guide the proposals.
        drawn = own.fit(39, 60, 1, seed, thin=2, progress=False).posterior.isel(chain=0)
        signal, names = gamma * np.sqrt(d[1]), ("beta", "alpha", "A", "B", "D")
        ours = sbc.statistics(*(drawn[name].to_numpy() for name in names), series.y, series.x)
        ours = np.hstack([ours, drawn["relevance"]])
        true = np.append(sbc.statistics(*truth, series.y, series.x), signal / np.hypot(1, signal))
        ranks.append(np.sum(ours < true, axis=0))
    return sbc.largest_z_of(ranks)


@pytest.mark.calibration
def test_the_instrumented_model_is_calibrated(monkeypatch):
    print("largest |z|", largest := largest_z(2000, monkeypatch))
    assert largest < LARGEST_Z


@pytest.mark.calibration
def test_an_instrument_of_the_other_shock_is_caught(monkeypatch):
    assert largest_z(500, monkeypatch, uses_own_instrument=False) > LARGEST_Z


@pytest.mark.calibration
def test_the_flat_limit_by_equation():
    flat = Minnesota(lambda0={"supply": np.inf}, kappa={"supply": 0})
    near = Minnesota(lambda0={"supply": 1e6}, kappa={"supply": 1e-9})
    models = [supply_and_demand(market(), minnesota=own) for own in (flat, near, Minnesota())]
    points = list(map(models[0].initial_params, range(4)))
    with jax.enable_x64(True):
        heights = np.array([[own.log_density(point) for point in points] for own in models])
    assert np.ptp(heights[0] - heights[1]) < 1e-6 < np.ptp(heights[0] - heights[2])
    series, ours, usual = models[0]._problem.series, *(m._problem.posterior for m in models[::2])
    np.testing.assert_allclose(ours.mean[1, :, :2], np.linalg.lstsq(series.x, series.y)[0])
    np.testing.assert_allclose(ours.mean[0], usual.mean[0])
    fit = models[0].fit(100, 100, progress=False)
    assert np.isfinite(fit.prior["D"]).all() and np.isfinite(fit.prior["B"]).all()
    with pytest.raises(ValueError, match="Did you mean 'supply'"):
        supply_and_demand(market(), minnesota=Minnesota(kappa={"suply": 1}))


def test_a_conditional_forecast_is_the_normal_given_its_cells():
    a, b, d = (np.broadcast_to(own, (40_000, *np.shape(own))) for own in (TRUE_A, TRUE_B, [1, 0.5]))
    form, recent, rng = (
        dynamics.ReducedForm.of(a, b, d, 2),
        np.array([[1.0, 2], [3, 1]]),
        np.random.default_rng(0),
    )
    given = np.array([[np.nan, 2], [np.nan, np.nan], [0.5, np.nan]])
    paths = dynamics.conditioned(
        form, dynamics.forecasts(form, recent, np.zeros((4, 0)), rng, np.ones(4)), given, np.ones(4)
    )
    # The equations of the two known and the four next periods, stacked.
    system = sum(
        np.kron(np.eye(6, k=-lag), own)
        for lag, own in enumerate([TRUE_A, -TRUE_B[:, :2], -TRUE_B[:, 2:4]])
    )[4:]
    system, constants = (
        system / np.tile([1, 0.5**0.5], 4)[:, None],
        np.tile(TRUE_B[:, 4] / [1, 0.5**0.5], 4),
    )
    known = np.concatenate([recent.ravel(), given.ravel(), [np.nan] * 2])
    free = system[:, np.isnan(known)]
    mean = np.linalg.lstsq(free, constants - system @ np.nan_to_num(known))[0]
    standard = (paths.reshape(40_000, 8)[:, np.isnan(known[4:])] - mean) @ np.linalg.cholesky(
        free.T @ free
    )
    assert stats.kstest(standard, "norm").pvalue.min() > 1e-5
    assert np.abs(np.cov(standard.T) - np.eye(6)).max() < Z * np.sqrt(2 / 40_000)


@pytest.mark.parametrize(
    "build", [supply_and_demand, lambda data: bj.SignRestrictedVAR(data, 2, SIGNS)]
)
@pytest.mark.slow
def test_given_paths_by_step_or_by_time(build):
    fit, steps = (
        build(market()).fit(100, 100, progress=False),
        pd.DataFrame({"price": [1, np.nan, 3]}),
    )
    paths = fit.forecast(4, given=steps)
    assert (paths.sel(variable="price", horizon=[1, 3]) == [1, 3]).all()
    by_time = pd.DataFrame({"date": ["2020Q3", "2020Q1"], "price": [3, 1]})
    assert fit.forecast(4, given=by_time).equals(paths)
    assert fit.forecast(given={"price": [1, None, 3]}).sizes["horizon"] == 3
    assert len(fit.plot_forecast(4, given=steps)) == 2 and fit.plot_long_run().shape == (2, 2)
    np.testing.assert_allclose(
        fit.long_run().median("draw"), fit.irf(300, True)[:, :, -1].median("draw"), rtol=0.02
    )
    for wrong, message in [
        (steps.assign(prize=1), "Did you mean 'price'"),
        (by_time.assign(date="2019Q4"), "after 2019Q4"),
    ]:
        with pytest.raises(bj.DataError, match=message):
            fit.forecast(4, given=wrong)
