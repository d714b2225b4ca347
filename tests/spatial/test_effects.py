import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import bayesjax as bj
from tests.monte_carlo_error import Z
from tests.spatial.helpers import MATRICES, REGIMES, two_way_fit

W = MATRICES[0]


@pytest.fixture(scope="module")
def fit():
    return two_way_fit()


def inverses(fit, regime):
    rho = fit.posterior["rho"].sel(regime=regime).to_numpy()
    return np.linalg.inv(np.eye(12) - rho[..., None, None] * REGIMES.weights[regime])


def test_impacts_are_right_for_a_matrix_that_is_not_normalised(fit):
    found, spread = fit.impacts().sel(regime="b", coef="x2"), inverses(fit, "b")
    beta = fit.posterior["beta"].sel(coef="x2")
    np.testing.assert_allclose(found["direct"], beta * np.linalg.trace(spread) / 12, rtol=1e-8)
    np.testing.assert_allclose(found["total"], beta * spread.sum(axis=(2, 3)) / 12, rtol=1e-8)
    np.testing.assert_allclose(found["direct"] + found["indirect"], found["total"])


def test_network_effects_by_unit_and_by_order(fit):
    exposure, shares = pd.Series(np.arange(12.0)), pd.Series(np.linspace(0.3, 0.1, 12))
    found = fit.network_effects("a", exposure[::-1], shares, {"x2": 0.25, "x1": 0.75}, orders=2)
    size, rho = (
        fit.posterior["beta"].to_numpy()[..., :2] @ [0.75, 0.25],
        fit.posterior["rho"].sel(regime="a"),
    )
    by_unit = size[..., None] * (inverses(fit, "a") @ exposure.to_numpy())
    np.testing.assert_allclose(found["unit_total"], by_unit, atol=1e-7)
    np.testing.assert_allclose(found["direct"], size * (shares @ exposure))
    np.testing.assert_allclose(
        found["direct"] + found["network"], by_unit @ shares.to_numpy(), atol=1e-7
    )
    np.testing.assert_allclose(
        found["by_order"].sel(order=2), size * rho**2 * (shares @ W @ W @ exposure)
    )
    np.testing.assert_allclose(
        found["by_order"].sum("order") + found["higher_orders"], found["total"]
    )
    with pytest.raises(ValueError, match="Did you mean 'x1'"):
        fit.network_effects("a", plan="x11")
    with pytest.raises(bj.DataError, match="labels of exposure do not match the data: they lack 0"):
        fit.network_effects("a", exposure[1:], plan="x1")
    with pytest.raises(ValueError, match="regime must be one of 'a', 'b'"):
        fit.network_effects(plan="x1")


def test_plan_styles_follow_the_past_plans():
    styles = bj.spatial.plan_styles([0, 1, 2, 3, -1], [9, 2, 3, 4, 9], ["u", "a", "f"])
    # The unexpected part is uniform on (1, 3), and the future part is one more.
    assert (styles["u"].min(), styles["u"].max()) == pytest.approx((1 / 3, 3 / 7), abs=1e-3)
    assert np.allclose(styles["u"] + styles["f"], 1) and styles["a"].equals(styles["f"])
    with pytest.raises(bj.DataError, match="add up to zero or less"):
        bj.spatial.plan_styles([0.1, 0.1, 5], [0, 0, 0], ["u", "a", "f"])


def test_plots(fit):
    effects = fit.network_effects("a", plan="x1")
    means = bj.spatial.plot_effects(effects).lines[0].get_xdata()
    np.testing.assert_allclose(
        means, [effects[kind].mean() for kind in ("total", "direct", "network")]
    )
    for dataset, by, rows in (
        (effects, "order", 7),
        (effects, "unit", 12),
        (fit.impacts(), None, 12),
    ):
        assert len(bj.spatial.plot_effects(dataset, by).get_yticklabels()) == rows
    assert fit.plot_rho("b").get_xlabel() == "rho[b]"
    plt.close("all")


MAKE = pd.DataFrame(
    [[300, 25, 0, 3], [30, 360, 20, 2], [0, 15, 250, 0]], list("ABC"), [*"ABC", "Scrap"]
)
USE = pd.DataFrame(
    [[50, 120, 120], [180, 30, 60], [50, 150, 50], [1, 3, 1]], [*"ABC", "Scrap"], list("ABC")
)


def test_the_three_industry_example():
    """Horowitz and Planting (2006), chapter 12."""
    found, output = bj.spatial.input_output(MAKE, USE[::-1]), np.array([328, 412, 265])
    expected = np.array(
        [[0.1745, 0.2718, 0.4297], [0.5216, 0.1196, 0.2602], [0.1617, 0.3398, 0.1832]]
    )
    np.testing.assert_allclose(found.downstream.T, expected, atol=6e-5)
    np.testing.assert_allclose(found.upstream, expected * output / output[:, None], atol=1e-4)
    grouped = bj.spatial.input_output(MAKE, USE, groups={"A": "x", "B": None, "C": "x"})
    assert grouped.downstream.shape == (1, 1)
    assert grouped.downstream.at["x", "x"] == pytest.approx(
        (expected * output)[::2, ::2].sum() / 593, abs=1e-4
    )
    with pytest.raises(bj.DataError, match="groups do not match the data: they lack 'C'"):
        bj.spatial.input_output(MAKE, USE, groups={"A": 1, "B": 1})


def test_a_csv_file_in_beas_layout(tmp_path):
    text = (
        "The Make of Commodities\n(Millions of dollars)\n\n,Industries/Commodities,A,B,C,Scrap,\n"
        "IOCode,Name,Apples,Bolts,Cars,Scrap goods,Total Industry Output\n"
        'A,Farms,300,25,...,3,328\nB,"Mills, etc.",30,360,20,2,412\nC,Garages,,15,250,...,265\n'
        ',Total Commodity Output,330,400,270,5,"1,005"\nLegend / Footnotes:\n'
    )
    (tmp_path / "make.csv").write_text(text)
    found = bj.spatial.input_output(tmp_path / "make.csv", USE)
    pd.testing.assert_frame_equal(found.downstream, bj.spatial.input_output(MAKE, USE).downstream)
    (tmp_path / "make.csv").write_text(text.replace("360", "(D)"))
    with pytest.raises(bj.DataError, match=r"'\(D\)' in row B, column B"):
        bj.spatial.input_output(tmp_path / "make.csv", USE)


def plans_and_growth(seed, periods=400):
    """Plans whose announcements come due, and growth with serially correlated noise."""
    rng = np.random.default_rng(seed)
    tb = rng.integers(2, size=periods)
    u = rng.exponential(size=periods)
    f1, f2 = (style * u + rng.normal(0, 0.3, periods) for style in (np.where(tb, 0.6, 0.2), 0.4))
    a, noise = np.append(0, f1[:-1]), rng.normal(0, 0.5, periods + 1)
    growth = (
        2
        + tb * (-1.0 * u - 0.8 * a + 0.3 * f1 - 0.1 * f2)
        - 0.5 * np.append(0, (tb * u)[:-1])
        + 0.2 * (1 - tb) * u
    )
    columns = {
        "dy": growth + noise[1:] + 0.3 * noise[:-1],
        "TB": tb,
        "EB": 1 - tb,
        "u": u,
        "a": a,
        "f1": f1,
        "f2": f2,
    }
    return pd.DataFrame(columns).assign(year=np.arange(periods))


def responses(data, **options):
    parts = {"regimes": ["TB", "EB"], "unexpected": "u", "announced": "a", "future": ["f1", "f2"]}
    return bj.spatial.aggregate_responses(
        data, "dy", "year", **parts, **{"length": 2, "horizon": 3} | options
    )


@pytest.mark.parametrize("count", [50, pytest.param(300, marks=pytest.mark.calibration)])
def test_aggregate_responses_recover_the_truth_and_their_bands_cover_it(count):
    # The TB plan is (1, 0.6, 0.4) / 2, and the EB plan (1, 0.2, 0.4) / 1.6.
    tb = np.cumsum([-1 + 0.3 * 0.6 - 0.1 * 0.4, -0.5 - 0.8 * 0.6 + 0.3 * 0.4, -0.8 * 0.4, 0]) / 2
    truth = np.append(tb, np.full(4, 0.2 / 1.6))
    found = np.array([responses(plans_and_growth(seed), resamples=300) for seed in range(count)])
    assert (
        np.abs(found[..., 0].mean(axis=0) - truth) < Z * found[..., 0].std(axis=0) / count**0.5
    ).all()
    coverage = ((found[..., 1] < truth) & (truth < found[..., 2])).mean(axis=0)
    print("coverage", coverage.round(3))
    assert np.abs(coverage - 0.9).max() < Z * (0.09 / count) ** 0.5


def test_aggregate_responses_name_bad_series():
    data = plans_and_growth(0, 40)
    pd.testing.assert_frame_equal(responses(data[::-1]), responses(data))
    for bad, options, message in [
        (data.drop(7), {}, "none or several: 7"),
        (data, {"length": 9}, "32 usable periods for 41 coefficients"),
        (data.assign(f2=0), {}, "'f2 in TB' is zero or collinear.*'f2 in EB' is zero"),
    ]:
        with pytest.raises(bj.DataError, match=message):
            responses(bad, **options)
