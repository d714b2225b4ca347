import gzip
import io
import unicodedata

import numpy as np
import pandas as pd
import pytest

from bayesjax import DataError, DataWarning, read_table
from bayesjax.io.writing import write_table

CLEAN = pd.DataFrame(
    {
        "county": ["01001", "20", "30"],
        "country": ["NA", "Türkiye", "US"],
        "year": [1, 2, 3],
        "y": [0.25, np.nan, -1e-7],
    }
)
WRITERS = {
    "a.csv": lambda path: CLEAN.to_csv(path, index=False),
    "semicolons.csv": lambda path: CLEAN.to_csv(
        path, index=False, sep=";", decimal=",", na_rep="NA"
    ),
    "excel.csv": lambda path: CLEAN.to_csv(
        path, index=False, encoding="utf-8-sig", lineterminator="\r\n"
    ),
    "utf16.txt": lambda path: CLEAN.to_csv(
        path, index=False, sep="\t", encoding="utf-16", na_rep="."
    ),
    "a.xlsx": lambda path: CLEAN.to_excel(path, index=False),
    "a.dta": lambda path: CLEAN.to_stata(path, write_index=False, version=118),
    "a.parquet": CLEAN.to_parquet,
}


@pytest.mark.parametrize("name", WRITERS)
def test_each_format_gives_the_same_table(name, tmp_path):
    WRITERS[name](tmp_path / name)
    pd.testing.assert_frame_equal(read_table(tmp_path / name), CLEAN, check_dtype=False)


TEXT = "firm,year,y\nSão Paulo,1990,1234.5\nSão Paulo,1991,-0.25\nKöln,1990,\nKöln,1991,7\n"
TABLE = pd.read_csv(io.StringIO(TEXT))
SEMICOLONS = TEXT.replace(",", ";").replace(".", ",")
BODY = TEXT.partition("\n")[2]


@pytest.fixture
def read(tmp_path):
    def read(content, name="a.csv", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(tmp_path / name, **options)

    return read


@pytest.mark.parametrize(
    "content",
    [
        *(TEXT.encode(name) for name in ("utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        gzip.compress(TEXT.encode(), mtime=0),
        unicodedata.normalize("NFD", TEXT[:35]) + TEXT[35:],
        *(TEXT.replace("\n", end) for end in ("\r", "\r\n", "\n\n", ",\n", " \n")),
        *(TEXT.replace(",", separator) for separator in ("\t", ";", "|", ", ")),
        TABLE.to_csv(sep=" ", index=False, na_rep="NA"),
        TEXT.rstrip(),
        TEXT + ",,\n,,\n",
        "sep=;\n" + SEMICOLONS,
        *(SEMICOLONS.replace("1234", grouped) for grouped in ("1.234", "1 234", "1\u202f234")),
        *(
            TEXT.replace("1234.5", cell)
            for cell in ('"1,234.5"', "1'234.5", "1.2345E+03", "$1234.50")
        ),
        *(TEXT.replace("-0.25", cell) for cell in ("\u22120.25", "(0.25)", "0.25-", "-.25")),
        *(TEXT.replace(",\n", f",{cell}\n") for cell in (".", "NA", "..", ".a", "#DIV/0!")),
    ],
    ids=lambda content: ascii(content[:60]),
)
def test_variants_that_need_no_remark(read, content, recwarn):
    pd.testing.assert_frame_equal(read(content), TABLE, check_dtype=False)
    assert not recwarn


@pytest.mark.parametrize(
    ("content", "remark"),
    [
        (TEXT.encode("cp1252"), "read as .*1252, which gives 'São', 'Köln'"),
        ("Wages\n" + TEXT, r"1 line above the table: 1 \('Wages'\)"),
        ("Wages, by firm, in euros\n\n" + TEXT, "1 line above"),
        ("Wages;;\nExported;2024-01-05;\n;;\n" + SEMICOLONS, "2 lines above"),
        ("# wages, firms, years\n" + TEXT, "1 line above"),
        ("firm,year,y\n,,(EUR)\n" + BODY, "1 line of units: 2"),
        (TEXT + "\nSource: BLS, Table 3, 2020\n* provisional\n", "2 lines below the table: 7"),
        (TEXT + "Total,,1241.25\n", "1 line below"),
        (TEXT.replace("Köln,1990", "firm,year,y\nKöln,1990"), "repeating the header: 4"),
    ],
    ids=lambda content: ascii(content[:40]),
)
def test_variants_with_a_remark(read, content, remark):
    with pytest.warns(DataWarning, match=remark):
        pd.testing.assert_frame_equal(read(content), TABLE, check_dtype=False)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.csv", "", "empty"),
        ("a.csv", "a,b\n1,2\n1,2,3\n", "Line 3 has 3 fields"),
        ("a.csv", TEXT[:-3], "Line 5 has 2 fields"),
        ("a.csv", TEXT.replace(".", ","), "Line 2 has 4 fields"),
        ("a.csv", "y\n1,5\n2,5\n", "Line 2 has 2 fields"),
        ("a.csv", TEXT.replace("Köln,1990", '"Köln,1990'), "close its quotes"),
        ("a.csv", "1,1990,0.5\n1,1991,0.7\n", "Line 1 holds numbers"),
        ("a.csv", "a;b\n1.234;5\n", "1.234 in column 'a', line 2, may have a decimal mark or"),
        ("a.csv", 'a,b\n"1,234",5\n', "decimal="),
        ("a.csv", b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not a text table"),
        ("a.xlsx", b"PK\x03\x04", "damaged or misnamed"),
        ("a.dta", TEXT, "damaged or misnamed"),
    ],
)
def test_unreadable_files_are_named(read, name, content, message):
    with pytest.raises(DataError, match=message):
        read(content, name)


def test_a_missing_file_and_one_that_is_too_large(read, tmp_path, monkeypatch):
    with pytest.raises(DataError, match="No such file"):
        read_table(tmp_path / "absent.csv")
    monkeypatch.setenv("BAYESJAX_MEMORY_GB", "0.01")
    for content in (TEXT + BODY * 10_000, gzip.compress((TEXT + BODY * 10_000).encode())):
        with pytest.raises(DataError, match=r"save it as Parquet.*BAYESJAX_MEMORY_GB=1"):
            read(content)


def test_what_is_unclear_can_be_named(read):
    assert read("a,b\nŁódź,1\n".encode("cp1250"), encoding="cp1250")["a"][0] == "Łódź"
    assert read("a,b\n北京 上海 广东,1\n".encode("gbk"))["a"][0] == "北京 上海 广东"
    assert [read("a;b\n1.234;5\n", decimal=mark)["a"][0] for mark in ".,"] == [1.234, 1234]
    assert read("a;b\n1.234;0,5\n")["a"][0] == 1234
    assert read("a,b\n1.1,1\n1.10,2\n2E5,3\n", ids="a")["a"].tolist() == ["1.1", "1.10", "2E5"]


def test_a_line_in_another_encoding_is_shown_or_named(read):
    mixed = TEXT.encode() + "Zürich,1990,1\n".encode("cp1252")
    with pytest.warns(DataWarning, match="which gives 'SÃ£o', .*garbled"):
        read(mixed)
    with pytest.raises(DataError, match="Line 6 is not utf-8"):
        read(mixed, encoding="utf-8")


def test_what_r_writes(read):
    table = read('"firm" "union" "y"\n"1" "a" TRUE 0.5\n"2" "b" NA 1.5\n', "a.txt")
    assert list(table) == ["Unnamed: 0", "firm", "union", "y"]
    assert table["union"].tolist() == [True, pd.NA] and table["y"].tolist() == [0.5, 1.5]


def test_workbooks_with_titles_and_several_sheets(tmp_path):
    table = TABLE.assign(y=[1.234, 2.345, np.nan, 7], day=pd.Timestamp("2001-03-31"))
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        pd.DataFrame(["About these data"]).to_excel(book, sheet_name="Notes", index=False)
        table.to_excel(book, sheet_name="Data", index=False, startrow=2, startcol=1)
        book.sheets["Data"]["A1"], book.sheets["Data"]["B9"] = "Wages", "Source: a survey"
    with pytest.warns(DataWarning, match="left out 'Notes'.*1 line above.*1 line below"):
        read = read_table((tmp_path / "a.xlsx").rename(tmp_path / "a.xls"))
    pd.testing.assert_frame_equal(read, table.assign(day="2001-03-31"), check_dtype=False)
    with pd.ExcelWriter(tmp_path / "b.xlsx") as book:
        for sheet in ("1990", "2000"):
            TABLE.assign(year=int(sheet)).to_excel(book, sheet_name=sheet, index=False)
    with pytest.raises(DataError, match=r"several tables.*'1990', '2000'"):
        read_table(tmp_path / "b.xlsx")
    assert (read_table(tmp_path / "b.xlsx", sheet="2000")["year"] == 2000).all()


def test_statas_labels_are_used_only_where_they_name_every_value(tmp_path):
    labels = {"all": {0: "no", 1: "yes"}, "some": {0: "none"}, "alike": {0: "a", 1: "a"}}
    pd.DataFrame(dict.fromkeys(labels, (1, 0))).to_stata(
        tmp_path / "a.dta", value_labels=labels, write_index=False
    )
    assert read_table(tmp_path / "a.dta").iloc[0].tolist() == ["yes", 1, 1]


def test_labels_that_a_spreadsheet_would_run_stay_text(tmp_path):
    labels = pd.Index(["=1+1", "+A1", "-B2", "@SUM(A1)", "-7", "01001", "<b>"], name="=id")
    write_table(pd.DataFrame({"mean": -1.5}, labels), tmp_path / "a.csv")
    cells = [line.split(",")[0] for line in (tmp_path / "a.csv").read_text().splitlines()]
    assert cells == ["'=id", "'=1+1", "'+A1", "'-B2", "'@SUM(A1)", "-7", "01001", "<b>"]


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1252", ["Genève", "Liège", "Nîmes"]),
        ("cp1252", ["Logroño", "Cádiz", "León"]),
        ("cp1252", ["Bodø", "Malmö", "Jyväskylä", "Næstved"]),
        ("cp1252", ["Münster"]),
        ("cp1252", ["España"]),
        ("cp1252", ["Århus"]),
        ("cp1252", ["Maranhão", "Pará", "Ceará"]),
        ("cp1252", ["L\N{RIGHT SINGLE QUOTATION MARK}Oréal", "Citroën", "in €"]),
        ("cp1250", ["Łódzkie", "Śląskie", "Małopolskie", "Świętokrzyskie"]),
        ("cp1251", ["Москва", "Казань"]),
        ("cp932", ["東京都", "大阪府"]),
    ],
)
def test_a_code_page_is_guessed_and_named(read, encoding, names):
    text = "region,y\n" + "".join(f"{name},1\n" for name in names)
    with pytest.warns(DataWarning, match=f"read as {encoding}.*encoding="):
        assert read(text.encode(encoding))["region"].tolist() == names


def column_of(cells, separator):
    return pd.DataFrame({"firm": "a", "y": cells.split()}).to_csv(index=False, sep=separator)


@pytest.mark.parametrize(
    ("cells", "separator", "values"),
    [
        ("1.250 2 3.125", ",", [1.25, 2, 3.125]),
        ("1.020 2.503 980", ",", [1.02, 2.503, 980]),
        ("1.021 2.503 3.100", "\t", [1.021, 2.503, 3.1]),
        ("1.021 2 3.125", "\t", [1.021, 2, 3.125]),
        ("1,021 2 3,125", ";", [1.021, 2, 3.125]),
        ("1.021 2.503 980", ";", [1021, 2503, 980]),
        ("1,021 2,503 980", ",", [1021, 2503, 980]),
        ("1,021 2,503 980", "\t", [1021, 2503, 980]),
    ],
)
def test_a_mark_before_three_digits_is_read_by_its_surroundings(read, cells, separator, values):
    assert read(column_of(cells, separator))["y"].tolist() == values


@pytest.mark.parametrize("separator", ["\t", "|"])
@pytest.mark.parametrize(
    ("cells", "decimals", "thousands"),
    [
        ("1.021 2.503 980", [1.021, 2.503, 980], [1021, 2503, 980]),
        ("1.250 2 3.125", [1.25, 2, 3.125], [1250, 2, 3125]),
    ],
)
def test_or_else_it_is_named(read, separator, cells, decimals, thousands):
    with pytest.raises(DataError, match=rf"{cells[:5]} in column 'y', line 2, .*decimal='\.'"):
        read(text := column_of(cells, separator))
    assert [read(text, decimal=mark)["y"].tolist() for mark in ".,"] == [decimals, thousands]
