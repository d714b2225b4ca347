"""Terms such as `lag(w, 1)` and `lag(w, 0:2)`, which only a panel's periods can give a value."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from bayesjax.data.formula_syntax import QUOTED, parse, term_name, with_powers

_CALL = re.compile(rf"{QUOTED}|(?<![\w.])lag\s*\(")
_LAGS = re.compile(
    r",\s*(?:[kn]\s*=\s*)?(?:(-?\d+)\s*:\s*(\d+)|(?:c\(|\[)([\d\s,]+)[)\]]|(-?\d+))\s*$"
)


class WrittenLags(NamedTuple):
    """What a formula's `lag` terms said."""

    of_terms: dict[str, list[int]]
    of_outcome: list[int]
    bare: set[str]  # the terms that it also has without `lag`

    def as_switches(
        self, columns: Mapping[str, tuple[str, ...]], given: dict[str, Any]
    ) -> dict[str, Any]:
        """The switches, with `covariate_lag` and `lags`. `columns` are those of each term."""
        usual, found = given.get("covariate_lag", 0), {}
        for term, own in columns.items():
            for column in own:
                bare = usual.get(column, 0) if isinstance(usual, Mapping) else usual
                bare = list(bare) if isinstance(bare, list | tuple | range) else [bare]
                is_bare = term in self.bare or term not in self.of_terms
                found[column] = bare * is_bare + self.of_terms.get(term, [])
        count = len(self.of_outcome)
        if sorted(self.of_outcome) != list(range(1, count + 1)) or (
            count and given.get("lags", count) != count
        ):
            raise ValueError(
                f"The outcome's lags must run from 1 up, and agree with any lags=, but the formula "
                f"has {self.of_outcome}."
            )
        others = usual if isinstance(usual, Mapping) else {}
        return given | {"covariate_lag": {**others, **found}} | ({"lags": count} if count else {})


def split_lags(text: str) -> tuple[str, WrittenLags]:
    """The formula with each `lag` term as the term inside it, and what those said."""
    text, plain, without, done = with_powers(text), "", "", 0
    written, outcome = WrittenLags({}, [], set()), term_name(text.partition("~")[0])
    for call in _CALL.finditer(text):
        if not call[0].startswith("lag"):
            continue
        end = _closing(text, call.end())
        before, after = text[: call.start()].rstrip(), text[end + 1 :].lstrip()
        bare = re.sub(QUOTED, "", before)
        depth = bare.count("(") - bare.count(")")
        is_in_group = (
            depth == 1
            and re.search(r"[~+]\s*\([^()]*$", re.sub(r"\([^()]*\)", "", bare))
            and "|" in after
        )
        if (
            call.start() < done
            or before[-1:] not in "~+("
            or after[:1] not in "+|"
            or (depth and not is_in_group)
            or "~" not in before
        ):
            raise ValueError(
                f"In {text!r}, lag() must be a whole term on the right. Put any function or "
                "product inside it, as in lag(np.log(w), 1) or lag(w:k, 1)."
            )
        inner, lags = _term_and_lags(text[call.end() : end])
        is_outcome = term_name(inner) == outcome
        (
            written.of_outcome if is_outcome else written.of_terms.setdefault(term_name(inner), [])
        ).extend(lags)
        plain += text[done : call.start()] + ("1" if is_outcome else inner)
        without, done = without + text[done : call.start()] + "1", end + 1
    if not done:
        return text, written
    parts = parse(re.sub(r"(?<=[~+\s])\.(?=[+\s]|$)", "1", without + text[done:]))
    return plain + text[done:], written._replace(bare=set(map(str, parts.common + parts.varying)))


def _closing(text: str, start: int) -> int:
    depth = 1
    for found in re.compile(rf"{QUOTED}|[()]").finditer(text, start):
        if not (depth := depth + {"(": 1, ")": -1}.get(found[0], 0)):
            return found.start()
    raise ValueError(f"Cannot read the formula {text!r}. A lag( is not closed.")


def _term_and_lags(arguments: str) -> tuple[str, list[int]]:
    found = _LAGS.search(arguments)
    inner, lags = arguments[: found.start() if found else None].strip(), [1]
    if found:
        first, last, listed, single = found.groups()
        lags = list(
            range(int(first), int(last) + 1)
            if first
            else map(int, re.findall(r"-?\d+", listed or single))
        )
    outside = re.sub(r"\(.*\)", "", re.sub(QUOTED, "", inner))
    if "," in outside:
        raise ValueError(
            f"Write the lags in lag({arguments}) as numbers, such as 1, 0:2 or [0, 2]."
        )
    # Inside a call, arithmetic is arithmetic.
    return f"I({inner})" if re.search(r"[-+*/]", outside) else inner, lags
