"""The units' initial conditions, on which MGLRx conditions."""

from dataclasses import dataclass, replace

import numpy as np

from bayesjax.panel.mixtures.arrays import Conditions
from bayesjax.panel.prepare.gaps import Rows
from bayesjax.panel.prepare.knots import Knots
from bayesjax.panel.prepare.layout import Layout
from bayesjax.panel.prepare.sample import Sample, first_values
from bayesjax.panel.prepare.scaling import centre_and_scale


@dataclass(frozen=True)
class Conditioning:
    """How units' first values become MGLRx's standardised c and its basis."""

    centres: np.ndarray
    scales: np.ndarray
    knots: Knots

    @classmethod
    def of(cls, values: np.ndarray, knots: int | None) -> "Conditioning":
        """From (variable, unit) values."""
        centres, scales = np.transpose([centre_and_scale(row) for row in values])[..., None]
        scales = np.where(scales > 0, scales, 1)
        return cls(centres, scales, Knots.choose((values - centres) / scales, knots))

    def comparable(self) -> "Conditioning":
        """In centred data the centres are rounding error, so they are judged beside the scales."""
        return replace(self, centres=self.centres + self.scales)

    def at(self, values: np.ndarray) -> Conditions:
        """The kernels' arrays for (variable, unit) values."""
        c = (values - self.centres) / self.scales
        return Conditions(np.vstack([np.ones(c.shape[1]), c]), self.knots.basis(c))


def initial_values(
    layout: Layout, sample: Sample, rows: Rows, periods: np.ndarray, levels: np.ndarray
) -> np.ndarray:
    """The conditioning columns' first values, where y's are the lags of a unit's first equation.

    Any of those lags left out would be taken for independent of the unit's effects, and bias
    beta upward. They are relative to their periods, since units enter at different times; all
    but the oldest come last, as changes.
    """
    grid = sample.grid
    values = first_values(grid.values[layout.conditioning_rows])
    names = layout.variable_names[layout.conditioning_rows]
    if str(layout.y) not in names:
        return values
    relative = grid.values[:1] - np.interp(grid.periods, periods, levels)[:, None]
    initial = np.repeat(first_values(relative), max(layout.lags, 1), axis=0)
    if layout.lags:
        # A unit with no equation has as its first the one that is to be forecast.
        ahead = np.append(rows.periods, sample.periods[-1] + 1)
        lagged = layout.lagged_outcomes(replace(grid, values=relative), ahead)
        first = np.vstack([rows.has_equation, np.ones(len(grid.units))]).argmax(axis=0)
        lagged = lagged[::-1, first, np.arange(len(first))]
        initial = np.where(np.isnan(lagged).any(axis=0), initial, lagged)
    values[names.index(str(layout.y))] = initial[0]
    return np.vstack([values, np.diff(initial, axis=0)])
