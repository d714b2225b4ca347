"""The log density of the violation, with the effects integrated out (Proposition 1).

Given delta, the effects are normal whatever the prior on delta, so NUTS need only sample that.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from bayesjax.errors import DataError, counted, listing
from bayesjax.mcmc import user
from bayesjax.mcmc.kernel import Record
from bayesjax.mcmc.nuts import Target
from bayesjax.mcmc.user import Params, TracedFunction
from bayesjax.numerics import linalg
from bayesjax.numerics.types import Array
from bayesjax.trends import exact
from bayesjax.trends.event_study.study import EventStudy
from bayesjax.trends.hyperparameters import STEP_DF, Yardstick
from bayesjax.trends.mixture import square_root
from bayesjax.trends.priors import SCALE_NAMES, Custom, Gaussian, Prior, moments, open_names

RESERVED = ("effects", "chain", "draw", "period", "time")


class Given(NamedTuple):
    """The likelihood of delta is N(0; whitened - whitener delta, I), and tau is normal given it."""

    whitener: np.ndarray
    whitened: np.ndarray
    base: np.ndarray  # E[tau | delta] = base + slope delta
    slope: np.ndarray
    root: np.ndarray

    @classmethod
    def of(cls, study: EventStudy, effects: Gaussian | None) -> "Given":
        """From the estimates and the prior on the effects."""
        gap, total = exact.informative(study, Gaussian(0, 0), effects)
        post = slice(study.pre, None)
        shared = study.cov[: len(gap), post]
        gain = np.linalg.solve(total, shared).T
        informative = np.eye(len(gap), len(study.s))
        whitener = np.linalg.inv(np.linalg.cholesky(total))
        return cls(
            whitener=whitener @ informative,
            whitened=whitener @ gap,
            base=study.estimates[post] - gain @ gap,
            slope=gain @ informative - np.eye(len(study.s))[post],
            root=square_root(study.cov[post, post] - gain @ shared),
        )


class Data(NamedTuple):
    """The unconstrained parameters are centre + spread * params."""

    given: Given
    centre: Params
    spread: Params
    constants: Params  # what the function needs of the study and of the given hyperparameters


@dataclass(frozen=True)
class Density(Target):
    """`function` maps (parameters, constants) to (reported values, their log prior)."""

    function: TracedFunction

    def initial_params(self, rng: np.random.Generator, data: Data) -> Params:
        return {name: rng.uniform(-1, 1, np.shape(value)) for name, value in data.centre.items()}

    def log_density(self, params: Params, data: Data) -> jax.Array:
        values, log_prior = self._values(params, data)
        gaps = data.given.whitened - data.given.whitener @ values["violation"]
        return log_prior - jnp.sum(gaps**2) / 2

    def record(self, key: jax.Array, params: Params, data: Data) -> Record:
        values, given = self._values(params, data)[0], data.given
        noise = given.root @ jax.random.normal(key, given.base.shape)
        return Record(
            values | {"effects": given.base + given.slope @ values["violation"] + noise}, {}, {}
        )

    def _values(self, params: Params, data: Data) -> tuple[dict[str, Array], jax.Array]:
        return self.function(
            (user.unstandardised(params, data.centre, data.spread), data.constants)
        )


@dataclass(frozen=True)
class Whitened(Density):
    """The same posterior, in coordinates where NUTS meets no funnel.

    Given the hyperparameters, the `linear` parameters are normal. They are measured from their
    conditional mean in their conditional spread, so they are standard normal at any scale.
    """

    linear: tuple[str, ...]

    def _values(self, params: Params, data: Data) -> tuple[dict[str, Array], jax.Array]:
        standard, named = ravel_pytree({name: params[name] for name in self.linear})

        def residuals(linear: jax.Array) -> jax.Array:
            point, given = params | named(linear), data.given
            violation = Density._values(self, point, data)[0]["violation"]
            return jnp.append(given.whitener @ violation - given.whitened, point["innovations"])

        origin = jnp.zeros_like(standard)
        design = jax.jacfwd(residuals)(origin)
        precision = design.T @ design
        # Any invertible factor leaves the posterior exact, so rounding error may be outweighed.
        jitter = len(origin) * jnp.finfo(precision.dtype).eps * jnp.diag(jnp.diagonal(precision))
        factor = linalg.cholesky(precision + jitter)
        centre = linalg.solve(factor, -design.T @ residuals(origin))
        linear = linalg.solve(factor, centre + standard, transposed=True)
        values, log_prior = super()._values(params | named(linear), data)
        return values, log_prior - jnp.sum(jnp.log(jnp.diagonal(factor)))


class Violation(NamedTuple):
    """A prior on delta as NUTS needs it."""

    function: TracedFunction
    centre: Params
    spread: Params
    constants: Params
    linear: tuple[str, ...] = ()  # the parameters that are normal given the others

    @classmethod
    def custom(cls, prior: Custom, s: np.ndarray) -> "Violation":
        """A user's own function and priors."""
        if not (callable(prior.violation) and isinstance(prior.priors, Mapping) and prior.priors):
            raise ValueError("Custom takes a function of (parameters, s), and a dict of priors.")
        for name, law in prior.priors.items():
            user.check_name(name, RESERVED)
            user.check_prior(repr(name), law)
        centre, spread = user.locate(prior.priors)[1:3]
        return cls(TracedFunction(partial(_custom, prior, s), (centre, {})), centre, spread, {})

    @classmethod
    def gaussian(
        cls, prior: Prior, hyperpriors: Mapping[str, Any], s: np.ndarray, yardstick: Yardstick
    ) -> "Violation":
        """delta = m + root(V) innovations, which also holds where V is singular."""
        names = open_names(prior)
        centre = {name: np.zeros(()) for name in names} | {"innovations": np.zeros(len(s))}
        spread = jax.tree.map(np.ones_like, centre)
        located = user.locate(hyperpriors)
        centre, spread = centre | located.centre, spread | located.spread
        constants = {name: np.array(value) for name, value in yardstick._asdict().items()}
        if isinstance(prior, Gaussian):
            constants = {"mean": prior.mean, "root": square_root(prior.cov)}
        else:
            constants |= {k: np.array(v, float) for k, v in vars(prior).items() if k not in names}
        function = partial(_gaussian, prior, hyperpriors, s)
        has_flat_drift = "drift" in names and "drift" not in hyperpriors
        linear = ("innovations", *["drift"] * has_flat_drift)
        return cls(TracedFunction(function, (centre, constants)), centre, spread, constants, linear)


def _custom(prior: Custom, s: np.ndarray, arguments: tuple[Params, Params]) -> tuple[Any, Any]:
    values, log_prior = user.constrain(prior.priors, arguments[0])
    delta = user.traced("The violation", lambda p: prior.violation(p, s), user.Parameters(values))
    if delta.shape != s.shape:
        raise DataError(
            f"The prior gives a violation of shape {delta.shape}, but it needs "
            f"{counted(len(s), 'value')}: one for each of s = {listing(f'{x:g}' for x in s)}."
        )
    return values | {"violation": delta}, log_prior


def _gaussian(
    prior: Any, hyperpriors: Mapping[str, Any], s: np.ndarray, arguments: tuple[Params, Params]
) -> tuple[Any, Any]:
    params, constants = arguments
    values, log_prior = user.constrain(hyperpriors, params)
    log_prior -= jnp.sum(params["innovations"] ** 2) / 2
    if isinstance(prior, Gaussian):
        violation = constants["mean"] + constants["root"] @ params["innovations"]
        return {"violation": violation}, log_prior
    defaults, name = params.keys() - hyperpriors.keys(), SCALE_NAMES[type(prior)]
    yardstick = Yardstick(constants["step"], constants["spacing"])
    if "drift" in defaults:
        values["drift"] = yardstick.step / jnp.sqrt(yardstick.spacing) * params["drift"]
    if "rho" in defaults:
        values["rho"] = yardstick.rho(jax.nn.sigmoid(params["rho"]))
        log_prior += jax.nn.log_sigmoid(params["rho"]) + jax.nn.log_sigmoid(-params["rho"])
    filled = replace(prior, **{k: (constants | values).get(k) for k in vars(prior)})
    if name in defaults:
        ratio = jnp.exp(params[name])
        values[name] = ratio * yardstick.scale(filled, jnp)
        log_prior += params[name] - (STEP_DF + 1) / 2 * jnp.log1p(ratio**2 / STEP_DF)
    mean, shape = moments(replace(filled, **{name: 1.0}), s, jnp)
    noise = (constants | values)[name] * jnp.linalg.cholesky(shape) @ params["innovations"]
    return values | {"violation": mean + noise}, log_prior
