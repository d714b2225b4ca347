"""Fits that go on until they have converged."""

import pickle
import weakref

import numpy as np
import pytest
import xarray as xr

import bayesjax as bj
from bayesjax.cli import main
from bayesjax.mcmc import runner
from bayesjax.mcmc.draws import Draws
from bayesjax.resources import NO_COLLECTION
from bayesjax.results import convergence, netcdf
from tests.panel import helpers
from tests.saving.examples import MODELS

MODEL = helpers.model(helpers.panel(), "Param", common="x")
SHORT = {"draws": 100, "warmup": 100, "chains": 2, "progress": False}


def test_the_draws_are_those_of_one_run_of_that_length(capsys):
    fit = MODEL.fit(**SHORT | {"progress": True}, until_ess=600, log_likelihood=True)
    table, length = fit.summary(), fit.posterior.sizes["draw"]
    assert length > 100 and table["ess_bulk"].min() >= 600 and table["r_hat"].max() <= 1.01
    assert f"Going on to {length:,} draws per chain, for " in capsys.readouterr().err
    whole = MODEL.fit(**SHORT | {"draws": length}, log_likelihood=True)
    xr.testing.assert_equal(fit.posterior, whole.posterior)
    xr.testing.assert_equal(fit.idata["log_likelihood"]["y"], whole.idata["log_likelihood"]["y"])
    assert fit.extend(5, progress=False).posterior.sizes["draw"] == length + 5


def test_draws_is_the_least_and_twenty_times_it_the_most():
    assert MODEL.fit(**SHORT | {"draws": 4000}, until_ess=10).posterior.sizes["draw"] == 4000
    with pytest.warns(bj.ConvergenceWarning, match=r"beta.*That is after 20 draws per chain"):
        assert not MODEL.fit(**SHORT | {"draws": 1}, until_ess=1e6).converged
    with pytest.warns(bj.ConvergenceWarning, match=r"After 2,000 draws.*size of 1e\+06.*beta"):
        assert MODEL.fit(**SHORT, until_ess=1e6).converged


@pytest.mark.parametrize("kind", ["spatial", "svar", "sign-restricted"])
def test_with_no_draws_a_fit_converges_and_stops_soon_after(kind):
    fit = MODELS[kind]().fit(progress=False)
    assert fit._judged["ess_bulk"].min() >= 400 and fit._judged["r_hat"].max() <= 1.01
    assert fit._judged["ess_bulk"].min() < 2500
    assert fit.extend(5, progress=False).converged


@pytest.fixture
def chains_apart(monkeypatch):
    """Each chain reports its own beta, as if it sat in a mode of its own."""
    add = Draws.add

    def shifted(self, chains, start, stop, records, *given):
        beta = np.asarray(records.trace["beta"]) + 5 * chains.start
        moved = records._replace(trace=records.trace | {"beta": beta})
        add(self, chains, start, stop, moved, *given)

    monkeypatch.setattr(Draws, "add", shifted)


def test_chains_that_cannot_converge_raise_early_and_keep_their_draws(chains_apart, tmp_path):
    with pytest.raises(bj.ConvergenceError, match=r"R-hat is above 1.05 for.*modes") as caught:
        MODEL.fit(warmup=100, chains=2, progress=False, checkpoint=tmp_path / "run.nc")
    fit = pickle.loads(pickle.dumps(caught.value)).fit
    assert not fit.converged and fit.posterior.sizes["draw"] < convergence.MOST_DRAWS / 2
    xr.testing.assert_equal(bj.load(tmp_path / "run.nc").posterior, fit.posterior)
    with pytest.warns(bj.ConvergenceWarning, match="R-hat is above"):
        fit.extend(5, progress=False)
    with pytest.warns(bj.ConvergenceWarning, match="R-hat is above.*Leave out draws"):
        MODEL.fit(**SHORT)


def test_an_update_is_as_open_ended_as_its_fit(tmp_path):
    data = helpers.panel()
    is_new = data["id"] == data["id"].max()
    model = helpers.model(data[~is_new], "Param", common="x")
    model.fit(warmup=100, chains=2, progress=False).save(tmp_path / "fit.nc")
    updated = bj.load(tmp_path / "fit.nc").update(data[is_new])
    assert updated._draws.settings.until_ess == 400 and updated._judged["ess_bulk"].min() >= 400
    assert model.fit(**SHORT).update(data[is_new]).posterior.sizes["draw"] == SHORT["draws"]


def test_a_checkpoint_of_a_later_round_resumes_to_the_same_draws(tmp_path, monkeypatch):
    expected, right = MODEL.fit(**SHORT, until_ess=1500), convergence.next_length

    def interrupt_the_third_round(settings, least, table):
        if settings.draws > least:
            raise KeyboardInterrupt
        return right(settings, least, table)

    with monkeypatch.context() as patch:
        patch.setattr(convergence, "next_length", interrupt_the_third_round)
        with pytest.raises(KeyboardInterrupt) as caught:
            MODEL.fit(**SHORT, until_ess=1500, checkpoint=tmp_path / "run.nc")
    stopped = caught.value.fit
    assert 100 < stopped.posterior.sizes["draw"] < expected.posterior.sizes["draw"]
    resumed = MODEL.fit(**SHORT, until_ess=1500, checkpoint=tmp_path / "run.nc")
    xr.testing.assert_equal(resumed.posterior, expected.posterior)


def test_independent_draws_of_a_sign_restricted_var_go_on_too():
    fit = MODELS["sign-restricted"]().fit(**SHORT, until_ess=500)
    assert fit.posterior.sizes["draw"] >= 250 and fit._judged["ess_bulk"].min() >= 500


@pytest.mark.parametrize("bad", [0, -1, np.nan, "400", True])
def test_a_target_must_be_a_positive_number(bad):
    with pytest.raises(ValueError, match="until_ess must be a positive number"):
        MODEL.fit(until_ess=bad)


@pytest.mark.parametrize(
    ("command", "flags", "expected"),
    [
        (command, *case)
        for command in ("forecast", "backtest")
        for case in [
            ([], (250, 400)),
            (["--draws", "1000"], (1000, None)),
            (["--draws", "50", "--until-ess", "200"], (50, 200)),
        ]
    ],
)
def test_the_commands_go_on_unless_they_are_told_the_draws(
    command, flags, expected, tmp_path, monkeypatch
):
    class Seen(BaseException):
        pass

    def stop(self, settings, *_, **__):
        raise Seen(settings.draws, settings.until_ess)

    monkeypatch.setattr(bj.PanelModel, "_sample", stop)
    helpers.panel(periods=8).to_csv(tmp_path / "panel.csv")
    with pytest.raises(Seen) as caught:
        main(
            [
                command,
                str(tmp_path / "panel.csv"),
                "--y",
                "y",
                "--unit",
                "id",
                "--time",
                "year",
                *flags,
            ]
        )
    assert caught.value.args == expected


def test_later_rounds_do_not_read_their_own_checkpoint(tmp_path, monkeypatch):
    """It would hold the draws and the data a second time."""
    with monkeypatch.context() as patch:
        patch.delattr(netcdf, "read")
        fit = MODEL.fit(**SHORT, until_ess=600, checkpoint=tmp_path / "run.nc")
    assert fit.posterior.sizes["draw"] > SHORT["draws"]
    xr.testing.assert_equal(bj.load(tmp_path / "run.nc").posterior, fit.posterior)


def test_a_checkpoint_holds_on_to_no_state(tmp_path, monkeypatch):
    """Python seldom looks for cycles during a fit, and a million units' states take 0.5 GiB."""
    written, write = [], netcdf.write

    def watched(path, kind, contents, *others):
        written.append(weakref.ref(next(iter(contents["draws"].states[0].values()))))
        write(path, kind, contents, *others)

    monkeypatch.setattr(netcdf, "write", watched)
    monkeypatch.setattr(runner, "CHECKPOINT_SECONDS", 0)
    monkeypatch.setattr(runner, "CHECKPOINT_RATIO", 0)
    with NO_COLLECTION:
        MODEL.fit(**SHORT, until_ess=600, checkpoint=tmp_path / "run.nc")
        assert len(written) > 3 and not any(own() is not None for own in written[:-1])
