"""The fans of several scenarios, side by side."""

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING

import numpy as np

from bayesjax.errors import DataError, counted
from bayesjax.panel.forecasts import plots
from bayesjax.panel.forecasts.forecast import Forecast

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PANEL_SIZE = (4.2, 3.6)  # in inches


def plot_scenarios(
    forecasts: Mapping[str, Forecast],
    unit: Hashable | None = None,
    *,
    figure: "Figure | None" = None,
) -> "Figure":
    """Draw each scenario's fan after the past, all on one scale.

    Args:
        forecasts: By the scenario's name. Each is usually a total, from `Forecast.aggregate`.
        unit: The unit or group to draw, if the forecasts have several.
        figure: An empty figure to draw on; by default a new one.

    Returns:
        The figure.

    Raises:
        DataError: If there are several units, and you name none.
    """
    if (
        not isinstance(forecasts, Mapping)
        or not forecasts
        or not all(isinstance(own, Forecast) for own in forecasts.values())
    ):
        raise TypeError("forecasts must be a dict from each scenario's name to its Forecast.")
    units = next(iter(forecasts.values())).units
    if unit is None and (most := max(len(own.units) for own in forecasts.values())) > 1:
        raise DataError(
            f"The forecasts have {counted(most, 'unit')}. Name one as unit=, or pass "
            "forecast.aggregate() for their total."
        )
    fans = [own._past_and_steps(units[0] if unit is None else unit) for own in forecasts.values()]
    if figure is None:
        import matplotlib.pyplot as plt

        figure = plt.figure(figsize=np.multiply(PANEL_SIZE, [len(fans), 1]), layout="constrained")
    axes = figure.subplots(1, len(fans), sharey=True, squeeze=False)[0]
    for ax, (name, forecast), fan in zip(axes, forecasts.items(), fans, strict=True):
        plots.fan(*fan, forecast._outcome, str(name), ax, has_legend=False)
        ax.label_outer()
    plots.legend_above_the_data(axes[0])
    return figure
