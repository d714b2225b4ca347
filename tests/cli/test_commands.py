import io
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayesjax as bj
from bayesjax.cli import _parser, main
from bayesjax.mcmc import runner
from bayesjax.results import convergence
from tests.panel import helpers

COLUMNS = ["--y", "y", "--unit", "id", "--time", "year"]
SIMPLE = ["--effects", "normal", "--variances", "common", "--shocks", "normal", "--no-time-effects"]
PLAIN = [*SIMPLE, "--plain"]


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs the command in a folder that holds panel.csv, whose ids have leading zeros."""
    data = helpers.panel()
    data.assign(id=data["id"].map("{:03}".format)).to_csv(tmp_path / "panel.csv", index=False)
    monkeypatch.chdir(tmp_path)

    def run(*arguments, input=""):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(input.encode())))
        return subprocess.CompletedProcess(arguments, main(arguments), *capsys.readouterr())

    return run


def test_an_input_is_not_overwritten_under_another_spelling(run, tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("HOME", str(tmp_path))
    assert main(["forecast", "panel.csv", *COLUMNS, "--output=~/panel.csv"])
    assert "is also an input" in capsys.readouterr().err


@pytest.mark.filterwarnings("always::bayesjax.DataWarning", "always::bayesjax.ConvergenceWarning")
def test_forecast_writes_what_the_library_gives(run, tmp_path):
    result = run("forecast", "panel.csv", *COLUMNS, *PLAIN, "--common", "x", "-o", "out.csv")
    assert (result.returncode, result.stdout) == (0, "") and "beta[x]" in result.stderr
    written = pd.read_csv(tmp_path / "out.csv", dtype={"id": str}).set_index("id")
    expected = helpers.model(helpers.panel(), common="x").fit(progress=False).forecast().to_frame()
    pd.testing.assert_frame_equal(written, expected.rename(index="{:03}".format).assign(year=1996))

    printed = run("forecast", "panel.csv", *COLUMNS, *PLAIN, "--common", "x", "--quiet")
    assert printed.stderr == ""
    pd.testing.assert_frame_equal(
        pd.read_csv(io.StringIO(printed.stdout), dtype={"id": str}).set_index("id"), written
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["absent.csv", *COLUMNS], "Cannot read absent.csv"),
        (["panel.csv", *COLUMNS, "--common", "xx"], "Did you mean 'x'?"),
        (["panel.csv", *COLUMNS, "--draws", "-5"], "--draws must be"),
        (["panel.csv", *COLUMNS, "-o", "panel.csv"], "would be overwritten"),
        (["panel.csv", "--update", "a.json", "-o", "a.json"], "would be overwritten"),
        (["panel.csv", *COLUMNS, "-o", "nowhere/out.csv"], "does not exist"),
        (["panel.csv", "--unit", "id"], "--y and --time, or use --wide"),
        (["panel.csv", *COLUMNS, "--quantiles", "5", "95"], "strictly between 0 and 1"),
        (["panel.csv", *COLUMNS, "--plot", "fan.txt"], "must end in .png"),
        (["panel.csv", *COLUMNS, "-o", "a", "--save", "a"], "named for two outputs"),
        (["panel.csv", *COLUMNS, "-o", "out.sav"], "End its name in .csv"),
        (
            ["panel.csv", *COLUMNS, *PLAIN, "--common", "x", "--horizon", "2"],
            "as --future, a frame",
        ),
        (["panel.csv", *COLUMNS, "--transform", "log"], "lines ("),
    ],
)
def test_bad_input_gets_one_message(run, arguments, message, capsys):
    assert main(["forecast", *arguments]) == 2
    printed = capsys.readouterr()
    assert message in printed.err and (printed.err.count("\n"), printed.out) == (1, "")


@pytest.mark.filterwarnings("always")
def test_an_untidy_file_on_a_windows_console(tmp_path, monkeypatch, capsys):
    data = helpers.panel().drop(6).assign(state="Łódź", q=lambda own: (own["year"] + 2) % 4 + 1)
    data.assign(year=(data["year"] + 2) // 4 + 1500).to_csv(tmp_path / "a.csv", index=False)
    console = io.TextIOWrapper(io.BytesIO(), "ascii", newline="\r\n", write_through=True)
    monkeypatch.setattr(sys, "stdout", console)
    monkeypatch.setattr("os.linesep", "\r\n")
    options = ["--y", "y", "--unit", "state,id", "--time", "year,q", "--draws", "20", *PLAIN]
    assert main(["forecast", str(tmp_path / "a.csv"), *options]) == 0
    lines = console.buffer.getvalue().decode().split("\r\n")
    assert lines[1].startswith("Łódź / 0,") and lines[1].endswith(",1999Q3")
    said = capsys.readouterr().err
    assert said.count("Leave out --draws") == 1
    assert "Warning: " not in said


@pytest.mark.parametrize(
    ("message", "worded"),
    [
        ("Use transform='log', or lower=0.", "Use --transform log, or --lower 0."),
        ("Use predetermined=['a b', 'c'].", "Use --predetermined 'a b' c."),
        ("time_effects=False or wide=True", "--no-time-effects or --wide"),
        ("Raise warmup and draws (with thin)", "Raise --warmup and --draws (with --thin)"),
        ("Leave out draws, so that", "Leave out --draws, so that"),
        ("Use pandas.to_datetime(data['t'], unit=..., origin=...).", None),
        ("The unit's 'covariate_lag' has lags in thin.csv", None),
        ("Try priors=bayesjax.panel.Priors(components=40).", None),
    ],
)
def test_messages_name_flags(message, worded):
    messages = _parser().parse_args(["forecast", "a", "--unit", "a"]).messages
    assert messages.with_flags(message) == (worded or message)


@pytest.mark.filterwarnings("always")
def test_a_wide_table_in_levels_from_standard_input(run, tmp_path):
    data = helpers.panel().assign(y=lambda d: 2 ** d["y"])
    text = data.pivot(index="id", columns="year", values="y").to_csv()
    options = ["--horizon", "2", "--all-steps", "--quantiles", "0.1", "0.5", "--save", "fit.nc"]
    result = run(
        "forecast",
        "-",
        "--wide",
        "--unit",
        "id",
        *SIMPLE,
        "--history",
        "0",
        "--no-volatility",
        *options,
        "--plot",
        "fan.png",
        input=text,
    )
    assert result.returncode == 0 and "auto picked transform='log'" in result.stderr, result.stderr
    table = pd.read_csv(io.StringIO(result.stdout))
    assert list(table) == ["id", "mean", "sd", "q10", "q50", "time"]
    assert table[["id", "time"]][:3].to_numpy().tolist() == [[0, 1996], [0, 1997], [1, 1996]]
    medians = bj.load(tmp_path / "fit.nc").forecast(2).quantile(0.5)
    assert table["q50"][1::2].tolist() == pytest.approx(medians.tolist()) and table["q10"].min() > 0
    assert (tmp_path / "fan.png").read_bytes().startswith(b"\x89PNG")


def test_a_finished_checkpoint_gives_its_forecast_without_sampling(tmp_path, monkeypatch):
    data, checkpoint, output = (str(tmp_path / name) for name in ("a.csv", "b.nc", "c.csv"))
    helpers.panel().to_csv(data, index=False)
    fit = helpers.model(bj.read_table(data), common="x").fit(
        10, 20, 1, progress=False, checkpoint=checkpoint
    )
    flags = "--plain --common x --effects normal --variances common --shocks normal "
    flags += "--no-time-effects --warmup 20 --chains 1 --draws 10"
    monkeypatch.delattr(runner, "placement")
    others = ["--checkpoint", checkpoint, "-o", output]
    assert not main(["forecast", data, *COLUMNS, *flags.split(), *others])
    np.testing.assert_allclose(pd.read_csv(output)["mean"], fit.forecast().mean, rtol=1e-5)


def test_a_checkpoint_of_a_corrected_model_is_refused_and_kept(tmp_path, capsys):
    """The first release's command wrote this one, for a covariate and a gap."""
    stored = Path(__file__).parents[1] / "saving/format-1/command-checkpoint.nc"
    checkpoint = tmp_path / "run.nc"
    checkpoint.write_bytes(stored.read_bytes())
    helpers.panel(12).drop(8).to_csv(tmp_path / "panel.csv", index=False)
    flags = "--common x --variances common --shocks normal --no-time-effects --warmup 20 --chains 1"
    options = [*flags.split(), "--checkpoint", str(checkpoint)]
    assert main(["forecast", str(tmp_path / "panel.csv"), *COLUMNS, *options]) != 0
    assert "corrected since" in capsys.readouterr().err
    assert checkpoint.read_bytes() == stored.read_bytes()
    assert "1 row after a gap, used only as lags" in repr(bj.load(checkpoint))


@pytest.fixture
def never_converging(run, monkeypatch):
    """No run is long enough, and each ends after its first round."""
    monkeypatch.setattr(convergence, "SMALLEST_ESS", 10**6)
    monkeypatch.setattr(convergence, "MOST_DRAWS", 1)


def test_chains_that_do_not_converge_give_no_forecasts_and_keep_their_draws(
    never_converging, capsys
):
    command = ["forecast", "panel.csv", *COLUMNS, *PLAIN, "--quiet", "--plot", "fan.png"]
    assert main(command) == 3
    printed = capsys.readouterr()
    assert not printed.out and printed.err.count("\n") == 1 and "`fit`" not in printed.err
    assert "No forecasts were written" in printed.err and "use --save" in printed.err

    keeping = ["-o", "out.csv", "--save", "fit.nc", "--checkpoint", "run.nc"]
    assert main([*command, *keeping]) == 3
    assert "The draws are in run.nc and fit.nc." in capsys.readouterr().err
    assert sorted(path.name for path in Path().iterdir()) == ["fit.nc", "panel.csv", "run.nc"]
    fit = bj.load("fit.nc")
    assert not fit.converged and fit.posterior.equals(bj.load("run.nc").posterior)

    Path("fit.nc").write_text("an earlier fit")
    assert main([*command, "--save", "fit.nc"]) == 3
    assert Path("fit.nc").read_text() == "an earlier fit"
    assert bj.load("fit-unconverged.nc").posterior.equals(fit.posterior)


def test_a_backtest_that_lacks_a_fit_fails(never_converging, capsys):
    assert (
        main(
            [
                "backtest",
                "panel.csv",
                *COLUMNS,
                *PLAIN,
                "--common",
                "x",
                "--origins",
                "1",
                "--quiet",
            ]
        )
        == 3
    )
    printed = capsys.readouterr()
    assert "pooled t" in printed.out and "have not converged" in printed.err


@pytest.mark.parametrize("formula", ["y ~ lag(y) + lag(x)", "np.log(size) ~ lag(np.sqrt(h))"])
def test_a_formulas_fit_is_updated(formula, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    data = helpers.panel().assign(size=lambda rows: np.exp(rows["y"]))
    past, wave = data[data["year"] < 1995], data[data["year"] == 1995]
    switches = bj.panel.PREDICTORS["Param"] | {"lags": 1}
    model = bj.PanelModel.from_formula(formula, past, unit="id", time="year", **switches)
    fit = model.fit(300, 200, 2, progress=False)
    fit.save("fit.nc")
    wave.to_csv("wave.csv", index=False)
    command = ["forecast", "wave.csv", "--update", "fit.nc", "-o", "out.csv", "--quiet"]
    if "np." in formula:
        assert main(command) == 2
        assert "If you trust that file, add --evaluate-formula" in capsys.readouterr().err
        command += ["--evaluate-formula", "--y", "size"]
    assert main(command) == 0
    expected = fit.update(wave).forecast().mean
    np.testing.assert_allclose(pd.read_csv("out.csv")["mean"], expected, rtol=1e-6)


def test_backtest_prints_the_table_and_writes_the_scores(run, tmp_path, capsys):
    flags = "--common x --origins 1 --predictors Param -o scores.csv --plot scores.svg"
    assert main(["backtest", "panel.csv", *COLUMNS, *PLAIN, *flags.split()]) == 0
    assert "relative to plain" in capsys.readouterr().out
    scores = pd.read_csv(tmp_path / "scores.csv")
    assert scores["model"].tolist() == ["plain", "Param", "pooled t", "history t", "no change"]
    assert (scores["time"] == 1995).all() and (tmp_path / "scores.svg").exists()


@pytest.mark.calibration
def test_the_demo_scores_auto_above_a_pooled_regression(run, tmp_path):
    result = run("demo", "--draws", "300", "--warmup", "300", "--chains", "2")
    assert result.returncode == 0, result.stderr
    rows = result.stdout.split("\n\n")[1].splitlines()[1:]
    log_scores = [float(row[20:].split()[1]) for row in rows]
    assert rows[0].startswith("bayesjax auto") and log_scores[0] > log_scores[1]
    assert (tmp_path / "bayesjax-demo.png").read_bytes().startswith(b"\x89PNG")


def test_the_command_starts_and_finds_a_mistake_in_its_flags_with_nothing_heavy_imported():
    command = [sys.executable, "-X", "importtime", "-m", "bayesjax", "forecast", "--lags", "two"]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 2 and "invalid int value" in result.stderr
    assert not re.search(r"\| +(jax|pandas|matplotlib)$", result.stderr, re.MULTILINE)
