"""How a Monte Carlo folder records a model or a fit that is bound to the study's functions.

The record uses the names that files use, and omits fields at their defaults. So moving a class,
or giving it a new field with a default, leaves every folder's settings as they were.
"""

import dataclasses
from typing import Any

from bayesjax.data.stored import DERIVED, SINCE_FORMAT_2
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


def outline(value: Any, types: Types, exact: bool) -> Any:
    """The value, with a dict for each listed class; unless `exact`, for its `comparable` copy."""
    names = {kind: name for name, kind in types.items()}
    if type(value) not in names:
        is_sequence = isinstance(value, list | tuple)
        return [outline(item, types, exact) for item in value] if is_sequence else value
    if not exact and hasattr(value, "comparable"):
        value = value.comparable()
    defaults = getattr(value, "_field_defaults", None)
    fields = {name: getattr(value, name) for name in stored_fields(type(value))}
    if defaults is None:
        defaults = {field.name: field.default for field in dataclasses.fields(value)}
        omitted = [DERIVED, SINCE_FORMAT_2] if exact else [DERIVED]
        left_out = [field.name for field in dataclasses.fields(value) if field.metadata in omitted]
        fields = {name: own for name, own in fields.items() if name not in left_out}
    return {"type": names[type(value)]} | {
        name: outline(own, types, exact)
        for name, own in fields.items()
        if not _is_default(own, defaults.get(name, dataclasses.MISSING))
    }


def migrated(kind: str, stored: Any) -> Any:
    """An outline from a folder of any release, as this one would write it."""
    if isinstance(stored, list):
        return [migrated(kind, item) for item in stored]
    if not isinstance(stored, dict) or "type" not in stored:
        return stored
    name = stable_name(kind, stored["type"])
    fields = {field: own for field, own in stored.items() if (name, field) not in _FUNCTIONS}
    for field, own in fields.items():
        if isinstance(own, list) and (name, field) in _LISTS:
            inner, keys = _LISTS[name, field]
            own = {"type": inner, **dict(zip(keys.split(), own, strict=False))}
        fields[field] = migrated(kind, own)
    return fields | {"type": name}


def _is_default(value: Any, default: Any) -> bool:
    return isinstance(value, None | bool | int | float | str | tuple) and bool(value == default)
