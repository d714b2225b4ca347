"""An aggregate's response to a fiscal plan, from a truncated moving average (Appendix A)."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from bayesjax.data.frames import Columns, as_frame, as_names, describe_rows, numbers
from bayesjax.data.keys import TIME_JOINT, key_name
from bayesjax.data.rank import check_rank
from bayesjax.data.time.calendar import Calendar
from bayesjax.errors import DataError, check_count, check_level, counted, listing
from bayesjax.results.bands import band


def aggregate_responses(
    data: Any,
    y: Hashable,
    time: Hashable,
    *,
    regimes: Columns,
    unexpected: Hashable,
    announced: Hashable,
    future: Columns,
    length: int = 6,
    horizon: int = 5,
    cumulative: bool = True,
    level: float = 0.9,
    resamples: int = 2000,
    block: int | None = None,
    seed: int = 0,
) -> pd.DataFrame:
    """The response of y to a plan of total size one, in each regime, with bootstrap bands.

    y is regressed on current and lagged unexpected and announced changes, and on the changes
    announced for later, each times its regime's indicator. A plan's style is the regression of
    those later changes on the unexpected one. The simulated plan starts with that style, and its
    announcements then come due one by one. The bands resample the residuals of both regressions
    in circular blocks.

    The paper's six lags and six years of announcements take 37 coefficients, so short samples need
    a lower `length` or fewer `future` columns.

    Args:
        data: One row per period, with no gaps.
        y: The outcome's column, usually a growth rate.
        time: The column of periods.
        regimes: The 0/1 columns of the kinds of plan.
        unexpected: The column of changes announced and made in the same period.
        announced: The column of changes made now and announced earlier.
        future: The columns of changes announced for 1, 2, ... periods ahead.
        length: The terms in each lag polynomial, counting the current one.
        horizon: The last period of the response.
        cumulative: Add the response up, which turns growth into the level.
        level: The coverage of the pointwise bands.
        resamples: The bootstrap's size.
        block: The bootstrap's block length; by default the cube root of the sample size.
        seed: The same seed gives the same bands.

    Returns:
        `response`, `lower` and `upper`, indexed by regime and horizon.

    Raises:
        DataError: If the data have gaps or are too short, the regimes are not 0 or 1 or overlap,
            the regressors are collinear, or a regime's plans cannot be scaled to size one.
    """
    check_count("length", length, 1)
    check_count("horizon", horizon, 0)
    check_count("resamples", resamples, 2)
    check_count("seed", seed, 0)
    if block is not None:
        check_count("block", block, 1)
    check_level(level)
    kinds, parts = as_names(regimes), (unexpected, announced, *as_names(future))
    if not kinds:
        raise ValueError("regimes must name at least one 0/1 column.")
    values = _series(data, time, [y, *kinds, *parts])
    (outcome,), active, plans = np.split(values, [1, 1 + len(kinds)])
    if not np.isin(active, (0, 1)).all():
        raise DataError(f"The regimes {listing(map(repr, kinds))} must be 0 or 1.")
    if (active.sum(axis=0) > 1).any():
        raise DataError(
            f"The regimes {listing(map(repr, kinds))} overlap. Switch on at most one in each "
            "period."
        )

    terms = [f"{part}.L{lag}" for part in parts[:2] for lag in range(length)] + list(parts[2:])
    names = ["intercept", *(f"{term} in {kind}" for kind in kinds for term in terms)]
    outcome, rng = outcome[length - 1 :], np.random.default_rng(seed)
    if len(outcome) <= len(names):
        raise DataError(
            f"There are {counted(len(outcome), 'usable period')} for {len(names)} coefficients. "
            "Lower length, or use fewer future columns."
        )
    by_regime = _terms(plans * active[:, None], length)[..., length - 1 :]
    design = np.vstack([np.ones(len(outcome)), *by_regime])
    check_rank(names, design, "zero or collinear (lower length, or use fewer future columns)")
    coefficients = _bootstrap(design.T, outcome[:, None], resamples, block, rng)[:, 1:, 0]

    tables = {}
    for kind, on, slopes in zip(kinds, active, np.hsplit(coefficients, len(kinds)), strict=True):
        if np.count_nonzero(plans[0] * on) < 2:
            raise DataError(
                f"Regime {kind!r} needs at least two unexpected changes to estimate how announced "
                "changes depend on them."
            )
        styles = _bootstrap(plans[:1, on > 0].T, plans[2:, on > 0].T, resamples, block, rng)[:, 0]
        if 1 + styles[0].sum() <= 0 or np.mean(1 + styles.sum(axis=1) <= 0) > (1 - level) / 2:
            raise DataError(
                f"In regime {kind!r}, announcements undo the unexpected change, so its plans "
                "cannot be scaled to size one. Leave out future, for the unexpected part alone."
            )
        paths = np.einsum("bk,bkh->bh", slopes, _terms(_plan(styles, horizon), length))
        paths = paths.cumsum(axis=1) if cumulative else paths
        lower, upper = band(paths[1:], level)
        tables[kind] = pd.DataFrame({"response": paths[0], "lower": lower, "upper": upper})
    return pd.concat(tables, names=["regime", "horizon"])


def _series(data: Any, time: Hashable, columns: list[Hashable]) -> np.ndarray:
    """(column, period), in the order of time."""
    time = key_name(time, TIME_JOINT, data)
    frame = as_frame(data, [time, *columns])
    calendar = Calendar.of(frame[time])
    periods = calendar.locate(frame[time])
    rows = np.bincount(periods)
    if (rows != 1).any():
        times = listing(map(calendar.label, np.flatnonzero(rows != 1).tolist()))
        raise DataError(f"Each period must have one row, but these have none or several: {times}.")
    values = np.array([numbers(frame[name]) for name in columns])
    for name, empty in zip(columns, np.isnan(values), strict=True):
        if empty.any():
            raise DataError(
                f"Column {name!r} is empty in {describe_rows(frame[name], empty)}. "
                "Fill it in, or shorten the sample."
            )
    return values[:, np.argsort(periods)]


def _terms(plans: np.ndarray, length: int) -> np.ndarray:
    """The moving average's regressors from (plan, part, period) changes, with zeros before them."""
    padded = np.pad(plans[:, :2], [(0, 0), (0, 0), (length - 1, 0)])
    lags = sliding_window_view(padded, plans.shape[-1], axis=-1)[:, :, ::-1]
    return np.concatenate([lags[:, 0], lags[:, 1], plans[:, 2:]], axis=1)


def _plan(styles: np.ndarray, horizon: int) -> np.ndarray:
    """(resample, part, period) for a plan of size one with these (resample, ahead) styles."""
    count, ahead = styles.shape
    due = np.column_stack([np.zeros(count), styles, np.zeros((count, horizon + 1))])
    unexpected = np.broadcast_to(np.arange(horizon + 1) == 0, (count, horizon + 1))
    parts = np.stack([unexpected, *(due[:, j : j + horizon + 1] for j in range(ahead + 1))], axis=1)
    return parts / (1 + styles.sum(axis=1))[:, None, None]


def _bootstrap(
    design: np.ndarray,
    outcomes: np.ndarray,
    resamples: int,
    block: int | None,
    rng: np.random.Generator,
) -> np.ndarray:
    """Least-squares coefficients (1 + resample, regressor, outcome), the estimate first.

    Plans are rare events, so resampling whole rows would often leave a regressor empty.
    """
    rows, size = design.shape
    solver, block = np.linalg.pinv(design), min(block or round(rows ** (1 / 3)), rows)
    estimate = solver @ outcomes
    residuals = outcomes - design @ estimate
    residuals = (residuals - residuals.mean(axis=0)) * np.sqrt(rows / (rows - size))
    starts = rng.integers(rows, size=(resamples, -(-rows // block), 1))
    picked = ((starts + np.arange(block)) % rows).reshape(resamples, -1)[:, :rows]
    return np.concatenate([estimate[None], estimate + solver @ residuals[picked]])
