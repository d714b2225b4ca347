import numpy as np
import pytest
from scipy import stats

from bayesjax import PanelModel
from bayesjax.panel import PREDICTORS, simulate
from tests.monte_carlo_error import Z

# Computed from the printed designs over 300 panels: the oracle's MSE and LPS x N, and by how
# many percent pooled and fixed-effects least squares exceed that MSE.
REFERENCE = {
    "degenerate": (0.250, -726, 0.03, 20.5),
    "skewed": (0.289, -799, 28.8, 1.6),
    "fat-tail": (0.288, -796, 29.5, 2.0),
    "bimodal": (0.271, -766, 125.8, 8.0),
    "general": (0.607, -1098),
}
PANELS = 40


def assert_near(values, reference, rounding):
    error = np.std(values, ddof=1) * np.sqrt(1 / len(values) + 1 / 300)
    assert abs(np.mean(values) - reference) < Z * error + rounding


def squared_error(forecast, actual):
    return ((forecast.mean - actual) ** 2).mean()


@pytest.mark.parametrize("design", REFERENCE)
@pytest.mark.slow
def test_the_oracle_is_calibrated_and_scores_as_computed(design):
    simulations = [simulate(design, seed=seed) for seed in range(150)]
    assert_near(
        [squared_error(s.oracle, s.actual) for s in simulations], REFERENCE[design][0], 5e-4
    )
    assert_near([s.oracle.logpdf(s.actual).sum() for s in simulations], REFERENCE[design][1], 0.5)
    probabilities = np.concatenate([s.oracle.cdf(s.actual) for s in simulations])
    assert stats.kstest(probabilities, "uniform").pvalue > 1e-5


@pytest.mark.calibration
@pytest.mark.parametrize("design", ["skewed", "degenerate", "fat-tail", "bimodal"])
def test_homog_and_flat_score_as_least_squares_does(design):
    simulations = [simulate(design, seed=seed) for seed in range(PANELS)]
    oracle = np.array([squared_error(s.oracle, s.actual) for s in simulations])
    for predictor, reference in zip(("Homog", "Flat"), REFERENCE[design][2:], strict=True):
        errors = []
        for s in simulations:
            model = PanelModel(s.data, "y", "unit", "time", **PREDICTORS[predictor])
            errors.append(
                squared_error(model.fit(1000, 20, 1, progress=False).forecast(), s.actual)
            )
        assert_near(100 * (errors - oracle) / oracle.mean(), reference, 0.05)


@pytest.mark.calibration
def test_np_r_finds_the_two_modes_that_param_misses():
    s = simulate("bimodal")
    scores = {
        name: PanelModel(s.data, "y", "unit", "time", **PREDICTORS[name])
        .fit(progress=False)
        .forecast()
        for name in ("NP-R", "Param")
    }
    # Distance from the oracle's forecast has far less noise than distance from the outcome.
    distance = {name: squared_error(forecast, s.oracle.mean) for name, forecast in scores.items()}
    assert distance["NP-R"] < distance["Param"] / 10


def test_the_frame_and_the_seed():
    s = simulate("general", n_units=7, n_periods=3, seed=5)
    assert list(s.data) == ["unit", "time", "y", "w2", "w3"] and len(s.data) == 28
    assert s.oracle.time == 4 and s.actual.index.equals(s.oracle.units)
    assert (s.data.groupby("time")["w2"].nunique() == 1).all()
    assert s.data.equals(simulate("general", 7, 3, 5).data)
    with pytest.raises(ValueError, match="Did you mean 'fat-tail'"):
        simulate("fat_tail")
