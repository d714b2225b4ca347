"""Names the regressors that are linearly dependent."""

import numpy as np

from bayesjax.errors import DataError, listing

# Regressors of unit length whose smallest singular value is below this are collinear.
RANK_TOLERANCE = 1e-7


def check_rank(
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
        culprits = [
            name
            for name, is_in in zip(names, involved, strict=True)
            if is_in and name != "intercept"
        ]
        verb, remedy = ("is", "it") if len(culprits) == 1 else ("are", "one of them")
        raise DataError(f"{listing(map(repr, culprits), 10)} {verb} {cause}. Remove {remedy}.")
