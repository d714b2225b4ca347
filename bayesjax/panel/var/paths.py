"""A panel VAR's law of motion.

The common trend is forecast from the periods' levels, by the laws that `PanelModel` averages over.
Each unit's distance from that trend follows the VAR.
"""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy.special import ndtri, stdtr

from bayesjax.panel.forecasts.paths import Motion
from bayesjax.panel.laws.predictive import CommonShock
from bayesjax.panel.terms.trend_laws import WINDOW, Steps, next_steps
from bayesjax.panel.var.problem import Problem


class JointLaw(NamedTuple):
    """One period, in standard units."""

    problem: Problem
    means: np.ndarray  # (draw, K, N)
    shock: CommonShock  # (draw, K): the trend's last, which the means include

    def values(self, simulated: np.ndarray) -> np.ndarray:
        """(draw, K, N) outcomes in the data's units."""
        pairs = zip(self.problem.scalings, simulated.swapaxes(0, 1), strict=True)
        return np.stack(
            [scaling.layout.family.observed(scaling.outcome(y)) for scaling, y in pairs], 1
        )


@dataclass(frozen=True)
class JointPaths(Motion):
    """The units remember their (draw, K * lags, N) distances from the trend, newest first."""

    problem: Problem

    BY_UNIT: ClassVar[tuple[str, ...]] = ("effects", "scales", "drawn")

    @property
    def _rows_at_once(self) -> int:
        """Its products of matrices gain nothing from smaller blocks."""
        return len(self.draws["effects"])

    def _common(self, rng: np.random.Generator) -> Steps:
        """The trend's levels to come, each (step, draw, K), from independent principal axes."""
        problem, horizon = self.problem.fitted or self.problem, len(self.periods)
        rows, intercepts = (
            problem.rows,
            self.draws["coefficients"][..., problem.places["intercepts"]],
        )
        if not problem.switches.time_effects:
            return Steps(*np.zeros((3, horizon, *intercepts.shape[:2])))
        # The intercepts take up what the covariates' means explain of the levels.
        offsets = np.pad(intercepts.mean(axis=0), ((0, 0), (problem.switches.lags, 0)), "edge")
        units = np.nanmean(abs(np.diff(rows.y + rows.levels[..., None], axis=1)), (1, 2))
        levels = (rows.levels + offsets)[:, -WINDOW - 1 :] / units[:, None]
        axes = np.linalg.eigh(np.diff(levels) @ np.diff(levels).T)[1]
        axes *= np.where(axes[0] < 0, -1, 1)  # The same draws on every machine.
        periods, loadings = np.arange(levels.shape[1]), axes.T * units
        by_axis = [
            next_steps(periods, path, horizon, len(intercepts), rng) for path in axes.T @ levels
        ]
        steps, shocks, sds = np.transpose(by_axis, (1, 3, 2, 0))
        levels = rows.levels[:, -1] + np.cumsum(steps @ loadings, axis=0)
        return Steps(levels, shocks @ loadings, np.sqrt(sds**2 @ loadings**2))

    def _period(
        self, place: int, rows: slice, past: Any, common: Steps, rng: np.random.Generator | None
    ) -> tuple[JointLaw, np.ndarray | None, Any]:
        problem, coefficients = self.problem, self.draws["coefficients"][rows]
        of = {kind: coefficients[..., places] for kind, places in problem.places.items()}
        lags = self._last_outcomes(rows) if past is None else past
        means = self._own("effects", rows) + of["initial"] @ problem.initial_terms[:, self.columns]
        means = means + of["intercepts"][..., -1:] + of["lags"] @ lags
        means += of["covariates"] @ self.start.covariates[:, place]
        level = common.values[place, rows, :, None]
        law = JointLaw(problem, means + level, CommonShock(common.shocks[place], common.sds[place]))
        if rng is None:
            return law, None, None
        sds = np.sqrt(self._own("scales", rows))[:, None]
        shocks = (
            np.linalg.cholesky(self.draws["shock_cov"][rows]) @ rng.normal(size=means.shape) * sds
        )
        if problem.switches.student:
            df = self.draws["nu"][rows, None, None]
            shocks *= np.sqrt(df / rng.chisquare(df, sds.shape))
        following = np.concatenate([means + shocks, lags[:, : -means.shape[1]]], axis=1)
        return law, law.means + shocks, lambda: following

    def _last_outcomes(self, rows: slice) -> np.ndarray:
        """As drawn where they are missing."""
        data, lags, drawn = self.problem.data, self.problem.switches.lags, self.draws["drawn"][rows]
        y = np.repeat(np.asarray(data.y)[None, :, : -lags - 1 : -1], len(drawn), axis=0)
        ages = data.y.shape[1] - 1 - data.cells[0]
        is_lag = ages < lags
        y[:, :, ages[is_lag], data.cells[1][is_lag]] = drawn[..., is_lag]
        return y[..., self.columns].swapaxes(1, 2).reshape(len(y), -1, len(self.columns))

    def residuals(self, place: int) -> np.ndarray:
        """(period, unit): one outcome's quantile residuals under the first draw."""
        data, lags = self.problem.data, self.problem.switches.lags
        draw = {name: values[0] for name, values in self.draws.items()}
        y = np.array(data.y)
        y[:, data.cells[0], data.cells[1]] = draw["drawn"]
        x = np.concatenate([*(y[:, lags - lag : -lag] for lag in range(1, lags + 1)), data.others])
        means = np.tensordot(draw["coefficients"][place], x, 1) + draw["effects"][place]
        shocks = (y[place, lags:] - means) / np.sqrt(
            draw["shock_cov"][place, place] * draw["scales"]
        )
        if self.problem.switches.student:
            shocks = -np.sign(shocks) * ndtri(stdtr(draw["nu"], -abs(shocks)))
        return np.where(data.observed, shocks, np.nan)[:, self.columns]
