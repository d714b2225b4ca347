"""Effects per unit of a column of the data, and tables with a row per regressor."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from linearmodels import PanelOLS

import bayesjax as bj
from bayesjax.panel.other_estimates import Regressor
from tests.panel import helpers

DATA = helpers.panel().assign(kind=np.random.default_rng(0).choice(["a", "b", "c"], 240))


def fitted(formula, data=DATA):
    switches = bj.panel.PREDICTORS["Param"]
    model = bj.PanelModel.from_formula(formula, data, unit="id", time="year", **switches)
    return model.fit(300, 200, 2, progress=False)


def slopes(fit):
    return fit.posterior["beta"].mean(("chain", "draw")).to_series()


def test_an_effect_goes_through_all_the_terms_of_a_column():
    fit = fitted("y ~ np.log(h) + x + x:h")
    beta, effects = slopes(fit), fit.marginal_effects()["mean"]
    exact = {
        "h": np.mean(beta["np.log(h)"] / DATA["h"] + beta["x:h"] * DATA["x"]),
        "x": beta["x"] + beta["x:h"] * DATA["h"].mean(),
    }
    assert effects.to_dict() == pytest.approx(exact, rel=1e-3)
    last = DATA.query("year == 1995")
    rise = beta["np.log(h)"] * np.log1p(2 / last["h"]) + 2 * beta["x:h"] * last["x"]
    assert fit.response("h", 2, 2.0).mean("sample").to_numpy() == pytest.approx(rise.mean())
    with pytest.raises(ValueError, match=r"name it in fit\.response"):
        fit.response("np.log(h)")


def test_each_lag_and_each_level_has_its_row(tmp_path):
    fit = fitted("y ~ lag(I(h**2), 0:1) + C(kind, contr.treatment('b'))")
    beta, effects = slopes(fit).to_numpy(), fit.marginal_effects()["mean"]
    now, before = (DATA.query(f"year != {year}")["h"].mean() for year in (1990, 1995))
    exact = {
        "h.L0": 2 * now * beta[0],
        "h.L1": 2 * before * beta[1],
        "kind[a]": beta[2],
        "kind[c]": beta[3],
    }
    assert effects.to_dict() == pytest.approx(exact, rel=1e-3)
    assert fit.response("kind[c]", 1).mean().item() == pytest.approx(beta[3])
    with pytest.raises(ValueError, match=r"is a category. Name one of 'kind\[a\]'"):
        fit.response("kind")
    fit.save(tmp_path / "fit.nc")
    loaded = bj.load(tmp_path / "fit.nc", evaluate_formula=True)
    pd.testing.assert_frame_equal(loaded.marginal_effects(), fit.marginal_effects())
    wave = DATA.query("year == 1995").assign(year=1996)
    assert loaded._with_rows(wave).inputs.values.shape == (2, 7, 40)


def test_a_row_of_a_table_is_one_regressor():
    fits = {
        "now": fitted("y ~ x + x:h + h"),
        "before": fitted("y ~ lag(x) + h:x + h"),
        "a": fitted("y ~ x + kind"),
        "b": fitted("y ~ x + C(kind, contr.treatment('b'))"),
    }
    table = bj.panel.table(fits) != ""
    rows = {
        name: "".join(row.astype(int).astype(str)) for name, row in table[:-7].iterrows() if name
    }
    assert rows == {
        "x": "1011", "x:h": "1100", "h": "1100", "x.L1": "0100", "kind[b vs a]": "0010",
        "kind[c vs a]": "0010", "kind[a vs b]": "0001", "kind[c vs b]": "0001",
        "sd of the unit effects": "1111",
    }  # fmt: skip


def test_a_table_takes_other_packages_results():
    data = DATA.assign(before=DATA.groupby("id")["y"].shift())
    fits = {
        "ours": fitted("y ~ lag(y) + kind"),
        "pooled": smf.ols("y ~ before + C(kind)", data).fit(),
        "within": PanelOLS.from_formula(
            "y ~ before + EntityEffects", data.dropna().set_index(["id", "year"])
        ).fit(),
    }
    table = bj.panel.table(fits, labels={"before": "y.L1"})
    lag = [f"{fits[name].params['before']:.3f}" for name in ("pooled", "within")]
    assert table.loc["y.L1"].tolist()[1:] == lag
    assert table.iloc[1, 2] == f"({fits['within'].std_errors['before']:.3f})"
    assert table.at["kind[c vs a]", "pooled"] == f"{fits['pooled'].params['C(kind)[T.c]']:.3f}"
    assert table.loc["Observations"].tolist() == ["200"] * 3
    assert "standard errors" in bj.panel.table(fits, "markdown")
    assert "b" in bj.panel.table(fits, labels={"before.L0": "b"}).index
    with pytest.raises(ValueError, match="not be a DataFrame"):
        bj.panel.table({"a": DATA})


def test_a_table_takes_pyfixests_results():
    result = pytest.importorskip("pyfixest").feols("y ~ x + C(kind) | id", DATA)
    table = bj.panel.table({"ours": fitted("y ~ x + kind"), "within": result})["within"]
    assert table["x"] == f"{result.coef()['x']:.3f}" and table["Fixed effects"] == "id"
    assert table["kind[b vs a]"] == f"{result.coef().iloc[1]:.3f}"


@pytest.mark.parametrize("name", ["w.L2", "L2.w", "lag(w, 2)"])
def test_a_lag_is_known_by_its_name(name):
    assert Regressor.named(name) == Regressor((("w", None),), 2)
