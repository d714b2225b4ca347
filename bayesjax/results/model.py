"""The base of every model with a differentiable posterior."""

from abc import ABC, abstractmethod
from typing import Any, cast

import jax
import numpy as np
import pandas as pd
import xarray as xr

from bayesjax.compiling.forks import check_not_forked
from bayesjax.compiling.target import on_host
from bayesjax.errors import check_count
from bayesjax.mcmc.mode import find_mode
from bayesjax.mcmc.nuts import Target, evaluate
from bayesjax.numerics.noise import as_key, seed_words
from bayesjax.numerics.types import PyTree
from bayesjax.results.fit import named_scalars
from bayesjax.results.sampled import HasProblem


class Mode(dict[str, Any]):
    """The unconstrained parameters at the mode, as `log_density` takes them.

    `estimates` gives the main parameters by name, in the data's units.
    """

    def __init__(self, params: dict[str, Any], estimates: pd.Series) -> None:
        super().__init__(params)
        self.estimates = estimates

    def __repr__(self) -> str:
        return f"Posterior mode\n{self.estimates.to_string()}"


# Transformed copies, such as gradients, are plain dicts: the estimates would not describe them.
jax.tree_util.register_pytree_node(
    Mode,
    lambda mode: ([mode[name] for name in sorted(mode)], tuple(sorted(mode))),
    lambda names, values: cast(Mode, dict(zip(names, values, strict=True))),
)


class Model(ABC, HasProblem):
    """Offers a family's log density to outside samplers and to the optimiser."""

    @abstractmethod
    def _target(self) -> tuple[Target, PyTree]:
        """The density, and the arrays that it takes."""

    @abstractmethod
    def _estimates(self, trace: dict[str, np.ndarray]) -> xr.Dataset:
        """The parameters to report at the mode, from a trace of one draw."""

    def log_density(self, params: dict[str, Any]) -> jax.Array:
        """The log posterior density, up to a constant, as a pure JAX function.

        Whatever can be integrated out in closed form has been, such as the unit effects.

        Args:
            params: A dict of unconstrained arrays, as `initial_params` returns.

        Returns:
            One number, in the caller's precision.
        """
        check_not_forked()
        target, data = self._target()
        # Copies, since JAX 0.10 would reuse a caller's float32 version of these arrays in fit().
        return evaluate(target, dict(params), jax.tree.map(np.array, data))

    def initial_params(self, seed: int = 0) -> dict[str, Any]:
        """A random starting point for `log_density`, on standardised data.

        Args:
            seed: The same seed gives the same point.

        Returns:
            A dict of unconstrained arrays.
        """
        check_count("seed", seed, 0)
        target, data = self._target()
        return jax.tree.map(np.asarray, target.initial_params(np.random.default_rng(seed), data))

    def mode(self, seed: int = 0) -> Mode:
        """The highest point of `log_density` that the optimiser L-BFGS reaches.

        Mixtures have many local modes, so use `fit` for inference.

        A panel's mode is also over its units' variances and any missing or censored outcomes, and
        under Student-t shocks over the observations' weights.

        Args:
            seed: Picks the starting point, as in `initial_params`.

        Returns:
            A dict like that of `initial_params`, whose attribute `estimates` has the parameters in
            the data's units.

        Raises:
            ConvergenceError: If the optimiser stops short of a maximum.
        """
        target, data = self._target()
        params = self._highest_point(seed)
        with on_host():
            record = jax.jit(target.record)(as_key(seed_words(0)), params, data)
        trace = {name: np.asarray(value)[None, None] for name, value in record.trace.items()}
        estimates = {name: value.item() for name, value in named_scalars(self._estimates(trace))}
        return Mode(params, pd.Series(estimates, name="mode"))

    def _highest_point(self, seed: int) -> dict[str, Any]:
        check_not_forked()
        target, data = self._target()
        return find_mode(target, self.initial_params(seed), data)
