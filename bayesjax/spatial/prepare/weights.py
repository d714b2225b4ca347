"""Weights in any of their usual forms, as a sparse matrix in the order of the data's units."""

import os
import re
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bayesjax.data.frames import match_labels
from bayesjax.data.keys import UNIT_JOINT, joined_index
from bayesjax.errors import DataError, counted, listing
from bayesjax.io.tables import read_text


def aligned_weights(
    weights: Any, units: pd.Index, name: str = "weights", keys: pd.DataFrame | None = None
) -> sparse.csr_array:
    """The matrix as given, never normalised.

    One without labels follows the sorted units, or their ordered categories. `keys` has the unit
    and the time of the data's rows, which must suggest no other order.
    """
    matrix, rows, columns = labelled_matrix(weights, name)
    if rows is None or columns is None:
        if matrix.shape[0] != len(units):
            raise DataError(
                f"{name} is {matrix.shape[0]} x {matrix.shape[1]}, but the data have "
                f"{counted(len(units), 'unit')}. Give one row and one column per unit."
            )
        rows = columns = units if keys is None else _assumed_order(keys, units, name)
    remedy = "Use the same labels in both, or pass a plain array in the order of the sorted units."
    rows, columns = (
        joined_index(own, units.name) if own.nlevels > 1 and UNIT_JOINT in str(units.name) else own
        for own in (rows, columns)
    )
    row_places, column_places = (
        match_labels(labels, units, f"The {axis} of {name}", remedy)
        for axis, labels in (("rows", rows), ("columns", columns))
    )
    return matrix[row_places][:, column_places]


def _assumed_order(keys: pd.DataFrame, units: pd.Index, name: str) -> pd.Index:
    """The units of an unlabelled matrix's rows, unless another order is as natural."""
    column, rivals = keys.iloc[:, 0], {}
    if _has_an_order_of_its_own(keys, units):
        rivals["in which they appear in the data"] = list(column.unique())
    if isinstance(column.dtype, pd.CategoricalDtype):
        rivals["of their categories"] = list(column.cat.remove_unused_categories().cat.categories)
        if column.cat.ordered:
            return pd.Index(rivals["of their categories"], tupleize_cols=False)
    if all(isinstance(unit, str) for unit in units):
        rivals["of their numbers"] = sorted(units, key=_with_numbers)
    for what, order in rivals.items():
        if order != list(units):
            first = max(0, next(at for at, unit in enumerate(units) if unit != order[at]) - 1)
            ours, theirs = (listing(labels[first : first + 3]) for labels in (units, order))
            raise DataError(
                f"{name} has no labels, and its rows could follow the sorted units ({ours}, ...) "
                f"or the order {what} ({theirs}, ...). Say which with pandas.DataFrame(matrix, "
                "index=ids, columns=ids), where ids lists the units in the matrix's order. For a "
                "sparse matrix, use pandas.DataFrame.sparse.from_spmatrix(matrix, ids, ids)."
            )
    return units


def _has_an_order_of_its_own(keys: pd.DataFrame, units: pd.Index) -> bool:
    """Whether the rows list the units in an order that is neither sorted nor shuffled.

    Sorted rows of an unbalanced panel do not count, though its late units appear last.
    """
    from scipy.sparse.csgraph import connected_components

    places = units.get_indexer(pd.Index(keys.iloc[:, 0].to_numpy(), tupleize_cols=False))
    periods = pd.factorize(keys.iloc[:, 1])[0]
    by_period = np.argsort(periods, kind="stable")
    is_same_period = np.diff(periods[by_period]) == 0
    before = places[by_period][:-1][is_same_period]
    after = places[by_period][1:][is_same_period]
    if (before < after).all():
        return False
    # The periods agree on one order if no unit comes, by way of others, before itself.
    precedes = sparse.csr_array((np.ones(len(before)), (before, after)), (len(units),) * 2)
    periods_agree = connected_components(precedes, connection="strong")[0] == len(units)
    starts_with_every_unit = len(set(places[: len(units)])) == len(units)
    return bool(periods_agree or starts_with_every_unit)


def _with_numbers(label: str) -> list[Any]:
    return [int(part) if at % 2 else part for at, part in enumerate(re.split(r"(\d+)", label))]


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
        if hasattr(weights, "sparse"):  # pandas's sparse frame, which need not be made dense
            weights = weights.sparse.to_coo()
    elif isinstance(links := getattr(weights, "adjacency", None), pd.Series):  # libpysal's Graph
        # Its `sparse` need not follow its `unique_ids`, as after a trip through Parquet.
        focal, neighbours = (links.index.get_level_values(level) for level in (0, 1))
        rows = columns = focal.append(neighbours).unique()
        places = rows.get_indexer(focal), rows.get_indexer(neighbours)
        weights = sparse.csr_array((links.to_numpy(float), places), (len(rows),) * 2)
        weights.eliminate_zeros()
    elif hasattr(weights, "id_order"):  # libpysal's W
        rows = columns = None if weights.id_order is None else pd.Index(weights.id_order)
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
    words = iter(body.split())
    records = []
    for unit in words:
        count = next(words, "")
        others = list(islice(words, min(int(count), len(body)))) if count.isdecimal() else None
        if others is None or len(others) < int(count):
            raise DataError(
                f"{path} is damaged at unit {unit}: its neighbours do not match their count."
            )
        records.append((unit, others))
    units = pd.Index([unit for unit, _ in records])
    if len(units) != int(size) or units.has_duplicates:
        raise DataError(
            f"{path} announces {counted(int(size), 'unit')}, but lists {len(units)}, of which "
            f"{units.nunique()} are distinct."
        )
    pairs = [(unit, other) for unit, others in records for other in others]
    links = pd.DataFrame(pairs, columns=["unit", "other"])
    rows, columns = units.get_indexer(links["unit"]), units.get_indexer(links["other"])
    wrong = (columns < 0) | links.duplicated().to_numpy()
    if wrong.any():
        raise DataError(
            f"{path} has unknown or repeated neighbours: {listing(links['other'][wrong])}."
        )
    return sparse.csr_array((np.ones(len(rows)), (rows, columns)), (len(units),) * 2), units
