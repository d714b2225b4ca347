"""Refuses panels that cannot identify the model."""

import numpy as np

from bayesjax.errors import DataError, counted, listing
from bayesjax.panel.layout import Layout
from bayesjax.panel.sample import RANK_TOLERANCE, Sample, first_values
from bayesjax.panel.switches import Switches


def check_identified(layout: Layout, switches: Switches, sample: Sample) -> None:
    """Raise a DataError that names what is lacking."""
    _check_length(layout, switches, sample)
    observed = sample.observed
    names = layout.varying_names + layout.common_names
    columns = np.concatenate([sample.w, sample.x])
    _check_rank(names, columns[:, observed], "constant or collinear in the usable rows")

    w, x = np.nan_to_num(sample.w), np.nan_to_num(sample.x)
    if switches.effects == "flat":
        basis = np.linalg.qr(w.T)[0]
        within = x - (basis @ (basis.swapaxes(1, 2) @ x.T)).T
        cause = "absorbed by the flat unit effects, having no variation within units"
        _check_rank(layout.common_names, within[:, observed], cause, x[:, observed])
    if switches.time_effects:
        means = x.sum(axis=2, keepdims=True) / observed.sum(axis=1)[:, None]
        cause = "absorbed by the period effects (time_effects=False removes those)"
        _check_rank(layout.common_names, (x - means)[:, observed], cause, x[:, observed])
    if switches.effects == "mglrx":
        c = first_values(sample.grid.values[layout.conditioning_rows])
        cells = np.broadcast_to(c[:, None], (len(c), *observed.shape))[:, observed].T
        known = np.column_stack([np.ones(len(cells)), cells - cells.mean(axis=0)])
        covariates = x[layout.lags :, observed]
        left = covariates - (known @ np.linalg.lstsq(known, covariates.T)[0]).T
        cause = "absorbed by the unit effects, whose mean is linear in condition_on"
        _check_rank(layout.common_names[layout.lags :], left, cause, covariates)


def _check_length(layout: Layout, switches: Switches, sample: Sample) -> None:
    pooled = switches.effects == "pooled" and switches.variances == "common"
    needed = 1 if pooled else len(sample.w) + 1 if switches.effects == "flat" else 2
    longest = int(sample.observed.sum(axis=0).max())
    if longest < needed:
        simpler = ", or fit effects='pooled' with variances='common'" if longest else ""
        raise DataError(
            f"There are too few periods to identify the model. It needs some unit with "
            f"{counted(needed, 'period')} whose lags (lags={layout.lags}) and covariates are "
            f"observed, and the most that any unit has is {longest}. The step of {layout.time!r} "
            f"was read as {layout.calendar.step_text}. Add periods, use fewer lags or "
            f"covariates{simpler}."
        )
    coefficients = len(sample.x) + len(sample.w)
    if sample.observed.sum() <= coefficients:
        raise DataError(
            f"There are too few observations to identify the model: {sample.observed.sum()} for "
            f"{counted(coefficients, 'coefficient')}. Add units or periods."
        )


def _check_rank(
    names: list[str], columns: np.ndarray, cause: str, originals: np.ndarray | None = None
) -> None:
    """Name the rows of (regressor, observation) `columns` that are linearly dependent."""
    if not names:
        return
    lengths = np.linalg.norm(columns if originals is None else originals, axis=1, keepdims=True)
    triangle = np.linalg.qr((columns / np.where(lengths > 0, lengths, 1)).T, mode="r")
    _, singular_values, directions = np.linalg.svd(triangle)
    involved = (np.abs(directions[singular_values < RANK_TOLERANCE]) > 1e-4).any(axis=0)
    if involved.any():
        culprits = [name for name, is_in in zip(names, involved, strict=True) if is_in]
        verb, remedy = ("is", "it") if len(culprits) == 1 else ("are", "one of them")
        raise DataError(f"{listing(map(repr, culprits), 10)} {verb} {cause}. Remove {remedy}.")
