"""The result of fitting a spatial panel."""

from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import xarray as xr

from bayesjax.data.labels import storable
from bayesjax.errors import check_choice, check_count
from bayesjax.mcmc.draws import Draws
from bayesjax.results.encoding import Types
from bayesjax.results.fit import Variables, draw_dataset, outcome_name, sample_stats
from bayesjax.results.sampled import SampledFit
from bayesjax.spatial import determinants, effects, plots
from bayesjax.spatial.determinants import Determinants
from bayesjax.spatial.problem import Problem
from bayesjax.spatial.sample import Sample

if TYPE_CHECKING:
    from matplotlib.axes import Axes

NOTABLE_SHIFT = 0.5


class SpatialFit(SampledFit):
    """The posterior of a `SpatialPanelModel`, and the effects that follow from it."""

    _kind = "spatial"
    _stored_types: ClassVar[Types] = {
        "spatial.determinants": Determinants,
        "spatial.problem": Problem,
        "spatial.sample": Sample,
    }
    _problem: Problem

    def __init__(self, problem: Problem, draws: Draws, sampler: str) -> None:
        self._problem, self._draws, self._sampler = problem, draws, sampler
        sample = problem.sample
        periods = storable(sample.periods)
        self._coords = {"unit": sample.units.to_numpy(), "period": periods.to_numpy()}
        groups = {
            "posterior": problem.posterior(draws.trace),
            "sample_stats": sample_stats(draws.stats),
            "observed_data": xr.Dataset(
                {outcome_name(sample.outcome): (("unit", "period"), sample.y.T)}, self._coords
            ),
        }
        super().__init__(
            groups,
            f"{problem.title}; {sampler} sampler",
            draws.notes + _short_panel(problem, groups["posterior"]),
        )

    @cached_property
    def unit_posterior(self) -> xr.Dataset:
        """Draws of each unit's `variance`, and of the fixed effects: `effect` and `period_effect`.

        The sampler integrates the fixed effects out; they are drawn here, given its draws.
        Period effects add up to zero. All are thinned to `memory_mb` if need be.
        """
        sample, draws = self._problem.sample, self._draws
        kept, rng = (
            self.posterior.isel(draw=slice(None, None, draws.stride)),
            np.random.default_rng(draws.settings.seed),
        )
        variances = (
            draws.detail["variances"] * self._problem.scales[-1] ** 2 * np.ones(len(sample.units))
        )
        contrast = np.concatenate(
            [-kept["beta"], -kept["rho"], np.ones((*variances.shape[:2], 1))], axis=-1
        )
        variables: Variables = {"variance": (("unit",), variances)}
        if sample.fixed_effects is not None:
            means = contrast @ sample.columns.mean(axis=1)
            variables["effect"] = (
                ("unit",),
                rng.normal(means, np.sqrt(variances / len(sample.periods))),
            )
        if sample.fixed_effects == "both":
            total = (1 / variances).sum(axis=-1, keepdims=True)
            sums = np.einsum(
                "cdp,cdpt->cdt", contrast, np.tensordot(1 / variances, sample.columns, (2, 2))
            )
            drawn = rng.normal(sums / total, total**-0.5)
            variables["period_effect"] = (("period",), drawn - drawn.mean(axis=-1, keepdims=True))
        return draw_dataset(variables, self._coords, draws.stride)

    def impacts(self) -> xr.Dataset:
        """LeSage and Pace's impacts, with dimensions (chain, draw, regime, coef).

        `direct` is beta times the mean diagonal of (I - rho W)^-1, so it includes feedback.
        `total` is beta times its mean row sum, which is 1 / (1 - rho) only if W's rows add up to
        one. `indirect` is the difference.
        """
        return effects.impacts(self._problem, self.posterior)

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

        Args:
            regime: The regime in which the plan acts; optional if there is only one.
            exposure: How much of the plan falls on each unit, as a Series by unit or a number.
                The default is one.
            shares: Each unit's weight in the aggregate, used as given. The default is 1 / N.
            plan: A coefficient's name; {coefficient: weight}; or a data frame with a row per
                style, such as `plan_styles` returns, whose rows take turns over the draws.
            orders: The last order of neighbour to report on its own.
        """
        check_count("orders", orders, 0)
        return effects.network_effects(
            self._problem, self.posterior, self._regime(regime), exposure, shares, plan, orders
        )

    def plot_rho(self, regime: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
        """The posterior of rho, over its prior."""
        place = self._regime(regime)
        return plots.prior_and_posterior(
            self.posterior["rho"].isel(regime=place), self._problem.support[place], ax
        )

    def _regime(self, regime: str | None) -> int:
        regimes = self._problem.sample.regimes
        if regime is None and len(regimes) == 1:
            return 0
        check_choice("regime", str(regime), regimes)
        return regimes.index(str(regime))


def _short_panel(problem: Problem, posterior: xr.Dataset) -> list[str]:
    """Unit effects use up a period's residuals, but the determinant counts every period.

    The extra determinant shifts rho by about its slope times the posterior variance.
    """
    sample, rho = problem.sample, posterior["rho"].to_numpy().reshape(-1, posterior.sizes["regime"])
    slopes = determinants.slopes(problem.determinants, rho.mean(axis=0))
    shift = np.abs(slopes * sample.active.mean(axis=1) * rho.std(axis=0)).max()
    note = (
        f"With many units and few periods, the fixed effects pull rho toward zero: here by about "
        f"{shift:.1f} posterior sd. Compare mle() with variances='common'."
    )
    return [note] * bool(sample.fixed_effects is not None and shift > NOTABLE_SHIFT)
