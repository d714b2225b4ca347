"""Refuses panels that cannot identify the model."""

from dataclasses import replace

import numpy as np

from bayesjax.data.rank import RANK_TOLERANCE, check_rank
from bayesjax.errors import DataError, counted
from bayesjax.panel.kernels.switches import Switches
from bayesjax.panel.prepare import shared
from bayesjax.panel.prepare.layout import Layout
from bayesjax.panel.prepare.sample import Sample, first_values


def check_identified(
    layout: Layout, switches: Switches, sample: Sample, is_checked: np.ndarray
) -> None:
    """Raise a DataError that names what is lacking. Shrunk regressors need no check."""
    sample = replace(sample, x=sample.x[is_checked])
    common = np.array(layout.common_names, object)[is_checked].tolist()
    if layout.groups is not None and (codes := layout.group_codes(sample.grid)) is not None:
        layout.groups.check(codes)
    _check_length(layout, switches, sample)
    observed = sample.observed
    is_still = layout.lags > 0 and (np.abs(sample.y - sample.x[0])[observed] < RANK_TOLERANCE).all()
    if is_still and switches.likelihood.has_variances:
        raise DataError(
            f"{layout.y!r} never changes within a unit, so there are no shocks to model, and each "
            "unit's forecast is its last value. Check that y names the right column."
        )
    names = layout.varying_names + common
    columns = np.concatenate([sample.w, sample.x])
    check_rank(
        names,
        columns[:, observed],
        "constant or collinear in the estimation sample",
        lags=_lags(layout),
    )

    if not is_still:
        _check_not_absorbed(layout, switches, sample, common)
    c = first_values(sample.grid.values[layout.conditioning_rows])
    for name, values in zip(layout.variable_names[layout.conditioning_rows], c, strict=True):
        if name != str(layout.y) and np.ptp(values) == 0:
            raise DataError(
                f"The first value of {name!r} is the same for all units. "
                "Remove it from condition_on."
            )


def _lags(layout: Layout) -> list[str]:
    return layout.common_names[: layout.lags]


def _check_not_absorbed(
    layout: Layout, switches: Switches, sample: Sample, names: list[str]
) -> None:
    """A common regressor must vary in some way that the effects, together, cannot mimic."""
    observed, x = sample.observed, np.nan_to_num(sample.x)
    w, rivals, causes = np.nan_to_num(sample.w), [observed[None] * 1.0], []
    if switches.pooled_effects:
        names, x = names + layout.varying_names[1:], np.concatenate([x, w[1:]])
    if switches.time_effects:
        rows = shared.beside_period_effects(layout, sample.grid, sample.outcome_periods)
        every = np.array(layout.common_names[layout.lags :] + layout.varying_names[1:], object)
        is_kept = [name not in every[rows] for name in names]
        names, x = np.array(names, object)[is_kept].tolist(), x[np.array(is_kept, bool)]
    if switches.flat_effects:
        causes.append("the flat unit effects")
    if switches.conditional_effects:
        c = first_values(sample.grid.values[layout.conditioning_rows])
        c = (c - c.mean(axis=1, keepdims=True)) / np.maximum(
            np.ptp(c, axis=1, keepdims=True), 1e-300
        )
        rivals.append(c[:, None] * observed)
        causes.append("the unit effects, whose mean is linear in condition_on")
    if switches.time_effects:
        causes.append("the period effects (time_effects=False removes those)")
    if not causes:
        return
    columns = np.concatenate([x, *rivals])
    if switches.flat_effects:
        basis = np.linalg.qr(w.T)[0].T
        columns = columns - np.einsum(
            "atn,apn->ptn", basis, np.einsum("atn,ptn->apn", basis, columns)
        )
    if switches.time_effects:
        # The regression on period dummies, from its normal equations: T x T, whatever N is.
        gram = np.diag(observed.sum(axis=1) * 1.0)
        if switches.flat_effects:
            gram -= np.einsum("atn,asn->ts", basis, basis)
        levels = columns.sum(axis=2) @ np.linalg.pinv(gram, rcond=1e-10, hermitian=True)
        columns = columns - levels[..., None] * observed
        if switches.flat_effects:
            columns += np.einsum("atn,apn->ptn", basis, np.einsum("atn,pt->apn", basis, levels))
    left, others = np.split(columns[:, observed], [len(x)])
    others = others[np.linalg.norm(others, axis=1) > RANK_TOLERANCE * observed.sum() ** 0.5]
    left = left - np.linalg.lstsq(others.T, left.T)[0].T @ others
    check_rank(names, left, f"absorbed by {' and '.join(causes)}", x[:, observed], _lags(layout))


def _check_length(layout: Layout, switches: Switches, sample: Sample) -> None:
    pooled = switches.pooled_effects and switches.variance_prior.is_common
    needed = 1 if pooled else len(sample.w) + 1 if switches.flat_effects else 2
    longest = int(sample.observed.sum(axis=0).max())
    if longest < needed:
        simpler = (
            ", or fit effects='pooled'"
            + " with variances='common'" * switches.likelihood.has_variances
        )
        simpler *= longest > 0
        spacing = f", of which direct uses one in {layout.direct}" * (layout.direct > 1)
        raise DataError(
            f"There are too few periods to identify the model. It needs some unit with "
            f"{counted(needed, 'period')} whose lags (lags={layout.lags}) and covariates are "
            f"observed, and the most that any unit has is {longest}. The step of {layout.time!r} "
            f"was read as {layout.calendar.step_text}{spacing}. Add periods, use fewer lags or "
            f"covariates{simpler}."
        )
    coefficients = len(sample.x) + len(sample.w)
    if sample.observed.sum() <= coefficients:
        raise DataError(
            f"There are too few observations to identify the model: {sample.observed.sum()} for "
            f"{counted(coefficients, 'coefficient')}. Add units or periods, or shrink the "
            "coefficients by Priors(shrinkage='horseshoe')."
        )
