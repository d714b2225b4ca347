"""Draws of the fixed effects, which the samplers integrate out, and of the missing values."""

import numpy as np
import xarray as xr

from bayesjax.mcmc.draws import Draws
from bayesjax.results.bands import evenly_spaced
from bayesjax.spatial.impacts import rhos
from bayesjax.spatial.kernels import determinants
from bayesjax.spatial.prepare.problem import Problem


class UnitDraws:
    """At `most` so many draws that have their per-unit parts, in the data's units, on one axis."""

    def __init__(
        self, problem: Problem, posterior: xr.Dataset, draws: Draws, most: int | None = None
    ) -> None:
        self.sample = sample = problem.sample
        shape = draws.detail["variances"].shape[:2]
        chain, draw = np.unravel_index(evenly_spaced(shape[0] * shape[1], most), shape)
        kept = chain, draw * draws.stride
        self.coefs = posterior["beta"].to_numpy()[kept]
        self.rho = rhos(problem, posterior)[kept]
        self.error_rho = draws.trace["error_rho"][kept] if sample.error is not None else 0 * chain
        scales = np.full(len(sample.units), problem.scales[-1])
        self.variances = draws.detail["variances"][chain, draw] * scales**2
        self.latent = draws.detail["latent"][chain, draw] if "latent" in draws.detail else None
        rho = self.rho[:, : sample.rho_count]
        self.contrasts = np.hstack([-self.coefs, -rho, np.ones((len(rho), 1))])

    def values(self, place: int) -> np.ndarray:
        """The sample's values, completed by one draw."""
        return self.sample.imputation.completed(0 if self.latent is None else self.latent[place])

    def fixed_effects(self, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """`effect` and `period_effect`, if the model has them. The latter add up to zero."""
        sample = self.sample
        if sample.fixed_effects is None:
            return {}
        shocks = rng.normal(0, np.sqrt(self.variances / len(sample.periods)))
        loadings = np.ones(self.variances.shape)
        weights = loadings / self.variances
        if sample.error is not None:
            pairs = zip(self.error_rho, shocks, strict=True)
            shocks = np.array([determinants.solve(sample.error, *pair) for pair in pairs])
            loadings -= np.outer(self.error_rho, sample.error.sum(axis=1))
            weights = loadings / self.variances
            weights -= self.error_rho[:, None] * (weights @ sample.error)
        means = self.contrasts @ sample.columns.mean(axis=1)
        weighted = np.tensordot(weights, sample.columns, (1, 2))
        sums = np.einsum("dp,dpt->dt", self.contrasts, weighted)
        for place, contrast in enumerate(self.contrasts) if self.latent is not None else ():
            residuals = np.tensordot(contrast, sample.columns_of(self.values(place)), 1)
            means[place] = residuals.mean(axis=0)
            sums[place] = residuals @ weights[place]
        effects = {"effect": means + shocks}
        if sample.fixed_effects == "both":
            precision = np.sum(loadings**2 / self.variances, axis=1, keepdims=True)
            drawn = rng.normal(sums / precision, precision**-0.5)
            effects["period_effect"] = drawn - drawn.mean(axis=1, keepdims=True)
        return effects
