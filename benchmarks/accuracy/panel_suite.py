"""`PanelModel.auto` on real panels, beside two Student-t regressions and LightGBM.

The panels are read from BAYESJAX_DATA (default ../shared/data). Each is forecast from its last
three origins, or fewer where it is short, and scored on the units seen at both ends.
"""

import argparse
import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bayesjax as bj
from bayesjax.mcmc.devices import usable_cores
from bayesjax.panel.families.baselines import BASELINES, examples
from bayesjax.panel.forecasts.forecast import QUANTILES
from benchmarks import harness

LEVELS = np.array(QUANTILES)
BOOSTING = {"learning_rate": 0.04, "num_leaves": 6, "min_data_in_leaf": 40, "num_threads": 1}
TREES = 150


def pinball(quantiles: np.ndarray, actual: np.ndarray) -> float:
    errors = actual[:, None] - quantiles
    return float(np.mean(errors * (LEVELS - (errors < 0))))


def boosted_quantiles(periods: np.ndarray, y: np.ndarray) -> np.ndarray:
    """(unit, level): a quantile regression per level, on the history t's summaries."""
    import lightgbm

    changes, summary = examples(periods, y, 1)
    features = np.column_stack([*summary, summary.movement / np.maximum(summary.changes, 1)])
    known, ahead = np.split(features, [len(changes)])
    columns = []
    for level in LEVELS:
        options = BOOSTING | {"objective": "quantile", "alpha": level, "verbose": -1}
        trees = lightgbm.train(options, lightgbm.Dataset(known, changes), TREES)
        columns.append(trees.predict(ahead))
    return y[-1, ~np.isnan(y[-1]), None] + np.sort(np.column_stack(columns), axis=1)


def peer_scores(data: pd.DataFrame, held_out: int) -> dict[str, float]:
    wide = data.pivot(index="time", columns="unit", values="y")
    past = wide[wide.index < held_out]
    periods, y = past.index.to_numpy(), past.to_numpy(float)
    actual = wide.loc[held_out].to_numpy()[~np.isnan(y[-1])]
    seen = np.flatnonzero(~np.isnan(actual))
    scores = {"lightgbm_pinball": pinball(boosted_quantiles(periods, y)[seen], actual[seen])}
    for name, baseline in BASELINES.items():
        law, key = baseline(periods, y, 1).select(seen), name.replace(" ", "_")
        quantiles = np.column_stack([law.quantile(level) for level in LEVELS])
        scores[f"{key}_lps"] = law.logpdf(actual[seen]).mean()
        scores[f"{key}_pinball"] = pinball(quantiles, actual[seen])
    return scores


def score(folder: Path, sampling: dict[str, Any], case: tuple[str, int]) -> dict[str, Any]:
    warnings.simplefilter("ignore", bj.DataWarning)
    warnings.simplefilter("ignore", bj.ConvergenceWarning)
    name, held_out = case
    data = pd.read_csv(folder / f"{name}.csv")
    past = data[data["time"] < held_out]
    fit = bj.PanelModel.auto(past, "y", "unit", "time").fit(**sampling, progress=False)
    forecast = fit.forecast()
    actual = data[data["time"] == held_out].set_index("unit")["y"].reindex(forecast.units).dropna()
    quantiles = np.asarray(forecast.quantile(QUANTILES).loc[actual.index])
    row = {"panel": name, "held_out": held_out, **forecast.score(actual)[["lps", "coverage"]]}
    row |= {
        "pinball": pinball(quantiles, actual.to_numpy()),
        "least quantile": quantiles.min(),
        "sum over actual": forecast.mean[actual.index].sum() / actual.sum(),
    }
    if fit._problem.layout.is_sticky:  # Its score has probabilities, and the peers' only densities.
        row["lps"] = np.nan
    if name.startswith("levels-"):
        logs = bj.PanelModel.auto(past.assign(y=np.log(past["y"])), "y", "unit", "time")
        in_logs = logs.fit(**sampling, progress=False).forecast().logpdf(np.log(actual))
        row["lps over logs"] = row["lps"] - (in_logs - np.log(actual)).mean()
    return row | peer_scores(data, held_out)


def report(rows: pd.DataFrame, reference: pd.DataFrame) -> None:
    peers = reference.columns.drop(["units"])
    print("Largest differences from peer-scores.csv (relative, for pinball losses)")
    gaps = (rows[peers] - reference[peers]).abs()
    gaps[peers[peers.str.contains("pinball")]] /= reference[peers[peers.str.contains("pinball")]]
    print(gaps.max().to_string(float_format="{:.1e}".format), end="\n\n")

    scores = {name: rows[name].where(rows["lps"].notna()) for name in rows if name.endswith("_lps")}
    means = rows.assign(**scores).groupby("panel").mean()
    table = pd.DataFrame({
        "log score": means["lps"],
        "over history t": means["lps"] - means["history_t_lps"],
        "over pooled t": means["lps"] - means["pooled_t_lps"],
        "pinball / LightGBM": means["pinball"] / means["lightgbm_pinball"],
        "coverage": means["coverage"],
    })  # fmt: skip
    is_bounded = table.index.str.match("levels-|zeros-")
    ordinary = table[~is_bounded]
    print(ordinary.to_string(float_format="{:.3f}".format))
    print(
        f"Over the history t: {ordinary['over history t'].mean():+.4f}, winning "
        f"{(ordinary['over history t'] > 0).sum()} of {len(ordinary)}. Worst against the pooled t: "
        f"{ordinary['over pooled t'].min():+.3f}. Pinball loss over LightGBM's: "
        f"{np.exp(np.log(ordinary['pinball / LightGBM']).mean()):.4f}. "
        f"Coverage: {ordinary['coverage'].mean():.3f}.\n"
    )
    by_panel = rows.groupby("panel")
    bounded = table.drop(columns=["over history t", "over pooled t"]).assign(**{
        "least quantile": by_panel["least quantile"].min(),
        "least sum": by_panel["sum over actual"].min(),
        "largest sum": by_panel["sum over actual"].max(),
        "lps over logs": means.get("lps over logs"),
    })[is_bounded]  # fmt: skip
    print(bounded.to_string(float_format="{:.3f}".format, na_rep=""))
    ratio = np.exp(np.log(bounded["pinball / LightGBM"]).mean())
    print(f"Pinball loss over LightGBM's: {ratio:.4f}.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in {"draws": 1000, "warmup": 400, "chains": 1}.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    sampling = vars(parser.parse_args())
    if (path := harness.data_file("panel/suite/peer-scores.csv")) is None:
        return
    reference = pd.read_csv(path, index_col=["panel", "held_out"])
    with ProcessPoolExecutor(usable_cores(), multiprocessing.get_context("spawn")) as pool:
        rows = list(pool.map(partial(score, path.parent, sampling), reference.index))
    report(pd.DataFrame(rows).set_index(["panel", "held_out"]), reference)


if __name__ == "__main__":
    main()
