"""The constants of a discrete outcome's priors, in units of its family's spread."""

from typing import TYPE_CHECKING

import numpy as np

from bayesjax.panel.blocks.arrays import Hyperparameters
from bayesjax.panel.blocks.likelihoods.discrete import Given
from bayesjax.panel.prepare import screening
from bayesjax.panel.prepare.conditioning import Conditioning
from bayesjax.panel.prepare.design import Design
from bayesjax.panel.prepare.hyperparameters import (
    Pooled,
    drift_sd,
    hyperparameters,
    set_beta_priors,
)

if TYPE_CHECKING:
    from bayesjax.panel.families.discrete import Discrete

# A dummy's sd is for a change from zero to one.
LAG_SD, COVARIATE_SD, DUMMY_SD = 2.5, 2.5, 5.0
EFFECT_MEAN_SD, EFFECT_SCALE, WIDE_SCALE, SLOPE_SCALE = 3.0, 2.0, 4.0, 1.0
USUAL_LASTING_SD = 2.0  # of the units' indexes, which those priors suit
PERIOD_SHAPE = 2.0
# With one component, the term of the first outcome is to have all of that slope.
NO_SLOPE_SD = 1e-3


def of(
    family: "Discrete", design: Design, conditioning: Conditioning | None
) -> tuple[Hyperparameters, np.ndarray]:
    """Also a guess at beta, by least squares on the likelihood's guesses at the index."""
    sample, switches, seen = design.sample, design.switches, design.sample.observed
    likelihood = family.likelihood(design.specification)
    whole, log_exposures = family.in_equations(design)
    no_shares = np.zeros((len(family.labels), *seen.shape))
    given = Given(np.zeros(seen.shape), no_shares, family.exposures(log_exposures))
    index = np.asarray(likelihood.responses(whole, given).guess) - family.offset(log_exposures)
    is_kept = screening.screened(sample, design.is_shrunk)
    regressors = np.concatenate([sample.x[is_kept], sample.w])[:, seen]
    guess = np.zeros(len(is_kept))
    guess[is_kept], centre = np.split(
        np.linalg.lstsq(regressors.T, index[seen])[0], [is_kept.sum()]
    )

    noise = family.noise(whole, log_exposures)
    hyper = hyperparameters(
        design, Pooled(guess, centre, family.spread**2, noise, noise), conditioning
    )
    beta_mean, beta_sd = np.zeros(len(guess)), _beta_sds(family, design)
    set_beta_priors(design, beta_mean, beta_sd)

    sizes = np.append(
        family.between_units(design), [SLOPE_SCALE / EFFECT_SCALE] * (len(centre) - 1)
    )
    mean_sd = hyper.effects.sd * EFFECT_SCALE * sizes[:, None]
    mean_sd[:, 0] *= EFFECT_MEAN_SD / EFFECT_SCALE
    if design.specification.corrects_for_covariates and switches.components == 1:
        mean_sd[0, 1 : mean_sd.shape[1] - switches.skew] = NO_SLOPE_SD
    scale = (
        hyper.effects.scale * sizes * (WIDE_SCALE if switches.effects == "flat" else EFFECT_SCALE)
    )
    step, drift = family.walk_prior(design)
    if switches.time_effects:
        steps = _common_steps(family, design)
        drift = drift_sd(drift, steps)
        if design.specification.seasons:  # The period effects then hold the common season.
            step = float(np.fmax(step, np.nanstd(steps)))
    hyper = hyper._replace(
        beta_mean=beta_mean,
        beta_sd=beta_sd,
        effects=hyper.effects._replace(sd=mean_sd, scale=scale),
        drift_sd=np.array(drift),
        period_variance=np.array([PERIOD_SHAPE, PERIOD_SHAPE * step**2]),
        family=likelihood.prior(whole),
    )
    return hyper, guess


def _beta_sds(family: "Discrete", design: Design) -> np.ndarray:
    x = design.sample.x[:, design.sample.observed]
    is_dummy = np.array([len(np.unique(values)) == 2 for values in x], bool)
    of_dummies = np.minimum(COVARIATE_SD, DUMMY_SD / np.maximum(np.ptp(x, axis=1), 1e-9))
    sds = np.where(is_dummy, of_dummies, COVARIATE_SD)
    sds[: design.layout.lags] = max(
        LAG_SD * family.step, family.least_lag_sd(design) / family.spread
    )
    return family.spread * sds * design.collinearity


def _common_steps(family: "Discrete", design: Design) -> np.ndarray:
    """First estimates of the index's common steps, from the units that are seen at both ends."""
    levels = design.scaling.outcome(design.outcomes)
    ends = np.array([levels[:-1], levels[1:]])
    is_paired = ~np.isnan(ends).any(axis=0)
    before, after = family.common_index(design, np.where(is_paired, ends, np.nan))
    return np.where(is_paired.any(axis=1), after - before, np.nan) / np.diff(design.periods)
