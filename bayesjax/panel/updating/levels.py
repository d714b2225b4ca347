"""Makes room in a fitted layout and grid for the levels that new rows bring.

A covariate's new levels come after its old ones, so that its base level stays.
"""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np

from bayesjax.data.formulas import Formula
from bayesjax.data.frames import Covariate, as_frame
from bayesjax.data.grid import Grid
from bayesjax.errors import DataError, listing
from bayesjax.panel.prepare.layout import Layout


def added_columns(old: Formula | None, new: Formula | None) -> dict[Hashable, list[Hashable]]:
    """The dummies that each term has gained, by the last column that it had."""
    if old is None or new is None:
        return {}
    return {
        columns[-1]: [column for column in new.terms[term] if column not in columns]
        for term, columns in old.terms.items()
    }


def with_levels(
    layout: Layout, grid: Grid, rows: Any, added: dict[Hashable, list[Hashable]]
) -> tuple[Layout, Grid]:
    """With a dummy for each new level and each `added` column, which is zero in the old rows."""
    parts, start = [grid.values[:1]], 1
    roles: dict[str, Any] = {"common": (), "varying": (), "conditioning": ()}
    counts = []
    for role in roles:
        for covariate in getattr(layout, role):
            successors = [covariate.including(as_frame(rows, [covariate.column], "rows"))]
            successors += map(Covariate, added.get(covariate.column, ()))
            values = grid.values[start : start + len(covariate.names)]
            gained = sum(len(successor.names) for successor in successors) - len(values)
            parts += [values, np.repeat(0 * values[:1], gained, axis=0)]
            roles[role] += tuple(successors)
            counts.append(len(successors))
            start += len(values)
    lags = layout.covariate_lag
    if isinstance(lags, tuple):
        lags = tuple(np.repeat(lags, counts[: len(lags)]).tolist())
    predetermined = [new for column in layout.predetermined for new in added.get(column, ())]
    layout = replace(
        layout, **roles, covariate_lag=lags, predetermined=(*layout.predetermined, *predetermined)
    )
    return layout, replace(grid, values=np.concatenate([*parts, grid.values[start:]]))


def check_estimable(old: Layout, layout: Layout, grid: Grid) -> None:
    """Refuse a new level that only the forecast would use, as happens under a lag."""
    is_used = (abs(layout.covariates(grid, grid.periods)) > 0) & ~np.isnan(grid.values[0])
    names = np.array(layout.variable_names[layout.covariate_rows])
    idle = set(names[~is_used.any(axis=(1, 2))].tolist()) - set(old.covariate_names)
    if idle:
        raise DataError(
            f"{listing(map(repr, sorted(idle)))} is new, and no outcome has followed it yet at the "
            "covariate's lag, so the data say nothing of its effect. Give those rows a level that "
            "the fit knows, or add them together with the next wave."
        )
