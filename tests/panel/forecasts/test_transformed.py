"""Forecasts in the data's units, and sums of them, against closed forms and simulation."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

from bayesjax import DataError, DataWarning
from bayesjax.panel import compare
from bayesjax.panel.laws.counts import CountLaw
from bayesjax.panel.laws.predictive import CommonShock, Predictive
from bayesjax.panel.laws.scale import Scale
from bayesjax.panel.laws.transformed import Transformed
from tests.monte_carlo_error import Z
from tests.panel.forecasts.test_forecast import forecast_of

RNG = np.random.default_rng(0)
UNITS = pd.Index(range(30), name="firm")
SHOCK = CommonShock(
    0.1 * stats.norm.ppf((np.arange(500)[:, None] + 0.5) / 500), np.full((500, 1), 0.1)
)
LOCATION = np.linspace(-0.5, 2, 30) + SHOCK.value + RNG.normal(0, 0.05, (500, 30))
BASE = Predictive(LOCATION, np.full((500, 30), 0.3), np.full((500, 1), 3.0), shock=SHOCK)
SPAN = np.array([-3.0, 3.0])
OUTCOMES = {
    "log": Scale("log"),
    "log with a bound": Scale("log", lower=1.0),
    "asinh with a bound": Scale("asinh", 2.5, 0.0),
    "a bound": Scale(lower=0.0),
}


def transformed(name, base=BASE):
    return forecast_of(
        Transformed.of(base, OUTCOMES[name], 2.0, SPAN), UNITS[: base.location.shape[1]]
    )


def test_a_lognormal():
    law = Transformed.of(Predictive(np.array([[1.0]]), np.array([[0.5]])), Scale("log"), 5.0, SPAN)
    forecast, exact = forecast_of(law, UNITS[:1]), stats.lognorm(0.5, scale=np.e)
    found = [
        forecast.mean,
        forecast.sd,
        forecast.quantile(0.2),
        forecast.logpdf(2),
        forecast.cdf(2),
    ]
    expected = [exact.mean(), exact.std(), exact.ppf(0.2), exact.logpdf(2), exact.cdf(2)]
    np.testing.assert_allclose(np.ravel(found), expected, rtol=1e-6)
    z = (np.log(2) - 1) / 0.5  # Baran and Lerch (2015).
    crps = 2 * (2 * stats.norm.cdf(z) - 1) - 2 * exact.mean() * (
        stats.norm.cdf(z - 0.5) - stats.norm.sf(0.5 / 2**0.5)
    )
    assert forecast.score(2)["crps"] == pytest.approx(crps, rel=1e-5)
    assert (forecast.logpdf(0)[0], forecast.cdf(-1)[0]) == (-np.inf, 0)


@pytest.mark.parametrize("name", OUTCOMES)
def test_every_method_describes_one_distribution(name):
    forecast, unit, lower = transformed(name), 7, OUTCOMES[name].lower
    one, draws = forecast._only([unit]), forecast.sample(100_000)[unit].to_numpy()
    atom = 0 if lower is None else np.exp(one.logpdf(lower)[unit])
    top = one.quantile(0.9)[unit]
    mass = integrate.quad(lambda y: np.exp(one.logpdf(y)[unit]), lower or 0, top)[0]
    assert atom + mass == pytest.approx(0.9, abs=1e-5)
    assert abs((draws == lower).mean() - atom) <= Z * np.sqrt(atom * (1 - atom) / len(draws))
    for values, expected in (
        (draws, one.mean[unit]),
        ((draws - one.mean[unit]) ** 2, one.sd[unit] ** 2),
        (np.abs(draws - top) - np.abs(draws - np.roll(draws, 1)) / 2, one.score(top)["crps"]),
    ):
        assert abs(values.mean() - expected) < 2 * Z * stats.sem(values)
    if lower is not None:
        assert (
            atom > 0.2
            and one.quantile(0.1)[unit] == lower
            and one.cdf(lower)[unit] == pytest.approx(atom)
        )
        assert one.score(lower)["coverage"] == 1 and one.logpdf(lower - 1)[unit] == -np.inf


def test_the_randomised_pit_is_flat():
    location = RNG.normal(size=(1, 4000))
    law = Transformed.of(Predictive(location, np.ones((1, 1))), Scale(lower=0.0), 9.0, SPAN)
    forecast = forecast_of(law, pd.RangeIndex(4000))
    bars = forecast.plot_pit(forecast.sample(1, seed=5).iloc[0], bins=5).containers[0]
    assert max(abs(bar.get_height() - 1) for bar in bars) < Z * np.sqrt(4 / 4000)
    assert "% at 0)" in forecast.plot().lines[0].get_label()


@pytest.mark.parametrize("name", [*OUTCOMES, None])
@pytest.mark.parametrize("how", ["mean", "sum", "contrast"])
def test_groups_agree_with_sums_of_draws(name, how):
    forecast = transformed(name) if name else forecast_of(BASE, UNITS)
    by = pd.Series(["small"] * 3 + ["one"] + ["large"] * 26, UNITS).sample(frac=1, random_state=0)
    weights = pd.Series(
        np.linspace(1, 3, 30) * (-1) ** (np.arange(30) * (how == "contrast")), UNITS
    )
    groups = forecast.aggregate(by, weights[::-1], "mean" if how == "mean" else "sum")
    sums = (forecast.sample(20_000) * weights).T.groupby(by).sum().T
    sums /= weights.groupby(by).sum() if how == "mean" else 1
    error = Z * np.sqrt(1 / 20_000 + 1 / 4000)
    assert ((groups.mean - sums.mean()).abs() < error * sums.std()).all()
    is_kinked = how == "contrast" and name is not None and "bound" in name
    for group in ["large"] if is_kinked else sums:
        for cut in sums[group].quantile([0.1, 0.5, 0.9]):
            share = (sums[group] <= cut + 1e-9).mean()
            assert (
                abs(groups.cdf(cut + 1e-9)[group] - share)
                < error * np.sqrt(share * (1 - share)) + 1e-3
            )
    correlations = [
        own.corr("spearman").loc["large", "small"] for own in (groups.sample(20_000, 1), sums)
    ]
    assert abs(np.diff(correlations)[0]) < Z * np.sqrt(2 / 20_000)


@pytest.mark.parametrize("is_log", [False, True])
def test_a_large_groups_density_is_smooth(is_log):
    shock = CommonShock(SHOCK.value[::10], SHOCK.sd[::10])
    base = Predictive(shock.value + np.zeros(400), np.full((50, 1), 0.002), shock=shock)
    law = Transformed.of(base, Scale("log"), 2.0, SPAN) if is_log else base
    total = forecast_of(law, pd.RangeIndex(400)).aggregate()
    exact = stats.lognorm(0.1) if is_log else stats.norm(0, 0.1)
    grid = exact.ppf(np.linspace(0.02, 0.98, 97))
    np.testing.assert_allclose(total._predictive.logpdf(grid), exact.logpdf(grid), atol=0.15)


def test_groups_of_groups():
    forecast = transformed("log")
    nested = forecast.aggregate(pd.Series(UNITS % 3, UNITS), how="sum").aggregate(how="sum")
    pd.testing.assert_frame_equal(nested.to_frame(), forecast.aggregate(how="sum").to_frame())


def test_bad_weights_are_named():
    forecast, ones = forecast_of(BASE, UNITS), pd.Series(1.0, UNITS)
    for weights, message in [
        (ones[1:], r"no weight for 1 unit \(0\)"),
        (ones.mask(UNITS == 4, -1), "those of 4 are negative"),
        (0 * ones, "All weights are zero in all"),
        (np.ones(30), "must be a Series"),
    ]:
        with pytest.raises(DataError, match=message):
            forecast.aggregate(weights=weights)


def test_a_probability_is_not_compared_with_a_density():
    """The three differ only by their bounds, so under the same bounds they score alike."""
    capped = forecast_of(Transformed.of(BASE, Scale(upper=1.0), 2.0, SPAN), UNITS)
    plain, actual = forecast_of(BASE, UNITS), pd.Series(UNITS % 3 / 2, UNITS)
    table = compare({"plain": plain, "bounded": transformed("a bound"), "capped": capped}, actual)
    below = plain.cdf(actual)
    expected = np.choose(np.arange(30) % 3, [np.log(below), plain.logpdf(actual), np.log1p(-below)])
    assert table["lps"].tolist() == pytest.approx([expected.mean()] * 3)
    counts = forecast_of(CountLaw(np.ones((3, 1, 30)) * [[[1]], [[5]], [[0]]]), UNITS)
    with pytest.warns(DataWarning, match="of 'plain' is left out.*Compare the CRPS"):
        table = compare({"counts": counts, "plain": plain}, actual.round())
    assert table["lps"].isna().tolist() == [False, True] and table["crps"].notna().all()


def test_an_outcome_that_a_model_rules_out_is_named():
    with pytest.warns(DataWarning, match="'log' has a log score of -inf.*outcomes of 3\\."):
        compare({"log": transformed("log")}, {2: 1.0, 3: 0.0})


@pytest.mark.parametrize(("scale", "shift"), [(1e4, 0.0), (1.0, -100.0)])
def test_a_bounded_groups_forecast_follows_the_units_of_the_outcome(scale, shift):
    def at_bound(scale, shift):
        base = Predictive(shift + scale * LOCATION, scale * BASE.scale, BASE.df)
        law = Transformed.of(base, Scale(lower=shift), 2 * scale, shift + scale * SPAN)
        return forecast_of(law, UNITS).aggregate(pd.Series(UNITS // 2, UNITS)).cdf(shift)

    np.testing.assert_allclose(at_bound(scale, shift), at_bound(1.0, 0.0), atol=1e-6)
