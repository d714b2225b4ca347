"""Model formulas: their terms become columns, for the fitted data and for any later frame."""

import math
import re
import sys
import warnings
from collections import ChainMap
from collections.abc import Hashable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayesjax.data.formula_syntax import Parts, names_in, parse, term_name, with_powers
from bayesjax.data.frames import (
    Covariate,
    as_frame,
    as_names,
    as_pandas,
    check_columns,
    describe_rows,
    has_column,
    holds_codes,
    numbers,
)
from bayesjax.data.lookalikes import without_empty_marks
from bayesjax.data.stored import NOT_STORED
from bayesjax.errors import DataError, listing


def callers_names() -> Mapping[str, Any]:
    """What the code that called our caller can see, such as its own functions."""
    frame = sys._getframe(2)
    return ChainMap(frame.f_locals, frame.f_globals)


@dataclass(frozen=True)
class Formula:
    """A formula with the columns that it was first applied to.

    What terms such as center(x) and C(region) learn from the data is learned again from those
    columns, so a file holds no object of `formulaic`.
    """

    text: str
    outcome: str
    terms: dict[str, tuple[str, ...]]  # the columns that each term gives
    inputs: tuple[str, ...]  # the data's columns behind those
    fitted: dict[str, tuple[pd.Index, pd.Index | None]]  # each column's values and categories
    totals: np.ndarray  # of the absolute values of the columns that were computed
    ordered: dict[str, pd.Index] = field(default_factory=dict)  # all categories of such columns
    # The user's functions and constants. None after loading: the text is then not to be trusted.
    namespace: dict[str, Any] | None = field(default=None, metadata=NOT_STORED)

    @classmethod
    def of(cls, text: str, data: Any, names: Mapping[str, Any]) -> "Formula":
        """Learn the terms from the data. `names` are those that the user's code can see."""
        parts, data = parse(text), as_pandas(data)
        outcome, inputs = (
            _sources([parts.outcome], data, names),
            _sources(parts.factors, data, names),
        )
        if shared := [name for name in outcome if name in inputs and name == parts.outcome.expr]:
            raise DataError(
                f"{shared[0]!r} is on both sides of the formula. Write lag({shared[0]})."
            )
        frame = as_frame(data, [*outcome, *inputs])
        ordered = {
            name: own.cat.categories
            for name, own in frame.items()
            if getattr(own.dtype, "ordered", False)
        }
        frame = _typed(frame, parts)
        fitted = {name: _plain(frame[name]) for name in frame}
        draft = cls(text, str(parts.outcome.expr), {}, tuple(inputs), fitted, np.zeros(0), ordered)
        draft = draft.trusted(names)
        draft._check_size()
        values = draft._computed(frame)
        draft._check_row_by_row(frame, values)
        terms = {str(term): tuple(own.columns) for term, own in draft._by_term(frame).items()}
        return replace(draft, terms=terms, totals=values.abs().sum().to_numpy())

    def trusted(self, names: Mapping[str, Any]) -> "Formula":
        """One that may be evaluated, with those of the user's names that it mentions."""
        parts = parse(self.text)
        used = names_in([parts.outcome, *parts.factors], with_functions=True)
        return replace(
            self,
            namespace={
                name: names[name]
                for name in used
                if name in names and (name not in self.fitted or callable(names[name]))
            },
        )

    def comparable(self) -> "Formula":
        """The model's own arrays tell whether the data are the same, in any order of the rows."""
        return replace(self, fitted={}, totals=np.zeros(0), ordered={}, text=with_powers(self.text))

    def columns(self, names: Any = None) -> list[Hashable]:
        """The columns that some terms give, or that all do. Other names stay as they are."""
        names = self.terms if names is None else as_names(names)
        return [
            own
            for name in names
            for own in self.terms.get(str(name)) or self.terms.get(term_name(str(name)), (name,))
        ]

    def levels_of(self, name: str) -> pd.Index | None:
        """Those of an input that is a category, or that C() makes one."""
        values, levels = self.fitted[name]
        if levels is None and re.search(rf"\bC\(\s*{re.escape(name)}\s*[,)]", self.text):
            return values.dropna().unique().sort_values()
        return levels

    def coded(self, column: pd.Series) -> np.ndarray:
        """An input as numbers: a category's places, or a date's seconds."""
        values, levels = self.fitted[str(column.name)]
        if levels is not None:
            dummies = Covariate(column.name, tuple(levels)).encode(column.to_frame())
            return np.arange(1, len(levels)) @ dummies
        if values.dtype.kind in "mM":
            return ((column - values.min()) / pd.Timedelta(seconds=1)).to_numpy(float)
        return numbers(column)

    def decoded(self, name: str, codes: np.ndarray) -> Any:
        """The other way round."""
        values, levels = self.fitted[name]
        if levels is not None:
            return pd.Categorical.from_codes(np.nan_to_num(codes, nan=-1).astype(int), levels)
        if values.dtype.kind in "mM":
            return values.min() + pd.to_timedelta(codes, "s")
        return codes if np.isnan(codes).any() or (codes % 1).any() else codes.astype(values.dtype)

    def with_terms(
        self, data: Any, name: str = "data", refuses_unseen: bool = True
    ) -> pd.DataFrame:
        """A copy of the frame with a column for each term, and for the outcome unless `future`.

        Unless it `refuses_unseen` categories, they count as missing.
        """
        data, has_outcome = as_pandas(data, name), name != "future"
        wanted = [*self.columns(), *[self.outcome] * has_outcome]
        if not (wanted := [column for column in wanted if column not in self.fitted]):
            return data
        if self.namespace is None:
            raise ValueError(
                f"This fit was read from a file, and {name}= needs its formula {self.text!r}, "
                "which can run any code. If you trust it, open the file with "
                "bayesjax.load(path, evaluate_formula=True), or pass your model as model=."
            )
        if not np.allclose(
            (known := self._computed(self._frame)).abs().sum(), self.totals, rtol=1e-6
        ):
            raise DataError(
                f"The formula {self.text!r} no longer gives the fitted values. Define its "
                "functions and constants as they were when the model was built, or fit it again."
            )
        frame = as_frame(data, list(self.fitted) if has_outcome else self.inputs, name)
        for column in frame:
            if self.fitted[column][0].dtype.kind in "iuf" and self.fitted[column][1] is None:
                frame[column] = (
                    frame[column] if _is_plain_number(frame[column]) else numbers(frame[column])
                )
        values = self._beside_fitted(frame, known, has_outcome, refuses_unseen)
        return data.assign(**{str(column): values[column].to_numpy() for column in wanted})

    def with_levels_of(self, data: Any) -> "Formula":
        """With a dummy for each further level of these data, if the old columns stay the same."""
        fitted = dict(self.fitted)
        for name in self.inputs:
            column = self._frame[name]
            if re.search(rf"\bC\(\s*{re.escape(name)}\b", self.text):
                column = column.astype("category")
            if isinstance(column.dtype, pd.CategoricalDtype):
                old = Covariate(name, tuple(column.cat.categories))
                if (new := old.including(as_frame(data, [name], "rows"))) != old:
                    fitted[name] = _plain(column.cat.set_categories(new.levels))
        if self.namespace is None or all(fitted[name] is self.fitted[name] for name in fitted):
            return self
        wider = replace(self, fitted=fitted)
        before, after = self._computed(self._frame), wider._computed(wider._frame)
        is_same = np.allclose(after.reindex(columns=before.columns), before, equal_nan=True)
        is_same &= np.allclose(before.abs().sum(), self.totals, rtol=1e-6)
        if not is_same or after.drop(columns=before.columns).any(axis=None):
            return self
        blocks = wider._by_term(wider._frame).items()
        terms = {str(term): tuple(block.columns) for term, block in blocks}
        return replace(wider, terms=terms, totals=after.abs().sum().to_numpy())

    def _beside_fitted(
        self, frame: pd.DataFrame, known: pd.DataFrame, has_outcome: bool, refuses_unseen: bool
    ) -> pd.DataFrame:
        """Computed after the fitted rows, so that t - t.min() has their constant, or is refused."""
        fitted, joined = self._frame, {}
        for name, column in frame.items():
            if isinstance(fitted[name].dtype, pd.CategoricalDtype):
                levels = fitted[name].cat.categories.astype(object)
                values = pd.concat(
                    [fitted[name].astype(object), without_empty_marks(column, levels)]
                )
                levels = levels.append(
                    pd.Index(values.dropna().unique(), object).difference(levels, sort=False)
                )
                joined[name] = pd.Categorical(values, levels)
            else:
                joined[name] = pd.concat([fitted[name], column], ignore_index=True).array
        rows = pd.RangeIndex(len(fitted)).append(frame.index).rename(frame.index.name)
        values = self._computed(pd.DataFrame(joined, rows), has_outcome, refuses_unseen)
        _check_same(values[: len(fitted)], known[values.columns])
        return values[len(fitted) :]

    def _check_size(self) -> None:
        """Sparse factors tell how many columns a term has, at the cost of one."""
        import formulaic
        from formulaic.parser.types import Term

        def width(factor: Any) -> int:
            own = formulaic.SimpleFormula([Term([factor])])
            spec = formulaic.ModelSpec(formula=own, na_action="ignore", output="sparse")
            is_categorical = (
                factor.expr.startswith("C(")
                or self.fitted.get(factor.expr, (0, None))[1] is not None
            )
            return self._matrix(spec, self._frame)[0].shape[1] - 1 if is_categorical else 1

        widths = {factor: width(factor) for factor in self._parts.factors}
        for term in [*self._parts.common, *self._parts.varying]:
            columns = math.prod(widths[factor] for factor in term.factors)
            check_columns(columns, len(self._frame), f"The term {str(term)!r}")

    @cached_property
    def _parts(self) -> Parts:
        return parse(self.text)

    @cached_property
    def _frame(self) -> pd.DataFrame:
        return pd.DataFrame({
            name: values if levels is None else pd.Categorical.from_codes(values, levels)
            for name, (values, levels) in self.fitted.items()
        })  # fmt: skip

    @cached_property
    def _specs(self) -> tuple[Any, Any, list[Any]]:
        """For the terms, for the outcome, and for the dummies of each categorical factor alone."""
        import formulaic
        from formulaic.parser.types import Factor, Term

        def learned(terms: list[Any]) -> Any:
            formula = formulaic.SimpleFormula(terms, _ordering="none")
            spec = formulaic.ModelSpec(formula=formula, na_action="ignore")
            # Means and knots come from complete rows, and levels from all.
            complete = self._frame.dropna(
                subset=self._inputs_of(f for t in terms for f in t.factors)
            )
            state = self._matrix(spec, complete)[0].model_spec.transform_state
            return self._matrix(spec.update(transform_state=state), self._frame)[0].model_spec

        parts, one = self._parts, Term([Factor("1", eval_method="literal")])
        # Main effects come first, so that interactions are coded against them.
        terms = learned([one, *sorted([*parts.common, *parts.varying], key=lambda t: t.degree)])
        categorical = {factor: None for factor in parts.factors if factor in terms.factor_contrasts}
        return terms, learned([Term([parts.outcome])]), [learned([Term([f])]) for f in categorical]

    def _inputs_of(self, factors: Any) -> list[str]:
        return [name for name in names_in(list(factors)) if name in self.fitted]

    def _matrix(self, spec: Any, frame: pd.DataFrame) -> tuple[Any, dict[str, np.ndarray]]:
        """Also the rows in which each computed factor rests on an empty cell."""
        from bayesjax.data.formula_factors import Factors

        with _blaming(self.text):
            factors = Factors(frame.reset_index(drop=True), self.namespace or {}, self.ordered)
            return factors.get_model_matrix(spec), factors.unknown

    def _by_term(self, frame: pd.DataFrame, refuses_unseen: bool = True) -> dict[Any, pd.DataFrame]:
        """Each term's columns, empty where one of its factors is."""
        spec, _, dummies = self._specs
        matrix, is_empty = self._matrix(spec, frame)
        matrix = pd.DataFrame(matrix, dtype=float)
        for own in dummies:
            (factor,) = own.formula[0].factors
            no_level = ~(np.asarray(self._matrix(own, frame)[0]) != 0).any(axis=1)
            if refuses_unseen:
                self._check_defined(factor, frame, no_level, "a level that the model has not seen")
            is_empty[factor.expr] = no_level | is_empty.get(factor.expr, False)
        blocks = {}
        for term in [*self._parts.common, *self._parts.varying]:
            block = matrix.iloc[:, spec.term_indices[term]].copy()
            lacks = np.any(
                [is_empty.get(own.expr, np.zeros(len(block), bool)) for own in term.factors], 0
            )
            self._check_finite(term, frame, block, lacks)
            block.loc[lacks] = np.nan
            blocks[term] = block
        return blocks

    def _computed(
        self, frame: pd.DataFrame, has_outcome: bool = True, refuses_unseen: bool = True
    ) -> pd.DataFrame:
        blocks = self._by_term(frame, refuses_unseen)
        if has_outcome and self.fitted.get(self.outcome, (None, None))[1] is None:
            spec = self._specs[1]
            if spec.factor_contrasts or len(spec.column_names) != 1:
                raise DataError(f"The outcome {self.outcome!r} must be one column of numbers.")
            own, is_empty = self._matrix(spec, frame)
            own = pd.DataFrame(own, dtype=float).set_axis([self.outcome], axis=1)
            lacks = is_empty.get(self.outcome, np.zeros(len(own), bool))
            self._check_finite(spec.formula[0], frame, own, lacks)
            blocks[spec.formula[0]] = own.mask(lacks[:, None])
        return pd.concat([pd.DataFrame(index=range(len(frame))), *blocks.values()], axis=1)

    def _check_finite(
        self, term: Any, frame: pd.DataFrame, block: pd.DataFrame, lacks: np.ndarray
    ) -> None:
        is_wrong = ~np.isfinite(block.to_numpy()).all(axis=1) & ~lacks
        self._check_defined(term, frame, is_wrong, "no finite value")

    def _check_defined(self, term: Any, frame: pd.DataFrame, is_empty: Any, fault: str) -> None:
        """A term may be empty only where one of its columns is."""
        inputs = frame[sorted(self._inputs_of(getattr(term, "factors", [term])))]
        if (wrong := is_empty & inputs.notna().all(axis=1).to_numpy()).any():
            values = listing(f"{name} = {value}" for name, value in inputs[wrong].iloc[0].items())
            raise DataError(
                f"The term {str(term)!r} has {fault} in {describe_rows(frame.iloc[:, 0], wrong)}, "
                f"such as where {values}. Correct those cells, or leave them empty."
            )

    def _check_row_by_row(self, frame: pd.DataFrame, values: pd.DataFrame) -> None:
        """A term that reads other rows would mix up units, and mean something else in new data."""
        rows = np.random.default_rng(0).permutation(len(frame))[: len(frame) // 2 + 1]
        _check_same(self._computed(frame.iloc[rows]), values.iloc[rows])


def _check_same(again: pd.DataFrame, values: pd.DataFrame) -> None:
    is_same = np.isclose(again, values, rtol=1e-9, atol=1e-12, equal_nan=True)
    if not is_same.all():
        raise _reads_other_rows(values.columns[~is_same.all(axis=0)][0])


def _reads_other_rows(term: Any) -> DataError:
    return DataError(
        f"The term {str(term)!r} depends on other rows of the data. Use center() or scale() to "
        "standardise, and the model's switches for lags; or make it a column yourself."
    )


def _sources(factors: list[Any], data: pd.DataFrame, names: Mapping[str, Any]) -> list[str]:
    """The data's columns that the factors use."""
    bare = {own.expr for own in factors if own.eval_method is own.EvalMethod.LOOKUP}
    for factor in factors:
        if re.search(r"(^|\W)lag\(|\.(shift|diff|pct_change)\(", factor.expr):
            raise _reads_other_rows(factor)
    for name in sorted(names_in(factors)):
        is_vector = getattr(names.get(name), "shape", None) == (len(data),)
        if is_vector and not has_column(data, name):
            raise DataError(
                f"The formula uses {name!r}, which is not a column of the data, so its rows could "
                "be matched only by position. Make it a column."
            )
    return sorted(name for name in names_in(factors) if name in bare or has_column(data, name))


def _typed(frame: pd.DataFrame, parts: Parts) -> pd.DataFrame:
    """Text is read as it is for any covariate, unless the formula treats it as text."""
    factors = parts.factors
    as_text = names_in([own for own in factors if re.search(r"^C\(|[\'\"]|\.str\.", own.expr)])
    computed = names_in([term for term in factors if term.eval_method is term.EvalMethod.PYTHON])
    computed_codes = [name for name in frame if name in computed and holds_codes(frame[name])]
    for name, column in frame.items():
        if name == parts.outcome.expr:
            frame[name] = _as_outcome(column)
        elif column.dtype.kind in "mM" or _is_plain_number(column):
            continue
        elif name in as_text and column.dtype.kind not in "biuf":
            frame[name] = column.astype("category").cat.remove_unused_categories()
        elif name in computed_codes or (levels := Covariate.of(column).levels) is None:
            frame[name] = numbers(column)
        else:
            frame[name] = pd.Categorical(without_empty_marks(column, levels), levels)
    return frame


def _as_outcome(column: pd.Series) -> Any:
    """Text is left to the model, for which it may be the labels of a discrete outcome."""
    try:
        return numbers(column)
    except DataError:
        return column.astype("category")


def _is_plain_number(column: pd.Series) -> bool:
    return isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf"


def _plain(column: pd.Series) -> tuple[pd.Index, pd.Index | None]:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return pd.Index(column.cat.codes.to_numpy()), column.cat.categories
    return pd.Index(column.astype(float) if column.dtype.kind == "f" else column), None


@contextmanager
def _blaming(text: str) -> Iterator[None]:
    """Values that a term cannot take are named afterwards, in the place of these warnings."""
    from formulaic.errors import FormulaicError

    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            yield
    except (FormulaicError, TypeError, ValueError) as error:
        raise DataError(f"Cannot compute the formula {text!r}. {error}") from error
