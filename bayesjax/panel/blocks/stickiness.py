"""The probability that an outcome repeats the unit's last one: expit(gamma' s_it).

A continuous outcome shows whether it was a repeat, so that part of its likelihood is a logistic
regression, which is here. A whole number may also come up again by chance, so its likelihood
mixes the two itself.
"""

from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from bayesjax.numerics import linalg
from bayesjax.numerics.types import Array
from bayesjax.panel.blocks.arrays import Data, Repeats
from bayesjax.panel.blocks.block import Block, Values
from bayesjax.panel.mixtures.report import Draw


@dataclass(frozen=True)
class Stickiness(Block):
    """gamma has independent normal priors around zero."""

    reported: ClassVar[tuple[str, ...]] = ("stickiness",)
    unconstrained: ClassVar[tuple[str, ...]] = ("stickiness",)

    def start(self, rng: np.random.Generator, data: Data) -> Values:
        return {"stickiness": rng.normal(0, 0.1, self.size(data))}

    def log_prior(self, draw: Draw, data: Data) -> Array:
        """With the logistic regression, which depends on no other parameter."""
        prior_sd, signed = _repeats(data)
        gamma = draw["stickiness"]
        log_prior = -jnp.sum((gamma / prior_sd) ** 2) / 2
        if signed is None:
            return log_prior
        return log_prior + linalg.total(jax.nn.log_sigmoid(gamma @ signed))

    def size(self, data: Data) -> int:
        return len(_repeats(data).prior_sd)

    def rough_sds(self, data: Data) -> np.ndarray:
        information = np.sum(data.equations.observed) / 4
        return (information + _repeats(data).prior_sd ** -2) ** -0.5


def _repeats(data: Data) -> Repeats:
    assert data.repeats is not None
    return data.repeats
