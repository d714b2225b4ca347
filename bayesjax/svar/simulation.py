"""Data from a known structural VAR."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayesjax.data.memory import check_simulation
from bayesjax.errors import check_count
from bayesjax.numerics import dynamics


def simulate(
    A: Any,
    B: Any,
    D: Any,
    n_periods: int = 200,
    *,
    variables: Sequence[str] | None = None,
    burn_in: int = 200,
    seed: int = 0,
) -> pd.DataFrame:
    """A frame with a row per period, from A y_t = B x_t-1 + u_t with u_t ~ N(0, diag(D)).

    The matrices are laid out as in a fit's posterior, so one of its draws will serve.

    Args:
        A: (n, n).
        B: (n, n * lags + 1): every variable at lag 1, then at lag 2, ..., and last the intercept.
        D: The n variances of the shocks.
        n_periods: The number of rows.
        variables: The columns' names; by default y1, y2, ...
        burn_in: The periods to discard after starting from zero.
        seed: The same seed gives the same data.

    Returns:
        A data frame with a column per variable.

    Raises:
        ValueError: If the shapes do not match, A is singular, a variance is not positive, or the
            VAR is so explosive that its path overflows.
    """
    check_count("n_periods", n_periods, 1)
    check_count("burn_in", burn_in, 0)
    check_count("seed", seed, 0)
    a, b, d = (np.asarray(matrix, dtype=float) for matrix in (A, B, D))
    n = d.size
    check_simulation(n * (n_periods + burn_in), n_periods=n_periods, burn_in=burn_in)
    lags = (b.shape[-1] - 1) // n if b.ndim == 2 and n else 0
    if (a.shape, b.shape, d.shape) != ((n, n), (n, n * lags + 1), (n,)) or lags < 1:
        raise ValueError(
            "A, B and D must have shapes (n, n), (n, n * lags + 1) and (n,), not "
            f"{a.shape}, {b.shape} and {d.shape}."
        )
    if not (np.isfinite(np.hstack([a, b])).all() and (d > 0).all()) or np.linalg.det(a) == 0:
        raise ValueError("A must be invertible, B finite and D positive.")
    names = [f"y{j + 1}" for j in range(n)] if variables is None else list(variables)
    if len(names) != n:
        raise ValueError(f"variables must have {n} names, not {len(names)}.")
    form, none = dynamics.ReducedForm.of(a, b, d, lags), np.zeros((burn_in + n_periods, 0))
    with np.errstate(over="ignore", invalid="ignore"):
        rng = np.random.default_rng(seed)
        y = dynamics.forecasts(form, np.zeros((lags, n)), none, rng, np.ones(len(none)))
    if not np.isfinite(y).all():
        raise ValueError(
            "The VAR is explosive, and its path overflows. Use smaller coefficients in B, or "
            "fewer periods."
        )
    return pd.DataFrame(y[burn_in:], pd.RangeIndex(n_periods, name="time"), names)
