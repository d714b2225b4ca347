"""The public names, and the direction of imports."""

import ast
import inspect
import re
import subprocess
import sys
from pathlib import Path

import jax
import pytest

import bayesjax as bj
from bayesjax.spatial.estimates import MaximumLikelihood
from bayesjax.trends.sensitivity import Sensitivity

ROOT = Path(bj.__file__).parent
FAMILIES = {"panel", "spatial", "svar", "trends"}
# What each shared folder may import, besides itself and the modules at the top.
SHARED = {
    "data": set(),
    "io": {"data"},
    "compiling": {"io"},
    "numerics": {"compiling"},
    "mcmc": {"compiling", "data", "numerics"},
    "results": {"compiling", "data", "io", "mcmc", "numerics"},
    "montecarlo": {"compiling", "data", "io", "mcmc"},
}
# Within a family, each room imports only from those before it.
ROOMS = {
    "panel": [
        "mixtures",
        "blocks",
        "kernels",
        "laws",
        "prepare",
        "terms",
        "families",
        "choosing",
        "updating",
        "forecasts",
        "analysis",
        "var",
        "simulation",
    ],
    "spatial": ["kernels", "prepare", "mle"],
}
# Users get these from models and never construct them.
RESULTS = ("Fit", "Forecast")


def imports(path):
    """All but those for annotations alone, by which two interfaces may name each other."""
    tree = ast.parse(path.read_text(encoding="utf-8"))
    tree.body = [node for node in tree.body if "TYPE_CHECKING" not in ast.dump(node)[:40]]
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def arguments(call):
    """Each documented argument's description."""
    listed = re.search(r"^Args:\n((?:    .*\n?)+)", inspect.getdoc(call) or "", re.MULTILINE)
    parts = re.split(r"^    \**(\w+):", listed[1] if listed else "", flags=re.MULTILINE)
    return {
        name: " ".join(text.split()) for name, text in zip(parts[1::2], parts[2::2], strict=True)
    }


def members(name, owner):
    for member, own in inspect.getmembers_static(owner):
        if not member.startswith("_") and (callable(own) or hasattr(own, "__get__")):
            yield f"{name}.{member}", getattr(owner, member)


def public_objects(module):
    for name in module.__all__:
        value = getattr(module, name)
        yield f"{module.__name__}.{name}", value
        if inspect.ismodule(value):
            yield from public_objects(value)
        elif inspect.isclass(value) and not issubclass(value, Exception):
            yield from members(name, value)


def public_calls():
    returned = [*members("mle", MaximumLikelihood), *members("sensitivity", Sensitivity)]
    for name, value in [*public_objects(bj), *returned]:
        if callable(value) and not name.endswith((*RESULTS, "Error", "Warning")):
            yield name, value


def faults_in_docstring(call):
    text, signature = inspect.getdoc(call) or "", inspect.signature(call)
    faults = sorted(arguments(call).keys() ^ (signature.parameters.keys() - {"self"}))
    has_result = not inspect.isclass(call) and signature.return_annotation is not None
    return faults + ["Returns"] * (has_result and "\nReturns:\n" not in text)


def test_every_public_name_has_a_docstring():
    assert [name for name, value in public_objects(bj) if not inspect.getdoc(value)] == []


def test_every_public_argument_and_result_is_documented():
    faults = {name: faults_in_docstring(call) for name, call in public_calls()}
    assert {name: own for name, own in faults.items() if own} == {}


def test_an_undocumented_argument_is_noticed():
    def forecast(horizon, seed):
        """A forecast.

        Args:
            horizon: How far ahead.
            draws: No longer an argument.
        """

    assert faults_in_docstring(forecast) == ["draws", "seed", "Returns"]


def test_the_fit_methods_describe_their_shared_arguments_alike():
    models = [bj.PanelModel, bj.SpatialPanelModel, bj.SVARModel, bj.ParallelTrendsModel]
    described = [arguments(model.fit) for model in models]
    for name in ("draws", "chains", "seed", "thin", "dtype", "checkpoint", "chain_method"):
        assert len({own[name] for own in described}) == 1, name


def test_imports_point_one_way():
    allowed = SHARED | {family: set(SHARED) for family in FAMILIES}
    for folder, others in allowed.items():
        for path in (ROOT / folder).rglob("*.py"):
            ours = [name for name in imports(path) if name.split(".")[0] == "bayesjax"]
            assert "bayesjax" not in ours, path
            assert {name.split(".")[1] for name in ours} & set(allowed) <= others | {folder}, path


def test_a_familys_rooms_import_one_way():
    for family, order in ROOMS.items():
        for place, room in enumerate(order):
            later = tuple(f"bayesjax.{family}.{own}." for own in order[place + 1 :])
            for path in (ROOT / family / room).rglob("*.py"):
                assert not [name for name in imports(path) if name.startswith(later)], path
    assert "forecasts.forecast" not in (ROOT / "panel/forecasts/plots.py").read_text("utf-8")


def test_the_package_imports_itself_in_the_form_that_stored_programs_follow():
    for path in ROOT.rglob("*.py"):
        text = path.read_text(encoding="utf-8")
        assert not re.search(r"^ *(import bayesjax\.|from \.)", text, re.MULTILINE), path


def test_the_tests_import_no_benchmark():
    for path in Path(__file__).parent.rglob("*.py"):
        assert not [name for name in imports(path) if name.startswith("benchmarks")], path


def test_the_cache_may_be_named_from_the_home_folder(monkeypatch):
    settings = {}
    monkeypatch.setattr(jax.config, "update", settings.__setitem__)
    bj.enable_compilation_cache("~/compiled")
    assert Path(settings["jax_compilation_cache_dir"]) == Path.home() / "compiled"


def test_the_reference_has_every_public_function_and_class():
    pages = "".join(page.read_text() for page in ROOT.parent.glob("docs/reference/*.md"))
    public = [name for name, value in public_objects(bj) if callable(value)]
    assert [name for name in public if "bayesjax." in name and f"::: {name}\n" not in pages] == []


@pytest.mark.slow
def test_building_a_panel_model_does_not_wait_for_scipy_stats():
    code = """if True:
        import sys, bayesjax as bj
        bj.PanelModel.auto(bj.datasets.load("wagepan"), "lwage", "nr", "year")
        assert "scipy.stats" not in sys.modules
    """
    subprocess.run([sys.executable, "-c", code], check=True)
