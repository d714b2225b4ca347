"""The result of the traditional algorithm, and the priors that it implies."""

import itertools
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import softmax

from bayesjax.errors import check_choice, listing
from bayesjax.mcmc.draws import Draws
from bayesjax.results import var_plots as plots
from bayesjax.results.convergence import SMALLEST_ESS
from bayesjax.results.encoding import Types
from bayesjax.results.fit import draw_dataset
from bayesjax.svar.signs.problem import SignProblem
from bayesjax.svar.signs.restrictions import Restrictions
from bayesjax.svar.var_fit import SERIES_TYPES, VARFit, matrices

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from scipy.stats.distributions import rv_frozen

# Weights whose effective size is below this share of their number, and is small, are not trusted.
SMALLEST_WEIGHT_SHARE = 0.05


class SignRestrictedFit(VARFit):
    """Draws of `impact`, the responses to shocks of one standard deviation.

    `A` is its inverse and `D` is one, so both scales of `irf` are the same.
    """

    _kind = "sign-restricted"
    _stored_types: ClassVar[Types] = {
        **SERIES_TYPES,
        "sign-restricted.problem": SignProblem,
        "sign-restricted.restrictions": Restrictions,
    }
    _unlisted = ("A", "B", "D")
    _problem: SignProblem

    def __init__(self, problem: SignProblem, draws: Draws, sampler: str) -> None:
        self._draws = draws
        sd, regressor_scales = problem.scales
        standard = np.linalg.inv(draws.trace["impact"])
        impact = draws.trace["impact"] * sd[:, None]
        for shock, variable, horizon in problem.restrictions.zeros:
            impact[..., variable, shock] *= horizon != 0  # Without the rounding.
        b = standard @ draws.trace["coefficients"] / regressor_scales
        regressors = list(itertools.compress(problem.series.regressors, problem.regression.used))
        structural = {"A": standard / sd, "D": np.ones(b.shape[:-1]), "B": b}
        coords = {"variable": problem.series.variables, "shock": problem.shocks}
        drawn = draw_dataset({"impact": (tuple(coords), impact)}, coords)
        drawn = drawn.assign(matrices(problem, structural, regressors))
        notes = [f"The share of rotations kept is {1 / draws.stats['candidates'].mean():.3g}."]
        if problem.restrictions.has_weights:
            notes.append(
                f"The importance weights of {draws.stats['candidates'].size:,} proposals have an "
                f"effective size of {self.weights_ess:,.0f}. Draws are repeated according to "
                "their weights, which ess_bulk takes into account."
            )
        super().__init__(problem, draws, sampler, drawn, problem.title, notes)

    @property
    def weights_ess(self) -> float:
        """Kish's effective size of the importance weights used for zeros and `Dominant`."""
        return self._effective_size("log_weight_zeros", "log_weight_narrative")

    def _effective_size(self, *names: str) -> float:
        stats = self._draws.stats
        logs = sum((stats.get(name, 0) for name in names), np.zeros(stats["candidates"].shape))
        return float(1 / np.sum(softmax(logs) ** 2))

    def _problems(self) -> list[str]:
        problem, own = self._problem, self._problem.restrictions
        share = self.weights_ess / self._draws.stats["candidates"].size
        if share >= SMALLEST_WEIGHT_SHARE or self.weights_ess >= SMALLEST_ESS:
            return super()._problems()
        culprits = own.narrative_in_words(problem.series, problem.shocks)[len(own.shock_signs) :]
        if self._effective_size("log_weight_zeros") < self._effective_size("log_weight_narrative"):
            culprits = own.zeros_in_words(problem.series, problem.shocks)
        few = (
            f"A few draws hold most of the importance weight, whose effective size is {share:.1%} "
            f"of their number. That comes from requiring that {listing(culprits)}. Raise draws, or "
            "drop one of those restrictions."
        )
        return [few, *super()._problems()]

    def elasticity(self, variable: Any, per: Any) -> xr.DataArray:
        """The impact on `variable` of a shock that raises `per` by one.

        For quantity per price, a demand shock traces out the supply elasticity.

        Args:
            variable: The variable that responds.
            per: The variable whose response is the denominator.

        Returns:
            Draws with the dimensions (chain, draw, shock).

        Raises:
            ValueError: If `variable` and `per` are not two different variables of the model.
        """
        impact, (row, other) = self.posterior["impact"], self._rows(variable, per)
        ratio = impact.isel(variable=row, drop=True) / impact.isel(variable=other, drop=True)
        return ratio.rename("elasticity")

    def implicit_prior(self, variable: Any, per: Any = None) -> "rv_frozen":
        """What the rotation alone, before any sign, says of every shock's impact on `variable`.

        Args:
            variable: The variable that responds.
            per: For an elasticity, the variable whose response is the denominator.

        Returns:
            A frozen SciPy distribution, at the least-squares covariance. It is a stretched beta for
            an impact, and a Cauchy distribution for an elasticity.

        Raises:
            ValueError: If the model has zero restrictions, or only one variable.
        """
        from scipy import stats

        if self._problem.restrictions.zeros:
            raise ValueError(
                "With zero restrictions the rotation is not uniform, and its prior has no closed "
                "form."
            )
        omega = self._problem.omega
        if per is not None:
            i, j = self._rows(variable, per)
            centre = omega[i, j] / omega[j, j]
            return stats.cauchy(centre, np.sqrt(omega[i, i] / omega[j, j] - centre**2))
        if len(omega) == 1:
            raise ValueError("With one variable there is no rotation, and so no implicit prior.")
        sd, shape = np.sqrt(np.diag(omega)[self._rows(variable)[0]]), (len(omega) - 1) / 2
        return stats.beta(shape, shape, -sd, 2 * sd)

    def identified_set(self, variable: Any, per: Any) -> pd.DataFrame:
        """The elasticities that the signs allow, at the least-squares covariance.

        This is available for two variables with signs on impact.

        Args:
            variable: The variable that responds.
            per: The variable whose response is the denominator.

        Returns:
            The `lower` and `upper` ends by shock. A set in two pieces has two rows.

        Raises:
            ValueError: If the model does not have exactly two variables, or has restrictions other
                than signs on impact.
        """
        problem, (i, j) = self._problem, self._rows(variable, per)
        if not self._has_identified_set:
            raise ValueError("The identified set needs two variables, and only signs at horizon 0.")
        omega = problem.omega[np.ix_([i, j], [i, j])]
        with np.errstate(divide="ignore"):
            cuts = np.unique([-np.inf, 0, *(omega[0] / omega[1]), np.inf])
        rows: list[list[Any]] = []
        pieces = itertools.product(enumerate(problem.shocks), itertools.pairwise(cuts))
        for (own, shock), (low, high) in pieces:
            ratio = np.tan((np.arctan(low) + np.arctan(high)) / 2)
            # The shocks are uncorrelated, which ties the other's elasticity to this one's.
            tied = (omega[0, 0] - ratio * omega[0, 1]) / (omega[0, 1] - ratio * omega[1, 1])
            wanted = (problem.signs[i] * problem.signs[j])[[own, 1 - own]]
            if (wanted * [ratio, tied] < 0).any():
                continue
            if rows and rows[-1][0] == shock and rows[-1][2] == low:
                low = rows.pop()[1]
            rows.append([shock, low, high])
        return pd.DataFrame(rows, columns=["shock", "lower", "upper"]).set_index("shock")

    def plot_implicit_prior(
        self, shock: str, variable: Any, per: Any = None, *, ax: "Axes | None" = None
    ) -> "Axes":
        """The draws of a shock's impact, or with `per` of an elasticity, under `implicit_prior`.

        Where there is an `identified_set`, the prior is truncated to it.

        Args:
            shock: The shock's name.
            variable: The variable that responds.
            per: For an elasticity, the variable whose response is the denominator.
            ax: The axes to draw on; by default those of a new figure.

        Returns:
            The axes that were drawn on.
        """
        check_choice("shock", shock, self._problem.shocks)
        law, label = self.implicit_prior(variable, per), f"impact of a {shock} shock on {variable}"
        if per is None:
            draws = self.posterior["impact"].sel(variable=str(variable))
        else:
            draws, label = self.elasticity(variable, per), f"{label}, per unit of {per}"
        values = draws.sel(shock=shock).to_numpy().ravel()
        if per is None or not self._has_identified_set:
            return plots.implicit_prior(values, law.pdf, [], (label, "prior before the signs"), ax)
        pieces = self.identified_set(variable, per).query("shock == @shock").to_numpy()

        def truncated(x: np.ndarray) -> np.ndarray:
            inside = ((pieces[:, :1] <= x) & (x <= pieces[:, 1:])).any(axis=0)
            return inside * law.pdf(x) / np.diff(law.cdf(pieces)).sum()

        ends = list(pieces.flat)
        return plots.implicit_prior(values, truncated, ends, (label, "truncated Cauchy"), ax)

    @property
    def _has_identified_set(self) -> bool:
        problem = self._problem
        has_impact_signs_alone = problem.horizons == [0] and not any(problem.restrictions)
        return len(problem.shocks) == 2 and has_impact_signs_alone

    def _rows(self, *variables: Any) -> list[int]:
        for variable in variables:
            check_choice("variable", str(variable), self._series.variables)
        if len(set(map(str, variables))) < len(variables):
            raise ValueError("variable and per must differ.")
        return [self._series.variables.index(str(variable)) for variable in variables]

    def _prior_draws(self) -> xr.Dataset:
        raise ValueError(
            "A sign-restricted VAR has no draws from its prior. implicit_prior() gives that of the "
            "rotation in closed form."
        )
