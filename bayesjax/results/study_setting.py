"""How a Monte Carlo folder records a model or a fit that is bound to the study's functions.

The record uses the names that files use, and omits fields at their defaults. So moving a class,
or giving it a new field with a default, leaves every folder's settings as they were.
"""

import dataclasses
from typing import Any

from bayesjax.data.stored import DERIVED
from bayesjax.results import panel_migration
from bayesjax.results.encoding import Types, stored_fields
from bayesjax.results.migrations import stable_name

# The first release wrote these as bare lists: by their field, their name and their own fields.
_MIXTURE = "panel.mixture-prior", "mean sd scale concentration knot_distances"
_CONJUGATE = "svar.conjugate", "length kappa s_root log_det_omega squares mean root"
_LISTS = {
    ("panel.problem", "hyper"): (
        "panel.hyperparameters",
        "beta_mean beta_sd effects variances sigma2 bounds inverse_gamma df drift_sd "
        "period_variance period_gaps period_anchors period_is_free",
    ),
    ("panel.hyperparameters", "effects"): _MIXTURE,
    ("panel.hyperparameters", "variances"): _MIXTURE,
    ("spatial.problem", "determinants"): ("spatial.determinants", "ends eigenvalues splines"),
    ("svar.problem", "prior"): _CONJUGATE,
    ("svar.problem", "posterior"): _CONJUGATE,
}
# It also wrote out the user's functions, which the problem's `signature` stands for.
_FUNCTIONS = {("svar.problem", "structure"), ("trends.problem", "own")}
# And it wrote these otherwise or not at all, so they cannot part two studies.
_INCOMPARABLE = {
    "panel.conditioning": ["centres"],
    "panel.mixture-prior": ["mean"],
    "spatial.determinants": ["eigenvalues", "splines"],
    "spatial.problem": ["effects_prior"],
    "svar.conjugate": ["squares"],
}


def outline(value: Any, types: Types) -> Any:
    """The value, with a dict for the `comparable` copy of each listed class."""
    names = {kind: name for name, kind in types.items()}
    if type(value) not in names:
        is_sequence = isinstance(value, list | tuple)
        return [outline(item, types) for item in value] if is_sequence else value
    if hasattr(value, "comparable"):
        value = value.comparable()
    declared = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
    defaults = getattr(value, "_field_defaults", {field.name: field.default for field in declared})
    derived = [field.name for field in declared if field.metadata == DERIVED]
    fields = {name: getattr(value, name) for name in stored_fields(type(value))}
    return {"type": names[type(value)]} | {
        name: outline(part, types)
        for name, part in fields.items()
        if name not in derived and not _is_default(part, defaults.get(name, dataclasses.MISSING))
    }


def migrated(kind: str, stored: Any) -> Any:
    """An outline of any release as this one would write it, with ... for what is not known."""
    if not isinstance(stored, dict):
        return stored
    if stored.get("type") in ("Problem", "SignProblem"):
        stored = _from_first_release(kind, stored)
    return panel_migration.outline(stored)


def _from_first_release(kind: str, stored: Any) -> Any:
    if isinstance(stored, list):
        return [_from_first_release(kind, item) for item in stored]
    if not isinstance(stored, dict) or "type" not in stored:
        return stored
    name = stable_name(kind, stored["type"])
    fields = {field: part for field, part in stored.items() if (name, field) not in _FUNCTIONS}
    for field, part in fields.items():
        if isinstance(part, list) and (name, field) in _LISTS:
            inner, keys = _LISTS[name, field]
            part = {"type": inner, **dict(zip(keys.split(), part, strict=False))}
        fields[field] = _from_first_release(kind, part)
    return fields | dict.fromkeys(_INCOMPARABLE.get(name, ()), ...) | {"type": name}


def _is_default(value: Any, default: Any) -> bool:
    return isinstance(value, None | bool | int | float | str | tuple) and bool(value == default)
