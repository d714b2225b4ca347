"""Units in groups: an intercept for each group, and a shock for each group and period.

    y_it = ... + a_g + c_gt,    a_g ~ N(0, s_a^2),    c_gt ~ N(0, s_c^2)

The two sds are half-normal. The a_g and c_gt are too many for the Hamiltonian move's dense metric,
so `group_steps.py` draws them. During the move they keep their quantiles under a Gaussian
approximation to their posterior: a partially non-centred parameterisation (Papaspiliopoulos,
Roberts and Skoeld 2007). So all else moves nearly as if they were integrated out, whether an sd is
large or near zero.
"""

from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from bayesjax.compiling.compiler import materialised
from bayesjax.numerics import elementary, linalg
from bayesjax.numerics.noise import Noise
from bayesjax.numerics.types import Array
from bayesjax.panel.blocks.approximation import Context, Quadratic, prior_of_each_intercept
from bayesjax.panel.blocks.arrays import Cells, Data, Equations, State, grown
from bayesjax.panel.blocks.block import Block, Flow, Params, Values, of_population
from bayesjax.panel.blocks.group_steps import Steps
from bayesjax.panel.blocks.group_sums import by_cell, by_group, in_all_cells
from bayesjax.panel.mixtures import mixture as mixtures
from bayesjax.panel.mixtures.affine import Members
from bayesjax.panel.mixtures.report import Draw

# The scales of the sds' priors, as shares of that of the unit effects.
PRIOR_SHARES = {"group_sd": 1.0, "group_shock_sd": 0.5}
SD_OF = {"group_effects": "group_sd", "group_shocks": "group_shock_sd"}


class Posterior:
    """The approximation, given the sds. Warm-up learns the rest of it, which a draw has too.

    A group's gaps r_t, which are `group_outcomes` less `group_fitted`, are taken to follow

        r_t = a + c_t + v + e_t,    e_t ~ N(0, 1 / p_t),    v ~ N(0, n).

    p is `group_precisions`, and v the mean of the units' own effects. n was `group_noise` when the
    `intercept_variance` was `group_noise_at`. With w_t = p_t / (1 + p_t s_c^2), W = sum_t w_t and
    k = 1 / (1 + n W),

        a ~ N(V k sum_t w_t r_t, V),    V = s_a^2 / (1 + s_a^2 k W)
        E(c_t | a) = s_c^2 w_t (r_t - a - k n sum_s w_s (r_s - a))
        Var(c | a) = D (I + k n u u') D,    D = diag(s_c / sqrt(1 + p s_c^2)),    u = D p.
    """

    def __init__(self, draw: Draw) -> None:
        precisions = draw["group_precisions"]
        noise = draw["group_noise"] * (draw["intercept_variance"] / draw["group_noise_at"])
        self.shock_variance = draw["group_shock_sd"] ** 2
        self.gaps = materialised(draw["group_outcomes"] - draw["group_fitted"])
        # Each share is a posterior sd over the prior's.
        self.shock_shares = materialised(elementary.rsqrt(1 + precisions * self.shock_variance))
        self.weights = materialised(precisions * self.shock_shares**2)
        total = linalg.total(self.weights, axis=0)
        self.damping = 1 / (1 + noise * total)  # k
        self.noise = noise * self.damping
        self.effect_shares = jax.lax.rsqrt(1 + total * self.damping * draw["group_sd"] ** 2)
        self.effect_sds = materialised(draw["group_sd"] * self.effect_shares)
        self.shock_sds = draw["group_shock_sd"] * self.shock_shares  # D
        self.direction = self.shock_sds * precisions  # u
        length = linalg.total(self.direction**2, axis=0)
        self.stretch = materialised(jnp.sqrt(1 + self.noise * length))  # of the sd along u

    def log_volume(self) -> Array:
        """Half the log determinant of its covariance, less that of the prior's."""
        of_shocks = linalg.total(elementary.log(self.shock_shares), axis=0)
        return linalg.total(of_shocks + elementary.log(self.effect_shares * self.stretch))

    def standardised(self, values: Draw) -> tuple[Array, Array]:
        """The standard normals that a and c come from."""
        effects = values["group_effects"]
        shocks = (values["group_shocks"] - self._mean_shocks(effects)) / self.shock_sds
        shocks = self._along(shocks, -self.noise / (self.stretch + 1) / self.stretch)
        return effects / self.effect_sds - self._whitened_mean(), shocks

    def at(self, standard: tuple[Array, Array]) -> Values:
        """The other way round."""
        effects = materialised(self.effect_sds * (standard[0] + self._whitened_mean()))
        shocks = self.shock_sds * self._along(standard[1], self.noise / (self.stretch + 1))
        shocks = materialised(shocks + self._mean_shocks(effects))
        return {"group_effects": effects, "group_shocks": shocks}

    def _whitened_mean(self) -> Array:
        """E a / sd(a)."""
        return self.effect_sds * self.damping * linalg.total(self.weights * self.gaps, axis=0)

    def _mean_shocks(self, effects: Array) -> Array:
        """E(c | a)."""
        gaps = self.gaps - linalg.spread(effects, len(self.gaps))
        of_units = self.noise * linalg.total(self.weights * gaps, axis=0)
        return self.shock_variance * self.weights * (gaps - linalg.spread(of_units, len(gaps)))

    def _along(self, shocks: Array, factor: Array) -> Array:
        """(I + factor u u') shocks."""
        multiples = factor * linalg.total(self.direction * shocks, axis=0)
        return shocks + self.direction * linalg.spread(multiples, len(shocks))


@dataclass(frozen=True)
class Groups(Block):
    """The block's own coordinates are the two variances."""

    mean_blocks: tuple[Block, ...]  # the others that enter the mean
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
        standard = {name: rng.normal(0, 0.1, start[name].shape) for name in SD_OF}
        return {"groups": standard | {f"log_{sd}": np.log(start[sd]) for sd in PRIOR_SHARES}}

    def constrain(self, params: Params, data: Data) -> tuple[Values, Array | float]:
        params = params["groups"]
        sds: Values = {name: jnp.exp(params[f"log_{name}"]) for name in PRIOR_SHARES}
        return sds | {name: params[name] * sds[sd] for name, sd in SD_OF.items()}, 0.0

    def size(self, data: Data) -> int:
        return len(PRIOR_SHARES)

    def flow(self, draw: Draw, data: Data) -> Flow:
        """A variance is knee softplus(x / knee) in its coordinate x, which near zero is its log.

        The knee is about the variance's posterior sd, where the variance is zero.
        """
        precisions = draw["group_precisions"]
        total = linalg.total(precisions, axis=0)
        informations = total / (1 + draw["group_noise"] * total), precisions
        knees = jnp.stack(
            [
                jax.lax.rsqrt(jnp.sum(information**2) / 2 + prior_scale(name, data) ** -4)
                for name, information in zip(PRIOR_SHARES, informations, strict=True)
            ]
        )

        def in_knees(values: Draw) -> jax.Array:
            return jnp.stack([values[name] for name in PRIOR_SHARES]) ** 2 / knees

        start = in_knees(draw) + jnp.log(-jnp.expm1(-in_knees(draw)))
        before = {**draw, **self.fitted(draw, data)}

        def at(shift: Array, moved: Draw) -> Values:
            sds = jnp.sqrt(knees * jax.nn.softplus(start + shift / knees))
            values = dict(zip(PRIOR_SHARES, sds, strict=True)) | self.fitted(moved, data)
            posterior = Posterior({**moved, **values})
            return values | posterior.at(Posterior(before).standardised(before))

        def log_prior(moved: Draw, _: Quadratic) -> Array:
            slopes = -jnp.expm1(-in_knees(moved)) / in_knees(moved)
            log_jacobian = Posterior(moved).log_volume() + jnp.sum(jnp.log(slopes))
            return self.log_prior(moved, data) + log_jacobian

        return Flow(at, log_prior, by_cell=lambda moved: in_all_cells(_rises(moved), data))

    def fitted(self, draw: Draw, data: Data) -> Values:
        """`group_fitted`: about each group's (T, G) mean fitted value, without its a and c.

        It may be rough, but must not change when all intercepts rise and g falls by as much. The
        move integrates that rise out, and would be biased if it depended on it.
        """
        equations = by_group(data)
        draw = {name: value for name, value in draw.items() if name != "outcome_shifts"}
        cells = Cells(equations.y, jnp.zeros((1, 1)))
        for block in self.mean_blocks:
            cells = block.contribute(cells, draw, equations)
        is_real = data.is_real * 1.0
        by_unit = jnp.vstack([draw["effect_centres"] * is_real, is_real])
        sums = jnp.zeros((equations.y.shape[1], len(by_unit)))
        sums = sums.at[data.equations.groups].add(by_unit.T).T
        means = linalg.spread(sums[:-1] / jnp.maximum(sums[-1], 1), len(equations.y))
        fitted = linalg.dot(equations.w, means) - cells.residuals
        if data.equations.latent is not None:
            # Beside a wave that is missing, the drawn outcomes take up what all groups share.
            common = linalg.total(fitted) / jnp.maximum(linalg.total(equations.observed), 1)
            fitted -= (common * jnp.any(equations.periods < 0, axis=0))[:, None]
        return {"group_fitted": fitted}

    def before_move(self, noise: Noise, state: State, context: Context) -> tuple[State, Values]:
        """Draw a and c. In warm-up, also learn the `Posterior` that the move needs."""
        assert state.mixture is not None
        draw = state.shared
        data = context.data
        prior = prior_of_each_intercept(state, data)
        steps = Steps(context, draw, state.effects, state.variances.sigma2, prior)
        steps.draw_levels(noise)
        steps.draw_shocks(noise)
        centres = mixtures.unit_centres(state.mixture, data.effect_conditions.c)
        given = draw | of_population(Members(centres, mixtures.unit_factors(state.mixture)))
        learned = {
            name: draw[name] + context.gain * (value - draw[name])
            for name, value in steps.learned(given | self.fitted(given, data)).items()
        }
        effects = jnp.asarray(state.effects).at[0].add(-steps.fall_of_intercepts())
        return state._replace(shared=draw | steps.values() | learned, effects=effects), {}

    def after_move(self, noise: Noise, state: State, context: Context) -> State:
        shared = dict(state.shared)
        shared.pop("group_fitted", None)
        return state._replace(shared=shared)

    def contribute(self, cells: Cells, draw: Draw, equations: Equations) -> Cells:
        return cells._replace(residuals=cells.residuals - by_cell(_rises(draw), equations))

    def padded(self, equations: Equations, rows: int, units: int) -> Equations:
        assert equations.groups is not None
        return equations._replace(groups=grown(equations.groups, units))


def prior_scale(name: str, data: Data) -> Array:
    """Of one of the two sds."""
    return PRIOR_SHARES[name] * data.hyper.effects.scale[0]


def _rises(draw: Draw) -> Array:
    """a_g + c_gt."""
    return draw["group_effects"] + draw["group_shocks"]
