"""The panel model as users meet it."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from bayesjax.data.frames import Columns, as_names
from bayesjax.errors import DataWarning, check_choice, check_count, warn
from bayesjax.mcmc.draws import Settings
from bayesjax.mcmc.nuts import Target
from bayesjax.panel import posterior
from bayesjax.panel.fit import PanelFit
from bayesjax.panel.kernels.arrays import Data
from bayesjax.panel.kernels.density import Density
from bayesjax.panel.prepare.layout import Layout
from bayesjax.panel.prepare.problem import Problem
from bayesjax.panel.priors import Priors
from bayesjax.panel.switches import EFFECTS, SHOCKS, VARIANCES, Switches
from bayesjax.results.model import Model
from bayesjax.results.netcdf import PathLike


class PanelModel(Model):
    """A dynamic panel with unit-specific coefficients and variances (Liu 2018).

    y_it = g_t + z_it, with z_it = beta' x_it + lambda_i' w_it + sigma_i u_it. x holds the lags
    of z and the common covariates, and w an intercept and the varying ones.

    Args:
        data: A long pandas or Polars data frame, with one row per unit and period.
        y: The outcome's column.
        unit: The column, or index level, that names the units.
        time: The column, or index level, of whole numbers, dates, Periods or text like 2001Q3.
        common: Covariates with one coefficient for all units.
        varying: Covariates with a coefficient per unit.
        lags: The number of lags of y.
        covariate_lag: How many periods the covariates are lagged. At zero, even a one-step
            forecast needs their future values.
        effects: The prior on lambda_i: "pooled", "flat", "normal", "dp", "dpm" or "mglrx".
        variances: The prior on sigma_i^2: "common", "flat", "inverse-gamma", "dp", "dpm" or
            "mglrx".
        shocks: "normal", or "student" with learned degrees of freedom.
        time_effects: Whether to include g_t, a random walk with drift.
        condition_on: Columns whose first value per unit "mglrx" conditions on; by default y.
        priors: None for the defaults, "paper", or a `bayesjax.panel.Priors`.

    Raises:
        DataError: If the data are malformed or cannot identify the model.
    """

    _fit_type = PanelFit

    def __init__(
        self,
        data: Any,
        y: Hashable,
        unit: Hashable,
        time: Hashable,
        *,
        common: Columns = (),
        varying: Columns = (),
        lags: int = 1,
        covariate_lag: int = 1,
        effects: str = "mglrx",
        variances: str = "dpm",
        shocks: str = "student",
        time_effects: bool = True,
        condition_on: Columns = None,
        priors: Priors | str | None = None,
    ) -> None:
        check_choice("effects", effects, EFFECTS)
        check_choice("variances", variances, VARIANCES)
        check_choice("shocks", shocks, SHOCKS)
        check_count("lags", lags, 0)
        check_count("covariate_lag", covariate_lag, 0)
        if time_effects not in (True, False):
            raise ValueError(f"time_effects must be True or False, not {time_effects!r}.")
        if not isinstance(priors, Priors):
            if priors not in (None, "paper"):
                raise ValueError(f"priors must be None, 'paper' or a Priors, not {priors!r}.")
            priors = Priors(paper=priors == "paper")
        switches = Switches(
            effects,
            variances,
            shocks == "student",
            bool(time_effects),
            priors.paper,
            priors.components,
            discount=float(priors.discount),
            skew=bool(priors.skew),
        )
        conditioning = tuple(dict.fromkeys(as_names(condition_on))) or (y,)
        if not (switches.conditional_effects or switches.conditional_variances):
            conditioning = ()
            if condition_on is not None:
                warn("condition_on has no effect unless a prior is 'mglrx'.", UserWarning)

        covariates = (as_names(common), as_names(varying), conditioning)
        layout = Layout.of(data, (y, unit, time), covariates, int(lags), int(covariate_lag))
        self._problem = Problem.of(data, layout, switches, priors)
        if self._problem.sample.note:
            warn(self._problem.sample.note, DataWarning)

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
        log_likelihood: bool = False,
        memory_mb: float = 512,
        dtype: str = "float64",
        checkpoint: PathLike | None = None,
    ) -> PanelFit:
        """Sample the posterior.

        Args:
            draws: The draws to keep from each chain.
            warmup: The sweeps to discard first, during which step sizes adapt.
            chains: The number of chains. They run on all cores.
            seed: The same seed gives the same draws.
            sampler: "gibbs"; "slice", which does not truncate dp and dpm; or "nuts".
            thin: Keep one sweep in this many.
            progress: Show a progress bar on standard error.
            log_likelihood: Add each unit's log-likelihood to `idata`, for `arviz.loo`.
            memory_mb: The memory for per-unit draws, which are thinned to fit in it.
            dtype: The sampler's precision. "float32" suits most GPUs.
            checkpoint: A file that is rewritten every few seconds. If it is there already, the
                run goes on from it, to the same draws as an unbroken run.

        Ctrl-C after warm-up returns the draws so far, with a warning.

        Warns:
            ConvergenceWarning: If the chains have not converged.
        """
        settings = Settings(draws, warmup, chains, seed, thin, progress, memory_mb, dtype)
        fit = self._sample(settings, sampler, log_likelihood, checkpoint)
        fit._warn_of_problems()
        return fit

    def _sample(
        self,
        settings: Settings,
        sampler: str = "gibbs",
        log_likelihood: bool = False,
        checkpoint: PathLike | None = None,
    ) -> PanelFit:
        check_choice("sampler", sampler, ("gibbs", "slice", "nuts"))
        problem, switches = self._problem, self._problem.switches
        if log_likelihood and switches.flat_effects:
            raise ValueError(
                "A unit has no likelihood under flat effects, whose prior is improper. "
                "Use effects='normal', or leave log_likelihood off."
            )
        if sampler == "slice":
            if not switches.has_dirichlet_process:
                raise ValueError(
                    "sampler='slice' needs effects or variances to be 'dp' or 'dpm'. "
                    "Use sampler='gibbs'."
                )
            problem = problem.sliced()
        return PanelFit._run(
            problem, settings, sampler, checkpoint, log_likelihood=bool(log_likelihood)
        )

    def _target(self) -> tuple[Target, Data]:
        return Density(self._problem.switches), self._problem.data

    def _estimates(self, trace: dict[str, np.ndarray]) -> xr.Dataset:
        return posterior.point_estimates(self._problem, trace)

    def __repr__(self) -> str:
        return "\n".join([posterior.title(self._problem), self._problem.sample.note]).rstrip()
