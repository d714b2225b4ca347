"""Any input to a reader gives the right answer or a DataError."""

import contextlib
import csv
import io
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bayesjax as bj
from bayesjax.io.formats import _SIGNATURES
from bayesjax.spatial.fiscal.bea import read_bea
from bayesjax.spatial.prepare.weights import read_gal

SEEDED = settings(max_examples=30, derandomize=True, deadline=None, database=None)
IDS = st.sampled_from(
    ["a", "NA", "01001", "New York", "Köln", 'say "x"', "a,b", "a;b", "=1+1", "<b>"]
)
VALUES = st.none() | st.floats(-1e9, 1e9) | st.integers(-9999, 9999).map(lambda n: n / 8)
NOISE = st.binary(max_size=60) | st.text(',;\t"\n\r .-01a#', max_size=60).map(str.encode)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    def save(name, content):
        path = tmp_path_factory.getbasetemp() / name
        path.write_bytes(content)
        return path

    return save


def as_csv(rows, separator=",", **options):
    text = io.StringIO()
    csv.writer(text, delimiter=separator, **options).writerows(rows)
    return text.getvalue()


@SEEDED
@given(
    rows=st.lists(st.tuples(IDS, st.integers(1990, 1999), VALUES), min_size=1, max_size=8),
    separator=st.sampled_from(",;\t|"),
    decimal=st.sampled_from(".,"),
    missing=st.sampled_from(["", ".", "NA"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    title=st.sampled_from(["", "Wages\n", "Wages, by firm\n\n"]),
    footnote=st.sampled_from(["", "Source: a survey\n"]),
)
@pytest.mark.slow
def test_a_written_table_is_read_back(
    saved, rows, separator, decimal, missing, encoding, end, quoting, title, footnote
):
    cells = [(i, t, missing if y is None else repr(y).replace(".", decimal)) for i, t, y in rows]
    text = as_csv([("id", "year", "y"), *cells], separator, lineterminator=end, quoting=quoting)
    try:
        table = bj.read_table(saved("a.csv", (title + text + footnote).encode(encoding)))
    except bj.DataError as error:
        assert "may have a decimal mark or a thousands mark" in str(error)
        return
    assert table[["id", "year"]].to_numpy().tolist() == [[i, t] for i, t, _ in rows]
    values = table["y"].replace("NA", np.nan).astype(float)
    np.testing.assert_array_equal(values, np.array([y for *_, y in rows], dtype=float))


@SEEDED
@given(
    cents=st.lists(st.integers(-(10**9), 10**9) | st.just(0), min_size=2, max_size=6),
    sign=st.sampled_from(["$", "€", "R$", "₹"]),
    layout=st.sampled_from(["{s}{n}", " {s} {n} ", "{n} {s}"]),
    minus=st.sampled_from(["({})", "-{}", "{}-", "\N{MINUS SIGN}{}"]),
    minus_outside=st.booleans(),
    marks=st.sampled_from([",.", ".,", " ,"]),
)
@pytest.mark.slow
def test_an_accountants_amounts_are_read_back(
    saved, cents, sign, layout, minus, minus_outside, marks
):
    def written(amount):
        number = f"{abs(amount) / 100:,.2f}".translate(str.maketrans(",.", marks))
        if amount >= 0:
            return layout.format(s=sign, n=number if amount else "-")
        if minus_outside:
            return minus.format(layout.format(s=sign, n=number).strip())
        return layout.format(s=sign, n=minus.format(number))

    text = as_csv([("id", "y"), *((f"u{at}", written(own)) for at, own in enumerate(cents))], ";")
    assert bj.read_table(saved("a.csv", text.encode()))["y"].tolist() == [c / 100 for c in cents]


@SEEDED
@given(
    below=st.lists(st.integers(500, 999), min_size=1, max_size=5),
    above=st.lists(st.integers(1000, 9999), min_size=1, max_size=5),
    separator=st.sampled_from(",;\t"),
)
@pytest.mark.slow
def test_thousands_are_known_by_the_numbers_beside_them(saved, below, above, separator):
    text = as_csv([("id", "y"), *((f"u{n}", f"{n:,}") for n in below + above)], separator)
    with pytest.warns(bj.DataWarning, match="decimal=','"):
        assert bj.read_table(saved("a.csv", text.encode()))["y"].tolist() == below + above


@SEEDED
@given(content=NOISE)
def test_noise_gives_a_table_or_an_error_of_our_own(saved, content):
    try:
        assert bj.read_table(saved("a.csv", content)).shape[1] > 0
    except bj.DataError as error:
        # "Damaged" stands for any other exception, which only a format's library may raise.
        assert "damaged" not in str(error) or any(re.match(s, content) for s in _SIGNATURES)


@SEEDED
@given(
    cells=st.lists(
        st.tuples(st.integers(0, 5), st.integers(0, 7)), min_size=1, max_size=40, unique=True
    ),
    repeats=st.integers(0, 1),
    lags=st.integers(1, 2),
    spell=st.sampled_from(
        [
            lambda t: 1990 + 2 * t,
            lambda t: f"{2000 + t // 4}Q{t % 4 + 1}",
            lambda t: pd.Timestamp(2000, t + 1, 15),
        ]
    ),
)
@pytest.mark.slow
def test_every_lag_is_the_same_units_previous_period(cells, repeats, lags, spell):
    values = np.random.default_rng(0).normal(size=(6, 8))
    rows = [(f"u{unit}", spell(time), values[unit, time]) for unit, time in cells + cells[:repeats]]
    step = np.gcd.reduce([time - cells[0][1] for _, time in cells]) or 1
    expected = [
        [values[unit, time - lag * step] for lag in range(lags + 1)]
        for unit, time in cells
        if all((unit, time - lag * step) in cells for lag in range(lags + 1))
    ]
    data, switches = pd.DataFrame(rows, columns=["id", "t", "y"]), bj.panel.PREDICTORS["Homog"]
    try:
        problem = bj.PanelModel(data, "y", "id", "t", lags=lags, **switches)._problem
    except bj.DataError:
        assert repeats or len(expected) <= lags + 2
        return
    if problem.layout.calendar.binning:  # Far-apart months are taken for coarser periods.
        assert len(expected) <= 2
        return
    sample = problem.sample
    equations = problem.scaling.outcome(np.stack([sample.y, *sample.x])[:, sample.observed > 0])
    assert not repeats
    np.testing.assert_allclose(sorted(equations.T.tolist()), sorted(expected))


@SEEDED
@given(
    links=st.lists(st.sets(st.integers(0, 4)), min_size=5, max_size=5),
    order=st.permutations(range(5)),
    header=st.sampled_from(["5", "0 5 map id"]),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    cut=st.integers(0, 12),
)
def test_a_gal_file_is_read_back_or_found_short(saved, links, order, header, end, encoding, cut):
    lines = [header]
    for unit in order:
        lines += [f"0{unit} {len(links[unit])}", " ".join(f"0{other}" for other in links[unit])]
    text = end.join(lines).rstrip()
    path = saved("a.gal", text[: len(text) - cut].encode(encoding))
    if cut:
        with pytest.raises(bj.DataError):
            read_gal(path)
        return
    matrix, units = read_gal(path)
    assert list(units) == [f"0{unit}" for unit in order]
    assert matrix.toarray().tolist() == [[int(b in links[a]) for b in order] for a in order]


@SEEDED
@given(
    values=st.lists(
        st.lists(st.integers(-(10**7), 10**7), min_size=3, max_size=3), min_size=3, max_size=3
    ),
    zero=st.sampled_from(["", "...", "0"]),
    number=st.sampled_from(["{}", "{:,}", "{:,.1f}"]),
    codes_first=st.booleans(),
    titles=st.integers(0, 4),
)
def test_a_bea_table_is_read_back(saved, values, zero, number, codes_first, titles):
    codes, names = ["111CA", "22", "GFG"], ["Farms", "Utilities", "Federal, general"]
    header = [["", "", *codes], ["IOCode", "Name", *names]][:: 1 if codes_first else -1]
    body = [
        [code, name, *(number.format(value) if value else zero for value in row)]
        for code, name, row in zip(codes, names, values, strict=True)
    ]
    rows = [*[["The Use of Commodities, 1997"]] * titles, *header, *body, ["Note. Rounded."]]
    table = read_bea(saved("use.csv", as_csv(rows).encode())).values
    assert table.to_numpy().tolist() == values and list(table) == list(table.index) == codes


@SEEDED
@given(content=NOISE, start=st.sampled_from([b"", b"2\n1 1\n", b",,1,a\n1,x,"]))
def test_noise_in_gal_and_bea_files(saved, content, start):
    with contextlib.suppress(bj.DataError):
        matrix, units = read_gal(saved("a.gal", start + content))
        assert matrix.shape == (len(units),) * 2
    with contextlib.suppress(bj.DataError):
        assert np.isfinite(read_bea(saved("use.csv", start + content)).values).all(axis=None)
