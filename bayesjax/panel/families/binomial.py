"""Successes in a known number of trials: binomial, or beta-binomial (Williams 1982).

The share's mean is p = expit(index). With overdispersion, each row's own share is
Beta(kappa p, kappa (1 - p)), so that Var(y) = n p (1 - p) (1 + (n - 1) / (kappa + 1)).
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.special import betaln, expit, gammaln, logit, logsumexp, ndtri

from bayesjax.compiling.compiler import materialised
from bayesjax.data.frames import describe_rows, numbers
from bayesjax.data.memory import check_memory
from bayesjax.errors import DataError, check_flag
from bayesjax.numerics import coupled
from bayesjax.numerics.types import Array
from bayesjax.panel.blocks.arrays import Responses
from bayesjax.panel.blocks.likelihoods.discrete import DiscreteLikelihood, Given, log_gamma
from bayesjax.panel.families.discrete import Discrete, check_column, median_exposure
from bayesjax.panel.families.family import Numbers
from bayesjax.panel.families.links import LINKS
from bayesjax.panel.laws.law import Law
from bayesjax.panel.prepare.design import Design
from bayesjax.panel.specification import FamilyArgument, Specification
from bayesjax.panel.terms.term import Draws, Reported

LOG_KAPPA_PRIOR, LOG_KAPPAS = (4.0, 2.5), (-8.0, 18.0)
LARGEST_INDEX, MOST_TRIALS = 30.0, 10**8
MANY_TRIALS = 10  # from which a unit's shares say much of its effect
# A forecast's probabilities are exact at so many counts, within this many sds of its centre.
NODES, REACH = 96, 8.0
LARGE_VARIANCE = 100.0  # from which an expansion misplaces less than 1e-4 of the probability


@dataclass(frozen=True)
class Binomial(FamilyArgument):
    """The number of successes in some trials, each of which has the probability expit(index).

    Args:
        trials: The column of the number of trials, in the outcome's own period.
        dispersion: Whether the trials of one row may be correlated, so that the successes are
            beta-binomial. Otherwise they are binomial.
    """

    trials: Hashable
    dispersion: bool = True
    _stored_as: ClassVar[str] = "panel.binomial"

    def __post_init__(self) -> None:
        check_column("trials", self.trials)
        if self.trials is None:
            raise ValueError("trials must name a column. For one trial in each row, use Binary.")
        check_flag("dispersion", self.dispersion)

    @property
    def _exposure(self) -> Hashable:
        return self.trials

    def _fitted_to(self, data: Any, y: Hashable) -> "Successes":
        return Successes(self.trials, median_exposure(data, self.trials), bool(self.dispersion))


@dataclass(frozen=True)
class Successes(Discrete):
    """The exposure is the number of trials n. A level is the empirical logit of y in n."""

    exposure: Hashable
    usual_exposure: float
    is_dispersed: bool

    _stored_as: ClassVar[str] = "panel.successes"
    exposure_noun: ClassVar[str] = "number of trials"

    def log_exposures(self, frame: pd.DataFrame) -> np.ndarray:
        trials = numbers(frame[self.exposure])
        if (is_wrong := (trials % 1 > 0) | (trials > MOST_TRIALS)).any():
            raise DataError(
                f"The number of trials must be a whole number up to {MOST_TRIALS:,}, but "
                f"{self.exposure!r} is not in {describe_rows(frame[self.exposure], is_wrong)}."
            )
        return super().log_exposures(frame)

    def largest(self, log_exposures: Numbers) -> np.ndarray:
        return np.rint(self.exposures(log_exposures))

    def level(self, whole: np.ndarray, log_exposures: Numbers) -> np.ndarray:
        return _logits(whole, self.largest(log_exposures))

    def unrounded(self, levels: np.ndarray, log_exposures: Numbers) -> np.ndarray:
        return expit(levels) * (self.largest(log_exposures) + 1) - 0.5

    def likelihood(self, given: Specification) -> "BetaBinomial":
        return BetaBinomial(False, self.is_dispersed)

    def noise(self, whole: np.ndarray, log_exposures: np.ndarray) -> float:
        failures = self.largest(log_exposures) - whole
        return 0.1 + float(1 / (np.nanmean(whole) + 0.01) + 1 / (np.nanmean(failures) + 0.01))

    def lasting_sd(self, design: Design) -> float:
        return float(self._pooled(design, design.scaling.outcome(design.outcomes), 0).std())

    def common_index(self, design: Design, levels: np.ndarray) -> np.ndarray:
        return self._pooled(design, levels, -1)

    def _pooled(self, design: Design, levels: np.ndarray, axis: int) -> np.ndarray:
        """The empirical logit of the mean share along an axis, as if all had the usual trials."""
        trials = self.largest(0.0)
        shares = np.clip(self.unrounded(levels, 0.0) / trials, 0, 1)
        rows = np.sum(~np.isnan(levels), axis)
        return logit((trials * np.nansum(shares, axis) + 0.5) / (trials * rows + 1))

    def shows_a_mixture(self, design: Design) -> bool:
        return self.usual_exposure >= MANY_TRIALS

    @property
    def distribution(self) -> str:
        return f"{'beta-' * self.is_dispersed}binomial logit"

    def notes(self, design: Design) -> list[str]:
        y, lags = design.layout.y, design.layout.lags
        return [f"The lags enter as log(({y} + 0.5) / ({self.exposure} - {y} + 0.5))."] * (lags > 0)

    def reported(self, design: Design, trace: Draws) -> dict[str, Reported]:
        """The correlation of two trials in one row is 1 / (kappa + 1)."""
        if not self.is_dispersed:
            return {}
        return {"trial_correlation": Reported(expit(-trace["family"][..., 0]))}

    def law(self, ahead: np.ndarray) -> Law:
        return SuccessLaw(ahead)

    def moments(self, ahead: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return _moments(*ahead)

    @property
    def for_baselines(self) -> Discrete:
        return replace(self, is_dispersed=True)


@dataclass(frozen=True)
class BetaBinomial(DiscreteLikelihood):
    """Its parameter, if it has one, is log kappa. The responses' terms are n and log C(n, y)."""

    is_dispersed: bool

    def precision_of(self, effects: Array) -> Any:
        """Many trials multiply any rounding error."""
        return float

    def prior(self, outcomes: np.ndarray) -> np.ndarray:
        return np.reshape([LOG_KAPPA_PRIOR] * self.is_dispersed, (-1, 2)).T

    def responses(self, outcomes: np.ndarray, given: Given) -> Responses:
        y, trials = np.nan_to_num(outcomes), np.rint(given.exposures)
        return Responses(y, _logits(y, trials), np.array([trials, _log_ways(y, trials)]))

    def by_cell(self, parameters: Array, responses: Responses) -> tuple[tuple[Array, ...], None]:
        y, guess, (trials, log_ways), _ = responses
        if not self.is_dispersed:
            return (log_ways, guess, y, trials - y), None
        kappa = jnp.exp(jnp.clip(parameters[0], *LOG_KAPPAS)) + 0 * y
        constant = log_ways + log_gamma(kappa) - log_gamma(kappa + trials)
        return (constant, guess, y, trials - y, kappa), None

    def log_probability(self, cells: tuple[Array, ...], shocks: Array) -> jax.Array:
        constant, guess, successes, failures, *kappa = cells
        index = materialised(guess - shocks)
        if not self.is_dispersed:
            log_share = LINKS["logit"].log_cdf(index)
            return constant + (successes + failures) * log_share - failures * index
        odds = materialised(jnp.exp(jnp.clip(index, -LARGEST_INDEX, LARGEST_INDEX)))
        b = materialised(kappa[0] / (1 + odds))
        a = materialised(b * odds)
        rising = log_gamma(a + successes) - log_gamma(a) + log_gamma(b + failures) - log_gamma(b)
        return jnp.asarray(constant + rising)

    def ahead(self, parameters: np.ndarray, index: np.ndarray, given: Given) -> np.ndarray:
        """The mean share, kappa and the number of trials."""
        kappa = np.exp(np.clip(parameters, *LOG_KAPPAS)) if self.is_dispersed else np.inf
        share = expit(np.clip(index, -LARGEST_INDEX, LARGEST_INDEX))
        return np.array(np.broadcast_arrays(share, kappa, np.rint(given.exposures)))

    def simulate(self, rng: np.random.Generator, ahead: np.ndarray) -> np.ndarray:
        return _draw(rng, *ahead)

    def latent_variance(self, parameters: np.ndarray) -> np.ndarray:
        """About that of one trial: the logistic's, over one less the trials' correlation."""
        correlation = expit(-parameters[..., 0]) if self.is_dispersed else 0 * parameters.sum(-1)
        return LINKS["logit"].variance / (1 - correlation)


@dataclass(frozen=True)
class SuccessLaw(Law):
    """A mixture over equally likely draws.

    Between the `NODES`, which only many trials leave room for, a spline in the empirical logit
    gives the log probabilities behind the cdf.
    """

    components: np.ndarray  # (3, draw, unit), as `BetaBinomial.ahead` gives them

    def select(self, columns: np.ndarray | slice) -> "SuccessLaw":
        return SuccessLaw(self.components[..., columns])

    def mean(self) -> np.ndarray:
        return _moments(*self.components)[0].mean(axis=0)

    def sd(self) -> np.ndarray:
        means, variances = _moments(*self.components)
        return np.sqrt(means.var(axis=0) + variances.mean(axis=0))

    def logpdf(self, values: np.ndarray) -> np.ndarray:
        is_possible = (values >= 0) & (values <= self.support[1]) & (np.floor(values) == values)
        logs = _log_mixture(np.where(is_possible, values, 0), *self.components)
        return np.where(is_possible, logs, np.where(np.isnan(values), np.nan, -np.inf))

    def mass(self, values: np.ndarray) -> np.ndarray:
        return np.exp(self.logpdf(values))

    def cdf(self, values: np.ndarray) -> np.ndarray:
        return self._by_unit(lambda k, cdf, y: np.interp(np.floor(y), k, cdf, left=0), values)

    def quantile(self, probability: float) -> np.ndarray:
        levels = np.full(self.components.shape[2], probability)
        return self._by_unit(lambda k, cdf, level: k[np.searchsorted(cdf, level)], levels)

    def crps(self, values: np.ndarray) -> np.ndarray:
        """E|Y - y| less the sum of F (1 - F)."""
        return self._by_unit(
            lambda k, cdf, y: np.diff(cdf, prepend=0) @ abs(k - y) - cdf @ (1 - cdf), values
        )

    def sample(self, size: int, rng: np.random.Generator) -> np.ndarray:
        _, draws, units = self.components.shape
        return _draw(
            rng, *self.components[:, rng.integers(draws, size=(size, units)), range(units)]
        )

    @property
    def is_discrete(self) -> bool:
        return True

    @property
    def support(self) -> np.ndarray:
        return np.outer([0, 1], self.components[2, 0])

    def table(self) -> pd.DataFrame:
        most, units = int(self.support.max()), self.components.shape[2]
        check_memory(16.0 * most * units, f"A column for every count up to {most:,}", "Use cdf().")
        table = np.zeros((units, most + 1))
        for unit, row in enumerate(table):
            counts, cdf = self._tabulated(unit)
            row[counts.astype(int)] = np.diff(cdf, prepend=0)
        return pd.DataFrame(table)

    def own_scores(self, values: np.ndarray) -> dict[str, np.ndarray]:
        return {"rps": self.crps(values)}

    def _by_unit(self, function: Callable[..., Any], values: np.ndarray) -> np.ndarray:
        """Of a unit's counts, their cdf and its value."""
        units = np.broadcast_to(np.arange(self.components.shape[2]), values.shape)
        pairs = zip(units, values, strict=True)
        return np.array([function(*self._tabulated(unit), value) for unit, value in pairs], float)

    def _tabulated(self, unit: int) -> tuple[np.ndarray, np.ndarray]:
        """The consecutive counts that hold a unit's probability, and their cdf."""
        from scipy.interpolate import CubicSpline

        nodes, logs = self._nodes[unit]
        counts = np.arange(nodes[0], nodes[-1] + 1)
        if len(counts) > len(nodes):
            trials = self.components[2, 0, unit]
            logs = CubicSpline(_logits(nodes, trials), logs)(_logits(counts, trials))
        cdf = np.exp(logs).cumsum()
        return counts, cdf / cdf[-1]

    @cached_property
    def _nodes(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """By unit, some counts and their exact log probabilities."""
        found = []
        for share, kappa, trials in self.components.transpose(2, 0, 1):
            n, counts = trials[0], np.arange(min(trials[0], NODES) + 1)
            if n > NODES:
                # About the variance of the empirical logit, which has a long tail if it is large.
                variance = (1 / n + 1 / kappa) / (share * (1 - share))
                reach = REACH * np.sqrt(variance) * (1 + np.sqrt(variance))
                ends = np.array([(logit(share) - reach).min(), (logit(share) + reach).max()])
                low, high = np.clip(ends, *_logits(np.array([0, n]), n))
                points = np.linspace(low, high, NODES)
                counts = np.unique(np.rint(expit(points) * (n + 1) - 0.5))
            found.append((counts, _log_mixture(counts, share[:, None], kappa[:, None], n)))
        return found


def _logits(y: np.ndarray, trials: Numbers) -> np.ndarray:
    return logit((y + 0.5) / (trials + 1))


def _log_ways(y: np.ndarray, trials: Numbers) -> np.ndarray:
    return gammaln(trials + 1) - gammaln(y + 1) - gammaln(trials - y + 1)


def _log_mixture(
    y: np.ndarray, share: np.ndarray, kappa: np.ndarray, trials: Numbers
) -> np.ndarray:
    """The log of the mean probability over the first axis."""
    if np.isinf(kappa).any():
        logs = y * np.log(share) + (trials - y) * np.log1p(-share)
    else:
        a, b = kappa * share, kappa * (1 - share)
        logs = gammaln(y + a) + gammaln(trials - y + b) - gammaln(trials + kappa) - betaln(a, b)
    return logsumexp(logs + _log_ways(y, trials), axis=0) - np.log(len(logs))


def _moments(
    share: np.ndarray, kappa: np.ndarray, trials: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    return trials * share, trials * share * (1 - share) * (1 + (trials - 1) / (kappa + 1))


def _draw(
    rng: np.random.Generator, share: np.ndarray, kappa: np.ndarray, trials: np.ndarray
) -> np.ndarray:
    """Close arguments give close counts from the same generator, as paired paths need."""
    from scipy.stats import binom

    if np.isfinite(kappa).all():
        a, b = (coupled.gamma(rng, kappa * part) for part in (share, 1 - share))
        share = np.divide(a, a + b, out=np.rint(share), where=a + b > 0)
    levels, variance = rng.uniform(size=share.shape), trials * share * (1 - share)
    z = ndtri(levels.clip(1e-12))
    cornish_fisher = trials * share + np.sqrt(variance) * z + (1 - 2 * share) * (z**2 - 1) / 6
    counts, is_small = np.rint(cornish_fisher), variance < LARGE_VARIANCE
    counts[is_small] = binom.ppf(levels[is_small], trials[is_small], share[is_small])
    return np.clip(counts, 0, trials)
