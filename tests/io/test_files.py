"""Who may read what we write, and how much memory there is."""

import argparse
import os
import stat
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pandas as pd
import pytest

import bayesjax as bj
from bayesjax.cli.outputs import check_outputs, drawing
from bayesjax.data import memory
from bayesjax.io.files import DRAFT, write_whole
from bayesjax.io.writing import write_table

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX modes")
STORED = Path(__file__).parents[1] / "saving/format-2/panel.nc"
TABLE = pd.DataFrame({"mean": [0.5, 1.5]})


def draw(path):
    with drawing(path, 1, 1):
        pass


WRITERS = {
    "fit.nc": lambda path: bj.load(STORED).save(path),
    "fan.png": draw,
    "a.xlsx": lambda path: write_table(TABLE, path),
}


def mode_of(path):
    return stat.S_IMODE(path.stat().st_mode)


@pytest.fixture(autouse=True)
def usual_umask():
    before = os.umask(0o022)
    yield
    os.umask(before)


@pytest.fixture
def opened(monkeypatch):
    """The mode of a draft at each time that it was opened for writing."""
    modes, real = [], os.open

    def watched(path, *arguments, **options):
        descriptor = real(path, *arguments, **options)
        if DRAFT in str(path):
            modes.append(stat.S_IMODE(os.fstat(descriptor).st_mode))
        return descriptor

    monkeypatch.setattr(os, "open", watched)
    return modes


@pytest.mark.parametrize("name", WRITERS)
def test_a_file_keeps_its_mode_and_its_draft_is_private_from_the_start(tmp_path, name, opened):
    (path := tmp_path / name).touch(0o600)
    WRITERS[name](path)
    assert opened == [0o600] and mode_of(path) == 0o600 and path.stat().st_size > 10


def test_a_new_file_has_the_usual_mode_and_a_replaced_one_its_own_and_a_new_time(tmp_path):
    write_whole(path := tmp_path / "a", b"old")
    assert mode_of(path) == 0o644
    path.chmod(0o664)
    os.utime(path, (1, 1))
    write_whole(path, b"new")
    assert mode_of(path) == 0o664 and path.stat().st_mtime > 1


def test_a_pipe_is_written_to_and_read_from(tmp_path):
    os.mkfifo(pipe := tmp_path / "a.csv.gz")
    with ThreadPoolExecutor(1) as thread:
        thread.submit(write_table, TABLE.rename_axis("firm"), pipe)
        assert bj.read_table(pipe)["mean"].tolist() == [0.5, 1.5] and pipe.is_fifo()


def test_only_a_draft_that_was_abandoned_is_removed(tmp_path):
    for name, age in {f"{DRAFT}killed": 4000, f"{DRAFT}live": 60, ".mine": 4000}.items():
        (tmp_path / name).write_text("some")
        os.utime(tmp_path / name, (time.time() - age,) * 2)
    write_whole(tmp_path / "a", b"new")
    assert {path.name for path in tmp_path.iterdir()} == {f"{DRAFT}live", ".mine", "a"}


def test_a_link_leads_to_the_file_whose_mode_is_kept(tmp_path):
    (target := tmp_path / "a.csv").touch(0o640)
    (link := tmp_path / "b.csv").symlink_to(target)
    write_table(TABLE, link)
    assert link.is_symlink() and mode_of(target) == 0o640 and target.stat().st_size


@pytest.mark.skipif(sys.platform == "win32" or os.geteuid() != 0, reason="gives a file away")
@pytest.mark.parametrize("may_change_group", [True, False])
def test_the_groups_rights_never_pass_to_another_group(tmp_path, monkeypatch, may_change_group):
    def refuse(*_):
        raise PermissionError

    (path := tmp_path / "a").touch(0o640)
    os.chown(path, 1234, 4321)
    if not may_change_group:
        monkeypatch.setattr(os, "chown", refuse)
    write_whole(path, b"new")
    expected = (1234, 4321, 0o640) if may_change_group else (0, os.getegid(), 0o600)
    assert (path.stat().st_uid, path.stat().st_gid, mode_of(path)) == expected


def test_one_file_under_two_names_is_not_overwritten(tmp_path):
    (data := tmp_path / "data.csv").write_text("a,b\n")
    (tmp_path / "other.csv").hardlink_to(data)
    with pytest.raises(ValueError, match="is also an input"):
        check_outputs(argparse.Namespace(file=data, output=tmp_path / "other.csv"))
    with pytest.raises(ValueError, match="is named for two outputs"):
        check_outputs(argparse.Namespace(output=tmp_path / "out.csv", save=tmp_path / "OUT.csv"))


@pytest.mark.parametrize(
    ("listed", "limits"),
    [
        ("0::/", {"memory.max": 2**20}),
        ("0::/slurm/job/step", {"slurm/job/step/memory.max": "max", "slurm/job/memory.max": 2**20}),
        ("4:memory:/docker/abc\n1:cpu:/\n0::/", {"memory/memory.limit_in_bytes": 2**20}),
    ],
)
def test_a_containers_limit_is_the_limit(tmp_path, monkeypatch, listed, limits):
    files = {f"sys/fs/cgroup/{name}": size for name, size in limits.items()}
    for name, text in (files | {"proc/self/cgroup": listed}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.delenv(memory.VARIABLE, raising=False)
    monkeypatch.setattr(memory, "ROOT", tmp_path)
    assert memory.memory_limit() == 2**20
    monkeypatch.setenv(memory.VARIABLE, "2")
    assert memory.memory_limit() == 2**31
