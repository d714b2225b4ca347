"""The defaults on real panels, with the last year held out."""

import numpy as np
import pytest

import bayesjax as bj


def log_scores(data, y, unit):
    last = data["year"].max()
    past, actual = data[data["year"] < last], data[data["year"] == last].set_index(unit)[y]
    fit = bj.PanelModel(past, y, unit, "year").fit(chains=2, progress=False)
    assert fit.summary()["r_hat"].iloc[0] <= 1.05
    ours = fit.forecast().logpdf(actual).mean()
    peer = bj.panel.backtest(data, y, unit, "year", {"peer": "pooled t"}, 1, progress=False)
    print(ours, peer)
    assert ours > peer.table().loc["peer", "lps"]
    return ours


@pytest.mark.calibration
def test_wages():
    assert log_scores(bj.datasets.load("wagepan"), "lwage", "nr") >= -0.125


@pytest.mark.calibration
def test_spanish_firms(real_panel):
    assert log_scores(real_panel("snmesp"), "n", "firm") >= 0.94


@pytest.mark.calibration
def test_banks(real_panel):
    assert log_scores(real_panel("banks00_07"), "ER", "id") >= 3.35


@pytest.mark.calibration
def test_uneven_waves(real_panel):
    data = real_panel("nlswork").query("year < 1988 and idcode % 8 == 0")
    with pytest.warns(bj.DataWarning, match="after a gap"):
        model = bj.PanelModel(data, "ln_wage", "idcode", "year")
    forecast = model.fit(300, 300, 2, progress=False).forecast()
    assert forecast.time == 1988 and set(forecast.units) == set(
        data.query("year == 1987")["idcode"]
    )
    assert np.isfinite(forecast.to_frame()).all(axis=None)


@pytest.mark.calibration
def test_auto_beats_the_pooled_t_on_uneven_waves(real_panel):
    models = {"auto": bj.PanelModel.auto, "pooled t": "pooled t"}
    test = bj.panel.backtest(
        real_panel("nlswork"),
        "ln_wage",
        "idcode",
        "year",
        models,
        1,
        draws=400,
        warmup=400,
        chains=2,
    )
    print(test)
    assert test.table().loc["pooled t", "lps_n"] < 0


@pytest.mark.calibration
def test_sales_in_levels_and_counts(data_file):
    def forecast(name, *columns):
        data = bj.read_table(data_file(f"inputs/{name}.csv"))
        return data, bj.PanelModel.auto(data, *columns).fit(progress=False).forecast()

    data, sales = forecast("sales-in-levels", "sales", "firm", "year")
    firm = data.query("sales == 987 and year == year.max()")["firm"].item()
    print(ends := sales.quantile([0.05, 0.95]).loc[firm].tolist())
    assert ends == pytest.approx([800, 1300], rel=0.1)
    counts = forecast("counts", "y", "firm", "t")[1]
    print(counts.mean.sum())
    assert counts.quantile(0.01).min() == 0 and 128 < counts.mean.sum() < 160
