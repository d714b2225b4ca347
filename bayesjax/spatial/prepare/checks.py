"""Refuses spatial panels that cannot identify the model, and notes what is doubtful in others."""

from itertools import product

import numpy as np
import pandas as pd

from bayesjax.data.rank import check_rank
from bayesjax.errors import DataError, DataWarning, counted, listing, warn
from bayesjax.spatial.prepare.imputation import is_persistent_and_missing
from bayesjax.spatial.prepare.sample import Sample, times

# A column is another's lag if they differ by less than this share of its sd, as rounding would.
COPIED = 1e-3


def check_identified(sample: Sample) -> None:
    """Raise a DataError that names what is lacking."""
    for name, own in zip(sample.regimes, sample.active, strict=True):
        if not own.any():
            raise DataError(f"Regime {name!r} never occurs. Remove it from weights.")
    if (coefs := pd.Index(sample.coefs)).has_duplicates:
        raise DataError(
            f"Two coefficients would be named {coefs[coefs.duplicated()][0]!r}. Rename that "
            "column, or remove it if it is a lag that the model adds."
        )
    _check_seen(sample)
    free = sample.unit_df * (len(sample.units) - (sample.fixed_effects == "both"))
    if (free := free - np.isnan(sample.y).sum()) <= len(sample.columns):
        raise DataError(
            f"There are too few observations to identify the model: the fixed effects leave "
            f"{max(free, 0)} for {counted(len(sample.columns), 'parameter')}. Add periods, or use "
            "fewer regressors or fixed effects."
        )
    columns, lags = sample.columns, [f"the spatial lag in {regime}" for regime in sample.regimes]
    centred = columns - columns.mean(axis=(1, 2), keepdims=True)
    centred[np.ptp(columns, axis=(1, 2)) <= 1e-13 * np.abs(columns).max(axis=(1, 2))] = 0
    first = int(sample.fixed_effects is None)  # Centring has accounted for the intercept.
    names = [*sample.coefs, *lags * sample.has_lag, sample.outcome][first:]
    originals = centred[first:].reshape(len(names), -1)
    within = sample.demeaned(centred[first:]).reshape(len(names), -1)
    try:
        check_rank(names, originals, "constant or collinear")
        check_rank(names, within, "absorbed by the fixed effects", originals)
    except DataError as error:
        if sample.durbin and "'W." in str(error):
            raise DataError(f"{error} durbin can list the regressors to lag.") from None
        raise


def _check_seen(sample: Sample) -> None:
    """Every variable must be seen somewhere, and so must the outcome behind each fixed effect."""
    for name, own in zip([sample.outcome, *sample.coefs], [sample.y, *sample.x], strict=False):
        if np.isnan(own).all():
            raise DataError(f"{name!r} is empty in all periods of the estimation sample.")
    is_missing = np.isnan(sample.y)
    if sample.fixed_effects and len(unseen := sample.units[is_missing.all(axis=0)]):
        raise DataError(
            f"{counted(len(unseen), 'unit')} with no value of {sample.outcome!r} cannot have a "
            f"fixed effect: {listing(unseen)}. Drop them and their weights, or use "
            "fixed_effects=None."
        )
    if sample.fixed_effects == "both" and len(unseen := sample.periods[is_missing.all(axis=1)]):
        raise DataError(
            f"No unit has a value of {sample.outcome!r} in {listing(unseen)}, so there can be no "
            "period effect. Drop those periods, or use fixed_effects='unit'."
        )


def missing_note(sample: Sample) -> str:
    """What is missing and drawn, or nothing."""
    names = [sample.outcome, *sample.coefs]
    counts = [np.isnan(sample.values[0]).sum(), *np.isnan(sample.x).sum(axis=(1, 2))]
    parts = [
        f"{name!r} in {counted(n, 'cell')}" for name, n in zip(names, counts, strict=False) if n
    ]
    if not parts:
        return ""
    regressors = " A missing regressor is taken as normal around its unit's and period's means."
    return (
        f"Missing values are drawn with the parameters: {listing(parts, 8)}, of {sample.y.size:,}."
        + regressors * any(counts[1:])
        + "".join(
            f" But {name!r} follows a path of its own in each unit, so that will bias the "
            f"coefficients. Empty {sample.outcome!r} too in the rows that lack it."
            for name, values in zip(sample.coefs, sample.x, strict=False)
            if is_persistent_and_missing(values, sample.y)
        )
    )


def warn_of_lags_by_hand(sample: Sample) -> None:
    """A lag that is passed as a regressor gets impacts of its own, which mean nothing."""
    x, names = sample.x, sample.coefs

    def are_equal(column: np.ndarray, lag: np.ndarray) -> bool:
        gaps = np.abs(column - lag)[~np.isnan(column - lag)]
        return bool(len(gaps) and gaps.max() < COPIED * np.nanstd(column))

    for source in range(len(x)):
        lags = [
            sample.lagged(x[source]).sum(axis=0),
            *(times(w, x[source]) for w in sample.matrices),
        ]
        for place, lag in product(range(len(x)), lags):
            if place != source and are_equal(x[place], lag):
                warn(
                    f"{names[place]!r} is W times {names[source]!r}, but is taken as a regressor "
                    "of its own, so the impacts of both will be wrong. Leave it out of x, and "
                    f"use durbin=[{names[source]!r}].",
                    DataWarning,
                )
                break
    for name, column in zip(names, x, strict=False):
        if len(column) > 1 and are_equal(column[1:], sample.y[:-1]):
            warn(
                f"{name!r} is the outcome's own lag, whose coefficient fixed effects bias. Leave "
                "it out of x, and use dynamic=True.",
                DataWarning,
            )
