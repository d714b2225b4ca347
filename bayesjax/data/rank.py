"""Names the regressors that are linearly dependent."""

from collections.abc import Collection

import numpy as np

from bayesjax.errors import DataError, listing

# Regressors of unit length whose smallest singular value is below this are collinear.
RANK_TOLERANCE = 1e-7


def check_rank(
    names: list[str],
    columns: np.ndarray,
    cause: str,
    originals: np.ndarray | None = None,
    lags: Collection[str] = (),
) -> None:
    """Name the rows of (regressor, observation) `columns` that are linearly dependent.

    The `lags` among the names are added by the model, so the user cannot remove them by name.
    """
    if not names:
        return
    lengths = np.linalg.norm(columns if originals is None else originals, axis=1, keepdims=True)
    triangle = np.linalg.qr((columns / np.where(lengths > 0, lengths, 1)).T, mode="r")
    _, singular_values, directions = np.linalg.svd(triangle)
    involved = (np.abs(directions[singular_values < RANK_TOLERANCE]) > 1e-4).any(axis=0)
    if involved.any():
        culprits = [
            name
            for name, is_in in zip(names, involved, strict=True)
            if is_in and name != "intercept"
        ]
        verb, remedy = ("is", "Remove it") if len(culprits) == 1 else ("are", "Remove one of them")
        if (own := [repr(name) for name in culprits if name not in lags]) != list(
            map(repr, culprits)
        ):
            remedy = f"Remove {' or '.join(own[:3])}" if own else "Lower lags, or check the outcome"
        raise DataError(f"{listing(map(repr, culprits), 10)} {verb} {cause}. {remedy}.")
