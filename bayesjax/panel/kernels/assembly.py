"""The panel model, put together from its blocks and its family. Nothing else assembles it."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from bayesjax.compiling.compiler import materialised
from bayesjax.numerics import linalg
from bayesjax.numerics.types import Array
from bayesjax.panel.blocks.arrays import Cells, Data, Equations
from bayesjax.panel.blocks.block import Block, Outlook, Row, Values
from bayesjax.panel.blocks.coefficients import Coefficients
from bayesjax.panel.blocks.groups import Groups, by_group
from bayesjax.panel.blocks.likelihoods.discrete import DiscreteLikelihood
from bayesjax.panel.blocks.likelihoods.likelihood import Likelihood
from bayesjax.panel.blocks.likelihoods.scale_mixture import ScaleMixture
from bayesjax.panel.blocks.periods import Periods
from bayesjax.panel.blocks.shrinkage import SHRINKAGE
from bayesjax.panel.blocks.volatility import Volatility
from bayesjax.panel.kernels.switches import Switches
from bayesjax.panel.mixtures.affine import Members
from bayesjax.panel.mixtures.report import Draw


@dataclass(frozen=True)
class Assembly:
    """All that the units share, but for the distributions of their effects and variances."""

    blocks: tuple[Block, ...]  # each may depend on those before it; the family is last
    likelihood: Likelihood

    @classmethod
    def of(cls, switches: Switches, equations: Equations) -> "Assembly":
        """Interpolated covariates get a term in the volatility, whatever the switches."""
        kind = SHRINKAGE[switches.shrinkage] if switches.shrinkage else Coefficients
        blocks: list[Block] = [kind(switches.beta_scales_with_sigma2)]
        blocks += [Periods(switches.flat_effects)] * switches.time_effects
        blocks += [Volatility()] * (equations.volatility is not None)
        blocks += [Groups()] * (equations.groups is not None)
        return cls((*blocks, switches.likelihood), switches.likelihood)

    @property
    def is_conjugate(self) -> bool:
        """Whether the model is the paper's, with normal shocks and no more than period effects."""
        return self.likelihood.is_conjugate and all(
            type(block) in (Coefficients, Periods) for block in self.blocks[:-1]
        )

    @property
    def coefficients(self) -> Coefficients:
        """The first block."""
        assert isinstance(self.blocks[0], Coefficients)
        return self.blocks[0]

    @property
    def continuous(self) -> ScaleMixture:
        """The family, where it is known to be of this kind."""
        assert isinstance(self.likelihood, ScaleMixture)
        return self.likelihood

    @property
    def discrete(self) -> DiscreteLikelihood:
        """Likewise."""
        assert isinstance(self.likelihood, DiscreteLikelihood)
        return self.likelihood

    def log_prior(self, draw: Draw, data: Data) -> Array:
        """Of all the blocks. `draw` has `sigma2` too."""
        return jnp.asarray(sum(block.log_prior(draw, data) for block in self.blocks))

    def cells(self, draw: Draw, equations: Equations, of_groups: Array | None = None) -> Cells:
        """For equations whose latent outcomes are filled in. The groups' part may be given."""
        cells = Cells(equations.y, jnp.zeros((1, 1), np.float32))
        for block in self.blocks:
            if of_groups is not None and isinstance(block, Groups):
                cells = cells._replace(residuals=cells.residuals - of_groups)
            else:
                cells = block.contribute(cells, draw, equations)
        return cells

    def beside_groups(self, draw: Draw, data: Data, effects: Members) -> Values:
        """What the guess at the groups' posterior depends on, besides their own values."""
        if data.by_group is None:
            return {}
        centres, factor = effects
        variance = jnp.ones(()) if factor is None else jnp.mean(linalg.dot(factor[0], factor[0]))
        fitted = self._mean_of_groups(draw, data, centres)
        return {"group_fitted": fitted, "intercept_variance": variance}

    def _mean_of_groups(self, draw: Draw, data: Data, centres: Array) -> Array:
        """(T, G): about each group's fitted value without its own effects, from (d, N) centres.

        It may be rough, but must not change when all intercepts rise and g falls by as much:
        the block integrates that rise out, and a move that depended on it would be biased.
        """
        equations, real = by_group(data), data.is_real * 1.0
        draw = {name: own for name, own in draw.items() if name != "outcome_shifts"}
        cells, zeros = (
            Cells(equations.y, jnp.zeros((1, 1))),
            jnp.zeros((equations.y.shape[1], len(centres) + 1)),
        )
        for block in self.blocks:
            if isinstance(block, Coefficients | Periods):
                cells = block.contribute(cells, draw, equations)
        sums = zeros.at[data.equations.groups].add(jnp.vstack([centres * real, real]).T).T
        means = linalg.spread(sums[:-1] / jnp.maximum(sums[-1], 1), len(equations.y))
        fitted = linalg.dot(equations.w, means) - cells.residuals
        if data.equations.latent is None:
            return fitted
        # Beside a wave that is missing, the drawn outcomes take up what all groups share.
        shares = linalg.total(fitted) / jnp.maximum(linalg.total(equations.observed), 1)
        return fitted - (shares * jnp.any(equations.periods < 0, axis=0))[:, None]

    def shocks(self, draw: Draw, equations: Equations, effects: Array) -> jax.Array:
        """u, shaped (T, N), and zero where there is no equation."""
        return materialised(
            self.cells(draw, equations).residuals - linalg.dot(equations.w, effects)
        )

    def outlook(self, draws: dict[str, np.ndarray], row: Row) -> Outlook:
        """For one period of a forecast."""
        outlook = Outlook()
        for block in self.blocks:
            outlook = block.forward(outlook, draws, row)
        return outlook
