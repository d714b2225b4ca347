"""What `auto` gains if the units' variances may depend on their first outcomes.

The general design builds in such a link. The real panels are read from BAYESJAX_DATA (default
../shared/data), and each is forecast for its last period.
"""

import argparse
import warnings
from pathlib import Path

import pandas as pd

import bayesjax as bj
from benchmarks import harness

KEYS = ("y", "unit", "time")
SAMPLING = {"draws": 600, "warmup": 300, "chains": 1, "progress": False}
LINKED = {"variances": "mglrx"}
GENERAL_MODELS = {
    "Heterosk-NP-C": (bj.PanelModel, bj.panel.PREDICTORS["Heterosk-NP-C"] | {"condition_on": "y"}),
    "Heterosk-NP-C/R": (
        bj.PanelModel,
        bj.panel.PREDICTORS["Heterosk-NP-C/R"] | {"condition_on": "y"},
    ),
    "auto": (bj.PanelModel.auto, {}),
    "auto, mglrx variances": (bj.PanelModel.auto, LINKED),
}


def general_scores(seed: int) -> dict[str, float]:
    """Each model's LPS x N less the oracle's."""
    sim, scores = bj.panel.simulate("general", seed=seed), {}
    for name, (build, switches) in GENERAL_MODELS.items():
        forecast = (
            build(sim.data, *KEYS, varying=["w2", "w3"], **switches).fit(**SAMPLING).forecast()
        )
        scores[name] = (forecast.logpdf(sim.actual) - sim.oracle.logpdf(sim.actual)).sum()
    return scores


def real_gain(path: Path, held_out: int) -> float:
    """The mean log score with linked variances, less that without."""
    data, scores = pd.read_csv(path), []
    actual = data[data["time"] == held_out].set_index("unit")["y"]
    for switches in ({}, LINKED):
        model = bj.PanelModel.auto(data[data["time"] < held_out], *KEYS, **switches)
        forecast = model.fit(**SAMPLING).forecast()
        scores.append(forecast.logpdf(actual.reindex(forecast.units).dropna()).mean())
    return scores[1] - scores[0]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--panels", type=int, default=10, help="of the general design")
    panels = parser.parse_args().panels
    warnings.simplefilter("ignore", bj.DataWarning)
    warnings.simplefilter("ignore", bj.ConvergenceWarning)
    scores = pd.DataFrame(map(general_scores, range(panels)))
    harness.show(scores.agg(["mean", "sem"]).T, "General design: LPS x N less the oracle's")
    if (path := harness.data_file("panel/suite/peer-scores.csv")) is None:
        return
    last = pd.read_csv(path).groupby("panel")["held_out"].max()
    gains = pd.Series({
        name: real_gain(path.with_name(f"{name}.csv"), held_out)
        for name, held_out in last[~last.index.str.match("levels-|zeros-")].items()
    })  # fmt: skip
    print("Real panels: log score gained", gains.round(4).to_string(), sep="\n")
    print(f"Mean {gains.mean():+.4f} ({gains.sem():.4f}); better on {(gains > 0).sum()}.")


if __name__ == "__main__":
    main()
