"""The public names, and the direction of imports."""

import ast
import inspect
from pathlib import Path

import jax

import bayesjax as bj

ROOT = Path(bj.__file__).parent
FAMILIES = {"panel", "spatial", "svar", "trends"}
# What each shared folder may import, besides itself and the modules at the top.
SHARED = {
    "data": set(),
    "mcmc": {"data"},
    "results": {"data", "mcmc"},
    "montecarlo": {"data", "mcmc"},
}


def public_objects(module):
    for name in module.__all__:
        value = getattr(module, name)
        yield f"{module.__name__}.{name}", value
        if inspect.ismodule(value):
            yield from public_objects(value)
        elif inspect.isclass(value) and not issubclass(value, Exception):
            for member, own in inspect.getmembers_static(value):
                if not member.startswith("_") and (callable(own) or hasattr(own, "__get__")):
                    yield f"{name}.{member}", getattr(value, member)


def test_every_public_name_has_a_docstring():
    assert [name for name, value in public_objects(bj) if not inspect.getdoc(value)] == []


def test_imports_point_one_way():
    allowed = SHARED | {family: set(SHARED) for family in FAMILIES}
    for folder, others in allowed.items():
        for path in (ROOT / folder).rglob("*.py"):
            nodes = ast.walk(ast.parse(path.read_text(encoding="utf-8")))
            modules = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
            imported = {name.split(".")[1] for name in modules if name.startswith("bayesjax.")}
            assert imported & set(allowed) <= others | {folder}, path


def test_the_panels_rooms_import_one_way():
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
