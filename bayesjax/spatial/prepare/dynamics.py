"""What the correction of a dynamic panel's time lag needs to know of the sample."""

import numpy as np

from bayesjax.spatial.kernels.corrections import Memory
from bayesjax.spatial.prepare.sample import Sample

MOST_NODES = 256


def memory_of(sample: Sample, eigenvalues: np.ndarray) -> Memory:
    """With regimes, each counts by its share of the periods, as if it lasted."""
    shares, has_periods = sample.active.mean(axis=1), sample.fixed_effects == "both"
    rows = []
    for matrix, own, share in zip(sample.matrices, eigenvalues, shares, strict=True):
        nodes, counts = _gathered(own)
        # Period effects absorb the units' common movement; outside all regimes, W is zero.
        unlinked = (1 - shares.sum()) * (len(own) - has_periods) / len(shares)
        nodes = np.append([matrix.sum(axis=1).mean(), 0], nodes)
        rows.append((nodes, np.append([-share * has_periods, unlinked], share * counts)))
    size = max(len(nodes) for nodes, _ in rows)
    nodes, counts = (
        np.array([np.pad(row[part], (0, size - len(row[part]))) for row in rows]) for part in (0, 1)
    )
    # Periods after a unit's last outcome are only forecasts, and do not count.
    lengths = len(sample.y) - np.isnan(sample.y[::-1]).argmin(axis=0)
    weights = np.maximum(1 - np.arange(1, len(sample.y))[:, None] / lengths, 0).mean(axis=1)
    carry = np.array(0.0 if sample.feedback is None else sample.feedback.carry)
    return Memory(np.stack([nodes.real, nodes.imag]), counts, weights, carry)


def _gathered(eigenvalues: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A few points with counts, each the mean of some neighbouring eigenvalues."""
    values = eigenvalues.real + 1j * np.abs(eigenvalues.imag)  # Conjugates add the same.
    width = 1e-9 * (np.abs(values).max() or 1)
    while len(cells := np.unique(np.round(values / width))) > MOST_NODES:
        width *= 1.5
    places = np.searchsorted(cells, np.round(values / width))
    counts = np.bincount(places)
    sums = np.bincount(places, values.real) + 1j * np.bincount(places, values.imag)
    return sums / counts, counts
