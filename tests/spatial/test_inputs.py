"""Weights and data as people bring them."""

import tracemalloc

import libpysal
import numpy as np
import pandas as pd
import polars
import pytest
from scipy import sparse

import bayesjax as bj
from tests.spatial import dense, helpers
from tests.spatial.helpers import lopsided, model

SIZE = 12
LINKS = (lopsided(SIZE) > 0) * (1 - np.eye(SIZE))  # Binary and one-way, with an island.
SIMULATION = bj.spatial.simulate(0.1, weights=LINKS, n_periods=30)
DATA, EXPECTED = SIMULATION.data, model(SIMULATION).mle()
ORDER = np.random.default_rng(0).permutation(SIZE).tolist()
NEIGHBOURS = {unit: np.flatnonzero(LINKS[unit]).tolist() for unit in ORDER}
FRAME = pd.DataFrame(LINKS).iloc[ORDER, ::-1]


def gal(folder, header=f"0 {SIZE} map id", change=lambda text: text):
    lines = [
        f"{unit} {len(others)}\n{' '.join(map(str, others))}" for unit, others in NEIGHBOURS.items()
    ]
    (folder / "map.gal").write_text(change("\n".join([header, *lines])))
    return folder / "map.gal"


WEIGHTS = {
    "a frame in another order": lambda _: FRAME,
    "columns as text, as a CSV file gives": lambda _: FRAME.rename(columns=str),
    "lists": lambda _: LINKS.tolist(),
    "a sparse matrix": lambda _: sparse.coo_matrix(LINKS),
    "a libpysal W": lambda _: libpysal.weights.W(NEIGHBOURS, id_order=ORDER, silence_warnings=True),
    "a libpysal Graph": lambda _: libpysal.graph.Graph.from_dicts(NEIGHBOURS),
    "a .gal file": gal,
    "an old .gal file": lambda folder: str(
        gal(folder, str(SIZE), lambda text: text.replace("\n", "\r\n"))
    ),
}


@pytest.mark.parametrize("form", WEIGHTS)
def test_every_form_of_weights_gives_the_same_fit(form, tmp_path):
    np.testing.assert_allclose(
        model(SIMULATION, weights=WEIGHTS[form](tmp_path)).mle().params, EXPECTED.params
    )


@pytest.mark.parametrize(
    "data",
    [
        DATA.sample(frac=1, random_state=0),
        DATA.set_index(["time", "unit"]),
        DATA.convert_dtypes(dtype_backend="pyarrow"),
        polars.from_pandas(DATA),
        DATA.assign(unit=DATA["unit"].map("state {:02}".format)),
        DATA.assign(time=pd.period_range("2001Q3", periods=30, freq="Q")[DATA["time"]]),
    ],
)
def test_every_form_of_data_gives_the_same_fit(data):
    np.testing.assert_allclose(model(SIMULATION, data).mle().params, EXPECTED.params)


def test_weights_are_never_normalised():
    doubled = model(SIMULATION, weights=2 * LINKS).mle()
    assert doubled.params["rho"] == pytest.approx(EXPECTED.params["rho"] / 2)
    assert abs(EXPECTED.params["rho"] - 0.1) < 4 * EXPECTED.std_errors["rho"]


@pytest.mark.parametrize(("shift", "scale"), [(2e6, 1e2), (1e-5, 1e-7)])
def test_the_outcomes_units_change_only_those_of_the_answer(shift, scale):
    first, second = (
        dense.model(data, ["x1", "x2"]).fit(100, 100, 1, progress=False).posterior
        for data in (dense.DATA, dense.DATA.assign(y=shift + scale * dense.DATA["y"]))
    )
    np.testing.assert_allclose(second["rho"], first["rho"], rtol=1e-6)
    np.testing.assert_allclose(second["beta"] / scale, first["beta"], rtol=1e-6)


@pytest.mark.parametrize(
    ("matrix", "ends"),
    [
        (np.roll(np.eye(3), 1, axis=1), (-1, 1)),
        (1 - np.eye(3), (-1, 0.5)),
        (np.tri(3, k=-1), (-0.5, 0.5)),
    ],
)
def test_the_support_with_complex_negative_or_no_eigenvalues(matrix, ends):
    simulation = bj.spatial.simulate(0.2, weights=matrix)
    np.testing.assert_allclose(model(simulation)._problem.support, [ends])
    np.testing.assert_allclose(
        model(simulation, rho_support="positive")._problem.support, [(0, ends[1])]
    )


def test_no_regressors_and_categorical_ones():
    assert list(model(SIMULATION, x=[]).mle().params.index) == ["rho"]
    assert model(SIMULATION, x=[]).fit(50, 50, 1, progress=False).posterior.sizes["coef"] == 0
    data = DATA.assign(x2=np.where(DATA["x2"] > 0, "up", "down"))
    assert list(model(SIMULATION, data, fixed_effects=None).mle().params.index) == [
        "rho",
        "intercept",
        "x1",
        "x2[up]",
    ]


EARLY = (DATA["time"] < 10).astype(int)
NAMED = {
    "rows of weights do not match the data: they lack '3', and have the unknown 'three'": (
        DATA,
        {"weights": FRAME.rename(index={3: "three"})},
    ),
    "is 11 x 11, but the data have 12 units": (DATA, {"weights": LINKS[1:, 1:]}),
    "must be square": (DATA, {"weights": FRAME.reset_index()}),
    "empty or infinite entries": (DATA, {"weights": FRAME.mask(FRAME == 0)}),
    r"'x1' is empty in all periods": (DATA.assign(x1=np.nan), {}),
    r"duplicates of 1 pair: \(1, 3\)": (pd.concat([DATA, DATA.loc[[33]]]), {}),
    "'a', 'b' overlap in 0, 1": (DATA.assign(a=EARLY, b=1), {"weights": {"a": LINKS, "b": LINKS}}),
    "'b' never occurs": (DATA.assign(a=EARLY, b=0), {"weights": {"a": LINKS, "b": LINKS}}),
    "'a' must be 0 or 1, and the same for all units": (
        DATA.assign(a=DATA["unit"] % 2),
        {"weights": {"a": LINKS}},
    ),
    "'x2' is constant or collinear": (DATA.assign(x2=0.1), {}),
    "'x1', 'x2' are constant or collinear": (DATA.assign(x2=1 - DATA["x1"]), {}),
    "'x2' is absorbed by the fixed effects": (
        DATA.assign(x2=DATA["unit"] + EARLY),
        {"fixed_effects": "both"},
    ),
    "too few observations": (DATA[DATA["time"] == 0], {}),
    r"no column 'x11'. Did you mean 'x1'": (DATA, {"x": ["x11"]}),
}


@pytest.mark.parametrize("message", NAMED)
def test_bad_input_is_named(message):
    data, options = NAMED[message]
    with pytest.raises(bj.DataError, match=message):
        model(SIMULATION, data, **options)


@pytest.mark.parametrize(
    ("header", "change", "message"),
    [
        ("13", str, "announces 13 units"),
        ("map", str, "must start with the number"),
        ("12", lambda text: text + " 99", "is damaged"),
    ],
)
def test_a_damaged_gal_file_is_named(header, change, message, tmp_path):
    with pytest.raises(bj.DataError, match=message):
        model(SIMULATION, weights=gal(tmp_path, header, change))


def test_a_gal_file_may_be_named_from_home(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(gal(tmp_path).parent))
    np.testing.assert_allclose(model(SIMULATION, weights="~/map.gal").mle().params, EXPECTED.params)


@pytest.mark.slow
def test_dense_work_on_sparse_weights_is_refused_if_too_large(monkeypatch):
    size = 301
    monkeypatch.setattr("bayesjax.spatial.kernels.determinants.LARGEST_DENSE", size - 1)
    simulation = bj.spatial.simulate(n_units=size, n_periods=4, variances="common")
    sparse_model = model(simulation, variances="common")
    assert sparse_model._problem.determinants.splines is not None
    monkeypatch.setenv("BAYESJAX_MEMORY_GB", "0.001")
    with pytest.raises(bj.DataError, match=r"standard errors of 301 units.*Use fit"):
        sparse_model.mle()
    one_way_ring = sparse.csr_array(np.roll(np.eye(size), 1, axis=1))
    with pytest.raises(bj.DataError, match="eigenvalues of a 301 x 301 matrix"):
        model(simulation, weights=one_way_ring)


def test_an_unbounded_likelihood_is_named():
    with pytest.raises(bj.DataError, match="likelihood has no maximum"):
        model(SIMULATION, DATA[DATA["time"] < 2]).mle()


@pytest.mark.calibration
def test_three_thousand_units_need_no_dense_matrix():
    simulation = bj.spatial.simulate(n_units=3000)
    tracemalloc.start()
    spatial = model(simulation)
    rho = spatial.fit(200, 100, 2, progress=False).posterior["rho"]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert abs(rho.mean() - 0.4) < 4 * rho.std()
    assert peak < 3 * 8 * 3000**2 and spatial._problem.determinants.splines is not None


def test_the_two_step_variance_of_a_short_panel():
    simulation = bj.spatial.simulate(0.5, n_units=400, n_periods=3, variances="common")
    model = helpers.model(simulation, variances="common")
    assert model.mle("two-step").variances[0] == pytest.approx(model.mle().variances[0], rel=0.01)
    with pytest.raises(ValueError, match="rho must be between"):
        bj.spatial.simulate(1.0)


IDS = [str(unit + 1) for unit in range(SIZE)]
TEXT = DATA.assign(unit=DATA["unit"].map(dict(enumerate(IDS))))
AS_ON_A_MAP = DATA.set_index("unit").loc[ORDER].reset_index()


def test_an_array_follows_ordered_categories():
    ordered = TEXT.astype({"unit": pd.CategoricalDtype(IDS, ordered=True)})
    np.testing.assert_allclose(model(SIMULATION, ordered[::-1]).mle().params, EXPECTED.params)


@pytest.mark.parametrize(
    ("data", "rival"),
    [
        (TEXT, "in which they appear"),
        (TEXT.sort_values("unit"), "of their numbers"),
        (TEXT.sort_values("unit").astype({"unit": pd.CategoricalDtype(IDS)}), "of their categ"),
        (AS_ON_A_MAP, "in which they appear"),
        (AS_ON_A_MAP.sort_values(["time", "x1"]), "in which they appear"),
    ],
)
def test_an_array_is_refused_where_another_order_fits_too(data, rival):
    ids = IDS if "1" in set(data["unit"]) else range(SIZE)
    labelled = pd.DataFrame(LINKS, ids, ids)
    for options in ({}, {"weights": labelled, "error": LINKS}):
        with pytest.raises(bj.DataError, match=rf"has no labels.* or the order {rival}"):
            model(SIMULATION, data, **options)
    for weights in (labelled, pd.DataFrame.sparse.from_spmatrix(sparse.csr_array(LINKS), ids, ids)):
        found = model(SIMULATION, data, weights=weights).mle()
        np.testing.assert_allclose(found.params, EXPECTED.params)


def test_units_that_enter_late_suggest_no_other_order():
    late = DATA.query("unit > 2 or time > 3").sort_values(["time", "unit"])
    np.testing.assert_array_equal(
        model(SIMULATION, late)._problem.sample.matrices[0].toarray(), LINKS
    )


def test_an_exposure_needs_labels_unless_the_units_are_numbered():
    named = model(SIMULATION, TEXT, weights=pd.DataFrame(LINKS, IDS, IDS)).mle()
    exposure = np.arange(SIZE)
    with pytest.raises(bj.DataError, match=r"exposure has no labels.*pandas\.Series"):
        named.network_effects(exposure=exposure, plan="x1")
    np.testing.assert_allclose(
        named.network_effects(exposure=pd.Series(exposure, IDS), plan="x1")["total"],
        EXPECTED.network_effects(exposure=exposure, plan="x1")["total"],
        rtol=1e-6,
    )


def test_a_graph_is_the_same_after_a_trip_through_parquet(tmp_path):
    libpysal.graph.Graph.from_dicts(NEIGHBOURS).to_parquet(tmp_path / "a.parquet")
    graph = libpysal.graph.read_parquet(tmp_path / "a.parquet")
    np.testing.assert_allclose(model(SIMULATION, weights=graph).mle().params, EXPECTED.params)
