"""Pictures of an event study and of its sensitivity."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayesjax.data.labels import short
from bayesjax.results.axes import axes_or_new, plain
from bayesjax.results.bands import shade
from bayesjax.trends.event_study.study import EventStudy

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_TICKS = 11


def event_study(
    study: EventStudy,
    effects: pd.DataFrame,
    violation: pd.DataFrame,
    level: float,
    ax: "Axes | None",
) -> "Axes":
    """The estimates, the posterior effects beside them, and the violation behind both."""
    ax, s, pre = axes_or_new(ax), study.s, int((study.s < 0).sum())
    times = np.insert(s, pre, 0)
    trend = {name: np.insert(column.to_numpy(), pre, 0) for name, column in violation.items()}
    shade(ax, times, (trend["lower"], trend["upper"]), "C1", 0.15, None)
    ax.plot(times, trend["mean"], color="C1", label="inferred trend")
    gap, errors = np.diff(times).min(), ndtri((1 + level) / 2) * np.sqrt(np.diag(study.cov))
    style: dict[str, Any] = {"fmt": "o", "markersize": 4}
    shifts = 0.14 * gap * (s > study.onset)
    ax.errorbar(s - shifts, study.estimates, errors, color="0.35", label="estimate", **style)
    reach = (effects[["lower", "upper"]].T - effects["mean"]).abs().to_numpy()
    beside = (s + shifts)[study.pre :]
    ax.errorbar(beside, effects["mean"], reach, color="C0", label="posterior effect", **style)
    ax.plot(0, 0, "o", color="0.35", markersize=4, markerfacecolor="white")
    ax.axhline(0, color="black", linewidth=0.8)
    ax.axvline((study.onset + s[study.pre]) / 2, color="black", linewidth=0.8, linestyle=":")
    labels = [*study.labels[:pre], study.reference, *study.labels[pre:]]
    texts = [plain(short(label)) for label in labels]
    every = -(-len(times) // min(MOST_TICKS, 64 // max(map(len, texts))))
    ax.set_xticks(times[pre % every :: every], texts[pre % every :: every])
    ax.set(xlabel=plain(study.labels.name or "period"), ylabel=f"with {level:.0%} intervals")
    # Matplotlib's own placement does not see error bars, so the legend gets a strip above them.
    low, high = ax.get_ylim()
    ax.set_ylim(low, high + 0.1 * (high - low))
    ax.legend(framealpha=1, edgecolor="none", loc="upper center", ncols=3, fontsize="small")
    return ax


def sensitivity(
    table: pd.DataFrame, breakdown: float, in_use: float, level: float, ax: "Axes | None"
) -> "Axes":
    """The mean and the interval against the scale."""
    ax, table = axes_or_new(ax), table.sort_index()
    shade(ax, table.index, (table["lower"], table["upper"]), "C0", 0.25, f"{level:.0%} interval")
    ax.plot(table.index, table["mean"], label="mean")
    ax.axhline(0, color="black", linewidth=0.8)
    ax.axvline(in_use, color="0.35", linestyle=":", label=f"this fit: {in_use:.3g}")
    if 0 < breakdown < np.inf:
        ax.axvline(breakdown, color="C3", linestyle="--", label=f"breakdown: {breakdown:.3g}")
    ax.set(xlabel=f"the prior's {table.index.name}", ylabel="weighted effect")
    ax.legend(framealpha=0.9, edgecolor="none")
    return ax


def bounds(
    table: pd.DataFrame, others: dict[str, tuple], breakdown: float, meaning: str, ax: "Axes | None"
) -> "Axes":
    """The `others` intervals, and after them one for each M."""
    ax = axes_or_new(ax)
    style: dict[str, Any] = {"fmt": "none", "capsize": 4, "linewidth": 2}
    groups = {label: np.array([ends]) for label, ends in others.items()}
    groups[f"bounded: {table.columns.name}"] = table.to_numpy()
    for first, (label, ends) in enumerate(groups.items()):
        places = first + np.arange(len(ends))
        halves = np.ptp(ends, axis=1) / 2
        colour = ("0.35", "C0", "C3")[first]
        ax.errorbar(places, ends.mean(axis=1), halves, color=colour, label=label, **style)
    ax.axhline(0, color="black", linewidth=0.8)
    ticks = [
        *(label.split(":")[0].replace(" ", "\n") for label in others),
        *(f"M = {m:.3g}" for m in table.index),
    ]
    ax.set_xticks(range(len(ticks)), ticks, fontsize="small")
    verdict = f"Zero is included from M = {breakdown:.3g}." if breakdown < np.inf else ""
    ax.set(xlabel=f"{meaning}\n{verdict}", ylabel="weighted effect", xlim=(-0.6, len(ticks) - 0.4))
    low, high = ax.get_ylim()
    ax.set_ylim(low, high + 0.22 * (high - low))
    ax.legend(framealpha=1, edgecolor="none", loc="upper left", fontsize="small")
    return ax
