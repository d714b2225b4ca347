"""The switches that a caller left open: what every model picks, and what `auto` adds to that."""

from collections.abc import Collection
from dataclasses import replace
from functools import partial
from typing import Any

from bayesjax.data.frames import as_frame
from bayesjax.errors import silenced, warn
from bayesjax.panel.choosing import automatic, mixtures, outcomes, scales
from bayesjax.panel.choosing.reading import in_data_units, problem_of
from bayesjax.panel.families.continuous import AS_GIVEN
from bayesjax.panel.prepare.layout import Layout
from bayesjax.panel.problem import Problem
from bayesjax.panel.specification import Choice, Specification

# With one of these `auto` takes the outcome to be continuous.
_OF_A_CONTINUOUS_OUTCOME = {"history", "volatility", "transform", "lower", "upper"}


def plain_problem(data: Any, given: Specification) -> Problem:
    """The model as given, but for what would make its answer wrong."""
    with silenced():  # The model that is picked gives the warnings.
        chosen = given.picking(_kind_of_outcome(data, given))
    problem, priors = problem_of(data, chosen), given.priors
    is_open = given.effects is None and given.variances is None
    is_open &= priors.components is None and not (priors.paper or priors.discount)
    if is_open and (reason := mixtures.reason_against(problem)):
        chosen = chosen.picking([Choice("priors", replace(priors, components=1), reason)])
        with silenced():
            problem = problem_of(data, chosen)
    return _with_warnings(problem)


def auto_problem(data: Any, given: Specification, named: Collection[str]) -> Problem:
    """The model that forecasts best, of those that keep the switches which the caller `named`."""
    with silenced():
        choices = _auto_choices(data, given, set(named))
    return _with_warnings(problem_of(data, replace(given, is_auto=True).picking(choices)))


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


def _kind_of_outcome(data: Any, given: Specification) -> list[Choice]:
    """A family or bounds that the outcome plainly needs. Naming the shocks' law turns this off."""
    if given.family is not None or given.shocks or given.variances or given.priors.paper:
        return []
    column = as_frame(data, [given.y])[given.y]
    if not given.for_continuous_outcomes and (binary := outcomes.two_valued(column)):
        return [binary]
    grid = in_data_units(data, given)
    if given.transform is None:
        scales.check_even(grid, given.y)
    if given.effects == "flat":
        return []
    bounds = scales.plain_bounds(grid.values[0])
    return [choice for choice in bounds if getattr(given, choice.name) is None]


def _auto_choices(data: Any, given: Specification, named: set[str]) -> list[Choice]:
    """`auto` picks a family only if no switch speaks of a continuous outcome."""
    shrinking = None
    if "priors" not in named and given.common:
        rows = as_frame(data, [given.y, given.unit]).dropna()
        shrinking = automatic.shrinkage(Layout.of(data, given, AS_GIVEN), rows)
    is_open = "family" not in named and not named & _OF_A_CONTINUOUS_OUTCOME
    is_open &= not (given.for_continuous_outcomes or given.priors.beta)
    column, choices = as_frame(data, [given.y])[given.y], []
    if is_open and (family := outcomes.family_of(column, lambda: in_data_units(data, given))):
        choices = [outcomes.with_zeros(family, column)]
    elif given.family is None:
        choices = scales.choose(in_data_units(data, given), given, named)
    start = given.picking(choices + ([shrinking] if shrinking else []))
    choices += automatic.choose(start, named, partial(problem_of, data))
    return automatic.with_shrinkage(choices, shrinking) if shrinking else choices
