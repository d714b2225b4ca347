"""The parallel-trends model as users meet it."""

from typing import Any, Self

import numpy as np
import xarray as xr

from bayesjax.errors import check_choice
from bayesjax.mcmc.draws import ChainMethod, Settings
from bayesjax.mcmc.nuts import Target
from bayesjax.results.model import Model
from bayesjax.results.netcdf import PathLike
from bayesjax.trends import regressions
from bayesjax.trends.density import Data
from bayesjax.trends.fit import EMPIRICAL_BAYES, HIERARCHICAL, TrendsFit, labelled_draws
from bayesjax.trends.priors import Gaussian
from bayesjax.trends.problem import PLUGGED_IN, Problem
from bayesjax.trends.study import EventStudy


class ParallelTrendsModel(Model):
    """Treatment effects from an event study whose trends need not be parallel (Kwon and Roth 2024).

    The estimates are N(delta + (0, tau), cov), where tau holds the effects in the periods after
    the reference, and delta the violation of parallel trends, which is zero at the reference.

    Args:
        estimates: A Series labelled by period, in any order. The reference period may be there
            as a zero. A frame with columns "time" and "estimate" also serves.
        cov: Their covariance: a data frame labelled by period, or an array in their order.
        reference: The period that the regression left out. Every later one is a post-period.
        prior: On the violation: a `bayesjax.trends.AR1`, `RandomWalk`, `Gaussian` or `Custom`; or
            a NumPyro distribution of one period's violation, or of all in ascending order.
        effects_prior: A `bayesjax.trends.Gaussian` on the effects, or None for a flat prior.

    Raises:
        DataError: If the labels do not match, or the covariance is not one.
    """

    _fit_type = TrendsFit

    def __init__(
        self,
        estimates: Any,
        cov: Any,
        reference: Any,
        prior: Any,
        *,
        effects_prior: Gaussian | None = None,
    ) -> None:
        self._problem = Problem.of(EventStudy.of(estimates, cov, reference), prior, effects_prior)

    @classmethod
    def from_result(
        cls,
        result: Any,
        reference: Any,
        prior: Any,
        *,
        term: str | None = None,
        effects_prior: Gaussian | None = None,
    ) -> Self:
        """From a fitted PyFixest, statsmodels or linearmodels regression, with its covariance.

        Where several terms have numbered levels, such as year dummies beside their interactions
        with treatment, `term` picks one. The error lists them.
        """
        estimates, cov = regressions.event_study(result, term)
        return cls(estimates, cov, reference, prior, effects_prior=effects_prior)

    def fit(
        self,
        draws: int = 1000,
        warmup: int = 1000,
        chains: int = 4,
        seed: int = 0,
        sampler: str | None = None,
        thin: int = 1,
        progress: bool = True,
        *,
        method: str | None = None,
        dtype: str = "float64",
        checkpoint: PathLike | None = None,
        chain_method: ChainMethod = "auto",
    ) -> TrendsFit:
        """The posterior.

        Args:
            method: For open hyperparameters. "empirical-bayes" plugs in the values that make the
                pre-period estimates likeliest; "hierarchical" integrates over them. The default is
                the first, unless the prior is a custom one or has hyperpriors of your own.
            sampler: "exact" (or "gibbs") for the closed form, with independent draws in
                `posterior`; or "nuts", which those same priors need, and then the default.

        The other arguments are those of `PanelModel.fit`. An exact fit takes an instant, and uses
        only `draws`, `chains` and `seed`.
        """
        settings = Settings(
            draws, warmup, chains, seed, thin, progress, dtype=dtype, chain_method=chain_method
        )
        own = self._problem.signature is not None
        method = (HIERARCHICAL if own else EMPIRICAL_BAYES) if method is None else method
        sampler = ("nuts" if own else "exact") if sampler is None else sampler
        check_choice("method", method, (EMPIRICAL_BAYES, HIERARCHICAL))
        check_choice("sampler", sampler, ("exact", "gibbs", "nuts"))
        if own and (method, sampler) != (HIERARCHICAL, "nuts"):
            raise ValueError(
                "A custom prior, or a hyperprior of your own, has no closed form. "
                "Leave method and sampler unset, and NUTS will integrate over it."
            )
        sampler = {"gibbs": "exact"}.get(sampler, sampler)
        plugged = PLUGGED_IN * (method == EMPIRICAL_BAYES)
        fit = TrendsFit._run(self._problem, settings, sampler + plugged, checkpoint)
        fit._warn_of_problems()
        return fit

    def _target(self) -> tuple[Target, Data]:
        return self._problem.density

    def _estimates(self, trace: dict[str, np.ndarray]) -> xr.Dataset:
        given = self._problem.given
        effects = given.base + trace["violation"] @ given.slope.T
        return labelled_draws(self._problem.study, trace | {"effects": effects})

    def __repr__(self) -> str:
        return self._problem.title
