"""From values by row and group to the units' cells, and the sums that go back."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from bayesjax.compiling.compiler import materialised
from bayesjax.numerics.types import Array
from bayesjax.panel.blocks.arrays import Data, Equations


def by_group(data: Data) -> Equations:
    """The groups' mean equations, where the model is known to have groups."""
    assert data.by_group is not None
    return data.by_group


def by_cell(values: Array, equations: Equations) -> Array:
    """From (all rows, G) values to those of these equations."""
    if equations.rows is None:
        return _by_unit(values, equations.groups) * equations.observed
    # What a tile costs must not grow with the number of groups.
    places = equations.rows[:, None] * values.shape[1] + jnp.asarray(equations.groups)
    return materialised(jnp.ravel(values).at[places].get(mode="clip")) * equations.observed


def in_all_cells(values: Array, data: Data) -> Array:
    """The same for all the data, as `tiles.py` takes an array by cell."""
    if data.tiles is None:
        return by_cell(values, data.equations)
    stacks = [jax.vmap(partial(by_cell, values))(stack) for stack in data.tiles.stacks]
    return jnp.concatenate(stacks, axis=None)


def totals(cells: Array, data: Data) -> jax.Array:
    """The other way round: the sums of such an array by row and group."""
    zeros = jnp.zeros(by_group(data).y.shape, cells.dtype)
    return jax.vjp(partial(in_all_cells, data=data), zeros)[1](materialised(cells))[0]


@jax.custom_vjp
def _by_unit(values: Array, groups: Any) -> jax.Array:
    """XLA gathers and scatters whole rows several times as fast as columns."""
    return materialised(
        materialised(jnp.asarray(values).T).at[groups].get(mode="promise_in_bounds")
    ).T


def summed(cells: Array, groups: Any, count: int) -> jax.Array:
    """(T, N) -> (T, G)."""
    zeros = jnp.zeros((count, len(cells)), cells.dtype)
    return materialised(zeros.at[groups].add(materialised(cells.T), mode="promise_in_bounds")).T


_by_unit.defvjp(
    lambda values, groups: (_by_unit(values, groups), (values, groups)),
    lambda given, slopes: (summed(slopes, given[1], given[0].shape[1]), None),
)
