import io
import subprocess
import sys

import pandas as pd
import pytest

from tests.panel import helpers

COLUMNS = ["--y", "y", "--unit", "id", "--time", "year"]
SIMPLE = ["--effects", "normal", "--variances", "common", "--shocks", "normal", "--no-time-effects"]


@pytest.fixture
def run(tmp_path):
    """Runs the command in a folder that holds panel.csv, whose ids have leading zeros."""
    data = helpers.panel()
    data.assign(id=data["id"].map("{:03}".format)).to_csv(tmp_path / "panel.csv", index=False)

    def run(*arguments):
        command = [sys.executable, "-m", "bayesjax", *arguments]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)

    return run


def test_an_input_is_not_overwritten_under_another_spelling(run, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    result = run("forecast", "panel.csv", *COLUMNS, "--output=~/panel.csv")
    assert result.returncode and "is also an input" in result.stderr


def test_forecast_writes_what_the_library_gives(run, tmp_path):
    result = run("forecast", "panel.csv", *COLUMNS, *SIMPLE, "--common", "x", "-o", "out.csv")
    assert (result.returncode, result.stdout) == (0, "") and "beta[x]" in result.stderr
    written = pd.read_csv(tmp_path / "out.csv", dtype={"id": str}).set_index("id")
    expected = helpers.model(helpers.panel(), common="x").fit(progress=False).forecast().to_frame()
    pd.testing.assert_frame_equal(written, expected.rename(index="{:03}".format))

    printed = run("forecast", "panel.csv", *COLUMNS, *SIMPLE, "--common", "x", "--quiet")
    assert printed.stderr == ""
    pd.testing.assert_frame_equal(
        pd.read_csv(io.StringIO(printed.stdout), dtype={"id": str}).set_index("id"), written
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["absent.csv", *COLUMNS], "Cannot read absent.csv"),
        (["panel.csv", *COLUMNS, "--common", "xx"], "Did you mean 'x'?"),
        (["panel.csv", *COLUMNS, "--draws", "-5"], "draws must be"),
        (["panel.csv", *COLUMNS, "-o", "panel.csv"], "would be overwritten"),
        (["panel.csv", *COLUMNS, "-o", "nowhere/out.csv"], "does not exist"),
    ],
)
def test_bad_input_gets_one_message(run, arguments, message):
    result = run("forecast", *arguments)
    assert (result.returncode, result.stdout) == (2, "")
    assert message in result.stderr and result.stderr.count("\n") == 1


def test_the_demo_scores_the_default_best(run, tmp_path):
    result = run("demo", "--draws", "300", "--warmup", "300", "--chains", "2")
    assert result.returncode == 0, result.stderr
    rows = result.stdout.split("\n\n")[1].splitlines()[1:]
    log_scores = [float(row[23:].split()[1]) for row in rows]
    assert rows[0].startswith("bayesjax default") and log_scores[0] > max(log_scores[1:]) + 0.1
    assert (tmp_path / "bayesjax-demo.png").read_bytes().startswith(b"\x89PNG")


def test_importing_the_package_and_the_parser_loads_nothing_heavy():
    code = "import sys, bayesjax.cli; print({'jax', 'pandas', 'matplotlib'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
