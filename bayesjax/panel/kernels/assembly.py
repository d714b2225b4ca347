"""The panel model, put together from its blocks and its family. Nothing else assembles it."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from bayesjax.compiling.compiler import materialised
from bayesjax.numerics import linalg
from bayesjax.numerics.types import Array
from bayesjax.panel.blocks.approximation import Approximation, Context
from bayesjax.panel.blocks.arrays import Cells, Data, Equations
from bayesjax.panel.blocks.block import Block
from bayesjax.panel.blocks.coefficients import Coefficients
from bayesjax.panel.blocks.feedback import Feedback
from bayesjax.panel.blocks.groups import Groups
from bayesjax.panel.blocks.likelihoods.likelihood import Likelihood
from bayesjax.panel.blocks.likelihoods.scale_mixture import ScaleMixture
from bayesjax.panel.blocks.periods import Periods
from bayesjax.panel.blocks.shrinkage import SHRINKAGE
from bayesjax.panel.blocks.stickiness import Stickiness
from bayesjax.panel.blocks.volatility import Volatility
from bayesjax.panel.kernels.switches import Switches
from bayesjax.panel.mixtures.report import Draw


@dataclass(frozen=True)
class Assembly:
    """All that the units share, but for the distributions of their effects and variances."""

    blocks: tuple[Block, ...]  # each may depend on those before it; the family is last
    likelihood: Likelihood

    @classmethod
    def of(cls, switches: Switches, equations: Equations) -> "Assembly":
        """Interpolated covariates get a term in the volatility, whatever the switches."""
        prior = SHRINKAGE[switches.shrinkage] if switches.shrinkage else Coefficients
        blocks: list[Block] = [prior(switches.beta_scales_with_sigma2)]
        if switches.time_effects:
            blocks.append(Periods(switches.flat_effects))
        of_mean = tuple(blocks)
        if equations.volatility is not None:
            blocks.append(Volatility())
        if equations.groups is not None:
            blocks.append(Groups(of_mean))
        if equations.path_means is not None:
            blocks.append(Feedback())
        if switches.sticky:
            blocks.append(Stickiness())
        return cls((*blocks, switches.likelihood), switches.likelihood)

    @property
    def is_conjugate(self) -> bool:
        """Whether the model is the paper's, with normal shocks and no more than period effects."""
        return all(block.is_conjugate for block in self.blocks)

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

    def cells(self, draw: Draw, equations: Equations) -> Cells:
        """For equations whose latent outcomes are filled in."""
        cells = Cells(equations.y, jnp.zeros((1, 1), np.float32))
        for block in self.blocks:
            cells = block.contribute(cells, draw, equations)
        return cells

    def context(self, switches: Switches, data: Data, approximation: Approximation) -> Context:
        """For the blocks' own steps."""
        log_cells = self.likelihood.log_cells
        return Context(data, approximation, self.cells, log_cells, switches.effect_mixture)

    def shocks(self, draw: Draw, equations: Equations, effects: Array) -> jax.Array:
        """u, shaped (T, N), and zero where there is no equation."""
        return materialised(
            self.cells(draw, equations).residuals - linalg.dot(equations.w, effects)
        )
