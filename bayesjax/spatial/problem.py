"""A spatial panel made ready for estimation: scaled, and reduced to Gram matrices."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from bayesjax.errors import counted
from bayesjax.mcmc.kernel import Kernel
from bayesjax.mcmc.nuts import nuts
from bayesjax.mcmc.types import PyTree
from bayesjax.results.fit import draw_dataset
from bayesjax.results.sampled import Footprint
from bayesjax.spatial.determinants import Determinants
from bayesjax.spatial.kernels import Data, Density, Gibbs
from bayesjax.spatial.sample import Sample


@dataclass(frozen=True)
class Problem:
    """What the estimators and the results need to know of a model and its data."""

    sample: Sample
    determinants: Determinants
    unit_variances: bool
    positive_rho: bool

    @property
    def title(self) -> str:
        """The data and the switches, in two lines."""
        sample = self.sample
        effects = {None: "no", "unit": "unit", "both": "unit and period"}[sample.fixed_effects]
        variances = "a variance per unit" if self.unit_variances else "one variance"
        return (
            f"Spatial panel model of {sample.outcome}: {counted(len(sample.units), 'unit')}, "
            f"{counted(len(sample.periods), 'period')}, {counted(len(sample.regimes), 'regime')}\n"
            f"{effects} fixed effects, {variances}"
        )

    @property
    def support(self) -> np.ndarray:
        """The least and greatest rho of each regime."""
        return np.asarray(self.determinants.ends) * [not self.positive_rho, 1]

    @cached_property
    def centres(self) -> np.ndarray:
        """What is taken from each column where only an intercept is there to absorb it."""
        centres = self.sample.columns.mean(axis=(1, 2)) * (self.sample.fixed_effects is None)
        centres[0] = 0
        return centres

    @cached_property
    def scales(self) -> np.ndarray:
        """What each column is divided by. The lags share y's scale, which leaves rho as it is."""
        columns = self.sample.demeaned(self.sample.columns) - self.centres[:, None, None]
        scales = np.sqrt((columns**2).mean(axis=(1, 2)))
        scales[len(self.sample.coefs) :] = scales[-1]
        return scales

    def standardised(self, precisions: np.ndarray | None = None) -> np.ndarray:
        """Z without its fixed effects, in standard units."""
        columns = self.sample.demeaned(self.sample.columns, precisions)
        return (columns - self.centres[:, None, None]) / self.scales[:, None, None]

    @cached_property
    def data(self) -> Data:
        """The kernels' arrays, with flat priors on beta and log sigma2."""
        sample, columns = self.sample, self.standardised()
        has_periods, size = sample.fixed_effects == "both", len(sample.coefs)
        grams, df = np.einsum("atn,btn->abn", columns, columns), sample.unit_df
        if not self.unit_variances:
            grams, df = grams.sum(axis=-1, keepdims=True), df * (len(sample.units) - has_periods)
        total, (low, high) = grams.sum(axis=-1), self.support.T
        least_squares = np.linalg.solve(total[:-1, :-1], total[:-1, -1])[size:]
        margin = 0.1 * np.minimum(high, high - low)
        return Data(
            grams=np.ascontiguousarray(grams),
            df=np.array(float(df)),
            columns=columns if has_periods and self.unit_variances else None,
            regime_periods=sample.active.sum(axis=1),
            determinants=self.determinants,
            support=self.support,
            beta_precision=np.zeros(size),
            sigma2_prior=np.zeros(2),
            rho_guess=np.clip(least_squares, low + margin, high - margin),
        )

    def transition(self, sampler: str, warmup: int) -> tuple[Kernel, PyTree]:
        """The kernel, and the arrays that it takes."""
        if sampler == "nuts":
            return nuts(Density(self.unit_variances), self.data, warmup)
        return Gibbs(self.unit_variances), self.data

    @property
    def footprint(self) -> Footprint:
        """The memory that a chain takes."""
        columns = self.sample.columns
        return Footprint(len(columns) + 8, len(self.sample.units), 2 * columns.size)

    @property
    def to_user_units(self) -> tuple[np.ndarray, np.ndarray]:
        """The matrix and the offset that carry standardised [beta, rho] to the data's units."""
        matrix, offset = np.diag(self.scales[-1] / self.scales[:-1]), np.zeros(len(self.scales) - 1)
        matrix[0] -= self.centres[:-1] @ matrix
        offset[0] = self.centres[-1]
        return matrix, offset

    def posterior(self, trace: dict[str, np.ndarray]) -> xr.Dataset:
        """Standardised draws under the user's labels and in the user's units."""
        matrix, offset = self.to_user_units
        both = np.concatenate([trace["beta"], trace["rho"]], axis=-1) @ matrix.T + offset
        variables = {
            "rho": (("regime",), trace["rho"]),
            "beta": (("coef",), both[..., : len(self.sample.coefs)]),
            "sigma2": ((), trace["sigma2"] * self.scales[-1] ** 2),
        }
        return draw_dataset(variables, {"regime": self.sample.regimes, "coef": self.sample.coefs})
