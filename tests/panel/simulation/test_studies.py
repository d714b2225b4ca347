"""The ready-made panel studies, from the command line: locally, after a kill, and on Dask."""

import io
import json
import shutil
import signal
import subprocess
import sys
import time
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesjax as bj
from bayesjax.cli import main
from bayesjax.montecarlo import read_results
from bayesjax.panel.laws.predictive import Predictive
from bayesjax.panel.simulation import studies
from tests.monte_carlo_error import Z
from tests.montecarlo.test_study import wait_for_batches

pytestmark = pytest.mark.slow

PANELS = 24
ARGUMENTS = (
    f"montecarlo --design skewed --panels {PANELS} --predictors Flat Homog --units 200".split()
)
COMMAND = [sys.executable, "-m", "bayesjax", *ARGUMENTS]


@pytest.fixture
def start():
    """Starts processes, and kills what is left of them afterwards."""
    processes = []

    def start(*command):
        processes.append(subprocess.Popen(command, stdout=subprocess.PIPE, text=True))
        return processes[-1]

    yield start
    for process in processes:
        process.kill()
        process.wait()


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    with redirect_stdout(table := io.StringIO()), redirect_stderr(progress := io.StringIO()):
        assert not main([*ARGUMENTS, "--out", str(folder), "--workers", "1"])
    assert f"{PANELS} of {PANELS}" in progress.getvalue()
    return table.getvalue(), folder


def test_the_table_summarises_the_stored_rows(unbroken, capsys):
    text, folder = unbroken
    results = read_results(folder)
    table = bj.panel.study_table(results)
    mse, lps = (
        results.pivot(index="replication", columns="predictor", values=v) for v in ("mse", "lps_n")
    )
    gap = lps["Homog"] - lps["Oracle"]
    assert table.loc["Homog", "mse"] == pytest.approx(
        100 * (mse["Homog"].mean() / mse["Oracle"].mean() - 1)
    )
    assert table.loc["Homog", ["lps_n", "lps_n_se"]].tolist() == pytest.approx(
        [gap.mean(), stats.sem(gap)]
    )
    statistic = stats.ttest_rel(lps["Oracle"], lps["Flat"]).statistic
    assert table.loc["Oracle", "ag_pvalue"] == pytest.approx(2 * stats.norm.sf(statistic))
    assert f"{gap.mean():.2f}***" in text and text.startswith(
        f"Design skewed: {PANELS} panels, N = 200"
    )

    assert main([*ARGUMENTS, "--out", str(folder), "--seed", "1"]) == 2
    printed = capsys.readouterr()
    assert not printed.out and "seed is 0 there and 1 here" in printed.err


@pytest.mark.calibration
def test_after_sigkill_the_same_command_gives_the_same_table(unbroken, start, tmp_path):
    process = start(*COMMAND, "--out", tmp_path)
    wait_for_batches(tmp_path, 1)
    process.send_signal(signal.SIGKILL)
    process.wait()
    assert read_results(tmp_path)["replication"].nunique() < PANELS
    assert start(*COMMAND, "--out", tmp_path).communicate(timeout=300)[0] == unbroken[0]


@pytest.mark.calibration
def test_a_cluster_that_loses_a_worker_gives_the_local_table(unbroken, start, tmp_path):
    import distributed

    contact, folder = tmp_path / "scheduler.json", tmp_path / "study"
    local = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
    start(
        sys.executable,
        "-m",
        "distributed.cli.dask_scheduler",
        "--port",
        "0",
        "--scheduler-file",
        contact,
        *local,
    )
    deadline = time.monotonic() + 120
    while not (contact.exists() and contact.read_text().rstrip().endswith("}")):
        assert time.monotonic() < deadline, "the scheduler did not start"
        time.sleep(0.1)
    address = json.loads(contact.read_text())["address"]
    worker = (
        sys.executable,
        "-m",
        "distributed.cli.dask_worker",
        address,
        "--nthreads",
        "1",
        "--no-nanny",
        *local,
    )
    victim, _ = start(*worker, "--name", "victim"), start(*worker)
    with distributed.Client(address, set_as_default=False) as client:
        client.wait_for_workers(2, timeout=120)
        study = start(*COMMAND, "--out", folder, "--scheduler", address)
        wait_for_batches(folder, 1)
        assert all(client.processing().values())  # Both workers hold batches.
    victim.kill()
    assert read_results(folder)["replication"].nunique() < PANELS
    assert study.communicate(timeout=300)[0] == unbroken[0]


def test_a_failed_fit_is_counted_and_spares_the_other_predictors(monkeypatch):
    study = bj.panel.study("bimodal", ["Flat", "Homog"], n_units=200, draws=20)
    rows = [study.replicate(0), study.replicate(1)]
    model = studies._model

    def failing(simulation, predictor, priors):
        if predictor == "Homog":
            raise FloatingPointError("beta is not finite")
        return model(simulation, predictor, priors)

    monkeypatch.setattr(studies, "_model", failing)
    results = pd.concat([*rows, study.replicate(2)]).assign(error=None)
    table = bj.panel.study_table(results)
    assert table["failed"].to_dict() == {"Oracle": 0, "Flat": 0, "Homog": 1}
    assert table["not_converged"].to_dict() == {"Oracle": 0, "Flat": 3, "Homog": 2}
    assert table["beta_not_converged"].equals(table["not_converged"])
    assert np.isfinite(table["mse"]).all() and "beta is not finite" in results["failure"].iloc[-1]


def test_a_folder_in_format_1_is_still_the_same_study(tmp_path, recwarn):
    folder = shutil.copytree(
        Path(__file__).parents[2] / "montecarlo/format-1-panel", tmp_path / "study"
    )
    study = bj.panel.study(
        "skewed", ["Homog"], n_units=50, priors=bj.panel.Priors(effect_scale=2.0)
    )
    table = bj.panel.study_table(study.run(2, folder))
    assert list(table.index) == ["Oracle", "Homog"] and not table["failed"].any()


def test_a_sweep_is_its_settings_studies_in_one_folder(tmp_path, capsys):
    options = ["--predictors", "Homog", "--units", "200", "--sweep", "beta=0.2,0.5", "sigma2=1,4"]
    command = ["montecarlo", "--design", "normal", "--out", str(tmp_path / "a"), "--workers", "1"]
    assert main([*command, *options, "--panels", "3", "--plot", str(tmp_path / "a.png")]) == 0
    assert "Design normal: 3 panels, N = 200, T = 6, default" in capsys.readouterr().out
    table = bj.panel.study_table(read_results(tmp_path / "a"))
    alone = bj.panel.study("normal", "Homog", n_units=200, beta=0.5, sigma2=4)
    rows = pd.concat(map(alone.replicate, range(3))).assign(error=None)
    pd.testing.assert_frame_equal(table.loc[0.5, 4], bj.panel.study_table(rows), check_names=False)
    # With effects of variance one, the oracle's error is sigma2 plus its doubt of the effect.
    assert table.loc[(0.5, 4, "Oracle"), "mse"] == pytest.approx(4.4, rel=Z * np.sqrt(2 / 600))
    assert main([*command, *options[:-1], "--panels", "3"]) == 2 and (tmp_path / "a.png").exists()


def test_the_chain_loss_is_what_more_draws_would_gain():
    rng, units = np.random.default_rng(0), 200_000
    law, actual = (
        Predictive(rng.normal(0, 0.3, (20, units)), np.ones((20, 1))),
        rng.normal(0, 1.09**0.5, units),
    )
    gains = stats.norm.logpdf(actual, 0, 1.09**0.5) - law.logpdf(actual)
    loss = studies._monte_carlo_loss(SimpleNamespace(_predictive=law), actual)
    assert abs(loss / units - gains.mean()) < Z * stats.sem(gains)


def test_one_far_outcome_does_not_blow_up_the_chain_loss():
    law = Predictive(np.zeros((2, 1)), np.array([[0.1], [1.0]]))
    halves = stats.norm.logpdf(2, 0, [0.1, 1])
    loss = studies._monte_carlo_loss(SimpleNamespace(_predictive=law), np.array([2.0]))
    assert loss == pytest.approx(halves[1] - np.log(2) - halves.mean())


def test_bad_arguments_are_refused_before_anything_runs():
    with pytest.raises(ValueError, match="Did you mean 'NP-R'"):
        bj.panel.study("skewed", ["NPR"])
    with pytest.raises(bj.DataError, match="too few periods"):
        bj.panel.study("general", n_periods=1)
