"""The arrays that the kernels read (data and hyperparameters) and those they update (state)."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bayesjax.numerics import linalg
from bayesjax.numerics.types import Array, PyTree
from bayesjax.panel.mixtures.arrays import Conditions, Mixture, MixturePrior
from bayesjax.panel.mixtures.weights import Setting


class Latent(NamedTuple):
    """Outcomes that are drawn: those inside a unit's gap, and y* where y is at a bound.

    The last regressors say whether the first lag is at each bound that there is.
    """

    missing: Array | None  # (T, N), where y is not observed
    missing_lags: Array | None  # (lags, T, N), where a lag is the missing y of an earlier row
    censored: Array | None  # (T, N), where y is observed at the lower bound
    bound: Array | None  # (T, 1)
    capped: Array | None = None  # likewise, for the upper bound
    ceiling: Array | None = None

    @property
    def sides(self) -> list["Side"]:
        """The bounds that there are."""
        both = [(1, self.bound, self.censored), (-1, self.ceiling, self.capped)]
        both = [side for side in both if side[1] is not None]
        return [Side(*side, place - len(both)) for place, side in enumerate(both)]  # type: ignore[arg-type]

    def mapped(
        self, of_cells: Callable[[Array], Array], of_rows: Callable[[Array], Array]
    ) -> "Latent":
        """With a function applied to the masks, and another to the bounds."""
        bounds = jax.tree.map(of_rows, {"bound": self.bound, "ceiling": self.ceiling})
        return jax.tree.map(of_cells, self._replace(bound=None, ceiling=None))._replace(**bounds)


class Side(NamedTuple):
    """One bound. Outcomes are inside it where sign * (y - bound) is positive."""

    sign: int
    bound: Array
    censored: Array | None
    column: int  # of its indicator, counted from the last regressor

    def holds(self, outcomes: Array) -> Array:
        """Whether they are at the bound, or beyond."""
        return self.sign * (outcomes - self.bound) <= 0


class Responses(NamedTuple):
    """A discrete outcome. Its equations' y is a guess at the index, less any offset.

    So the index is that guess less what the continuous model calls the shock.
    """

    values: Array  # (T, N): a category's number, or a count
    guess: Array  # (T, N)
    terms: Array  # (k, T, N), which the family's own parameters multiply
    # (1 + k, T, N), if it is sticky: where it repeats the last one, and the regressors of that.
    repeats: Array | None = None


class Repeats(NamedTuple):
    """What the stickiness needs besides."""

    prior_sd: Array  # (k,)
    signed: Array | None  # (k, row), if y is continuous: the regressors, negated at a change


class CovariatePaths(NamedTuple):
    """The columns [x, r] of the predetermined covariates' equations, as sums of products."""

    within: Array  # (column, column), around the units' means
    between: Array  # (length, column, column), of the means of the units with so many rows
    lengths: Array
    counts: Array  # of those units
    prior_mean: Array  # these three are shaped like the parameters
    prior_sd: Array
    guess: Array


class VolatilityTerms(NamedTuple):
    """Regressors of the log variance: m that vary by cell, and then M - m dummies of periods."""

    by_cell: Array  # (m, T, N)
    places: Array  # (T,): each row's dummy, or -1 where it is an average period
    shares: Array  # (M - m,), by which the dummies are centred
    prior_sd: Array  # (M,)


class Equations(NamedTuple):
    """y = beta'x + lambda'w + u. Cells with no equation hold zeros, and latent ones a guess."""

    y: Array  # (T, N)
    x: Array  # (p, T, N), lags of y first
    w: Array  # (d, T, N), the intercept first
    observed: Array  # (T, N), 1 where there is an equation
    # (1 + lags, T): where y and each of its lags are among the G periods. A period in which no
    # outcome is observed has -1, and no effect.
    periods: Array
    latent: Latent | None = None
    volatility: VolatilityTerms | None = None
    # (p, N): the regressors that are part of a unit's intercept, and zeros for the others.
    intercept_terms: Array | None = None
    responses: Responses | None = None
    columns: Array | None = None  # if x leaves those regressors out, the betas of the others
    groups: Array | None = None  # (N,): each unit's, numbered from zero
    rows: Array | None = None  # in a tile, where its rows are among all T
    path_means: Array | None = None  # (column, N), of the predetermined covariates' equations

    def beta_of_x(self, beta: Array) -> Array:
        """The coefficients of the regressors that x has."""
        return beta if self.columns is None else linalg.taken(beta, self.columns)

    def without(self, cells: np.ndarray) -> "Equations":
        """With no equation in these (T, N) cells."""
        y, x, w, observed = (values * ~cells for values in self[:4])
        latent = self.latent and self.latent.mapped(lambda mask: mask & ~cells, np.asarray)
        return self._replace(y=y, x=x, w=w, observed=observed, latent=latent)

    def in_tile(self, by_row: Array) -> Array:
        """Those of the T rows' values that belong to these equations."""
        return by_row if self.rows is None else linalg.taken(by_row, self.rows)

    def among(self, values: Array, rows: int) -> Array:
        """The other way round, with zeros in the rows of other tiles."""
        if self.rows is None:
            return values
        zeros = jnp.zeros((rows, *values.shape[1:]), values.dtype)
        return jax.lax.dynamic_update_slice_in_dim(zeros, values, self.rows[0], 0)


class Tiles(NamedTuple):
    """The equations of a large or ragged panel, cut into tiles of some rows of some units.

    The sampler has the units in the order of the tiles, and what it keeps by cell in one vector.
    """

    stacks: tuple[Equations, ...]  # each has the tiles of one shape, along a first axis
    is_real: Array  # (N,)
    places: Array  # where each of the sample's units is


class Hyperparameters(NamedTuple):
    """Every prior's constants. Each model reads only those that its switches need."""

    beta_mean: Array  # (p,)
    beta_sd: Array  # (p,), times sigma under the paper's homoskedastic prior
    effects: MixturePrior
    variances: MixturePrior
    sigma2: Array  # the shape and scale of a common variance's inverse-gamma prior
    bounds: Array  # the least and greatest variance of a unit
    inverse_gamma: Array  # the prior means of a and of b / a, which are exponential
    df: Array  # the shape and rate of the gamma prior on nu - 2
    drift_sd: Array
    period_variance: Array  # the shape and scale of an inverse-gamma prior
    period_gaps: Array  # (G - 1,), the steps between periods, and 0 for padding
    period_anchors: Array  # (G,), first estimates of the period effects
    period_is_free: Array  # (G,), False where an effect stays at its anchor
    beta_is_tied: Array | None = None  # (p,), False where an sd is not times sigma after all
    family: Array | None = None  # (2, k): the means and sds of a discrete family's parameters

    @property
    def tied_betas(self) -> Array:
        """(p,), which sds are times sigma under the paper's homoskedastic prior."""
        return np.ones(len(self.beta_sd), bool) if self.beta_is_tied is None else self.beta_is_tied

    def of_betas(self, places: Array) -> "Hyperparameters":
        """For a step that holds the other coefficients fixed."""
        mean, sd, is_tied = (
            jnp.asarray(a)[places] for a in (self.beta_mean, self.beta_sd, self.tied_betas)
        )
        return self._replace(beta_mean=mean, beta_sd=sd, beta_is_tied=is_tied)


class Reduced(NamedTuple):
    """Each unit's regression after the QR decomposition W = Q R, for Z = [X, y]."""

    root: Array  # (d, d, N): R, with a row of zeros for each direction that W lacks
    projected: Array  # (d, p + 1, N): Q' Z
    remainder: Array | None  # (p + 1, T, N): what Q leaves of Z
    basis: Array | None  # (d, T, N): Q, kept where period effects need it
    length: Array  # (N,), the number of equations
    within: Array | None = None  # (p + 1, p + 1, N): the remainder's Gram matrix, in its place
    balanced: Array | None = None  # whether all units have one root, if that was checked


class Sizes(NamedTuple):
    """How much of the padded arrays is real."""

    units: Array
    periods: Array
    volatility: Array  # coefficients

    @property
    def of_traces(self) -> dict[str, Array]:
        """The real lengths of the reported values that padding lengthens."""
        return {"period_effects": self.periods, "volatility": self.volatility}


class Shrinking(NamedTuple):
    """What a shrinkage prior needs besides beta's own sds."""

    sets: Array  # (2, p): 1 for the covariates that are shrunk, and for their initial terms
    scales: Array  # (2,), of the half-Cauchy priors of each set's global scale
    information: Array  # (p, p): about what the data say of beta


class Data(NamedTuple):
    """All that a sweep conditions on."""

    equations: Equations  # beside `tiles`, their sums over the units as one column
    effect_conditions: Conditions
    variance_conditions: Conditions
    hyper: Hyperparameters
    beta_guess: Array  # (p,), around which chains start
    reduced: Reduced | None = None  # computed once where no sweep can change it
    sizes: Sizes | None = None  # if the arrays are padded
    tiles: Tiles | None = None
    row_sums: Array | None = None  # (p, T), of all regressors, if x leaves some out
    by_group: Equations | None = None  # the regressors' means, with a column for each group
    shrinking: Shrinking | None = None
    repeats: Repeats | None = None
    paths: CovariatePaths | None = None

    @property
    def is_real(self) -> Array:
        """(N,): False for the units that are padding."""
        if self.tiles is not None:
            return self.tiles.is_real
        units = self.equations.y.shape[1]
        return jnp.arange(units) < (units if self.sizes is None else self.sizes.units)

    @property
    def effect_setting(self) -> Setting:
        """The constants of the effects' mixture."""
        return Setting(self.hyper.effects, self.effect_conditions)

    @property
    def variance_setting(self) -> Setting:
        """The constants of the variances' mixture."""
        return Setting(self.hyper.variances, self.variance_conditions)


class Variances(NamedTuple):
    """sigma2 and its prior's parameters."""

    sigma2: Array  # (N,), or (1,) when common
    level: Array  # (N,), sigma2 on the unbounded scale l; unused when common
    log_steps: Array  # (N,), of the random walks on l
    mixture: Mixture | None
    inverse_gamma: Array  # (2,), log a and log(b / a)
    hyper_log_steps: Array  # (2,), of the random walks on the prior's parameters


class Cells(NamedTuple):
    """What the shared parameters make of each equation. Arrays broadcast to (T, N)."""

    residuals: Array  # y less the shared part of its mean, and zero where there is no equation
    log_factors: Array  # of the unit's variance

    def precisions(self, equations: Equations) -> Array:
        """Each shock's precision times its unit's variance, and zero where there is no equation."""
        return equations.observed * jnp.exp(-self.log_factors)


class State(NamedTuple):
    """One point of the chain."""

    shared: dict[str, Array]  # the blocks' parameters, under the names that a draw has
    effects: Array  # (d, N), lambda
    mixture: Mixture | None  # of the effects
    variances: Variances
    tuning: PyTree = None  # what the kernel learns in warm-up
    outcomes: Array | None = None  # (T, N): y, with the latent ones drawn


def grown(values: Array, *sizes: int) -> np.ndarray:
    """Padded with zeros at the ends of the last axes."""
    shape = (*values.shape[: -len(sizes)], *sizes)
    return np.pad(values, [(0, new - old) for new, old in zip(shape, values.shape, strict=True)])
