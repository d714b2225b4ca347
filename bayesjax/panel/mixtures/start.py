"""Where a mixture starts, and how the slice sampler's arrays grow. Both run on the host."""

import numpy as np

from bayesjax.numerics.types import Array
from bayesjax.panel.mixtures.arrays import Mixture, MixturePrior
from bayesjax.panel.mixtures.kind import MixtureKind
from bayesjax.panel.mixtures.mixture import EXTRA_DF, SHAPE_SCALE
from bayesjax.panel.mixtures.weights import Setting

# Units start in this many components at most; merging clusters is slower than opening them.
STARTING_CLUSTERS = 4


def initial_mixture(
    rng: np.random.Generator, kind: MixtureKind | None, setting: Setting, values: Array
) -> Mixture | None:
    """Components at some of the units' (d, N) values, with the units shared out at random."""
    if kind is None:
        return None
    (size, units), components, prior = values.shape, kind.components, setting.prior
    means = np.zeros((*prior.mean.shape, components))
    means[:, 0] = values[:, rng.integers(units, size=components)]
    clusters = min(components // 2 + 1, STARTING_CLUSTERS) if kind.spread else components // 3 + 1
    weights = kind.weights.start(rng, clusters, setting)
    labels = rng.integers(min(clusters, components), size=(units,)).astype(np.int32)
    inflation = np.ones(prior.sd.shape) if kind.learns_inflation else None
    if not kind.spread:
        return Mixture(labels, means, None, None, weights, inflation)
    scale = np.diag(prior.scale) * (rng.uniform(0.3, 1) if kind.learns_scale else 1)
    shapes = np.dstack([np.eye(size)] * components)
    half_normals = np.abs(rng.normal(size=units)) if kind.skew else None
    return Mixture(labels, means, shapes, scale, weights, inflation, half_normals)


def doubled(
    rng: np.random.Generator, kind: MixtureKind, mixture: Mixture, prior: MixturePrior
) -> Mixture:
    """The mixture with as many components again, drawn from their prior."""
    size, _, extra = mixture.means.shape
    normal = rng.normal(size=mixture.means.shape)
    sd = prior.sd * (1 if mixture.mean_inflation is None else np.sqrt(mixture.mean_inflation))
    offsets, shapes = sd[..., None] * normal, None
    if mixture.shapes is not None:
        rows = rng.normal(size=(extra, size + EXTRA_DF, size))
        fresh = np.linalg.cholesky(SHAPE_SCALE * np.linalg.inv(rows.swapaxes(1, 2) @ rows))
        shapes = np.dstack([mixture.shapes, np.moveaxis(fresh, 0, -1)])
        if kind.conjugate:
            offsets = np.einsum("a,kab,bqk->aqk", prior.scale, fresh, normal)
    return mixture._replace(
        means=np.dstack([mixture.means, prior.mean[..., None] + offsets]),
        shapes=shapes,
        weights=kind.weights.grow(rng, mixture.weights),
    )
