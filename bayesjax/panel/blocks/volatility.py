"""Noise that depends on what is known a period ahead: Var(u_it) is sigma2_i exp(gamma' v_it)."""

from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
import numpy as np

from bayesjax.numerics import linalg
from bayesjax.numerics.types import Array
from bayesjax.panel.blocks.arrays import Cells, Data, Equations, VolatilityTerms, grown
from bayesjax.panel.blocks.block import Block, Values
from bayesjax.panel.mixtures.report import Draw

# Without a limit, a term that picks out outcomes that never change has no finite coefficient.
LOG_FACTOR_LIMIT = 8.0


@dataclass(frozen=True)
class Volatility(Block):
    """gamma has independent normal priors around zero."""

    reported: ClassVar[tuple[str, ...]] = ("volatility",)
    unconstrained: ClassVar[tuple[str, ...]] = ("volatility",)
    acceptances: ClassVar[tuple[str, ...]] = ("volatility_acceptance",)

    def start(self, rng: np.random.Generator, data: Data) -> Values:
        return {"volatility": rng.normal(0, 0.02, self.size(data))}

    def log_prior(self, draw: Draw, data: Data) -> Array:
        return -jnp.sum((draw["volatility"] / _terms(data.equations).prior_sd) ** 2) / 2

    def size(self, data: Data) -> int:
        return len(_terms(data.equations).prior_sd)

    def path_length(self, data: Data) -> int:
        return len(_terms(data.equations).shares)

    def rough_sds(self, data: Data) -> np.ndarray:
        terms, counts = _terms(data.equations), np.sum(data.equations.observed, axis=1)
        by_period = np.bincount(terms.places + 1, counts, len(terms.shares) + 1)[1:]
        counts = np.append(np.full(len(terms.by_cell), counts.sum()), by_period)
        return (counts / 2 + terms.prior_sd**-2) ** -0.5

    def contribute(self, cells: Cells, draw: Draw, equations: Equations) -> Cells:
        """In the precision of the terms."""
        (by_cell, places, shares, _), gamma = _terms(equations), draw["volatility"]
        slopes, by_period = gamma[: len(by_cell)].astype(by_cell.dtype), gamma[len(by_cell) :]
        by_row = linalg.taken(jnp.append(by_period - by_period @ shares, 0), places)
        by_row = by_row.astype(slopes.dtype)
        total = linalg.combination(slopes, by_cell) + linalg.across(by_row, equations.y.shape[1])
        # The gradient of `clip` is several times as long.
        limited = jnp.where(
            abs(total) < LOG_FACTOR_LIMIT, total, jnp.sign(total) * LOG_FACTOR_LIMIT
        )
        return cells._replace(log_factors=cells.log_factors + limited)

    def padded(self, equations: Equations, rows: int, units: int) -> Equations:
        by_cell, places, shares, prior_sd = _terms(equations)
        places, shares = grown(places + 1, rows) - 1, grown(shares, rows if len(shares) else 0)
        prior_sd = np.pad(prior_sd, (0, len(by_cell) + len(shares) - len(prior_sd)), "edge")
        terms = VolatilityTerms(grown(by_cell, rows, units), places, shares, prior_sd)
        return equations._replace(volatility=terms)


def _terms(equations: Equations) -> VolatilityTerms:
    assert equations.volatility is not None
    return equations.volatility


def in_single_precision(data: Data) -> Data:
    """A log variance needs no more, and its terms are much of what a sweep reads."""
    if (terms := data.equations.volatility) is None:
        return data
    terms = terms._replace(by_cell=terms.by_cell.astype(np.float32))
    return data._replace(equations=data.equations._replace(volatility=terms))
