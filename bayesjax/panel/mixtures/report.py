"""What a sweep records of a mixture, and the mixture rebuilt from one such record."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp

from bayesjax.mcmc.kernel import Record
from bayesjax.numerics import linalg
from bayesjax.numerics.types import Array
from bayesjax.panel.mixtures import mixture as mixtures
from bayesjax.panel.mixtures.arrays import Conditions, Mixture
from bayesjax.panel.mixtures.kind import MixtureKind
from bayesjax.panel.mixtures.labels import component_sums

Draw = Mapping[str, Array]


class Components(NamedTuple):
    """A mixture as each unit sees it. The unit axis has length one where c plays no part."""

    log_weights: Array  # (K, N)
    means: Array  # (d, K, N); under skewness, where the half-normal is zero
    factors: Array | None  # (d, d, K)
    skews: Array | None  # (d, K), delta

    @classmethod
    def of(cls, kind: MixtureKind, mixture: Mixture, conditions: Conditions) -> "Components":
        """From a state."""
        log_weights = kind.weights.log_weights(mixture.weights, conditions)
        return cls._at(kind, log_weights, mixture.means, mixtures.factors(mixture), conditions.c)

    @classmethod
    def recorded(
        cls, kind: MixtureKind, draw: Draw, name: str, conditions: Conditions
    ) -> "Components":
        """From what `add_mixture` recorded under this name."""
        prefix = f"{name}_"
        detail = {key.removeprefix(prefix): draw[key] for key in draw if key.startswith(prefix)}
        log_weights, factors = (
            kind.weights.reported_log_weights(detail, conditions),
            detail.get("factors"),
        )
        if kind.weights.grows and factors is not None:
            # Draws from before the arrays grew end in zeros.
            eye = linalg.identity(len(factors), 1)
            factors = jnp.where(log_weights[:, 0] > -jnp.inf, factors, eye)
        return cls._at(kind, log_weights, detail["means"], factors, conditions.c)

    @classmethod
    def _at(
        cls, kind: MixtureKind, log_weights: Array, means: Array, factors: Array | None, c: Array
    ) -> "Components":
        if not kind.skew:
            return cls(log_weights, mixtures.all_means(means, c), factors, None)
        centres, skews = mixtures.all_means(means[:, :-1], c), means[:, -1]
        return cls(
            log_weights, centres - mixtures.HALF_NORMAL_MEAN * skews[..., None], factors, skews
        )


def add_mixture(
    record: Record, name: str, kind: MixtureKind, mixture: Mixture, is_real: Array
) -> None:
    """Add the mixture's arrays to the record, under names that start with `name`."""
    trace, detail = kind.weights.report(mixture.weights)
    detail["means"] = mixture.means
    if (factors := mixtures.factors(mixture)) is not None:
        detail["factors"] = factors
    if kind.components > 1:
        members = component_sums(mixture.labels, mixture.means.shape[-1], is_real * 1.0)
        trace["clusters"] = jnp.sum(members > 0)
        record.stats[f"{name}_last_share"] = members[-1] / jnp.sum(members)
    for store, values in ((record.trace, trace), (record.detail, detail)):
        store.update({f"{name}_{key}": value for key, value in values.items()})


def pick(table: Array, labels: Array) -> jax.Array:
    """(..., K, N) -> (..., N), taking each unit's own component."""
    table = jnp.broadcast_to(table, (*table.shape[:-1], len(labels)))
    return table[..., labels, jnp.arange(len(labels))]
