"""Brings a panel's problem from format 3 to 4, which stores its specification, family and terms.

Like every migration, it sees only `Record`s and plain values.
"""

import re
from typing import Any

import numpy as np

from bayesjax.results.encoding import Record

Fields = dict[str, Any]

_OF_THE_PRIORS = ("components", "paper", "discount", "skew", "shrinkage")
_PLAIN_SCALE = {"transform": None, "width": 1.0, "lower": None, "upper": None, "margin": 0.0}


def describe_once(problem: Fields, is_uncorrected: bool) -> None:
    """In place. `is_uncorrected` says that its release had no initial conditions to offer."""
    switches, terms = problem.pop("switches").fields, problem.pop("terms").fields
    del problem["layout"]
    layout = problem["scaling"].fields["layout"].fields
    scale = _PLAIN_SCALE | (layout["outcome"].fields if layout["outcome"] else {})
    problem["specification"] = _specification(problem, switches, terms, scale, is_uncorrected)
    problem["terms"] = Record("panel.terms", {"members": _terms(problem, switches, terms, scale)})
    problem |= {name: terms[name] for name in ("bridges_gaps", "padded_shape")}
    problem |= {"tiles": terms["tiling"], "is_sliced": switches["sliced"]}
    give_family(layout, switches)


def give_family(layout: Fields, switches: Fields) -> None:
    """In place of the layout's outcome, and of the switches that spoke of its law."""
    outcome, response = layout.pop("outcome"), switches.get("response")
    layout |= dict.fromkeys(["is_sticky", "is_total", "absent_is_zero"], False)
    layout["shared"] = ()
    layout["family"] = _family(
        outcome.fields if outcome else _PLAIN_SCALE,
        response and response.fields,
        switches["student"],
    )


def _family(outcome: Fields, response: Fields | None, is_student: bool) -> Record:
    if response is None:
        scale = Record(
            "panel.outcome",
            {name: outcome.get(name, usual) for name, usual in _PLAIN_SCALE.items()},
        )
        shocks = "student" if is_student else "normal"
        return Record("panel.continuous", {"scale": scale, "shocks": shocks, "headroom": np.inf})
    if response["name"] == "count":
        sizes = {
            "exposure": outcome.get("exposure"),
            "usual_exposure": outcome.get("usual_exposure", 1.0),
        }
        law = {
            "is_dispersed": response.get("dispersion", False),
            "has_zeros": response.get("zeros", False),
        }
        return Record("panel.counted", sizes | law)
    labels = Record("panel.labels", {name: outcome[name] for name in ("labels", "values")})
    law = {"link": response["link"], "is_binary": response["name"] == "binary"}
    return Record("panel.categorical", {"categories": labels, **law})


def _terms(problem: Fields, switches: Fields, terms: Fields, scale: Fields) -> tuple[Record, ...]:
    layout, yardsticks = problem["scaling"].fields["layout"].fields, terms["yardsticks"]
    unlimited = {"last": 0, "span": np.array([-np.inf, np.inf]), "widening": 0.0}
    found = [Record("panel.lags", unlimited), Record("panel.covariates", {})]
    if switches["response"]:
        recent = {"span": switches["history"], "has_gaps": terms["has_gaps"]}
        found.append(Record("panel.recent-outcomes", recent))
    elif switches["history"] or switches["volatility"]:
        yardsticks.fields["periods"] = problem["sample"].fields["periods"]
        history = {"changes": switches["history"], "yardsticks": yardsticks, "size_limit": np.inf}
        found.append(Record("panel.history", history))
    has_bound = scale["lower"] is not None or scale["upper"] is not None
    unit = yardsticks.fields["change"] if switches["averages_trends"] else None
    others: list[Any] = [
        terms["initial"],
        layout["lags"] and has_bound and Record("panel.at-bound", {}),
        switches["time_effects"] and Record("panel.period-effects", {"averaging_unit": unit}),
        terms["noise"],
        layout["groups"] and Record("panel.groups", {}),
        switches["shrinkage"] and Record("panel.shrinkage", {}),
    ]
    return (*found, *filter(None, others))


def _specification(
    problem: Fields, switches: Fields, terms: Fields, scale: Fields, is_uncorrected: bool
) -> Record:
    layout = problem["scaling"].fields["layout"].fields
    columns = {
        role: [covariate.fields["column"] for covariate in layout[role]]
        for role in ("common", "varying", "conditioning")
    }
    covariates, lags = columns["common"] + columns["varying"], layout["covariate_lag"]
    if isinstance(lags, tuple):
        pairs = list(zip(covariates, lags, strict=True))
        lags = {name: tuple(lag for other, lag in pairs if other == name) for name in covariates}
    # A model that could have had initial conditions, and has none, was told what to condition on.
    has_none = terms["initial"] is None
    is_told = has_none and not is_uncorrected and (covariates or switches["response"])
    is_told = is_told or columns["conditioning"] != [layout["y"]]
    response = switches["response"] and switches["response"].fields
    choices = [(re.findall(r"picked (\w+)=", text)[0], text) for text in terms["choices"]]
    fields = {
        name: layout[name] for name in ("y", "unit", "time", "lags", "predetermined", "direct")
    }
    fields |= {name: scale[name] for name in ("transform", "lower", "upper")}
    fields |= {name: tuple(dict.fromkeys(columns[name])) for name in ("common", "varying")}
    fields |= {
        "covariate_lag": lags,
        "effects": switches["effects"],
        "variances": None if response else switches["variances"],
        "shocks": None if response else "student" if switches["student"] else "normal",
        "time_effects": "averaged" if switches["averages_trends"] else switches["time_effects"],
        "condition_on": tuple(columns["conditioning"]) or None if is_told else None,
        "priors": _priors(problem, switches, terms),
        "history": switches["history"],
        "volatility": switches["volatility"],
        "family": response and _argument(response, scale),
        "groups": layout["groups"] and layout["groups"].fields["column"],
        **dict.fromkeys(["sticky", "increments", "absent_rows", "seasons"]),
        "is_auto": bool(choices),
        "choices": tuple(choices),
    }
    return Record("panel.specification", fields)


def _argument(response: Fields, outcome: Fields) -> Record:
    if response["name"] != "count":
        return Record(f"panel.{response['name']}", {"link": response["link"]})
    law = {name: response[name] for name in ("dispersion", "zeros")}
    return Record("panel.count", {"exposure": outcome["exposure"], **law})


def _priors(problem: Fields, switches: Fields, terms: Fields) -> Record:
    """The user's settings, from the constants that they gave."""
    hyper, scaling = problem["hyper"].fields, problem["scaling"].fields
    layout, effects = scaling["layout"].fields, hyper["effects"].fields
    names = _coefficient_names(layout)
    units = np.append(np.ones(layout["lags"]), scaling["scales"][0] / scaling["scales"][1:])
    is_tied = switches["paper"] and switches["variances"] == "common"
    sds = hyper["beta_sd"] * (hyper["sigma2"][1] ** 0.5 if is_tied else 1)
    given = {
        names[k]: (hyper["beta_mean"][k] * units[k], sds[k] * units[k])
        for k in terms["given_betas"]
    }
    knots = None
    if problem["conditioning"]:
        dimension, knots = problem["conditioning"].fields["knots"].fields["points"].shape
        knots = None if knots == {1: 20, 2: 40}.get(dimension, 48) else knots
    fields = {name: switches[name] for name in _OF_THE_PRIORS} | {
        "concentration": tuple(effects["concentration"].tolist()),
        "beta": given,
        "effect_scale": float(f"{effects['sd'][0, 0] / _usual_effect_sd(problem, switches):.9g}"),
        "variance_floor": float(f"{hyper['bounds'][0] / hyper['inverse_gamma'][1]:.9g}"),
        "knots": knots,
    }
    return Record("panel.priors", fields)


def _coefficient_names(layout: Fields) -> list[str]:
    covariates = [covariate.fields for covariate in layout["common"] + layout["varying"]]
    pairs = [
        (f"{covariate['column']}{level}", lag)
        for covariate, lag in zip(
            covariates, np.resize(layout["covariate_lag"], len(covariates)), strict=True
        )
        for level in [f"[{level}]" for level in (covariate["levels"] or ())[1:]] or [""]
    ]
    names = [name for name, _ in pairs]
    lagged = [f"{name}.L{lag}" if names.count(name) > 1 else name for name, lag in pairs]
    return [f"{layout['y']}.L{lag + 1}" for lag in range(layout["lags"])] + lagged


def _usual_effect_sd(problem: Fields, switches: Fields) -> float:
    """The prior sd of the intercepts' mean, under an `effect_scale` of one."""
    if response := switches["response"]:
        return 3 * {"log": 0.6, "logit": 1.0, "probit": 3**0.5 / np.pi}[response.fields["link"]]
    sample, hyper = problem["sample"].fields, problem["hyper"].fields
    y, lags = sample["y"], problem["scaling"].fields["layout"].fields["lags"]
    is_seen = ~np.isnan(y)
    means = np.nanmean(y[:, is_seen.any(axis=0)], axis=0)
    if switches["paper"] and np.ptp(means) > 0:
        return float(means.std(ddof=1))
    # Otherwise it is the sd of a pooled regression's residuals, with wild values pulled in.
    lagged = sample["outcome_periods"] - np.arange(lags + 1)[:, None]
    columns = np.concatenate([y[None], sample["x"], sample["w"]])
    columns[: lags + 1] -= hyper["period_anchors"][np.searchsorted(sample["periods"], lagged), None]
    slopes = np.concatenate([[-1], problem["beta_guess"], hyper["effects"].fields["mean"][:, 0]])
    residuals = slopes @ [_winsorised(values) for values in columns[:, is_seen]]
    return float(np.sqrt(np.mean(_winsorised(residuals) ** 2)))


def _winsorised(values: np.ndarray) -> np.ndarray:
    ordered, few = np.sort(values), min(max(3, len(values) // 200), (len(values) - 1) // 2)
    low, middle, high = np.quantile(ordered, [0.05, 0.5, 0.95])
    limit = max(5 * (high - low), ordered[-1 - few] - ordered[few])
    return (
        np.clip(values, middle - limit, middle + limit) if limit > 1e-8 * ordered.std() else values
    )


def outline(stored: Fields) -> Fields:
    """The same change in a Monte Carlo folder's outline of any problem, which omits defaults."""
    problem = _copied(stored)
    if problem.get("type") == "panel.problem" and "switches" in problem:
        _outline_specification(problem)
    elif problem.get("type") == "panel-var.problem":
        for scaling in problem["scalings"]:
            _outline_family(scaling["layout"], problem["switches"])
    return problem


def _copied(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _copied(part) for name, part in value.items()}
    return [*map(_copied, value)] if isinstance(value, list) else value


def _outline_specification(problem: Fields) -> None:
    switches, layout = problem.pop("switches"), problem["scaling"]["layout"]
    del problem["layout"]
    _outline_family(layout, switches)
    priors = {name: switches[name] for name in _OF_THE_PRIORS if name in switches}
    trend = (
        "averaged"
        if "averages_trends" in switches
        else None
        if "time_effects" in switches
        else False
    )
    problem["specification"] = {
        "type": "panel.specification",
        **{name: layout[name] for name in ("y", "unit", "time")},
        **{name: switches.get(name) for name in ("effects", "variances", "history", "volatility")},
        "time_effects": trend,
        "priors": {"type": "panel.priors", "beta": {}, **priors},
    }
    problem["is_sliced"] = switches.get("sliced")


def _outline_family(layout: Fields, switches: Fields) -> None:
    """As `give_family`, unless the outline has one."""

    def outlined(value: Any) -> Any:
        if not isinstance(value, Record):
            return value
        usual = _PLAIN_SCALE if value.name == "panel.outcome" else {"headroom": np.inf}
        parts = {name: part for name, part in value.fields.items() if part != usual.get(name)}
        return {"type": value.name} | {name: outlined(part) for name, part in parts.items()}

    if "family" not in layout:
        is_student = switches.get("student", False)
        layout["family"] = outlined(
            _family(layout.pop("outcome", {}), switches.get("response"), is_student)
        )
