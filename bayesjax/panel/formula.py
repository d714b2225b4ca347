"""From a formula to the arguments of `PanelModel`."""

import re
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from bayesjax.data.formula_lags import split_lags
from bayesjax.data.formula_syntax import Parts, parse, with_other_columns, with_powers
from bayesjax.data.formulas import Formula
from bayesjax.data.frames import Key, as_frame, as_names
from bayesjax.panel.families.counts import Count
from bayesjax.panel.specification import as_family

_NAME = r"`[^`]*`|[^\W\d][\w.]*"
_OFFSET = re.compile(r"(?<![\w.])offset\s*\(")
_LOG_OFFSET = re.compile(rf"(?<=[~+])\s*offset\(\s*(?:np\.)?log\(\s*({_NAME})\s*\)\s*\)\s*(?=\+|$)")
_INTERCEPT_BY = re.compile(
    rf"(?<=[~+])\s*\(\s*1\s*\|\s*({_NAME})\s*(?::\s*({_NAME})\s*)?\)\s*(?=\+|$)"
)


class Arguments(NamedTuple):
    """What a formula says, with the switches that were given beside it."""

    formula: Formula
    unit: Key
    switches: dict[str, Any]


def arguments(
    text: str, data: Any, unit: Key, time: Key, switches: dict[str, Any], names: Mapping[str, Any]
) -> Arguments:
    """Every term has the timing that is written. `names` are those that the user's code can see."""
    for name in switches.keys() & {"y", "common", "varying"}:
        raise TypeError(f"from_formula takes {name} from the formula. Leave it out.")
    text, switches = _without_offset(with_powers(text), dict(switches))
    text, outer = _with_one_group_term(text, data, unit, time)
    text, written = split_lags(text)
    exposure = getattr(switches.get("family"), "_exposure", None)
    text = with_other_columns(text, data, [unit, time, outer, exposure])
    parts = parse(text)
    for groups in filter(None, (parts.outer, outer)):
        if switches.setdefault("groups", groups) != groups:
            raise ValueError(
                f"The formula's groups are {groups!r}, but groups is {switches['groups']!r}."
            )
    unit = _unit(parts, data, unit)
    formula = Formula.of(text, data, names)
    for name in {"predetermined", "condition_on"} & {
        key for key in switches if switches[key] is not None
    }:
        switches[name] = formula.columns(as_names(switches[name]))
    if isinstance(lags := switches.get("covariate_lag"), Mapping):
        switches["covariate_lag"] = {
            column: lag for term, lag in lags.items() for column in formula.columns([term])
        }
    switches = written.as_switches(formula.terms, switches)
    switches["common"] = formula.columns(parts.common)
    switches["varying"] = formula.columns(parts.varying)
    return Arguments(formula, unit, switches)


def _unit(parts: Parts, data: Any, unit: Key) -> Key:
    if unit is not None:
        if parts.group not in (None, unit, "unit"):
            raise ValueError(
                f"The formula's group is {parts.group!r}, but unit is {unit!r}. Coefficients can "
                "vary only by unit."
            )
        return unit
    if parts.group is None:
        raise ValueError("Name the units, by unit= or by a group term such as (1 | firm).")
    if parts.outer is None:
        return parts.group
    # As in lme4, an id that occurs in two groups stands for two units.
    pairs = as_frame(data, [parts.outer, parts.group]).dropna().drop_duplicates()
    return [parts.outer, parts.group] if pairs[parts.group].duplicated().any() else parts.group


def _without_offset(text: str, switches: dict[str, Any]) -> tuple[str, dict[str, Any]]:
    """offset(log(pop)) is a count's exposure."""
    if not _OFFSET.search(text):
        return text, switches
    found, family = _LOG_OFFSET.search(text), as_family(switches.get("family", "count"))
    if found is None or len(_OFFSET.findall(text)) > 1 or not isinstance(family, Count):
        raise ValueError(
            f"In {text!r}, the only offset that a model can have is offset(log(column)), which is "
            "the exposure of a count. For a continuous outcome, subtract the offset: I(y - z) ~ x."
        )
    exposure = found[1].strip("`")
    if family.exposure not in (None, exposure):
        raise ValueError(
            f"The formula's exposure is {exposure!r}, but the family's is {family.exposure!r}."
        )
    return _LOG_OFFSET.sub(" 1 ", text), switches | {"family": replace(family, exposure=exposure)}


def _with_one_group_term(text: str, data: Any, unit: Key, time: Key) -> tuple[str, Hashable]:
    """The formula with the units' term alone, and the groups that its other terms name.

    The model's groups have both (1 | school) and (1 | school:year), and its period effects stand
    for (1 | year). (1 | school:id) beside (1 | school) is lme4's other spelling of school/id.
    """
    terms = [
        (found, [name.strip("`") for name in found.groups() if name])
        for found in _INTERCEPT_BY.finditer(text)
    ]
    if text.count("|") < 2 and not any(len(names) > 1 for _, names in terms):
        return text, None
    kept: dict[str, str] = {}
    outer = {name for _, names in terms if time in names for name in names if name != time}
    single = [names[0] for _, names in terms if len(names) == 1 and names[0] != time]
    for found, names in terms:
        if len(names) > 1 and time not in names:
            group, member = names if names[1] not in single else names[::-1]
            kept[found[0]] = f" (1 | `{group}`/`{member}`) "
    if not kept and len(terms) == text.count("|") and single:  # The units' term is among them.
        sizes = as_frame(data, list(dict.fromkeys(single))).nunique()
        member = unit if unit is not None else sizes.idxmax()
        kept = {found[0]: found[0] for found, names in terms if names == [member]}
        single = [name for name in single if name != member]
    if len(outer := outer | set(single)) > 1:
        raise ValueError(
            f"The formula {text!r} has effects by {sorted(outer)} beside the units', but the units "
            "can lie in only one kind of group. Write the others as dummies, such as C(region)."
        )
    return _INTERCEPT_BY.sub(lambda found: kept.get(found[0], " 1 "), text), next(iter(outer), None)
