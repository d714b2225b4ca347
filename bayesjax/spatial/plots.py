"""Pictures of a spatial fit."""

from itertools import product
from typing import TYPE_CHECKING, Literal

import numpy as np
import xarray as xr

from bayesjax.errors import check_choice, check_level
from bayesjax.results.axes import axes_or_new, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_UNITS = 20


def prior_and_posterior(
    rho: xr.DataArray, label: str, support: np.ndarray, shape: float, ax: "Axes | None"
) -> "Axes":
    """A histogram of the draws, and the stretched beta density."""
    from scipy.stats import beta

    ax = axes_or_new(ax)
    low, high = support
    ax.hist(rho.to_numpy().ravel(), 40, density=True, alpha=0.7, label="posterior")
    # A tiny negative eigenvalue puts the lower end far away, which would squeeze the picture.
    grid = np.linspace(max(low, min(-high, rho.min().item())), high, 400)
    ax.plot(grid, beta.pdf(grid, shape, shape, low, high - low), color="black", label="prior")
    ax.set(xlabel=plain(label), ylabel="density")
    ax.legend(frameon=False)
    return ax


def plot_effects(
    effects: xr.Dataset,
    by: Literal["order", "unit"] | None = None,
    *,
    level: float = 0.9,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the posterior means and intervals of spatial effects.

    Args:
        effects: What `network_effects` or `impacts` returned.
        by: For network effects, "order" splits them by order of neighbour, and "unit" shows the 20
            units that respond most.
        level: The probability that each interval holds.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes that were drawn on.

    Raises:
        ValueError: If `effects` is not such a result, or `by` is given for impacts.
    """
    check_level(level)
    if not isinstance(effects, xr.Dataset) or "total" not in effects:
        raise ValueError("effects must be the result of fit.network_effects() or fit.impacts().")
    rows = _rows(effects, by)
    draws = np.array([values.to_numpy().ravel() for values in rows.values()])
    ax, places = axes_or_new(ax), np.arange(len(rows))[::-1]
    for width, mass in ((1.2, level), (4, 0.5)):
        low, high = np.nanquantile(draws, [(1 - mass) / 2, (1 + mass) / 2], axis=1)
        ax.hlines(places, low, high, color="C0", linewidth=width)
    # Beside unstable draws, which are empty, long-run impacts have no bound and so no mean.
    centre, average = ("median", np.nanmedian) if np.isnan(draws).any() else ("mean", np.mean)
    ax.plot(average(draws, axis=1), places, "o", color="C0", markerfacecolor="white")
    ax.axvline(0, color="black", linewidth=0.8)
    ax.set_yticks(places, [plain(label) for label in rows])
    ax.set_xlabel(f"effect: {centre}, with 50% and {level:.0%} intervals")
    ax.set_ylim(-0.6, len(rows) - 0.4)
    return ax


def _rows(effects: xr.Dataset, by: str | None) -> dict[str, xr.DataArray]:
    if "indirect" in effects:
        if by is not None:
            raise ValueError("by applies to network effects, not to impacts.")
        effects = effects.expand_dims(
            [dim for dim in ("regime", "coef") if dim not in effects.dims]
        )
        rows: dict[str, xr.DataArray] = {}
        for regime, coef in product(effects["regime"].to_numpy(), effects["coef"].to_numpy()):
            name = f"{coef} in {regime}" if effects.sizes["regime"] > 1 else coef
            impacts = effects.sel(regime=regime, coef=coef)
            rows |= {f"{name}: {kind}": impacts[kind] for kind in ("total", "direct", "indirect")}
        return rows
    if by is None:
        return {kind: effects[kind] for kind in ("total", "direct", "network")}
    check_choice("by", by, ("order", "unit"))
    if by == "order":
        orders = {f"order {k}": effects["by_order"].sel(order=k) for k in effects.indexes["order"]}
        return orders | {"higher orders": effects["higher_orders"]}
    largest = effects["unit_total"].mean(["chain", "draw"]).to_series().abs().nlargest(MOST_UNITS)
    return {str(unit): effects["unit_total"].sel(unit=unit) for unit in largest.index}
