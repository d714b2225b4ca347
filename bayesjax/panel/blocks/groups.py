"""Units in groups: an intercept a_g for each group, and a shock c_gt for each group and period.

Both are normal around zero, with half-normal priors on their sds. They are too many for the
collapsed block's metric, so `kernels/collapsed/groups.py` draws them. In the block they keep their
quantiles under a normal guess at their posterior. So the other parameters and the two sds move
nearly as if these were integrated out, whether an sd is large or near zero.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from bayesjax.compiling.compiler import materialised
from bayesjax.numerics import elementary, linalg
from bayesjax.numerics.types import Array
from bayesjax.panel.blocks.arrays import Cells, Data, Equations, grown
from bayesjax.panel.blocks.block import Block, Flow, InterceptPrior, Outlook, Params, Row, Values
from bayesjax.panel.mixtures.report import Draw

# The scales of the sds' priors, as shares of that of the unit effects.
PRIOR_SHARES = {"group_sd": 1.0, "group_shock_sd": 0.5}
SD_OF = {"group_effects": "group_sd", "group_shocks": "group_shock_sd"}


class Posterior:
    """The guess, given the sds. Warm-up learns the rest of it, which a draw has too.

    A group's mean outcome in a period (`group_outcomes`) is taken as `group_fitted` plus a_g, c_gt,
    the mean of its units' own effects, and an error whose precision is `group_precisions`. That
    mean had the variance `group_noise` when the `intercept_variance` was `group_noise_at`.
    """

    def __init__(self, draw: Draw) -> None:
        precisions, self.variance = draw["group_precisions"], draw["group_shock_sd"] ** 2
        noise = draw["group_noise"] * (draw["intercept_variance"] / draw["group_noise_at"])
        self.gaps = materialised(draw["group_outcomes"] - draw["group_fitted"])
        self.shares = materialised(elementary.rsqrt(1 + precisions * self.variance))
        self.weights = materialised(precisions * self.shares**2)
        total = linalg.total(self.weights, axis=0)
        self.damping = 1 / (1 + noise * total)
        self.information, self.noise = total * self.damping, noise * self.damping
        self.level_shares = jax.lax.rsqrt(1 + self.information * draw["group_sd"] ** 2)
        self.level_sds = materialised(draw["group_sd"] * self.level_shares)
        self.sds = draw["group_shock_sd"] * self.shares
        # Given a_g, the shocks' covariance is that of those sds, but stretched along one direction.
        self.direction = self.sds * precisions
        length = linalg.total(self.direction**2, axis=0)
        self.stretch = materialised(jnp.sqrt(1 + self.noise * length))

    def log_volume(self) -> Array:
        """That of the guess, over that of the prior."""
        by_cell = linalg.total(elementary.log(self.shares), axis=0)
        return linalg.total(by_cell + elementary.log(self.level_shares * self.stretch))

    def standardised(self, values: Draw) -> tuple[Array, Array]:
        """The effects and the shocks."""
        effects = values["group_effects"]
        shocks = (values["group_shocks"] - self._mean_shocks(effects)) / self.sds
        shocks = self._along(shocks, -self.noise / (self.stretch + 1) / self.stretch)
        return effects / self.level_sds - self._whitened_effects(), shocks

    def at(self, standard: tuple[Array, Array]) -> Values:
        """The other way round."""
        effects = materialised(self.level_sds * (standard[0] + self._whitened_effects()))
        shocks = self.sds * self._along(standard[1], self.noise / (self.stretch + 1))
        shocks = materialised(shocks + self._mean_shocks(effects))
        return {"group_effects": effects, "group_shocks": shocks}

    def _whitened_effects(self) -> Array:
        return self.level_sds * self.damping * linalg.total(self.weights * self.gaps, axis=0)

    def _mean_shocks(self, effects: Array) -> Array:
        gaps = self.gaps - linalg.spread(effects, len(self.gaps))
        of_units = self.noise * linalg.total(self.weights * gaps, axis=0)
        return self.variance * self.weights * (gaps - linalg.spread(of_units, len(gaps)))

    def _along(self, shocks: Array, factor: Array) -> Array:
        multiples = factor * linalg.total(self.direction * shocks, axis=0)
        return shocks + self.direction * linalg.spread(multiples, len(shocks))


@dataclass(frozen=True)
class Groups(Block):
    """The block's own coordinates are the two variances."""

    reported: ClassVar[tuple[str, ...]] = tuple(PRIOR_SHARES)
    spreads: ClassVar[tuple[str, ...]] = tuple(PRIOR_SHARES)
    detailed: ClassVar[tuple[str, ...]] = tuple(SD_OF)

    def start(self, rng: np.random.Generator, data: Data) -> Values:
        shape = by_group(data).y.shape
        return {name: prior_scale(name, data) * rng.uniform(0.1, 0.4) for name in PRIOR_SHARES} | {
            "group_effects": np.zeros(shape[1]),
            "group_shocks": np.zeros(shape),
            "group_precisions": np.zeros(shape),
            "group_outcomes": np.zeros(shape),
            "group_noise": np.zeros(shape[1]),
            "group_noise_at": np.ones(()),
        }

    def log_prior(self, draw: Draw, data: Data) -> Array:
        """With respect to the log sds, and to the effects over their sds."""
        total = jnp.zeros(())
        for name, sd in SD_OF.items():
            squares = jnp.sum(linalg.total(draw[name] ** 2)) / draw[sd] ** 2
            total += jnp.log(draw[sd]) - (squares + (draw[sd] / prior_scale(sd, data)) ** 2) / 2
        return total

    def initial_params(self, rng: np.random.Generator, start: Draw) -> Params:
        own = {name: rng.normal(0, 0.1, start[name].shape) for name in SD_OF}
        return {"groups": own | {f"log_{name}": np.log(start[name]) for name in PRIOR_SHARES}}

    def constrain(self, params: Params, data: Data) -> tuple[Values, Array | float]:
        own = params["groups"]
        sds: Values = {name: jnp.exp(own[f"log_{name}"]) for name in PRIOR_SHARES}
        return sds | {name: own[name] * sds[sd] for name, sd in SD_OF.items()}, 0.0

    def size(self, data: Data) -> int:
        return len(PRIOR_SHARES)

    def flow(self, draw: Draw, data: Data) -> Flow:
        """Below a knee, about its posterior sd where it is zero, a variance turns into its log."""
        precisions = draw["group_precisions"]
        whole = linalg.total(precisions, axis=0)
        informations = whole / (1 + draw["group_noise"] * whole), precisions
        knees = jnp.stack(
            [
                jax.lax.rsqrt(jnp.sum(own**2) / 2 + prior_scale(name, data) ** -4)
                for name, own in zip(PRIOR_SHARES, informations, strict=True)
            ]
        )

        def in_knees(own: Draw) -> jax.Array:
            return jnp.stack([own[name] for name in PRIOR_SHARES]) ** 2 / knees

        start = in_knees(draw) + jnp.log(-jnp.expm1(-in_knees(draw)))

        def at(shift: Array, _: Draw) -> Values:
            sds = jnp.sqrt(knees * jax.nn.softplus(start + shift / knees))
            return dict(zip(PRIOR_SHARES, sds, strict=True))

        def log_prior(moved: Draw, _: InterceptPrior) -> Array:
            slopes = -jnp.expm1(-in_knees(moved)) / in_knees(moved)
            volume = Posterior(moved).log_volume() + jnp.sum(jnp.log(slopes))
            return self.log_prior(moved, data) + volume

        def follow(before: Draw, moved: Draw) -> Values:
            return Posterior(moved).at(Posterior(before).standardised(before))

        return Flow(at, log_prior, follow=follow)

    def contribute(self, cells: Cells, draw: Draw, equations: Equations) -> Cells:
        own = by_cell(draw["group_effects"] + draw["group_shocks"], equations)
        return cells._replace(residuals=cells.residuals - own)

    def forward(self, outlook: Outlook, draws: dict[str, np.ndarray], row: Row) -> Outlook:
        return outlook._replace(mean=outlook.mean + row.group_effects)

    def padded(self, equations: Equations, rows: int, units: int) -> Equations:
        assert equations.groups is not None
        return equations._replace(groups=grown(equations.groups, units))


def by_group(data: Data) -> Equations:
    """Where the model is known to have groups."""
    assert data.by_group is not None
    return data.by_group


def by_cell(values: Array, equations: Equations) -> Array:
    """From (all rows, G) values to those of these equations."""
    if equations.rows is None:
        return _by_unit(values, equations.groups) * equations.observed
    # What a tile costs must not grow with the number of groups.
    places = equations.rows[:, None] * values.shape[1] + jnp.asarray(equations.groups)
    return materialised(jnp.ravel(values).at[places].get(mode="clip")) * equations.observed


def in_all_cells(values: Array, data: Data) -> Array:
    """The same for all the data, as `kernels.tiles` takes an array by cell."""
    if data.tiles is None:
        return by_cell(values, data.equations)
    stacks = [jax.vmap(partial(by_cell, values))(stack) for stack in data.tiles.stacks]
    return jnp.concatenate(stacks, axis=None)


def totals(cells: Array, data: Data) -> jax.Array:
    """The other way round: the sums of such an array by row and group."""
    zeros = jnp.zeros(by_group(data).y.shape, cells.dtype)
    return jax.vjp(partial(in_all_cells, data=data), zeros)[1](materialised(cells))[0]


@jax.custom_vjp
def _by_unit(values: Array, groups: Any) -> jax.Array:
    """XLA gathers and scatters whole rows several times as fast as columns."""
    return materialised(
        materialised(jnp.asarray(values).T).at[groups].get(mode="promise_in_bounds")
    ).T


def summed(cells: Array, groups: Any, count: int) -> jax.Array:
    """(T, N) -> (T, G)."""
    zeros = jnp.zeros((count, len(cells)), cells.dtype)
    return materialised(zeros.at[groups].add(materialised(cells.T), mode="promise_in_bounds")).T


_by_unit.defvjp(
    lambda values, groups: (_by_unit(values, groups), (values, groups)),
    lambda given, slopes: (summed(slopes, given[1], given[0].shape[1]), None),
)


def prior_scale(name: str, data: Data) -> Array:
    """Of one of the two sds."""
    return PRIOR_SHARES[name] * data.hyper.effects.scale[0]
