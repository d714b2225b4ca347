"""Missing values in the samplers: how they enter the columns, and their joint normal draw."""

from functools import partial

import jax
import jax.numpy as jnp
from jax.scipy.sparse.linalg import cg

from bayesjax.numerics.noise import Noise
from bayesjax.numerics.types import Array
from bayesjax.spatial.kernels import terms
from bayesjax.spatial.kernels.arrays import Data, Missing, Switches

MOST_ITERATIONS = 1000


def _deviations(missing: Missing, latent: Array) -> jax.Array:
    """(1 + k, period, N): the values less their guesses."""
    cells = jnp.zeros(missing.origin.size).at[missing.cells]
    flat = cells.add(missing.sds * latent, unique_indices=True)
    return flat.reshape(missing.origin.shape)


def prior_residuals(missing: Missing, latent: Array) -> jax.Array:
    """What is standard normal under the priors of the values that have no equation."""
    initial = jnp.asarray(missing.is_initial * latent)
    if (law := missing.law) is None:
        return initial
    x = _deviations(missing, latent)[1:, -law.at_guesses.shape[1] :]
    residuals = law.at_guesses + jnp.tensordot(law.contrasts, x, 1)
    means = residuals.mean(axis=2, keepdims=True)
    paths = law.whiteners @ (residuals - means) * law.unit_weights[:, None]
    return jnp.concatenate([initial, paths, means[..., 0] * law.period_weights[:, None]], axis=None)


def _prior_precisions(missing: Missing) -> Array:
    """Roughly the diagonal of the latent variables' prior precision."""
    if (law := missing.law) is None:
        return missing.is_initial
    by_period = jnp.sum(law.whiteners**2, axis=1)
    of_x = jnp.einsum("lk,lt,ln->ktn", law.contrasts**2, by_period, law.unit_weights**2)
    of_values = jnp.zeros(missing.origin.shape).at[1:, -of_x.shape[1] :].set(of_x)
    return missing.is_initial + of_values.ravel()[missing.cells] * missing.sds**2


def added_residuals(switches: Switches, data: Data, latent: Array, contrast: Array) -> Array:
    """(T, N): what the latent variables add to Z v."""
    missing = data.missing
    assert missing is not None and data.columns is not None
    periods, size = data.columns.shape[1], len(missing.origin) - 1
    lags = len(missing.networks) * switches.has_lag
    values, weights = _deviations(missing, latent), contrast / missing.scales
    y, x = values[0, -periods:], values[1:, -periods:]
    added = weights[-1] * y + jnp.sum(weights[:size, None, None] * x, axis=0)
    spread = sum(weights[size + at] * x[place] for at, place in enumerate(switches.durbin)) + 0 * y
    if switches.is_dynamic:
        added += weights[-3 - lags] * values[0, :-1]
        spread += weights[-2 - lags] * values[0, :-1]
    for regime, network in enumerate(missing.networks):
        lagged = spread + weights[regime - 1 - lags] * y if switches.has_lag else spread
        added += missing.active[regime][:, None] * network.times(lagged)
    return added - added.mean(axis=0) if switches.fixed_effects else added


def completed(switches: Switches, data: Data, latent: Array | None) -> Data:
    """The data with these values in their missing cells."""
    if data.missing is None or data.columns is None or latent is None:
        return data
    added = partial(added_residuals, switches, data, latent)
    columns = jax.vmap(added)(jnp.eye(len(data.prior_gram)))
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
    missing, columns = data.missing, data.columns
    assert missing is not None and columns is not None
    weights = terms.filter_weights(error_rho)
    inverse_sd = jax.lax.rsqrt(variances)

    def residuals(latent: Array) -> Array:
        """The standardised shocks, and then the residuals of the priors."""
        shocks = added_residuals(switches, data, latent, contrast)
        if missing.error is not None and error_rho is not None:
            shocks = shocks - error_rho * missing.error.times(shocks)
        shocks = (shocks + jnp.tensordot(jnp.kron(weights, contrast), columns, 1)) * inverse_sd
        if switches.fixed_effects == "both":
            direction = weights @ terms.period_loadings(data) * inverse_sd
            shocks -= jnp.outer(shocks @ direction, direction) / (direction @ direction)
        return jnp.append(shocks, prior_residuals(missing, latent))

    at_guesses, added = jax.linearize(residuals, jnp.zeros_like(latent))
    transposed = jax.linear_transpose(added, latent)
    shift = transposed(noise.normal(at_guesses.shape) - at_guesses)[0]

    # A cell's weight in its own equation and in its prior gives most of the precision's diagonal.
    variable, _, unit = jnp.unravel_index(missing.cells, missing.origin.shape)
    slopes = (contrast / missing.scales)[variable - 1] * missing.sds
    slopes *= jnp.broadcast_to(inverse_sd, missing.origin.shape[-1])[unit]
    diagonal = slopes**2 + _prior_precisions(missing)
    return cg(
        lambda values: transposed(added(values))[0],
        shift,
        latent,
        tol=max(1e-6, 100 * float(jnp.finfo(shift.dtype).eps)),
        maxiter=MOST_ITERATIONS,
        M=lambda values: values / diagonal,
    )[0]
