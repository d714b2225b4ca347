"""Pads the sampler's arrays to a coarse ladder of sizes, so that nearby panels share a program.

A padded unit has no equation. Its parameters follow their prior and say nothing of the others, so
the posterior is unchanged and no step needs to know of it; only the reports leave it out. A padded
period has no equation either, and is no step of the period effects' walk.
"""

import math

import numpy as np

from bayesjax.numerics.types import Array
from bayesjax.panel.kernels.arrays import Data, Equations, Latent, Sizes, VolatilityTerms
from bayesjax.panel.mixtures.arrays import Conditions

# The sizes in each doubling, from 64 units and from 16 rows on.
RUNGS = (16, 18, 21, 24, 28, 32)
# Units get one step more, since rows whose length is a power of two collide in the CPU's cache.
FEW_ROWS, UNIT_STEP = (4, 7, 10, 13, 16), 8


def next_shape(rows: int, units: int) -> tuple[int, int]:
    """The least rung for each. With a handful of units, padded ones would only slow the chain."""
    rows = min(size for size in FEW_ROWS if size >= rows) if rows <= FEW_ROWS[-1] else _rung(rows)
    if units < UNIT_STEP:
        return rows, units
    return rows, UNIT_STEP * math.ceil(units / UNIT_STEP) if units <= 72 else _rung(
        units - UNIT_STEP
    ) + UNIT_STEP


def padded(data: Data, shape: tuple[int, int]) -> Data:
    """The data with these many rows and units."""
    equations, hyper, (rows, units) = data.equations, data.hyper, shape
    real_units, periods = equations.y.shape[1], len(hyper.period_anchors)
    all_periods = max(rows + max(len(equations.periods) - 1, 1), periods)

    def cells(values: Array | None) -> np.ndarray | None:
        return None if values is None else _grown(values, rows, units)

    def conditions(own: Conditions) -> Conditions:
        copied = np.arange(units) * real_units // units
        order = np.append(np.arange(real_units), copied[1:][np.diff(copied) == 0])
        c, basis = (None if a is None else np.asarray(a).take(order, axis=1) for a in own)
        assert c is not None
        return Conditions(c, basis)

    latent, terms = equations.latent, equations.volatility
    if latent is not None:
        bound = None if latent.bound is None else _grown(latent.bound, rows, 1)
        latent = Latent(
            cells(latent.missing), cells(latent.missing_lags), cells(latent.censored), bound
        )
    coefficients = 0 if terms is None else len(terms.prior_sd)
    if terms is not None:
        by_period = _grown(terms.by_period, rows if len(terms.by_period) else 0, rows)
        size = len(terms.by_cell) + len(by_period)
        terms = VolatilityTerms(
            _grown(terms.by_cell, rows, units),
            by_period,
            _grown(terms.gram, size, size),
            _grown(terms.unit_sums, size, units),
            np.pad(terms.prior_sd, (0, size - coefficients), "edge"),
        )
    intercepts = equations.intercept_terms
    y, x, w, observed = (_grown(values, rows, units) for values in equations[:4])
    places = _grown(equations.periods + 1, rows) - 1
    intercepts = None if intercepts is None else _grown(intercepts, units)
    return data._replace(
        equations=Equations(y, x, w, observed, places, latent, terms, intercepts),
        effect_conditions=conditions(data.effect_conditions),
        variance_conditions=conditions(data.variance_conditions),
        hyper=hyper._replace(
            period_gaps=_grown(hyper.period_gaps, all_periods - 1),
            period_anchors=_grown(hyper.period_anchors, all_periods),
            period_is_free=_grown(hyper.period_is_free, all_periods),
        ),
        sizes=Sizes(*(np.array(size, np.int32) for size in (real_units, periods, coefficients))),
    )


def _rung(size: int) -> int:
    factor = 2 ** int(math.log2(size / RUNGS[0]))
    return min(rung * factor for rung in RUNGS if rung * factor >= size)


def _grown(values: Array, *sizes: int) -> np.ndarray:
    """With zeros at the ends of the last axes."""
    shape = (*values.shape[: -len(sizes)], *sizes)
    return np.pad(values, [(0, new - old) for new, old in zip(shape, values.shape, strict=True)])
