"""Counts whose log mean is the index: Poisson or negative binomial, with or without extra zeros.

The parameters are the log of the size r, where the variance is mean + mean^2 / r, and then the
logit of an extra zero. If the family remembers, each is followed by its slope in the recent size.
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import expit, gammaln

from bayesjax.compiling.compiler import materialised
from bayesjax.errors import check_flag
from bayesjax.numerics import elementary
from bayesjax.numerics.types import Array
from bayesjax.panel.blocks.arrays import Responses
from bayesjax.panel.blocks.likelihoods.discrete import (
    DiscreteLikelihood,
    Elsewhere,
    Given,
    log_gamma,
)
from bayesjax.panel.families.discrete import Discrete, check_column, median_exposure
from bayesjax.panel.families.family import Numbers
from bayesjax.panel.laws.counts import CountLaw, draw_counts
from bayesjax.panel.laws.law import Law
from bayesjax.panel.prepare.design import Design
from bayesjax.panel.specification import FamilyArgument, Specification
from bayesjax.panel.terms.term import Draws, Reported

SIZE_PRIORS, ZERO_PRIORS = [(1.5, 2.0), (0.0, 0.7)], [(-2.5, 1.5), (-0.5, 1.0)]
SPREAD, LONGEST_SHOCK = 0.6, 60.0
# A size beyond these is no different from Poisson's, or from all zeros.
LOG_SIZES = (-15.0, 15.0)
LOG_MEANS = (-300.0, 40.0)
# As a lag, a simulated count is at most this many times the largest in the data. Otherwise a draw
# whose persistence is above one would grow without limit.
LARGEST_MULTIPLE = 3.0
# The sd of the units' log rates, and mean counts whose logs have sds of about 0.7 and 0.45.
WIDE_LOG_RATES, SMALL_COUNT, LARGE_COUNT = 1.0, 2.0, 5.0


@dataclass(frozen=True)
class Count(FamilyArgument):
    """Whole numbers from zero up, whose mean is the exposure times exp(index).

    Args:
        exposure: The column of a positive size, such as a population, in the outcome's own period.
        dispersion: Whether counts are negative binomial, with a learned size. Otherwise they are
            Poisson.
        zeros: Whether some zeros come from elsewhere, with a learned probability.
    """

    exposure: Hashable = None
    dispersion: bool = True
    zeros: bool = False
    _stored_as: ClassVar[str] = "panel.count"

    def __post_init__(self) -> None:
        check_column("exposure", self.exposure)
        check_flag("dispersion", self.dispersion)
        check_flag("zeros", self.zeros)

    @property
    def _exposure(self) -> Hashable:
        return self.exposure

    def _fitted_to(self, data: Any, y: Hashable) -> "Counted":
        usual = median_exposure(data, self.exposure)
        return Counted(self.exposure, usual, bool(self.dispersion), bool(self.zeros))


@dataclass(frozen=True)
class Counted(Discrete):
    """A count's level is log(1 + count), at the usual exposure."""

    exposure: Hashable
    usual_exposure: float
    is_dispersed: bool
    has_zeros: bool

    _stored_as: ClassVar[str] = "panel.counted"
    dummy_sd: ClassVar[float] = 1.0

    def level(self, whole: np.ndarray, log_exposures: Numbers) -> np.ndarray:
        return np.log1p(whole * np.exp(-log_exposures))

    def unrounded(self, levels: np.ndarray, log_exposures: Numbers) -> np.ndarray:
        return np.expm1(levels) * np.exp(log_exposures)

    def largest(self, log_exposures: Numbers) -> float:
        return np.inf

    def offset(self, log_exposures: Numbers) -> Numbers:
        return log_exposures

    def likelihood(self, given: Specification) -> "NegativeBinomial":
        return NegativeBinomial(given.history > 0, self.is_dispersed, self.has_zeros)

    @property
    def spread(self) -> float:
        return SPREAD

    @property
    def singled_out(self) -> dict[Any, float]:
        return {0: 0.0}

    def index_at(self, levels: np.ndarray) -> np.ndarray:
        return np.log(np.maximum(np.expm1(levels), 0.25))

    def summand(self, levels: np.ndarray) -> np.ndarray:
        return np.expm1(levels)

    def mean_level(self, total: np.ndarray, weight: np.ndarray) -> np.ndarray:
        return np.log((total + 0.5) / weight)

    def noise(self, whole: np.ndarray, log_exposures: np.ndarray) -> float:
        return 0.1 + 1 / (float(np.nanmean(whole)) + 0.01)

    def lasting_sd(self, design: Design) -> float:
        rates = self.summand(design.scaling.outcome(design.outcomes))
        means = self.mean_level(np.nansum(rates, axis=0), np.sum(~np.isnan(rates), axis=0))
        return float(means.std()) / SPREAD

    def common_index(self, design: Design, levels: np.ndarray) -> np.ndarray:
        return np.log(np.nansum(self.summand(levels), axis=-1) + 0.5)

    def walk_prior(self, design: Design) -> tuple[float, float]:
        """A count's past multiplies the steps several times."""
        return (0.04, 0.01) if design.layout.lags or design.specification.history else (0.1, 0.06)

    def highest_lag(self, design: Design) -> float:
        highest_level = design.large_change_and_span[1][1]
        return highest_level - design.scaling.centres[0] + np.log(LARGEST_MULTIPLE)

    def shows_a_mixture(self, design: Design) -> bool:
        """It does if the first count says much of some units' effects, and little of others'.

        One normal distribution given that count is then too wide for the large units, whose lag
        gets the bias of fixed effects.
        """
        levels = design.scaling.outcome(design.outcomes)
        counts = self.whole(levels, design.log_exposures(design.periods))
        small, large = np.quantile(np.nanmean(counts, axis=0), [0.1, 0.9])
        log_rates = np.log(np.nanmean(self.summand(levels), axis=0) + 0.5 / len(levels))
        is_uneven = log_rates.std() > WIDE_LOG_RATES and small < SMALL_COUNT and large > LARGE_COUNT
        return bool(is_uneven and design.layout.conditioning)

    @property
    def distribution(self) -> str:
        law = "negative binomial" if self.is_dispersed else "Poisson"
        return f"{law} counts" + " with extra zeros" * self.has_zeros

    def notes(self, design: Design) -> list[str]:
        rate = f" at the median {self.exposure}" * (self.exposure is not None)
        return [f"The lags enter as log(1 + {design.layout.y}){rate}."] * (design.layout.lags > 0)

    def reported(self, design: Design, trace: Draws) -> dict[str, Reported]:
        likelihood = self.likelihood(design.specification)
        parameters, found = iter(np.moveaxis(trace["family"], -1, 0)), {}
        kinds = [("size", "size_slope", np.exp)] * self.is_dispersed
        for name, slope, inverse_link in (
            kinds + [("zero_probability", "zero_slope", expit)] * self.has_zeros
        ):
            found[name] = Reported(inverse_link(next(parameters)))
            if likelihood.remembers:
                found[slope] = Reported(next(parameters))
        return found

    def law(self, ahead: np.ndarray) -> Law:
        return CountLaw(ahead)

    def moments(self, ahead: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean, size, extra = ahead
        return (1 - extra) * mean, (1 - extra) * mean * (1 + mean / size + extra * mean)

    @property
    def for_baselines(self) -> Discrete:
        return replace(self, is_dispersed=True, has_zeros=False)


@dataclass(frozen=True)
class NegativeBinomial(DiscreteLikelihood):
    """Or Poisson. The terms of the responses are log y!, and then the recent size."""

    is_dispersed: bool
    has_zeros: bool

    def precision_of(self, effects: Array) -> Any:
        """Large counts multiply any rounding error."""
        return float

    def prior(self, outcomes: np.ndarray) -> np.ndarray:
        each = 1 + self.remembers
        pairs = SIZE_PRIORS[:each] * self.is_dispersed + ZERO_PRIORS[:each] * self.has_zeros
        return np.reshape(pairs, (-1, 2)).T

    def responses(self, outcomes: np.ndarray, given: Given) -> Responses:
        counts = np.nan_to_num(outcomes)
        terms = np.array([gammaln(counts + 1), given.size][: 1 + self.remembers])
        return Responses(counts, np.log(counts + min(0.5, np.nanmean(outcomes) + 1e-3)), terms)

    def by_cell(
        self, parameters: Array, responses: Responses
    ) -> tuple[tuple[Array, ...], Elsewhere | None]:
        y, guess, terms, _ = responses
        mean = jnp.exp(guess)
        log_size, logit = self._linear(parameters, terms[-1])
        cells: tuple[Array, ...] = (y * guess - mean - terms[0], y, mean)
        if self.is_dispersed:
            log_size = jnp.clip(log_size, *LOG_SIZES)
            size = materialised(jnp.exp(log_size))
            log_total = materialised(elementary.log(size + mean))
            ways = log_gamma(y + size) - log_gamma(size) - terms[0]
            constant = ways + size * (log_size - log_total) + y * (guess - log_total)
            cells = constant, y, y + size, size / (size + mean), mean / (size + mean)
        if not self.has_zeros:
            return cells, None
        extra = 1 / (1 + jnp.exp(-jnp.clip(logit, *LOG_SIZES)))
        return cells, Elsewhere(1 - extra, extra * (y == 0))

    def log_probability(self, cells: tuple[Array, ...], shocks: Array) -> jax.Array:
        constant, y, weight, *shares = cells
        ratio = materialised(jnp.exp(jnp.minimum(-shocks, LONGEST_SHOCK)))
        if not self.is_dispersed:
            return constant - y * shocks - weight * (ratio - 1)
        return (
            constant
            - y * shocks
            - weight * elementary.log(materialised(shares[0] + shares[1] * ratio))
        )

    def ahead(self, parameters: np.ndarray, index: np.ndarray, given: Given) -> np.ndarray:
        """The mean, the size and the probability of an extra zero."""
        log_size, logit = self._linear(parameters.T[..., None], given.size)
        size = np.exp(np.clip(log_size, *LOG_SIZES)) if self.is_dispersed else np.inf
        mean = np.exp(np.clip(index, *LOG_MEANS))
        return np.array(np.broadcast_arrays(mean, size, self.has_zeros * expit(logit)))

    def simulate(self, rng: np.random.Generator, ahead: np.ndarray) -> np.ndarray:
        return draw_counts(rng, *ahead)

    def latent_variance(self, parameters: np.ndarray) -> np.ndarray:
        return np.exp(-parameters[..., 0]) if self.is_dispersed else np.zeros(parameters.shape[:-1])

    def _linear(self, parameters: Array, recent_size: Any) -> tuple[Any, Any]:
        """The log size and the logit, from (k, ...) parameters."""
        each = 1 + self.remembers

        def line(first: int) -> Any:
            return (
                parameters[first] + parameters[first + 1] * recent_size
                if self.remembers
                else parameters[first]
            )

        logit = line(each * self.is_dispersed) if self.has_zeros else 0.0
        return line(0) if self.is_dispersed else 0.0, logit
