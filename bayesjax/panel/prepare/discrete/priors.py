"""The constants of a discrete outcome's priors. The link fixes the scale of the index."""

import numpy as np
from scipy.special import logit

from bayesjax.panel.blocks.arrays import Hyperparameters
from bayesjax.panel.blocks.likelihoods.discrete import DiscreteLikelihood, Recent
from bayesjax.panel.prepare import widening
from bayesjax.panel.prepare.hyperparameters import Pooled, hyperparameters, set_beta_priors
from bayesjax.panel.prepare.knots import Knots
from bayesjax.panel.prepare.sample import Sample
from bayesjax.panel.prepare.scaling import Scaling
from bayesjax.panel.prepare.stored_switches import Switches
from bayesjax.panel.priors import Priors

# In units of the family's spread. A dummy's sd is for a change from zero to one.
LAG_SD, COVARIATE_SD, DUMMY_SD, FIRST_OUTCOME_SD, INITIAL_SD = 2.5, 2.5, 5.0, 2.5, 1.0
EFFECT_MEAN_SD, EFFECT_SCALE, WIDE_SCALE, SLOPE_SCALE = 3.0, 2.0, 4.0, 1.0
# Those suit units whose indexes have this sd. Outcomes that never vary show no more than this phi.
USUAL_BETWEEN, LARGEST_PHI, LOGIT_SD = 2.0, 0.9, np.pi / 3**0.5
PERIOD_SHAPE = 2.0
# About the sd of the period effects' steps, and the sd of their drift, in the index's own units.
# Looser ones would follow the noise of a period. A count's past multiplies them several times.
WALK, WALK_OF_COUNTS, WALK_OF_PERSISTENT_COUNTS = (0.25, 0.1), (0.1, 0.06), (0.04, 0.01)
# With one component, the term of the first outcome is to have all of that slope.
NO_SLOPE_SD = 1e-3


def discrete_hyperparameters(
    priors: Priors,
    switches: Switches,
    sample: Sample,
    scaling: Scaling,
    knots: Knots | None,
    has_first_outcome: bool,
    is_kept: np.ndarray,
    collinearity: np.ndarray,
) -> tuple[Hyperparameters, np.ndarray]:
    """Also a first guess at the coefficients that are kept."""
    layout, family, seen = scaling.layout, switches.family, sample.observed
    outcome, offsets = layout.discrete, layout.offsets(sample.grid, sample.outcome_periods)
    assert isinstance(family, DiscreteLikelihood) and outcome is not None
    outcomes = outcome.whole(sample.y + scaling.centres[0], offsets)
    nothing = Recent(np.zeros(seen.shape), np.zeros((len(outcome.labels), *seen.shape)))
    working = (np.asarray(family.responses(outcomes, nothing).guess) - offsets)[seen]
    guess = np.linalg.lstsq(np.concatenate([sample.x[is_kept], sample.w])[:, seen].T, working)[0]
    beta, centre = np.split(guess, [is_kept.sum()])

    # About the variance that one outcome leaves in its index.
    noise = 5 * family.spread**2 if outcome.labels else 0.1 + 1 / (np.nanmean(outcomes) + 0.01)
    pooled = Pooled(beta, centre, family.spread**2, noise, noise)
    levels = np.zeros(len(sample.periods))
    hyper = hyperparameters(priors, switches, sample, scaling, pooled, levels, knots, collinearity)
    ranges = np.ptp(sample.x[:, seen], axis=1)
    is_dummy = np.array([len(np.unique(own[seen])) == 2 for own in sample.x], bool)
    sd = np.where(
        is_dummy, np.minimum(COVARIATE_SD, DUMMY_SD / np.maximum(ranges, 1e-9)), COVARIATE_SD
    )
    sd[: layout.lags] = LAG_SD * outcome.step
    mean, sd = np.zeros(len(sd)), family.spread * sd * collinearity
    set_beta_priors(priors, scaling, mean, sd)

    between = between_units(switches, sample, scaling)
    sizes = np.append(between, np.full(len(centre) - 1, SLOPE_SCALE / EFFECT_SCALE))
    mean_sd = hyper.effects.sd * EFFECT_SCALE * sizes[:, None]
    mean_sd[:, 0] *= EFFECT_MEAN_SD / EFFECT_SCALE
    if has_first_outcome and switches.components == 1:
        mean_sd[0, 1 : mean_sd.shape[1] - switches.skew] = NO_SLOPE_SD
    scale = (
        hyper.effects.scale * sizes * (WIDE_SCALE if switches.effects == "flat" else EFFECT_SCALE)
    )
    step, drift_sd = family.spread * np.array(WALK)
    if not outcome.labels:
        is_persistent = layout.lags or switches.history
        step, drift_sd = WALK_OF_PERSISTENT_COUNTS if is_persistent else WALK_OF_COUNTS
    if switches.time_effects:
        drift_sd = widening.drift_sd(drift_sd, _steps(switches, sample, scaling, between))
    return hyper._replace(
        beta_mean=mean,
        beta_sd=sd,
        effects=hyper.effects._replace(sd=mean_sd, scale=scale),
        drift_sd=np.array(drift_sd),
        period_variance=np.array([PERIOD_SHAPE, PERIOD_SHAPE * step**2]),
        family=family.prior(outcomes),
    ), beta


def between_units(switches: Switches, sample: Sample, scaling: Scaling) -> float:
    """What multiplies the priors of all that sets units apart. It is one unless they are far apart.

    It is the sd of the lasting part of a unit's index, over `USUAL_BETWEEN` spreads. For counts
    that sd is read from the logs of the units' means. For categories it is sqrt(r / (1 - r)) times
    the link's sd, with the latent correlation r = sin(pi phi / 2) of two outcomes of one unit whose
    own correlation is phi.
    """
    family, outcome = switches.family, scaling.layout.discrete
    assert isinstance(family, DiscreteLikelihood) and outcome is not None
    levels = sample.grid.at(sample.periods)[0] + scaling.centres[0]
    lengths = np.sum(~np.isnan(levels), axis=0)
    if not outcome.labels:
        means = (np.nansum(np.expm1(levels), axis=0) + 0.5) / lengths
        return max(1.0, float(np.log(means).std()) / family.spread / USUAL_BETWEEN)
    deviations = levels - np.nanmean(levels)
    products = np.nansum(deviations, axis=0) ** 2 - np.nansum(deviations**2, axis=0)
    phi = products.sum() / max(lengths @ (lengths - 1), 1) / np.nanmean(deviations**2)
    latent = np.sin(np.pi / 2 * np.clip(phi, 0, LARGEST_PHI))
    return max(1.0, LOGIT_SD * float(np.sqrt(latent / (1 - latent))) / USUAL_BETWEEN)


def _steps(switches: Switches, sample: Sample, scaling: Scaling, between: float) -> np.ndarray:
    """First estimates of the index's common steps, from the units that are seen at both ends."""
    family, outcome = switches.family, scaling.layout.discrete
    assert isinstance(family, DiscreteLikelihood) and outcome is not None
    levels = sample.grid.at(sample.periods)[0] + scaling.centres[0]
    ends = np.array([levels[:-1], levels[1:]])
    is_paired = ~np.isnan(ends).any(axis=0)
    if outcome.labels:
        totals = np.sum(ends / (len(outcome.labels) - 1), axis=2, where=is_paired)
        shares = (totals + 0.5) / (is_paired.sum(axis=1) + 1)
        index = family.spread * between * logit(shares)
    else:
        index = np.log(np.sum(np.expm1(ends), axis=2, where=is_paired) + 0.5)
    return np.where(is_paired.any(axis=1), index[1] - index[0], np.nan) / np.diff(sample.periods)
