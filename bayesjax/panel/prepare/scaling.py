"""Standardisation, so that shifting or rescaling a column changes only the units of the answer."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayesjax.data.grid import Grid
from bayesjax.errors import DataError
from bayesjax.panel.prepare.layout import Layout

# Values further than this many 5%-95% ranges from the median do not get to set a scale.
WILD = 5.0
# A spread this small beside the values themselves is rounding error.
ROUNDING = 1e-13
DIGITS = 12
LARGE_CHANGE = 0.999  # as a quantile


def winsorised(values: np.ndarray) -> np.ndarray:
    """The values with wild outliers pulled in: for scales and priors, never the likelihood."""
    ordered = np.sort(values[~np.isnan(values)])
    low, middle, high = np.quantile(ordered, [0.05, 0.5, 0.95])
    # Only a few values can be outliers: if changes are rare, those changes are the data.
    few = min(max(3, len(ordered) // 200), (len(ordered) - 1) // 2)
    limit = max(WILD * (high - low), ordered[-1 - few] - ordered[few])
    return (
        np.clip(values, middle - limit, middle + limit) if limit > 1e-8 * ordered.std() else values
    )


def centre_and_scale(values: np.ndarray) -> tuple[float, float]:
    """The mean and standard deviation; a constant has scale zero."""
    if np.isnan(values).all():
        return 0.0, 0.0
    values = winsorised(values)
    centre, scale = float(np.nanmean(values)), float(np.nanstd(values))
    return centre, scale if scale > ROUNDING * abs(centre) else 0.0


def rounded(values: np.ndarray) -> np.ndarray:
    """To the digits that survive standardising there and back."""
    return values.round(DIGITS - int(np.ceil(np.log10(np.nanmax(abs(values))))))


def large_change_and_span(y: np.ndarray) -> tuple[float, np.ndarray]:
    """Of (period, unit) outcomes."""
    span, sizes = np.array([np.nanmin(y), np.nanmax(y)]), np.abs(np.diff(y, axis=0))
    sizes = sizes[sizes > 0]
    return float(np.quantile(sizes, LARGE_CHANGE) if sizes.size else np.ptp(span)), span


def period_levels(y: np.ndarray) -> np.ndarray:
    """The period effects of a two-way fixed-effects regression on (period, unit) values.

    Unlike period means, they do not move with who is present. A faint pull toward the means
    sets the overall level, and that of periods that share no unit with the rest.
    """
    present = (~np.isnan(y)).astype(float)
    values, lengths = np.nan_to_num(y), np.maximum(present.sum(axis=0), 1)
    pull = 1e-6
    gram = (1 + pull) * np.diag(present.sum(axis=1)) - (present / lengths) @ present.T
    within = (values - present * values.sum(axis=0) / lengths).sum(axis=1)
    return np.linalg.solve(gram, within + pull * values.sum(axis=1))


@dataclass(frozen=True)
class Scaling:
    """The centre and scale of each of a grid's variables."""

    layout: Layout
    centres: np.ndarray
    scales: np.ndarray

    @classmethod
    def of(cls, layout: Layout, grid: Grid, time_effects: bool, centre_y: bool) -> "Scaling":
        """Conditioning variables are left alone here; their first values are scaled later."""
        centres, scales = np.zeros(len(grid.values)), np.ones(len(grid.values))
        for row in range(layout.covariate_rows.stop):
            centres[row], scales[row] = centre_and_scale(grid.values[row])
            if scales[row] == 0:
                remedy = "Remove it." if row else "There is nothing to forecast."
                raise DataError(f"{layout.variable_names[row]!r} is constant or empty. {remedy}")
        scales[0] = layout.family.unit_of_y(grid.values[0] - centres[0], scales[0], time_effects)
        centres[0] *= centre_y or time_effects
        return cls(layout, centres, scales)

    def standardise(self, grid: Grid, rows: slice = slice(None)) -> Grid:
        """A grid of the given variables, in standard units."""
        values = (grid.values - self.centres[rows, None, None]) / self.scales[rows, None, None]
        return replace(grid, values=values)

    def outcome(self, standardised: np.ndarray) -> np.ndarray:
        """Values of y in the data's units."""
        return self.centres[0] + self.scales[0] * standardised

    def observed(self, grid: Grid, periods: np.ndarray) -> np.ndarray:
        """(period, unit): a standardised grid's outcomes as the data had them, in numbers."""
        levels = self.outcome(grid.at(periods)[0])
        return self.layout.family.observed(levels, self.layout.log_exposures(grid, periods))

    @cached_property
    def bounds(self) -> np.ndarray:
        """The outcome's lower and upper one, standardised, or infinite."""
        return (self.layout.family.bounds - self.centres[0]) / self.scales[0]

    @property
    def beta_units(self) -> np.ndarray:
        """What each standardised entry of beta is multiplied by."""
        covariates = self.scales[0] / self.scales[self.layout.common_rows]
        return np.concatenate([np.ones(self.layout.lags), covariates])

    @property
    def effect_units(self) -> np.ndarray:
        """The (d, d) matrix that carries differences in lambda to the data's units."""
        rows = self.layout.varying_rows
        matrix = np.diag(np.append(1, 1 / self.scales[rows]))
        matrix[0, 1:] = -self.centres[rows] / self.scales[rows]
        return self.scales[0] * matrix

    def effect_offsets(self, beta: np.ndarray, time_effects: bool) -> np.ndarray:
        """What centring took out of lambda, shaped (..., d), for standardised beta (..., p)."""
        origins = self.layout.family.origins(self.centres[0], time_effects)
        of_lags = [origins.lags] * self.layout.lags
        centres = np.append(of_lags, self.centres[self.layout.common_rows])
        offsets = np.zeros((*beta.shape[:-1], len(self.effect_units)))
        offsets[..., 0] = origins.intercept - (beta * self.beta_units) @ centres
        return offsets
