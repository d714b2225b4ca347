"""From a long data frame and its weights to a checked, balanced spatial panel."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bayesjax.data.frames import Covariate, as_frame, factorize_labels, numbers
from bayesjax.data.grid import place_rows
from bayesjax.data.rank import check_rank
from bayesjax.errors import DataError, counted, listing
from bayesjax.spatial.weights import aligned_weights

ONLY_REGIME = "W"


@dataclass(frozen=True)
class Sample:
    """y_t = sum_r rho_r active_rt W_r y_t + X_t beta + fixed effects + e_t, in the data's units."""

    outcome: str
    units: pd.Index
    periods: pd.Index
    coefs: list[str]
    regimes: list[str]
    y: np.ndarray  # (T, N)
    x: np.ndarray  # (k, T, N)
    active: np.ndarray  # (R, T), 0 or 1
    matrices: list[sparse.csr_array]
    fixed_effects: str | None

    @classmethod
    def of(
        cls,
        data: Any,
        keys: tuple[Hashable, Hashable, Hashable],
        x: Sequence[Hashable],
        weights: Any,
        fixed_effects: str | None,
    ) -> "Sample":
        """From the columns (y, unit, time) and the regressors' columns."""
        y, unit, time = keys
        switches = list(weights) if isinstance(weights, Mapping) else []
        if isinstance(weights, Mapping) and not switches:
            raise DataError("weights is empty. Give one matrix, or {0/1 column: matrix}.")
        if len(set(keys)) < len(keys) or y in x or len(set(x)) < len(x):
            raise DataError(
                f"A column is used twice among y, unit, time ({listing(keys)}) "
                f"and x ({listing(x)})."
            )
        frame = as_frame(data, [*keys, *x, *switches])
        covariates = [Covariate.of(frame[name]) for name in x]
        coefs = [name for covariate in covariates for name in covariate.names]
        rows = [numbers(frame[name])[None] for name in (y, *switches)]
        values = np.concatenate(rows + [covariate.encode(frame) for covariate in covariates])
        # The model is static, so periods need labels but no spacing.
        places, periods = factorize_labels(frame[time])
        units, values, _ = place_rows(frame, unit, time, places, values)
        _check_balanced([str(y), *map(str, switches), *coefs], values, units, periods)

        (outcome,), indicators, regressors = np.split(values, [1, 1 + len(switches)])
        if fixed_effects is None:
            coefs, regressors = (
                ["intercept", *coefs],
                np.concatenate([np.ones((1, *outcome.shape)), regressors]),
            )
        regimes = [str(name) for name in switches] or [ONLY_REGIME]
        active = (
            _regime_periods(regimes, indicators, periods)
            if switches
            else np.ones((1, len(periods)))
        )
        matrices = [
            aligned_weights(weights[name], units, f"weights[{name!r}]", frame[unit])
            for name in switches
        ]
        matrices = matrices or [aligned_weights(weights, units, column=frame[unit])]
        sample = cls(
            str(y),
            units,
            periods,
            coefs,
            regimes,
            outcome,
            regressors,
            active,
            matrices,
            fixed_effects,
        )
        sample._check_identified()
        return sample

    @cached_property
    def columns(self) -> np.ndarray:
        """Z = [X, active_r W_r y, y], (k + R + 1, T, N). The residual is Z [-beta, -rho, 1]."""
        lags = [
            active[:, None] * (w @ self.y.T).T
            for active, w in zip(self.active, self.matrices, strict=True)
        ]
        return np.concatenate([self.x, lags, self.y[None]])

    @property
    def unit_df(self) -> int:
        """The observations per unit that its fixed effect leaves."""
        return len(self.periods) - (self.fixed_effects is not None)

    def demeaned(self, values: np.ndarray, precisions: np.ndarray | None = None) -> np.ndarray:
        """(..., T, N) values less their fixed effects; `precisions` weight the period means."""
        if self.fixed_effects is not None:
            values = values - values.mean(axis=-2, keepdims=True)
        if self.fixed_effects == "both":
            values = values - np.average(values, axis=-1, weights=precisions, keepdims=True)
        return values

    def _check_identified(self) -> None:
        free = self.unit_df * (len(self.units) - (self.fixed_effects == "both"))
        if free <= len(self.columns):
            raise DataError(
                f"There are too few observations to identify the model: the fixed effects leave "
                f"{free} for {counted(len(self.columns), 'parameter')}. Add periods, or use fewer "
                "regressors or fixed effects."
            )
        lags = [f"the spatial lag in {regime}" for regime in self.regimes]
        centred = self.columns - self.columns.mean(axis=(1, 2), keepdims=True)
        rounding = np.ptp(self.columns, axis=(1, 2)) <= 1e-13 * np.abs(self.columns).max(
            axis=(1, 2)
        )
        centred[rounding] = 0
        first = int(self.fixed_effects is None)  # Centring has accounted for the intercept.
        names = [*self.coefs, *lags, self.outcome][first:]
        originals = centred[first:].reshape(len(names), -1)
        check_rank(names, originals, "constant or collinear")
        within = self.demeaned(centred[first:]).reshape(len(names), -1)
        check_rank(names, within, "absorbed by the fixed effects", originals)


def _check_balanced(
    names: list[str], values: np.ndarray, units: pd.Index, periods: pd.Index
) -> None:
    missing = np.isnan(values)
    if missing.any():
        rows, columns = np.nonzero(missing.any(axis=0))
        cells = (f"({units[i]}, {periods[t]})" for t, i in zip(rows, columns, strict=True))
        lacking = [repr(name) for name, empty in zip(names, missing, strict=True) if empty.any()]
        raise DataError(
            f"The panel is unbalanced: {listing(lacking)} missing for "
            f"{counted(len(rows), 'pair')} of ({units.name}, {periods.name}): {listing(cells)}. "
            "A spatial lag needs every unit in every period. Fill the cells, drop those periods, "
            "or drop those units and their weights."
        )


def _regime_periods(regimes: list[str], indicators: np.ndarray, periods: pd.Index) -> np.ndarray:
    for name, values in zip(regimes, indicators, strict=True):
        wrong = ~np.isin(values, (0, 1)).all(axis=1) | (np.ptp(values, axis=1) > 0)
        if wrong.any():
            raise DataError(
                f"Regime {name!r} must be 0 or 1, and the same for all units in a period. It is "
                f"not in {listing(periods[wrong])}."
            )
        if not values.any():
            raise DataError(f"Regime {name!r} never occurs. Remove it from weights.")
    active = indicators[..., 0]
    overlap = active.sum(axis=0) > 1
    if overlap.any():
        names = [
            repr(name) for name, row in zip(regimes, active, strict=True) if row[overlap].any()
        ]
        raise DataError(
            f"The regimes {listing(names)} overlap in {listing(periods[overlap])}. Switch on at "
            "most one in each period."
        )
    return active
