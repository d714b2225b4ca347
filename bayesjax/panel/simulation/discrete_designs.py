"""A design for each discrete family, with the paper's skewed effects and an oracle.

The index is beta times the lag, plus an intercept that rises with the first outcome, plus the
unit's own effect. A count enters as log(1 + count).
"""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from bayesjax.panel.blocks.likelihoods.discrete import Given
from bayesjax.panel.families.categories import Binary, Categorical, Ordinal
from bayesjax.panel.families.counts import Count, Counted
from bayesjax.panel.families.discrete import Discrete
from bayesjax.panel.laws.categories import Labels
from bayesjax.panel.laws.law import Law
from bayesjax.panel.specification import FamilyArgument, Specification

GRID = np.linspace(-5, 7, 241)
ORACLE_COMPONENTS = 400


class DiscreteDesign(NamedTuple):
    """What sets a design apart."""

    argument: FamilyArgument
    family: Discrete
    parameters: tuple[float, ...]  # the likelihood's own
    first_index: float  # that of the first outcome, before a standard normal is added
    intercept: float
    first_slope: float
    effect_sd: float


def _logit(count: int) -> Categorical:
    return Categorical(
        Labels(tuple(range(count)), tuple(map(float, range(count)))), "logit", count == 2
    )


DISCRETE_DESIGNS = {
    "binary": DiscreteDesign(Binary(), _logit(2), (), 0, -1, 1, 1),
    # The cut points are 0, 2 and 4.
    "ordinal": DiscreteDesign(Ordinal(), _logit(4), (np.log(2),) * 2, 2, 0, 0.5, 1),
    # The size is 5.
    "count": DiscreteDesign(Count(), Counted(None, 1, True, False), (np.log(5),), 1, 0, 0.1, 0.25),
}


def simulate(
    design: DiscreteDesign,
    mixture: np.ndarray,
    beta: float,
    shape: tuple[int, int],
    rng: np.random.Generator,
) -> tuple[np.ndarray, Law]:
    """(period, unit) outcomes with one more period, and the oracle's forecast of that one.

    `mixture` has the weights, means and variances of the effects' components.
    """
    (periods, units), (weights, means, variances) = shape, mixture
    likelihood = design.family.likelihood(Specification("y", "unit", "time"))

    def ahead(index: np.ndarray) -> np.ndarray:
        return likelihood.ahead(np.array([design.parameters]), np.atleast_2d(index), Given())

    def law(index: np.ndarray) -> Law:
        return design.family.law(ahead(index))

    components = rng.choice(len(weights), units, p=weights)
    effects = design.effect_sd * rng.normal(means[components], np.sqrt(variances[components]))
    y, known = [likelihood.simulate(rng, ahead(design.first_index + rng.normal(size=units)))[0]], []
    for _ in range(periods):
        first, lag = (design.family.level(y[t], 0.0) for t in (0, -1))
        known.append(design.intercept + design.first_slope * first + beta * lag)
        y.append(likelihood.simulate(rng, ahead(known[-1] + effects))[0])

    densities = np.exp(-((GRID[:, None] - means) ** 2) / variances / 2) / np.sqrt(
        2 * np.pi * variances
    )
    prior = densities @ weights
    logs = np.log(prior)[:, None] + np.zeros(units)
    for index, own in zip(known[:-1], y[1:], strict=False):
        logs += [law(index + design.effect_sd * point).logpdf(own * 1.0) for point in GRID]
    shares = (np.arange(ORACLE_COMPONENTS) + 0.5) / ORACLE_COMPONENTS
    edges, cumulative = GRID + (GRID[1] - GRID[0]) / 2, softmax(logs, axis=0).cumsum(axis=0)
    quantiles = np.transpose([np.interp(shares, own, edges) for own in cumulative.T])
    return np.array(y).astype(int), law(known[-1] + design.effect_sd * quantiles)
