"""An event study paired with its priors."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, cast

import numpy as np
from scipy.special import softmax

from bayesjax.data.stored import DERIVED, NOT_STORED
from bayesjax.errors import DataError, counted
from bayesjax.mcmc.nuts import Nuts, nuts
from bayesjax.mcmc.supports import support
from bayesjax.mcmc.user import NEEDS_MODEL, check_prior, signature
from bayesjax.numerics.types import PyTree
from bayesjax.results.sampled import Footprint
from bayesjax.trends import exact, hyperparameters
from bayesjax.trends.density import Data, Density, Given, Violation, Whitened
from bayesjax.trends.event_study.study import EventStudy
from bayesjax.trends.hyperparameters import Yardstick
from bayesjax.trends.mixture import Mixture
from bayesjax.trends.priors import AR1, Custom, Gaussian, Prior, RandomWalk, moments, open_names

# A node of the grid that adds less than this to any mean or variance is left out.
NEGLIGIBLE = 1e-13
# Ends the name of a sampler that works at the hyperparameters of empirical Bayes.
PLUGGED_IN = " at fitted values"


@dataclass(frozen=True)
class Problem:
    """What the samplers and the results need to know of a model and its data."""

    study: EventStudy
    prior: Prior | None  # None for a custom one; None in it for what is open
    effects_prior: Gaussian | None
    signature: np.ndarray | None  # of the user's own function or hyperpriors, if there are any
    yardstick: Yardstick = field(metadata=DERIVED)
    choices: tuple[str, ...] = field(default=(), metadata=DERIVED)  # made by `from_panel`
    given_prior: Any = field(default=None, metadata=NOT_STORED)
    custom: Violation | None = field(default=None, metadata=NOT_STORED)

    @classmethod
    def of(
        cls,
        study: EventStudy,
        given_prior: Any,
        effects_prior: Any,
        yardstick: Yardstick | None = None,
    ) -> "Problem":
        """Check the priors against the periods."""
        if effects_prior is not None:
            if not isinstance(effects_prior, Gaussian):
                raise ValueError("effects_prior must be None or a bayesjax.trends.Gaussian.")
            effects_prior = _aligned(effects_prior, study, study.post, "effects_prior")
        prior: Prior | None = None
        hyperpriors: dict[str, Any] = {}
        if isinstance(given_prior, Gaussian):
            prior = _aligned(given_prior, study, study.labels, "prior")
        elif isinstance(given_prior, AR1 | RandomWalk):
            prior, hyperpriors = _split(given_prior, study)
        yardstick = yardstick or Yardstick.of(study, prior)
        custom = None
        if prior is None:
            custom = Violation.custom(_as_custom(given_prior, len(study.s)), study.s)
        elif hyperpriors:
            custom = Violation.gaussian(prior, hyperpriors, study.s, yardstick)
        fingerprint = custom and signature(custom.function, custom.centre, custom.constants)
        return cls(study, prior, effects_prior, fingerprint, yardstick, (), given_prior, custom)

    def as_stored(self, stored: "Problem") -> "Problem":
        """With the default hyperpriors of a stored fit, so that its posterior goes on."""
        problem = Problem.of(self.study, self.given_prior, self.effects_prior, stored.yardstick)
        return replace(problem, choices=stored.choices)

    @property
    def title(self) -> str:
        """The periods and the priors, in two lines."""
        study, prior = self.study, self.prior
        words = {AR1: "AR(1)", RandomWalk: "random-walk", Gaussian: "Gaussian"}
        kind = "custom" if prior is None else words[type(prior)]
        return (
            f"Parallel trends: {counted(study.pre, 'pre-period')} and "
            f"{counted(len(study.post), 'post-period')} around the reference {study.reference}\n"
            f"{kind} prior on the violation, "
            f"{'flat' if self.effects_prior is None else 'Gaussian'} prior on the effects"
        )

    @cached_property
    def fitted(self) -> tuple["Problem", float]:
        """The problem with empirical Bayes's values plugged in, and the log-likelihood there."""
        prior, loglik = hyperparameters.empirical_bayes(self.study, self.prior, self.yardstick)
        return replace(self, prior=prior), loglik

    def for_sampler(self, sampler: str) -> "Problem":
        """The problem that a sampler solves."""
        return self.fitted[0] if sampler.endswith(PLUGGED_IN) else self

    @cached_property
    def exact(self) -> tuple[Mixture, dict[str, np.ndarray]]:
        """The posterior of [tau, delta, drift], with each component's other hyperparameters."""
        nodes, log_weights = hyperparameters.grid(self.prior, self.yardstick)
        prior = replace(cast(Any, self.prior), **nodes)
        mean, cov, log_evidence = exact.posterior(self.study, prior, self.effects_prior)
        if not nodes:
            return Mixture(np.ones(1), mean[None], cov[None]), {}
        weights = softmax(log_weights + log_evidence)
        sizes = np.linalg.trace(moments(prior, self.study.s)[1] + self.study.cov)
        kept = (weights > NEGLIGIBLE) | (weights * sizes > NEGLIGIBLE * (weights @ sizes))
        mixture = Mixture(weights[kept] / weights[kept].sum(), mean[kept], cov[kept])
        return mixture, {name: values[kept] for name, values in nodes.items()}

    @cached_property
    def given(self) -> Given:
        """The likelihood of the violation, and the effects given it."""
        return Given.of(self.study, self.effects_prior)

    @cached_property
    def violation(self) -> Violation:
        """With every open hyperparameter under its hyperprior."""
        if self.custom is not None:
            return self.custom
        if self.signature is not None or self.prior is None:
            raise ValueError(NEEDS_MODEL)
        return Violation.gaussian(self.prior, {}, self.study.s, self.yardstick)

    @property
    def density(self) -> tuple[Density, Data]:
        """The log density that users get, and the arrays that it takes."""
        function, centre, spread, constants, _ = self.violation
        return Density(function), Data(self.given, centre, spread, constants)

    def transition(self, sampler: str, warmup: int) -> tuple[Nuts, PyTree]:
        """The kernel, and the arrays that it takes."""
        solved = self.for_sampler(sampler)
        (target, data), linear = solved.density, solved.violation.linear
        return nuts(Whitened(target.function, linear) if linear else target, data, warmup)

    @property
    def footprint(self) -> Footprint:
        """The memory that a chain takes."""
        return Footprint(2 * len(self.study.s) + 10, 0, 0)


def _aligned(prior: Gaussian, study: EventStudy, labels: Any, what: str) -> Gaussian:
    mean = np.full(len(labels), prior.mean) if np.isscalar(prior.mean) else prior.mean
    cov = np.diag(np.full(len(labels), prior.cov)) if np.isscalar(prior.cov) else prior.cov
    return Gaussian(
        study.vector(mean, f"The {what}'s mean", labels),
        study.covariance(cov, f"The {what}'s cov", labels),
    )


def _split(prior: Any, study: EventStudy) -> tuple[Prior, dict[str, Any]]:
    """The prior with numbers and None alone, and the hyperpriors that stood in it."""
    values: dict[str, float | None] = {}
    hyperpriors = {}
    for name, value in vars(prior).items():
        is_number = value is not None and np.ndim(value) == 0 and not hasattr(value, "log_prob")
        values[name] = float(value) if is_number else None
        if value is not None and not is_number:
            check_prior(f"{name}, unless it is one number or None,", value)
            outside = {"rho": [-1.01, 1.01], "drift": []}.get(name, [-1e-6])
            if value.shape() or any(support(value)(x) for x in outside):
                raise ValueError(f"The hyperprior on {name} must be on one number in its range.")
            hyperpriors[name] = value
    if (unlearned := open_names(prior)) and not study.pre:
        raise DataError(
            f"No period comes before the reference {study.reference}, so the data cannot estimate "
            f"{' or '.join(unlearned)}. Give their values in the prior, or check the reference."
        )
    if (values.get("rho") or 0) < 0 and (study.s % 1).any():
        raise DataError("A negative rho needs whole numbers of periods. Number them 1, 2, 3.")
    return replace(prior, **values), hyperpriors


def _as_custom(prior: Any, size: int) -> Custom:
    if isinstance(prior, Custom):
        return prior
    if not hasattr(prior, "log_prob"):
        raise ValueError(
            "prior must be a bayesjax.trends.AR1(), RandomWalk(), Gaussian() or Custom(), or a "
            f"NumPyro distribution, not {prior!r}."
        )
    law = prior if prior.shape() else prior.expand([size])
    return Custom(lambda p, s: p["violation"], {"violation": law})
