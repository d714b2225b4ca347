"""Evaluates a formula's factors for `formulaic`, so that their values depend on the data alone.

Not on how a column is stored, nor on what else is named C or I; and missing stays missing.
"""

import ast
import re
from collections.abc import Mapping
from functools import reduce
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
from formulaic.materializers import PandasMaterializer
from formulaic.transforms import TRANSFORMS
from formulaic.utils.layered_mapping import LayeredMapping
from formulaic.utils.stateful_transforms import stateful_eval
from interface_meta import override

from bayesjax.data.formula_syntax import QUOTED, called_names, value_names

_SYNTAX = ("C", "I", "Q")
# These are how a user says what a missing value is to become.
_FILLS = re.compile(r"(is|not)(na|nan|null)|isfinite|fillna|nan_to_num|fm(ax|in)|combine_first")


class Factors(PandasMaterializer):
    """For one frame. `unknown` then has the rows in which each factor rests on an empty cell."""

    def __init__(
        self, frame: pd.DataFrame, names: Mapping[str, Any], ordered: Mapping[str, pd.Index]
    ) -> None:
        super().__init__(frame, context={})
        self._names, self._ordered = names, ordered
        self.unknown: dict[str, np.ndarray] = {}

    @override
    def _evaluate(self, expr: str, metadata: Any, spec: Any) -> tuple[Any, set[Any]]:
        tree, columns, others = self._resolved(expr)
        _check_precedence(tree)

        def value(node: ast.AST, as_floats: bool) -> Any:
            typed = {alias: self._widened(own, as_floats, tree) for alias, own in columns.items()}
            scope = LayeredMapping(LayeredMapping(typed, name="data"), others, TRANSFORMS)
            return stateful_eval(ast.unparse(node), scope, {}, spec.transform_state, spec)

        def evaluated(node: ast.AST) -> Any:
            """Integers overflow, so they serve only as categories and where nothing else will."""
            if not ast.unparse(node).startswith("C("):
                try:
                    if not self._is_categorical(found := value(node, as_floats=True)):
                        return found
                except (TypeError, IndexError, KeyError, ValueError):
                    pass
            return value(node, as_floats=False)

        def unknown(node: ast.AST) -> Any:
            if isinstance(node, ast.Name):
                return node.id in columns and columns[node.id].isna().to_numpy()
            if _FILLS.fullmatch(_called(node)):
                return False
            if branches := _branches(node):
                condition, *sides = branches
                return unknown(condition) | np.where(evaluated(condition), *map(unknown, sides))
            return reduce(np.logical_or, map(unknown, ast.iter_child_nodes(node)), False)

        self.unknown[expr] = np.broadcast_to(unknown(tree), len(self.data))
        return evaluated(tree), set()

    @override
    def _lookup(self, name: str) -> tuple[Any, set[Any]]:
        values, variables = super()._lookup(name)
        is_number = isinstance(values, pd.Series) and values.dtype.kind in "iuf"
        return values.astype(np.float64) if is_number else values, variables

    def _resolved(self, expr: str) -> tuple[ast.AST, dict[str, pd.Series], dict[str, Any]]:
        """The expression with a name of its own for each column, and what its names stand for."""
        aliases = {name: f"_{name.encode().hex()}" for name in self.data}

        def unquoted(match: re.Match[str]) -> str:
            name = match[0][1:-1] if match[0].startswith("`") else match["name"]
            return match[0] if name is None else aliases.get(name, name)

        pattern = rf"\bQ\([\'\"](?P<name>.*?)[\'\"]\)|{QUOTED}"
        tree, others = ast.parse(re.sub(pattern, unquoted, expr), mode="eval").body, {}
        for node in called_names(tree):
            own = self._names.get(node.id)
            if node.id not in _SYNTAX and (callable(own) or isinstance(own, ModuleType)):
                others[node.id] = own
        for node in value_names(tree):
            if node.id in aliases:
                node.id = aliases[node.id]
            elif node.id in self._names:
                others[f"_own_{node.id}"], node.id = self._names[node.id], f"_own_{node.id}"
        used = {node.id for node in value_names(tree)}
        return tree, {own: self.data[name] for name, own in aliases.items() if own in used}, others

    def _widened(self, column: pd.Series, as_floats: bool, tree: ast.AST) -> pd.Series:
        kind = column.dtype.kind
        if kind == "f" or (as_floats and kind in "biu"):
            return column.astype(np.float64)
        if kind in "iu" and column.dtype != np.uint64:
            return column.astype(np.int64)
        if column.name in self._ordered and any(isinstance(n, ast.Compare) for n in ast.walk(tree)):
            return column.astype(object).astype(
                pd.CategoricalDtype(self._ordered[column.name], True)
            )
        return column


def _called(node: ast.AST) -> str:
    function = getattr(node, "func", None)
    return getattr(function, "attr", None) or getattr(function, "id", "")


def _branches(node: Any) -> list[ast.AST]:
    """The condition and the two sides of np.where(c, a, b), a.where(c, b) or b.mask(c, a)."""
    name = _called(node)
    if name == "where" and len(node.args) == 3:
        return node.args
    if name in ("where", "mask") and len(node.args) == 2 and isinstance(node.func, ast.Attribute):
        return [node.args[0], *[node.func.value, node.args[1]][:: 1 if name == "where" else -1]]
    return []


def _check_precedence(tree: ast.AST) -> None:
    """In R, x > 0 & d is (x > 0) & d. In Python it is x > (0 & d)."""

    def is_logical(node: ast.AST) -> bool:
        return isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr)

    def is_bit_mask(node: Any) -> bool:
        return isinstance(node.right, ast.Constant)

    for node in ast.walk(tree):
        if isinstance(node, ast.Compare) and (
            any(map(is_logical, node.comparators))
            or (is_logical(node.left) and not is_bit_mask(node.left))
        ):
            raise ValueError("Put each comparison in brackets, as in (x > 0) & (z < 1).")
