"""The discrete predictive distributions and variates, against SciPy and brute force."""

import numpy as np
import pytest
from scipy import stats

from bayesjax.numerics import coupled
from bayesjax.panel.forecasts.groups import Groups
from bayesjax.panel.laws.categories import CategoryLaw, Labels
from bayesjax.panel.laws.counts import CountLaw
from tests.monte_carlo_error import Z

MEANS, COUNTS = np.array([0.02, 3, 45, 900]), np.arange(40_000)


def count_law(size, extra):
    """With its (count, unit) probabilities."""
    mean = MEANS * np.random.default_rng(0).lognormal(0, 0.2, (7, 1))
    counts = COUNTS[:, None, None]
    own = stats.poisson(mean) if np.isinf(size) else stats.nbinom(size, size / (size + mean))
    table = ((1 - extra) * own.pmf(counts) + extra * (counts == 0)).mean(axis=1)
    return CountLaw(np.array(np.broadcast_arrays(mean, size, extra))), table


def category_law():
    table = np.random.default_rng(0).dirichlet(np.ones(3), 4).T
    return CategoryLaw(table, Labels(labels=(1, 2, 5), values=(1.0, 2.0, 5.0))), table


@pytest.mark.parametrize(("size", "extra"), [(np.inf, 0.0), (np.inf, 0.2), (1.5, 0.0), (30, 0.1)])
def test_counts_match_their_table(size, extra):
    (law, table), units = count_law(size, extra), np.arange(len(MEANS))
    cumulative = table.cumsum(axis=0)
    assert law.mean() == pytest.approx(COUNTS @ table)
    assert law.sd() ** 2 == pytest.approx(COUNTS**2 @ table - law.mean() ** 2)
    for counts in np.array([[0, 0, 0, 0], [1, 4, 63, 850], [3, 70, 64, 2000]]):
        assert law.mass(counts * 1.0) == pytest.approx(table[counts, units], rel=1e-8, abs=1e-300)
        assert law.cdf(counts + 0.5) == pytest.approx(cumulative[counts, units])
        expected = np.sum((cumulative - (counts <= COUNTS[:, None])) ** 2, axis=0)
        assert law.crps(counts * 1.0) == pytest.approx(expected, rel=0.005)
    for level in (0.001, 0.05, 0.5, 0.95, 0.9999):
        assert law.quantile(level).tolist() == np.sum(cumulative < level, axis=0).tolist()
    found = law.table().to_numpy().T
    assert found == pytest.approx(table[: len(found)], abs=1e-9)
    assert found.sum(axis=0) == pytest.approx(1, abs=1e-6)
    assert law.logpdf(np.array([-1, 0.5, np.nan, np.inf])).tolist()[:2] == [-np.inf] * 2
    assert law.cdf(np.array([-1, -0.5, np.inf, np.inf])) == pytest.approx([0, 0, 1, 1])


def test_categories_match_their_table():
    (law, table), actual = category_law(), np.array([1.0, 2, 5, 2])
    assert law.mean() == pytest.approx([1, 2, 5] @ table)
    assert law.logpdf(actual) == pytest.approx(np.log(table[[0, 1, 2, 1], range(4)]))
    assert law.cdf(np.array([0, 1.5, 4, 5])) == pytest.approx([0, table[0, 1], 1 - table[2, 2], 1])
    assert law.logpdf(np.full(4, 3.0)).tolist() == [-np.inf] * 4
    errors = (table.cumsum(axis=0) - (actual <= np.array([[1], [2], [5]]))) ** 2
    assert law.crps(actual) == pytest.approx([1, 3, 0] @ errors)
    assert law.own_scores(actual)["rps"] == pytest.approx(errors.sum(axis=0))
    medians = law.quantile(0.5)
    assert (law.cdf(medians) >= 0.5).all() and (law.cdf(medians - 0.5) < 0.5).all()


@pytest.mark.parametrize("make", [category_law, lambda: count_law(1.5, 0.1)])
def test_samples_follow_the_law(make):
    law, size = make()[0], 40_000
    sample = law.sample(size, np.random.default_rng(0))
    for level in (0.2, 0.6, 0.99):
        expected = law.cdf(cuts := law.quantile(level))
        errors = np.mean(sample <= cuts, axis=0) - expected
        assert (abs(errors) <= Z * np.sqrt(expected * (1 - expected) / size) + 1e-12).all()


@pytest.mark.parametrize("weight", [1.0, 1 / 30])
def test_a_sum_of_coin_tosses_is_binomial(weight):
    coins = CategoryLaw(np.tile([[0.8], [0.2]], 30), Labels(labels=(0, 1), values=(0.0, 1.0)))
    groups, size = Groups(np.zeros(30, int), np.full(30, weight)), 20_000
    law = groups.simulated_law(coins, groups.sums(coins.sample(size, np.random.default_rng(0))))
    table = law.table().iloc[0]
    expected = stats.binom.pmf(np.rint(table.index / weight), 30, 0.2)
    assert table.sum() == pytest.approx(1)
    assert (abs(table - expected) < Z * np.sqrt(expected / size) + 1e-3).all()
    assert law.mean() == pytest.approx([6 * weight]) and law.quantile(0.5) == pytest.approx(
        [6 * weight]
    )
    scores = law.logpdf(weight * np.array([6, 30, 6.5, 31]))
    assert scores[0] > scores[1] > -np.inf and scores[2:].tolist() == [-np.inf] * 2


@pytest.mark.parametrize("mean", [0.01, 3.0, 39.0, 40.0, 700.0])
def test_poisson_variates_are_quantiles(mean):
    found = coupled.poisson(np.random.default_rng(0), np.full(50_000, mean))
    expected = stats.poisson.ppf(np.random.default_rng(0).uniform(size=50_000), mean)
    assert np.mean(found != expected) < 2e-4 and abs(found - expected).max() <= 1


@pytest.mark.parametrize("shape", [0.05, 1.0, 200.0])
def test_gamma_variates_have_their_law_and_follow_their_shape(shape):
    first, second = (
        coupled.gamma(np.random.default_rng(0), np.full(50_000, own))
        for own in (shape, 1.01 * shape)
    )
    assert stats.kstest(first, stats.gamma(shape).cdf).pvalue > 1e-5
    assert stats.spearmanr(first, second).statistic > 0.99
