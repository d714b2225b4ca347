"""The methods of a panel fit that carry it to a paper: effects, scenarios and checks."""

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from bayesjax.data.frames import label_order
from bayesjax.data.labels import short
from bayesjax.data.memory import check_memory
from bayesjax.errors import check_choice, check_count, check_finite, check_flag, check_level
from bayesjax.panel.analysis import checks, columns, in_sample, marginal, plots, scenarios
from bayesjax.panel.forecasts import futures
from bayesjax.panel.forecasts.by_unit import groups_of
from bayesjax.panel.forecasts.origin import Lacking
from bayesjax.panel.problem import Problem
from bayesjax.panel.refitting import FitOfUnits
from bayesjax.results.fit import outcome_name

if TYPE_CHECKING:
    from matplotlib.axes import Axes

USUAL_DRAWS, FEWER_DRAWS, CHECKED_DRAWS = 1000, 400, 600
LEVELS = {"5%": 0.05, "50%": 0.5, "95%": 0.95}


class Analyses(FitOfUnits):
    """All results are in the data's units, whatever the family, transform and bounds."""

    _problem: Problem
    _named_absent: set[str]

    def response(
        self,
        covariate: Hashable,
        horizon: int = 10,
        change: float = 1.0,
        permanent: bool = True,
        *,
        draws: int = USUAL_DRAWS,
        seed: int = 0,
    ) -> xr.DataArray:
        """The mean change in the outcome after a change in a covariate.

        Each unit goes on from its last outcomes twice, with the same shocks. The covariates and
        the period effect stay at their last values, apart from the change.

        Args:
            covariate: A column, which acts through all the terms that use it; a level, such as
                "region[south]"; or a formula's term.
            horizon: The last period to follow. The change comes in period zero.
            change: In the covariate's units. For a dummy, a change of one is from 0 to 1.
            permanent: Whether the change lasts. Otherwise it is for one period.
            draws: The most posterior draws to use.
            seed: Fixes the shocks.

        Returns:
            An array with the dimensions (sample, horizon).

        Raises:
            ValueError: If you name a term, and other terms are made of the same column.

        Examples:
            >>> wages = bj.datasets.load("wagepan")
            >>> model = bj.PanelModel(wages, "lwage", "nr", "year", common=["union"])
            >>> model.fit(progress=False).response("union", horizon=4).sizes["horizon"]
            5
        """
        problem = self._problem
        is_column = columns.named(problem, covariate) is not None
        name = str(covariate) if is_column else scenarios.covariate_named(problem, covariate)
        check_count("horizon", horizon, 0)
        check_finite("change", change)
        check_flag("permanent", permanent)
        selected, steps = self._checked_draws(draws, seed), problem.layout.steps(horizon)
        check_memory(
            1e5 * steps * len(problem.layout.covariate_lags), "This response", "Lower horizon."
        )
        values = scenarios.response(
            problem, selected, name, steps, change, permanent, seed, 0, is_column
        )
        coords = {
            "sample": np.arange(len(values)),
            "horizon": np.arange(steps + 1) * problem.layout.direct,
        }
        return xr.DataArray(
            values, coords, tuple(coords), outcome_name(problem.layout.y, tuple(coords))
        )

    def plot_response(
        self,
        covariate: Hashable,
        horizon: int = 10,
        change: float = 1.0,
        permanent: bool = True,
        *,
        level: float = 0.9,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw the median of `response`, with a pointwise band.

        Args:
            covariate: A column, or a formula's term.
            horizon: The last period to follow.
            change: In the covariate's units.
            permanent: Whether the change lasts.
            level: The probability of the band.
            ax: The axes to draw on; by default those of a new figure.

        Returns:
            The axes that were drawn on.
        """
        check_level(level)
        values = self.response(covariate, horizon, change, permanent)
        title = (
            f"A {'permanent' if permanent else 'one-period'} change of {change:g} in {covariate}"
        )
        return plots.response(values, title, level, ax)

    def long_run(
        self, *, change: float = 1.0, draws: int | None = None, seed: int = 0
    ) -> pd.DataFrame:
        """Where the `response` to a permanent change in each covariate settles.

        Args:
            change: In each covariate's units.
            draws: The most posterior draws to use. The default is 4,000 for a linear model, and 400
                where paths must be simulated.
            seed: Fixes the shocks.

        Returns:
            A row per covariate, with the 5%, 50% and 95% quantiles over the draws that are stable,
            and their share `p_stable`. There is no mean, since that need not exist.

        Warns:
            DataWarning: If more than 1% of the draws are not stable, or if terms of a formula are
                left out because they are made of the same column.
        """
        problem, rows = self._problem, {}
        check_finite("change", change)
        if not all(term.has_long_run for term in problem.terms):
            raise ValueError(
                "Each unit's level wanders in this model, so it has no long run. Use response, or "
                "fit with history=0."
            )
        usual = 4 * USUAL_DRAWS if scenarios.is_linear(problem) else FEWER_DRAWS
        selected = self._checked_draws(usual if draws is None else draws, seed)
        is_stable = scenarios.stable(problem, selected)
        selected = {name: values[is_stable] for name, values in selected.items()}
        for name in scenarios.separate_regressors(problem):
            values = (
                scenarios.long_run(problem, selected, name, change, seed)
                if is_stable.any()
                else [np.nan]
            )
            rows[name] = [*np.quantile(values, list(LEVELS.values())), is_stable.mean()]
        return pd.DataFrame.from_dict(rows, "index", float, [*LEVELS, "p_stable"]).rename_axis(
            "covariate"
        )

    def marginal_effects(self, *, draws: int = USUAL_DRAWS) -> pd.DataFrame:
        """The average effect of each lag and covariate on the outcome, over the fitted rows.

        It is a derivative; or the change from 0 to 1 in a dummy, and to the next value in the lag
        of a discrete outcome. So a binary outcome's first row is its state dependence. It is per
        unit of a column of the data, through all the terms that use it, as with Stata's `margins`.
        A category has a row for each level, against its base.

        Args:
            draws: The most posterior draws to use.

        Returns:
            A row per column and lag, with the mean, sd and quantiles of its effect on the outcome's
            mean. An ordinal outcome also has the mean effect on each category's probability.
        """
        problem, rows = self._problem, {}
        data_columns = columns.computed(problem)
        if data_columns:
            regressors = columns.apart_from(problem, data_columns)
        else:
            regressors = scenarios.separate_regressors(problem)
        labels = problem.family.labels
        for name, (mean, *others) in marginal.average_effects(
            problem, self._checked_draws(draws, 0), regressors, data_columns
        ):
            shares = {
                f"P({short(label)})": own.mean() for label, own in zip(labels, others, strict=False)
            }
            rows[name] = dict(_described(mean[:, None]).iloc[0]) | shares
        table = pd.DataFrame.from_dict(rows, "index")
        return table.rename_axis(index="coef", columns=problem.family.event(problem.layout.y))

    def contrast(
        self,
        future: Any,
        baseline: Any = None,
        horizon: int | None = None,
        *,
        by: pd.Series | Mapping[Hashable, Hashable] | Literal["all"] | None = None,
        weights: pd.Series | Mapping[Hashable, float] | None = None,
        how: Literal["mean", "sum"] = "mean",
        absent: Literal["skip", "carry"] = "skip",
        draws: int = USUAL_DRAWS,
        seed: int = 0,
    ) -> pd.DataFrame:
        """How much higher the expected outcome is in one scenario than in another.

        Both have the same parameters and the same shocks, so what they share cancels.

        Args:
            future: The covariates' values after the last period, as in `forecast`.
            baseline: Another such frame. By default the covariates stay at their last values.
            horizon: The period to compare, counted from the last. By default it is the furthest
                that the scenarios determine: their last period, plus the covariates' lag.
            by: Maps every unit to its group, or "all" for one group. By default each unit is apart.
            weights: A number for every unit, as in `Forecast.aggregate`.
            how: "mean" or "sum", over a group.
            absent: As in `forecast`.
            draws: The most posterior draws to use.
            seed: Fixes the shocks.

        Returns:
            A row per unit or group, with the difference's mean, sd and quantiles, the
            probability `p_positive` that it is above zero, and the `time` that is compared.

        Raises:
            DataError: If covariates are missing, or a scenario contradicts the data.
        """
        problem = self._problem
        if horizon is not None:
            check_count("horizon", horizon, 1)
        check_choice("absent", absent, ("skip", "carry"))
        if not (problem.layout.covariate_names or problem.layout.exposure):
            raise ValueError(
                "The model has no covariates to change. Fit it with common= or varying=."
            )
        selected, grid = self._checked_draws(draws, seed), problem.sample.grid
        first, second = (futures.prepared(problem, grid, own) for own in (future, baseline))
        if horizon is None:
            steps = max(scenarios.length(problem, frame) for frame in (first, second))
        else:
            steps = problem.layout.steps(horizon)
        lacking = Lacking(absent == "carry", named=self._named_absent)
        units, values = scenarios.contrast(problem, selected, (first, second), steps, seed, lacking)
        if by is not None or weights is not None or how != "mean":
            groups, units = groups_of(
                units, None if isinstance(by, str) and by == "all" else by, weights, how
            )
            values = groups.sums(values)
        time = problem.layout.label(int(problem.sample.periods[-1]) + steps)
        table = _described(values).assign(p_positive=np.mean(values > 0, axis=0), time=time)
        return table.set_axis(units).rename_axis(columns=problem.family.event(problem.layout.y))

    def fitted(self) -> pd.Series:
        """Each fitted outcome's mean given its past and its unit's effects, over the draws.

        Returns:
            A Series by unit and time.
        """
        return in_sample.by_row(
            self._problem,
            in_sample.fitted_means(self._problem, self._select(FEWER_DRAWS)),
            "fitted",
        )

    def residuals(self, seed: int = 0) -> pd.Series:
        """Quantile residuals, which are independent standard normals if the model is right.

        They are taken at one posterior draw, since averaging over the draws would shrink them.

        Args:
            seed: Picks the draw, and a point within the probability of a discrete value or a bound.

        Returns:
            A Series by unit and time.
        """
        values = in_sample.quantile_residuals(
            self._problem, self._checked_draws(FEWER_DRAWS, seed), seed
        )
        return in_sample.by_row(self._problem, values, "residual")

    def replicate(self, n: int = 100, seed: int = 0) -> xr.DataArray:
        """Panels that the fitted model might have given.

        Each is simulated forward from the units' first outcomes, with the data's covariates and
        gaps. Categories appear as the numbers that they count as in a mean.

        Args:
            n: The number of panels.
            seed: The same seed gives the same panels.

        Returns:
            An array with the dimensions (sample, time, unit), which is NaN where the data are.
        """
        check_count("n", n, 1)
        problem, units = self._problem, self._problem.sample.grid.units
        check_memory(
            24.0 * n * len(units) * len(problem.sample.periods), f"{n:,} replicas", "Lower n."
        )
        selected, order = self._checked_draws(n, seed), label_order(units)
        selected = {name: np.resize(own, (n, *own.shape[1:])) for name, own in selected.items()}
        coords = {
            "sample": np.arange(n),
            "time": pd.Index(problem.layout.labels(problem.sample.periods)),
            "unit": units[order].rename("unit"),
        }
        values = in_sample.replicas(problem, selected, seed, order)
        return xr.DataArray(
            values, coords, tuple(coords), outcome_name(problem.layout.y, tuple(coords))
        )

    def check(self, n: int = CHECKED_DRAWS, seed: int = 0) -> pd.DataFrame:
        """Where the model fails: statistics of the data, beside those of `replicate`'s panels.

        Args:
            n: The most replicas.
            seed: Fixes them.

        Returns:
            A row per statistic, with its `observed` value, the 5% and 95% quantiles of the
            replicas, and a two-sided `p`. The model `fails` where that is below 0.01, and `try`
            then names a remedy.
        """
        check_count("n", n, 1)
        table = checks.observed_and_replicated(self._problem, self._checked_draws(n, seed), seed)
        return checks.summarised(self._problem, table)

    def plot_check(
        self, n: int = CHECKED_DRAWS, seed: int = 0, *, ax: "Axes | None" = None
    ) -> "Axes":
        """Draw where each statistic of `check` lies among the replicas.

        Args:
            n: The most replicas.
            seed: Fixes them.
            ax: The axes to draw on; by default those of a new figure.

        Returns:
            The axes that were drawn on.
        """
        return plots.checks(self.check(n, seed), ax)


def _described(values: np.ndarray) -> pd.DataFrame:
    """A row per column of (draw, column) values."""
    quantiles = {name: np.quantile(values, level, axis=0) for name, level in LEVELS.items()}
    return pd.DataFrame({"mean": values.mean(axis=0), "sd": values.std(axis=0), **quantiles})
