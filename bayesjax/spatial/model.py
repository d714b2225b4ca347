"""The spatial panel model as users meet it."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from bayesjax.data.frames import Columns, Key, as_names
from bayesjax.data.keys import key_names
from bayesjax.errors import check_choice
from bayesjax.mcmc.draws import ChainMethod, Settings
from bayesjax.mcmc.nuts import Target
from bayesjax.results.model import Model
from bayesjax.results.netcdf import PathLike
from bayesjax.spatial import determinants, likelihood
from bayesjax.spatial.fit import SpatialFit
from bayesjax.spatial.kernels import Data, Density
from bayesjax.spatial.problem import Problem
from bayesjax.spatial.sample import Sample


class SpatialPanelModel(Model):
    """A spatial autoregression whose network may switch between regimes.

    y_t = sum_r rho_r d_rt W_r y_t + X_t beta + fixed effects + e_t, with e_it ~ N(0, sigma2 v_i),
    as in Briganti, Favero and Karamysheva (2021).

    Args:
        data: A long, balanced pandas or Polars data frame.
        y: The outcome's column.
        x: The regressors' columns.
        unit: The column, or index level, that names the units.
        time: The column, or index level, that names the periods.
        weights: One matrix, or {0/1 column that switches it on: matrix}. A matrix is a data frame
            labelled by unit, a libpysal W or Graph, or the path of a .gal file, all aligned by
            label; or an array or SciPy sparse matrix in the order of the sorted units. It is
            used as it is, and never normalised.
        fixed_effects: "unit", "both" for unit and period effects, or None for an intercept.
        variances: "unit" for a variance per unit, or "common".
        rho_support: "full" for the whole interval around zero in which I - rho W is invertible,
            or "positive" for its positive part.

    Raises:
        DataError: If the data or the weights are malformed, or cannot identify the model.
    """

    _fit_type = SpatialFit

    def __init__(
        self,
        data: Any,
        y: Hashable,
        x: Columns = (),
        *,
        unit: Key,
        time: Key,
        weights: Any,
        fixed_effects: str | None = "unit",
        variances: str = "unit",
        rho_support: str = "full",
    ) -> None:
        if fixed_effects is not None:
            check_choice("fixed_effects, unless None,", fixed_effects, ("unit", "both"))
        check_choice("variances", variances, ("unit", "common"))
        check_choice("rho_support", rho_support, ("full", "positive"))
        keys = (y, *key_names(data, unit, time))
        sample = Sample.of(data, keys, as_names(x), weights, fixed_effects)
        table = determinants.tabulate(sample.matrices)
        self._problem = Problem(sample, table, variances == "unit", rho_support == "positive")

    def fit(
        self,
        draws: int = 1000,
        warmup: int = 1000,
        chains: int = 4,
        seed: int = 0,
        sampler: str = "gibbs",
        thin: int = 1,
        progress: bool = True,
        *,
        memory_mb: float = 512,
        dtype: str = "float64",
        checkpoint: PathLike | None = None,
        chain_method: ChainMethod = "auto",
    ) -> SpatialFit:
        """Sample the posterior by "gibbs" or "nuts". The arguments are those of `PanelModel.fit`.

        Warns:
            ConvergenceWarning: If the chains have not converged.
        """
        settings = Settings(
            draws, warmup, chains, seed, thin, progress, memory_mb, dtype, chain_method=chain_method
        )
        check_choice("sampler", sampler, ("gibbs", "nuts"))
        fit = SpatialFit._run(self._problem, settings, sampler, checkpoint)
        fit._warn_of_problems()
        return fit

    def mle(self, method: str = "joint") -> likelihood.MaximumLikelihood:
        """Maximum likelihood, with standard errors from the analytical Fisher information.

        Args:
            method: "joint" maximises over all parameters. "two-step" is the paper's estimator,
                which takes the variances from least squares. With two-way effects, one variance
                and one matrix with equal row sums, "joint" follows R's splm in lagging the
                demeaned outcome; "dummies" gives the maximum with explicit dummies there too.
        """
        check_choice("method", method, ("joint", "two-step", "dummies"))
        return likelihood.maximise(self._problem, method)

    def _target(self) -> tuple[Target, Data]:
        return Density(self._problem.unit_variances), self._problem.data

    def _estimates(self, trace: dict[str, np.ndarray]) -> xr.Dataset:
        return self._problem.posterior(trace)

    def __repr__(self) -> str:
        return self._problem.title
