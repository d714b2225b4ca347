"""Pictures of a forecast: densities, fan charts and calibration."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayesjax.data.labels import short
from bayesjax.data.time.dates import on_the_clock
from bayesjax.panel.laws.categories import CategoryLaw
from bayesjax.panel.laws.law import Law
from bayesjax.panel.laws.sums import SumLaw
from bayesjax.results.axes import axes_or_new, plain
from bayesjax.results.bands import shade

if TYPE_CHECKING:
    from matplotlib.axes import Axes

CURVE_POINTS, MOST_BARS = 300, 20
FAN = (0.05, 0.25, 0.5, 0.75, 0.95)


def densities(
    predictive: Law, units: pd.Index, title: str, actual: pd.Series | None, ax: "Axes | None"
) -> "Axes":
    """One curve per unit. The legend gives any probability of a bound, or of no change."""
    ax = axes_or_new(ax)
    ends = np.transpose([predictive.quantile(p) for p in (0.005, 0.995)])
    realised = np.full(len(ends), np.nan) if actual is None else actual.to_numpy()
    shown = np.append(ends, realised)
    everywhere = np.linspace(np.nanmin(shown), np.nanmax(shown), CURVE_POINTS)
    for column, unit in enumerate(units):
        own = predictive.select(slice(column, column + 1))
        grid = np.union1d(everywhere, np.linspace(ends[column, 0], ends[column, 1], CURVE_POINTS))
        label = plain(f"{units.name} {unit}")
        for side, end in ((-1, own.quantile(1e-9)), (1, own.quantile(1 - 1e-9))):
            if (mass := own.mass(end)[0]) > 0:
                label += f" ({mass:.0%} at {end[0]:g})"
                grid = grid[side * grid < side * end]
        if (last := own.last_outcomes) is not None and f"at {last[0]:g})" not in label:
            label += f" ({own.mass(last)[0]:.0%} at {last[0]:g})"
            grid = grid[own.mass(grid) == 0]
        (line,) = ax.plot(grid, np.exp(own.logpdf(grid)), label=label)
        value = realised[column : column + 1]
        height = np.exp(own.logpdf(value)) * (own.mass(value) == 0)
        ax.plot(value, height, "o", color=line.get_color(), clip_on=False)
    if actual is not None:
        ax.plot([], [], "o", color="grey", label="actual")
    ax.set(xlabel=plain(title), ylabel="predictive density")
    ax.set_ylim(bottom=0)
    ax.legend(frameon=False)
    return ax


def bars(
    law: Law, units: pd.Index, title: str, actual: pd.Series | None, ax: "Axes | None"
) -> "Axes":
    """The probability of each value: bars side by side, or steps where the values are many."""
    ax, realised = (
        axes_or_new(ax),
        np.full(len(units), np.nan) if actual is None else actual.to_numpy(),
    )
    if isinstance(law, CategoryLaw):
        values = np.array(law.outcome.values)
        ax.set_xticks(values, [plain(short(label)) for label in law.outcome.labels])
    ends = np.transpose([law.quantile(0.001), law.quantile(0.995), realised])
    steps = law.steps if isinstance(law, SumLaw) else np.ones(len(units))
    is_few = (
        isinstance(law, CategoryLaw) or np.nanmax(ends) - np.nanmin(ends) <= MOST_BARS * steps.min()
    )
    for column, unit in enumerate(units):
        own, step = law.select(slice(column, column + 1)), steps[column]
        if not isinstance(law, CategoryLaw):
            low, high = np.nanmin(ends[column]), np.nanmax(ends[column])
            values = np.unique(np.rint(np.linspace(low, high, CURVE_POINTS) / step)) * step
        width = 0.8 * (np.diff(values).min() if len(values) > 1 else step) / len(units)
        shift = is_few * width * (column - (len(units) - 1) / 2)
        style: dict[str, Any] = {"color": f"C{column}", "label": plain(f"{units.name} {unit}")}
        if is_few:
            ax.bar(values + shift, own.mass(values), width, **style)
        else:
            ax.step(values, own.mass(values), where="mid", **style)
        value = realised[column : column + 1]
        ax.plot(value + shift, own.mass(value), "o", color=f"C{column}", mec="black", clip_on=False)
    if actual is not None:
        ax.plot([], [], "o", color="grey", mec="black", label="actual")
    ax.set(xlabel=plain(title), ylabel="probability")
    ax.set_ylim(bottom=0)
    ax.legend(frameon=False)
    return ax


def fan(
    past: pd.Series,
    steps: dict[Any, Law],
    outcome: str,
    title: str,
    ax: "Axes | None",
    has_legend: bool = True,
) -> "Axes":
    """One unit's past, and its forecasts by period."""
    from matplotlib.dates import ConciseDateFormatter
    from matplotlib.ticker import MaxNLocator

    ax = axes_or_new(ax)
    times = past.index.append(pd.Index(list(map(on_the_clock, steps))))
    times = times.to_timestamp() if isinstance(times, pd.PeriodIndex) else times
    quantiles = [[step.quantile(p)[0] for p in FAN] for step in steps.values()]
    # The fan opens from the last observation.
    last = len(past) - 1 - past.notna().to_numpy()[::-1].argmax()
    bands = np.transpose([np.full(5, past.iloc[last]), *quantiles])
    ahead = times[[last, *range(len(past), len(times))]]
    ax.plot(
        times[: len(past)], past.to_numpy(), "o-", color="black", markersize=4, label="observed"
    )
    ax.plot(ahead, bands[2], color="C0", label="median")
    shade(ax, ahead, (bands[1], bands[3]), "C0", 0.4, "50%")
    shade(ax, ahead, (bands[0], bands[4]), "C0", 0.18, "90%")
    if isinstance(law := next(iter(steps.values())), CategoryLaw):
        ax.plot(
            ahead[1:], [step.mean()[0] for step in steps.values()], "D", color="C1", label="mean"
        )
        ax.set_yticks(law.outcome.values, [plain(short(label)) for label in law.outcome.labels])
    if times.dtype.kind == "i":
        ax.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    elif times.dtype.kind == "M":
        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
    ax.set(xlabel=plain(past.index.name), ylabel=plain(outcome))
    ax.set_title(plain(title))
    if has_legend:
        legend_above_the_data(ax)
    return ax


def legend_above_the_data(ax: "Axes") -> None:
    """Matplotlib's best place can still cover a band, so the axis makes room."""
    legend = ax.legend(frameon=False, loc="upper left", ncols=2, columnspacing=1.0)
    room = legend.get_window_extent().transformed(ax.transAxes.inverted()).y0
    low, high = ax.get_ylim()
    ax.set_ylim(low, low + (high - low) / max(room, 0.5))


def pit(probabilities: np.ndarray, bins: int, ax: "Axes | None") -> "Axes":
    """A histogram of probability integral transforms, with its binomial band."""
    from scipy.stats import binom

    ax = axes_or_new(ax)
    low, high = (
        np.array(binom.interval(0.95, len(probabilities), 1 / bins)) * bins / len(probabilities)
    )
    heights = ax.hist(
        probabilities, bins, range=(0, 1), density=True, edgecolor="white", alpha=0.7
    )[0]
    ax.axhspan(low, high, color="black", alpha=0.12, linewidth=0, label="95% band if calibrated")
    ax.axhline(1, color="black", linewidth=0.8)
    ax.set(xlim=(0, 1), ylim=(0, 1.2 * max(high, np.max(heights))))
    ax.set(xlabel="probability integral transform", ylabel="density")
    ax.legend(frameon=False, loc="upper center")
    return ax


def reliability(
    probabilities: np.ndarray, happened: np.ndarray, bins: int, event: str, ax: "Axes | None"
) -> "Axes":
    """Units with the same probability stay in one bin. The intervals are Clopper and Pearson's."""
    from scipy.stats import binomtest

    ax, edges = axes_or_new(ax), np.quantile(probabilities, np.arange(1, bins) / bins)
    places, points = np.searchsorted(edges, probabilities), []
    for own in (places == place for place in np.unique(places)):
        interval = binomtest(happened[own].sum(), own.sum()).proportion_ci()
        points.append([probabilities[own].mean(), happened[own].mean(), *interval])
    forecast, share, low, high = np.transpose(points)
    ax.axline((0, 0), slope=1, color="black", linewidth=0.8, label="calibrated")
    ax.errorbar(forecast, share, [share - low, high - share], fmt="o", label="with 95% interval")
    ax.set(xlabel=plain(f"forecast probability of {event}"), ylabel="share of those units")
    ax.legend(frameon=False)
    return ax
