"""External instruments, each as one more equation over the periods in which it is observed.

    m_t = gamma (a_i'y_t - m_i'x_t) + c'x_t + noise,    noise ~ N(0, s^2)

Of the period's shocks only u_i enters, but the past may predict the instrument. c is centred at
zero with the spread of b_i's prior and a flat intercept, s^2 has the prior 1 / s^2, and gamma is
normal with the variance s^2 / a_i'S a_i. All three integrate out, which leaves a function of a_i.
"""

from collections.abc import Hashable, Mapping, Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesjax.data.frames import as_frame, as_names, numbers
from bayesjax.errors import DataError, check_choice, counted, listing
from bayesjax.svar.beliefs import Minnesota
from bayesjax.svar.reduced_form import Regression
from bayesjax.svar.structural.conjugate import widened

RELEVANCE = "relevance"
WEAK = 10  # Staiger and Stock's (1997) rule of thumb for the F statistic
# A regressor may be constant wherever an instrument is observed, so no prior is exactly flat.
RIDGE = 1e-8
# Two instruments' noise is shared if its correlation is this large, and this many standard errors.
SHARED_NOISE, SHARED_NOISE_Z = 0.3, 3.5


class Instruments(NamedTuple):
    """What remains of [y, m] once x is regressed out, with m in units of its sd."""

    columns: tuple[str, ...]
    shocks: np.ndarray  # (instrument,), the rows of A
    squares: np.ndarray  # (instrument, n + 1, n + 1)
    periods: np.ndarray  # (instrument,), in which it is observed, less the flat slopes


def by_column(instruments: Any, shocks: Sequence[str]) -> dict[Hashable, int]:
    """Each instrument's shock, from {shock: column or columns}."""
    if instruments is not None and not isinstance(instruments, Mapping):
        raise ValueError("instruments must be a dict such as {'supply': 'column'}.")
    found: dict[Hashable, int] = {}
    for shock, columns in (instruments or {}).items():
        check_choice("A shock in instruments", str(shock), shocks)
        for column in as_names(columns):
            if column in found:
                raise ValueError(
                    f"{column!r} is in instruments twice. It can serve only one shock."
                )
            found[column] = shocks.index(str(shock))
    return found


def read_instruments(
    data: Any, columns: dict[Hashable, int], var: Regression, shocks: list[str], prior: Minnesota
) -> tuple[Instruments, list[list[np.ndarray]], list[str]]:
    """With each one's rows of [x | y, m] and those of its prior, and a note of its strength.

    Empty cells are periods without the instrument, whose rows are zero. Zeros are observations.
    """
    series = var.series
    frame = as_frame(data, list(columns))
    length, n = series.y.shape
    intercept = series.intercept
    squares, periods, regressions, notes = [], [], [], []
    for column, shock in columns.items():
        m = pd.Series(numbers(frame[column]), series.equations_of(data)).reindex(range(length))
        seen = np.column_stack([series.x, series.y, m])[m.notna()]
        equation = prior._by_equation(shocks)[shock]
        is_flat = np.delete(var.is_flat(equation), intercept)
        needed = n + 2 + int(is_flat.sum())
        if len(seen) < needed or np.ptp(seen[:, -1]) == 0:
            raise DataError(
                f"The instrument {column!r} must vary over at least {needed} periods of the "
                f"estimation sample. It has {counted(len(seen), 'value')} there: "
                f"{listing(seen[:, -1], 3)}."
                + " With minnesota=bayesjax.svar.Minnesota(), fewer will do."
                * bool(is_flat[0])
            )
        seen -= seen.mean(axis=0)
        seen[:, -1] /= seen[:, -1].std()
        dummies = widened(var.coefficient_rows(equation))
        slopes = np.delete(np.arange(len(dummies)), intercept)[is_flat]
        dummies[slopes, slopes] = RIDGE * series.x[:, slopes].std(axis=0)
        stacked = np.delete(np.vstack([np.delete(dummies, intercept, 0), seen]), intercept, 1)
        root = np.asarray(np.linalg.qr(stacked, mode="r"))[-n - 1 :, -n - 1 :]
        if abs(root[-1, -1]) < 1e-7:
            raise DataError(
                f"The instrument {column!r} is an exact linear combination of the VAR's own "
                "variables. Use an external instrument."
            )
        squares.append(root.T @ root)
        periods.append(len(seen) - len(slopes))
        # The F statistic of the best combination of the VAR's errors, less what the search adds.
        explained = np.sum(root[:-1, -1] ** 2) / root[-1, -1] ** 2
        statistic = max(explained * (periods[-1] - 1 - n) - (n - 1), 0)
        notes.append(
            f"The instrument {str(column)!r} for {shocks[shock]} shocks is observed in "
            f"{counted(len(seen), 'period')}, and has a first-stage F of {statistic:.1f}."
        )
        if statistic < WEAK:
            notes[-1] += " It is weak, so the prior on A still does much of the identifying."
        dummies[intercept] = 0
        seen[:, intercept] = 1
        regressions.append([np.zeros((length, seen.shape[1])), dummies])
        regressions[-1][0][m.notna()] = seen
    _refuse_shared_noise(columns, [rows for rows, _ in regressions])
    owners = np.array(list(columns.values()))
    names = tuple(map(str, columns))
    read = Instruments(names, owners, np.array(squares), np.array(periods, float))
    return read, regressions, notes


def _refuse_shared_noise(columns: dict[Hashable, int], rows: list[np.ndarray]) -> None:
    """One shock's instruments count as independent evidence, so given x and y they must be."""
    for (first, ours), (second, theirs) in combinations(zip(columns, rows, strict=True), 2):
        both = np.column_stack([ours, theirs[:, -1]])[ours.any(axis=1) & theirs.any(axis=1)]
        df = len(both) - both.shape[1]
        if columns[first] != columns[second] or df < 1:
            continue
        shared, left = np.abs(np.linalg.qr(both, mode="r"))[-2:, -1]
        correlation = shared / np.hypot(shared, left)
        if correlation > max(SHARED_NOISE, np.tanh(SHARED_NOISE_Z / np.sqrt(df))):
            raise DataError(
                f"The instruments {first!r} and {second!r} share their noise, with a correlation "
                f"of size {correlation:.2f}, so the same evidence would count twice. Pass one of "
                "them, or one column that combines them."
            )


def regression(a: Any, squares: Any, s_root: Any) -> tuple[Any, Any, Any, Any]:
    """gamma's precision before and after the data, its mean, and the squares that are left.

    `a` holds (..., instrument, n) rows of A, as a NumPy or a JAX array.
    """
    before = (((a[..., None, :] * s_root).sum(axis=-1)) ** 2).sum(axis=-1)
    moved = (squares[..., :-1] * a[..., None, :]).sum(axis=-1)
    after = before + (moved[..., :-1] * a).sum(axis=-1)
    mean = moved[..., -1] / after
    return before, after, mean, squares[:, -1, -1] - mean**2 * after


def draw_relevance(
    instruments: Instruments, s_root: np.ndarray, a: np.ndarray, d: np.ndarray, seed: int
) -> np.ndarray:
    """(chain, draw, instrument): the correlation of its unpredictable part with its shock."""
    _, after, mean, left = regression(a[:, :, instruments.shocks], instruments.squares, s_root)
    ratios = np.empty(mean.shape)  # of gamma to s
    for chain in range(len(a)):
        gammas, normals = np.random.default_rng([seed, 2, chain]).spawn(2)
        precision = gammas.chisquare(instruments.periods - 1, mean[chain].shape) / left[chain]
        ratios[chain] = normals.normal(mean[chain] * np.sqrt(precision), after[chain] ** -0.5)
    signal = ratios * np.sqrt(d[:, :, instruments.shocks])
    return signal / np.sqrt(1 + signal**2)
