"""Simulated styles of a two-year fiscal plan (Appendix C.4)."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayesjax.data.frames import numbers
from bayesjax.errors import DataError, check_count


def plan_styles(
    unexpected: Any, future: Any, coefs: Sequence[str], n: int = 4000, seed: int = 0
) -> pd.DataFrame:
    """Styles like those of past plans, for the `plan` of `SpatialFit.network_effects`.

    The unexpected part is uniform within one standard deviation of its mean, over the periods in
    which it was positive. The future part is predicted from it by least squares, and the two are
    scaled to add up to one. The future part counts twice: as news in the first year, and as an
    announced change in the second.

    Args:
        unexpected: The unexpected change in each period.
        future: The change announced in each period for the next.
        coefs: The names of the model's unexpected, announced and future coefficients.
        n: The number of styles.
        seed: The same seed gives the same styles.

    Returns:
        A data frame with a row per style and a column per coefficient.

    Raises:
        DataError: If the two series cover different periods or have empty cells, there are fewer
            than two different positive unexpected changes, or some plans would add up to zero or
            less.
        ValueError: If `coefs` is not three different names.
    """
    check_count("n", n, 1)
    check_count("seed", seed, 0)
    if isinstance(coefs, str) or len(set(coefs)) != 3 or len(coefs) != 3:
        raise ValueError(
            f"coefs must be three names (unexpected, announced, future), not {coefs!r}."
        )
    past = pd.DataFrame({"unexpected": pd.Series(unexpected), "future": pd.Series(future)})
    now, later = numbers(past["unexpected"]), numbers(past["future"])
    if np.isnan([now, later]).any():
        raise DataError("unexpected and future must cover the same periods, with no empty cells.")
    now, later = now[now > 0], later[now > 0]
    if len(np.unique(now)) < 2:
        raise DataError("There must be at least two different positive unexpected changes.")
    line, ends = np.polyfit(now, later, 1), now.mean() + now.std(ddof=1) * np.array([-1, 1])
    if (ends + np.polyval(line, ends) <= 0).any():
        raise DataError(
            "Some simulated plans would add up to zero or less, and cannot be scaled to one. "
            "Pass styles of your own as the plan."
        )
    drawn = np.random.default_rng(seed).uniform(ends[0], ends[1], n)
    share = drawn / (drawn + np.polyval(line, drawn))
    return pd.DataFrame(dict(zip(coefs, (share, 1 - share, 1 - share), strict=True)))
