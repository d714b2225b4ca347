"""Draws of the fixed effects, which the samplers integrate out, and of the missing values."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from bayesjax.mcmc.draws import Draws
from bayesjax.results.bands import evenly_spaced
from bayesjax.spatial.impacts import rhos
from bayesjax.spatial.kernels import determinants
from bayesjax.spatial.prepare.problem import Problem


class UnitDraws(NamedTuple):
    """Some draws in the data's units, along one leading axis."""

    coefs: np.ndarray
    rho: np.ndarray
    error_rho: np.ndarray
    variances: np.ndarray
    latent: np.ndarray | None

    @classmethod
    def of(cls, problem: Problem, posterior: xr.Dataset, draws: Draws) -> "UnitDraws":
        """All that have their per-unit parts, with the chains run together."""
        kept = posterior.isel(draw=slice(None, None, draws.stride))
        rho, units = rhos(problem, kept), np.ones(len(problem.sample.units))
        parts = (
            kept["beta"].to_numpy(),
            rho,
            kept["error_rho"].to_numpy() if "error_rho" in kept else np.zeros(rho.shape[:2]),
            draws.detail["variances"] * problem.scales[-1] ** 2 * units,
        )
        coefs, rho, error_rho, variances = (_flat(part) for part in parts)
        latent = _flat(draws.detail["latent"]) if "latent" in draws.detail else None
        return cls(coefs, rho, error_rho, variances, latent)

    def select(self, most: int) -> "UnitDraws":
        """Evenly spaced."""
        rows = evenly_spaced(len(self.rho), most)
        coefs, rho, error_rho, variances = (own[rows] for own in self[:4])
        latent = None if self.latent is None else self.latent[rows]
        return UnitDraws(coefs, rho, error_rho, variances, latent)

    def values(self, problem: Problem, place: int) -> np.ndarray:
        """The sample's values, completed by one draw."""
        imputation = problem.sample.imputation
        return (
            imputation.guesses if self.latent is None else imputation.completed(self.latent[place])
        )

    def fixed_effects(self, problem: Problem, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """`effect` and `period_effect`, if the model has them. The latter add up to zero."""
        sample, size = problem.sample, len(self.rho)
        if sample.fixed_effects is None:
            return {}
        contrast = np.hstack([-self.coefs, -self.rho[:, : sample.rho_count], np.ones((size, 1))])
        shocks = rng.normal(0, np.sqrt(self.variances / len(sample.periods)))
        loadings = np.ones(self.variances.shape)
        weights = loadings / self.variances
        if sample.error is not None:
            pairs = zip(self.error_rho, shocks, strict=True)
            shocks = np.array([determinants.solve(sample.error, *pair) for pair in pairs])
            loadings -= np.outer(self.error_rho, sample.error.sum(axis=1))
            weights = loadings / self.variances
            weights -= self.error_rho[:, None] * (weights @ sample.error)
        if self.latent is None:
            means = contrast @ sample.columns.mean(axis=1)
            sums = np.einsum("dp,dpt->dt", contrast, np.tensordot(weights, sample.columns, (1, 2)))
        else:
            means, sums = np.empty(shocks.shape), np.empty((size, len(sample.periods)))
            for place in range(size):
                residuals = np.tensordot(
                    contrast[place], sample.columns_of(self.values(problem, place)), 1
                )
                means[place], sums[place] = residuals.mean(axis=0), residuals @ weights[place]
        if sample.fixed_effects == "unit":
            return {"effect": means + shocks}
        precision = np.sum(loadings**2 / self.variances, axis=1, keepdims=True)
        drawn = rng.normal(sums / precision, precision**-0.5)
        return {
            "effect": means + shocks,
            "period_effect": drawn - drawn.mean(axis=1, keepdims=True),
        }


def _flat(values: np.ndarray) -> np.ndarray:
    return values.reshape(values.shape[0] * values.shape[1], *values.shape[2:]).astype(float)
