"""Bayesian parallel trends (Kwon and Roth 2024).

The model itself is `bayesjax.ParallelTrendsModel`.
"""

from bayesjax.trends.exact import exact_posterior
from bayesjax.trends.fit import TrendsFit
from bayesjax.trends.priors import AR1, Custom, Gaussian, RandomWalk

__all__ = ["AR1", "Custom", "Gaussian", "RandomWalk", "TrendsFit", "exact_posterior"]
