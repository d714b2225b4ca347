"""The parallel-trends model as users meet it."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
import xarray as xr

from bayesjax.data.frames import Columns, Key, as_names
from bayesjax.data.keys import key_names
from bayesjax.errors import check_choice, check_count, check_flag
from bayesjax.mcmc.draws import ChainMethod, Settings
from bayesjax.mcmc.nuts import Target
from bayesjax.results.model import Model
from bayesjax.results.netcdf import PathLike
from bayesjax.trends.density import Data
from bayesjax.trends.event_study import regressions, staggered
from bayesjax.trends.event_study.adoption import Panel, Plan, Rows
from bayesjax.trends.event_study.cross_sections import CrossSections
from bayesjax.trends.event_study.study import EventStudy
from bayesjax.trends.fit import EMPIRICAL_BAYES, HIERARCHICAL, TrendsFit, labelled_draws
from bayesjax.trends.priors import Gaussian
from bayesjax.trends.problem import PLUGGED_IN, Problem

EXACT_DRAWS = 1000


class ParallelTrendsModel(Model):
    """Treatment effects from an event study whose trends need not be parallel (Kwon and Roth 2024).

    The estimates are N(delta + (0, tau), cov), where tau holds the effects in the periods after
    the reference, and delta the violation of parallel trends, which is zero at the reference.

    Dates and Periods are counted in steps of the data's frequency, and periods may be missing. A
    covariance that is asymmetric by rounding, under 0.01 in correlation, is averaged with its
    transpose.

    Args:
        estimates: A Series labelled by period, in any order. The reference period may be there
            as a zero. A frame with columns "time" and "estimate" also serves.
        cov: Their covariance: a data frame labelled by period, or an array in their order.
        reference: The period that the regression left out.
        prior: On the violation: a `bayesjax.trends.AR1`, `RandomWalk`, `Gaussian` or `Custom`; or
            a NumPyro distribution of one period's violation, or of all in ascending order.
        effects_prior: A `bayesjax.trends.Gaussian` on the effects, or None for a flat prior.
        start: The first period with an effect. By default it is the one after the reference;
            any between the two count as pre-periods.

    Raises:
        DataError: If the labels do not match, or `cov` is not a valid covariance matrix.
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
        start: Any = None,
    ) -> None:
        study = EventStudy.of(estimates, cov, reference, start)
        self._problem = Problem.of(study, prior, effects_prior)

    @property
    def estimates(self) -> pd.Series:
        """The event study, by period and without the reference."""
        study = self._problem.study
        return pd.Series(study.estimates, study.labels, name="estimate", copy=True)

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance of `estimates`."""
        study = self._problem.study
        return pd.DataFrame(study.cov, study.labels, study.labels, copy=True)

    @classmethod
    def from_panel(
        cls,
        data: Any,
        y: Hashable,
        unit: Key | None,
        time: Key,
        cohort: Hashable,
        prior: Any,
        control: Literal["never", "not-yet"] = "never",
        *,
        covariates: Columns = (),
        cluster: Hashable = None,
        weights: Hashable = None,
        window: tuple[int | None, int | None] | None = None,
        reference: int = -1,
        start: int | None = None,
        effects_prior: Gaussian | None = None,
        errors: Literal["influence", "jackknife"] | None = None,
        mixed_clusters: bool = False,
    ) -> Self:
        """From a raw panel, by Callaway and Sant'Anna's event study with a universal base period.

        Event time counts the data's periods, and is 0 when a unit is first treated.

        Units that are treated from the start and rows with a weight of zero are left out, and a
        cohort's date between two periods counts from the later one, each with a warning. Each unit
        must lie in one cluster. In cross-sections, cohorts are weighted by their rows in all
        periods, and clusters that seldom recur, such as villages that are drawn anew, keep their
        own weights. With covariates the estimator there is Sant'Anna and Zhao's locally efficient
        one, which gives the effect for a cohort's mix of covariates over both periods.

        Args:
            data: A long pandas or Polars data frame, which may be unbalanced.
            y: The outcome's column.
            unit: The column, or columns, that name the units. None is for repeated cross-sections,
                such as yearly surveys, where `cohort` is that of each row's state or group.
            time: The column, or columns, of the periods.
            cohort: The column with the period in which each unit is first treated. It is empty or
                infinite for those that never are; or 0, unless that is one of the times.
            prior: On the violation, as for the class.
            control: "never" compares with the units that are never treated, and "not-yet" also
                with those that are treated later.
            covariates: Columns given which trends are parallel. Their values in each cohort's
                base period enter a doubly robust estimator.
            cluster: A column of groups of units whose errors are correlated; by default the units,
                or the rows of cross-sections.
            weights: A column of sampling weights. A panel uses those of the base period.
            window: The (first, last) event times to keep. Either may be None.
            reference: The base period's event time. Use -2 if units may react a period early.
            start: The first event time with an effect; by default the one after the reference.
            effects_prior: A `bayesjax.trends.Gaussian` on the effects, or None for a flat prior.
            errors: "influence" is Callaway and Sant'Anna's covariance, which needs many clusters.
                "jackknife" leaves out one cluster at a time, and widens `cov` so that a normal 95%
                interval equals Student's. The default chooses by the number of clusters.
            mixed_clusters: Whether a cluster of cross-sections may hold several cohorts, as a
                region holds states. Otherwise that is refused where it looks like miscoding.

        Returns:
            The model, with the event study in its `estimates` and `cov`.

        Raises:
            DataError: If the data are malformed, some cohort cannot be compared, or one cluster
                holds all of the treated or all of the controls.

        Warns:
            DataWarning: If units, rows or event times are left out.

        Examples:
            >>> data = bj.datasets.load("wagepan")
            >>> data["wed"] = data["year"].where(data["married"] == 1)
            >>> data["wed"] = data.groupby("nr")["wed"].transform("min")
            >>> model = bj.ParallelTrendsModel.from_panel(
            ...     data, "lwage", "nr", "year", "wed", bj.trends.RandomWalk(), window=(-3, 1)
            ... )
            >>> list(model.estimates.index)
            [-3, -2, 0, 1]
        """
        check_choice("control", control, ("never", "not-yet"))
        if not isinstance(reference, int | np.integer) or reference >= 0:
            raise ValueError(f"reference must be an event time below zero, not {reference!r}.")
        if errors is not None:
            check_choice("errors, unless None,", errors, ("influence", "jackknife"))
        check_flag("mixed_clusters", mixed_clusters)
        plan = Plan(control == "not-yet", reference, _window(window, reference))
        keys = (y, *key_names(data, unit, time), cohort)
        rows = Rows(data, keys, as_names(covariates), cluster, weights)
        sample = CrossSections(rows, plan, mixed_clusters) if unit is None else Panel(rows, plan)
        del rows  # It is as large as the sample.
        estimates, cov, choices = staggered.event_study(sample, errors)
        model = cls(estimates, cov, reference, prior, effects_prior=effects_prior, start=start)
        model._problem = replace(model._problem, choices=choices)
        return model

    @classmethod
    def from_result(
        cls,
        result: Any,
        reference: Any,
        prior: Any,
        *,
        term: str | None = None,
        effects_prior: Gaussian | None = None,
        start: Any = None,
    ) -> Self:
        """From a fitted PyFixest, statsmodels or linearmodels regression, with its covariance.

        PyFixest's saturated event study is averaged over its cohorts, by their sizes.

        It finds coefficients named like `rel::-2` or `C(rel)[T.-2]`. Binned levels such as `3+` are
        left out, with a warning. Collinear event dummies are refused, as is a boolean treatment
        that flips the signs.

        Args:
            result: The fitted regression.
            reference: The period that it left out.
            prior: On the violation, as for the class.
            term: Which term is the event study, where several have numbered levels, such as year
                dummies beside their interactions with treatment. The error lists them.
            effects_prior: A `bayesjax.trends.Gaussian` on the effects, or None for a flat prior.
            start: The first period with an effect; by default the one after the reference.

        Returns:
            The model of the regression's event study.

        Raises:
            DataError: If the regression cannot be read, or no single term in it is an event study
                measured against one reference period.
        """
        estimates, cov = regressions.event_study(result, term)
        return cls(estimates, cov, reference, prior, effects_prior=effects_prior, start=start)

    def fit(
        self,
        draws: int | None = None,
        warmup: int = 1000,
        chains: int | None = None,
        seed: int = 0,
        sampler: Literal["exact", "gibbs", "nuts"] | None = None,
        thin: int = 1,
        progress: bool = True,
        *,
        method: Literal["empirical-bayes", "hierarchical"] | None = None,
        dtype: Literal["float64", "float32"] = "float64",
        checkpoint: PathLike | None = None,
        chain_method: ChainMethod = "auto",
        until_ess: float | None = None,
    ) -> TrendsFit:
        """The posterior of the effects.

        An exact fit takes an instant. Of the sampler's settings it uses only `draws`, `chains` and
        `seed`.

        Args:
            draws: The draws to keep from each chain. By default, as many as convergence takes.
            warmup: The sweeps to discard first, during which step sizes adapt.
            chains: The number of chains. By default it is 4, or more on a GPU if you give no
                `draws`.
            seed: The same seed gives the same draws.
            sampler: "exact" (or "gibbs") for the closed form, with independent draws in
                `posterior`; or "nuts". Custom priors and hyperpriors need NUTS, and have it by
                default.
            thin: Keep one sweep in this many.
            progress: Whether to show a progress bar on standard error.
            method: How the prior's open hyperparameters are treated. "hierarchical", the default,
                integrates over them. "empirical-bayes" is the paper's: it plugs in the values that
                make the pre-period estimates likeliest, and its intervals ignore their error.
            dtype: The sampler's precision. "float32" suits most GPUs.
            checkpoint: A file that is rewritten every few seconds. If it is there already, the run
                goes on from it, to the same draws as an unbroken run.
            chain_method: "threads" runs each chain by itself, and "vectorized" runs all as one
                `vmap`. "auto" is the second on a GPU, where large fits go.
            until_ess: Go on until every parameter in the summary has this effective sample size
                and an R-hat within 1.01. It is 400 if you give no `draws`. With both, `draws` is
                the least, and 20 times it the most.

        Returns:
            The fit, with its `effects()`, `average()` and `bounds()`.

        Raises:
            ConvergenceError: If you gave no `draws`, and the chains do not converge.
            ValueError: If the prior has no closed form, and `method` or `sampler` asks for one.

        Examples:
            >>> estimates = pd.Series([0.1, -0.1, 1.0, 1.2], index=[-3, -2, 0, 1])
            >>> prior = bj.trends.RandomWalk(drift=0, scale=0.1)
            >>> fit = bj.ParallelTrendsModel(estimates, 0.01 * np.eye(4), -1, prior).fit()
            >>> fit.effects()["mean"].round(1).tolist()
            [1.0, 1.2]
        """
        is_custom = self._problem.signature is not None
        method = "hierarchical" if method is None else method
        sampler = ("nuts" if is_custom else "exact") if sampler is None else sampler
        check_choice("method", method, (EMPIRICAL_BAYES, HIERARCHICAL))
        check_choice("sampler", sampler, ("exact", "gibbs", "nuts"))
        if is_custom and (method, sampler) != (HIERARCHICAL, "nuts"):
            raise ValueError(
                "A custom prior, or a hyperprior of your own, has no closed form. "
                "Leave method and sampler unset, and NUTS will integrate over it."
            )
        sampler = "exact" if sampler == "gibbs" else sampler
        if draws is None and sampler == "exact":  # Its draws are independent, and cost nothing.
            draws = EXACT_DRAWS
        options = {"dtype": dtype, "chain_method": chain_method, "until_ess": until_ess}
        settings = Settings.of(draws, warmup, chains, seed, thin, progress, **options)
        plugged = PLUGGED_IN * (method == EMPIRICAL_BAYES)
        return self._fit(settings, sampler + plugged, checkpoint)

    def _target(self) -> tuple[Target, Data]:
        return self._problem.density

    def _estimates(self, trace: dict[str, np.ndarray]) -> xr.Dataset:
        given = self._problem.given
        effects = given.base + trace["violation"] @ given.slope.T
        return labelled_draws(self._problem.study, trace | {"effects": effects})

    def __repr__(self) -> str:
        return "\n".join([self._problem.title, *self._problem.choices])


def _window(window: Any, reference: int) -> tuple[float, float]:
    if window is not None and (not isinstance(window, tuple | list) or len(window) != 2):
        raise ValueError(f"window must be a pair of event times, such as (-4, 3), not {window!r}.")
    first, last = window or (None, None)
    if first is not None:
        check_count(
            "The distance from the window's first time up to the reference", reference - first, 0
        )
    if last is not None:
        check_count("The window's last time", last, reference + 1)
    return -np.inf if first is None else first, np.inf if last is None else last
