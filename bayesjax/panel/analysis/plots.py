"""Pictures of responses and of checks."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from bayesjax.results.axes import axes_or_new, plain
from bayesjax.results.bands import band, shade

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FARTHEST = 3.0  # in the replicas' 90% ranges, halved


def response(values: xr.DataArray, title: str, level: float, ax: "Axes | None") -> "Axes":
    """The median and a pointwise band."""
    from matplotlib.ticker import MaxNLocator

    ax, horizons = axes_or_new(ax), values["horizon"].to_numpy()
    ax.axhline(0, color="black", linewidth=0.8)
    ax.plot(horizons, values.median("sample"), "o-", color="C0", markersize=4, label="median")
    shade(ax, horizons, band(values.to_numpy(), level), "C0", 0.25, f"{level:.0%} band")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="periods after the change", ylabel=plain(f"mean change in {values.name}"))
    ax.set_title(plain(title))
    ax.legend(frameon=False)
    return ax


def checks(table: pd.DataFrame, ax: "Axes | None") -> "Axes":
    """Each statistic's observed value, on a scale that gives all of their ranges one width."""
    ax, rows = axes_or_new(ax), np.arange(len(table))
    centres, widths = (table["95%"] + table["5%"]) / 2, (table["95%"] - table["5%"]) / 2
    places = ((table["observed"] - centres) / widths.clip(1e-12)).clip(-FARTHEST, FARTHEST)
    ax.axvspan(-1, 1, color="C0", alpha=0.2, linewidth=0)
    for fails, color, label in ((False, "black", "the data"), (True, "C3", "the model fails")):
        if (own := (table["fails"] == fails).to_numpy()).any():
            ax.plot(places[own], rows[own], "o", color=color, label=label, clip_on=False)
    ax.set_yticks(rows, [plain(name) for name in table.index])
    ax.set_xticks([-FARTHEST, -1, 1, FARTHEST], ["far below", "5%", "95%", "far above"])
    ax.set(xlim=(-FARTHEST, FARTHEST), ylim=(len(table) - 0.5, -0.5), xlabel="among the replicas")
    ax.legend(frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2)
    return ax
