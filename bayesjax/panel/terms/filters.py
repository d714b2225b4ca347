"""A bank of Kalman filters for seasonal series, whose weights are learned across the series.

Each filter is that of a basic structural model (Harvey 1989):

    z_t = level_t + cycle_t + profile_t + noise_t

The level is a random walk with a slope that fades. The cycle is an autoregression. The profile is
a sum of harmonics, which drift. The filters differ in these parts' variances, and a series weighs
them by how well each has predicted it so far, whatever its scale. Their prior weights are those
that suit all the series best, as in nonparametric empirical Bayes.

A filter's gains depend only on the series' age, so a gap just leaves out an update.
"""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.special import logsumexp, softmax

MOST_HARMONICS = 6
CYCLE_PERSISTENCE, SLOPE_CYCLES = 0.7, 4.0  # the second is how long a slope lasts
DIFFUSE, CYCLES_TO_SETTLE = 1e7, 8
# Errors are weighed as Student t, and move a filter no more than one of this many scales would.
DF, LARGEST_ERROR = 5.0, 3.0
EM_ROUNDS, PRIOR_SERIES, MOST_SERIES, KEPT = 30, 3.0, 400, 32


class Variances(NamedTuple):
    """By filter. The first three add up to about one."""

    noise: np.ndarray
    level: np.ndarray  # of its steps
    cycle: np.ndarray
    slope: np.ndarray
    profile: np.ndarray
    drift: np.ndarray  # of the profile, in a whole cycle


def profile_variances(size: float, drift: float) -> tuple[float, float]:
    """The drift hardly grows with the size, or a large profile would be forgotten too fast."""
    return size, drift * min(size, 3)


def variance_grid(profiles: tuple[float, ...] = (0.05, 0.5, 4, 40, 400)) -> np.ndarray:
    """(6, filter)."""
    points = itertools.product(
        (0.02, 0.15, 0.5, 0.95), (0, 0.7), (0, 0.003, 0.05), profiles, (0.003, 0.15)
    )
    return np.transpose([
        (1 - lasts, lasts * (1 - fades), 2 * lasts * fades, slope, *profile_variances(size, drift))
        for lasts, fades, slope, size, drift in points
    ])  # fmt: skip


class Filtered(NamedTuple):
    """Some series, before a period. Arrays are (filter, series)."""

    kinds: np.ndarray  # each filter's place in the bank
    states: np.ndarray  # (part, ...), as predicted
    squares: np.ndarray  # of the standardised errors
    log_weights: np.ndarray
    errors: np.ndarray  # (series,): how many there were
    age: np.ndarray  # (series,): the periods since the first value

    @property
    def weights(self) -> np.ndarray:
        """Of the filters."""
        return softmax(self.log_weights, axis=0)

    @property
    def scales(self) -> np.ndarray:
        """What multiplies each filter's variances."""
        return self.squares / np.maximum(self.errors, 1) + 1e-12

    def mean(self, values: np.ndarray) -> np.ndarray:
        """Over the filters."""
        return np.sum(self.weights * values, axis=0)

    def drawn(self, uniform: np.ndarray) -> "Filtered":
        """One filter for each (path, series), picked by its weight."""
        edges = self.weights.cumsum(axis=0)[:-1]
        picks = sum((uniform > edge for edge in edges), np.zeros(uniform.shape, int))
        kinds, squares, logs = (
            np.take_along_axis(values, picks, axis=0)
            for values in (self.kinds, self.squares, self.log_weights)
        )
        states = np.take_along_axis(self.states, picks[None], axis=1)
        return Drawn(kinds, states, squares, logs, self.errors, self.age)


class Drawn(Filtered):
    """Simulated series, which each follow one filter. Arrays are (path, series)."""

    def mean(self, values: np.ndarray) -> np.ndarray:
        return values

    def drawn(self, uniform: np.ndarray) -> Filtered:
        return self


@dataclass(frozen=True)
class Bank:
    """The state has the level, the slope, the cycle and then two parts for each harmonic."""

    length: float  # of a cycle of seasons, in periods
    variances: np.ndarray  # (6, filter)
    log_prior: np.ndarray

    @classmethod
    def uniform(cls, length: float, variances: np.ndarray) -> "Bank":
        """With equal prior weights."""
        return cls(length, variances, np.full(variances.shape[1], -np.log(variances.shape[1])))

    @classmethod
    def learned(cls, length: float, z: np.ndarray) -> "Bank":
        """From series of consecutive (period, series) values, by EM. Only some filters are kept."""
        whole = cls.uniform(length, variance_grid())
        logs = whole.through(z[:, :: 1 + z.shape[1] // MOST_SERIES]).log_weights
        logs, count = logs - logs.max(axis=0), len(logs)
        prior = np.exp(whole.log_prior)
        for _ in range(EM_ROUNDS):
            shares = softmax(np.log(prior)[:, None] + logs, axis=0).sum(axis=1)
            prior = (shares + PRIOR_SERIES / count) / (logs.shape[1] + PRIOR_SERIES)
        kept = np.sort(np.argsort(-prior, kind="stable")[:KEPT])
        return replace(whole, variances=whole.variances[:, kept], log_prior=np.log(prior[kept]))

    def start(self, series: int) -> Filtered:
        """Before any value."""
        zeros = np.zeros((len(self.log_prior), series))
        kinds = np.arange(len(zeros))[:, None] + zeros.astype(int)
        states = np.zeros((len(self.loading), *zeros.shape))
        return Filtered(
            kinds, states, zeros, zeros + self.log_prior[:, None], zeros[0], kinds[0] * 0
        )

    def after(self, old: Filtered, z: np.ndarray) -> Filtered:
        """One period on. `z` is NaN where a series has no value."""
        is_seen = ~np.isnan(z).reshape(-1, z.shape[-1]).any(axis=0)
        variance = self.variance(old)
        errors = np.where(is_seen, z - self.prediction(old), 0)
        scores = errors**2 / (variance * old.scales)
        # The first value sets the level, and the next two the scale.
        is_error, is_scored = is_seen & (old.age > 0), is_seen & (old.errors >= 2)
        df = np.clip(old.errors, 1, DF)
        logs = -(np.log(variance * old.scales) + (df + 1) * np.log1p(scores / df)) / 2
        # In the first cycle a large error may be the profile's.
        is_held = is_scored & (old.age > self.length + 1)
        errors = errors / np.sqrt(np.maximum(is_held * scores / LARGEST_ERROR**2, 1))
        gains = self._gains_and_variances[0][:, old.kinds, self._row(old.age)]
        return type(old)(
            old.kinds,
            np.tensordot(self.transition, old.states + gains * errors, 1),
            old.squares + is_error * errors**2 / variance,
            old.log_weights + is_scored * logs,
            old.errors + is_error,
            old.age + (is_seen | (old.age > 0)),
        )

    def through(self, z: np.ndarray) -> Filtered:
        """After consecutive (period, series) values."""
        filtered = self.start(z.shape[1])
        for values in z:
            filtered = self.after(filtered, values)
        return filtered

    def log_evidence(self, z: np.ndarray) -> np.ndarray:
        """By series, up to a constant that is the same for all banks."""
        return logsumexp(self.through(z).log_weights, axis=0)

    def prediction(self, filtered: Filtered) -> np.ndarray:
        """Of the next value."""
        return np.tensordot(self.loading, filtered.states, 1)

    def variance(self, filtered: Filtered) -> np.ndarray:
        """Of that prediction's error, in units of the series' scale."""
        return self._gains_and_variances[1][filtered.kinds, self._row(filtered.age)]

    def settled_variance(self, filtered: Filtered) -> np.ndarray:
        """The same after many cycles."""
        return self._gains_and_variances[1][filtered.kinds, -1]

    def profile(self, filtered: Filtered, ahead: int | np.integer = 0) -> np.ndarray:
        """The season's part of the prediction, or of one so many periods later or earlier."""
        angles = ahead * self._frequencies
        loading = np.column_stack([np.cos(angles), np.sin(angles)]).ravel()
        return np.tensordot(loading, filtered.states[3:], 1)

    @cached_property
    def loading(self) -> np.ndarray:
        """From the state to the value."""
        return np.array([1.0, 0, 1, *[1, 0] * len(self._frequencies)])

    @cached_property
    def transition(self) -> np.ndarray:
        """From the state to the next."""
        turns = ([[np.cos(w), np.sin(w)], [-np.sin(w), np.cos(w)]] for w in self._frequencies)
        return block_diag([[1, 1], [0, self._fading]], CYCLE_PERSISTENCE, *turns)

    @property
    def _fading(self) -> float:
        return float(np.exp(-1 / (SLOPE_CYCLES * min(self.length, 12))))

    @cached_property
    def _frequencies(self) -> np.ndarray:
        return 2 * np.pi * np.arange(1, min(self.length // 2, MOST_HARMONICS) + 1) / self.length

    def _row(self, age: np.ndarray) -> np.ndarray:
        return np.minimum(age, self._gains_and_variances[1].shape[1] - 1)

    @cached_property
    def _gains_and_variances(self) -> tuple[np.ndarray, np.ndarray]:
        """(part, filter, age) and (filter, age), by the Riccati recursion."""
        noise, level, cycle, slope, profile, drift = Variances(*self.variances)
        # Half of a profile is smooth, and half differs freely from season to season.
        smooth = 1 / np.arange(1, len(self._frequencies) + 1)
        shares = np.repeat(smooth / smooth.sum() + 1 / len(smooth), 2)[:, None] / 2
        first = np.vstack([DIFFUSE + 0 * level, slope, cycle, shares * profile])
        innovations = [level, slope * (1 - self._fading**2), cycle * (1 - CYCLE_PERSISTENCE**2)]
        steps = np.vstack([*innovations, shares * drift / self.length])
        identity = np.eye(len(first))
        covariance, gains, variances = first.T[..., None] * identity, [], []
        for _ in range(int(CYCLES_TO_SETTLE * max(self.length, 6))):
            crossed = covariance @ self.loading
            variances.append(crossed @ self.loading + noise)
            gains.append(crossed / variances[-1][:, None])
            covariance = covariance - gains[-1][..., None] * crossed[:, None]
            covariance = self.transition @ covariance @ self.transition.T
            covariance += steps.T[..., None] * identity
        return np.ascontiguousarray(np.transpose(gains)), np.transpose(variances)
