"""Columns of a user's data frame, checked and turned into numbers."""

import re
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesjax.data import keys
from bayesjax.data.labels import as_text
from bayesjax.data.lookalikes import is_empty_mark, levels_of_text, without_empty_marks
from bayesjax.data.memory import check_memory
from bayesjax.data.value_labels import STORED, stored_numbers
from bayesjax.data.values import MISSING, is_number
from bayesjax.errors import DataError, counted, listing, suggestion

Columns = Hashable | Iterable[Hashable] | None
Key = Hashable | list[Hashable]
# The name of an index that numbers the lines of a file, by which messages then name rows.
LINE = "line of the file"
# A model holds a regressor as given, standardised and lagged, with the terms that it adds for it.
REGRESSOR_COPIES, MANY_COLUMNS = 20, 100


def as_pandas(data: Any, name: str = "data") -> pd.DataFrame:
    """A pandas frame with at least one row."""
    if not isinstance(data, pd.DataFrame):
        if not hasattr(data, "to_pandas"):
            raise DataError(
                f"{name} must be a pandas or Polars data frame, not {type(data).__name__}. "
                "To read a file, use bayesjax.read_table(path)."
            )
        data = data.to_pandas()
    if len(data) == 0:
        raise DataError(f"{name} has no rows. Check the file or the filter that produced it.")
    return data


def as_frame(data: Any, columns: Sequence[Hashable], name: str = "data") -> pd.DataFrame:
    """A pandas copy of the named columns, which may also be levels of the index."""
    data = as_pandas(data, name)
    # Messages name rows by the user's index, where that is a plain one.
    rows = pd.RangeIndex(len(data)) if isinstance(data.index, pd.MultiIndex) else data.index
    values = {column: _column(data, column, name) for column in columns}
    frame = pd.DataFrame(values, index=rows.rename(LINE if rows.name == LINE else None))
    if STORED in data.attrs:
        frame.attrs[STORED] = data.attrs[STORED]
    return frame


def has_column(data: pd.DataFrame, column: Hashable) -> bool:
    """Whether `as_frame` would find it."""
    known = [*data.columns, *filter(None, data.index.names)]
    return all(part in known for part in keys.parts_of(column, known))


def _column(data: pd.DataFrame, column: Hashable, name: str) -> Any:
    if column in data.columns:
        if isinstance(data[column], pd.DataFrame):
            raise DataError(f"{name} has several columns named {column!r}. Rename all but one.")
        return data[column].array
    if column is not None and column in data.index.names:
        return data.index.get_level_values(column).array
    known = [*data.columns, *(own for own in data.index.names if own not in (None, LINE))]
    if len(parts := keys.parts_of(column, known)) > 1:
        frame = as_frame(data, parts, name).reset_index(drop=True)
        if column == keys.TIME_JOINT.join(map(str, parts)):
            frame = pd.DataFrame({part: stored_numbers(frame[part]) for part in parts})
        return keys.joined(str(column), frame).array
    years = [own for own in known if re.match(r"[^\W\d]*[ _.]?(19|20)\d\d", str(own))]
    reshape = " For a column per period, read the file with wide=True." * (len(years) > 1)
    raise DataError(
        f"{name} has no column {column!r}.{suggestion(column, known)} "
        f"Its columns are {listing(known, 12)}.{reshape}"
    )


def as_names(names: Columns) -> tuple[Hashable, ...]:
    """One column name, several or none, as a tuple."""
    if names is None:
        return ()
    return tuple(names) if isinstance(names, Iterable) and not isinstance(names, str) else (names,)


def describe_rows(column: pd.Series, bad: Any) -> str:
    """'2 rows (4, 17)' for the rows where `bad` holds, or '2 lines (6, 19)' of a file."""
    rows = column.index[np.asarray(bad)]
    return f"{counted(len(rows), 'line' if rows.name == LINE else 'row')} ({listing(rows)})"


def factorize_labels(column: pd.Series) -> tuple[np.ndarray, pd.Index]:
    """The sorted distinct labels of a key column, and each row's position among them."""
    codes, uniques = pd.factorize(column)
    is_plain = uniques.dtype in (np.int64, np.float64)
    labels = pd.Index(uniques if is_plain else list(uniques), name=column.name, tupleize_cols=False)
    texts = () if is_plain else enumerate(labels)
    blank = [i for i, label in texts if isinstance(label, str) and not label.strip()]
    missing = np.isin(codes, [-1, *blank])
    if missing.any():
        raise DataError(
            f"Column {column.name!r} is empty in {describe_rows(column, missing)}. "
            "Fill it in, or drop those rows."
        )
    order = label_order(labels)
    return np.argsort(order)[codes], labels[order]


def label_order(labels: pd.Index) -> np.ndarray:
    """The positions that sort the labels."""
    try:
        return labels.argsort()
    except TypeError:  # Numbers mixed with text.
        return labels.astype(str).argsort()


def match_labels(labels: pd.Index, units: pd.Index, what: str, remedy: str) -> np.ndarray:
    """Each unit's position among `labels`, which must be the same set.

    Files turn numbers into text, so 7 matches "7" where the labels do not match as they are.
    """
    if not labels.isin(units).all():
        labels, units = (pd.Index([as_text(label) for label in side]) for side in (labels, units))
    problems = {
        "repeat": labels[labels.duplicated()].append(units[units.duplicated()]),
        "lack": units.difference(labels, sort=False),
        "have the unknown": labels.difference(units, sort=False),
    }
    found = [
        f"{verb} {listing(map(repr, wrong))}" for verb, wrong in problems.items() if len(wrong)
    ]
    if found:
        raise DataError(f"{what} do not match the data: they {', and '.join(found)}. {remedy}")
    return labels.get_indexer(units)


def numbers(column: pd.Series) -> np.ndarray:
    """The column as floats, with NaN for empty cells. Text and infinities are refused."""
    column = stored_numbers(column)
    if column.dtype.kind in "mMc":
        raise DataError(f"Column {column.name!r} holds {column.dtype}. Convert it to real numbers.")
    if column.dtype.kind in "biuf":
        values = column.to_numpy(dtype=float, na_value=np.nan)
    else:
        values, text = _parse_numbers(column)
        if text.any():
            # One bad cell leaves a file's whole column as text, $1,200 and NA included.
            is_bad = text & ~column.astype(object).map(_is_excused).to_numpy(bool)
            text = is_bad if is_bad.any() else text
            raise DataError(
                f"Column {column.name!r} must hold numbers, but has text such as "
                f"{listing(map(repr, column[text].unique()), 3)} in {describe_rows(column, text)}. "
                "Correct those cells, or leave them empty."
            )
    if np.isinf(values).any():
        raise DataError(
            f"Column {column.name!r} is infinite in {describe_rows(column, np.isinf(values))}, "
            "perhaps from the log of zero. Correct those cells, or leave them empty."
        )
    return values


def _is_excused(cell: Any) -> bool:
    return str(cell).strip() in MISSING or is_number(str(cell).strip())


def _parse_numbers(column: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """The numbers in a column of objects, and which filled cells are not numbers."""
    parsed = pd.to_numeric(column.astype(object), errors="coerce")
    values = parsed.to_numpy(dtype=float, na_value=np.nan)
    return values, np.isnan(values) & column.notna().to_numpy()


def check_columns(columns: int, rows: int, what: str) -> None:
    """Refuse more regressors than the rows or the memory can bear, before they are built."""
    what = f"{what} gives {counted(columns, 'regressor')} for {counted(rows, 'row')}"
    remedy = "Leave it out, or use fewer categories. If it names the units, pass it as the unit."
    if columns > MANY_COLUMNS and columns >= rows - 1:
        raise DataError(f"{what}. {remedy}")
    check_memory(8.0 * REGRESSOR_COPIES * columns * (rows + columns), f"{what}, which", remedy)


def holds_codes(column: pd.Series) -> bool:
    """Whether it is text that is all whole numbers, such as "1" to "4"."""
    if column.dtype.kind != "O" or isinstance(column.dtype, pd.CategoricalDtype):
        return False
    cells = (cell for cell in column.dropna().unique() if not is_empty_mark(cell))
    return all(isinstance(cell, str) and re.fullmatch(r"-?\d+", cell) for cell in cells)


def _has_numbers(column: pd.Series) -> bool:
    """Whether any cell is a number, even one dressed like "1,234" or "5%"."""
    dressed = column.dropna().astype(str).str.fullmatch(r"[\s$€£(+-]*\d[\d.,\s]*[%)]?").any()
    return bool(dressed) or not np.isnan(_parse_numbers(column)[0]).all()


@dataclass(frozen=True)
class Covariate:
    """How one column becomes regressors, kept so that later data are coded alike.

    A categorical column has `levels`, and a dummy for each but the first.
    """

    column: Hashable
    levels: tuple[Any, ...] | None = None

    @classmethod
    def of(cls, column: pd.Series) -> "Covariate":
        """Categoricals, words and codes are dummy-coded; text among numbers is an error later."""
        if isinstance(column.dtype, pd.CategoricalDtype):
            levels = tuple(column.cat.remove_unused_categories().cat.categories)
        elif column.dtype.kind in "biufmMc" or (_has_numbers(column) and not holds_codes(column)):
            return cls(column.name)
        else:
            levels = levels_of_text(column)
        if len(levels) < 2:
            raise DataError(f"Column {column.name!r} is constant or empty. Remove it.")
        check_columns(
            len(levels) - 1, len(column), f"Column {column.name!r}, with a dummy per level,"
        )
        return cls(column.name, levels)

    def including(self, frame: pd.DataFrame) -> "Covariate":
        """With the further levels of these rows after its own, if a new model would take them."""
        if self.levels is None:
            return self
        column, known = frame[self.column], {*map(as_text, self.levels)}
        cells = without_empty_marks(column, self.levels).dropna().unique().tolist()
        new = [cell for cell in cells if cell not in self.levels and as_text(cell) not in known]
        if not new:
            return self
        if not isinstance(column.dtype, pd.CategoricalDtype):
            texts = pd.Series([as_text(level) for level in (*self.levels, *new)], name=self.column)
            if Covariate.of(texts).levels is None:  # Such as a flag among words.
                return self
        return Covariate(self.column, (*self.levels, *sorted(new, key=as_text)))

    @property
    def names(self) -> list[str]:
        """The regressors' names, such as 'region[south]'."""
        if self.levels is None:
            return [str(self.column)]
        return [f"{self.column}[{level}]" for level in self.levels[1:]]

    def encode(self, frame: pd.DataFrame) -> np.ndarray:
        """(regressor, row), with NaN for empty cells."""
        column = frame[self.column]
        if self.levels is None:
            return numbers(column)[None]
        column = without_empty_marks(column, self.levels)
        places, cells = pd.factorize(column)
        # A file turns the code "1" into a number, and may turn a number into text.
        known: dict[Any, int] = {as_text(level): code for code, level in enumerate(self.levels)}
        exact = pd.Index(self.levels, dtype=object).get_indexer(cells)
        found = np.where(exact < 0, [known.get(as_text(cell), -1) for cell in cells], exact)
        codes = np.append(found, -1)[places]
        unknown = (codes < 0) & column.notna().to_numpy()
        if unknown.any():
            raise DataError(
                f"Column {self.column!r} has values that the model has not seen: "
                f"{listing(column[unknown].unique())}. It knows {listing(self.levels, 12)}."
            )
        return np.where(codes < 0, np.nan, codes == np.arange(1, len(self.levels))[:, None])
