"""The estimated distribution of the effects closes in on the truth as N grows (Liu, Figure D.5).

The distance is the total variation: half the area between the posterior mean and the true density.
"""

import argparse

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import stats

import bayesjax as bj
from bayesjax.errors import silenced
from bayesjax.panel.simulation.designs import BASELINE
from benchmarks import harness

RANGES = {"skewed": (-3, 4), "fat-tail": (-4, 4), "bimodal": (-1, 3)}
SIZES = (100, 1000, 10_000, 100_000)


def distance(design: str, units: int, ax: Axes) -> float:
    data = bj.panel.simulate(design, units).data
    model = bj.PanelModel(data, "y", "unit", "time", **bj.panel.PREDICTORS["NP-R"])
    with silenced():
        fit = model.fit(1000, chains=1, progress=False)
    grid, estimate = fit.plot_effects(ax=ax).lines[0].get_data()
    weights, means, variances = np.array(BASELINE[design])
    true = stats.norm.pdf(np.asarray(grid)[:, None], means, np.sqrt(variances)) @ weights
    ax.plot(grid, true, "k--", linewidth=1)
    ax.get_legend().remove()
    ax.set(title=f"{design}, N = {units:,}", xlim=RANGES[design], xlabel="", ylabel="")
    return float(np.trapezoid(np.abs(estimate - true), grid) / 2)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("figure", help="the image to write")
    path, figure = parser.parse_args().figure, Figure(figsize=(11, 6), layout="constrained")
    axes = figure.subplots(len(RANGES), len(SIZES), sharey="row")
    table = {
        design: [distance(design, units, ax) for units, ax in zip(SIZES, row, strict=True)]
        for design, row in zip(RANGES, axes, strict=True)
    }
    harness.show(pd.DataFrame(table, SIZES).T, "Total variation from the truth, by N")
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    main()
