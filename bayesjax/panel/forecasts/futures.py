"""A caller's `future`, made into a long frame of the model's own covariates."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from bayesjax.data.formulas import Formula
from bayesjax.data.frames import as_frame, as_pandas, has_column
from bayesjax.data.grid import Grid
from bayesjax.data.memory import check_memory
from bayesjax.errors import DataError, DataWarning, counted, listing, warn
from bayesjax.panel.prepare.layout import Layout
from bayesjax.panel.prepare.scaling import Scaling, rounded
from bayesjax.panel.problem import Problem

# A scenario is named once it goes beyond the fitted values by this share of their range.
FAR_OUTSIDE = 0.5


def prepared(problem: Problem, grid: Grid, future: Any, refuses_unseen: bool = True) -> Any:
    """With a row for each of the grid's units, and with a formula's terms."""
    if future is None:
        return None
    formula = problem.formula
    if formula is None:
        return for_each_unit(problem.scaling, grid, future)
    if not has_column(as_pandas(future, "future"), problem.layout.unit):
        future = _repeated(problem.layout, grid.units, future, _last_inputs(problem, formula))
    return formula.with_terms(future, "future", refuses_unseen=refuses_unseen)


def for_each_unit(scaling: Scaling, grid: Grid, future: Any) -> Any:
    """A table with no unit column holds for all units. Their other covariates stay as they are."""
    layout = scaling.layout
    if future is None or has_column(as_pandas(future, "future"), layout.unit):
        return future
    rows = layout.covariate_rows
    last: dict[Hashable, pd.Series | None] = {}
    values = (
        _last_values(grid.values[rows]) * scaling.scales[rows, None] + scaling.centres[rows, None]
    )
    columns = np.array(layout.covariate_columns, object)
    for own in layout.common + layout.varying:
        if own.column in columns[list(layout.shared)]:
            last[own.column] = None
        elif own.levels is None:
            last[own.column] = pd.Series(rounded(values[columns == own.column][0]), grid.units)
        else:
            dummies = values[columns == own.column][: len(own.names)].round()
            codes = np.nan_to_num(np.arange(1, len(own.levels)) @ dummies, nan=-1).astype(int)
            last[own.column] = pd.Series(pd.Categorical.from_codes(codes, own.levels), grid.units)
    return _repeated(layout, grid.units, future, last)


def far_outside(problem: Problem, covariates: np.ndarray) -> list[str]:
    """A sentence on each shared covariate whose (covariate, period, unit) values go that far."""
    scaling, sentences = problem.scaling, {}
    for row, ends in problem.design.shared_ranges.items():
        wanted = np.append(covariates[row], ends)
        beyond = np.maximum(wanted - ends[1], ends[0] - wanted) / np.ptp(ends)
        if (distance := np.nanmax(beyond)) > FAR_OUTSIDE:
            values = np.append(ends, wanted[np.nanargmax(beyond)])
            low, high, far = scaling.centres[1 + row] + scaling.scales[1 + row] * values
            name = problem.layout.variable_names[1 + row]
            sentences[name] = (
                f"{name!r} reaches {far:.4g}, but the data have it only from {low:.4g} to "
                f"{high:.4g}. That is {distance:.1f} times their range outside them. The data "
                "cannot say that its effect goes on so far, and the forecast assumes it."
            )
    return list(sentences.values())


def _last_inputs(problem: Problem, formula: Formula) -> dict[Hashable, pd.Series | None]:
    if (inputs := problem.inputs) is None:
        return dict.fromkeys(formula.inputs)
    last: dict[Hashable, pd.Series | None] = {}
    for name, values, own in zip(
        formula.inputs, inputs.values, _last_values(inputs.values), strict=True
    ):
        is_shared = (
            len(inputs.units) > 1
            and not (np.fmax.reduce(values, 1) > np.fmin.reduce(values, 1)).any()
        )
        last[name] = (
            None if is_shared else pd.Series(formula.decoded(name, own)).set_axis(inputs.units)
        )
    return last


def _last_values(values: np.ndarray) -> np.ndarray:
    """(variable, unit), of (variable, period, unit) values."""
    places = values.shape[1] - 1 - (~np.isnan(values))[:, ::-1].argmax(axis=1)
    return np.take_along_axis(values, places[:, None], axis=1)[:, 0]


def _repeated(
    layout: Layout, units: pd.Index, future: Any, last: dict[Hashable, pd.Series | None]
) -> pd.DataFrame:
    """`last` has each covariate's values by unit, or None for one that the table must give."""
    future = as_pandas(future, "future")
    held = [name for name, own in last.items() if own is not None and not has_column(future, name)]
    given = [name for name in last if name not in held]
    given += [name for name in layout.exposure if has_column(future, name)]
    times = [] if layout.is_unordered else [layout.time]
    table = as_frame(future, [*times, *(given or last)], "future")
    if times and (is_repeated := table[layout.time].duplicated()).any():
        raise DataError(
            f"future has no column {layout.unit!r}, so it holds for all units, but it has several "
            f"rows for {listing(table[layout.time][is_repeated].unique())}. Add that column, or "
            "keep one row per period."
        )
    needed = 64.0 * len(units) * len(table) * (2 + len(last))
    check_memory(needed, f"A future for {counted(len(units), 'unit')}", "Give it fewer rows.")
    frame = table.iloc[np.tile(np.arange(len(table)), len(units))].copy()
    frame[layout.unit] = units.repeat(len(table))
    for name in held:
        frame[name] = pd.Series(last[name]).reindex(frame[layout.unit]).array
    if held:
        warn(
            f"future does not give {listing(map(repr, held))}, so each unit keeps its last value.",
            DataWarning,
        )
    return frame
