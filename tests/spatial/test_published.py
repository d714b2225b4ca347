"""The authors' data and R's splm, against BAYESJAX_DATA/spatial/reference.json."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax

import bayesjax as bj
from tests.designs import paper_models
from tests.monte_carlo_error import assert_mean
from tests.spatial.helpers import PRODUC_X, read_produc

NAMES = {
    "rho[TB]": "rho_TB",
    "rho[EB]": "rho_EB",
    **{
        f"{kind}_{part}": f"{greek}_{part}"
        for kind, greek in (("tb", "tau"), ("eb", "gamma"))
        for part in "uaf"
    },
    "d2008": "D2008",
    "d2009": "D2009",
}
TABLE_SCALE = np.array([1, 1, 62, 62, 62, 62, 62, 62, 1, 1])


@pytest.fixture(scope="module")
def folder(data_file):
    return data_file("spatial")


@pytest.fixture(scope="module")
def reference(folder):
    return json.loads((folder / "reference.json").read_text())


def fiscal_model(folder, name):
    return paper_models.fiscal(folder / "fiscal", inverted=name == "inverted")


def in_order(values):
    return np.array([values[name] for name in NAMES.values()])


@pytest.mark.parametrize("name", ["baseline", "inverted"])
def test_fiscal_maximum_likelihood(folder, reference, name):
    model, published = fiscal_model(folder, name), reference["fiscal"]["published"][name]
    ml = model.mle("two-step")
    assert list(ml.params.index) == list(NAMES)
    np.testing.assert_allclose(ml.params / TABLE_SCALE, in_order(published["mle"]), atol=1e-3)
    np.testing.assert_allclose(
        ml.std_errors / TABLE_SCALE, in_order(published["mle_se"]), atol=1e-3
    )
    joint, computed = model.mle(), reference["fiscal"]["computed_ml"][f"{name}_joint"]
    np.testing.assert_allclose(joint.params, in_order(computed["coef_raw"]), rtol=1e-4)
    np.testing.assert_allclose(joint.std_errors, in_order(computed["se_raw"]), rtol=1e-4)
    assert joint.loglik == pytest.approx(computed["loglik"], abs=1e-5)


@pytest.mark.parametrize(("method", "statistic"), [("two-step", -0.218466), ("joint", -0.188662)])
def test_vuong(folder, method, statistic):
    fits = [fiscal_model(folder, name).mle(method) for name in ("baseline", "inverted")]
    assert bj.spatial.vuong(*fits)["statistic"] == pytest.approx(statistic, abs=1e-4)


@pytest.mark.calibration
@pytest.mark.parametrize("name", ["baseline", "inverted"])
def test_fiscal_posterior_and_effects(folder, reference, name):
    fit = fiscal_model(folder, name).fit(12_000, progress=False)
    errors = fit.summary()["mean"][:10] / TABLE_SCALE - in_order(
        reference["fiscal"]["published"][name]["post_mean"]
    )
    print(f"largest errors: rho {errors[:2].abs().max():.4f}, others {errors[2:].abs().max():.4f}")
    assert errors[:2].abs().max() < 0.01 and errors.abs().max() < 0.03

    industries = pd.read_csv(folder / "fiscal" / "industries.csv", index_col=0)
    plans = pd.read_csv(folder / "fiscal" / "fiscal_plans.csv")
    for regime, kind in (("TB", "tax"), ("EB", "exp")):
        coefs = [f"{regime.lower()}_{part}" for part in "uaf"]
        computed = reference["fiscal"]["computed_posterior"][name]
        share = computed[f"effects_{regime}_published_plan_style"]["mean_unexpected_share"]
        styles = {
            "published_plan_style": dict(zip(coefs, [share, 1 - share, 1 - share], strict=True)),
            "appendix_C4_style": bj.spatial.plan_styles(
                plans[f"{kind}_u"], plans[f"{kind}_f1"], coefs
            ),
        }
        for style, plan in styles.items():
            effects = fit.network_effects(
                regime, industries[f"omega_{regime}"], industries[f"weight_{regime}"], plan
            )
            found = [effects[kind].mean().item() for kind in ("total", "direct", "network")]
            error = np.abs(
                np.subtract(
                    found, [computed[f"effects_{regime}_{style}"][k] for k in ("ATE", "ADE", "ANE")]
                )
            ).max()
            print(f"{regime}, {style}: total {found[0]:.3f}, largest error {error:.4f}")
            assert error < 0.03


def produc_model(folder, **options):
    data, weights = read_produc(folder)
    return bj.SpatialPanelModel(
        data,
        "log(gsp)",
        PRODUC_X,
        unit="state",
        time="year",
        weights=weights,
        variances="common",
        **options,
    )


@pytest.mark.parametrize(
    ("effects", "key"), [("unit", "ml_unit_effects_splm"), ("both", "ml_two_way_splm")]
)
def test_produc_matches_splm(folder, reference, effects, key):
    ml, splm = produc_model(folder, fixed_effects=effects).mle(), reference["produc"][key]
    np.testing.assert_allclose(ml.params, list(splm["coef"].values()), rtol=0, atol=1e-6)
    np.testing.assert_allclose(ml.std_errors, list(splm["se"].values()), rtol=0, atol=1e-6)
    assert (ml.variances.iloc[0], ml.loglik) == pytest.approx(
        (splm["sigma2"], splm["logLik"]), rel=1e-6
    )
    if effects == "unit":
        np.testing.assert_allclose(
            ml.impacts().loc["W"], pd.DataFrame(reference["produc"]["impacts"]).T, atol=1e-6
        )


@pytest.mark.calibration
def test_produc_posterior_matches_quadrature(folder, reference):
    data, weights = read_produc(folder)
    table = data.pivot(index="year", columns="state")
    y, *x = ((table[name] - table[name].mean()).to_numpy() for name in ("log(gsp)", *PRODUC_X))
    design, grid = np.column_stack([column.ravel() for column in x]), np.linspace(0.1, 0.45, 701)
    coefficients, squares = np.linalg.lstsq(
        design, y.reshape(-1, 1) - (y @ weights.to_numpy().T).reshape(-1, 1) * grid
    )[:2]
    eigenvalues, df = np.linalg.eigvals(weights).real, 48 * 16 - 4
    log_prior = 0.1 * np.log((grid - 1 / eigenvalues.min()) * (1 - grid))
    masses = softmax(
        17 * np.log(1 - np.outer(grid, eigenvalues)).sum(axis=1)
        - df / 2 * np.log(squares)
        + log_prior
    )
    mean, slope = masses @ grid, coefficients[2]
    quoted = reference["produc"]["posterior_of_rho_by_quadrature"][
        "flat_prior_on_fixed_effects_Jacobian_T"
    ]
    assert mean == pytest.approx(quoted["mean"], abs=1e-4)

    posterior = produc_model(folder, priors="paper").fit(10_000, progress=False).posterior
    rho, beta = (
        posterior["rho"][..., 0] - mean,
        posterior["beta"].sel(coef="log(emp)") - masses @ slope,
    )
    assert_mean(rho, 0)
    assert_mean(rho**2, quoted["sd"] ** 2)
    assert_mean(beta, 0)
    assert_mean(rho * beta, masses @ ((grid - mean) * slope))
    print("correlation", np.corrcoef(np.ravel(rho), np.ravel(beta))[0, 1])


@pytest.fixture(scope="module")
def peers(folder):
    return json.loads((folder / "peers.json").read_text())


def cigarette_model(folder, name):
    data, links = pd.read_csv(folder / "cigar.csv"), pd.read_csv(folder / "usa46.csv", index_col=0)
    data = data.assign(
        **np.log(data.eval("y = sales\nlogp = price / cpi\nlogy = ndi / cpi").iloc[:, -3:])
    )
    return bj.SpatialPanelModel(
        data,
        "y",
        ["logp", "logy"],
        unit="name",
        time="year",
        weights=links.div(links.sum(axis=1), axis=0),
        fixed_effects="both" if "two_way" in name else "unit",
        variances="common",
        durbin="sdm" in name,
        error="sem" in name,
        lag="sem" not in name,
        dynamic="dynamic" in name,
    )


def as_the_peers_name(params):
    names = {"error_rho": "error_coefficient", "y.L1": "y_lag", "W.y.L1": "W_y_lag"}
    return params.rename(lambda own: names.get(own) or re.sub(r"[.(]", "_", own).rstrip(")"))


def test_the_cigarette_panel_and_produc_match_plain_maxima(folder, peers):
    cases = {name: cigarette_model(folder, name) for name in list(peers["cigar"]["computed"])[1:]}
    expected = peers["cigar"]["computed"] | {"produc": peers["produc"]["computed"]["sem_unit"]}
    for name, spatial in (cases | {"produc": produc_model(folder, error=True, lag=False)}).items():
        ml, theirs = spatial.mle("dummies", corrected=False), expected[name]
        ours = {**as_the_peers_name(ml.params), "sigma2": ml.variances.iloc[0], "loglik": ml.loglik}
        errors = [own - theirs[key] for key, own in ours.items()]
        for key, run in {"impacts": "short", "long_run_impacts": "long"}.items():
            if key in theirs:
                errors += list((ml.impacts(run).loc["W"] - pd.DataFrame(theirs[key]).T).stack())
        print(f"{name}: largest error {np.abs(errors).max():.1e}")
        assert np.abs(errors).max() < 1e-5, name


def test_published_coefficients_are_within_a_quarter_of_a_standard_error(folder, peers):
    published = peers["cigar"]["published"]
    cases = [
        (cigarette_model(folder, name).mle(corrected="lee_yu" in name), published[name])
        for name in ("sar_unit", "dynamic_sar_unit", "dynamic_sar_unit_lee_yu")
    ]
    errors = produc_model(folder, error=True, lag=False).mle()
    for ml, theirs in [*cases, (errors, peers["produc"]["published"]["sem_unit"])]:
        ours = as_the_peers_name(ml.summary())
        table = pd.DataFrame({name: theirs[name] for name in ours.index}).T
        gaps = (ours["estimate"] - table["estimate"]) / table["se"]
        print(f"largest gap {gaps.abs().max():.2f} s.e.")
        assert gaps.abs().max() < 0.25
        np.testing.assert_allclose(ours["se"], table["se"], rtol=0.05)


def test_the_exposure_to_government_spending(folder):
    found = bj.spatial.input_output(*(folder / f"bea/{name}_2005.csv" for name in ("make", "use")))
    papers = pd.read_csv(folder / "fiscal/industries.csv", index_col=0)["omega_EB"]
    ours = found.government_exposure.set_axis(found.names)
    print("correlation with the paper's, of 1997:", ours.corr(papers))
    assert ours.sum() == pytest.approx(1) and ours.corr(papers) > 0.5


@pytest.mark.slow
def test_bea_1997_total_requirements_adjust_for_scrap(folder):
    bea = folder / "bea"
    found = bj.spatial.input_output(
        bea / "1997_benchmark_IOMakeSummary.xls", bea / "1997_benchmark_IOUseSummary.xls"
    )
    published = pd.read_excel(
        bea / "1997_benchmark_IndByIndTRSum.xls", header=None, engine="calamine"
    )
    assert found.output.index.tolist() == published.iloc[5:136, 0].str.strip().tolist()
    assert found.names["1110"] == "Crop production"
    np.testing.assert_allclose(
        found.total_requirements, published.iloc[5:136, 2:133].astype(float), rtol=0, atol=2e-7
    )


@pytest.mark.parametrize(
    "files",
    [
        pytest.param(
            ("IO_Make_2005_AR_PROD_SUM.xls", "IO_Use_2005_AR_PROD_SUM.xls"),
            marks=pytest.mark.calibration,
        ),
        ("make_2005.csv", "use_2005.csv"),
    ],
)
@pytest.mark.slow
def test_bea_2005_total_requirements_keep_scrap(folder, files):
    make, use = (folder / "bea" / name for name in files)
    found = bj.spatial.input_output(make, use, scrap="commodity")
    published = pd.read_excel(
        folder / "bea" / "IxC_TR_2005_AR_PROD_SUM.xls", header=None, engine="calamine"
    )
    by_commodity = (found.total_requirements @ found.market_shares).iloc[:, :71]
    np.testing.assert_allclose(
        by_commodity, published.iloc[7:78, 2:73].astype(float), rtol=0, atol=5e-5
    )
    with pytest.raises(bj.DataError, match="Pass the Make table first"):
        bj.spatial.input_output(use, make)
