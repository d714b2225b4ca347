import bz2
import json
import lzma
import pickle
import tarfile
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
from openpyxl import Workbook

from bayesjax import DataError, DataWarning, read_table
from bayesjax.data.frames import Covariate, as_frame, numbers
from bayesjax.data.time.calendar import Calendar
from bayesjax.io.writing import check_table_name, write_table

TABLE = pd.DataFrame({"firm": list("aabb"), "year": [1990, 1991] * 2, "y": [0.5, 1.5, np.nan, 7]})
TEXT = TABLE.to_csv(index=False).encode()


def zipped(path, **files):
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return path


def tarred(path):
    TABLE.to_stata(inner := path.with_name("inner.dta"), write_index=False)
    with tarfile.open(path, "w:gz") as archive:
        archive.add(inner, "../folder/inner.dta")


WRITERS = {
    "zip": lambda path: zipped(path, **{"a/b.csv": TEXT, "__MACOSX/._b.csv": b"\0"}),
    "bz2": lambda path: path.write_bytes(bz2.compress(TEXT)),
    "xz": lambda path: path.write_bytes(lzma.compress(TEXT)),
    "zst": lambda path: path.write_bytes(pa.compress(TEXT, "zstd", asbytes=True)),
    "tar.gz": tarred,
    "feather": TABLE.to_feather,
    "sav": lambda path: pyreadstat.write_sav(TABLE, str(path)),
    "xpt": lambda path: pyreadstat.write_xport(TABLE, str(path)),
    "jsonl": lambda path: TABLE.to_json(path, orient="records", lines=True),
    **{
        f"{orient}.json": lambda path, orient=orient: TABLE.to_json(path, orient=orient)
        for orient in ("records", "columns", "index", "split")
    },
    "lists.json": lambda path: path.write_text(json.dumps(TABLE.to_dict("list"))),
}


@pytest.mark.parametrize("ending", WRITERS)
def test_formats_are_known_by_their_content(ending, tmp_path, recwarn):
    WRITERS[ending](path := tmp_path / f"a.{ending}")
    table = read_table(path.rename(tmp_path / "a.csv"))
    pd.testing.assert_frame_equal(table, TABLE, check_dtype=False)
    assert not [own for own in recwarn if own.category is DataWarning]


def test_one_file_of_an_archive(tmp_path):
    path = zipped(tmp_path / "a.zip", **{"API.csv": TEXT, "Metadata_Country.csv": TEXT[:12]})
    with pytest.warns(DataWarning, match=r"left out 'Metadata_Country.csv'"):
        assert len(read_table(path)) == 4
    zipped(path, **{"old/a.csv": TEXT, "new/b.csv": TEXT + b"c,1990,1\n"})
    with pytest.raises(DataError, match=r"sheet=: 'old/a.csv', 'new/b.csv'"):
        read_table(path)
    assert len(read_table(path, sheet="b.csv")) == 5


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (b"%PDF-1.7", "a PDF"),
        (b"<!DOCTYPE html><table>", "a web page"),
        (bz2.compress(b"X\n\0\0\0\x03"), "R's own format"),
        (pickle.dumps(TABLE), "a Python pickle"),
        (b"SQLite format 3\0", "SQLite"),
        (b'{"a": {"b": {"c": 1}}}', "JSON is not one table"),
    ],
    ids=lambda own: own if isinstance(own, str) else "",
)
def test_other_formats_are_named(content, name, tmp_path):
    (tmp_path / "a.xls").write_bytes(content)
    with pytest.raises(DataError, match=name):
        read_table(tmp_path / "a.xls")


def test_merged_cells_and_headers_of_two_rows(tmp_path):
    TABLE.set_index(["firm", "year"]).to_excel(path := tmp_path / "a.xlsx")
    pd.testing.assert_frame_equal(read_table(path), TABLE, check_dtype=False)
    for merges in ([], ["A1:A2", "B1:B2", "C1:D1"]):
        sheet = (book := Workbook()).active
        for row in [
            ["firm", "year", "Results"],
            [None, None, "y", "x"],
            *TABLE.assign(x=2).fillna(3).values,
        ]:
            sheet.append(list(row))
        for cells in merges:
            sheet.merge_cells(cells)
        book.save(path)
        pd.testing.assert_frame_equal(
            read_table(path), TABLE.assign(x=2).fillna(3), check_dtype=False
        )
    by_sex = pd.concat({"men": TABLE.set_index(["firm", "year"]).fillna(3).assign(x=2)}, axis=1)
    by_sex.join(by_sex.rename(columns={"men": "women"})).to_excel(path)
    assert list(read_table(path)) == ["firm", "year", "men y", "men x", "women y", "women x"]


def test_eurostats_flags_and_joined_columns(tmp_path):
    (path := tmp_path / "a.tsv").write_text(
        "unit,geo\\TIME_PERIOD\t2019 \t2020 \nPC,AT\t12.3 p\t: c\nPC,BE\t: \t4 be\nPC,CH\t1 \t2 \n"
    )
    with pytest.warns(DataWarning, match=r"flags of 3 cells: '12.3 p'"):
        table = read_table(path, wide=True)
    assert list(table) == ["unit", "geo", "time", "value"] and table["geo"][2] == "BE"
    np.testing.assert_array_equal(table["value"], [12.3, np.nan, np.nan, 4, 1, 2])


def test_the_periods_of_a_wide_table_share_their_thousands_marks(tmp_path):
    (path := tmp_path / "a.csv").write_text("firm;2019;2020\na;980;1,020\nb;995;1,105\n")
    assert read_table(path, wide=True)["value"].tolist() == [980, 1020, 995, 1105]


def test_an_error_quotes_the_cells_that_fail(tmp_path):
    (path := tmp_path / "a.csv").write_text("firm,y\na,$5.50\nb,NA\nc,$(2)\nd,about 7\n")
    with pytest.raises(DataError, match=r"such as 'about 7' in 1 row \(3\)"):
        numbers(read_table(path)["y"])


@pytest.mark.parametrize("ending", ["dta", "sav"])
def test_value_labels_keep_their_numbers(ending, tmp_path):
    table = pd.DataFrame(
        {"wave": [1, 2, 4], "happy": [0, 10, 7], "y": [1.5, -9, 3], "z": [1, 5, 3]}
    )
    labels = {
        "wave": {1: "baseline", 2: "midline", 4: "endline"},
        "happy": {0: "not at all", 7: "quite", 10: "fully"},
        "y": {-9: "verweigert"},
        "z": {1: "low", 5: "high"},
    }
    path = tmp_path / f"a.{ending}"
    if ending == "dta":
        table.to_stata(path, value_labels=labels, write_index=False)
    else:
        pyreadstat.write_sav(table, str(path), variable_value_labels=labels)
    with pytest.warns(DataWarning, match=r"empty: -9 \('verweigert'\) in 1 row of 'y'\. "):
        frame = as_frame(read_table(path).query("z > 0"), ["wave", "happy"])
    assert Calendar.of(frame["wave"]).locate(frame["wave"]).tolist() == [0, 1, 3]
    assert numbers(frame["happy"]).tolist() == [0, 10, 7]
    assert Covariate.of(frame["happy"]).names == ["happy[quite]", "happy[fully]"]
    np.testing.assert_array_equal(read_table(path, labels=False)["y"], [1.5, np.nan, 3])
    as_stored = read_table(path, labels=False, keep_codes=True)
    pd.testing.assert_frame_equal(as_stored, table, check_dtype=False)


@pytest.mark.parametrize(
    ("answers", "codes"),
    [
        ({-2.5: None, 0.3: None, 1.2: None}, {-9: "refused"}),
        ({-20: None, 35: None}, {-9: "-9. Refused", -8: "Item not on this form (missing)"}),
        ({0: "none", 3: None, 40: None}, {-1: "ei vastausta", 999: "eos", 777: "ei tiedä"}),
        ({18: None, 80: None, 95: "95 or older"}, {98: "Don't know"}),
        ({1: "poor", 2: "fair", 3: "good"}, {4: "DK/refused", 9: "N/A"}),
        ({1: "huono", 2: "hyvä", 3: "paras"}, {-2: "[-2] ei koske", -1: "[-1] eos"}),
        ({1: "granted", 2: "pending", 3: "refused"}, {}),
        ({0: "reported", 1: "missing"}, {}),
        ({1: "clerk", 2: "refuse collector", 3: "skipper", 99: "other"}, {}),
        ({-2: "awful", -1: "bad", 1: "good", 2: "great"}, {}),
        ({-1: "left", 0: None, 1: "right"}, {}),
        ({-1: "worse", 0: "same", 1: "better", 2: "much better"}, {}),
        ({1: "low", 4: None, 5: None, 9: "high"}, {}),
    ],
)
def test_codes_for_missing_values_are_emptied_and_answers_are_not(answers, codes, tmp_path):
    labels = {code: label for code, label in (answers | codes).items() if label}
    table = pd.DataFrame({"y": [*answers, *codes]})
    table.to_stata(path := tmp_path / "a.dta", value_labels={"y": labels}, write_index=False)
    read = numbers(read_table(path)["y"])
    np.testing.assert_array_equal(read, [*answers, *[np.nan] * len(codes)])


@pytest.mark.parametrize(
    "ending", ["xlsx", "dta", "parquet", "tsv", "json", "json.gz", "csv.gz", "csv.zip"]
)
def test_a_table_is_written_as_its_name_says(ending, tmp_path):
    check_table_name(path := tmp_path / f"a.{ending}")
    write_table(TABLE.set_index("firm"), path)
    pd.testing.assert_frame_equal(read_table(path), TABLE, check_dtype=False)
    assert not path.read_bytes().startswith(b"firm,")
