"""Pictures of a VAR's results."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesjax.errors import check_level
from bayesjax.results.axes import axes_or_new, plain
from bayesjax.results.bands import band, shade
from bayesjax.results.fit import named_scalars

if TYPE_CHECKING:
    from matplotlib.axes import Axes

INNER_LEVEL = 0.68
MOST_COLUMNS = 4
BINS = 50


def priors_and_posteriors(prior: xr.Dataset, posterior: xr.Dataset) -> np.ndarray:
    """A histogram of each scalar's posterior, under the outline of its prior."""
    pairs = list(zip(named_scalars(prior), named_scalars(posterior), strict=True))
    columns = math.ceil(len(pairs) / math.ceil(len(pairs) / MOST_COLUMNS))
    axes = _grid(math.ceil(len(pairs) / columns), columns)
    for ax, ((name, before), (_, after)) in zip(axes.flat, pairs, strict=False):
        _histograms(ax, after, before)
        ax.set_title(plain(name))
    for ax in axes.flat[len(pairs) :]:
        ax.set_visible(False)
    axes.flat[0].legend(frameon=False)
    return axes


def long_run_grid(posterior: xr.DataArray, prior: xr.DataArray | None) -> np.ndarray:
    """A row per variable and a column per shock."""
    axes = _grid(posterior.sizes["variable"], posterior.sizes["shock"])
    for (row, column), ax in np.ndenumerate(axes):
        own = posterior.isel(variable=row, shock=column)
        before = None if prior is None else prior.isel(variable=row, shock=column).to_numpy()
        _histograms(ax, own.to_numpy(), before, prior_tail=0.2, tail=0.025)
        ax.set_title(plain(f"{own['shock'].item()} shock") if row == 0 else "")
        ax.set_xlabel(plain(f"long-run effect on {own['variable'].item()}"))
    _legend(axes)
    return axes


def _histograms(
    ax: "Axes",
    after: np.ndarray,
    before: np.ndarray | None,
    prior_tail: float = 0.02,
    tail: float = 0.005,
) -> None:
    """The tails are cut, since heavy ones would leave the bulk in one bin."""
    ends = list(np.quantile(after, [tail, 1 - tail]))
    ends += [] if before is None else list(np.quantile(before, [prior_tail, 1 - prior_tail]))
    edges = np.histogram_bin_edges(np.round(ends, 12) if np.ptp(ends) < 1e-12 else ends, BINS)
    ax.stairs(_density(after, edges), edges, fill=True, alpha=0.6, label="posterior")
    if before is not None:
        ax.stairs(
            _density(before, edges[::2]), edges[::2], color="C3", linewidth=1.5, label="prior"
        )
    ax.set_yticks([])


def fans(
    past: xr.DataArray, paths: xr.DataArray, free: xr.DataArray | None, level: float
) -> np.ndarray:
    """A panel per variable. Each fan starts from the last observation."""
    check_level(level)
    axes = _grid(paths.sizes["variable"], 1, size=(8, 2), sharex=True)[:, 0]
    times = _on_an_axis(np.append(past["period"], paths["period"]))
    for place, ax in enumerate(axes):
        seen = past[:, place].to_numpy()
        ax.plot(times[: len(seen)], seen, color="black", label="data")

        def joined(draws: xr.DataArray, last: float = seen[-1], place: int = place) -> xr.DataArray:
            return (
                draws.isel(variable=place)
                .drop_vars("period")
                .pad(horizon=(1, 0), constant_values=last)
            )

        ahead = times[len(seen) - 1 :]
        _bands(ax, ahead, joined(paths), (level, INNER_LEVEL), marks_zero=False)
        if free is not None:
            median = joined(free).median(["chain", "draw"])
            ax.plot(ahead, median, color="C3", linestyle="--", label="free median")
        ax.set(title=plain(paths["variable"][place].item()), xmargin=0)
    _legend(axes)
    return axes


def scales(draws: xr.DataArray, level: float, ax: "Axes | None") -> "Axes":
    """The periods' scales, on a log axis."""
    check_level(level)
    own = ax or _grid(1, 1, size=(8, 2.6))[0, 0]
    _bands(own, _on_an_axis(draws["period"].to_numpy()), draws, (level,), marks_zero=False)
    own.axhline(1, color="black", linewidth=0.8)
    own.set(ylabel="scale of the shocks", yscale="log", xmargin=0)
    own.yaxis.set_major_formatter("{x:g}")
    own.legend(frameon=False)
    return own


def _on_an_axis(times: np.ndarray) -> Any:
    if times.dtype.kind not in "OU":
        return times
    return pd.PeriodIndex([pd.Period(text[:10].split("/")[0]) for text in times]).to_timestamp()


def response_grid(
    posterior: xr.DataArray, prior: xr.DataArray | None, level: float, cumulative: bool
) -> np.ndarray:
    """A row per variable and a column per shock."""
    check_level(level)
    axes = _grid(posterior.sizes["variable"], posterior.sizes["shock"], sharex=True)
    horizons = posterior["horizon"].to_numpy()
    for (row, column), ax in np.ndenumerate(axes):
        own = posterior.isel(variable=row, shock=column)
        _bands(ax, horizons, own, (level, INNER_LEVEL))
        if prior is not None:
            believed = prior.isel(variable=row, shock=column)
            low, high = band(believed, INNER_LEVEL, axis=(0, 1))
            # The prior can be explosive, and must not squeeze the posterior out of sight.
            bottom, top = ax.get_ylim()
            ax.set_ylim(bottom - (top - bottom) / 2, top + (top - bottom) / 2)
            ax.plot(horizons, np.median(believed, axis=(0, 1)), color="C3", label="prior median")
            ax.plot(horizons, low, horizons, high, color="C3", linestyle=":")
            ax.lines[-1].set_label(f"prior {INNER_LEVEL:.0%}")
        ax.set_title(plain(f"{own['shock'].item()} shock") if row == 0 else "")
        ax.set_ylabel(
            plain(own["variable"].item()) + ", cumulated" * cumulative if column == 0 else ""
        )
        ax.set_xlabel("periods after the shock" if row == len(axes) - 1 else "")
        ax.xaxis.get_major_locator().set_params(integer=True)
    _legend(axes)
    return axes


def variance_shares(shares: xr.DataArray) -> np.ndarray:
    """Stacked mean shares, one panel per variable."""
    means = shares.mean(["chain", "draw"])
    axes = _grid(1, means.sizes["variable"], sharey=True)[0]
    labels = [plain(shock) for shock in means["shock"].to_numpy()]
    for ax, variable in zip(axes, means["variable"].to_numpy(), strict=True):
        ax.stackplot(means["horizon"], means.sel(variable=variable).T, labels=labels, alpha=0.8)
        ax.set(title=plain(variable), xlabel="horizon", ylim=(0, 1), xmargin=0)
        ax.xaxis.get_major_locator().set_params(integer=True)
    axes[0].set_ylabel("share of forecast-error variance")
    _legend(axes)
    return axes


def history(parts: xr.DataArray, shocks: list[str], level: float) -> np.ndarray:
    """A panel per shock, over the part of the data that the shocks explain together."""
    check_level(level)
    axes = _grid(len(shocks), 1, size=(8, 2), sharex=True, sharey=True)[:, 0]
    times = _on_an_axis(parts["period"].to_numpy())
    together = parts.sel(shock=shocks).sum("shock").median(["chain", "draw"])
    for ax, shock in zip(axes, shocks, strict=True):
        ax.plot(times, together, color="0.55", linewidth=0.8, label="all shocks")
        _bands(ax, times, parts.sel(shock=shock), (level,))
        ax.set(title=plain(f"{parts['variable'].item()}: due to {shock} shocks"), xmargin=0)
    _legend(axes)
    return axes


def implicit_prior(
    draws: np.ndarray, density: Any, bounds: list[float], labels: tuple[str, str], ax: "Axes | None"
) -> "Axes":
    """A histogram of draws, under a closed-form density and the ends of an identified set."""
    ax, (low, high) = axes_or_new(ax), np.quantile(draws, [0.01, 0.99])
    # A Cauchy's tails are cut well before those quantiles.
    first, third = np.quantile(draws, [0.25, 0.75])
    low, high = max(low, first - 4 * (third - first)), min(high, third + 4 * (third - first))
    near = [end for end in bounds if low - (high - low) < end < high + (high - low)]
    edges = np.linspace(min([low, *near]), max([high, *near]), BINS + 1)
    ax.stairs(_density(draws, edges), edges, fill=True, alpha=0.6, label="draws")
    grid = np.linspace(edges[0], edges[-1], 400)[1:-1]
    ax.plot(grid, density(grid), color="C3", label=labels[1])
    for place, end in enumerate(near):
        ax.axvline(end, color="black", linestyle=":", label=None if place else "identified set")
    ax.set(xlabel=plain(labels[0]), ylabel="density")
    ax.legend(frameon=False)
    return ax


def _grid(
    rows: int, columns: int, size: tuple[float, float] = (3.3, 2.6), **shared: Any
) -> np.ndarray:
    import matplotlib.pyplot as plt

    inches = (size[0] * columns + 0.4, size[1] * rows + 0.5)
    return plt.subplots(
        rows, columns, figsize=inches, squeeze=False, layout="constrained", **shared
    )[1]


def _legend(axes: np.ndarray) -> None:
    handles, labels = axes.flat[0].get_legend_handles_labels()
    axes.flat[0].figure.legend(handles, labels, loc="outside lower center", ncols=5, frameon=False)


def _bands(
    ax: "Axes", x: Any, draws: xr.DataArray, levels: tuple[float, ...], marks_zero: bool = True
) -> None:
    for level, alpha in zip(levels, (0.2, 0.35), strict=False):
        shade(ax, x, band(draws, level, axis=(0, 1)), "C0", alpha, f"{level:.0%}")
    ax.plot(x, np.median(draws, axis=(0, 1)), color="C0", label="median")
    if marks_zero:
        ax.axhline(0, color="black", linewidth=0.8)


def _density(draws: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Draws beyond the edges still count in the total."""
    return np.histogram(draws, edges)[0] / (draws.size * np.diff(edges))
