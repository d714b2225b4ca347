"""Simulated spatial panels, and how often their 90% intervals hold the truth."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

import bayesjax as bj
from bayesjax.errors import silenced

BURN_IN = 30


@dataclass(frozen=True)
class Design:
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

    def simulate(self, seed: int) -> tuple[pd.DataFrame, Any]:
        rng, size, length = np.random.default_rng(seed), self.units, self.periods + bool(self.tau)
        maps = [bj.spatial.simulate(n_units=size, seed=n).weights.toarray() for n in (1, 2)]
        if self.is_binary:
            maps = [(own + own.T > 0) / 8 for own in maps]
        effects, sd = rng.normal(size=size), np.ones(size)
        if self.options.get("variances") != "common":
            sd = np.exp(rng.normal(0, 0.35, size))
        filters = [
            np.linalg.inv(np.eye(size) - own * w)
            for own, w in zip((self.rho, self.second_rho or 0), maps, strict=True)
        ]
        spread, y, rows = np.linalg.inv(np.eye(size) - self.error_rho * maps[0]), 0 * effects, []
        for period in range(-BURN_IN, length):
            regime = period % 2 * (self.second_rho is not None)
            x, common = (
                rng.normal(effects / 2),
                rng.normal() * (self.options.get("fixed_effects") == "both"),
            )
            mean = (
                x + self.tau * y + maps[regime] @ (self.theta * x + self.eta * y) + effects + common
            )
            y = filters[regime] @ (mean + spread @ rng.normal(0, sd))
            rows.append(
                {"unit": range(size), "time": period, "y": y, "x": x, "a": 1 - regime, "b": regime}
            )
        data = pd.concat(map(pd.DataFrame, rows[BURN_IN:]), ignore_index=True)
        is_kept = rng.random(len(data)) >= self.lost
        is_kept |= data["time"] == data["unit"] % self.periods + bool(self.tau)
        cuts = rng.integers(1, max(2, length // 2), size) * (rng.random(size) < self.leaving)
        from_end = np.where(data["unit"] % 2, data["time"], length - 1 - data["time"])
        data = data[is_kept & (from_end >= cuts[data["unit"]])]
        labelled = [pd.DataFrame(own) for own in maps]
        return data, labelled[0] if self.second_rho is None else dict(
            zip("ab", labelled, strict=True)
        )

    def model(self, seed: int) -> bj.SpatialPanelModel:
        data, weights = self.simulate(seed)
        terms = {"durbin": bool(self.theta), "dynamic": bool(self.tau), "lag": bool(self.rho)}
        terms["error"] = bool(self.error_rho) or None
        return bj.SpatialPanelModel(
            data, "y", "x", unit="unit", time="time", weights=weights, **terms | self.options
        )


def intervals(design: Design, seed: int, by_likelihood: bool) -> dict[str, tuple[float, bool]]:
    """Each parameter's error, and whether its interval covers."""
    model, first = design.model(seed), "rho[W]" if design.second_rho is None else "rho[a]"
    truth = {
        first: design.rho,
        "error_rho": design.error_rho,
        "beta[y.L1]": design.tau,
        "beta[x]": 1,
    }
    if by_likelihood:
        table = model.mle().summary().rename({"rho": first, "y.L1": "beta[y.L1]", "x": "beta[x]"})
        centre, half = table["estimate"], 1.645 * table["se"]
        table = pd.DataFrame({"mean": centre, "5%": centre - half, "95%": centre + half})
    else:
        table = model.fit(600, 150, 1, seed, progress=False).summary()
    return {
        "rho" if name == first else name: (row["mean"] - true, row["5%"] <= true <= row["95%"])
        for name, true in truth.items()
        if name in table.index
        for row in [table.loc[name]]
    }


def coverage(design: Design, panels: int, by_likelihood: bool = False) -> pd.DataFrame:
    with silenced():
        found = [intervals(design, seed, by_likelihood) for seed in range(panels)]
    means = {name: np.mean([own[name] for own in found], axis=0) for name in found[0]}
    return pd.DataFrame(means, ["bias", "coverage"])
