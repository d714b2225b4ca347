"""Where chains start, and how the slice sampler's arrays grow. Both run on the host."""

import numpy as np

from bayesjax.mcmc.types import Array
from bayesjax.panel.kernels.arrays import (
    Conditions,
    Data,
    Mixture,
    MixturePrior,
    Periods,
    Probits,
    State,
    Sticks,
    Tails,
    Variances,
)
from bayesjax.panel.kernels.mixture import EXTRA_DF, SHAPE_SCALE
from bayesjax.panel.kernels.probits import roughness_centre
from bayesjax.panel.switches import MixtureKind, Switches

# Units start in this many components at most; merging clusters is slower than opening them.
STARTING_CLUSTERS = 4


def initial_state(rng: np.random.Generator, switches: Switches, data: Data) -> State:
    """A state that fits the data roughly, with enough scatter for R-hat to mean something.

    Pooled least squares overstates persistence when units differ, so chains start below it.
    """
    hyper, equations = data.hyper, data.equations
    periods, units = equations.y.shape
    beta = data.beta_guess * rng.uniform(0.7, 1.0, len(data.beta_guess))
    shifts = hyper.period_anchors[equations.periods] * switches.time_effects
    intercepts = shifts[0] - beta[: len(shifts) - 1] @ shifts[1:]
    left = equations.y - np.einsum("p,ptn->tn", beta, equations.x) - intercepts[:, None]
    effects = np.zeros((len(equations.w), units))
    effects[0] = (left * equations.observed).sum(0) / np.maximum(equations.observed.sum(0), 1)

    level = hyper.variances.mean[0, 0] + rng.uniform(-1, 0) + rng.normal(0, 0.3, units)
    variances = Variances(
        sigma2=np.exp(level[:1] if switches.variances == "common" else level),
        level=level,
        log_steps=np.zeros(units),
        mixture=_initial_mixture(
            rng, switches.variance_mixture, hyper.variances, data.variance_conditions, level[None]
        ),
        inverse_gamma=np.array([rng.uniform(0, 2), level.mean()]),
        hyper_log_steps=np.zeros(2),
    )
    tails = Tails(np.array(rng.uniform(0, 3)), np.ones((periods, units)), np.array(-1.0))
    steps = np.diff(hyper.period_anchors) / hyper.period_gaps
    walk = Periods(hyper.period_anchors, steps.sum() / max(len(steps), 1), hyper.period_variance[1])
    return State(
        beta,
        effects,
        _initial_mixture(
            rng, switches.effect_mixture, hyper.effects, data.effect_conditions, effects
        ),
        variances,
        tails if switches.student else None,
        walk if switches.time_effects else None,
        np.full(len(effects), -1.0),
    )


def _initial_mixture(
    rng: np.random.Generator,
    kind: MixtureKind | None,
    prior: MixturePrior,
    conditions: Conditions,
    values: Array,
) -> Mixture | None:
    if kind is None:
        return None
    (size, units), components = values.shape, kind.components
    means = np.zeros((*prior.mean.shape, components))
    means[:, 0] = values[:, rng.integers(units, size=components)]
    clusters = min(components // 2 + 1, STARTING_CLUSTERS) if kind.spread else components // 3 + 1
    # Equal weights on the starting clusters, and little on the rest.
    broken = 0.98 / np.maximum(clusters - np.arange(components), 1)
    weights: Sticks | Probits | None = None
    if kind.weights == "probit":
        assert conditions.basis is not None
        sticks = components - 1
        weights = Probits(
            np.ones((sticks, len(conditions.basis))) * rng.normal(0, 0.3, (sticks, 1)),
            roughness_centre(kind.paper, sticks, len(conditions.c)),
            np.zeros(sticks),
        )
    elif kind.weights != "one":
        slices = (
            np.log(rng.uniform(0.1, 0.5, units) / clusters) if kind.weights == "slice" else None
        )
        weights = Sticks(np.log(broken), np.log1p(-broken), np.array(1.0), slices)
    labels = rng.integers(min(clusters, components), size=(units,)).astype(np.int32)
    reach = np.ones(prior.sd.shape) if kind.learns_reach else None
    if not kind.spread:
        return Mixture(labels, means, None, None, weights, reach)
    scale = np.diag(prior.scale) * (rng.uniform(0.3, 1) if kind.learns_scale else 1)
    return Mixture(labels, means, np.dstack([np.eye(size)] * components), scale, weights, reach)


def doubled(
    rng: np.random.Generator, kind: MixtureKind, mixture: Mixture, prior: MixturePrior
) -> Mixture:
    """The mixture with as many components again, drawn from their prior."""
    assert isinstance(mixture.weights, Sticks)
    size, _, extra = mixture.means.shape
    normal = rng.normal(size=mixture.means.shape)
    sd = prior.sd * (1 if mixture.reach is None else np.sqrt(mixture.reach))
    offsets, shapes = sd[..., None] * normal, None
    if mixture.shapes is not None:
        rows = rng.normal(size=(extra, size + EXTRA_DF, size))
        fresh = np.linalg.cholesky(SHAPE_SCALE * np.linalg.inv(rows.swapaxes(1, 2) @ rows))
        shapes = np.dstack([mixture.shapes, np.moveaxis(fresh, 0, -1)])
        if kind.conjugate:
            offsets = np.einsum("a,kab,bqk->aqk", prior.scale, fresh, normal)
    log_left = -rng.exponential(size=extra) / mixture.weights.alpha
    weights = mixture.weights._replace(
        log_broken=np.append(mixture.weights.log_broken, np.log(-np.expm1(log_left))),
        log_left=np.append(mixture.weights.log_left, log_left),
    )
    means = np.dstack([mixture.means, prior.mean[..., None] + offsets])
    return mixture._replace(means=means, shapes=shapes, weights=weights)
