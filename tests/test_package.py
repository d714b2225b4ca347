"""The public names, and the direction of imports."""

import ast
import inspect
import re
from pathlib import Path

import jax

import bayesjax as bj
from bayesjax.spatial.estimates import MaximumLikelihood
from bayesjax.trends.sensitivity import Sensitivity

ROOT = Path(bj.__file__).parent
FAMILIES = {"panel", "spatial", "svar", "trends"}
# What each shared folder may import, besides itself and the modules at the top.
SHARED = {
    "data": set(),
    "mcmc": {"data"},
    "results": {"data", "mcmc"},
    "montecarlo": {"data", "mcmc"},
}


# Users get these from models and never construct them.
RESULTS = ("Fit", "Forecast", "Backtest")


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
    listed = re.search(r"^Args:\n((?:    .*\n?)+)", text, re.MULTILINE)
    documented = set(re.findall(r"^    \**(\w+):", listed[1] if listed else "", re.MULTILINE))
    faults = sorted(documented ^ (signature.parameters.keys() - {"self"}))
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


def test_imports_point_one_way():
    allowed = SHARED | {family: set(SHARED) for family in FAMILIES}
    for folder, others in allowed.items():
        for path in (ROOT / folder).rglob("*.py"):
            nodes = ast.walk(ast.parse(path.read_text(encoding="utf-8")))
            modules = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
            imported = {name.split(".")[1] for name in modules if name.startswith("bayesjax.")}
            assert imported & set(allowed) <= others | {folder}, path


def test_the_panels_folders_import_one_way():
    order = ["mixtures", "kernels", "prepare", "forecasts", "simulation"]
    for place, room in enumerate(order):
        for path in (ROOT / "panel" / room).rglob("*.py"):
            text = path.read_text(encoding="utf-8")
            assert not [later for later in order[place + 1 :] if f"bayesjax.panel.{later}" in text]
    assert "forecasts.forecast" not in (ROOT / "panel/forecasts/plots.py").read_text("utf-8")


def test_the_cache_may_be_named_from_the_home_folder():
    before = jax.config.jax_compilation_cache_dir
    try:
        bj.enable_compilation_cache("~/compiled")
        assert Path(jax.config.jax_compilation_cache_dir) == Path.home() / "compiled"
    finally:
        bj.enable_compilation_cache(before)


def test_the_reference_has_every_public_function_and_class():
    pages = "".join(page.read_text() for page in ROOT.parent.glob("docs/reference/*.md"))
    public = [name for name, value in public_objects(bj) if callable(value)]
    assert [name for name in public if "bayesjax." in name and f"::: {name}\n" not in pages] == []
