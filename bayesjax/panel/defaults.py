"""The switches that a caller left open: what every model picks, and what `auto` adds to that."""

from dataclasses import replace
from typing import Any

from bayesjax.data.frames import as_frame
from bayesjax.errors import silenced
from bayesjax.panel.prepare.choosing import automatic, mixtures, scale_choice
from bayesjax.panel.prepare.choosing.choice import Choice, Options
from bayesjax.panel.prepare.discrete import automatic as discrete
from bayesjax.panel.prepare.problem import Problem
from bayesjax.panel.specification import Specification

# With one of these `auto` takes the outcome to be continuous.
_OF_A_CONTINUOUS_OUTCOME = {"history", "volatility", "transform", "lower", "upper"}


def plain_problem(data: Any, given: Specification) -> Problem:
    """The model as given, but for what would make its answer wrong."""
    with silenced():  # The model that is picked gives the warnings.
        choices = _kind_of_outcome(data, given)
    chosen = _with(given, choices)
    problem = chosen.problem(data)
    is_open = given.effects is None and given.variances is None
    is_open &= given.priors.components is None and not (given.priors.paper or given.priors.discount)
    if is_open and (reason := mixtures.reason_against(problem)):
        choices.append(Choice("priors", replace(given.priors, components=1), reason))
        chosen = _with(given, choices)
        with silenced():
            problem = chosen.problem(data)
    chosen.warn_of_doubts(problem)
    return _recorded(problem, [choice.told_by("The default") for choice in choices])


def auto_problem(data: Any, given: Specification, switches: Options) -> Problem:
    """The model that forecasts best, of those that have these `switches`."""
    with silenced():
        choices = _auto_choices(data, given, switches)
    chosen = _with(given, choices)
    problem = chosen.problem(data)
    chosen.warn_of_doubts(problem)
    return _recorded(problem, [choice.told_by("auto") for choice in choices])


def _with(given: Specification, choices: list[Choice]) -> Specification:
    return replace(given, **{choice.name: choice.value for choice in choices})


def _recorded(problem: Problem, choices: list[str]) -> Problem:
    return replace(problem, terms=replace(problem.terms, choices=tuple(choices)))


def _kind_of_outcome(data: Any, given: Specification) -> list[Choice]:
    """A family or bounds that the outcome plainly needs. Naming the shocks' law turns this off."""
    if given.family is not None or given.shocks or given.variances or given.priors.paper:
        return []
    column = as_frame(data, given.keys[:1])[given.keys[0]]
    if not given.for_continuous_outcomes and (binary := discrete.two_valued(column)):
        return [binary]
    grid = given.grid(data)
    if given.transform is None:
        scale_choice.check_even(grid, given.keys[0])
    if given.effects == "flat":
        return []
    bounds = scale_choice.plain_bounds(grid)
    return [choice for choice in bounds if getattr(given, choice.name) is None]


def _auto_choices(data: Any, given: Specification, switches: Options) -> list[Choice]:
    """`auto` picks a family only if no switch speaks of a continuous outcome."""
    shrinking = None
    if "priors" not in switches and given.common:
        keys = as_frame(data, given.keys[:2])
        shrinking = automatic.shrinkage(given.layout(data), keys.dropna())

    def build(options: Options) -> Problem:
        shrunk = {"priors": shrinking.value} if shrinking else {}
        return replace(given, **shrunk | options).problem(data)

    column = as_frame(data, given.keys[:1])[given.keys[0]]
    choices = []
    is_open = "family" not in switches and not switches.keys() & _OF_A_CONTINUOUS_OUTCOME
    is_open &= not (given.for_continuous_outcomes or given.priors.beta)
    if is_open and (family := discrete.family_of(column, lambda: given.grid(data))):
        choices = [discrete.with_zeros(family, column)]
    options = {choice.name: choice.value for choice in choices} | switches
    if options.get("family") is None:
        choices = automatic.choose(given.grid(data), switches, build)
    else:
        choices += discrete.choose(options, build)
    return automatic.with_shrinkage(choices, shrinking) if shrinking else choices
