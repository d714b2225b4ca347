"""Missing values in the samplers: how they enter the columns, and their joint normal draw."""

import jax
import jax.numpy as jnp
from jax.scipy.sparse.linalg import cg

from bayesjax.numerics.noise import Noise
from bayesjax.numerics.types import Array
from bayesjax.spatial.kernels import terms
from bayesjax.spatial.kernels.arrays import Data, Switches

MOST_ITERATIONS = 1000


def added_residuals(switches: Switches, data: Data, latent: Array, contrast: Array) -> Array:
    """(T, N): what the latent variables add to Z v."""
    missing = data.missing
    assert missing is not None and data.columns is not None
    _, periods, units = data.columns.shape
    lags = len(missing.networks) * switches.has_lag
    size = len(contrast) - len(switches.durbin) - 2 * switches.is_dynamic - lags - 1
    shape = (1 + size, periods + switches.is_dynamic, units)
    values = jnp.zeros(shape[0] * shape[1] * units).at[missing.cells].add(missing.sds * latent)
    values, weights = values.reshape(shape), contrast / missing.scales
    y, x = values[0, -periods:], values[1:, -periods:]
    own = weights[-1] * y + jnp.sum(weights[:size, None, None] * x, axis=0)
    spread = sum(weights[size + at] * x[place] for at, place in enumerate(switches.durbin)) + 0 * y
    if switches.is_dynamic:
        own += weights[-3 - lags] * values[0, :-1]
        spread += weights[-2 - lags] * values[0, :-1]
    for regime, network in enumerate(missing.networks):
        lagged = spread + weights[regime - 1 - lags] * y if switches.has_lag else spread
        own += missing.active[regime][:, None] * network.times(lagged)
    return own - own.mean(axis=0) if switches.fixed_effects else own


def completed(switches: Switches, data: Data, latent: Array | None) -> Data:
    """The data with these values in their missing cells."""
    if data.missing is None or data.columns is None or latent is None:
        return data
    columns = jax.vmap(lambda contrast: added_residuals(switches, data, latent, contrast))(
        jnp.eye(len(data.prior_gram))
    )
    if data.missing.error is not None:
        columns = jnp.concatenate([columns, data.missing.error.times(columns)])
    columns += data.columns
    grams = jnp.sum(columns[:, None] * columns, axis=2)
    grams = grams if switches.unit_variances else grams.sum(axis=-1, keepdims=True)
    return data._replace(columns=columns, grams=grams)


def draw(
    noise: Noise,
    switches: Switches,
    data: Data,
    latent: Array,
    contrast: Array,
    error_rho: Array | None,
    variances: Array,
) -> jax.Array:
    """All of them at once, with the fixed effects integrated out.

    The standardised shocks are linear in the latent variables. So least squares on shocks that
    are perturbed by noise is a draw (Papandreou and Yuille 2010), and needs only products with W.
    """
    missing, weights = data.missing, terms.filter_weights(error_rho)
    assert missing is not None and data.columns is not None
    inverse_sd = jax.lax.rsqrt(variances)

    def standardised(shocks: Array) -> Array:
        shocks = shocks * inverse_sd
        if switches.fixed_effects != "both":
            return shocks
        direction = weights @ terms.period_loadings(data) * inverse_sd
        return shocks - jnp.outer(shocks @ direction, direction) / (direction @ direction)

    def added(latent: Array) -> Array:
        own = added_residuals(switches, data, latent, contrast)
        if missing.error is not None and error_rho is not None:
            own = own - error_rho * missing.error.times(own)
        return standardised(own)

    transposed = jax.linear_transpose(added, latent)
    at_guesses = standardised(jnp.tensordot(jnp.kron(weights, contrast), data.columns, 1))
    shift = transposed(noise.normal(at_guesses.shape) - at_guesses)[0]
    shift += missing.has_prior * noise.normal(latent.shape)

    # A cell's weight in its own equation gives most of the precision's diagonal.
    _, periods, units = data.columns.shape
    own = (contrast / missing.scales)[
        missing.cells // ((periods + switches.is_dynamic) * units) - 1
    ]
    own *= missing.sds * jnp.broadcast_to(inverse_sd, units)[missing.cells % units]
    return cg(
        lambda values: transposed(added(values))[0] + missing.has_prior * values,
        shift,
        latent,
        tol=max(1e-6, 100 * float(jnp.finfo(shift.dtype).eps)),
        maxiter=MOST_ITERATIONS,
        M=lambda values: values / (own**2 + missing.has_prior),
    )[0]
