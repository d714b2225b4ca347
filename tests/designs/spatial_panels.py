"""Simulated spatial panels, and how often their 90% intervals hold the truth."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

import bayesjax as bj
from bayesjax.errors import silenced

BURN_IN, NEIGHBOURS = 100, 5
HALF_WIDTH = 1.645  # of a normal 90% interval


@dataclass(frozen=True)
class Design:
    """y = rho W y + x + theta W x + tau y.L1 + eta W y.L1 + effects + errors, in plain NumPy."""

    periods: int
    units: int = 100
    rho: float = 0.5
    error_rho: float = 0.0
    theta: float = 0.0
    tau: float = 0.0
    eta: float = 0.0
    second_rho: float | None = None  # in every other period, on another map
    is_binary: bool = False
    lost: float = 0.0  # the share of rows that are dropped at random
    leaving: float = 0.0  # the share of units that enter late or leave early
    options: dict[str, Any] = field(default_factory=dict)
    effect_sd: float = 1.0
    log_sd_spread: float = 0.35  # the sd of the logs of the units' sds
    x_persistence: float = 0.0
    x_trend_sd: float = 0.0  # of each unit's slope in time
    x_rho: float = 0.0  # the spatial correlation of x
    lacks_x_only: bool = False  # The rows that are lost keep their outcomes.
    is_growth: bool = False  # The outcome is the change in y, and y.L1 is passed as "level".
    offset: float = 0.0  # added to y

    def simulate(self, seed: int) -> tuple[pd.DataFrame, Any]:
        rng, size = np.random.default_rng(seed), self.units
        length = self.periods + (bool(self.tau) and not self.is_growth)
        maps = [nearest_neighbours(size, map_seed) for map_seed in (1, 2)]
        if self.is_binary:
            maps = [(links + links.T > 0) / 8 for links in maps]
        effects = rng.normal(0, self.effect_sd, size)
        has_one_variance = self.options.get("variances") == "common"
        sd = np.exp(rng.normal(0, 0 if has_one_variance else self.log_sd_spread, size))
        trends = rng.normal(0, self.x_trend_sd, size)
        multipliers = [_multiplier(self.rho, maps[0]), _multiplier(self.second_rho or 0, maps[1])]
        of_errors, of_x = _multiplier(self.error_rho, maps[0]), _multiplier(self.x_rho, maps[0])
        y, wandering, rows = np.zeros(size), np.zeros(size), []
        for period in range(-BURN_IN, length):
            regime, last = period % 2 * (self.second_rho is not None), y
            wandering = self.x_persistence * wandering + of_x @ rng.normal(size=size)
            x = effects / 2 + trends * period + wandering
            mean = x + self.tau * y + maps[regime] @ (self.theta * x + self.eta * y) + effects
            mean += rng.normal() * (self.options.get("fixed_effects") == "both")
            y = multipliers[regime] @ (mean + of_errors @ rng.normal(0, sd))
            outcome = {"y": y - last, "level": last} if self.is_growth else {"y": y + self.offset}
            keys = {"unit": np.arange(size), "time": period}
            rows.append(keys | outcome | {"x": x, "a": 1 - regime, "b": regime})
        data = pd.concat(map(pd.DataFrame, rows[BURN_IN:]), ignore_index=True)
        rng = np.random.default_rng(0)  # Each number of missing cells would compile anew.
        is_kept = rng.random(len(data)) >= self.lost
        is_kept |= data["time"] == data["unit"] % self.periods + bool(self.tau)
        cuts = rng.integers(1, max(2, length // 2), size) * (rng.random(size) < self.leaving)
        from_end = np.where(data["unit"] % 2, data["time"], length - 1 - data["time"])
        is_kept &= from_end >= cuts[data["unit"]]
        data = data.assign(x=data["x"].where(is_kept)) if self.lacks_x_only else data[is_kept]
        labelled = dict(zip("ab", map(pd.DataFrame, maps), strict=True))
        return data, labelled["a"] if self.second_rho is None else labelled

    def model(self, seed: int) -> bj.SpatialPanelModel:
        data, weights = self.simulate(seed)
        terms = {
            "durbin": bool(self.theta),
            "dynamic": bool(self.tau) and not self.is_growth,
            "error": bool(self.error_rho) or None,
        }
        x = ["level", "x"] if self.is_growth else "x"
        return bj.SpatialPanelModel(
            data, "y", x, unit="unit", time="time", weights=weights, **terms | self.options
        )


def nearest_neighbours(size: int, seed: int) -> np.ndarray:
    """Of random points in a square, with rows that add up to one."""
    points = np.random.default_rng(seed).uniform(size=(size, 2))
    ranks = np.linalg.norm(points[:, None] - points, axis=2).argsort(axis=1).argsort(axis=1)
    return ((ranks > 0) & (ranks <= NEIGHBOURS)) / NEIGHBOURS


def _multiplier(rho: float, matrix: np.ndarray) -> np.ndarray:
    return np.linalg.inv(np.eye(len(matrix)) - rho * matrix)


def intervals(design: Design, seed: int, by_likelihood: bool) -> dict[str, tuple[float, bool]]:
    """Each parameter's error, and whether its interval covers."""
    model = design.model(seed)
    if by_likelihood:
        found = model.mle().summary()
        centre, half = found["estimate"], HALF_WIDTH * found["se"]
        table = pd.DataFrame({"mean": centre, "5%": centre - half, "95%": centre + half})
    else:
        # A sweep that draws missing values takes ten times as long.
        length = {"draws": 400, "warmup": 100, "chains": 1} if design.lost or design.leaving else {}
        table = model.fit(seed=seed, progress=False, **length).summary()
    table = table.rename(lambda name: name.removeprefix("beta[").removesuffix("]"))
    table = table.rename({"rho[W": "rho", "rho[a": "rho", "y.L1": "tau", "level": "tau"})
    tau = design.tau - design.is_growth
    truth = {"rho": design.rho, "error_rho": design.error_rho, "tau": tau, "x": 1}
    return {
        name: (row["mean"] - truth[name], row["5%"] <= truth[name] <= row["95%"])
        for name, row in table.iterrows()
        if name in truth
    }


def coverage(design: Design, panels: int, by_likelihood: bool = False) -> pd.DataFrame:
    """The rows `bias` and `coverage`, with a column for each parameter."""
    with silenced():
        found = [intervals(design, seed, by_likelihood) for seed in range(panels)]
    means = {name: np.mean([panel[name] for panel in found], axis=0) for name in found[0]}
    return pd.DataFrame(means, ["bias", "coverage"])
