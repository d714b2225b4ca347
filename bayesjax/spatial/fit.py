"""The result of fitting a spatial panel."""

from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Literal

import numpy as np
import xarray as xr

from bayesjax.data.formulas import Formula
from bayesjax.data.frames import Covariate
from bayesjax.data.labels import storable
from bayesjax.data.time.calendar import Calendar
from bayesjax.errors import check_count
from bayesjax.mcmc.draws import Draws
from bayesjax.results.encoding import Types
from bayesjax.results.fit import Variables, draw_dataset, outcome_name, sample_stats
from bayesjax.results.sampled import SampledFit
from bayesjax.spatial import plots
from bayesjax.spatial.fiscal.effects import network_effects, regime_place
from bayesjax.spatial.forecasts import simulate_paths
from bayesjax.spatial.impacts import impacts
from bayesjax.spatial.kernels import determinants
from bayesjax.spatial.kernels.determinants import Determinants
from bayesjax.spatial.prepare.checks import choice_notes, missing_note
from bayesjax.spatial.prepare.problem import Problem
from bayesjax.spatial.prepare.sample import Dynamics, Feedback, Sample
from bayesjax.spatial.unit_draws import UnitDraws

if TYPE_CHECKING:
    from matplotlib.axes import Axes

NOTABLE_SHIFT = 0.5


class SpatialFit(SampledFit):
    """The posterior of a `SpatialPanelModel`, and the effects that follow from it."""

    _kind = "spatial"
    _stored_types: ClassVar[Types] = {
        "calendar": Calendar,
        "covariate": Covariate,
        "formula": Formula,
        "spatial.determinants": Determinants,
        "spatial.dynamics": Dynamics,
        "spatial.feedback": Feedback,
        "spatial.problem": Problem,
        "spatial.sample": Sample,
    }
    _problem: Problem

    def __init__(self, problem: Problem, draws: Draws, sampler: str) -> None:
        self._problem, self._draws, self._sampler = problem, draws, sampler
        sample = problem.sample
        periods = storable(sample.periods)
        self._coords = {"unit": sample.units.to_numpy(), "period": periods.to_numpy()}
        posterior = problem.posterior(draws.trace)
        observed = {outcome_name(sample.outcome): (("unit", "period"), sample.y.T)}
        groups = {
            "posterior": posterior,
            "sample_stats": sample_stats(draws.stats),
            "observed_data": xr.Dataset(observed, self._coords),
        }
        notes = [missing_note(sample), *choice_notes(sample), draws.correction, *draws.notes]
        notes = [note for note in notes if note] + _short_panel(problem, posterior)
        super().__init__(groups, f"{problem.title}; {sampler} sampler", notes)

    @cached_property
    def unit_posterior(self) -> xr.Dataset:
        """Draws of each unit's `variance`, and of the fixed effects: `effect` and `period_effect`.

        The sampler integrates the fixed effects out; they are drawn here, given its draws.
        Period effects add up to zero. If outcomes are missing, `missing_outcome` has their draws,
        with the coordinates `missing_unit` and `missing_period`. All are thinned to `memory_mb`
        if need be.
        """
        drawn = UnitDraws(self._problem, self.posterior, self._draws)
        rng = np.random.default_rng(self._draws.settings.seed)
        found = {"variance": drawn.variances, **drawn.fixed_effects(rng)}
        guesses, cells, sds, is_initial = drawn.sample.imputation
        variable, period, unit = np.unravel_index(cells, guesses.shape)
        is_outcome = (variable == 0) & ~is_initial
        places = {}
        if is_outcome.any():
            found["missing_outcome"] = (guesses.flat[cells] + sds * drawn.latent)[:, is_outcome]
            places = {"unit": unit, "period": period - guesses.shape[1]}  # counted from the end
        dims = {"period_effect": "period", "missing_outcome": "missing"}
        shape = self._draws.detail["variances"].shape[:2]
        variables: Variables = {
            name: ((dims.get(name, "unit"),), values.reshape(*shape, -1))
            for name, values in found.items()
        }
        coords = self._coords | {"missing": np.arange(is_outcome.sum())}
        return draw_dataset(variables, coords, self._draws.stride).assign_coords(
            {
                f"missing_{dim}": ("missing", coords[dim][at[is_outcome]])
                for dim, at in places.items()
            }
        )

    def impacts(self, run: Literal["short", "long"] = "short") -> xr.Dataset:
        """LeSage and Pace's impacts, with dimensions (chain, draw, regime, coef).

        `direct` is the mean diagonal of (I - rho W)^-1 (beta I + theta W), where theta is the
        coefficient of W x, so it includes feedback. `total` is that matrix's mean row sum, and
        `indirect` the difference. `bayesjax.spatial.effects_table` summarises them.

        Args:
            run: "short" for the impacts in the same period. "long" for those of a lasting change
                in a dynamic model, which are empty at draws whose dynamics are not stable.

        Returns:
            Draws of `direct`, `indirect` and `total`.

        Raises:
            ValueError: If `run` is "long" and the model is not dynamic.
        """
        return impacts(self._problem, self.posterior, run)

    def forecast(
        self, horizon: int = 1, future: Any = None, *, draws: int = 1000, seed: int = 0
    ) -> xr.DataArray:
        """Simulated outcomes of a dynamic model, joint over the units and the periods ahead.

        Any period effects go on as an autoregression that is fitted to their past.

        Args:
            horizon: How many periods after the last to simulate.
            future: A long frame with the unit, the time, the regressors and the regimes'
                indicators, for every unit in those periods.
            draws: The most posterior draws to use, evenly spaced. Each gives one path.
            seed: The same seed gives the same paths.

        Returns:
            An array with the dimensions (sample, time, unit).

        Raises:
            DataError: If `future` lacks values that the forecast needs.
            ValueError: If the model is not dynamic.
        """
        check_count("horizon", horizon, 1)
        check_count("draws", draws, 1)
        check_count("seed", seed, 0)
        drawn = UnitDraws(self._problem, self.posterior, self._draws, draws)
        return simulate_paths(drawn, self._problem.formula, horizon, future, seed)

    def network_effects(
        self,
        regime: str | None = None,
        exposure: Any = None,
        shares: Any = None,
        plan: Any = None,
        *,
        orders: int = 5,
    ) -> xr.Dataset:
        """The effect of a plan on the aggregate, as draws with dimensions (chain, draw, ...).

        `total` is shares' (I - rho W)^-1 exposure, times the plan's sum of coefficients. `direct`
        is the same with no network (unlike the direct impact), and `network` the difference.
        `unit_total`, `unit_direct` and `unit_network` give each unit's own response. `by_order`
        splits the total by order of neighbour from 0 to `orders`, leaving `higher_orders`.
        Durbin terms count as network effects. In a dynamic model all are those of the first period.

        A two-year plan of which a share s is unexpected is {unexpected: s, announced: 1 - s,
        future: 1 - s}.

        Args:
            regime: The regime in which the plan acts; optional if there is only one.
            exposure: How much of the plan falls on each unit, as a Series by unit or a number.
                The default is one.
            shares: Each unit's weight in the aggregate, used as given. The default is 1 / N.
            plan: A coefficient's name; {coefficient: weight}; or a data frame with a row per
                style, such as `plan_styles` returns, whose rows take turns over the draws.
            orders: The last order of neighbour to report on its own.

        Returns:
            Draws of the effects named above, for `effects_table` and `plot_effects`.

        Raises:
            DataError: If `exposure` or `shares` does not give every unit a number, or `plan` has
                empty cells.
            ValueError: If `plan` names an unknown coefficient.
        """
        return network_effects(
            self._problem, self.posterior, regime, exposure, shares, plan, orders
        )

    def plot_rho(self, regime: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
        """The posterior of rho over its prior; or that of error_rho, without the spatial lag.

        Args:
            regime: Whose rho to draw; optional if there is only one.
            ax: The axes to draw on; by default those of a new figure.

        Returns:
            The axes that were drawn on.

        Raises:
            ValueError: If the model has neither a spatial lag nor spatial errors.
        """
        problem = self._problem
        place = regime_place(problem, regime)
        if not len(problem.supports):
            raise ValueError("With lag=False and no spatial errors, the model has no rho.")
        if problem.sample.has_lag:
            draws = self.posterior["rho"].isel(regime=place)
        else:
            draws = self.posterior["error_rho"]
            place = 0
        label = problem.sample.rho_names[place]
        support = problem.supports[place]
        return plots.prior_and_posterior(draws, label, support, problem.rho_shape, ax)


def _short_panel(problem: Problem, posterior: xr.Dataset) -> list[str]:
    """Flat unit effects use up a period's residuals, but the determinant counts every period.

    The extra determinant shifts rho by about its slope times the posterior variance.
    """
    if problem.is_corrected or not (problem.sample.fixed_effects and problem.sample.has_lag):
        return []
    sample, rho = problem.sample, posterior["rho"].to_numpy().reshape(-1, posterior.sizes["regime"])
    slopes = determinants.slopes(problem.determinants, rho.mean(axis=0))
    shift = np.abs(slopes * sample.active.mean(axis=1) * rho.std(axis=0)).max()
    note = (
        f"With many units and few periods, the fixed effects pull rho toward zero: here by about "
        f"{shift:.1f} posterior sd. A new fit with the default priors corrects that."
    )
    return [note] * bool(shift > NOTABLE_SHIFT)
