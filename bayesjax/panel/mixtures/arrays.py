"""The arrays that a mixture reads, and those that it updates."""

from typing import NamedTuple

from bayesjax.numerics.types import Array, PyTree


class Conditions(NamedTuple):
    """What a mixture's weights and means depend on."""

    c: Array  # (q, N), a row of ones first
    basis: Array | None  # (m, N), which interpolates a Gaussian process from its knots


class MixturePrior(NamedTuple):
    """Hyperparameters of a mixture; `mixture.py` states the prior."""

    mean: Array  # (d, q)
    sd: Array  # (d, q)
    scale: Array  # (d,)
    concentration: Array  # the shape and rate of alpha's gamma prior
    knot_distances: Array | None  # (m, m), squared

    def comparable(self) -> "MixturePrior":
        """In centred data the mean is rounding error, so it is judged beside the sd."""
        return self._replace(mean=self.mean + self.sd)


class Mixture(NamedTuple):
    """The state of a mixture. Omega_k = F_k F_k', with F_k = scale @ shapes_k."""

    labels: Array  # (N,)
    means: Array  # (d, q, K)
    shapes: Array | None  # (d, d, K), lower triangular; None for atoms
    scale: Array | None  # (d, d)
    weights: PyTree  # whatever the kind of weights keeps
    mean_inflation: Array | None = None  # (d, q), which multiplies the means' prior variance
    half_normals: Array | None = None  # (N,), behind skew-normal components
