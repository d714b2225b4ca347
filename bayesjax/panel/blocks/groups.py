"""Units in groups: an intercept a_g for each group, and a shock c_gt for each group and period.

Both are normal around zero, with half-normal priors on their sds. They are too many for the
collapsed block's metric, so `kernels/collapsed/groups.py` draws them. In the block they only offset
a share of what the other parameters add to a group's mean, as their posterior mean would.
Otherwise they would pin down every coefficient whose regressor differs between the groups.
"""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from bayesjax.compiling.compiler import materialised
from bayesjax.numerics.types import Array
from bayesjax.panel.blocks.arrays import Cells, Data, Equations, grown
from bayesjax.panel.blocks.block import Block, Flow, Outlook, Params, Row, Values
from bayesjax.panel.mixtures.report import Draw

# The scales of the sds' priors, as shares of that of the unit effects.
PRIOR_SHARES = {"group_sd": 1.0, "group_shock_sd": 0.5}
SD_OF = {"group_effects": "group_sd", "group_shocks": "group_shock_sd"}


@dataclass(frozen=True)
class Groups(Block):
    """Warm-up learns two more values, which say how much to offset.

    `group_precisions` (T, G) is of each cell's mean shock, and `group_noise` (G,) is the variance
    of a group's mean unit effect.
    """

    reported: ClassVar[tuple[str, ...]] = tuple(PRIOR_SHARES)
    detailed: ClassVar[tuple[str, ...]] = tuple(SD_OF)

    def start(self, rng: np.random.Generator, data: Data) -> Values:
        shape = by_group(data).y.shape
        return {name: prior_scale(name, data) * rng.uniform(0.1, 0.4) for name in PRIOR_SHARES} | {
            "group_effects": np.zeros(shape[1]),
            "group_shocks": np.zeros(shape),
            "group_precisions": np.zeros(shape),
            "group_noise": np.zeros(shape[1]),
        }

    def log_prior(self, draw: Draw, data: Data) -> Array:
        """With respect to the standardised effects."""
        total = jnp.zeros(())
        for name, sd in SD_OF.items():
            total += (
                sd_log_prior(draw[sd], prior_scale(sd, data))
                - jnp.sum((draw[name] / draw[sd]) ** 2) / 2
            )
        return total

    def initial_params(self, rng: np.random.Generator, start: Draw) -> Params:
        own = {name: rng.normal(0, 0.1, start[name].shape) for name in SD_OF}
        return {"groups": own | {f"log_{name}": np.log(start[name]) for name in PRIOR_SHARES}}

    def constrain(self, params: Params, data: Data) -> tuple[Values, Array | float]:
        own = params["groups"]
        sds: Values = {name: jnp.exp(own[f"log_{name}"]) for name in PRIOR_SHARES}
        return sds | {name: own[name] * sds[sd] for name, sd in SD_OF.items()}, 0.0

    def size(self, data: Data) -> int:
        return 0

    def flow(self, draw: Draw, data: Data) -> Flow:
        level, shock = draw["group_sd"] ** 2, draw["group_shock_sd"] ** 2
        # Beside a wave that is missing, the drawn outcomes move instead.
        precisions = (
            draw["group_precisions"] * jnp.all(by_group(data).periods >= 0, axis=0)[:, None]
        )
        weights, lasting = precisions / (1 + precisions * shock), level + draw["group_noise"]

        def offset(change: Array) -> Values:
            mean = (
                lasting
                * jnp.sum(weights * change, axis=0)
                / (1 + lasting * jnp.sum(weights, axis=0))
            )
            pulls = weights * (change - mean)
            return {
                "group_effects": draw["group_effects"] - level * jnp.sum(pulls, axis=0),
                "group_shocks": draw["group_shocks"] - shock * pulls,
            }

        return Flow(lambda *_: {}, offset=offset)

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
    return _by_unit(equations.own(jnp.asarray(values)), equations.groups) * equations.observed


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


def sd_log_prior(sd: Array, scale: Array) -> Array:
    """With respect to its log."""
    return jnp.log(sd) - (sd / scale) ** 2 / 2
