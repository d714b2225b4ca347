"""A covariate that responds to past outcomes is refused, and an exogenous one is not."""

import numpy as np
import pytest
from scipy import stats

import bayesjax as bj
from bayesjax.cli import main
from bayesjax.errors import silenced
from tests.panel import helpers


def world(seed, response, units=300, periods=8):
    """x has no effect. It is persistent, goes with the effects, and responds to z's shocks."""
    rng = np.random.default_rng(seed)
    effects, scales = rng.normal(size=(2, units)), np.exp(0.3 * rng.normal(size=units))
    states = [np.zeros((3, units))]
    for _ in range(periods + 20):
        shocks = scales * rng.standard_t(6, (2, units))
        x = 0.5 * effects[1] + response * shocks[1] + 0.5 * rng.normal(size=units)
        states.append(0.5 * states[-1] + np.vstack([effects + shocks, x]))
    y, z, x = np.array(states[-periods:]).swapaxes(0, 1)
    return helpers.long(y, z=z, x=x, w=rng.normal(size=x.shape))


def model(data, y=("y", "z"), common=("w", "x"), **switches):
    with silenced():
        return bj.PanelVAR(data, list(y), "id", "year", common=list(common), **switches)


def with_holes(data):
    data = data.sample(frac=0.95, random_state=0)
    return data.assign(y=data["y"].mask(np.arange(len(data)) % 30 == 0))


@pytest.mark.parametrize("switches", [{}, {"lags": 2}, {"time_effects": False}])
@pytest.mark.parametrize("spoil", [lambda data: data, with_holes])
def test_the_covariate_and_the_outcome_are_named(switches, spoil):
    data = spoil(world(0, 0.5))
    with pytest.raises(bj.DataError, match=r"of 'x' go with the shocks of 'z'.*exogenous=\['x'\]"):
        model(data, **switches)
    assert "y, z:" in repr(model(data, exogenous="x", **switches))
    assert "y, z, x:" in repr(model(data, ["y", "z", "x"], ["w"], **switches))
    assert "y, z:" in repr(model(spoil(world(0, 0)), **switches))


def test_a_covariate_of_the_same_period_is_tested_too():
    data = world(0, 0.5)
    later = data.assign(x=data.groupby("id")["x"].shift()).dropna()
    with pytest.raises(bj.DataError, match="Later values of 'x'"):
        model(later, covariate_lag=0)


def test_an_update_refuses_feedback_that_only_its_rows_reveal():
    data = world(0, 0.5)
    early = data[data["id"] < 20]  # Too few units for the test.
    with silenced():
        unaware = model(early).fit(10, 10, 1, progress=False)
        with pytest.raises(bj.DataError, match=r"of 'x' go with .* Fit a new PanelVAR"):
            unaware.update(data)
        aware = model(data[data["id"] < 280], exogenous="x").fit(10, 10, 1, progress=False)
        assert "300 units" in repr(aware.update(data))


def test_exogenous_names_covariates_of_several_outcomes(tmp_path, capsys):
    with pytest.raises(ValueError, match="A name in exogenous"):
        model(world(0, 0), exogenous="z")
    world(0, 0.5).to_csv(file := tmp_path / "in.csv", index=False)
    command = ["forecast", str(file), "--unit", "id", "--time", "year", "--common", "w", "x"]
    assert main([*command, "--y", "y", "z", "--exogenous", "w"])
    assert "Later values of 'x'" in capsys.readouterr().err
    assert main([*command, "--y", "y", "--exogenous", "x"])
    assert "use --predetermined" in capsys.readouterr().err


@pytest.mark.calibration
@pytest.mark.parametrize(("units", "rate"), [(30, 0.01), (300, 0.002)])
def test_an_exogenous_covariate_is_seldom_refused(units, rate):
    refused = 0
    for seed in range(300):
        try:
            model(world(seed, 0, units))
        except bj.DataError as error:
            refused += "feedback" in str(error)
    print(units, refused)
    assert refused <= stats.binom.ppf(0.995, 300, rate)
