"""The results that both kinds of VAR share."""

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, ClassVar, Literal

import numpy as np
import xarray as xr

from bayesjax.data.frames import Covariate, as_names
from bayesjax.data.memory import check_memory, memory_limit
from bayesjax.data.time.calendar import Calendar
from bayesjax.errors import DataError, check_choice, check_count, listing, silenced
from bayesjax.mcmc.draws import Draws
from bayesjax.numerics import dynamics
from bayesjax.results import var_plots as plots
from bayesjax.results.fit import Variables, draw_dataset, sample_stats
from bayesjax.results.sampled import SampledFit
from bayesjax.svar.series import Series
from bayesjax.svar.volatility.laws import LAWS, NAMES, SCALE, UNLISTED

if TYPE_CHECKING:
    from matplotlib.axes import Axes

BASELINE = "baseline"
PLOTTED_DRAWS = 1000
SERIES_TYPES = {"calendar": Calendar, "covariate": Covariate, "var.series": Series}
DIMS = {"A": ("shock", "variable"), "D": ("shock",), "B": ("shock", "regressor")}


def shock_names(shocks: Iterable[Any], series: Series) -> list[str]:
    """As text. They share an axis with the other sources of a historical decomposition."""
    names = [str(name) for name in as_names(shocks)]
    sources = [*names, BASELINE, *map(str, series.columns)]
    if clashes := sorted({name for name in sources if sources.count(name) > 1}):
        raise DataError(
            f"{listing(map(repr, clashes))} names two things. The shocks, the exogenous columns "
            f"and {BASELINE!r} must all differ: rename one."
        )
    return names


def matrices(problem: Any, drawn: dict[str, np.ndarray], regressors: list[str]) -> xr.Dataset:
    """The draws of A, D and B under their labels."""
    coords = {"shock": problem.shocks, "variable": problem.series.variables}
    variables: Variables = {name: (dims, drawn[name]) for name, dims in DIMS.items()}
    return draw_dataset(variables, coords | {"regressor": regressors})


class VARFit(SampledFit):
    """Draws of A, B and D, and what follows from them."""

    _unlisted: tuple[str, ...] = ("A", "B")
    _meanings: ClassVar[dict[str, str]] = {
        "D": "the variance of each structural shock",
        "impact": "a variable's immediate response to a shock of one standard deviation",
        "relevance": "the correlation of a shock with the news in its instrument",
    }
    _has_prior = False

    def __init__(
        self, problem: Any, draws: Draws, sampler: str, drawn: xr.Dataset, title: str, notes: list
    ) -> None:
        self._problem, self._draws, self._sampler = problem, draws, sampler
        self._series: Series = problem.series
        self._law = LAWS.get(problem.volatility)
        coords = {"period": self._series.labels(), "variable": self._series.variables}
        if self._law is not None:
            names = [name for name in NAMES if name in draws.trace]
            scales = {name: (("period",) * (name == SCALE), draws.trace[name]) for name in names}
            drawn = drawn.assign(draw_dataset(scales, coords))
            self._unlisted += tuple(name for name in UNLISTED if name in names)
            notes = [
                f"With {self._law.title}, each period's shocks are multiplied by its scale. A "
                f"shock of one standard deviation is that of {self._law.typical}.",
                *notes,
            ]
        groups = {
            "posterior": drawn,
            "sample_stats": sample_stats(draws.stats),
            "observed_data": xr.Dataset({"y": (("period", "variable"), self._series.y)}, coords),
        }
        super().__init__(groups, title, [*problem.notes, *notes, *draws.notes])

    def irf(
        self,
        horizon: int = 20,
        cumulative: bool = False,
        *,
        scale: Literal["unit", "sd"] = "unit",
        prior: bool = False,
        thin: int = 1,
    ) -> xr.DataArray:
        """Impulse responses, with dimensions (chain, draw, horizon, variable, shock).

        Args:
            horizon: The last period; 0 is the impact.
            cumulative: Add up the responses, which gives levels for data in growth rates.
            scale: "unit" for u_i = 1, or "sd" for a shock of one standard deviation.
            prior: Use draws from the prior instead of the posterior.
            thin: Use one draw in this many.

        Returns:
            Draws of each variable's response to each shock.
        """
        check_count("horizon", horizon, 0)
        check_choice("scale", scale, ("unit", "sd"))
        form = self._form(prior, thin, (horizon + 1) * len(self._series.variables))
        values = dynamics.responses(form, horizon, scale == "sd", cumulative)
        return self._labelled("response", values, thin, horizon=np.arange(horizon + 1))

    def fevd(
        self, horizon: int = 20, cumulative: bool = False, *, prior: bool = False, thin: int = 1
    ) -> xr.DataArray:
        """Each shock's share of the variance of forecast errors.

        Args:
            horizon: The last horizon. Horizon 0 is the error one step ahead, which holds the impact
                alone.
            cumulative: Whether to add up the responses, which turns growth rates into levels.
            prior: Whether to use draws from the prior instead.
            thin: Use one draw in this many.

        Returns:
            Draws with the dimensions (chain, draw, horizon, variable, shock), which add up to one
            over the shocks.
        """
        check_count("horizon", horizon, 0)
        form = self._form(prior, thin, (horizon + 1) * len(self._series.variables))
        values = dynamics.variance_shares(form, horizon, cumulative)
        return self._labelled("share", values, thin, horizon=np.arange(horizon + 1))

    def historical_decomposition(self, *, thin: int = 1) -> xr.DataArray:
        """The data, split by the source of each movement.

        After the shocks come "baseline", the path from the initial conditions and the intercept
        alone, and each exogenous column. In every draw they add up to the data.

        Args:
            thin: Use one draw in this many.

        Returns:
            Draws with the dimensions (chain, draw, period, variable, shock).
        """
        series = self._series
        sizes = [1, *(len(covariate.names) for covariate in series.exogenous)]
        sources = [*self._problem.shocks, BASELINE, *map(str, series.columns)]
        form = self._form(False, thin, len(series.y) * len(sources))
        owners = np.repeat(np.eye(len(sizes)), sizes, axis=0)
        values = dynamics.contributions(form, series.y, series.x, owners)
        return self._labelled("contribution", values, thin, period=series.labels(), shock=sources)

    def forecast(
        self,
        horizon: int = 1,
        future: Any = None,
        given: Any = None,
        *,
        seed: int = 0,
        thin: int = 1,
    ) -> xr.DataArray:
        """Draws of the next periods, with dimensions (chain, draw, horizon, variable).

        Args:
            horizon: How many periods. The coordinate `period` gives their times.
            future: A data frame of the exogenous columns in those periods, matched by time if it
                has one, and otherwise taken in order.
            given: A data frame of paths for some variables, with a row per step and its empty
                cells free. Its rows are matched like those of `future`, and `horizon` is raised
                to cover them. All shocks adjust to meet the paths; the parameters do not, nor do
                the scales of a model with volatility.
            seed: Fixes the shocks.
            thin: Use one draw in this many.

        Returns:
            Simulated values of the variables, in the data's units.

        Raises:
            DataError: If `future` lacks values that the forecast needs, or the rows or columns of
                `given` do not match the model.
        """
        check_count("horizon", horizon, 1)
        check_count("seed", seed, 0)
        series = self._series.with_holidays_in(future, given)
        held = np.zeros((0, len(series.variables))) if given is None else series.paths(given)
        horizon, cells = max(horizon, len(held)), int((~np.isnan(held)).sum())
        form = self._form(False, thin, horizon * (1 + cells + len(series.variables) * bool(cells)))
        recent, outside = series.values[-series.lags :], series.ahead(future, horizon)
        rng, scales = np.random.default_rng(seed), np.ones(horizon)
        if self._law is not None:
            kept = {name: own[:, ::thin] for name, own in self._draws.trace.items()}
            scales = self._law.ahead(kept, horizon, rng)
        values = dynamics.forecasts(form, recent, outside, rng, scales)
        if cells:
            values = dynamics.conditioned(form, values, held, scales)
        paths = self._labelled("forecast", values, thin, horizon=np.arange(1, horizon + 1))
        periods = series.labels(len(series.y), len(series.y) + horizon)
        return paths.assign_coords(period=("horizon", periods))

    def long_run(
        self, *, scale: Literal["unit", "sd"] = "unit", prior: bool = False, thin: int = 1
    ) -> xr.DataArray:
        """The sum of all responses, with dimensions (chain, draw, variable, shock).

        For data in growth rates this is a shock's lasting effect on the level. It is the limit of
        `irf(cumulative=True)` at draws that are stable.

        Args:
            scale: "unit" for u_i = 1, or "sd" for a shock of one standard deviation.
            prior: Use draws from the prior instead of the posterior.
            thin: Use one draw in this many.

        Returns:
            Draws of each variable's long-run response to each shock.
        """
        check_choice("scale", scale, ("unit", "sd"))
        form = self._form(prior, thin, len(self._series.variables))
        return self._labelled("long_run", dynamics.long_run(form, scale == "sd"), thin)

    def plot_long_run(self, *, scale: Literal["unit", "sd"] = "unit") -> np.ndarray:
        """Draw each long-run effect's posterior, under its prior if there is one.

        Args:
            scale: As in `long_run`.

        Returns:
            An array of the axes that were drawn on.
        """
        before = self.long_run(scale=scale, prior=True) if self._has_prior else None
        return plots.long_run_grid(self.long_run(scale=scale), before)

    def plot_forecast(
        self,
        horizon: int = 8,
        future: Any = None,
        given: Any = None,
        *,
        level: float = 0.95,
        seed: int = 0,
    ) -> np.ndarray:
        """Draw a fan chart for each variable, after its last values.

        Args:
            horizon: How many periods ahead.
            future: As in `forecast`.
            given: As in `forecast`. The median of the free forecast is then drawn too.
            level: The probability of the outer band. The inner one has 68%.
            seed: Fixes the shocks.

        Returns:
            An array of the axes that were drawn on.
        """
        paths, free = self.forecast(horizon, future, given, seed=seed), None
        if given is not None:
            with silenced():
                free = self.forecast(paths.sizes["horizon"], future, seed=seed)
        past = self._groups["observed_data"]["y"][-3 * max(paths.sizes["horizon"], 4) :]
        return plots.fans(past, paths, free, level)

    def plot_irf(
        self,
        horizon: int = 20,
        cumulative: bool = False,
        *,
        scale: Literal["unit", "sd"] = "unit",
        level: float = 0.95,
        prior: bool = False,
    ) -> np.ndarray:
        """Draw a grid of median responses, each with a 68% band and a wider one.

        Args:
            horizon: The last horizon. Horizon 0 is the impact.
            cumulative: Whether to add up the responses, which turns growth rates into levels.
            scale: "unit" for shocks of size one, or "sd" for shocks of one standard deviation.
            level: The probability of the wider band.
            prior: Whether to add the prior's median and 68% band.

        Returns:
            An array of the axes that were drawn on.
        """
        posterior = self.irf(horizon, cumulative, scale=scale, thin=self._plotted_thin())
        before = self.irf(horizon, cumulative, scale=scale, prior=True) if prior else None
        return plots.response_grid(posterior, before, level, cumulative)

    def plot_fevd(self, horizon: int = 20, cumulative: bool = False) -> np.ndarray:
        """Draw the mean shares of each variable's forecast-error variance.

        Args:
            horizon: The last horizon. Horizon 0 is the impact.
            cumulative: Whether to add up the responses, which turns growth rates into levels.

        Returns:
            An array of the axes that were drawn on.
        """
        return plots.variance_shares(self.fevd(horizon, cumulative, thin=self._plotted_thin()))

    def plot_historical_decomposition(self, variable: Any, *, level: float = 0.95) -> np.ndarray:
        """Draw each shock's contribution to a variable, with its band.

        Args:
            variable: The variable's name.
            level: The probability of the band.

        Returns:
            An array of the axes that were drawn on.
        """
        check_choice("variable", str(variable), self._series.variables)
        parts = self.historical_decomposition(thin=self._plotted_thin())
        return plots.history(parts.sel(variable=str(variable)), self._problem.shocks, level)

    def plot_scales(self, *, level: float = 0.95, ax: "Axes | None" = None) -> "Axes":
        """Draw each period's scale, which is `posterior["scale"]`, with its band.

        Args:
            level: The probability of the band.
            ax: The axes to draw on; by default those of a new figure.

        Returns:
            The axes that were drawn on.

        Raises:
            ValueError: If the model has no `volatility`.
        """
        if self._law is None:
            raise ValueError("Only a model with volatility has a scale for each period.")
        return plots.scales(self.posterior[SCALE], level, ax)

    def _prior_draws(self) -> xr.Dataset:
        raise NotImplementedError

    def _plotted_thin(self) -> int:
        return max(1, self.posterior.sizes["chain"] * self.posterior.sizes["draw"] // PLOTTED_DRAWS)

    def _form(self, prior: bool, thin: int, per_variable: int) -> dynamics.ReducedForm:
        """The draws' reduced forms, if a result of so many numbers per variable would fit."""
        check_count("thin", thin, 1)
        kept = (self._prior_draws() if prior else self.posterior).isel(draw=slice(None, None, thin))
        needed = 3 * 8 * kept["D"].size * per_variable
        thinner = thin * math.ceil(needed / memory_limit())
        check_memory(needed, "This result", f"Use thin={thinner}, or a shorter horizon.")
        # A model without an intercept has zero in its place.
        b = kept["B"].reindex(regressor=self._series.regressors, fill_value=0, copy=False)
        return dynamics.ReducedForm.of(kept["A"].data, b.data, kept["D"].data, self._series.lags)

    def _labelled(self, name: str, values: np.ndarray, thin: int, **coords: Any) -> xr.DataArray:
        """The first of any `coords` is the axis of time."""
        dims = (*list(coords)[:1], "variable", "shock")[: values.ndim - 2]
        usual = {"variable": self._series.variables, "shock": self._problem.shocks}
        return draw_dataset({name: (dims, values)}, usual | coords, thin)[name]
