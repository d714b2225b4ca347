"""Algorithm 4.1 of Liu (2018) for the baseline model, as scalar loops compiled by Numba.

It follows the paper step by step, with the priors of Appendix C.1, and shares no code with the
library. Constants are hoisted out of the inner loops, as a careful author would.
"""

import math

import numpy as np
from numba import njit

COMPONENTS = 50


@njit(nogil=True)
def log_gamma_variate(rng: np.random.Generator, shape: float) -> float:
    """In logs, because Beta(1, alpha) rounds to one when alpha is small."""
    return math.log(rng.standard_gamma(shape + 1)) + math.log(1 - rng.random()) / shape


@njit(nogil=True)
def sample(y: np.ndarray, sweeps: int, rng: np.random.Generator) -> np.ndarray:
    """One chain on (unit, 1 + T) y. Rows are beta, sigma2, alpha and the first forecast."""
    units, periods = y.shape[0], y.shape[1] - 1
    sum_x, sum_y, sum_xx, sum_xy, sum_yy = np.zeros(units), np.zeros(units), 0.0, 0.0, 0.0
    within = 0.0
    for i in range(units):
        for t in range(periods):
            sum_x[i] += y[i, t]
            sum_y[i] += y[i, t + 1]
            sum_xx += y[i, t] ** 2
            sum_xy += y[i, t] * y[i, t + 1]
            sum_yy += y[i, t + 1] ** 2
        within += y[i, 1:].var() * periods / (periods - 1) / units
    between = (sum_y / periods).var() * units / (units - 1)

    beta, sigma2, log_last = 0.5, within, -float(COMPONENTS)
    effects = (sum_y - beta * sum_x) / periods
    labels = rng.integers(0, 4, units)
    log_p, means, variances = np.empty(COMPONENTS), np.empty(COMPONENTS), np.empty(COMPONENTS)
    running, draws = np.empty(COMPONENTS), np.empty((sweeps, 4))
    for sweep in range(sweeps):
        counts, sums, squares = np.zeros(COMPONENTS), np.zeros(COMPONENTS), np.zeros(COMPONENTS)
        for i in range(units):
            counts[labels[i]] += 1
            sums[labels[i]] += effects[i]
            squares[labels[i]] += effects[i] ** 2

        # 1. The concentration, and the component probabilities.
        alpha = rng.standard_gamma(2.0 + COMPONENTS - 1) / (2 - log_last)
        later, log_last = float(units), 0.0
        for k in range(COMPONENTS - 1):
            later -= counts[k]
            first, second = (
                log_gamma_variate(rng, 1 + counts[k]),
                log_gamma_variate(rng, alpha + later),
            )
            total = np.logaddexp(first, second)
            log_p[k] = log_last + first - total
            log_last += second - total
        log_p[-1] = log_last

        # 2. The components' means and variances.
        for k in range(COMPONENTS):
            psi = 1 / (1 + counts[k])
            scale = between + (squares[k] - psi * sums[k] ** 2) / 2
            variances[k] = scale / rng.standard_gamma(2 + counts[k] / 2)
            means[k] = psi * sums[k] + math.sqrt(psi * variances[k]) * rng.standard_normal()
        heights, curvatures = np.exp(log_p) / np.sqrt(variances), 0.5 / variances

        cross_x = cross_y = effect_squares = 0.0
        for i in range(units):
            # 3. The membership.
            total = 0.0
            for k in range(COMPONENTS):
                total += heights[k] * math.exp(-curvatures[k] * (effects[i] - means[k]) ** 2)
                running[k] = total
            target, k = rng.random() * total, 0
            while running[k] < target:
                k += 1
            labels[i] = k

            # 4. The effect.
            variance = 1 / (1 / variances[k] + periods / sigma2)
            mean = variance * (means[k] / variances[k] + (sum_y[i] - beta * sum_x[i]) / sigma2)
            effects[i] = mean + math.sqrt(variance) * rng.standard_normal()
            cross_x += effects[i] * sum_x[i]
            cross_y += effects[i] * sum_y[i]
            effect_squares += periods * effects[i] ** 2

        # 5. beta and sigma2.
        psi = 1 / (within + sum_xx)
        mean = psi * (0.5 * within + sum_xy - cross_x)
        residual = sum_yy - 2 * cross_y + effect_squares + 0.25 * within - mean**2 / psi
        sigma2 = (within + residual / 2) / rng.standard_gamma(2 + units * periods / 2)
        beta = mean + math.sqrt(psi * sigma2) * rng.standard_normal()
        draws[sweep] = (beta, sigma2, alpha, beta * y[0, -1] + effects[0])
    return draws
