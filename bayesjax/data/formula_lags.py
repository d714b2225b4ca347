"""Terms such as `lag(w, 1)` and `lag(w, 0:2)`, which only a panel's periods can give a value."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from bayesjax.data.formula_syntax import QUOTED, group_term, parse, skeleton, term_name, with_powers

_CALL = re.compile(r"(?<![\w.])lag\(")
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
    text = re.sub(rf"({QUOTED})|(?<=\blag)\s+(?=\()", r"\1", with_powers(text))
    bones = skeleton(text)
    written = WrittenLags({}, [], set())
    outcome = term_name(text.partition("~")[0])
    plain, without, done = "", "", 0
    for start, end in (piece.span() for piece in re.finditer("_+", bones)):
        if not _CALL.search(re.sub(QUOTED, "", text[start:end])):
            continue
        call = re.fullmatch(r"lag\((.*)\)", text[start:end], re.DOTALL)
        if not (call and _is_whole_term(bones, start, end)) or _CALL.search(call[1]):
            raise ValueError(
                f"In {text!r}, lag() must be a whole term on the right. Put any function or "
                "product inside it, as in lag(np.log(w), 1) or lag(w:k, 1)."
            )
        inner, lags = _term_and_lags(call[1])
        if term_name(inner) == outcome:
            written.of_outcome.extend(lags)
            inner = "1"
        else:
            written.of_terms.setdefault(term_name(inner), []).extend(lags)
        plain += text[done:start] + inner
        without += text[done:start] + "1"
        done = end
    if not done:
        return text, written
    parts = parse(re.sub(r"(?<=[~+\s])\.(?=[+\s]|$)", "1", without + text[done:]))
    return plain + text[done:], written._replace(bare=set(map(str, parts.common + parts.varying)))


def _is_whole_term(bones: str, start: int, end: int) -> bool:
    """Whether this part of a `skeleton` is simply added, on the right or in the group term."""
    group = group_term(bones)
    if group and group.start("inside") <= start < group.end("inside"):
        before = "~" + bones[group.start("inside") : start]
    else:
        before = bones[:start]
    is_added = re.search(r"~(.*\+)?\s*$", before, re.DOTALL) and bones[end:].lstrip()[:1] in "+|"
    return bool(is_added) and before.count("(") == before.count(")")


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
