"""A spatial panel's outcome, regressors and networks, laid out by period and unit."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from bayesjax.data.frames import Covariate
from bayesjax.data.time.calendar import Calendar
from bayesjax.spatial.prepare.imputation import Imputation

ONLY_REGIME = "W"


@dataclass(frozen=True)
class Dynamics:
    """What a dynamic model needs to start from, and to read the periods that follow."""

    initial: np.ndarray  # (N,), the outcome in the period before the first equation
    time: Hashable
    calendar: Calendar
    covariates: tuple[Covariate, ...]
    switches: tuple[Hashable, ...]  # the regimes' columns


@dataclass(frozen=True)
class Feedback:
    """A regressor that follows the outcome: x_t+1 = carry x_t + gain y_t + exogenous terms.

    The outcome's own lag has no carry. The level whose growth is the outcome has a carry of one.
    """

    place: int  # in x
    carry: float
    gain: float


@dataclass(frozen=True)
class Sample:
    """The model's variables in the data's units, NaN where they are missing.

    y_t = rho_t W_t y_t + X_t beta + W_t X_t theta + tau y_t-1 + eta W_t y_t-1 + effects + u_t,
    where W_t is the matrix of the period's regime, and u_t = error_rho M u_t + e_t. With
    `lagged_intercepts`, W_t 1 is a regressor too, and W_t acts on the variables less their means.
    """

    outcome: str
    units: pd.Index
    periods: pd.Index
    coefs: list[str]  # of beta, theta, the lagged intercepts, tau and eta
    regimes: list[str]
    y: np.ndarray  # (T, N)
    x: np.ndarray  # (k, T, N)
    active: np.ndarray  # (R, T), 0 or 1
    matrices: list[sparse.csr_array]
    fixed_effects: str | None
    durbin: tuple[int, ...] = ()  # the places in x that have a theta
    has_lag: bool = True
    error: sparse.csr_array | None = None  # M
    dynamics: Dynamics | None = None
    lagged_intercepts: tuple[int, ...] = ()  # the regimes that have one
    feedback: Feedback | None = None

    @property
    def values(self) -> np.ndarray:
        """(1 + k, period, N): y and x, from the initial period on if there is one."""
        values = np.concatenate([self.y[None], self.x])
        if self.dynamics is None:
            return values
        first = np.full((len(values), 1, len(self.units)), np.nan)
        first[0] = self.dynamics.initial
        return np.concatenate([first, values], axis=1)

    @cached_property
    def imputation(self) -> Imputation:
        """The missing cells of `values`."""
        return Imputation.of(self.values, self.dynamics is not None)

    @cached_property
    def columns(self) -> np.ndarray:
        """Z, with each missing value at its first guess."""
        return self.columns_of(self.imputation.guesses)

    @cached_property
    def origins(self) -> np.ndarray:
        """(1 + k,): what is taken from y and from each x before W acts on them."""
        means = self.imputation.guesses[:, -len(self.periods) :].mean(axis=(1, 2))
        return means * bool(self.lagged_intercepts)

    def columns_of(self, values: np.ndarray) -> np.ndarray:
        """Z = [X, W X, W 1, y_t-1, W y_t-1, each regime's W y, y], from full `values`.

        It is (column, T, N), and the residual u is Z [-coefs, -rho, 1].
        """
        current, centred = slice(-len(self.periods), None), values - self.origins[:, None, None]
        columns = list(values[1:, current])
        columns += [self.lagged(centred[1 + place, current]).sum(axis=0) for place in self.durbin]
        if self.lagged_intercepts:
            columns += list(self.lagged(np.ones(self.y.shape))[list(self.lagged_intercepts)])
        if self.dynamics is not None:
            columns += [values[0, :-1], self.lagged(centred[0, :-1]).sum(axis=0)]
        if self.has_lag:
            columns += list(self.lagged(centred[0, current]))
        return np.array([*columns, values[0, current]])

    def lagged(self, values: np.ndarray) -> np.ndarray:
        """(R, T, N): each regime's W times the (T, N) values, and zero outside its periods."""
        pairs = zip(self.active, self.matrices, strict=True)
        return np.array([active[:, None] * times(w, values) for active, w in pairs])

    @property
    def time_lags(self) -> tuple[int, ...]:
        """The places among `coefs` of tau, and of any eta: those that carry past outcomes."""
        if self.dynamics is not None:
            return len(self.coefs) - 2, len(self.coefs) - 1
        if self.feedback is None:
            return ()
        place = self.feedback.place
        if place not in self.durbin:
            return (place,)
        return place, len(self.x) + self.durbin.index(place)

    @property
    def free_observations(self) -> int:
        """The outcomes that are seen, less the fixed effects."""
        free = self.unit_df * (len(self.units) - (self.fixed_effects == "both"))
        return int(free - np.isnan(self.y).sum())

    @property
    def rho_count(self) -> int:
        """One per regime, or none without the spatial lag."""
        return len(self.regimes) * self.has_lag

    @property
    def rho_names(self) -> list[str]:
        """Of each regime's rho, and then of any error_rho."""
        names = ["rho"] if self.regimes == [ONLY_REGIME] else [f"rho[{at}]" for at in self.regimes]
        return names[: self.rho_count] + ["error_rho"] * (self.error is not None)

    @property
    def is_plain(self) -> bool:
        """Whether this is the spatial lag alone."""
        return self.has_lag and not (self.durbin or self.dynamics or self.error is not None)

    @property
    def unit_df(self) -> int:
        """The observations per unit that its fixed effect leaves."""
        return len(self.periods) - (self.fixed_effects is not None)

    def demeaned(self, values: np.ndarray) -> np.ndarray:
        """(..., T, N) values less their fixed effects."""
        if self.fixed_effects is not None:
            values = values - values.mean(axis=-2, keepdims=True)
        if self.fixed_effects == "both":
            values = values - values.mean(axis=-1, keepdims=True)
        return values

    def filtered(self, values: np.ndarray, error_rho: float) -> np.ndarray:
        """(I - error_rho M) times (..., N) values."""
        return values if self.error is None else values - error_rho * times(self.error, values)


def times(matrix: sparse.csr_array, values: np.ndarray) -> np.ndarray:
    """The matrix times each vector along the last axis."""
    return (matrix @ values.reshape(-1, values.shape[-1]).T).T.reshape(values.shape)
