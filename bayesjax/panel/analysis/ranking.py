"""Ranks of the units' effects, and picks that control the share of false ones."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayesjax.data.frames import label_order
from bayesjax.panel import posterior
from bayesjax.panel.kernels import samplers
from bayesjax.panel.problem import Problem
from bayesjax.panel.terms.term import Draws
from bayesjax.results.axes import axes_or_new, plain
from bayesjax.results.bands import evenly_spaced

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A fit that kept fewer joint draws than the first gets new ones. Quantiles use so many values.
FEWEST_DRAWS, MOST_DRAWS, MOST_VALUES = 500, 2000, 2**26
MOST_DRAWN, MOST_NAMED = 300, 40


def ranked(problem: Problem, draws: Draws, effect: str, share: float, lowest: bool) -> pd.DataFrame:
    """See `PanelFit.rank_units`."""
    units = problem.sample.grid.units
    cut = max(1, round(share * len(units)))
    totals, count, kept = np.zeros((3, len(units))), 0, list[np.ndarray]()
    for effects in _joint_draws(problem, draws):
        values = posterior.in_data_units(problem, draws, effects, effect)
        ranks = _ranks(values if lowest else -values)
        totals += np.sum([values, ranks, ranks <= cut], axis=1)
        count += len(values)
        if count * len(units) <= MOST_VALUES or not kept:
            kept.append(np.array([values, ranks], np.float32))
    low, high = np.quantile(np.concatenate(kept, axis=1), [0.05, 0.95], axis=1).astype(float)
    mean, mean_rank, p_tail = totals / count
    order = np.lexsort([mean_rank, -p_tail])
    q = np.empty(len(units))
    q[order] = np.cumsum(1 - p_tail[order]) / np.arange(1, len(units) + 1)
    table = pd.DataFrame(
        {
            "mean": mean,
            "5%": low[0],
            "95%": high[0],
            "rank": _ranks(mean_rank[None])[0],
            "rank 5%": np.floor(low[1]).astype(int),
            "rank 95%": np.ceil(high[1]).astype(int),
            "p_tail": p_tail,
            "q": q,
        },
        units,
    )
    return table.iloc[label_order(units)].sort_values("rank", kind="stable")


def _joint_draws(problem: Problem, draws: Draws) -> Iterator[np.ndarray]:
    """(draw, d, N) effects: those that were kept, and others given the same shared parameters."""
    yield draws["effects"]
    for seed in range(1, -(-FEWEST_DRAWS // len(draws["effects"]))):
        laid_out = problem.laid_out(draws, problem.design)
        yield samplers.new_units(problem.switches, laid_out, problem.data, seed)["effects"]


def _ranks(values: np.ndarray) -> np.ndarray:
    """Of each row, from one. Ties, as atoms have, are broken at random."""
    shuffled = np.random.default_rng(0).random(values.shape)
    ranks = np.empty(values.shape, int)
    np.put_along_axis(ranks, np.lexsort([shuffled, values]), 1 + np.arange(values.shape[1]), axis=1)
    return ranks


def plot(table: pd.DataFrame, effect: str, q: float, ax: "Axes | None") -> "Axes":
    """Each unit's effect with its interval, by rank. Of many units, some stand for all."""
    ax, shown = axes_or_new(ax), table.iloc[evenly_spaced(len(table), MOST_DRAWN)]
    labels = {True: f"picked, with q up to {q:g}", False: "not picked"}
    for is_picked, part in shown.groupby(shown["q"] <= q):
        colour = "C3" if is_picked else "C0"
        ax.vlines(part["rank"], part["5%"], part["95%"], color=colour, alpha=0.5, linewidth=1)
        ax.plot(
            part["rank"], part["mean"], "o", color=colour, markersize=3, label=labels[is_picked]
        )
    if len(table) <= MOST_NAMED:
        ax.set_xticks(table["rank"], map(plain, table.index), rotation=90)
    ax.set(
        xlabel=plain(f"{table.index.name}, by rank"),
        ylabel=plain(f"{effect}, with its 90% interval"),
    )
    ax.legend(frameon=False)
    return ax
