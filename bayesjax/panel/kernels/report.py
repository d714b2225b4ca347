"""What a sweep reports, whichever sampler made it."""

import jax.numpy as jnp

from bayesjax.mcmc import linalg
from bayesjax.mcmc.kernel import Record
from bayesjax.mcmc.types import Array
from bayesjax.panel.kernels import mixture as mixtures
from bayesjax.panel.kernels import sticks
from bayesjax.panel.kernels.arrays import Mixture, Probits, State, Sticks
from bayesjax.panel.kernels.labels import counts
from bayesjax.panel.kernels.tails import degrees_of_freedom
from bayesjax.panel.switches import Switches


def record(switches: Switches, state: State) -> Record:
    """The common parameters, the units' own, and the distributions that those come from."""
    sigma2, units = state.variances.sigma2, state.effects.shape[1]
    mean = linalg.total(state.effects) / units
    centred = state.effects - mean[:, None]
    report = Record(
        trace={
            "beta": state.beta,
            "effects_mean": mean,
            "effects_cov": linalg.gram(centred[None]) / units,
            "sigma2": linalg.total(sigma2) / len(sigma2),
        },
        detail={
            "effects": state.effects[:, :1] if switches.effects == "pooled" else state.effects,
            "sigma2": sigma2,
        },
        stats={},
    )
    if switches.variances == "inverse-gamma":
        report.detail["inverse_gamma"] = state.variances.inverse_gamma
    if state.tails is not None:
        report.trace["nu"] = degrees_of_freedom(state.tails.log_excess_df)
    if state.periods is not None:
        report.trace["period_effects"] = state.periods.level
        report.trace["period_drift"] = state.periods.drift
        report.trace["period_sd"] = jnp.sqrt(state.periods.variance)
    for name, mixture in {"effects": state.mixture, "variances": state.variances.mixture}.items():
        if mixture is not None:
            _add_mixture(report, name, mixture)
    return report


def _add_mixture(report: Record, name: str, mixture: Mixture) -> None:
    detail: dict[str, Array | None] = {"means": mixture.means, "factors": mixtures.factors(mixture)}
    if isinstance(mixture.weights, Sticks):
        detail["weights"] = jnp.exp(sticks.log_weights(mixture.weights))
        report.trace[f"{name}_alpha"] = mixture.weights.alpha
    if isinstance(mixture.weights, Probits):
        detail["probits"] = mixture.weights.values
    if mixture.weights is not None:
        members = counts(mixture.labels, mixture.means.shape[-1])
        report.trace[f"{name}_clusters"] = jnp.sum(members > 0)
        report.stats[f"{name}_last_share"] = members[-1] / len(mixture.labels)
    report.detail.update(
        {f"{name}_{key}": value for key, value in detail.items() if value is not None}
    )
