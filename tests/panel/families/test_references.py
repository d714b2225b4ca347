"""Posterior means against maximum likelihood by adaptive quadrature, in lme4 and ordinal."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.special import log_ndtr, logsumexp
from scipy import stats
from scipy.special import ndtr, softmax

import bayesjax as bj
from bayesjax.panel import Binary, Count, Ordinal, Priors

LONG = pytest.mark.calibration
PLAIN = {"effects": "normal", "time_effects": False, "covariate_lag": 0}
TOLERANCE = 0.4  # standard errors


@pytest.fixture
def reference(data_file):
    return json.loads(data_file("panel/discrete/reference.json").read_text())


def sampled(data, *columns, **switches):
    fit = bj.PanelModel(data, *columns, **switches).fit(2000, progress=False)
    assert fit.converged
    return fit


def under_flat_priors(reference, x, log_probability, nodes):
    """Weights and draws of the coefficients and the sd, by quadrature and importance sampling.

    Maximum likelihood understates the sd when many coefficients are fitted, as it does a variance
    in a regression. `x` is (unit, period, coefficient), in the order of the reference.
    """
    weights = stats.norm.pdf(nodes := np.linspace(-5, 5, nodes))

    def log_likelihood(point):
        index = (x @ point[:-1])[..., None] + point[-1] * nodes
        return logsumexp(log_probability(index).sum(axis=1), axis=-1, b=weights).sum()

    best = np.array([*reference["estimate"].values(), reference["sd"]])
    with jax.enable_x64(True):
        covariance = np.linalg.inv(-jax.hessian(log_likelihood)(best))
        proposal = stats.multivariate_t(best, 1.2 * covariance, df=15)
        points = proposal.rvs(4000, np.random.default_rng(0))
        logs = np.asarray(jax.lax.map(log_likelihood, points)) - proposal.logpdf(points)
    return softmax(logs), points


def assert_close(fit, reference, names, others=(), sd=None):
    """`names` maps the reference's to those of beta, and `others` to values."""
    means = fit.summary()["mean"]
    ours = {theirs: means[f"beta[{own}]"] for theirs, own in names.items()} | dict(others)
    errors = {
        name: (own - reference["estimate"][name]) / reference["se"][name]
        for name, own in ours.items()
    }
    if "sd_se" in reference:
        errors["sd"] = (means["effects_sd[intercept]"] - (sd or reference["sd"])) / reference[
            "sd_se"
        ]
    print(pd.Series(errors).round(2).to_dict())
    assert max(map(abs, errors.values())) < TOLERANCE


def intercept(fit):
    return {"(Intercept)": fit.posterior["effects_mean"].mean().item()}


def unions():
    data = bj.datasets.load("wagepan")
    return data.assign(first=data.groupby("nr")["union"].transform("first"))


def test_the_dynamic_probit_of_union_membership():
    """Reference b, whose estimates are 0.878 (0.092), 1.469 (0.165) and an sd of 1.102 (0.091)."""
    switches = {"family": Binary("probit"), "time_effects": False, "priors": Priors(components=1)}
    fit = bj.PanelModel(unions(), "union", "nr", "year", **switches).fit(
        600, 300, 2, progress=False
    )
    means = fit.summary()["mean"][
        ["beta[union.L1]", "initial_conditions[union.first]", "effects_residual_sd"]
    ]
    assert (abs(means - [0.878461, 1.468627, 1.101623]) / [0.092, 0.165, 0.091] < TOLERANCE).all()


@LONG
def test_a_wooldridges_probit_and_its_average_effect(reference):
    data, reference = unions(), reference["a_wooldridge_probit"]
    married = data.pivot(index="nr", columns="year", values="married").drop(columns=1980)
    years = {f"factor(year){year}": 1.0 * (data["year"] == year) for year in range(1982, 1988)}
    data = data.join(married.add_prefix("m"), on="nr").assign(**years)
    names = [name for name in reference["estimate"] if name not in ("(Intercept)", "lag")]
    fit = sampled(data, "union", "nr", "year", common=names, family=Binary("probit"), **PLAIN)
    rows = data.assign(lag=data.groupby("nr")["union"].shift(), **{"(Intercept)": 1}).dropna()
    x, signs = rows[list(reference["estimate"])].to_numpy(), 2 * rows["union"].to_numpy() - 1
    weights, points = under_flat_priors(
        reference, x.reshape(545, 7, -1), lambda own: log_ndtr(signs.reshape(545, 7, 1) * own), 25
    )
    sd = weights @ points[:, -1]
    assert_close(
        fit, reference, {"lag": "union.L1", **{own: own for own in names}}, intercept(fit), sd
    )
    index, scale = (x * (np.arange(x.shape[1]) != 2)) @ points[:, :-1].T, np.hypot(1, points[:, -1])
    exact = np.mean(ndtr((index + points[:, 2]) / scale) - ndtr(index / scale), axis=0) @ weights
    effect, expected = (
        fit.marginal_effects().loc["union.L1", "mean"],
        reference["ape_lag"]["all_rows"],
    )
    print(fit.summary()["mean"].iloc[0], weights @ points[:, 2], effect, exact)
    assert abs(effect - exact) < TOLERANCE * expected["se"]
    assert abs(effect - expected["effect"]) < expected["se"]


@LONG
@pytest.mark.parametrize("link", ["probit", "logit"])
def test_b_the_lag_and_the_first_outcome(reference, link):
    fit = sampled(unions(), "union", "nr", "year", common="first", family=Binary(link), **PLAIN)
    assert_close(fit, reference[f"b_{link}"], {"lag": "union.L1", "first": "first"}, intercept(fit))


@LONG
@pytest.mark.parametrize("name", ["c_poisson", "c_negbin_exact"])
def test_c_seizures(reference, real_panel, name):
    data, reference = real_panel("discrete/ref-epil"), reference[name]
    data["treated"] = 1.0 * (data["trt"] == "progabide")
    data["lbase:treated"], names = data["lbase"] * data["treated"], list(reference["estimate"])[1:]
    family = Count(dispersion="size" in reference)
    fit = sampled(data, "y", "subject", "period", common=names, lags=0, family=family, **PLAIN)
    x, y = data.assign(one=1)[["one", *names]].to_numpy(), data["y"].to_numpy().reshape(59, 4, 1)
    size = reference.get("size", 1e7)  # The terms without the index do not matter.
    weights, points = under_flat_priors(
        reference,
        x.reshape(59, 4, -1),
        lambda own: y * own - (y + size) * jnp.log1p(jnp.exp(own) / size),
        201,
    )
    sd = weights @ points[:, -1]
    assert_close(fit, reference, {own: own for own in names}, intercept(fit), sd)
    if family.dispersion:
        error = np.log(fit.posterior["size"] / reference["size"]).mean() / reference["log_size_se"]
        print(error.item())
        assert abs(error) < TOLERANCE


@LONG
def test_d_deaths_with_an_exposure(reference, real_panel):
    data = real_panel("discrete/ref-fatalities").eval("trend = year - 1985")
    switches = {"common": ["beertax", "trend"], "lags": 0, "family": Count("pop1517", False)}
    fit = sampled(data, "nfatal1517", "state", "year", **switches, **PLAIN)
    names = {"beertax": "beertax", "I(year - 1985)": "trend"}
    assert_close(fit, reference["d_poisson_offset"], names, intercept(fit))


@LONG
@pytest.mark.parametrize("link", ["probit", "logit"])
def test_e_arthritis(reference, real_panel, link):
    data = real_panel("discrete/ref-arthritis").dropna(subset="y").eval("drug = trt - 1")
    data["wave"], names = data["time"] // 2, ["drug", "baseline", "time"]
    fit = sampled(data, "y", "id", "wave", common=names, lags=0, family=Ordinal(link), **PLAIN)
    cuts = (fit.posterior["cutpoints"] - fit.posterior["effects_mean"][..., 0]).mean(
        ["chain", "draw"]
    )
    others = zip(["1|2", "2|3", "3|4", "4|5"], cuts.to_numpy(), strict=True)
    assert_close(fit, reference[f"e_ordered_{link}"], {own: own for own in names}, others)
    print(sd := fit.posterior["effects_sd"].mean().item())
    assert sd == pytest.approx(reference[f"e_ordered_{link}"]["sd"], rel=0.04)
