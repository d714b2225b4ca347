"""The result of fitting a panel VAR."""

from typing import Any, ClassVar, Literal

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import chdtrc

from bayesjax.data.frames import label_order
from bayesjax.data.labels import short, storable
from bayesjax.data.memory import check_memory
from bayesjax.errors import check_choice, check_count, check_flag, counted, listing
from bayesjax.mcmc.draws import Draws
from bayesjax.numerics import dynamics
from bayesjax.panel.fit import PanelFit
from bayesjax.panel.forecasts.origin import Lacking
from bayesjax.panel.refitting import FORECAST_DRAWS, FitOfUnits
from bayesjax.panel.var import new_units
from bayesjax.panel.var.arrays import Switches
from bayesjax.panel.var.checks import check_still_exogenous
from bayesjax.panel.var.forecasts import PanelVARForecast, forecast_from
from bayesjax.panel.var.problem import Problem
from bayesjax.panel.wording import MEANINGS
from bayesjax.resources import ONE_BLAS_THREAD
from bayesjax.results import var_plots
from bayesjax.results.encoding import Types
from bayesjax.results.fit import Variables, draw_dataset, sample_stats
from bayesjax.results.printout import kinds_of, rounded

PLOTTED_DRAWS = 1000
FOLDED = ("initial_conditions", "intercepts")


class PanelVARFit(FitOfUnits):
    """The posterior of a `PanelVAR`, with its responses and forecasts."""

    _kind = "panel-var"
    _stored_types: ClassVar[Types] = {
        **PanelFit._types(),
        "panel-var.problem": Problem,
        "panel-var.switches": Switches,
    }
    _meanings: ClassVar[dict[str, str]] = {
        "A": "the lags' coefficients, by lag, explained outcome and lagged outcome",
        "beta": "the covariates' coefficients, by outcome and covariate",
        "shock_cov": "the shocks' scale matrix for the average unit",
        "effects_cov": "the covariance of the units' intercepts",
        "nu": MEANINGS["nu"],
        "scale_sd": "how much the log scale of the shocks differs between units",
    }
    _problem: Problem

    def __init__(self, problem: Problem, draws: Draws, sampler: str) -> None:
        self._problem, self._draws, self._sampler = problem, draws, sampler
        self._named_absent: set[str] = set()
        groups = {
            "posterior": parameters(problem, draws.trace),
            "sample_stats": sample_stats(draws.stats),
            "observed_data": _observed(problem),
        }
        super().__init__(
            groups, f"{title(problem)}; {sampler} sampler", problem.notes + draws.notes
        )

    @property
    def p_stable(self) -> float:
        """The posterior probability that the effect of every shock dies out."""
        lagged = self._form(False, 1, 1).lagged
        companions = np.tile(
            np.eye(lagged.shape[-1], k=-lagged.shape[-2]), (*lagged.shape[:2], 1, 1)
        )
        companions[:, :, : lagged.shape[-2]] = lagged
        return float(np.mean(abs(np.linalg.eigvals(companions)).max(axis=-1) < 1))

    def forecast(
        self,
        horizon: int = 1,
        future: Any = None,
        data: Any = None,
        *,
        draws: int = FORECAST_DRAWS,
        seed: int = 0,
    ) -> PanelVARForecast:
        """The joint predictive distribution, `horizon` periods after the last outcome.

        Args:
            horizon: How far ahead.
            future: A long frame of the covariates' values after the last period, where the
                forecast needs them.
            data: A long frame of other units to forecast, whose rows end in the fit's last period.
                Their own effects and scales are inferred from those, and do not revise the fit.
            draws: The most posterior draws to mix over, evenly spaced.
            seed: Fixes what is simulated: the common trend, the shocks on the way, and other
                units' effects.

        Returns:
            The forecast of the units that have some outcome in the last period.

        Raises:
            DataError: If covariates that the forecast needs are missing.
        """
        check_count("horizon", horizon, 1)
        lacking = Lacking(named=self._named_absent if data is None else None)
        return self._forecast(horizon, future, data, draws, seed, lacking)

    def irf(
        self,
        horizon: int = 10,
        cumulative: bool = False,
        *,
        generalised: bool = False,
        scale: Literal["unit", "sd"] = "unit",
        thin: int = 1,
    ) -> xr.DataArray:
        """A unit's responses to its own shocks, on the scales on which the outcomes are modelled.

        A shock to an outcome moves the later columns at once, and the earlier ones only later.

        Args:
            horizon: The last period; 0 is the impact.
            cumulative: Add up the responses.
            generalised: Treat every shock as if its column came first (Pesaran and Shin 1998).
            scale: "unit" for a shock that moves its own outcome by one, or "sd" for one of the size
                that `shock_cov` gives it.
            thin: Use one draw in this many.

        Returns:
            Draws with the dimensions (chain, draw, horizon, variable, shock).
        """
        check_choice("scale", scale, ("unit", "sd"))
        values = dynamics.responses(
            self._form(generalised, thin, horizon), horizon, scale == "sd", cumulative
        )
        return self._labelled("response", values, thin)

    def fevd(
        self,
        horizon: int = 10,
        cumulative: bool = False,
        *,
        generalised: bool = False,
        thin: int = 1,
    ) -> xr.DataArray:
        """Each shock's share of the variance of a unit's own forecast errors.

        Args:
            horizon: The last horizon. Horizon 0 is the error one step ahead.
            cumulative: Add up the responses first.
            generalised: As in `irf`. The shares are then rescaled to add up to one.
            thin: Use one draw in this many.

        Returns:
            Draws with the dimensions (chain, draw, horizon, variable, shock).
        """
        values = dynamics.variance_shares(
            self._form(generalised, thin, horizon), horizon, cumulative
        )
        return self._labelled("share", values, thin)

    def plot_irf(
        self,
        horizon: int = 10,
        cumulative: bool = False,
        *,
        generalised: bool = False,
        scale: Literal["unit", "sd"] = "unit",
        level: float = 0.9,
    ) -> np.ndarray:
        """Draw `irf` with pointwise bands, with a row per outcome and a column per shock.

        Args:
            horizon: The last period.
            cumulative: Add up the responses.
            generalised: As in `irf`.
            scale: As in `irf`.
            level: The probability of the outer band.

        Returns:
            The array of axes.
        """
        values = self.irf(
            horizon, cumulative, generalised=generalised, scale=scale, thin=self._plotted
        )
        return var_plots.response_grid(values, None, level, cumulative)

    def plot_fevd(self, horizon: int = 10, *, generalised: bool = False) -> np.ndarray:
        """Draw the mean shares of `fevd`, with a panel per outcome.

        Args:
            horizon: The last horizon.
            generalised: As in `irf`.

        Returns:
            The array of axes.
        """
        return var_plots.variance_shares(
            self.fevd(horizon, generalised=generalised, thin=self._plotted)
        )

    def granger(self) -> pd.DataFrame:
        """The evidence that one outcome's past helps to predict another.

        Both measures take the posterior of the lags' coefficients as normal.

        Returns:
            A row per cause and outcome. `sum` is the posterior mean of the sum of the coefficients.
            `p` is the probability outside the smallest credible region that contains zero for all
            of them, and `log_bayes_factor` is positive where the data favour having them.
        """
        names, lags, rows = self._problem.names, self._problem.switches.lags, {}
        standard, prior_sd = (
            self._draws.trace["coefficients"],
            np.asarray(self._problem.data.prior_sd),
        )
        for cause, outcome in np.argwhere(~np.eye(len(names), dtype=bool)):
            places = cause + len(names) * np.arange(lags)
            values = standard[:, :, outcome, places].reshape(-1, lags)
            mean, covariance = values.mean(axis=0), np.atleast_2d(np.cov(values.T))
            distance = mean @ np.linalg.solve(covariance, mean)
            factor = (distance + np.linalg.slogdet(covariance)[1]) / 2 - np.log(
                prior_sd[outcome, places]
            ).sum()
            total = self.posterior["A"][..., outcome, cause].sum("lag").mean().item()
            rows[names[cause], names[outcome]] = total, chdtrc(lags, distance), factor
        index = pd.MultiIndex.from_tuples(rows, names=["cause", "outcome"])
        return pd.DataFrame(rows.values(), index, ["sum", "p", "log_bayes_factor"])

    @ONE_BLAS_THREAD
    def _forecast(
        self, horizon: int, future: Any, data: Any, draws: int, seed: int, lacking: Lacking
    ) -> PanelVARForecast:
        problem = self._problem if data is None else self._problem.other_units(data)
        selected = self._checked_draws(draws, seed)
        per_step = 8.0 * len(selected["nu"]) * len(problem.scalings) * len(problem.grid.units)
        check_memory(per_step * (2 * horizon + 8), "This forecast", "Lower draws or horizon.")
        if data is not None:
            problem.warn_of_data()
            selected |= new_units.infer(problem.switches, selected, problem.data, seed)
        return forecast_from(problem, selected, horizon, future, seed, lacking)

    def _with_rows(self, rows: Any) -> Problem:
        problem = self._problem.extended(rows)
        check_still_exogenous(self._problem, problem)
        return problem

    @property
    def _plotted(self) -> int:
        return -(-self._draws.count * self._draws.settings.chains // PLOTTED_DRAWS)

    def _form(self, generalised: bool, thin: int, horizon: int) -> dynamics.ReducedForm:
        check_flag("generalised", generalised)
        check_count("thin", thin, 1)
        check_count("horizon", horizon, 0)
        lags, covariance = (
            self.posterior[name].to_numpy()[:, ::thin] for name in ("A", "shock_cov")
        )
        check_memory(24.0 * covariance.size * (horizon + 1), "These responses", "Raise thin.")
        impact = covariance if generalised else np.linalg.cholesky(covariance)
        own = np.diagonal(impact, axis1=-2, axis2=-1)
        lagged = lags.swapaxes(2, 3).reshape(*covariance.shape[:-1], -1)
        return dynamics.ReducedForm(
            lagged, lagged[..., :0], impact / own[..., None, :], own**0.5 if generalised else own
        )

    def _labelled(self, name: str, values: np.ndarray, thin: int) -> xr.DataArray:
        coords = {
            "horizon": np.arange(values.shape[2]),
            "variable": self._problem.names,
            "shock": self._problem.names,
        }
        return draw_dataset({name: (tuple(coords), values)}, coords, thin)[name]

    def _printed_table(self) -> tuple[pd.DataFrame, list[str]]:
        remarks = [
            f"The VAR is stable with probability {self.p_stable:.2f}.",
            f"summary() also has: {', '.join(FOLDED)}.",
        ]
        return rounded(self._summary[~kinds_of(self._summary.index).isin(FOLDED)]), remarks


def title(problem: Problem) -> str:
    """The data and the switches, in two lines."""
    rows, switches = problem.rows, problem.switches
    names = listing((scaling.layout.outcome_label for scaling in problem.scalings), 12)
    first, last = (short(problem.layout.label(own)) for own in rows.periods[[0, -1]])
    return (
        f"Panel VAR of {names}: {counted(int(np.sum(rows.firsts >= 0)), 'unit')}, "
        f"{counted(rows.has_equation.sum(), 'observation')}, {first} to {last}\n"
        f"{counted(switches.lags, 'lag')}, {'unit' if switches.unit_scales else 'common'} "
        f"variances, {'Student-t' if switches.student else 'normal'} shocks, "
        f"{'with' if switches.time_effects else 'no'} period effects"
    )


def parameters(problem: Problem, trace: dict[str, np.ndarray]) -> xr.Dataset:
    """All that the units share, in the data's units."""
    layout, switches, scales, rows = problem.layout, problem.switches, problem.scales, problem.rows
    parts = {
        name: trace["coefficients"][..., own] * scales[:, None]
        for name, own in problem.places.items()
    }
    lags = (
        parts["lags"].reshape(*parts["lags"].shape[:-1], switches.lags, -1).swapaxes(2, 3) / scales
    )
    units = dict(zip(problem.names, scales, strict=True)) | dict(
        zip(layout.variable_names[1:], problem.scaling.scales[1:], strict=True)
    )
    beta, pair = parts["covariates"] / problem.scaling.scales[1:], ("equation", "variable")
    levels = np.array(
        [own.outcome(level) for own, level in zip(problem.scalings, rows.levels, strict=True)]
    )
    intercepts = (
        parts["intercepts"]
        + levels[:, switches.lags :]
        - (beta @ problem.scaling.centres[1:])[..., None]
    )
    for lag in range(1, switches.lags + 1):
        intercepts -= lags[:, :, lag - 1] @ levels[:, switches.lags - lag : -lag]
    variables: Variables = {"A": (("lag", *pair), lags)}
    variables |= {"beta": (("equation", "coef"), beta)} if beta.size else {}
    variables |= {
        name: (pair, trace[name] * np.outer(scales, scales))
        for name in ("shock_cov", "effects_cov")
    }
    variables |= {
        name: ((), trace[name])
        for name in ["nu"] * switches.student + ["scale_sd"] * switches.unit_scales
    }
    of_terms = [units[name.rpartition(".")[0]] for name in problem.initial_centres]
    variables["initial_conditions"] = (("equation", "term"), parts["initial"] / of_terms)
    variables["intercepts"] = (
        (("equation", "period"), intercepts)
        if switches.time_effects
        else (("equation",), intercepts[..., 0])
    )
    coords = {
        "lag": np.arange(1, switches.lags + 1),
        "coef": layout.common_names[switches.lags :],
        "term": list(problem.initial_centres),
        "period": [storable(own) for own in layout.labels(rows.periods[switches.lags :])],
    }
    return draw_dataset(variables, coords | dict.fromkeys(pair, problem.names))


def _observed(problem: Problem) -> xr.Dataset:
    grid, periods, order = problem.grid, problem.rows.periods, label_order(problem.grid.units)
    values = [
        scaling.observed(problem.grid_of(k), periods) for k, scaling in enumerate(problem.scalings)
    ]
    labels = [storable(own) for own in problem.layout.labels(periods)]
    coords = {"unit": grid.units[order].to_numpy(), "period": labels, "variable": problem.names}
    return xr.Dataset({"y": (tuple(coords), np.transpose(values)[order])}, coords)
