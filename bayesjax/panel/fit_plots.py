"""The methods of a panel fit that draw its units' effects, groups, seasons and coefficients."""

from collections.abc import Sequence
from functools import cached_property
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesjax.errors import check_count, check_finite, check_flag
from bayesjax.panel import posterior
from bayesjax.panel.analysis import profiles, ranking
from bayesjax.panel.analysis import unit_plots as plots
from bayesjax.panel.problem import Problem
from bayesjax.panel.refitting import FitOfUnits
from bayesjax.results.bands import evenly_spaced

if TYPE_CHECKING:
    from matplotlib.axes import Axes

PLOTTED_DRAWS = 400


class Plots(FitOfUnits):
    """Chooses the draws for each figure."""

    _problem: Problem

    @cached_property
    def group_posterior(self) -> xr.Dataset:
        """With `groups`, draws of each group's `effects`, and of its `shocks` in each period."""
        return posterior.group_parameters(self._problem, self._draws)

    def rank_units(
        self, effect: str = "intercept", share: float = 0.05, lowest: bool = True
    ) -> pd.DataFrame:
        """The units in the order of one of their effects, with the uncertainty of their ranks.

        Args:
            effect: "intercept", or the name of a varying covariate.
            share: The part of the units that forms the tail.
            lowest: Whether rank one, and the tail, are at the low end. Otherwise they are the top.

        Returns:
            A row per unit, by rank: its effect's "mean", "5%" and "95%"; its "rank", with "rank 5%"
            and "rank 95%"; the probability "p_tail" of its being in the tail; and "q", the expected
            share of false picks if this unit and all with a higher p_tail are picked.

        Raises:
            ValueError: If the effects are pooled.
        """
        if not (isinstance(share, Real) and 0 < share < 1):
            raise ValueError(f"share must be between 0 and 1, such as 0.05, not {share!r}.")
        check_flag("lowest", lowest)
        if self._problem.switches.pooled_effects:
            raise ValueError("Pooled effects are the same for all units, so they have no ranks.")
        return ranking.ranked(
            self._problem, self._select(ranking.MOST_DRAWS), effect, share, lowest
        )

    def plot_ranks(
        self,
        effect: str = "intercept",
        share: float = 0.05,
        lowest: bool = True,
        *,
        q: float = 0.1,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw the units' effects by rank, with their 90% intervals.

        Args:
            effect: "intercept", or the name of a varying covariate.
            share: The part of the units that forms the tail.
            lowest: Whether rank one, and the tail, are at the low end.
            q: The expected share of false picks among the units that are marked.
            ax: The axes to draw on; by default those of a new figure.

        Returns:
            The axes that were drawn on.
        """
        check_finite("q", q)
        return ranking.plot(self.rank_units(effect, share, lowest), effect, q, ax)

    def seasonal_profiles(self) -> tuple[pd.Series, pd.DataFrame]:
        """How far each season of the last cycle lies above or below the level.

        Both are estimates on the model's scale, so under a log 0.1 is about ten percent. A unit's
        own part is on the scale of its lags.

        Returns:
            The common profile, as a Series by period; and each unit's, which includes the common
            one, with a row per unit and a column per period.

        Raises:
            ValueError: If the model has no seasons.
        """
        return profiles.last_cycle(self._problem, self._select(PLOTTED_DRAWS))

    def plot_seasons(self, units: Any = None, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the common seasonal profile, with the range of 80% of the units' profiles.

        Args:
            units: One unit or a list, whose own profiles are drawn too.
            ax: The axes to draw on; by default those of a new figure.

        Returns:
            The axes that were drawn on.

        Raises:
            ValueError: If the model has no seasons.
        """
        chosen = [] if units is None else units if pd.api.types.is_list_like(units) else [units]
        label = self._problem.layout.outcome_label
        return profiles.plot(*self.seasonal_profiles(), list(chosen), label, ax)

    def plot_effects(
        self,
        effect: str = "intercept",
        *,
        given: float | Sequence[float] | None = None,
        level: float = 0.9,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw the estimated distribution of a coefficient across units, with a pointwise band.

        Pooled and dp effects have no density, so their cumulative distribution is shown.

        Args:
            effect: "intercept", or the name of a varying covariate.
            given: With mglrx effects, values of the first conditioning variable at which to show
                the distribution. The others are held at their means.
            level: The probability of the band.
            ax: The axes to draw on; by default those of a new figure.

        Returns:
            The axes that were drawn on.

        Raises:
            ValueError: If the effects are flat.
        """
        selected = self._select(PLOTTED_DRAWS)
        return plots.effect_distribution(self._problem, selected, effect, given, level, ax)

    def plot_effects_by_initial(
        self, effect: str = "intercept", *, ax: "Axes | None" = None
    ) -> "Axes":
        """Each unit's posterior mean of a coefficient, against its initial condition.

        Args:
            effect: "intercept", or the name of a varying covariate.
            ax: The axes to draw on; by default those of a new figure.

        Returns:
            The axes that were drawn on.
        """
        return plots.effects_by_initial(self._problem, self._select(PLOTTED_DRAWS), effect, ax)

    def plot_variances(self, *, level: float = 0.9, ax: "Axes | None" = None) -> "Axes":
        """The estimated distribution of sigma2 across units, on a log axis.

        For a discrete outcome it is that of the outcome's variance, in a unit's average period.

        Args:
            level: The probability of the pointwise band.
            ax: The axes to draw on; by default those of a new figure.

        Returns:
            The axes that were drawn on.

        Raises:
            ValueError: If the model has one common variance.
        """
        return plots.variance_distribution(self._problem, self._select(PLOTTED_DRAWS), level, ax)

    def plot_effects_against(
        self, effect: str, other: str = "intercept", *, ax: "Axes | None" = None
    ) -> "Axes":
        """Each unit's posterior mean of one coefficient against another (Liu 2018, Figure 6.5).

        Args:
            effect: On the vertical axis: a varying covariate, "intercept" or "sigma2".
            other: Likewise, on the horizontal axis.
            ax: The axes to draw on; by default those of a new figure.

        Returns:
            The axes that were drawn on.
        """
        return plots.effect_pairs(self._problem, self._select(PLOTTED_DRAWS), effect, other, ax)

    def plot_groups(
        self, *, most: int = 50, level: float = 0.9, ax: "Axes | None" = None
    ) -> "Axes":
        """Draw each group's effect with an interval, from the highest to the lowest.

        Args:
            most: The most groups to show. Of more, these are evenly spaced in rank.
            level: The probability of the intervals.
            ax: The axes to draw on; by default those of a new figure.

        Returns:
            The axes that were drawn on.

        Raises:
            ValueError: If the model has no `groups`.
        """
        check_count("most", most, 1)
        effects = self.group_posterior["effects"]
        table = pd.DataFrame(
            effects.to_numpy().reshape(-1, effects.shape[-1]), columns=effects["group"].to_numpy()
        )
        order = np.argsort(-table.mean().to_numpy())[evenly_spaced(table.shape[1], most)]
        return plots.ranked(table.iloc[:, order], "group effect", level, ax)

    def plot_coefficients(
        self, *, most: int = 20, level: float = 0.9, ax: "Axes | None" = None
    ) -> "Axes":
        """Draw the common covariates' coefficients, each times its covariate's sd, by size.

        Args:
            most: The most coefficients to show.
            level: The probability of the intervals.
            ax: The axes to draw on; by default those of a new figure.

        Returns:
            The axes that were drawn on.

        Raises:
            ValueError: If the model has no common covariates.
        """
        check_count("most", most, 1)
        if not (table := posterior.ranked_coefficients(self._problem, self._draws.trace)).size:
            raise ValueError("The model has no common covariates to rank.")
        return plots.ranked(table.iloc[:, :most], "effect of one sd of the covariate", level, ax)
