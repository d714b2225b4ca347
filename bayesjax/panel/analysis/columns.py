"""What a change in one of the data's columns does to all the terms of a formula that use it."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesjax.data.formula_syntax import names_in, parse
from bayesjax.data.formulas import Formula
from bayesjax.data.grid import Grid
from bayesjax.errors import listing, silenced
from bayesjax.panel.problem import Problem

STEP = 1e-5  # of a derivative, beside the value


class Change(NamedTuple):
    """The standardised regressors of the covariates before and after it, for the fitted units."""

    before: Grid
    after: Grid
    size: Grid  # of the change, in the column's units
    rows: np.ndarray  # the `covariate_rows` that use the column


def sources(formula: Formula) -> dict[Hashable, set[str]]:
    """The data's columns behind each of the terms' columns."""
    parts = parse(formula.text)
    return {
        column: names_in(term.factors) & set(formula.inputs)
        for term in parts.common + parts.varying
        for column in formula.columns([str(term)])
    }


def computed(problem: Problem) -> list[str]:
    """The data's columns that enter some term other than themselves, if the fit has their rows."""
    if problem.formula is None or problem.inputs is None:
        return []
    used = [names for column, names in sources(problem.formula).items() if names != {column}]
    return [name for name in problem.formula.inputs if any(name in names for names in used)]


def named(problem: Problem, name: object) -> str | None:
    """The one of those that a name such as 'x' or 'region[south]' speaks of."""
    for column in computed(problem):
        levels = _formula(problem).levels_of(column)
        if levels is None:
            if column == name:
                return column
        elif name in (
            contrasts := [f"{column}[{level}]" for level in levels.delete(base_of(problem, column))]
        ):
            return column
        elif column == name:
            raise ValueError(
                f"{name!r} is a category. Name one of {listing(map(repr, contrasts))}."
            )
    return None


def apart_from(problem: Problem, names: list[str]) -> list[str]:
    """The regressors that use none of these."""
    is_used = np.any([rows_using(problem, name) for name in names], axis=0)
    regressors = problem.layout.variable_names[problem.layout.covariate_rows]
    return np.array(regressors)[~is_used].tolist()


def rows_using(problem: Problem, name: str) -> np.ndarray:
    """Which of the `covariate_rows` do."""
    behind = sources(_formula(problem))
    return np.array([name in behind[column] for column in problem.layout.covariate_columns])


def changes(problem: Problem, name: str, by: float | None = None) -> dict[str, Change]:
    """By label: from a category's base to each other level, or from 0 to 1 in a dummy.

    Another column rises `by` so much, or else by a little.
    """
    formula, layout, inputs = problem.formula, problem.layout, problem.inputs
    assert formula is not None and inputs is not None
    periods, phases = np.divmod(inputs.periods, layout.direct)
    units, kept = problem.sample.grid.units, phases == layout.phase
    values = inputs.values[:, kept][..., inputs.units.get_indexer(units)]
    column, rows = values[formula.inputs.index(name)], rows_using(problem, name)

    def as_grid(values: np.ndarray) -> Grid:
        return Grid(units, periods[kept], values.reshape(-1, *column.shape), ~np.isnan(column))

    def at(changed: Any) -> Grid:
        codes = dict(zip(formula.inputs, values, strict=True)) | {name: changed + 0 * column}
        frame = pd.DataFrame({key: formula.decoded(key, own.ravel()) for key, own in codes.items()})
        with silenced():  # The fit has given these rows' warnings.
            frame = formula.with_terms(frame, "future")
        regressors = np.concatenate([own.encode(frame) for own in layout.common + layout.varying])
        return problem.scaling.standardise(as_grid(regressors), layout.covariate_rows)

    ones = as_grid(np.ones(column.shape))
    if (levels := formula.levels_of(name)) is not None:
        codes = formula.coded(pd.Series(levels, name=name))
        base = base_of(problem, name)
        return {
            f"{name}[{level}]": Change(at(codes[base]), at(code), ones, rows)
            for place, (level, code) in enumerate(zip(levels, codes, strict=True))
            if place != base
        }
    if np.isin(column[~np.isnan(column)], (0, 1)).all() and by in (None, 1):
        return {name: Change(at(0.0), at(1.0), ones, rows)}
    if by is not None:
        return {name: Change(at(column), at(column + by), ones, rows)}
    # A step in proportion keeps a log's argument positive.
    steps = STEP * np.where(column == 0, np.nanstd(column), abs(column))
    return {name: Change(at(column), at(column + steps), as_grid(steps), rows)}


def base_of(problem: Problem, name: str) -> int:
    """The place of the first level that has no dummy of its own."""
    levels = _formula(problem).levels_of(name)
    assert levels is not None
    names = np.array(problem.layout.variable_names[problem.layout.covariate_rows])
    dummies = " ".join(names[rows_using(problem, name)]).replace("[T.", "[")
    return next((k for k, level in enumerate(levels) if f"[{level}]" not in dummies), 0)


def _formula(problem: Problem) -> Formula:
    assert problem.formula is not None
    return problem.formula
