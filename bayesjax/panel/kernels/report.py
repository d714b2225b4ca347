"""What a sweep reports, whichever sampler made it."""

import jax.numpy as jnp

from bayesjax.mcmc.kernel import Record
from bayesjax.numerics import linalg
from bayesjax.panel.kernels.arrays import Data, Sizes, State
from bayesjax.panel.kernels.switches import Switches
from bayesjax.panel.kernels.tails import degrees_of_freedom
from bayesjax.panel.mixtures.report import add_mixture


def record(switches: Switches, state: State, data: Data) -> Record:
    """The common parameters, the units' own, and the distributions that those come from."""
    sigma2, is_real = state.variances.sigma2, data.is_real
    units = jnp.sum(is_real)
    effects = jnp.asarray(state.effects)
    if data.equations.intercept_terms is not None:
        effects = effects.at[0].add(jnp.matmul(state.beta, data.equations.intercept_terms))
    mean = linalg.total(effects * is_real) / units
    centred = (effects - mean[:, None]) * is_real
    report = Record(
        trace={
            "beta": state.beta,
            "effects_mean": mean,
            "effects_cov": linalg.gram(centred[None]) / units,
            "sigma2": sigma2[0] if len(sigma2) == 1 else linalg.total(sigma2 * is_real) / units,
        },
        detail={
            "effects": state.effects[:, :1] if switches.pooled_effects else state.effects,
            "sigma2": sigma2,
        },
        stats={},
    )
    if state.tails is not None:
        report.trace["nu"] = degrees_of_freedom(state.tails.log_excess_df)
    if state.volatility is not None:
        report.trace["volatility"] = state.volatility.coefficients
    if state.periods is not None:
        report.trace["period_effects"] = state.periods.level
        report.trace["period_drift"] = state.periods.drift
        report.trace["period_sd"] = jnp.sqrt(state.periods.variance)
    if (kind := switches.effect_mixture) is not None and state.mixture is not None:
        add_mixture(report, "effects", kind, state.mixture, is_real)
    switches.variance_prior.report(report, state.variances, is_real)
    return report


def without_padding(records: Record, sizes: Sizes) -> Record:
    """On the host, for records with any leading axes."""
    ends = {"effects": sizes.units, "sigma2": sizes.units}
    detail = {name: values[..., : ends.get(name)] for name, values in records.detail.items()}
    ends = {"period_effects": sizes.periods, "volatility": sizes.volatility}
    trace = {name: values[..., : ends.get(name)] for name, values in records.trace.items()}
    return records._replace(trace=trace, detail=detail)
