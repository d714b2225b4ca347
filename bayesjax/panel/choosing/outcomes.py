"""Tells a discrete outcome by its values."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from bayesjax.data.frames import numbers
from bayesjax.data.grid import Grid
from bayesjax.panel.families.counts import Count
from bayesjax.panel.families.labelling import answers, has_categories, whole_column
from bayesjax.panel.specification import Choice

# Rounding matters if a quarter of the positive counts are this small. Larger ones are taken as
# counts if they are skewed, and move about as much as Poisson noise would.
SMALL, MODERATE, LEAST_SKEW, NOISE_RATIOS = 10, 200, 1.1, (0.5, 6.0)
MANY_ZEROS, LEAST_MEAN_FOR_ZEROS = 0.05, 3.0


def two_valued(column: pd.Series) -> Choice | None:
    """The binary family, if the outcome has two values."""
    column = whole_column(column)
    if has_categories(column) and len(answers(column)) == 2:
        return Choice("family", "binary", "the outcome has two values")
    return None


def family_of(column: pd.Series, read: Callable[[], Grid]) -> Choice | None:
    """None for a continuous outcome. `read` gives the outcomes by period and unit."""
    if has_categories(column := whole_column(column)):
        ordinal = Choice("family", "ordinal", "the outcome is an ordered category")
        return two_valued(column) or ordinal
    y = numbers(column)
    y = y[~np.isnan(y)]
    if not len(y) or y.min() < 0 or (y % 1).any() or np.ptp(y) == 0:
        return None
    reason = "the outcomes are whole numbers from zero up, and small enough for rounding to matter"
    if np.quantile(y[y > 0], 0.25) > SMALL:
        if np.median(y) > MODERATE or y.mean() < LEAST_SKEW * np.median(y):
            return None
        by_period = read().values[0]
        ratios = np.diff(by_period, axis=0) ** 2 / (by_period[1:] + by_period[:-1] + 1)
        ratios = ratios[~np.isnan(ratios)]
        # The median of a chi-squared variate is 0.455.
        if not (len(ratios) and NOISE_RATIOS[0] <= np.median(ratios) / 0.455 <= NOISE_RATIOS[1]):
            return None
    return Choice("family", "count", reason)


def with_zeros(choice: Choice, column: pd.Series) -> Choice:
    """Counts that are often zero get extra ones, unless all are too small to tell those apart."""
    y = numbers(column.dropna()) if choice.value == "count" else np.ones(1)
    if (share := np.mean(y == 0)) < MANY_ZEROS or y[y > 0].mean() < LEAST_MEAN_FOR_ZEROS:
        return choice
    return Choice("family", Count(zeros=True), f"{choice.reason}; {share:.0%} of them are zero")
