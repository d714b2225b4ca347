"""Central intervals of draws, and even selections of draws, for tables and plots."""

from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def band(draws: Any, level: float, axis: int | tuple[int, ...] = 0) -> np.ndarray:
    """The lower and the upper end of the central interval that has this probability."""
    return np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=axis)


def shade(ax: "Axes", x: Any, ends: Any, color: Any, alpha: float, label: str | None) -> None:
    """Fill the space between a band's two ends."""
    ax.fill_between(x, *ends, color=color, alpha=alpha, linewidth=0, label=label)


def evenly_spaced(total: int, most: int | None) -> np.ndarray:
    """The places of at most so many draws among `total`, with the first and the last."""
    return np.linspace(0, total - 1, min(most or total, total), dtype=int)
