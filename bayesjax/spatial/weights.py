"""Weights in any of their usual forms, as a sparse matrix in the order of the data's units."""

import os
from collections.abc import Hashable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bayesjax.data.frames import match_labels
from bayesjax.data.tables import read_text
from bayesjax.errors import DataError, counted, listing


def aligned_weights(weights: Any, units: pd.Index, name: str = "weights") -> sparse.csr_array:
    """The matrix as given, never normalised. One without labels follows the sorted units."""
    matrix, rows, columns = labelled_matrix(weights, name)
    if rows is None or columns is None:
        if matrix.shape[0] != len(units):
            raise DataError(
                f"{name} is {matrix.shape[0]} x {matrix.shape[1]}, but the data have "
                f"{counted(len(units), 'unit')}. Give one row and one column per unit."
            )
        return matrix
    remedy = "Use the same labels in both, or pass a plain array in the order of the sorted units."
    row_places, column_places = (
        match_labels(labels, units, f"The {axis} of {name}", remedy)
        for axis, labels in (("rows", rows), ("columns", columns))
    )
    return matrix[row_places][:, column_places]


def labelled_matrix(
    weights: Any, name: str
) -> tuple[sparse.csr_array, pd.Index | None, pd.Index | None]:
    """A square matrix, with its row and column labels if it has any."""
    rows = columns = None
    if isinstance(weights, str | os.PathLike):
        weights, rows = read_gal(Path(weights).expanduser())
        columns = rows
    elif isinstance(weights, pd.DataFrame):
        rows, columns = weights.index, weights.columns
    elif hasattr(weights, "unique_ids") or hasattr(weights, "id_order"):  # libpysal's Graph or W
        ids = weights.unique_ids if hasattr(weights, "unique_ids") else weights.id_order
        rows = columns = None if ids is None else pd.Index(ids)
        weights = weights.sparse
    try:
        dense_or_sparse = weights if sparse.issparse(weights) else np.asarray(weights, dtype=float)
        matrix = sparse.csr_array(dense_or_sparse, dtype=float, copy=True)
    except (TypeError, ValueError) as error:
        raise DataError(
            f"{name} must be a matrix of numbers: a data frame with the units as its index and "
            "columns, an array, a sparse matrix, a libpysal object or the path of a .gal file."
        ) from error
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise DataError(
            f"{name} must be square, not of shape {matrix.shape}. If a column holds the units' "
            "names, make it the index."
        )
    if not np.isfinite(matrix.data).all():
        raise DataError(
            f"{name} has empty or infinite entries. Use 0 for units that are not linked."
        )
    if matrix.count_nonzero() == 0:
        raise DataError(f"{name} is all zeros, so it links no units.")
    return matrix, rows, columns


def read_gal(path: Path) -> tuple[sparse.csr_array, pd.Index]:
    """GeoDa's neighbour list, as a matrix of ones."""
    if path.suffix.lower() != ".gal":
        raise DataError(f"{path} is not a .gal file. Read it into a data frame, and pass that.")
    header, _, body = read_text(path).replace("\r", "\n").lstrip().partition("\n")
    fields = header.split()
    size = fields[len(fields) > 1] if fields else ""  # "n", or "0 n file id".
    if not size.isdecimal():
        raise DataError(f"{path} must start with the number of units, not {header!r}.")
    records = list(_gal_records(body.split(), path))
    units = pd.Index([unit for unit, _ in records])
    if len(units) != int(size) or units.has_duplicates:
        raise DataError(
            f"{path} announces {counted(int(size), 'unit')}, but lists {len(units)}, of which "
            f"{units.nunique()} are distinct."
        )
    links = pd.DataFrame(
        [(unit, other) for unit, others in records for other in others], columns=["unit", "other"]
    )
    rows, columns = units.get_indexer(links["unit"]), units.get_indexer(links["other"])
    wrong = (columns < 0) | links.duplicated().to_numpy()
    if wrong.any():
        raise DataError(
            f"{path} has unknown or repeated neighbours: {listing(links['other'][wrong])}."
        )
    return sparse.csr_array((np.ones(len(rows)), (rows, columns)), (len(units),) * 2), units


def _gal_records(words: list[str], path: Path) -> Iterator[tuple[Hashable, list[str]]]:
    start = 0
    while start < len(words):
        unit, count = words[start], "".join(words[start + 1 : start + 2])
        if not count.isdecimal() or start + 2 + int(count) > len(words):
            raise DataError(
                f"{path} is damaged at unit {unit}: its neighbours do not match their count."
            )
        yield unit, words[start + 2 : start + 2 + int(count)]
        start += 2 + int(count)
