"""Fingerprints of one function, which comments, docstrings and layout leave as they are."""

import ast
import dis
import hashlib
import linecache
import sys
import warnings
from collections.abc import Iterator
from types import CodeType, FunctionType
from typing import Any

_LAYOUT = {"NOP", "EXTENDED_ARG"}
_REMARKS = {"annotation", "returns", "decorator_list", "name"}


def fingerprint(function: FunctionType) -> dict[str, Any]:
    """Of the instructions that run, which vary with Python; and of the source, if it is known."""
    instructions = _instructions(function.__code__)
    definition = _definition(function, instructions)
    return {
        "python": sys.implementation.cache_tag,
        "instructions": _digest(instructions),
        "source": definition and _digest(_syntax(definition)),
    }


def are_alike(first: dict[str, Any], second: dict[str, Any]) -> bool:
    """Whether two fingerprints agree, as far as they can be compared."""
    has_sources = first["source"] is not None and second["source"] is not None
    if has_sources and first["source"] == second["source"]:
        return True
    if first["python"] == second["python"]:
        return bool(first["instructions"] == second["instructions"])
    return not has_sources


def nested_code(code: CodeType) -> Iterator[CodeType]:
    """The code, and that of all the functions and comprehensions within it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from nested_code(constant)


def _instructions(code: CodeType) -> list[Any]:
    """With each jump's target counted in instructions, since line breaks add idle ones."""
    steps = [step for step in dis.get_instructions(code) if step.opname not in _LAYOUT]

    def argument(step: dis.Instruction) -> Any:
        if isinstance(step.argval, CodeType):
            return _instructions(step.argval)
        if step.opcode in dis.hasjrel:
            return sum(other.offset < step.argval for other in steps)
        if step.opname == "KW_NAMES":  # Python 3.11 does not look these up.
            return code.co_consts[step.arg or 0]
        if isinstance(step.argval, frozenset):
            return sorted(map(repr, step.argval))
        return step.argval

    parameters = code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]
    return [parameters, *((step.opname, argument(step)) for step in steps)]


def _definition(function: FunctionType, instructions: list[Any]) -> ast.AST | None:
    """The function's syntax tree, unless it has no file, or the file has been edited since."""
    code = function.__code__
    linecache.checkcache(code.co_filename)
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse("".join(linecache.getlines(code.co_filename, function.__globals__)))
            compiled = compile(tree, code.co_filename, "exec", dont_inherit=True)
    except (SyntaxError, ValueError):
        return None
    there = [part for part in nested_code(compiled) if part.co_firstlineno == code.co_firstlineno]
    definitions = [
        node
        for node in ast.walk(tree)
        if isinstance(node, ast.FunctionDef | ast.Lambda)
        and [*getattr(node, "decorator_list", []), node][0].lineno == code.co_firstlineno
    ]
    is_current = any(repr(_instructions(part)) == repr(instructions) for part in there)
    return definitions[0] if is_current and len(definitions) == 1 else None


def _syntax(node: Any) -> Any:
    """Without the empty fields, of which each version of Python has its own."""
    if isinstance(node, list):
        return [_syntax(item) for item in node if not _is_docstring(item)]
    if not isinstance(node, ast.AST):
        return node
    fields = {name: part for name, part in ast.iter_fields(node) if part not in (None, [])}
    if isinstance(node, ast.FunctionDef | ast.arg):
        fields = {name: part for name, part in fields.items() if name not in _REMARKS}
    return type(node).__name__, [(name, _syntax(fields[name])) for name in sorted(fields)]


def _is_docstring(node: Any) -> bool:
    return isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)


def _digest(content: Any) -> str:
    return hashlib.sha256(ascii(content).encode()).hexdigest()[:16]
