"""`PanelModel.auto` beside NP-R on the paper's designs, which need nothing more."""

import argparse
import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import pandas as pd

import bayesjax as bj
from bayesjax.mcmc.runner import usable_cores
from bayesjax.panel.simulation.designs import DESIGNS

SAMPLING = {"draws": 600, "warmup": 400, "chains": 1, "progress": False}


def replicate(design: str, seed: int) -> dict[str, float]:
    warnings.simplefilter("ignore", bj.ConvergenceWarning)
    simulation = bj.panel.simulate(design, seed=seed)
    columns = (simulation.data, "y", "unit", "time")
    varying = simulation.data.columns.drop(list(columns[1:]))
    auto = bj.PanelModel.auto(*columns, varying=varying)
    paper = bj.PanelModel(*columns, varying=varying, **bj.panel.PREDICTORS["NP-R"])
    ours, theirs = (
        model.fit(**SAMPLING).forecast().logpdf(simulation.actual).sum() for model in (auto, paper)
    )
    switches = auto._problem.switches
    return {"gap": ours - theirs, "added": switches.volatility or switches.time_effects}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--panels", type=int, default=20, help="of each design")
    panels, rows = parser.parse_args().panels, {}
    with ProcessPoolExecutor(usable_cores(), multiprocessing.get_context("spawn")) as pool:
        for design in DESIGNS:
            own = pd.DataFrame(pool.map(partial(replicate, design), range(panels)))
            rows[design] = [*own["gap"].agg(["mean", "sem", "min"]), own["added"].mean()]
    columns = ["LPS x N over NP-R", "s.e.", "worst panel", "share with added terms"]
    print(pd.DataFrame(rows, columns).T.to_string(float_format="{:.2f}".format))


if __name__ == "__main__":
    main()
