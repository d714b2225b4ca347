"""A folder knows the user's code that filled it."""

import importlib
import json
import runpy
import sys

import pytest

from bayesjax import DataError
from bayesjax.montecarlo import Study
from bayesjax.montecarlo.users_code import edits, users_code

SCRIPT = """
import functools
import numpy as np

SIZE, OPTIONS, CACHE, UNUSED = 5, {"level": 0.9}, {}, 1
TRUTH = np.arange(3.0)
calls = 0

@functools.cache
def shrunk(value, by=2):
    return value / by

class Method:
    power = 1

    @staticmethod
    def apply(data):
        return np.mean(data, axis=0) ** Method.power

METHODS = {"mean": Method(), "least": lambda data: data.min()}

def simulate(seed):
    return np.random.default_rng(seed).normal(size=SIZE) + TRUTH[1]

def evaluate(data, seed):
    global calls
    calls += 1
    CACHE[seed] = [shrunk(value) for value in data if value not in {"a", "b"}]
    if OPTIONS["level"] > 0.5:
        pass
    return {"value": 1, "least": METHODS["least"](data), "mean": METHODS["mean"].apply(data)}
"""
HARMLESS = {
    "import functools": "# A remark.\n\n\nimport functools",
    "    global calls": '    """A docstring."""\n    global calls  # A comment.',
    '{"value": 1, "least":': "{\n        'value': (1),\n        'least':",
    "0.5:\n        pass": "0.5: pass",
    "def simulate(seed):": "def simulate(\n    seed: int,\n) -> np.ndarray:",
    "{}, 1": "{}, 2",
}
EDITS = {
    "evaluate": ('"value": 1,', '"value": 100,'),
    "simulate": ("+ TRUTH[1]", "- TRUTH[1]"),
    "shrunk": ("value / by", "value * by"),
    "shrunk.by": ("by=2", "by=3"),
    "Method.apply": ("axis=0", "keepdims=0"),
    "Method.power": ("power = 1", "power = 2"),
    "METHODS['least']": ("data.min()", "data.max()"),
    "SIZE": ("= 5,", "= 6,"),
    "OPTIONS": ("0.9", "0.95"),
    "TRUTH": ("3.0", "4.0"),
}


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Runs a script as the main module, from a file or as if typed, and returns its names."""

    def names_of(text, has_file=True):
        (path := tmp_path / f"script{len(list(tmp_path.iterdir()))}.py").write_text(text)
        names = {"__name__": "__main__"}
        monkeypatch.setattr(sys.modules["__main__"], "__file__", str(path), raising=False)
        exec(compile(text, path if has_file else "<stdin>", "exec"), names)
        return names

    return names_of


def code_of(names):
    return json.loads(json.dumps(users_code({key: names[key] for key in ("simulate", "evaluate")})))


@pytest.mark.parametrize("name", EDITS)
def test_an_edit_is_named(name, run):
    assert name in edits(code_of(run(SCRIPT)), code_of(run(SCRIPT.replace(*EDITS[name]))))


@pytest.mark.parametrize("has_file", [True, False])
def test_comments_layout_and_use_are_no_edits(has_file, run):
    text = SCRIPT
    for old, new in HARMLESS.items():
        assert old in text
        text = text.replace(old, new)
    after = run(text, has_file)
    after["evaluate"](after["simulate"](0), 0)
    assert edits(code_of(run(SCRIPT, has_file)), code_of(after)) == []


def test_functions_cannot_be_vouched_for_under_another_python(run, monkeypatch):
    names = run(SCRIPT)
    stored = code_of(names)
    monkeypatch.setattr(sys.implementation, "cache_tag", "cpython-399")
    assert "evaluate" in edits(stored, code_of(names))


def test_the_code_that_runs_counts_and_not_a_file_that_was_edited_since(tmp_path):
    (path := tmp_path / "script.py").write_text(SCRIPT)
    old = runpy.run_path(str(path))
    path.write_text(SCRIPT.replace(*EDITS["evaluate"]))
    assert edits(code_of(old), code_of(runpy.run_path(str(path)))) == ["evaluate"]


@pytest.mark.parametrize(
    "text",
    [
        "import helper\nsimulate = evaluate = lambda *_: helper.answer()",
        "def simulate(*_):\n  from helper import answer\n  return answer()\nevaluate = simulate",
    ],
)
def test_an_edit_in_another_of_the_users_modules(text, run, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    found = []
    for answer in (1, 100):
        (tmp_path / "helper.py").write_text(f"def answer():\n    return {answer}")
        importlib.invalidate_caches()
        found.append(code_of(run(text)))
        del sys.modules["helper"]
    assert edits(*found) == ["helper.answer"]


def test_a_folder_refuses_edited_code_until_it_is_accepted(tmp_path, in_threads):
    def study(text):
        exec(f"def evaluate(data, seed):\n    return {{'value': {text}}}", names := {})
        return Study(float, names["evaluate"])

    folder, quietly = tmp_path / "study", {"workers": 1, "progress": False}
    with pytest.warns(RuntimeWarning, match="ZeroDivisionError"):
        study("1 / 0").run(2, folder, **quietly)
    study("1").run(2, folder, **quietly)  # Failures alone leave nothing to mix.
    for replications in (2, 4):
        with pytest.raises(DataError, match=r"an edit to 'evaluate'.*accept_edits=True"):
            study("100").run(replications, folder, **quietly)
    assert study("int(1)").run(3, folder, accept_edits=True, **quietly)["value"].eq(1).all()
    assert study("int(1)").run(3, folder, **quietly)["value"].tolist() == [1, 1, 1]
