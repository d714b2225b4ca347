"""What a user believes of the lag coefficients B and the shocks' variances D."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import pandas as pd

from bayesjax.errors import check_choice, check_finite, check_positive

BY_EQUATION = ("lambda0", "lambda1", "lambda3", "kappa")
_FLAT = {"lambda0": math.inf, "lambda3": math.inf, "kappa": 0}


@dataclass(frozen=True, kw_only=True)
class Minnesota:
    """The conjugate prior: b_i ~ N(m_i, d_i M) and 1 / d_i ~ Gamma(kappa, kappa a_i' S a_i).

    S is the covariance of the residuals of univariate autoregressions. For an `SVARModel`, kappa
    and each lambda may be a dict by shock; the equations that it omits keep the default.

    `lambda0="auto"` is the posterior mode under Giannone, Lenza and Primiceri's (2015) gamma prior,
    with mode 0.2 and sd 0.4, and the fit holds it fixed. `kappa=0` with an infinite `lambda0` is a
    flat prior with no tilt. A regressor whose prior is flat in every equation costs one degree of
    freedom. With volatility, the wild periods are left out of S and of that mode. In a
    `SignRestrictedVAR` of n variables, the covariance is inverse Wishart with the scale 2 kappa S
    and 2 kappa + n - 1 degrees of freedom.

    Args:
        lambda0: The overall looseness. M is lambda0^2 / (lag^(2 lambda1) S_jj) for variable j.
            Infinity gives a flat prior, and "auto" lets the data choose.
        lambda1: How fast the prior tightens with the lag.
        lambda3: M is (lambda0 lambda3)^2 for the intercept, and that over its variance for an
            exogenous regressor. By default their prior is flat, so that the variables' means do
            not matter. Baumeister and Hamilton use 100.
        kappa: The prior on each d_i weighs as much as 2 kappa observations. Zero is allowed.
        persistence: The prior mean of each variable's own first lag in the reduced form: 1 for a
            random walk, 0 for white noise. A number; a list in the order of the variables; or a
            dict or Series by variable, for those that differ from 1.
        mean: {(shock, regressor): value} to add to m_i, such as {("supply", "price.L1"): 0.1}.
    """

    lambda0: float | Mapping[str, float] | Literal["auto"] = 0.2
    lambda1: float | Mapping[str, float] = 1.0
    lambda3: float | Mapping[str, float] = math.inf
    kappa: float | Mapping[str, float] = 2.0
    persistence: float | Sequence[float] | Mapping[Hashable, float] = 1.0
    mean: Mapping[tuple[str, str], float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for name in BY_EQUATION:
            if isinstance(own := getattr(self, name), pd.Series | Mapping):
                object.__setattr__(self, name, own := {str(k): v for k, v in own.items()})
            for value in own.values() if isinstance(own, dict) else [own]:
                _check_number(name, value, may_be_auto=value is own)
            if isinstance(own, dict) and self.lambda0 == "auto":
                raise ValueError(f"lambda0='auto' needs one {name} for all equations.")
        given: Any = self.persistence
        if isinstance(given, pd.Series) and not isinstance(given.index, pd.RangeIndex):
            if given.index.has_duplicates:
                raise ValueError("persistence names a variable twice.")
            given = given.to_dict()
        elif pd.api.types.is_list_like(given, allow_sets=False) and not isinstance(given, Mapping):
            given = tuple(given)
        object.__setattr__(self, "persistence", given)
        several = given.values() if isinstance(given, Mapping) else given
        for value in several if isinstance(given, Mapping | tuple) else [given]:
            check_finite("persistence", value)
        for key, value in self.mean.items():
            if not isinstance(key, tuple) or len(key) != 2:
                raise ValueError(f"The keys of mean must be (shock, regressor), not {key!r}.")
            check_finite(f"mean[{key!r}]", value)

    def _by_equation(self, shocks: list[str]) -> list["Minnesota"]:
        """The prior of each shock's equation, with one number in the place of each dict."""
        numbers: dict[str, dict[str, Any]] = {shock: {} for shock in shocks}
        for name in BY_EQUATION:
            if isinstance(given := getattr(self, name), dict):
                for shock in [*given, *shocks]:
                    check_choice(f"A shock in {name}", shock, shocks)
                    numbers[shock][name] = given.get(shock, getattr(Minnesota, name))
        return [replace(self, **numbers[shock]) for shock in shocks]


def _check_number(name: str, value: Any, may_be_auto: bool) -> None:
    if name == "lambda1":
        check_finite(name, value)
        return
    allowed = [_FLAT[name], *["auto"] * (may_be_auto and name == "lambda0")]
    if not (isinstance(value, int | float | str) and value in allowed):
        check_positive(name, value)


@dataclass(frozen=True)
class LongRun:
    """The belief that `variable` has no long-run weight in an equation.

    Its lag coefficients there add up to its entry of A, with an error of variance d_i times
    `variance`.

    Args:
        equation: The equation, named by its shock.
        variable: The variable's column.
        variance: How loosely the belief is held, in the units of the data. The default is 0.1 over
            the variable's S_jj, which weighs about as much as ten observations in any units.
    """

    equation: str
    variable: Hashable
    variance: float | None = None

    def __post_init__(self) -> None:
        if self.variance is not None:
            check_positive("variance", self.variance)
