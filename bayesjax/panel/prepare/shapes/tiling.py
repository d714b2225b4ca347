"""Cuts a large or ragged panel into tiles, each with the rows that its own units need.

Units are sorted into a few classes by the length of their histories, and within a class by when
they enter. All tiles of a class have one shape, which is compiled once.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np

from bayesjax.numerics.types import Array, PyTree
from bayesjax.panel.blocks.arrays import Data, Equations, Tiles
from bayesjax.panel.prepare.shapes.padding import in_vectors

# A tile of this many cells stays in a core's cache, with all that is computed from it.
CELLS_IN_CACHE, FEWEST_UNITS = 4000, 64
# In cells: what a unit costs besides its own, and what a tile and a class cost whatever their size.
UNIT_COST, TILE_COST, CLASS_COST = 5, 700, 6000
# A panel of more cells than this is out of the cache unless it is cut up.
MOST_UNCUT, UNCUT_PENALTY = 40_000, 1.6
MOST_CLASSES, MOST_LENGTHS = 3, 12


class Shape(NamedTuple):
    """The tiles of a class, whose histories have up to `longest` rows."""

    longest: int
    rows: int
    units: int


Plan = tuple[tuple[int, int, int], ...]  # of shapes, as a file holds them


def plan(has_equation: np.ndarray, uncut: tuple[int, int]) -> Plan | None:
    """The cheapest shapes, or None if one tile of the shape `uncut` does as well."""
    rows, units = uncut
    least = (rows + UNIT_COST) * units * (UNCUT_PENALTY if rows * units > MOST_UNCUT else 1)
    if least < 3 * CLASS_COST or len(has_equation) == 1:
        return None
    firsts, lengths = _histories(has_equation)
    ends = np.unique(lengths)
    if len(ends) > MOST_LENGTHS:
        ends = np.unique(ends[np.searchsorted(ends, np.geomspace(1, ends[-1], MOST_LENGTHS) - 0.5)])
    entries = np.zeros((len(ends), len(has_equation)), int)
    np.add.at(entries, (np.searchsorted(ends, lengths), firsts), 1)
    classes = {
        (start, stop): min(_options(entries[start:stop].sum(axis=0), int(ends[stop - 1])))
        for start, stop in itertools.combinations(range(len(ends) + 1), 2)
    }
    best = None
    for size in range(MOST_CLASSES):
        for cuts in itertools.combinations(range(1, len(ends)), size):
            chosen = [classes[pair] for pair in itertools.pairwise((0, *cuts, len(ends)))]
            if (cost := sum(own + CLASS_COST for own, _ in chosen)) < least:
                least, best = cost, tuple((*shape,) for _, shape in chosen)
    return best


def tiled(data: Data, shapes: Plan) -> Data:
    """The data as the collapsed sampler takes them. Empty places in a tile are padding."""
    equations, stacks, members, shortest = data.equations, [], list[np.ndarray](), 0
    firsts, lengths = _histories(np.asarray(equations.observed) > 0)
    for shape in map(Shape._make, shapes):
        own = np.flatnonzero((shortest < lengths) & (lengths <= shape.longest))
        starts, units = _filled(own, firsts[own], shape, len(equations.y))
        stacks.append(_stack(equations, starts[:, None] + np.arange(shape.rows), units))
        members, shortest = [*members, units.ravel()], shape.longest
    order = np.concatenate(members)
    is_real = order >= 0
    places = np.flatnonzero(is_real)[np.argsort(order[is_real])]
    # Padding borrows its initial conditions, from units all over the sample.
    order = np.where(is_real, order, np.arange(len(order)) * 7919 % len(firsts))

    def by_unit(values: PyTree) -> PyTree:
        return jax.tree.map(lambda own: np.take(own, order, axis=-1), values)

    sums = _with_cells(equations, lambda values: np.sum(values, axis=-1, keepdims=True))
    return data._replace(
        equations=sums._replace(
            intercept_terms=by_unit(equations.intercept_terms),
            groups=by_unit(equations.groups),
            path_means=by_unit(equations.path_means),
        ),
        effect_conditions=by_unit(data.effect_conditions),
        variance_conditions=by_unit(data.variance_conditions),
        tiles=Tiles(tuple(stacks), is_real, places),
    )


def _histories(has_equation: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each unit's first row, and the rows from there to its last. One with none counts one."""
    firsts = has_equation.argmax(axis=0)
    lengths = len(has_equation) - has_equation[::-1].argmax(axis=0) - firsts
    return firsts, np.where(has_equation.any(axis=0), lengths, 1)


def _windows(firsts: np.ndarray, longest: int, rows: int, all_rows: int) -> np.ndarray:
    """The row at which the tile of a unit with each of these first rows begins."""
    stride = rows - longest + 1
    return np.minimum(firsts - (firsts - firsts.min()) % stride, all_rows - rows)


def _options(entries: np.ndarray, longest: int) -> Iterator[tuple[int, Shape]]:
    """Shapes with their costs, for a class of which so many units enter in each row."""
    firsts, all_rows = np.flatnonzero(entries), len(entries)
    # There are more cells than units, by which `blocks.tiles` tells their arrays apart.
    slack = np.append(0, np.geomspace(1, all_rows, 10)).astype(int)
    for rows in np.unique(np.clip(longest + slack, 2, all_rows)).tolist():
        counts = np.bincount(_windows(firsts, longest, rows, all_rows), entries[firsts])
        counts, most = counts[counts > 0], max(CELLS_IN_CACHE // rows, FEWEST_UNITS)
        pieces = np.ceil(counts.max() / most) * np.array([1, 1.25, 1.5, 2, 3, 4, 8])
        for units in map(in_vectors, counts.max() / np.ceil(pieces)):
            cost = np.ceil(counts / units).sum() * ((rows + UNIT_COST) * units + TILE_COST)
            yield int(cost), Shape(longest, rows, units)


def _filled(
    units: np.ndarray, firsts: np.ndarray, shape: Shape, all_rows: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each tile's first row, and its (tile, place) units with -1 for padding."""
    windows, starts, members = _windows(firsts, shape.longest, shape.rows, all_rows), [], []
    for start in np.unique(windows):
        own = units[windows == start]
        own = np.pad(own, (0, -len(own) % shape.units), constant_values=-1)
        members.append(own.reshape(-1, shape.units))
        starts += [start] * len(members[-1])
    return np.array(starts), np.concatenate(members)


def _stack(equations: Equations, rows: np.ndarray, units: np.ndarray) -> Equations:
    """From (tile, row) rows and (tile, place) units."""

    def cells(values: Array) -> np.ndarray:
        stack = np.zeros(
            (len(rows), *values.shape[:-2], rows.shape[1], units.shape[1]), values.dtype
        )
        for tile, own, members in zip(stack, rows, units, strict=True):
            real = members[members >= 0]
            tile[..., : len(real)] = values[..., own[0] : own[-1] + 1, real]
        return stack

    stack = _with_cells(equations, cells)
    latent, terms = stack.latent, stack.volatility
    latent = latent and latent.mapped(np.asarray, lambda bound: bound[rows])
    if terms is not None:
        shares, prior_sd = (np.tile(own, (len(rows), 1)) for own in (terms.shares, terms.prior_sd))
        terms = terms._replace(places=terms.places[rows], shares=shares, prior_sd=prior_sd)

    def of_members(values: Array) -> np.ndarray:
        return np.ascontiguousarray((values[:, units] * (units >= 0)).swapaxes(0, 1))

    by_unit = {"intercept_terms": equations.intercept_terms, "path_means": equations.path_means}
    stack = stack._replace(**jax.tree.map(of_members, by_unit))
    if equations.columns is not None:
        stack = stack._replace(columns=np.tile(np.asarray(equations.columns), (len(rows), 1)))
    return stack._replace(
        periods=equations.periods[:, rows].swapaxes(0, 1),
        latent=latent,
        volatility=terms,
        groups=None if equations.groups is None else equations.groups[units],
        rows=rows,
    )


def _with_cells(equations: Equations, function: Callable[[Array], Array]) -> Equations:
    """With the function applied to every array that ends in (T, N)."""
    latent, terms = equations.latent, equations.volatility
    latent = latent and latent.mapped(function, np.asarray)
    equations = equations._replace(responses=jax.tree.map(function, equations.responses))
    if terms is not None:
        terms = terms._replace(by_cell=function(terms.by_cell))
    y, x, w, observed = map(function, equations[:4])
    return equations._replace(y=y, x=x, w=w, observed=observed, latent=latent, volatility=terms)
