"""Brings the contents of older files up to the current format, one format at a time.

A migration sees only `Record`s, plain values and names written out here, never today's classes.
So it keeps its meaning as the code moves on.

- If a sampler has changed, its step sets the draws' `is_tuned` to false. The chains then warm up
  again, unrecorded, and take what their states lack from a fresh start.
- A fit whose priors are stored as numbers goes on under those. If today's code would sample another
  posterior, its step sets the draws' `correction`, and the fit refuses to go on.
- A file's problem is compared with the model's up to rounding. A class whose arrays differ more
  between processors defines `comparable()`, and a problem that has variants `as_stored()`.
"""

from collections.abc import Callable, Iterator
from copy import deepcopy
from typing import Any

import numpy as np

from bayesjax.results import panel_migration
from bayesjax.results.encoding import Record

FORMAT = 4
Contents = dict[str, Any]

# Format 1 knew each class by its name in the code. Names that are not listed for a kind of fit
# are among the shared ones.
_SHARED_NAMES = {
    "Calendar": "calendar",
    "Covariate": "covariate",
    "Draws": "draws",
    "Grid": "grid",
    "Series": "var.series",
    "Settings": "settings",
}
_OWN_NAMES = {
    "panel": {
        "Conditioning": "panel.conditioning",
        "Hyperparameters": "panel.hyperparameters",
        "Knots": "panel.knots",
        "Layout": "panel.layout",
        "MixturePrior": "panel.mixture-prior",
        "Problem": "panel.problem",
        "Sample": "panel.sample",
        "Scaling": "panel.scaling",
        "Switches": "panel.switches",
    },
    "spatial": {
        "Determinants": "spatial.determinants",
        "Problem": "spatial.problem",
        "Sample": "spatial.sample",
    },
    "svar": {"Conjugate": "svar.conjugate", "Problem": "svar.problem"},
    "sign-restricted": {"SignProblem": "sign-restricted.problem"},
    "trends": {
        "AR1": "trends.ar1",
        "EventStudy": "trends.event-study",
        "Gaussian": "trends.gaussian",
        "Problem": "trends.problem",
        "RandomWalk": "trends.random-walk",
    },
}
# The fields that format 2 added, with the values that keep an older fit's meaning.
_ADDED_IN_2: dict[str, dict[str, Any]] = {
    "calendar": {"binning": None, "closed": (), "code": None},
    "panel.hyperparameters": {"beta_is_tied": None},
    "panel.layout": {"predetermined": (), "outcome": None, "direct": 1, "phase": 0},
    # These terms keep the posterior from before the initial conditions were corrected.
    "panel.problem": {
        "formula": None,
        "terms": Record(
            "panel.terms",
            {"bridges_gaps": False, "is_uncorrected": True, "choices": (), "given_betas": ()}
            | dict.fromkeys(["initial", "yardsticks", "noise", "padded_shape"]),
        ),
    },
    "panel.switches": {"discount": 0.0, "history": 0}
    | dict.fromkeys(["skew", "volatility", "averages_trends"], False),
    "spatial.problem": {"effects_prior": "first release", "beta_priors": ()}
    | {"variance_df": 3.0, "rho_shape": 1.1, "formula": None},
    "spatial.sample": {"durbin": (), "has_lag": True, "error": None, "dynamics": None},
    "trends.event-study": {"onset": 0.0},
    "svar.problem": {"instruments": None, "flat_d": (), "flat_b": ()},
    "sign-restricted.problem": {
        "restrictions": Record(
            "sign-restricted.restrictions",
            dict.fromkeys(["horizons", "zeros", "shock_signs", "dominant", "turned"], ()),
        ),
        "has_intercept": True,
        "prior_rows": None,
        "added_df": 0.0,
        "note": "",
    },
}
_ADDED_IN_3: dict[str, dict[str, Any]] = {
    "panel.terms": {"tiling": None, "has_gaps": False},
    "calendar": {"zone": None},
    "formula": {"ordered": {}},
    "panel.outcome": {"upper": None},
    "panel.switches": {"response": None, "shrinkage": None},
    "panel.layout": {"groups": None},
    "panel.hyperparameters": {"family": None},
    "var.series": {"wild": ()},
    "svar.problem": {"volatility": None, "rows": None},
    "sign-restricted.problem": {"volatility": None},
}
_ADDED_IN_4: dict[str, dict[str, Any]] = {
    "draws": {"correction": ""},
    "settings": {"is_open_ended": False},
    "panel.initial-terms": {"widening": None},
    "spatial.sample": {"lagged_intercepts": (), "feedback": None},
    "var.series": {"bias": None},
    "trends.problem": {"choices": ()},
}


def migrate(kind: str, contents: Contents, found: int) -> Contents:
    """The contents of a file of format `found`, changed in place to the current format."""
    for step in range(found, FORMAT):
        _MIGRATIONS[step](kind, contents)
    return contents


def stable_name(kind: str, class_name: str) -> str:
    """The name in files of what format 1 called by its class's name."""
    return (_SHARED_NAMES | _OWN_NAMES[kind]).get(class_name, class_name)


def _from_1_to_2(kind: str, contents: Contents) -> None:
    for record in _records(contents):
        record.name = stable_name(kind, record.name)
        record.fields |= deepcopy(_ADDED_IN_2.get(record.name, {}))
    if kind == "panel" and contents["sampler"] != "nuts":
        for state in contents["draws"].fields["states"]:
            if ".mixture.reach" in state:
                state[".mixture.mean_inflation"] = state.pop(".mixture.reach")
            # The first files of format 1 are older than the step that these sizes belong to.
            state.setdefault(".scale_log_steps", np.full(len(state[".effects"]), -1.0))


def _from_2_to_3(kind: str, contents: Contents) -> None:
    for record in _records(contents):
        if record.name == "draws":
            record.fields["is_tuned"] = True
        record.fields |= deepcopy(_ADDED_IN_3.get(record.name, {}))
        if record.name == "sign-restricted.problem":
            spans = record.fields["restrictions"].fields["dominant"]
            has_span = any(first < last for _, _, first, last, _ in spans)
            record.fields["cumulates_spans"] = has_span and record.fields["cumulative"]
    if kind == "trends" and contents["sampler"].startswith("nuts"):
        draws, has_normal_prior = contents["draws"].fields, contents["problem"].fields["prior"]
        if has_normal_prior is not None:  # NUTS now moves in other coordinates.
            draws |= {"states": [{} for _ in draws["states"]], "is_tuned": False}
    if kind == "panel" and contents["sampler"] != "nuts":
        draws = contents["draws"].fields
        # These models have gone over to the collapsed sampler.
        is_collapsed = any(
            name.startswith((".tails", ".volatility"))
            for state in draws["states"]
            for name in state
        )
        draws["states"] = [_panel_state_3(state, is_collapsed) for state in draws["states"]]
        draws["is_tuned"] = not is_collapsed


def _panel_state_3(old: dict[str, np.ndarray], is_collapsed: bool) -> dict[str, np.ndarray]:
    """The shared parameters are now kept by name, and the retired moves' steps go."""
    shared = {
        ".beta": "beta",
        ".periods.level": "period_effects",
        ".periods.drift": "period_drift",
        ".tails.log_excess_df": "log_excess_df",
        ".volatility.coefficients": "volatility",
    }
    names = {name: f".shared['{own}']" for name, own in shared.items()}
    retired = [".periods.variance", ".tails.weights", ".tails.log_step", ".volatility.log_step"]
    if is_collapsed:
        retired.append(".scale_log_steps")
    names[".scale_log_steps"] = ".tuning"
    new = {names.get(name, name): values for name, values in old.items() if name not in retired}
    if ".periods.variance" in old:
        new[".shared['period_sd']"] = np.array(np.sqrt(old[".periods.variance"]))
    if ".tails.log_excess_df" in old:
        new[".shared['nu']"] = np.array(2 + np.exp(old[".tails.log_excess_df"]))
    return new


def _from_3_to_4(kind: str, contents: Contents) -> None:
    for record in _records(contents):
        record.fields |= deepcopy(_ADDED_IN_4.get(record.name, {}))
    problem, draws = contents["problem"].fields, contents["draws"].fields
    if kind == "panel":
        _retune_collapsed(problem, draws)
        is_uncorrected = _mark_first_initial_conditions(problem, draws)
        panel_migration.describe_once(problem, is_uncorrected)
        problem["inputs"], given = None, problem["specification"].fields
        if given["predetermined"] and given["effects"] != "pooled":
            draws["correction"] = (
                "Its predetermined covariates were not modelled, which biases beta."
            )
        if "effects_cov" in (trace := draws["trace"]):  # As for normal effects.
            trace["effects_fourth_moment"] = 3 * np.einsum("...aa->...a", trace["effects_cov"]) ** 2
    elif kind == "panel-var":
        for scaling in problem["scalings"]:
            layout = scaling.fields["layout"].fields
            panel_migration.give_family(layout, problem["switches"].fields)
        draws["correction"] = (
            "The panel VAR's priors on the first outcomes, the covariates and the other outcomes' "
            "lags are wider, and that on the effects' variance has more weight near zero."
        )
    elif kind == "spatial":
        _mark_biased_spatial_fits(problem, draws)
    elif kind == "svar":
        del problem["flat_d"], problem["flat_b"]
    elif kind == "sign-restricted":
        _mark_improper_volatility(problem, draws)
        if problem.pop("cumulates_spans", False):
            draws["correction"] = "A Dominant over a span was judged by the cumulated responses."
    elif kind == "trends":  # The fit keeps the units that its default hyperpriors had.
        yardstick = {"step": _step_of_format_3(problem["study"].fields), "spacing": 1.0}
        problem["yardstick"] = Record("trends.yardstick", yardstick)


def _mark_biased_spatial_fits(problem: dict[str, Any], draws: dict[str, Any]) -> None:
    sample = problem["sample"].fields
    if problem["effects_prior"] == "first release":
        problem["effects_prior"] = "correcting"
        if sample["fixed_effects"] is not None:
            draws["correction"] = (
                "The fixed effects had a flat prior, which pulls rho toward zero in a short panel."
            )
    if np.isnan(sample["x"]).any():
        draws["correction"] = (
            "Missing regressors were drawn as if they did not persist, which biases the "
            "coefficients."
        )


def _mark_improper_volatility(problem: dict[str, Any], draws: dict[str, Any]) -> None:
    has_zeros = bool(problem["restrictions"].fields["zeros"])
    problem["weighs_in_data_units"] = has_zeros
    is_flat = problem["prior_rows"] is None or not problem["prior_rows"].any()
    if problem["volatility"] == "stochastic" and is_flat and (has_zeros or problem["added_df"]):
        draws["correction"] = (
            "With stochastic volatility, zeros or Uhlig's prior made the posterior of the "
            "scales' persistence improper."
        )


def _step_of_format_3(study: dict[str, Any]) -> float:
    """The root mean square of the pre-periods' detrended changes and of their standard errors."""
    s = study["s"]
    pre = int((s <= study["onset"]).sum())
    if pre == 0:
        return float(np.sqrt(np.diag(study["cov"]).min()))
    reference = int((s < 0).sum())
    gaps = np.diff(np.insert(s, reference, 0))[:pre]
    differences = np.diff(np.insert(np.eye(len(s)), reference, 0, axis=0), axis=0)[:pre]
    changes = differences @ study["estimates"]
    squares = (changes - gaps * changes.sum() / gaps.sum()) ** 2
    variances = np.diag(differences @ study["cov"] @ differences.T)
    return float(np.sqrt(np.mean((squares + variances) / gaps)))


def _mark_first_initial_conditions(problem: dict[str, Any], draws: dict[str, Any]) -> bool:
    """Format 1 conditioned on the first outcome alone, and drew no outcome inside a gap."""
    terms = problem["terms"].fields
    if not terms.pop("is_uncorrected"):
        return False
    layout, effects = problem["layout"].fields, problem["switches"].fields["effects"]
    grid = problem["sample"].fields["grid"].fields
    is_seen = ~np.isnan(grid["values"][0])
    has_gaps = any((np.diff(grid["periods"][column]) > 1).any() for column in is_seen.T)
    terms["bridges_gaps"] = effects not in ("pooled", "flat") and layout["lags"] > 0
    has_more_conditions = bool(layout["common"] or layout["varying"] or layout["lags"] > 1)
    if (has_gaps and terms["bridges_gaps"]) or (has_more_conditions and effects == "mglrx"):
        draws["correction"] = "Its coefficients were biased by covariates, further lags or gaps."
        terms["bridges_gaps"] = False
    return True


def _retune_collapsed(problem: dict[str, Any], draws: dict[str, Any]) -> None:
    """The Hamiltonian move has other coordinates for cut points, and now has the groups' sds.

    Over many periods it also has another metric.
    """
    response = problem["switches"].fields["response"]
    is_ordinal = bool(response) and response.fields["name"] == "ordinal"
    for state in draws["states"]:
        is_early = ".shared['group_sd']" in state and ".shared['group_outcomes']" not in state
        is_long = len(state.get(".tuning.dynamics.root", ())) > 200
        if is_early or is_long or (is_ordinal and ".shared['family']" in state):
            for name in [name for name in state if name.startswith(".tuning")]:
                del state[name]
            draws["is_tuned"] = False


# By the format that each starts from.
_MIGRATIONS: dict[int, Callable[[str, Contents], None]] = {
    1: _from_1_to_2,
    2: _from_2_to_3,
    3: _from_3_to_4,
}


def _records(value: Any) -> Iterator[Record]:
    if isinstance(value, Record):
        yield from _records(value.fields)
        yield value
    elif isinstance(value, dict | list | tuple):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _records(item)
