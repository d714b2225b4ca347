"""From a long data frame and its weights to a checked `Sample`."""

from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesjax.data.frames import Covariate, as_frame, as_names, factorize_labels, numbers
from bayesjax.data.grid import place_rows
from bayesjax.data.labels import short
from bayesjax.data.time.calendar import Calendar, check_labels_of_periods
from bayesjax.errors import DataError, listing, suggestion
from bayesjax.spatial.prepare import checks
from bayesjax.spatial.prepare.lags_by_hand import check_spatial_lags
from bayesjax.spatial.prepare.sample import ONLY_REGIME, Dynamics, Sample
from bayesjax.spatial.prepare.weights import aligned_weights


class Terms(NamedTuple):
    """The switches of `SpatialPanelModel` that say what is in the equation."""

    fixed_effects: str | None
    durbin: Any
    error: Any
    lag: bool
    dynamic: bool


def read_sample(
    data: Any, keys: tuple, x: Sequence[Hashable], weights: Any, terms: Terms
) -> Sample:
    """From the columns (y, unit, time) and the regressors' columns."""
    y, unit, time = keys
    switches = list(weights) if isinstance(weights, Mapping) else []
    if isinstance(weights, Mapping) and not switches:
        raise DataError("weights is empty. Give one matrix, or {0/1 column: matrix}.")
    if len(set(keys)) < len(keys) or y in x or len(set(x)) < len(x):
        raise DataError(
            f"A column is used twice among y, unit, time ({listing(keys)}) and x ({listing(x)})."
        )
    frame = as_frame(data, [*keys, *x, *switches])
    covariates = [Covariate.of(frame[name]) for name in x]
    rows = [numbers(frame[name])[None] for name in (y, *switches)]
    values = np.concatenate(rows + [covariate.encode(frame) for covariate in covariates])
    # A static model's periods need labels but no spacing.
    calendar = Calendar.of(frame[time], frame[unit]) if terms.dynamic else None
    places, periods = _consecutive(frame[time], calendar)
    units, values, _ = place_rows(frame, unit, time, places, values)

    dynamics = None
    if calendar is not None:
        dynamics = Dynamics(values[0, 0], time, calendar, tuple(covariates), tuple(switches))
        values, periods = values[:, 1:], periods[1:]
    (outcome,), indicators, regressors = np.split(values, [1, 1 + len(switches)])
    sources = [covariate.column for covariate in covariates for _ in covariate.names]
    names = [name for covariate in covariates for name in covariate.names]
    if terms.fixed_effects is None:
        names, sources = ["intercept", *names], [None, *sources]
        regressors = np.concatenate([np.ones((1, *outcome.shape)), regressors])
    durbin = _durbin_places(terms.durbin, sources, list(x))
    coefs = names + [f"W.{names[place]}" for place in durbin]
    coefs += [f"{y}.L1", f"W.{y}.L1"] * terms.dynamic
    regimes = [str(name) for name in switches] or [ONLY_REGIME]
    active = regime_periods(regimes, indicators, periods)
    given = {f"weights[{name!r}]": weights[name] for name in switches} or {"weights": weights}
    aligned = partial(aligned_weights, units=units, keys=frame[[unit, time]])
    matrices = [aligned(matrix, name=name) for name, matrix in given.items()]
    error = None
    if not isinstance(terms.error, bool | np.bool_ | None):
        error = aligned(terms.error, name="error")
    elif terms.error:
        error = matrices[0]
        if any((matrix != error).nnz for matrix in matrices):
            raise ValueError(
                "error=True takes the model's one matrix, but its regimes have several. The "
                "errors' network does not switch, so pass one matrix as error."
            )
    sample = Sample(
        outcome=str(y),
        units=units,
        periods=periods,
        coefs=coefs,
        regimes=regimes,
        y=outcome,
        x=regressors,
        active=active,
        matrices=matrices,
        fixed_effects=terms.fixed_effects,
        durbin=durbin,
        has_lag=terms.lag,
        error=error,
        dynamics=dynamics,
    )
    checks.check_identified(sample)
    check_spatial_lags(sample)
    return sample


def _consecutive(column: pd.Series, calendar: Calendar | None) -> tuple[np.ndarray, pd.Index]:
    if calendar is None:
        check_labels_of_periods(column)
        return factorize_labels(column)
    places = calendar.locate(column)
    if places.max() == 0:
        raise DataError("A dynamic model needs more than one period.")
    if gaps := [short(calendar.label(gap)) for gap in np.flatnonzero(np.bincount(places) == 0)]:
        raise DataError(
            f"A dynamic model needs consecutive periods, but with a step of {calendar.step_text} "
            f"{column.name!r} lacks {listing(gaps)}. Use only the periods before or after the "
            "gap, or number the periods 1, 2, 3."
        )
    return places, pd.Index(map(calendar.label, range(places.max() + 1)), name=column.name)


def _durbin_places(durbin: Any, sources: list[Hashable], x: list[Hashable]) -> tuple[int, ...]:
    if durbin is None or isinstance(durbin, bool | np.bool_):
        if durbin and not x:
            raise ValueError("durbin=True adds W x for each regressor, but x names none.")
        durbin = x if durbin else ()
    for name in (chosen := as_names(durbin)):
        if name not in x:
            raise ValueError(f"durbin names {name!r}, which is not in x.{suggestion(name, x)}")
    return tuple(place for place, source in enumerate(sources) if source in chosen)


def regime_periods(regimes: list[str], indicators: np.ndarray, periods: pd.Index) -> np.ndarray:
    """(R, T) from the (R, T, N) indicators, or ones if there are none."""
    if not len(indicators):
        return np.ones((1, len(periods)))
    active = np.fmax.reduce(indicators, axis=-1)
    for name, own, least in zip(regimes, active, np.fmin.reduce(indicators, axis=-1), strict=True):
        if (wrong := ~np.isin(own, (0, 1)) | (own != least)).any():
            raise DataError(
                f"Regime {name!r} must be 0 or 1, and the same for all units in a period. It is "
                f"not in {listing(periods[wrong])}."
            )
    if (overlap := active.sum(axis=0) > 1).any():
        names = map(repr, pd.Index(regimes)[active[:, overlap].any(axis=1)])
        raise DataError(
            f"The regimes {listing(names)} overlap in {listing(periods[overlap])}. Switch on at "
            "most one in each period."
        )
    return active
