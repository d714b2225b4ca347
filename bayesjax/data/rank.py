"""Names the regressors that are linearly dependent."""

from collections.abc import Collection, Iterator

import numpy as np

from bayesjax.errors import DataError, listing

# Regressors of unit length whose smallest singular value is below this are collinear.
RANK_TOLERANCE = 1e-7
MOST_SETS = 8


def check_rank(
    names: list[str],
    columns: np.ndarray,
    cause: str,
    originals: np.ndarray | None = None,
    lags: Collection[str] = (),
    tolerance: float = RANK_TOLERANCE,
) -> None:
    """Name the rows of (regressor, observation) `columns` that are linearly dependent.

    The `lags` among the names are added by the model, so the user cannot remove them by name.
    """
    if not names:
        return
    lengths = np.linalg.norm(columns if originals is None else originals, axis=1, keepdims=True)
    triangle = np.linalg.qr((columns / np.where(lengths > 0, lengths, 1)).T, mode="r")
    _, singular_values, directions = np.linalg.svd(triangle)
    null = directions[np.sum(singular_values >= tolerance) :]
    sentences = [
        _described([names[place] for place in own], count, cause, lags)
        for own, count in _sets(null, tolerance)
    ]
    if len(sentences) > MOST_SETS:
        sentences[MOST_SETS:] = [f"There are {len(sentences) - MOST_SETS} more such sets."]
    if sentences:
        raise DataError(" ".join(sentences))


def _sets(null: np.ndarray, tolerance: float) -> Iterator[tuple[np.ndarray, int]]:
    """The sets of regressors that depend on one another, each with how many are too many."""
    if not len(null):
        return
    from scipy.sparse.csgraph import connected_components

    # The projection on the null space links just those that occur in a dependence together.
    projection = null.T @ null
    count, labels = connected_components(abs(projection) > tolerance / 10)
    for own in (np.flatnonzero(labels == label) for label in range(count)):
        if excess := round(projection[own, own].sum()):
            yield own, excess


def _described(names: list[str], excess: int, cause: str, lags: Collection[str]) -> str:
    culprits = [repr(name) for name in names if name != "intercept"]
    own = [repr(name) for name in names if name != "intercept" and name not in lags]
    remedy = "Remove it" if len(culprits) == 1 else "Remove one of them"
    if excess > 1:
        remedy = f"Remove {excess} of them"
    elif own != culprits:
        remedy = f"Remove {' or '.join(own[:3])}" if own else "Lower lags, or check the outcome"
    return f"{listing(culprits, 10)} {'is' if len(culprits) == 1 else 'are'} {cause}. {remedy}."
