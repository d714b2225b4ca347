"""What is written reads back the same, and nothing in a file or a call is silently unused."""

import json

import pandas as pd
import pytest

import bayesjax as bj
from bayesjax.data.labels import short
from bayesjax.data.time.calendar import Calendar
from bayesjax.io.writing import write_table

NAMES = ["Acme\r=1+1", "two\nlines", "#N/A", "#DIV/0!", "a\x07b", "_x000D_", 'say "hi", twice']


@pytest.mark.parametrize(
    "ending", [".csv", ".tsv", ".csv.gz", ".xlsx", ".dta", ".parquet", ".json"]
)
def test_labels_read_back_the_same(tmp_path, ending):
    table = pd.DataFrame({"mean": 0.5, "sd": range(len(NAMES))}, pd.Index(NAMES, name="firm"))
    write_table(table, path := tmp_path / f"out{ending}")
    back = bj.read_table(path, ids="firm")
    assert back["firm"].tolist() == NAMES and back["sd"].tolist() == list(range(len(NAMES)))


@pytest.mark.parametrize("name", ["PAR1", "ARROW1", "MATLAB 2", "$FL2", "SQLite format 3"])
def test_a_header_that_begins_like_a_binary_format(tmp_path, name):
    (path := tmp_path / "data.csv").write_text(f"{name},y\n1,2\n3,4\n")
    assert bj.read_table(path).to_dict("list") == {name: [1, 3], "y": [2, 4]}


@pytest.mark.parametrize("orient", ["split", "columns", "index"])
@pytest.mark.parametrize("index", [[2001, 2002, 2005], [-1, 0, 1], [0, 1, 2]])
def test_a_numeric_index_in_json_is_kept(tmp_path, orient, index):
    table = pd.DataFrame({"x": [1.5, 2.5, 3.5], "y": [1, 2, 3]}, index)
    (path := tmp_path / "data.json").write_text(table.to_json(orient=orient))
    assert json.loads(bj.read_table(path).to_json()) == json.loads(table.to_json())


def test_an_old_stata_file_is_decoded_as_asked(tmp_path):
    towns = ["Łódź", "Plzeň"]
    as_bytes = [town.encode("cp1250").decode("latin-1") for town in towns]
    table = pd.DataFrame({"town": as_bytes, "labelled": pd.Categorical(as_bytes)})
    table.to_stata(path := tmp_path / "old.dta", version=114, write_index=False)
    back = bj.read_table(path, encoding="cp1250")
    assert back["town"].tolist() == back["labelled"].tolist() == towns
    with pytest.warns(bj.DataWarning, match="was read as .* name its encoding"):
        bj.read_table(path)


@pytest.mark.parametrize("ending", [".dta", ".parquet", ".xlsx"])
def test_an_encoding_that_has_no_effect_is_named(tmp_path, ending):
    write_table(pd.DataFrame({"x": [1, 2], "y": [3, 4]}), path := tmp_path / f"data{ending}")
    with pytest.warns(bj.DataWarning, match="encoding= has no effect"):
        bj.read_table(path, encoding="cp1250")


@pytest.mark.parametrize(
    ("headers", "first", "last"),
    [
        ("2010 sales,2011 sales,2012 sales", "2010", "2012"),
        ("2010Q4_gdp,2011Q1_gdp,2011Q2_gdp", "2010Q4", "2011Q2"),
        ("X1.30.20,X1.31.20,X2.1.20", "2020-01-30", "2020-02-01"),
        ("1995-99,2000-04,2005-09", "1995", "2005"),
        ("wage99,wage00,wage01", "1999", "2001"),
        ("1965.75,1966,1966.25", "1965Q4", "1966Q2"),
    ],
)
def test_wide_headers_give_consecutive_periods(tmp_path, headers, first, last):
    (path := tmp_path / "wide.csv").write_text(f"firm,{headers}\na,1,2,3\nb,4,5,6\n")
    table = bj.read_table(path, wide=True)
    calendar = Calendar.of(table["time"], table["firm"])
    assert calendar.locate(table["time"]).tolist() == [0, 1, 2] * 2
    assert [short(calendar.label(period)) for period in (0, 2)] == [first, last]
