"""The entry points of `kernels/`, which serve every likelihood."""

import jax
import numpy as np

from bayesjax.compiling.target import on_host
from bayesjax.mcmc.kernel import Kernel
from bayesjax.mcmc.nuts import Target
from bayesjax.numerics.noise import seed_words
from bayesjax.panel.blocks.arrays import Data, Equations
from bayesjax.panel.kernels.assembly import Assembly
from bayesjax.panel.kernels.collapsed.sweep import Collapsed
from bayesjax.panel.kernels.conjugate.sweep import Conjugate
from bayesjax.panel.kernels.density import Density
from bayesjax.panel.kernels.new_units import scan_draws
from bayesjax.panel.kernels.switches import Switches
from bayesjax.panel.kernels.unit_likelihoods import map_draws

Draws = dict[str, np.ndarray]


def gibbs_kernel(switches: Switches, equations: Equations) -> Kernel:
    """The conjugate sweep if the model allows it, and otherwise the collapsed one."""
    is_conjugate = Assembly.of(switches, equations).is_conjugate
    return Conjugate(switches) if is_conjugate else Collapsed(switches)


def density(switches: Switches) -> Target:
    """The log posterior, for NUTS and for optimisers."""
    return Density(switches)


def new_units(switches: Switches, draws: Draws, data: Data, seed: int) -> Draws:
    """Draws of the own parameters of units that the fit has not seen, given their rows in `data`.

    `effects` is (draw, d, N), and `sigma2`, if the likelihood has variances, is (draw, N). Where
    the groups' values in `draws` are NaN, those are drawn too.
    """
    shared = {name: values for name, values in draws.items() if name != "effects"}
    if switches.likelihood.has_variances:
        shared["sigma2"] = draws["sigma2"][:, :1]
    with on_host():
        return jax.device_get(scan_draws(switches, shared, data, seed_words(seed)))


def unit_log_likelihoods(
    switches: Switches, draws: Draws, data: Data, seed: int, is_whole: bool = True
) -> np.ndarray:
    """(draw, N), for standardised outcomes, with each unit's own parameters integrated out.

    `is_whole` says whether the data are all those that were fitted.
    """
    with on_host():
        return np.asarray(map_draws(switches, draws, data, seed_words(seed), np.array(is_whole)))
