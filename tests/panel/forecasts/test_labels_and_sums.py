"""Outcomes that are words, and tables of large sums."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesjax as bj
from bayesjax.panel.laws.categories import CategoryLaw, Labels
from bayesjax.panel.laws.counts import CountLaw
from bayesjax.panel.laws.sums import SumLaw
from tests.panel.forecasts.test_forecast import forecast_of

UNITS = pd.Index(range(4), name="loan")
FLAGS = pd.Series([1, 0, 0, 0], UNITS)


def binary(labels, first=0.2, values=(0.0, 1.0)):
    outcome = Labels(labels=labels, values=values)
    return forecast_of(CategoryLaw(np.tile([[first], [1 - first]], 4), outcome), UNITS)


@pytest.mark.parametrize("labels", [("default", "paid"), ("f", "m")])
@pytest.mark.parametrize("flags", [FLAGS, FLAGS == 1, FLAGS * 1.0, FLAGS.astype(str)])
def test_a_flag_is_not_matched_to_words_by_their_order(labels, flags):
    forecast = binary(labels)
    with pytest.raises(bj.DataError, match=f"but the categories are '{labels[0]}', '{labels[1]}'"):
        forecast.score(flags)
    words = FLAGS.map({1: labels[0], 0: labels[1]})
    assert np.exp(forecast.logpdf(words)).tolist() == pytest.approx([0.2, 0.8, 0.8, 0.8])
    assert forecast.plot_reliability(words).has_data()


def test_numbers_are_taken_where_their_meaning_is_plain():
    expected = pytest.approx(np.log([0.8, 0.2, 0.2, 0.2]))
    for labels in (("No", "Yes"), (False, True), (0, 1)):
        assert binary(labels).logpdf(FLAGS).to_numpy() == expected
    assert binary(("paid", "default"), values=(1.0, 2.0)).logpdf(FLAGS + 1).to_numpy() == expected


def test_codes_of_one_and_two_are_no_flag():
    with pytest.raises(bj.DataError, match="has 2, but the categories are 'No', 'Yes'"):
        binary(("No", "Yes")).score(FLAGS + 1)


def test_forecasts_that_order_the_words_differently_are_compared_by_the_words():
    forecasts = {"a": binary(("default", "paid")), "b": binary(("paid", "default"), 0.8)}
    table = bj.panel.compare(forecasts, FLAGS.map({1: "default", 0: "paid"}))
    assert table["lps"].tolist() == pytest.approx([np.log([0.2, 0.8, 0.8, 0.8]).mean()] * 2)


@pytest.mark.parametrize(
    ("mean", "sd", "top"), [(270_000, 9000, 1e100), (3, 2, 6), (900, 200, 1e100)]
)
def test_a_table_of_sums_has_their_probabilities(mean, sd, top):
    draws = np.random.default_rng(0).gamma((mean / sd) ** 2, sd**2 / mean, (4000, 2)) * [1, 1.1]
    sums = np.sort(np.minimum(draws.round(), top), axis=0)
    law = SumLaw(sums, sums.mean(axis=0), np.ones(2), np.array([[0, 0], [top, top]]))
    table = law.table()
    assert table.min(axis=None) >= 0 and table.sum(axis=1).tolist() == pytest.approx([1, 1])
    for value in np.quantile(sums, [0, 0.01, 0.3, 0.6, 0.99, 1]).round():
        assert table[value].to_numpy() == pytest.approx(law.mass(np.full(2, value)), 1e-3, 1e-12)
    assert table.cumsum(axis=1)[mean][0] == pytest.approx(np.mean(sums[:, 0] <= mean), abs=0.02)


def test_a_table_of_many_large_counts_is_refused_at_once():
    law = CountLaw(np.broadcast_to(np.reshape([270_000, np.inf, 0], (3, 1, 1)), (3, 1000, 50)))
    with pytest.raises(ValueError, match=r"would take minutes\. Use cdf"):
        law.table()
    assert law.cdf(np.full(50, 270_500.0)) == pytest.approx(stats.poisson.cdf(270_500, 270_000))
