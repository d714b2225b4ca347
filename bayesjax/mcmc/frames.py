"""A metric whose cost is linear in the coordinates, where most of them are points of long paths.

Points of a path hang together mainly through its slow movements. So the metric is dense in a
subspace that has those and all other coordinates, and diagonal across that subspace.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bayesjax.numerics.types import Array

# A dense metric serves up to this many points.
MOST_DENSE = 200
# Of each path. Its first points are in the subspace too, since terms of a start trade against them.
WAVES, FIRST_POINTS = 32, 3
LARGEST_CHANGE = 4.0  # of a scale, each time that it is learned


class Frame(NamedTuple):
    """Checkpoints store these names."""

    sds: Array  # (D,), rough ones, in whose units all else is
    basis: Array  # (k, D), with orthonormal rows
    scales: Array  # (D,), across the subspace
    squares: Array  # (2, D), the sums of those of this window's moves and forces across it

    @classmethod
    def of(cls, sds: np.ndarray, paths: Sequence[slice]) -> "Frame | None":
        """None if a dense metric does as well. This runs on the host."""
        if sum(len(sds[path]) for path in paths) <= MOST_DENSE:
            return None
        is_single = np.ones(len(sds), bool)
        rows = []
        later = (slice(path.start + FIRST_POINTS, path.stop) for path in paths)
        for path in filter(lambda path: len(sds[path]) > WAVES, later):
            is_single[path] = False
            # Half of the detail goes to the points of which the data say most.
            widths = 1 + sds[path] ** -2 / np.mean(sds[path] ** -2)
            places = (widths.cumsum() - widths / 2) / widths.sum()
            rows.append(np.zeros((WAVES, len(sds))))
            rows[-1][:, path] = np.cos(np.pi * np.outer(range(WAVES), places)) / sds[path]
        singles = np.flatnonzero(is_single)[:, None] == np.arange(len(sds))
        basis = np.linalg.qr(np.vstack([singles, *rows]).T)[0].T
        return cls(sds, np.ascontiguousarray(basis), np.ones(len(sds)), np.zeros((2, len(sds))))

    def within(self, vector: Array) -> jax.Array:
        """Its k coordinates in the subspace."""
        return jnp.matmul(self.basis, vector)

    def outside(self, coordinates: Array) -> jax.Array:
        """The vector that has those."""
        return jnp.tensordot(self.basis, coordinates, (0, 0))

    def scaled(self, root: Array, vector: Array) -> jax.Array:
        """By the root in the subspace, and by the scales across it. Its transpose takes root'."""
        inside = self.within(vector)
        across = self.scales * (vector - self.outside(inside))
        return across + self.outside(root @ inside - self.within(across))

    def counted(self, move: Array, change: Array, is_counted: Array) -> "Frame":
        """After a move, over which the force changed by so much."""
        across = jnp.stack([own - self.outside(self.within(own)) for own in (move, change)])
        return self._replace(squares=self.squares + jnp.where(is_counted, across**2, 0))

    def relearned(self, is_due: Array) -> "Frame":
        """Along a normal target's axis, the change in the force is the move over the variance."""
        moves, forces = self.squares + 1 + jnp.mean(self.squares[0]) / 20
        change = jnp.clip((moves / forces) ** 0.25, 1 / LARGEST_CHANGE, LARGEST_CHANGE)
        scales = jnp.where(is_due & jnp.isfinite(change), self.scales * change, self.scales)
        return self._replace(scales=scales, squares=jnp.where(is_due, 0, self.squares))
