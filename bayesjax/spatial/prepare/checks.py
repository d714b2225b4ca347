"""Refuses spatial panels that cannot identify the model, and notes what was done to others."""

import numpy as np
import pandas as pd

from bayesjax.data.rank import check_rank
from bayesjax.errors import DataError, counted, listing
from bayesjax.spatial.prepare.sample import Sample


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
    if (free := sample.free_observations) <= len(sample.columns):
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
    regressors = (
        " A missing regressor is drawn given its other periods, its neighbours and the other "
        "regressors."
    )
    return (
        f"Missing values are drawn with the parameters: {listing(parts, 8)}, of {sample.y.size:,}."
        + regressors * any(counts[1:])
    )


def choice_notes(sample: Sample) -> list[str]:
    """What the model does beyond its plain equation, and why."""
    notes = []
    if sample.lagged_intercepts:
        notes.append(
            "W.intercept is W times a constant, and W acts on the variables less their means. "
            f"Otherwise the results would depend on where the zero of {sample.outcome!r} lies. "
            "lagged_intercept=False leaves it out."
        )
    if sample.feedback is not None:
        notes.append(
            f"Past values of {sample.outcome!r} make up {sample.coefs[sample.feedback.place]!r}, "
            "so the bias that fixed effects give a time lag is corrected for."
        )
    return notes
