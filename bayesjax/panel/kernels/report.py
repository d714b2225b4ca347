"""What a sweep reports, whichever sampler made it."""

import jax
import jax.numpy as jnp
import numpy as np

from bayesjax.mcmc.kernel import Record
from bayesjax.numerics import linalg
from bayesjax.panel.blocks import feedback
from bayesjax.panel.blocks.arrays import Data, State
from bayesjax.panel.kernels.assembly import Assembly
from bayesjax.panel.kernels.switches import Switches
from bayesjax.panel.mixtures.report import add_mixture


def record(switches: Switches, state: State, data: Data) -> Record:
    """The common parameters, the units' own, and the distributions that those come from."""
    sigma2 = state.variances.sigma2
    is_real = data.is_real
    units = jnp.sum(is_real)
    effects = jnp.asarray(state.effects)
    if data.equations.intercept_terms is not None:
        effects = effects.at[0].add(
            jnp.matmul(state.shared["beta"], data.equations.intercept_terms)
        )
    if data.equations.path_means is not None:
        weights = feedback.weights(jnp.asarray(state.shared["feedback"]))
        effects = effects.at[0].add(jnp.matmul(weights, data.equations.path_means))
    mean = linalg.total(effects * is_real) / units
    centred = (effects - mean[:, None]) * is_real
    report = Record(
        trace={
            "effects_mean": mean,
            "effects_cov": linalg.gram(centred[None]) / units,
            "effects_fourth_moment": linalg.total(centred**4) / units,
            "sigma2": sigma2[0] if len(sigma2) == 1 else linalg.total(sigma2 * is_real) / units,
        },
        detail={
            "effects": state.effects[:, :1] if switches.pooled_effects else state.effects,
            "sigma2": sigma2,
        },
        stats={},
    )
    if not switches.likelihood.has_variances and data.equations.intercept_terms is not None:
        residuals = (state.effects[0] - linalg.total(state.effects[0] * is_real) / units) * is_real
        report.trace["effects_residual_sd"] = jnp.sqrt(linalg.total(residuals**2) / units)
    for block in Assembly.of(switches, data.equations).blocks:
        report.trace.update({name: state.shared[name] for name in block.reported})
        report.detail.update({name: state.shared[name] for name in block.detailed})
    if (kind := switches.effect_mixture) is not None and state.mixture is not None:
        add_mixture(report, "effects", kind, state.mixture, is_real)
    switches.variance_prior.report(report, state.variances, is_real)
    return report


def unpadded(switches: Switches, records: Record, data: Data) -> Record:
    """On the host, for records with any leading axes."""
    sizes, places = jax.device_get((data.sizes, data.tiles and data.tiles.places))
    if sizes is None and places is None:
        return records
    detail = dict(records.detail)
    for name in ("effects", "sigma2"):
        if (values := np.asarray(detail[name])).shape[-1] > 1:
            detail[name] = values[..., : sizes.units] if places is None else values.take(places, -1)
    if sizes is None:
        return records._replace(detail=detail)
    trace = {
        name: values[..., : sizes.of_traces.get(name)] for name, values in records.trace.items()
    }
    return records._replace(trace=trace, detail=detail)
