"""Works through the equations tile by tile, so that the cost follows the rows and fits the cache.

A function of one tile takes its equations, and then its parts of any arrays by unit or by cell.
Equations that are not cut up are one tile. A CPU visits the tiles in turn, and a GPU all at once.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bayesjax.compiling.compiler import materialised, reshaped
from bayesjax.compiling.target import has_gpu_layout
from bayesjax.numerics import linalg
from bayesjax.numerics.noise import Noise, with_noise
from bayesjax.numerics.types import Array, PyTree
from bayesjax.panel.blocks.arrays import Data, Equations


class Parts(NamedTuple):
    """What a function of one tile gives, and what all tiles give together."""

    units: PyTree = None  # whose last axis is the units
    cells: PyTree = None
    total: PyTree = None  # summed over the tiles


def by_tile(function: Callable[..., Parts], data: Data, *arrays: PyTree) -> Parts:
    """Of `function(equations, *arrays)`."""
    if data.tiles is None:
        return function(data.equations, *arrays)
    return _map_tiles(lambda _, *tile: function(*tile), data, arrays)


def drawn_by_tile(noise: Noise, function: Callable[..., Parts], data: Data, *arrays: Any) -> Parts:
    """Of `function(noise, equations, *arrays)`."""
    if data.tiles is None:
        return function(noise, data.equations, *arrays)
    key = noise.key()
    return _map_tiles(
        lambda first, *tile: with_noise(function, jax.random.fold_in(key, first), *tile),
        data,
        arrays,
    )


def changed(function: Callable[[Equations, Array], Equations], data: Data, cells: Array) -> Data:
    """The data after `function(equations, cells)` has changed y and x."""
    if data.tiles is None:
        return data._replace(equations=function(data.equations, cells))
    stacks, x = [], jnp.zeros(data.equations.x.shape[:2])
    for stack, _, first in _starts(data):
        of_stack = cells[first : first + stack.y.size].reshape(stack.y.shape)
        stacks.append(stack := jax.vmap(function)(stack, of_stack))
        by_row = jnp.swapaxes(stack.x @ jnp.ones(of_stack.shape[-1]), 0, 1)
        assert stack.rows is not None
        x += linalg.sums_by(jnp.ravel(stack.rows), x.shape[1], by_row.reshape(len(x), -1))
    equations = data.equations._replace(x=x[..., None])
    return data._replace(equations=equations, tiles=data.tiles._replace(stacks=tuple(stacks)))


def on_host(function: Callable[[Equations], Parts], data: Data) -> Parts:
    """`by_tile` for a function that uses NumPy, and gives no total."""
    if data.tiles is None:
        return function(data.equations)
    parts = [
        function(jax.tree.map(lambda leaf, tile=tile: leaf[tile], stack))
        for stack in data.tiles.stacks
        for tile in range(len(stack.y))
    ]
    return Parts(
        jax.tree.map(lambda *all: np.concatenate(all, -1), *(part.units for part in parts)),
        jax.tree.map(lambda *all: np.concatenate(all, None), *(part.cells for part in parts)),
    )


def _starts(data: Data) -> Iterator[tuple[Equations, int, int]]:
    """Each stack, with its first unit and its first cell."""
    assert data.tiles is not None
    unit = cell = 0
    for stack in data.tiles.stacks:
        yield stack, unit, cell
        unit, cell = unit + len(stack.y) * stack.y.shape[-1], cell + stack.y.size


def _map_tiles(function: Callable[..., Parts], data: Data, arrays: PyTree) -> Parts:
    """The function also takes the tile's first unit."""
    parts = [_map_stack(function, *start, len(data.is_real), arrays) for start in _starts(data)]
    return Parts(
        jax.tree.map(lambda *all: jnp.concatenate(all, -1), *(part.units for part in parts)),
        jax.tree.map(lambda *all: jnp.concatenate(all), *(part.cells for part in parts)),
        jax.tree.map(lambda *all: sum(all), *(part.total for part in parts)),
    )


def _map_stack(
    function: Callable[..., Parts],
    stack: Equations,
    first_unit: int,
    first_cell: int,
    all_units: int,
    arrays: PyTree,
) -> Parts:
    tiles, rows, units = stack.y.shape

    def visit(step: tuple[Array, Equations]) -> Parts:
        tile, equations = step

        def part(values: Array) -> Array:
            if values.shape[-1] == 1:  # Such as a variance that is common.
                return values
            if values.shape[-1] == all_units:
                return jax.lax.dynamic_slice_in_dim(values, first_unit + tile * units, units, -1)
            start = first_cell + tile * rows * units
            return reshaped(
                jax.lax.dynamic_slice_in_dim(values, start, rows * units), (rows, units)
            )

        # XLA does not vectorise a loop that also cuts the tile out.
        cut = jax.tree.map(materialised, (equations, *jax.tree.map(part, arrays)))
        return function(first_unit + tile * units, *cut)

    def by_tiles(values: Array) -> Array:
        if values.shape[-1] == 1:
            return jnp.broadcast_to(values, (tiles, *values.shape))
        if values.shape[-1] == all_units:
            own = values[..., first_unit : first_unit + tiles * units]
            return jnp.moveaxis(own.reshape(*own.shape[:-1], tiles, units), -2, 0)
        return values[first_cell : first_cell + stack.y.size].reshape(stack.y.shape)

    if has_gpu_layout():
        firsts = first_unit + jnp.arange(tiles) * units
        of_units, of_cells, total = jax.vmap(function)(
            firsts, stack, *jax.tree.map(by_tiles, arrays)
        )
    else:
        of_units, of_cells, total = jax.lax.map(visit, (jnp.arange(tiles), stack))
    return Parts(
        jax.tree.map(lambda all: jnp.moveaxis(all, 0, -2).reshape(*all.shape[1:-1], -1), of_units),
        jax.tree.map(jnp.ravel, of_cells),
        jax.tree.map(lambda all: all.sum(axis=0), total),
    )
