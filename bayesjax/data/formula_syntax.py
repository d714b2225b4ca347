"""The parts of a model formula. `formulaic` reads all but the group term, `(1 + x | unit)`."""

import ast
import re
from typing import Any, NamedTuple

from bayesjax.data.frames import as_pandas
from bayesjax.errors import listing

EXAMPLE = "'y ~ x + np.log(z)'"
QUOTED = r"`[^`]*`|'[^']*'|\"[^\"]*\""
# In a `skeleton`, with each opening bracket that might be its own.
_GROUP_TERM = re.compile(
    r"(?<=[~+])(?=(?P<term>\s*\((?P<inside>[^|]*)\|\s*(?P<groups>_+(\s*/\s*_+)?)\s*\))\s*(\+|$))"
)


class Parts(NamedTuple):
    """A formula's terms, as `formulaic` holds them, without the intercept."""

    outcome: Any  # a factor
    common: list[Any]
    varying: list[Any]
    group: str | None
    outer: str | None = None  # the state of (1 | state/county)

    @property
    def factors(self) -> list[Any]:
        """Of all terms on the right."""
        return [factor for term in [*self.common, *self.varying] for factor in term.factors]


def parse(text: str) -> Parts:
    """Nothing is evaluated here. A term both inside and outside the group term varies."""
    text = with_powers(text)
    rest, inside, groups = _split_group(text)
    tilde = skeleton(rest).find("~")
    left, right = rest[: max(tilde, 0)], rest[tilde + 1 :]
    outcome = _terms(text, f"0 + {left}") if left.strip() else []
    if len(outcome) != 1 or len(outcome[0].factors) != 1:
        raise ValueError(f"The formula {text!r} needs one outcome before a ~, as in {EXAMPLE}.")
    common, varying = (_with_intercept(text, side) for side in (right, inside))
    common = [term for term in common if term not in varying]
    if len(groups) > 1 and varying:
        raise ValueError(
            f"In {text!r}, coefficients can vary by {groups[1]!r} but not by {groups[0]!r}. Write "
            f"({inside.strip()} | {groups[1]}), and pass groups={groups[0]!r}."
        )
    return Parts(
        outcome[0].factors[0], common, varying, groups[-1] if groups else None, *groups[:-1]
    )


def with_powers(text: str) -> str:
    """R's ^ as Python's **. Python's own ^ is an exclusive or, which binds less tightly."""
    if not isinstance(text, str):
        raise ValueError(f"formula must be text such as {EXAMPLE}, not {type(text).__name__}.")
    return re.sub(rf"{QUOTED}|\^", lambda own: "**" if own[0] == "^" else own[0], text)


def with_other_columns(text: str, data: Any, keys: list[Any]) -> str:
    """A dot on the right stands for all columns but the outcome's, the group and the `keys`."""
    text = with_powers(text)
    if (place := skeleton(text).find(".")) < 0:
        return text
    parts = parse(f"{text[:place]}_{text[place + 1 :]}")
    taken = [own for key in keys for own in (key if isinstance(key, list | tuple) else [key])]
    taken += [parts.group, parts.outer, *names_in([parts.outcome])]
    others = [f"`{name}`" for name in as_pandas(data) if name not in taken]
    return f"{text[:place]}({' + '.join(others) or 1}){text[place + 1 :]}"


def term_name(text: str) -> str:
    """A term as `formulaic` writes it, or else the text as it is."""
    try:
        (term,) = _terms(text, f"0 + {with_powers(text)}")
    except ValueError:
        return text
    return str(term)


def skeleton(text: str) -> str:
    """The formula's own operators and brackets, with every name, number and call as underscores."""
    from formulaic.parser.algos.tokenize import tokenize

    try:
        tokens = list(tokenize(text))
    except Exception as error:
        raise _unreadable(text, error) from error
    characters = list(re.sub("[`}]", "_", text))  # A token's span lacks its closing mark.
    for token in tokens:
        if token.kind not in (token.Kind.OPERATOR, token.Kind.CONTEXT) and token.token != ".":
            for place in range(token.source_start, token.source_end + 1):
                characters[place] = "_"
    return "".join(characters)


def group_term(bones: str) -> re.Match[str] | None:
    """Where a `skeleton` has (inside | groups) as a whole term."""
    matches = _GROUP_TERM.finditer(bones)
    closed = [match for match in matches if match["term"].count("(") == match["term"].count(")")]
    return closed[-1] if closed else None


def names_in(factors: list[Any], with_functions: bool = False) -> set[str]:
    """The columns and constants that the factors mention."""
    found = set()
    for factor in factors:
        if factor.eval_method is factor.EvalMethod.LOOKUP:
            found.add(factor.expr)
        elif factor.eval_method is factor.EvalMethod.PYTHON:
            quoted = r"`([^`]*)`|\bQ\([\'\"](.*?)[\'\"]\)"
            found |= {"".join(groups) for groups in re.findall(quoted, factor.expr)}
            tree = ast.parse(re.sub(r"`[^`]*`", "_", factor.expr), mode="eval")
            found |= {node.id for node in value_names(tree)}
            found |= {node.id for node in called_names(tree)} if with_functions else set()
    return found


def called_names(tree: ast.AST) -> list[ast.Name]:
    """The functions, and the `np` of np.log(x). A column of such a name is another thing."""
    calls = [node.func for node in ast.walk(tree) if isinstance(node, ast.Call)]
    owners = [own.value for own in calls if isinstance(own, ast.Attribute)]
    modules = [own for own in owners if isinstance(own, ast.Name) and own.id == "np"]
    return [own for own in calls if isinstance(own, ast.Name)] + modules


def value_names(tree: ast.AST) -> list[ast.Name]:
    """All other names."""
    called = called_names(tree)
    return [own for own in ast.walk(tree) if isinstance(own, ast.Name) and own not in called]


def _split_group(text: str) -> tuple[str, str, list[str]]:
    """The formula without its group term, that term's left side, and its nested groups."""
    if "|" not in (bones := skeleton(text)):
        return text, "1", []
    if bones.count("|") > 1 or (found := group_term(bones)) is None:
        raise ValueError(
            f"The formula {text!r} may add one group term, written like (1 + x | unit) or "
            "(1 | group/unit). Fixed effects are set by the model's switches, and not after a bar."
        )
    names = re.compile("_+").finditer(bones, *found.span("groups"))
    groups = [text[name.start() : name.end()].strip("`") for name in names]
    rest = f"{text[: found.start()]} 1{text[found.end('term') :]}"
    return rest, text[found.start("inside") : found.end("inside")], groups


def _terms(text: str, side: str) -> list[Any]:
    import formulaic

    try:
        terms = formulaic.Formula(side, _ordering="none")
    except Exception as error:
        raise _unreadable(text, error) from error
    if not isinstance(terms, formulaic.SimpleFormula):
        raise ValueError(f"The formula {text!r} must have one ~, as in {EXAMPLE}.")
    return list(terms)


def _with_intercept(text: str, side: str) -> list[Any]:
    terms = _terms(text, side)
    if len(others := [term for term in terms if term.degree]) == len(terms):
        raise ValueError(
            f"The formula {text!r} removes the intercept, but the model always has one or has "
            f"effects in its place. Write its terms alone: {listing(others, 12)}."
        )
    return others


def _unreadable(text: str, error: Exception) -> ValueError:
    return ValueError(f"Cannot read the formula {text!r}. {str(error).splitlines()[0]}")
