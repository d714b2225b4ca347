import numpy as np
import pandas as pd
import pytest

from bayesjax import DataError, read_table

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


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.csv", b"", "empty"),
        ("a.csv", b"a,b\n1,2\n1,2,3\n", "Line 3 has 3 fields"),
        ("a.csv", "a,b\nTürkiye,1\n".encode("cp1252"), "Line 2 is not utf-8"),
        ("a.csv", b"a;b\n1.234;0,5\n", "may have a thousands mark"),
        ("a.xlsx", b"a,b\n", "damaged or misnamed"),
        ("absent.csv", None, "No such file"),
    ],
)
def test_unreadable_files_are_named(name, content, message, tmp_path):
    if content is not None:
        (tmp_path / name).write_bytes(content)
    with pytest.raises(DataError, match=message):
        read_table(tmp_path / name)


def test_a_legacy_encoding_can_be_named(tmp_path):
    CLEAN.to_csv(tmp_path / "a.csv", index=False, encoding="cp1252")
    assert read_table(tmp_path / "a.csv", encoding="cp1252")["country"][1] == "Türkiye"
