"""Compiled programs that are kept between processes."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import bayesjax as bj
from bayesjax.compiling import compiler, program_files, sources
from bayesjax.mcmc import batch
from bayesjax.numerics import linalg
from bayesjax.panel.kernels.conjugate import sweep
from tests.panel import helpers

FIT = """
import jax, bayesjax as bj
from bayesjax.mcmc import batch
{}
before, traces = dict(jax.config.values), []
batch.Clock = lambda *given, own=batch.Clock: traces.append(1) or own(*given)
data = bj.panel.simulate("general", 20, 5).data
switches = {{"common": ["w2", "w3"], "lags": 3, **bj.panel.PREDICTORS["Homog"]}}
fit = bj.PanelModel(data, "y", "unit", "time", **switches).fit(20, 5, 2, progress=False)
print(bool(traces), fit.posterior["beta"].sum().item())
assert dict(jax.config.values) == before
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    return tmp_path / "bayesjax" / "programs"


def start(setup=""):
    command = [sys.executable, "-c", FIT.format(setup)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


def finish(process):
    """Whether the sampler was traced, and a sum of its draws."""
    out, errors = process.communicate()
    assert process.returncode == 0, errors
    return out.split()


def compiles(size=3, static=None):
    """Whether a function of ours has to be compiled by a process that has not yet called it."""

    def double(_, x):
        return 2 * x

    double.__module__, announced = linalg.__name__, []
    token = compiler.ON_COMPILING.set(lambda: announced.append(True))
    np.testing.assert_array_equal(compiler.tuned_jit(double)(static, np.ones(size)), [2] * size)
    compiler.ON_COMPILING.reset(token)
    return bool(announced)


def factored():
    """A program that calls LAPACK."""

    def factor(_, matrix):
        return linalg.cholesky(matrix)

    factor.__module__ = linalg.__name__
    return float(compiler.tuned_jit(factor)(None, 4 * np.eye(6))[5, 5])


def results():
    return f"{factored()} {helpers.fit(helpers.panel()).posterior['beta'].sum().item()}"


@pytest.mark.slow
def test_a_new_process_neither_traces_nor_compiles():
    expected = results()
    code = (
        f"import {__name__} as t; t.batch.Clock = t.program_files.store = None; print(t.results())"
    )
    found = subprocess.check_output([sys.executable, "-c", code], cwd=sources.PACKAGE.parent)
    assert found.decode().strip() == expected


@pytest.mark.calibration
def test_processes_may_write_the_same_entries_at_once(folder):
    first, second = map(finish, [start(), start()])
    assert "True" in (first[0], second[0]) and first[1] == second[1]
    assert finish(start()) == ["False", first[1]]
    assert not [path for path in folder.iterdir() if path.name.startswith(".")]


def test_a_stored_program_is_read_once_though_it_is_fed_its_own_results(folder, monkeypatch):
    def halve(_, x):
        return x / 2

    halve.__module__, loaded = linalg.__name__, []
    values = compiler.tuned_jit(halve)(None, np.full(3, 32.0))
    load = program_files.load
    monkeypatch.setattr(program_files, "load", lambda path: loaded.append(load(path)) or loaded[-1])
    again = compiler.tuned_jit(halve)
    for _ in range(4):
        values = again(None, values)
    np.testing.assert_array_equal(values, 1)
    assert len(loaded) == 1 and loaded[0] is not None


@pytest.mark.calibration
def test_it_works_beside_the_cache_of_jax(folder, tmp_path):
    setup = f"bj.enable_compilation_cache({str(tmp_path / 'jax')!r})"
    expected = finish(start(setup))[1]
    assert any((tmp_path / "jax").iterdir())
    for path in folder.iterdir():
        path.unlink()
    assert [finish(start(setup))[1] for _ in range(2)] == [expected] * 2


@pytest.mark.parametrize(
    "damage", [lambda b: b[: len(b) // 2], lambda b: b[:-9] + b"x" + b[-8:], lambda b: b""]
)
def test_a_damaged_entry_costs_one_compile(folder, damage):
    assert [compiles(), compiles()] == [True, False]
    (entry,) = folder.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert [compiles(), compiles()] == [True, False]


def test_an_entry_serves_only_its_own_code_and_settings(folder, monkeypatch):
    assert compiles() and compiles(4) and compiles(static=1)
    with jax.enable_x64(True):
        assert compiles()
    monkeypatch.setattr(program_files, "_machine", lambda: "another processor")
    assert [compiles(), compiles()] == [True, False]


def test_the_name_covers_the_versions(monkeypatch):
    before = program_files.path_for("a sweep", [])
    monkeypatch.setattr(np, "__version__", "0")
    assert program_files.path_for("a sweep", []) != before


@pytest.mark.parametrize(
    ("edited", "matters"),
    [
        ("panel/kernels/conjugate/sweep.py", True),
        ("panel/mixtures/labels.py", True),
        ("numerics/philox.py", True),
        ("panel/plots.py", False),
        ("svar/signs/rotations.py", False),
    ],
)
def test_the_name_covers_the_source_that_the_program_can_reach(edited, matters, monkeypatch):
    modules, content = [batch.__name__, sweep.__name__], sources._content
    before = program_files.path_for("a sweep", modules)
    monkeypatch.setattr(
        sources, "_content", lambda path: content(path) + b"#" * (path == sources.PACKAGE / edited)
    )
    assert (program_files.path_for("a sweep", modules) != before) == matters


def test_nothing_is_kept_once_the_source_is_newer_than_the_import(monkeypatch):
    monkeypatch.setattr(bj.provenance, "IMPORTED_AT", 0)
    assert program_files.path_for("a sweep", [batch.__name__]) is None


def test_other_peoples_code_is_not_kept(folder):
    class Own:
        pass

    assert compiles(static=Own()) and not folder.exists()


@pytest.mark.skipif(not hasattr(os, "geteuid"), reason="needs POSIX permissions")
def test_a_folder_that_others_can_write_to_is_not_read(folder):
    assert compiles() and folder.stat().st_mode & 0o777 == 0o700
    folder.chmod(0o777)
    assert compiles()


def test_a_home_that_cannot_be_written_only_costs_a_compile(folder):
    folder.parent.write_text("a file in the way")
    assert [compiles(), compiles()] == [True, True]


def test_the_limit_drops_the_least_recently_used_and_zero_turns_it_off(folder, monkeypatch):
    assert compiles(3) and compiles(4)
    size = sum(path.stat().st_size for path in folder.iterdir())
    for path in folder.iterdir():
        os.utime(path, (1, 1))
    monkeypatch.setenv("BAYESJAX_CACHE_MB", str(1.2 * size / 2**20))
    assert [compiles(3), compiles(5), compiles(3), compiles(4)] == [False, True, False, True]
    monkeypatch.setenv("BAYESJAX_CACHE_MB", "0")
    assert compiles(4)
    monkeypatch.setenv("BAYESJAX_CACHE_MB", "off")
    with pytest.warns(UserWarning, match="must be a number of megabytes"):
        assert compiles(4)
