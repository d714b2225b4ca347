import re

import arviz
import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from bayesjax.results import convergence, diagnostics, printout
from bayesjax.results.fit import Fit, draw_dataset, sample_stats


def chains(persistence=0.0, shift=0.0, length=1001, count=4):
    noise = np.random.default_rng(0).standard_t(5, size=(count, length))
    return lfilter([1], [1, -persistence], noise) + shift * np.arange(count)[:, None]


def fit_of(values):
    posterior = draw_dataset({"beta": (("coef",), values[..., None])}, {"coef": ["<b>"]})
    return Fit({"posterior": posterior}, "A <title>", ["A note."])


@pytest.mark.parametrize(
    "draws",
    [
        chains(),
        chains(0.9),
        chains(-0.5),
        chains(0.5, 1.0),
        chains(0.7).round(),
        chains(0.5, length=60),
    ],
)
def test_diagnostics_match_arviz(draws):
    assert diagnostics.r_hat(draws) == pytest.approx(float(arviz.rhat(draws)), rel=1e-3)
    assert diagnostics.ess_bulk(draws) == pytest.approx(float(arviz.ess(draws)), rel=0.01)
    tail = arviz.ess(draws, method="tail", prob=(0.05, 0.95))
    assert diagnostics.ess_tail(draws) == pytest.approx(float(tail), rel=0.01)
    assert diagnostics.mcse_mean(draws) == pytest.approx(
        float(np.squeeze(arviz.mcse(draws))), rel=0.01
    )


def test_constant_draws_have_no_diagnostics_and_raise_no_warning():
    fit = fit_of(np.ones((4, 100)))
    assert fit.summary()[["ess_bulk", "r_hat"]].isna().all(axis=None)
    assert not fit._problems()


@pytest.mark.parametrize(
    ("fit", "message"),
    [
        (fit_of(chains(shift=1.0)), r"R-hat is above 1.05 for beta\[<b>\].*Leave out draws"),
        (
            fit_of(chains() + np.array([[0], [9], [0], [0]])),
            r"several modes: beta\[<b>\] stays near .* chains 0, 2, 3 and near .* chain 1\.",
        ),
        (
            fit_of(chains(shift=30) + np.linspace(0, 25, 1001)),
            r"R-hat is above[^:]*Leave out draws",
        ),
        (fit_of(np.tile(chains(length=10, count=1), 4)), "effective sample size is below 100"),
        (fit_of(chains(length=3)), "too few draws"),
    ],
)
def test_problems_are_named_in_the_printed_fit(fit, message):
    assert not fit.converged and re.search(f"Warning: .*{message}", repr(fit))


def test_a_fit_says_which_labels_of_a_mixture_it_did_not_wait_for():
    draws = {"beta": chains(), "alpha": chains(shift=0.5), "clusters": chains()}
    posterior = draw_dataset({name: ((), values) for name, values in draws.items()}, {})
    fit = Fit({"posterior": posterior}, "A title", [])
    fit._auxiliary = ("alpha", "clusters")
    assert fit.converged and "wait for alpha to converge" in repr(fit) and len(fit.summary()) == 3


@pytest.mark.parametrize(
    ("cells", "printed"),
    [
        ([0.75381, 0.03601, 0.6938, 0.7546, 0.8126], "0.754 0.036 0.694 0.755 0.813"),
        ([-4.5e-6, 0.00947, -0.0153, 4e-5, 0.01539], "0.0000 0.0095 -0.0153 0.0000 0.0154"),
        ([2.891, 320.4, 0.6516, 1.257, 4.194], "2.9 320.4 0.7 1.3 4.2"),
        ([123456.7, 800.0, 122000, 123400, 125000], "123457 800 122000 123400 125000"),
        ([3e-9, 1e-9, 1.5e-9, 3e-9, 5e-9], "3e-09 1e-09 1.5e-09 3e-09 5e-09"),
        ([0.5, 0, 0.5, 0.5, 0.5], "0.5 0 0.5 0.5 0.5"),
    ],
)
def test_a_row_is_printed_to_two_digits_of_its_spread(cells, printed):
    summary = pd.DataFrame([cells], ["beta"], printout.ESTIMATES).assign(ess_bulk=np.nan, r_hat=1)
    assert printout.rounded(summary).iloc[0].tolist() == [*printed.split(), "", "1.00"]


@pytest.mark.parametrize(
    ("name", "values", "warmup", "message"),
    [
        ("diverging", [True, True], 1000, "NUTS diverged in 100 draws"),
        ("acceptance_rate", [0.8, 0.05], 20, "failed in chain 1.* 5% .*20 sweeps cannot"),
        ("acceptance_rate", [0.1, 0.05], 1000, "failed in chains 0, 1.*another mode"),
        ("acceptance_rate", [0.8, 0.7], 20, "^$"),
    ],
)
def test_a_samplers_own_statistics_name_the_cause(name, values, warmup, message):
    columns = {name: np.repeat(values, 50).reshape(2, 50), "step_size": np.ones((2, 50))}
    stats = sample_stats(columns)
    named = convergence.divergences(stats) + convergence.failed_warmup(stats, warmup)
    assert re.search(message, " ".join(named))


def test_a_fit_prints_its_labels_as_text():
    fit = fit_of(chains())
    assert "beta[<b>]" in repr(fit) and "A note." in repr(fit) and "Warning" not in repr(fit)
    assert "<b>" not in fit._repr_html_() and "&lt;title&gt;" in fit._repr_html_()


def test_arviz_reads_the_export():
    fit = fit_of(chains(shift=0.01))
    theirs = arviz.summary(fit.idata, round_to="none")
    assert theirs["mean"].iloc[0] == pytest.approx(fit.summary()["mean"].iloc[0])
