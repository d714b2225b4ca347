"""The constants of a discrete outcome's priors. The link fixes the scale of the index."""

import numpy as np

from bayesjax.panel.blocks.arrays import Hyperparameters
from bayesjax.panel.families.discrete import Discrete, Recent
from bayesjax.panel.kernels.switches import Switches
from bayesjax.panel.prepare.hyperparameters import Pooled, hyperparameters, set_beta_priors
from bayesjax.panel.prepare.knots import Knots
from bayesjax.panel.prepare.sample import Sample
from bayesjax.panel.prepare.scaling import Scaling
from bayesjax.panel.priors import Priors

# In units of the family's spread. A dummy's sd is for a change from zero to one.
LAG_SD, COVARIATE_SD, DUMMY_SD, FIRST_OUTCOME_SD, INITIAL_SD = 2.5, 2.5, 5.0, 2.5, 1.0
EFFECT_MEAN_SD, EFFECT_SCALE, WIDE_SCALE, SLOPE_SCALE = 3.0, 2.0, 4.0, 1.0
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
) -> tuple[Hyperparameters, np.ndarray]:
    """Also a first guess at the coefficients that are kept."""
    layout, family, seen = scaling.layout, switches.family, sample.observed
    outcome, offsets = layout.discrete, layout.offsets(sample.grid, sample.outcome_periods)
    assert isinstance(family, Discrete) and outcome is not None
    outcomes = outcome.whole(sample.y + scaling.centres[0], offsets)
    nothing = Recent(np.zeros(seen.shape), np.zeros((len(outcome.labels), *seen.shape)))
    working = (np.asarray(family.responses(outcomes, nothing).guess) - offsets)[seen]
    guess = np.linalg.lstsq(np.concatenate([sample.x[is_kept], sample.w])[:, seen].T, working)[0]
    beta, centre = np.split(guess, [is_kept.sum()])

    # About the variance that one outcome leaves in its index.
    noise = 5 * family.spread**2 if outcome.labels else 0.1 + 1 / (np.nanmean(outcomes) + 0.01)
    pooled = Pooled(beta, centre, family.spread**2, noise, noise)
    hyper = hyperparameters(
        priors, switches, sample, scaling, pooled, np.zeros(len(sample.periods)), knots
    )
    ranges = np.ptp(sample.x[:, seen], axis=1)
    is_dummy = np.array([len(np.unique(own[seen])) == 2 for own in sample.x], bool)
    sd = np.where(
        is_dummy, np.minimum(COVARIATE_SD, DUMMY_SD / np.maximum(ranges, 1e-9)), COVARIATE_SD
    )
    sd[: layout.lags] = LAG_SD * outcome.step
    mean, sd = np.zeros(len(sd)), family.spread * sd
    set_beta_priors(priors, scaling, mean, sd)

    sizes = np.append(1, np.full(len(centre) - 1, SLOPE_SCALE / EFFECT_SCALE))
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
    return hyper._replace(
        beta_mean=mean,
        beta_sd=sd,
        effects=hyper.effects._replace(sd=mean_sd, scale=scale),
        drift_sd=np.array(drift_sd),
        period_variance=np.array([PERIOD_SHAPE, PERIOD_SHAPE * step**2]),
        family=family.prior(outcomes),
    ), beta
