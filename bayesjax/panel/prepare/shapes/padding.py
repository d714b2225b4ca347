"""Pads the sampler's arrays to a coarse ladder of sizes, so that nearby panels share a program.

A padded unit has no equation. Its parameters follow their prior and say nothing of the others, so
the posterior is unchanged and no step needs to know of it; only the reports leave it out. A padded
period has no equation either, and is no step of the period effects' walk.
"""

import math

import jax
import numpy as np

from bayesjax.numerics.types import Array
from bayesjax.panel.blocks.arrays import Data, Equations, Sizes, grown
from bayesjax.panel.blocks.block import Block
from bayesjax.panel.mixtures.arrays import Conditions

# The sizes in each doubling, from 16 on.
RUNGS = (16, 18, 21, 24, 28, 32)
# Loops over the units take a vector of this many at a time, and what is left over one by one.
FEW_ROWS, UNIT_STEP, FEW_UNITS = (4, 7, 10, 13, 16), 16, 40
# Very short panels mix slowest, so with more units than this their rows are not worth padding.
MANY_UNITS = 500


def next_shape(rows: int, units: int) -> tuple[int, int]:
    """The least rung for each. With a handful of units, padded ones would only slow the chain."""
    few = (2, 3, *FEW_ROWS) if units > MANY_UNITS else FEW_ROWS
    rows = min(size for size in few if size >= rows) if rows <= few[-1] else _rung(rows)
    if units <= FEW_UNITS:
        return rows, units if units < 8 else 8 * math.ceil(units / 8)
    return rows, in_vectors(_rung(units))


def in_vectors(units: float) -> int:
    """Rounded up, and past a length near a power of two, whose rows collide in the cache."""
    rounded = UNIT_STEP * math.ceil(units / UNIT_STEP)
    return rounded + UNIT_STEP * (rounded % 128 == 0)


def padded(data: Data, blocks: tuple[Block, ...], shape: tuple[int, int]) -> Data:
    """The data with these many rows and units."""
    equations, hyper, (rows, units) = data.equations, data.hyper, shape
    real_units, periods = equations.y.shape[1], len(hyper.period_anchors)
    all_periods = max(rows + max(len(equations.periods) - 1, 1), periods)

    def cells(values: Array) -> np.ndarray:
        return grown(values, rows, units)

    def conditions(own: Conditions) -> Conditions:
        copied = np.arange(units) * real_units // units
        order = np.append(np.arange(real_units), copied[1:][np.diff(copied) == 0])
        c, basis = (None if a is None else np.asarray(a).take(order, axis=1) for a in own)
        assert c is not None
        return Conditions(c, basis)

    latent, terms = equations.latent, equations.volatility
    latent = latent and latent.mapped(cells, lambda bound: grown(bound, rows, 1))
    equations = equations._replace(responses=jax.tree.map(cells, equations.responses))
    coefficients = 0 if terms is None else len(terms.prior_sd)
    for block in blocks:
        equations = block.padded(equations, rows, units)
    y, w, observed = (
        grown(own, rows, units) for own in (equations.y, equations.w, equations.observed)
    )
    places = grown(equations.periods + 1, rows) - 1
    if (means := data.by_group) is not None:
        zeros, x, slopes, used = (grown(own, rows, own.shape[-1]) for own in means[:4])
        data = data._replace(by_group=Equations(zeros, x, slopes, used, places))
    return data._replace(
        equations=equations._replace(y=y, w=w, observed=observed, periods=places, latent=latent),
        effect_conditions=conditions(data.effect_conditions),
        variance_conditions=conditions(data.variance_conditions),
        hyper=hyper._replace(
            period_gaps=grown(hyper.period_gaps, all_periods - 1),
            period_anchors=grown(hyper.period_anchors, all_periods),
            period_is_free=grown(hyper.period_is_free, all_periods),
        ),
        sizes=Sizes(*(np.array(size, np.int32) for size in (real_units, periods, coefficients))),
    )


def _rung(size: int) -> int:
    factor = 2 ** int(math.log2(size / RUNGS[0]))
    return min(rung * factor for rung in RUNGS if rung * factor >= size)
