"""The entry points of `kernels/`. Each picks the method that suits the model's likelihood."""

import numpy as np

from bayesjax.mcmc.kernel import Kernel
from bayesjax.mcmc.nuts import Target
from bayesjax.panel.blocks.arrays import Data, Equations
from bayesjax.panel.kernels import likelihood, unseen
from bayesjax.panel.kernels.assembly import Assembly
from bayesjax.panel.kernels.collapsed.sweep import Collapsed
from bayesjax.panel.kernels.conjugate.sweep import Conjugate
from bayesjax.panel.kernels.density import Density
from bayesjax.panel.kernels.discrete import units
from bayesjax.panel.kernels.discrete.density import DiscreteDensity
from bayesjax.panel.kernels.discrete.sweep import DiscreteSweep
from bayesjax.panel.kernels.switches import Switches

Draws = dict[str, np.ndarray]


def gibbs_kernel(switches: Switches, equations: Equations) -> Kernel:
    """The conjugate sweep if the model allows it, and otherwise a collapsed one."""
    if Assembly.of(switches, equations).is_conjugate:
        return Conjugate(switches)
    return Collapsed(switches) if switches.likelihood.has_variances else DiscreteSweep(switches)


def density(switches: Switches) -> Target:
    """The log posterior, for NUTS and for optimisers."""
    return Density(switches) if switches.likelihood.has_variances else DiscreteDensity(switches)


def new_units(switches: Switches, draws: Draws, data: Data, seed: int) -> Draws:
    """Draws of the own parameters of units that the fit has not seen, given their rows in `data`.

    `effects` is (draw, d, N), and `sigma2`, if the likelihood has variances, is (draw, N). Where
    the groups' values in `draws` are NaN, those are drawn too.
    """
    infer = unseen.infer if switches.likelihood.has_variances else units.infer
    return infer(switches, draws, data, seed)


def unit_log_likelihoods(
    switches: Switches, draws: Draws, data: Data, seed: int, is_whole: bool = True
) -> np.ndarray:
    """(draw, N), for standardised outcomes, with each unit's own parameters integrated out.

    `is_whole` says whether the data are all those that were fitted.
    """
    module = likelihood if switches.likelihood.has_variances else units
    return module.unit_log_likelihoods(switches, draws, data, seed, is_whole)
