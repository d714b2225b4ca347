"""Other forecasters of a (unit, period) table, wrapped as forecasts so that they score alike."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import optimize, stats

from bayesjax.panel import Forecast
from bayesjax.panel.laws.predictive import Predictive


def lag_pairs(wide: pd.DataFrame) -> pd.DataFrame:
    """Each outcome whose previous year is observed, with that lag and its unit's row number."""
    lagged = wide.reindex(columns=wide.columns - 1)
    units = np.repeat(np.arange(len(wide)), wide.shape[1])
    return pd.DataFrame({"unit": units, "y": np.ravel(wide), "lag": np.ravel(lagged)}).dropna()


def as_forecast(wide: pd.DataFrame, predictive: Predictive, columns: np.ndarray) -> Forecast:
    time = int(wide.columns[-1]) + 1
    return Forecast(
        predictive.select(columns), wide.index[columns], time, "y", wide.iloc[columns].T
    )


def pooled_student(wide: pd.DataFrame) -> Forecast:
    """A pooled AR(1) with Student-t errors, by maximum likelihood."""
    pairs = lag_pairs(wide)
    centre, unit = pairs["y"].mean(), pairs["y"].std()
    y, lag = ((pairs[name].to_numpy() - centre) / unit for name in ("y", "lag"))

    def loss(p: np.ndarray) -> float:
        return -stats.t.logpdf(y, 1 + np.exp(p[3]), p[0] * lag + p[1], np.exp(p[2])).mean()

    line = np.polyfit(lag, y, 1)
    start = [*line, np.log(np.std(y - np.polyval(line, lag))), 1.0]
    slope, intercept, log_scale, log_df = optimize.minimize(loss, start).x
    last = wide.iloc[:, -1].to_numpy()
    location = centre + slope * (last - centre) + unit * intercept
    predictive = Predictive(
        location[None], np.array([[unit * np.exp(log_scale)]]), np.array([[1 + np.exp(log_df)]])
    )
    return as_forecast(wide, predictive, np.flatnonzero(~np.isnan(last)))


def bayesm(wide: pd.DataFrame, rescaled: bool) -> Forecast:
    """R's `rhierLinearMixture`, with an intercept, a slope and a variance per unit.

    Its default priors suit data of order one. `rescaled` fits them to the data's scale instead.
    """
    pairs, last = lag_pairs(wide), wide.iloc[:, -1].to_numpy()
    centre = pairs["y"].mean() if rescaled else 0.0
    pairs[["y", "lag"]] -= centre
    with tempfile.TemporaryDirectory() as folder:
        pairs.to_csv(Path(folder, "pairs.csv"), index=False)
        script = Path(__file__).with_name("bayesm.R")
        subprocess.run(
            ["Rscript", script, folder, str(rescaled).upper()], check=True, capture_output=True
        )
        drawn = np.fromfile(Path(folder, "draws.bin"))
    fitted = pairs["unit"].unique()
    intercept, slope, variance = np.full((3, len(drawn) // (3 * len(fitted)), len(wide)), np.nan)
    intercept[:, fitted], slope[:, fitted], variance[:, fitted] = drawn.reshape(3, -1, len(fitted))
    location = centre + intercept + slope * (last - centre)
    return as_forecast(
        wide, Predictive(location, np.sqrt(variance)), np.flatnonzero(~np.isnan(location[0]))
    )
