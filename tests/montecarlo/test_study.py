import enum
import json
import re
import shutil
import signal
import subprocess
import sys
import threading
import time
from contextlib import suppress
from functools import partial
from pathlib import Path

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pyarrow.parquet as pq
import pytest
from scipy import sparse, stats

import bayesjax as bj
from bayesjax import DataError
from bayesjax.montecarlo import Study, read_results
from bayesjax.montecarlo.identity import describe, differences
from tests.montecarlo import toy
from tests.saving.examples import MODELS
from tests.trends.helpers import COV, ESTIMATES

pytestmark = pytest.mark.slow

STUDY = Study(toy.simulate, toy.evaluate, seed=3)


def expected(count, study=STUDY):
    return pd.concat(map(study.replicate, range(count)), ignore_index=True)


def assert_results(found, count):
    assert found["error"].isna().all()
    pd.testing.assert_frame_equal(found.drop(columns="error"), expected(count))


def wait_for_batches(folder, count):
    deadline = time.monotonic() + 120
    while len(list(folder.glob("batch-*"))) < count:
        assert time.monotonic() < deadline, "no batch was written"
        time.sleep(0.02)


def test_a_replication_depends_on_the_seed_and_its_index_alone(tmp_path, in_threads):
    assert_results(STUDY.run(7, tmp_path, workers=1), 7)
    files = set(tmp_path.iterdir())
    assert_results(STUDY.run(40, tmp_path), 40)
    assert files < set(tmp_path.iterdir())
    files = set(tmp_path.iterdir())
    assert_results(STUDY.run(12, tmp_path), 12)
    assert files == set(tmp_path.iterdir())
    assert expected(40)["value"].is_unique
    assert not expected(3).equals(expected(3, Study(toy.simulate, toy.evaluate, seed=4)))

    about = json.loads(pq.read_metadata(next(tmp_path.glob("*.parquet"))).metadata[b"bayesjax"])
    assert about["settings"]["seed"] == 3 and about["versions"]["numpy"] == np.__version__


def test_a_folder_may_be_named_from_home(tmp_path, in_threads, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    assert_results(STUDY.run(2, "~/study", workers=1), 2)
    assert (tmp_path / "study" / "study.json").exists()
    assert_results(read_results("~/study"), 2)


def test_different_settings_and_foreign_folders_are_refused(tmp_path, in_threads):
    STUDY.run(1, tmp_path, workers=1)
    for other, message in [
        (Study(toy.simulate, toy.evaluate), "seed is 3 there and 0 here"),
        (Study(partial(toy.simulate, size=5), toy.evaluate, seed=3), "size is 20 there and 5 here"),
        (Study(toy.simulate, toy.evaluate, seed=3, settings={"grid": np.ones(3)}), "grid is None"),
    ]:
        with pytest.raises(DataError, match=message):
            other.run(2, tmp_path)
    next(tmp_path.glob("*.parquet")).write_bytes(b"half a file")
    with pytest.raises(DataError, match=r"is damaged\. Delete it"):
        STUDY.run(2, tmp_path)
    (tmp_path / "study.json").write_text('{"format": 99}')
    with pytest.raises(DataError, match="Upgrade bayesjax"):
        read_results(tmp_path)
    (tmp_path / "study.json").unlink()
    with pytest.raises(DataError, match="holds other files"):
        STUDY.run(2, tmp_path)


@pytest.mark.parametrize(
    ("fate", "message"), [("raises", "an unlucky sample"), ("dies", "process died")]
)
def test_a_failure_is_recorded_and_the_rest_go_on(fate, message, tmp_path, request):
    if fate == "raises":
        request.getfixturevalue("in_threads")
    first = Study(toy.simulate, lambda data, seed: {"first": data[0]}, seed=3)
    firsts = expected(8, first).set_index("replication")["first"]
    unlucky, limit = [firsts.idxmax()], firsts.nlargest(2).min()
    with pytest.warns(RuntimeWarning, match=message):
        results = Study(
            toy.simulate, partial(toy.evaluate_badly, fate=fate, limit=limit), seed=3
        ).run(8, tmp_path, workers=1)
    assert results.dropna(subset="error")["replication"].tolist() == unlucky
    lucky = expected(8).query("replication not in @unlucky")
    assert results.dropna(subset="value")["value"].tolist() == lucky["value"].tolist()


def test_failed_replications_are_tried_again(tmp_path, in_threads):
    needed = tmp_path / "needed.txt"
    study = Study(
        toy.simulate, lambda data, seed: needed.read_text() and toy.evaluate(data, seed), seed=3
    )
    with pytest.warns(RuntimeWarning, match="2 replications failed"):
        study.run(2, tmp_path / "study", workers=1)
    needed.write_text("now it is there")
    assert_results(study.run(2, tmp_path / "study", workers=1), 2)


def test_a_killed_study_resumes_to_the_same_results(tmp_path, in_threads):
    command = [sys.executable, "-m", "tests.montecarlo.toy", "30", tmp_path]
    with subprocess.Popen(command, stderr=subprocess.PIPE) as process:
        wait_for_batches(tmp_path, 2)
        process.send_signal(signal.SIGKILL)
        process.communicate(timeout=60)  # Returns only once the workers have let go of the pipe.
    assert 0 < read_results(tmp_path)["replication"].nunique() < 30
    assert_results(toy.SLOW.run(30, tmp_path), 30)


def test_a_folder_in_format_1_opens_and_extends(tmp_path, in_threads, recwarn):
    folder = shutil.copytree(Path(__file__).parent / "format-1", tmp_path / "study")
    stored = read_results(folder)
    assert stored["replication"].tolist() == [0, 0, 1, 1]
    pd.testing.assert_frame_equal(STUDY.run(3, folder, workers=1)[:4], stored)
    manifest = json.loads((folder / "study.json").read_text())
    assert "evaluate" in manifest["code"]
    assert manifest["versions"] == stored.attrs["versions"]


class Design(enum.Enum):
    A, B = range(2)


def test_settings_that_differ_only_inside_are_told_apart():
    def model(seed):
        sim = bj.spatial.simulate(seed=seed)
        return bj.SpatialPanelModel(sim.data, "y", unit="unit", time="time", weights=sim.weights)

    for make in (
        Design,
        lambda n: pd.Timestamp(2000 + n, 1, 1),
        lambda n: pd.Period("2000Q1") + n,
        lambda n: sparse.eye_array(3, k=n),
        lambda n: jax.jit(lambda x: x + n),
        lambda n: stats.Normal(mu=n, sigma=1),
        lambda n: stats.multivariate_normal(cov=[[1, n / 2], [n / 2, 1]]),
        lambda n: stats.norm(n),
        np.random.default_rng,
        np.random.RandomState,
        jax.random.key,
        model,
    ):
        stored = json.loads(json.dumps(describe(make(0))))
        np.random.normal()
        assert not differences(stored, describe(make(0))) and differences(stored, describe(make(1)))


def test_rounding_and_the_first_releases_coarser_record_do_not_part_studies():
    values = np.random.default_rng(0).normal(size=1000)
    assert not differences(describe([values, 0.1]), describe([values * (1 + 1e-14), 0.1 + 1e-16]))
    assert differences(describe(values), describe(values + 1e-5 * (np.arange(1000) == 7)))
    assert not differences("Generator(PCG64)", describe(np.random.default_rng(1)))
    assert not differences({"type": "Normal"}, describe(stats.Normal(mu=1, sigma=1)))


def test_a_lost_scheduler_is_named(tmp_path):
    from distributed import Client

    client = Client(processes=False, n_workers=1, dashboard_address=None, timeout=3)
    try:
        closing = threading.Timer(1, lambda: client.sync(client.cluster.scheduler.close))
        closing.start()
        with pytest.raises(ConnectionError, match=r"scheduler was lost.*run the study again"):
            toy.SLOW.run(500, tmp_path, client=client, progress=False)
    finally:
        with suppress(TimeoutError):  # Dask may wait in vain for the scheduler that we closed.
            client.close()


def test_a_worker_takes_lambdas_and_the_callers_precision_and_each_failure_stands_alone():
    def evaluate(x, seed):
        if seed % 3 == 1:  # The fit on the error need not be able to leave the worker.
            raise bj.ConvergenceError("The chains disagree.", threading.Lock())
        return {"x": x, "positive": bool(x > 0)} | ({"unstorable": {}} if seed % 3 else {})

    study = Study(lambda seed: jax.random.normal(jax.random.key(seed)), evaluate)
    with jax.enable_x64(True), pytest.warns(RuntimeWarning, match="2 replications failed"):
        results = study.run(3, workers=1, progress=False)
        good = results[results["error"].isna()]
        assert good["x"].item() == study.replicate(good.index[0])["x"].item()
    assert results["replication"].tolist() == [0, 1, 2] and results["x"].count() == 1
    assert "ConvergenceError: The chains disagree." in set(results["error"].dropna())
    assert (~good["positive"]).item() == (good["x"].item() <= 0)


@pytest.mark.stored_seed
def test_a_model_bound_to_a_study_of_format_1_is_known_again():
    """The file has the settings that the first release recorded for these models."""
    own_prior = bj.trends.RandomWalk(scale=dist.HalfNormal(1.0))
    models = {kind: build() for kind, build in MODELS.items()}
    models["hyperpriors"] = bj.ParallelTrendsModel(ESTIMATES, COV, -1, own_prior)
    stored = json.loads(Path(__file__).with_name("format-1-models.json").read_text())
    # Hashes and floats are exact, so they vary with the processor.
    rounding = re.compile(
        r"\w+ is ('sha256:\w+'|-?\d+\.\d+) there and ('sha256:\w+'|-?\d+\.\d+) here"
        r"|\w+ has other values"
    )
    for kind, model in models.items():
        found = differences(stored[kind], describe(model))
        assert [line for line in found if not rounding.fullmatch(line)] == [], kind
        assert differences([describe(model)], describe([model])) == []
    assert differences(stored["svar"], describe(models["sign-restricted"]))
