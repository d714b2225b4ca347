"""Tables with a column per period."""

import pandas as pd
import pytest

import bayesjax as bj


def read(tmp_path, header, **options):
    more = ",1" * (header.count(",") - 1)
    (tmp_path / "wide.csv").write_text(f"firm,sic2,{header}\n007,x,1.5,..{more}\nB,y,3,4{more}\n")
    return bj.read_table(tmp_path / "wide.csv", **options)


@pytest.mark.parametrize(
    ("header", "times"),
    [
        ("2015,2016", [2015, 2016]),
        ("2016 [YR2016],2015 [YR2015]", [2016, 2015]),
        ("2015 (p),2016*", [2015, 2016]),
        ("X2015,X2016", [2015, 2016]),
        ("sales_2015,sales_2016", [2015, 2016]),
        ("2015Q4,2016Q1", ["2015Q4", "2016Q1"]),
        ("2015/16,2016/17", ["2015/16", "2016/17"]),
    ],
)
def test_a_wide_table_comes_back_long(tmp_path, header, times):
    expected = {
        "firm": ["007", "007", "B", "B"],
        "sic2": list("xxyy"),
        "time": times * 2,
        "value": [1.5, None, 3, 4],
    }
    pd.testing.assert_frame_equal(read(tmp_path, header, wide=True), pd.DataFrame(expected))


@pytest.mark.parametrize(
    ("header", "message"),
    [
        ("a,b", "needs a column per period"),
        (
            "sales2015,sales2016,staff2015,staff2016",
            "several variables by period: 'sales', 'staff'",
        ),
        ("2015,2015 [YR2015]", "several columns for 2015"),
    ],
)
def test_what_is_not_one_wide_table_is_named(tmp_path, header, message):
    with pytest.raises(bj.DataError, match=message):
        read(tmp_path, header, wide=True)


def test_a_wide_table_read_as_long_is_recognised(tmp_path):
    with pytest.raises(bj.DataError, match="wide=True"):
        bj.PanelModel(read(tmp_path, "2015,2016"), "sales", "firm", "year")


def test_a_year_that_is_not_read_as_a_period_is_named(tmp_path):
    with pytest.raises(bj.DataError, match="'2017 estimate' looks like a period"):
        read(tmp_path, "2015,2016,2017 estimate", wide=True)
    for other in ("estimate 2017", "2016 rank", "2010-2016"):
        with pytest.warns(bj.DataWarning, match=f"'{other}' has a year in its name"):
            assert set(read(tmp_path, f"2015,2016,{other}", wide=True)["time"]) == {2015, 2016}


def test_a_row_of_totals_is_left_out_but_a_firm_named_total_is_not(tmp_path):
    path, rows = tmp_path / "wide.csv", "firm;2015;2016\nBP;1.000,5;-2\nShell;3;..\nEni;2;7\n"
    path.write_text(rows + "Total;1.005,5;5\n")
    with pytest.warns(bj.DataWarning, match="1 line below the table"):
        assert set(bj.read_table(path, wide=True)["firm"]) == {"BP", "Shell", "Eni"}
    path.write_text(rows + "Total;900,5;6\n")
    assert "Total" in set(bj.read_table(path, wide=True)["firm"])
