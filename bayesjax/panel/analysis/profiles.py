"""The seasonal profiles of a fit, over its last cycle."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayesjax.data.frames import label_order
from bayesjax.data.labels import short
from bayesjax.errors import DataError, listing
from bayesjax.panel.problem import Problem
from bayesjax.panel.terms.seasonal_effects import SeasonalEffects
from bayesjax.panel.terms.seasons import Seasons
from bayesjax.panel.terms.term import Draws
from bayesjax.results.axes import axes_or_new, plain
from bayesjax.results.bands import shade

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_TICKS = 6


def last_cycle(problem: Problem, draws: Draws) -> tuple[pd.Series, pd.DataFrame]:
    """The common profile by period, and by (unit, period) that plus each unit's own."""
    if (seasons := problem.terms.find(Seasons)) is None:
        raise ValueError("The model has no seasons. Fit it with seasons=, such as 12.")
    design, layout, unit = problem.design, problem.layout, problem.scaling.scales[0]
    following, back = design.periods[-1:] + 1, np.arange(-round(seasons.bank.length), 0)
    common = np.zeros(len(back))
    if effects := problem.terms.find(SeasonalEffects):
        filtered = effects.series(design, effects.trend(design, draws)).filtered
        common = np.ravel([filtered.mean(effects.bank.profile(filtered, k)) for k in back])
    filtered = next(seasons.pasts(design, following)).filtered
    own = np.transpose([filtered.mean(seasons.bank.profile(filtered, k)) for k in back])
    times = pd.Index(layout.labels(following + back), name=layout.time)
    units = problem.sample.grid.units
    by_unit = pd.DataFrame(unit * (common + own), units, times).iloc[label_order(units)]
    return pd.Series(unit * common, times, name="common"), by_unit


def plot(
    common: pd.Series, by_unit: pd.DataFrame, units: list[Any], outcome: str, ax: "Axes | None"
) -> "Axes":
    """The common profile, a band for the units' and some of those."""
    if missing := [unit for unit in units if unit not in by_unit.index]:
        raise DataError(
            f"The fit has no unit {listing(map(repr, missing))}. Its units are "
            f"{listing(map(repr, by_unit.index))}."
        )
    ax, places = axes_or_new(ax), np.arange(len(common))
    ax.axhline(0, color="black", linewidth=0.8)
    shade(ax, places, tuple(by_unit.quantile([0.1, 0.9]).to_numpy()), "C0", 0.2, "80% of the units")
    ax.plot(places, common.to_numpy(), "o-", color="C0", markersize=4, label="common")
    for number, unit in enumerate(units, 1):
        ax.plot(places, by_unit.loc[unit].to_numpy(), color=f"C{number}", label=plain(unit))
    ticks = places[:: -(-len(places) // MOST_TICKS)]
    ax.set_xticks(ticks, [plain(short(time)) for time in common.index[ticks]])
    ax.set(xlabel=plain(common.index.name), ylabel=plain(f"season of {outcome}"))
    ax.legend(frameon=False)
    return ax
