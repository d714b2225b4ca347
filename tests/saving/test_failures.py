"""A write that fails, or is cut short, loses nothing."""

import errno
import io
import multiprocessing
import os
import signal
import subprocess
import sys
import textwrap
import threading
import time
from pathlib import Path
from types import SimpleNamespace

import pytest

import bayesjax as bj
from bayesjax.results import netcdf
from tests.panel import helpers

STORED = Path(__file__).with_name("format-2") / "panel.nc"
pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals and limits")


def python(code, folder):
    setup = f"import bayesjax as bj, os, resource, signal; fit = bj.load({str(STORED)!r})\n"
    command = [sys.executable, "-c", setup + textwrap.dedent(code)]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True)


@pytest.mark.slow
def test_a_full_disk_is_an_error_that_names_the_file(tmp_path):
    code = """
        fit.save("fit.nc")
        before = open("fit.nc", "rb").read()
        for limit in range(0, len(before) - 1000, len(before) // 5):
            resource.setrlimit(resource.RLIMIT_FSIZE, (limit, resource.RLIM_INFINITY))
            try:
                fit.save("fit.nc")
            except OSError as error:
                assert error.filename == "fit.nc" and "too large" in str(error)
            else:
                raise SystemExit(f"saved within {limit} bytes")
            assert os.listdir() == ["fit.nc"] and open("fit.nc", "rb").read() == before
    """
    result = python(code, tmp_path)
    assert result.returncode == 0, result.stderr


def test_a_checkpoint_that_fails_warns_and_the_fit_goes_on(tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.warns(RuntimeWarning, match=r"checkpoint was not written.*No space.*run\.nc"):
        fit = helpers.model(helpers.panel()).fit(
            300, 200, 2, progress=False, checkpoint=tmp_path / "run.nc"
        )
    assert fit.posterior.sizes["draw"] == 300 and not list(tmp_path.iterdir())


@pytest.mark.parametrize("writes", [1, 5, 40])
def test_ctrl_c_during_save_is_raised_and_leaves_the_old_file(tmp_path, monkeypatch, writes):
    path, fit, calls = tmp_path / "fit.nc", bj.load(STORED), []
    path.write_text("old")

    class Interrupted(io.BytesIO):
        def write(self, content):
            calls.append(1)
            if len(calls) == writes:
                os.kill(os.getpid(), signal.SIGINT)
            return super().write(content)

    def as_on_a_busy_machine(self, start=threading.Thread.start):
        start(self)
        time.sleep(0.2)

    monkeypatch.setattr(threading.Thread, "start", as_on_a_busy_machine)
    monkeypatch.setattr(netcdf, "io", SimpleNamespace(BytesIO=Interrupted))
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        fit.save(path)
    signal.signal(signal.SIGINT, before)
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "old"


def fit_once(_):
    return helpers.fit(helpers.panel()).posterior.sizes["draw"]


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_worker_is_told_to_spawn():
    assert fit_once(0) == 300
    with multiprocessing.get_context("fork").Pool(1) as pool:
        result = pool.map_async(fit_once, [0])
        with pytest.raises(RuntimeError, match=r"spawn.*joblib"):
            result.get(120)
