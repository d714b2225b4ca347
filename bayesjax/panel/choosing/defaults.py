"""The switches that a caller left open: what every model picks, and what `auto` adds to that."""

from collections.abc import Collection
from dataclasses import replace
from functools import partial
from typing import Any

from bayesjax.data.frames import as_frame
from bayesjax.errors import silenced, warn
from bayesjax.panel.choosing import automatic, feedback, kinds, mixtures, scales, seasons
from bayesjax.panel.choosing.reading import in_data_units, problem_of
from bayesjax.panel.families.continuous import AS_GIVEN
from bayesjax.panel.prepare.layout import Layout
from bayesjax.panel.prepare.unordered import numbered
from bayesjax.panel.problem import Problem
from bayesjax.panel.specification import UNORDERED, Choice, Specification


def plain_problem(data: Any, given: Specification) -> Problem:
    """The model as given, but for what would make its answer wrong."""
    data = _with_times(data, given)
    with silenced():  # The model that is picked gives the warnings.
        chosen = given.picking(kinds.choose(data, given, ()))
        chosen = chosen.picking(_plain_scale(data, chosen))
        chosen = chosen.picking(_implied_bounds(data, chosen))
        chosen = chosen.picking(seasons.choose(data, chosen))
    problem, priors = _with_feedback(data, chosen), given.priors
    chosen = problem.specification
    is_open = given.effects is None and given.variances is None
    is_open &= priors.components is None and not (priors.paper or priors.discount)
    if is_open and (reason := mixtures.reason_against(problem)):
        chosen = chosen.picking([Choice("priors", replace(priors, components=1), reason)])
        with silenced():
            problem = problem_of(data, chosen)
    return _with_warnings(problem)


def auto_problem(data: Any, given: Specification, named: Collection[str]) -> Problem:
    """The model that forecasts best, of those that keep the switches which the caller `named`."""
    data = _with_times(data, given)
    with silenced():
        choices = _auto_choices(data, given, {*named, *(UNORDERED if given.is_unordered else ())})
    return _with_warnings(_with_feedback(data, replace(given, is_auto=True).picking(choices)))


def _with_times(data: Any, given: Specification) -> Any:
    return numbered(data, given.unit, given.time) if given.is_unordered else data


def _with_feedback(data: Any, given: Specification) -> Problem:
    problem = problem_of(data, given)
    if not (choices := feedback.choose(problem.design)):
        return problem
    with silenced():
        return problem_of(data, given.picking(choices))


def _with_warnings(problem: Problem) -> Problem:
    """Of arguments that do nothing, and then of the data."""
    given = problem.specification
    if given.condition_on is not None and not given.conditioning:
        warn("condition_on has no effect unless a prior is 'mglrx'.", UserWarning)
    if given.priors.shrinkage and not problem.design.is_shrunk.any():
        warn(
            "shrinkage has no effect without common covariates that lack a prior of their own.",
            UserWarning,
        )
    problem.warn_of_data()
    return problem


def _plain_scale(data: Any, given: Specification) -> list[Choice]:
    """The bounds and the logit that a continuous outcome plainly needs."""
    if given.family is not None or given.names_its_law:
        return []
    y = in_data_units(data, given).values[0]
    if given.increments:  # The caller has not asked for the rises in levels.
        return scales.choose(y, given, given.named_scale)
    bounds = [] if given.effects == "flat" else scales.plain_bounds(y)
    choices = [choice for choice in bounds if getattr(given, choice.name) is None]
    if given.transform is None:
        choices += scales.as_shares(y, given.picking(choices), ())
    if given.picking(choices).transform is None and given.shocks is None:
        remedy = ", or PanelModel.auto. To model the levels all the same, name their shocks' law"
        scales.check_even(y, given.y, f"{remedy}, as in shocks='student'.")
    return choices


def _implied_bounds(data: Any, given: Specification) -> list[Choice]:
    """Those that follow from a logit, or from a total's rises."""
    if given.transform == "logit":
        ends = scales.ends_of_shares(in_data_units(data, given).values[0])
        return [choice for choice in ends if getattr(given, choice.name) is None]
    is_free = given.family is None and given.lower is None and given.transform != "log"
    if given.increments and is_free and given.effects != "flat":
        return [Choice("lower", 0.0, "a running total cannot fall")]
    return []


def _auto_choices(data: Any, given: Specification, named: set[str]) -> list[Choice]:
    shrinking = None
    if "priors" not in named and given.common:
        rows = as_frame(data, [given.y, given.unit]).dropna()
        shrinking = automatic.shrinkage(Layout.of(data, given, AS_GIVEN), rows)
    choices = kinds.choose(data, given, named)
    if (kind := given.picking(choices)).family is None:
        choices += scales.choose(in_data_units(data, kind).values[0], kind, named)
    choices += _implied_bounds(data, given.picking(choices))
    choices += seasons.choose(data, given.picking(choices))
    if (kind := given.picking(choices)).family is None and "shocks" not in named:
        choices += kinds.skew(in_data_units(data, kind).values[0], kind)
    start = given.picking(choices + ([shrinking] if shrinking else []))
    choices += automatic.choose(start, named, partial(problem_of, data))
    return automatic.with_shrinkage(choices, shrinking) if shrinking else choices
