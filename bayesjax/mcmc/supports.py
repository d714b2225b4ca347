"""Where a user's prior has its mass, which NumPyro does not always report."""

from typing import Any

import jax
import numpy as np


def support(prior: Any) -> Any:
    """A NumPyro constraint.

    A `TransformedDistribution` reports the range of its last transform, so that minus a half
    normal claims the whole line. Its true ends are those of its base, carried through.
    """
    from numpyro.distributions import constraints

    if not _is_transformed(prior):
        return prior.support
    with jax.ensure_compile_time_eval(), jax.enable_x64(True):
        claimed, ends = _claimed_ends(prior.support), _ends(prior)
    if claimed is None or ends is None or all(map(np.allclose, claimed, ends)):
        return prior.support
    (low, high), is_finite = ends, np.isfinite(np.broadcast_arrays(*ends))
    if any(own.any() != own.all() for own in is_finite):
        raise ValueError(
            "A transformed prior has entries that are bounded on different sides. Give each its "
            "own name and prior."
        )
    own = {
        (True, True): constraints.interval(low, high),
        (True, False): constraints.greater_than(low),
        (False, True): constraints.less_than(high),
        (False, False): constraints.real,
    }[bool(is_finite[0].all()), bool(is_finite[1].all())]
    return constraints.independent(own, prior.event_dim) if prior.event_dim else own


def _unwrapped(prior: Any) -> Any:
    import numpyro.distributions as dist

    while isinstance(prior, dist.ExpandedDistribution | dist.Independent | dist.MaskedDistribution):
        prior = prior.base_dist
    return prior


def _is_transformed(prior: Any) -> bool:
    """Subclasses such as LogNormal state their own support."""
    from numpyro.distributions import TransformedDistribution

    return getattr(type(_unwrapped(prior)), "support", None) is TransformedDistribution.support


def _ends(prior: Any) -> tuple[np.ndarray, np.ndarray] | None:
    if not _is_transformed(prior := _unwrapped(prior)):
        return _claimed_ends(prior.support)
    ends = _ends(prior.base_dist)
    for transform in prior.transforms:
        if ends is None or transform.domain.event_dim or transform.codomain.event_dim:
            return None
        first, second = (np.asarray(transform(end)) for end in ends)
        ends = np.minimum(first, second), np.maximum(first, second)
    return None if ends is None or any(np.isnan(end).any() for end in ends) else ends


def _claimed_ends(constraint: Any) -> tuple[np.ndarray, np.ndarray] | None:
    """None for one that is no interval, such as a simplex."""
    constraint = getattr(constraint, "base_constraint", constraint)
    if constraint.event_dim:
        return None
    low, high = (
        getattr(constraint, "lower_bound", -np.inf),
        getattr(constraint, "upper_bound", np.inf),
    )
    return np.asarray(low, float), np.asarray(high, float)
