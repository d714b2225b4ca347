"""The parts of a model formula. `formulaic` reads all but the group term, `(1 + x | unit)`."""

import ast
import re
from typing import Any, NamedTuple

from bayesjax.errors import listing

EXAMPLE = "'y ~ x + np.log(z)'"


class Parts(NamedTuple):
    """A formula's terms, as `formulaic` holds them, without the intercept."""

    outcome: Any  # a factor
    common: list[Any]
    varying: list[Any]
    group: str | None

    @property
    def factors(self) -> list[Any]:
        """Of all terms on the right."""
        return [factor for term in [*self.common, *self.varying] for factor in term.factors]


def parse(text: str) -> Parts:
    """Nothing is evaluated here. A term both inside and outside the group term varies."""
    from formulaic.parser.algos.tokenize import tokenize

    if not isinstance(text, str):
        raise ValueError(f"formula must be text such as {EXAMPLE}, not {type(text).__name__}.")
    try:
        tokens = list(tokenize(text))
    except Exception as error:
        raise _unreadable(text, error) from error
    rest, inside, group = _split_group(text, tokens)
    left, tilde, right = _sides(rest)
    outcome = _terms(text, f"0 + {left}") if tilde and left.strip() else []
    if len(outcome) != 1 or len(outcome[0].factors) != 1:
        raise ValueError(f"The formula {text!r} needs one outcome before a ~, as in {EXAMPLE}.")
    common, varying = (_with_intercept(text, side) for side in (right, inside))
    common = [term for term in common if term not in varying]
    return Parts(outcome[0].factors[0], common, varying, group)


def names_in(factors: list[Any]) -> set[str]:
    """All that the factors mention: columns, functions and constants."""
    found = set()
    for factor in factors:
        if factor.eval_method is factor.EvalMethod.LOOKUP:
            found.add(factor.expr)
        elif factor.eval_method is factor.EvalMethod.PYTHON:
            quoted = r"`([^`]*)`|\bQ\([\'\"](.*?)[\'\"]\)"
            found |= {"".join(groups) for groups in re.findall(quoted, factor.expr)}
            nodes = ast.walk(ast.parse(re.sub(r"`[^`]*`", "_", factor.expr), mode="eval"))
            found |= {node.id for node in nodes if isinstance(node, ast.Name)}
    return found


def _sides(text: str) -> tuple[str, str, str]:
    from formulaic.parser.algos.tokenize import tokenize

    for token in tokenize(text):
        if _is_operator(token, "~"):
            place = text.index("~", token.source_start)
            return text[:place], "~", text[place + 1 :]
    return text, "", ""


def _is_operator(token: Any, sign: str) -> bool:
    return token.kind is token.Kind.OPERATOR and sign in token.token


def _split_group(text: str, tokens: list[Any]) -> tuple[str, str, str | None]:
    """The formula without its group term, that term's left side, and its group."""
    bars = [place for place, token in enumerate(tokens) if _is_operator(token, "|")]
    if not bars:
        return text, "1", None
    bar, depth, opening = bars[0], 0, None
    for place in reversed(range(bar)):
        if tokens[place].kind is tokens[place].Kind.CONTEXT:
            depth += 1 if tokens[place].token == ")" else -1
            if depth < 0:
                opening = place
                break
    after = tokens[bar + 1 : bar + 4]
    if (
        len(bars) > 1
        or opening is None
        or tokens[bar].token != "|"
        or [token.token for token in after[1:2]] != [")"]
        or not (opening and tokens[opening - 1].token in ("~", "+"))
        or any(token.token != "+" for token in after[2:])
    ):
        raise ValueError(
            f"The formula {text!r} may add one group term, written like (1 + x | unit). Fixed "
            "effects are set by the model's switches, and not after a bar."
        )
    first, last = tokens[opening].source_start, after[1].source_start
    inside = text[first + 1 : text.index("|", tokens[bar].source_start)]
    return f"{text[:first]}1{text[last + 1 :]}", inside, after[0].token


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
