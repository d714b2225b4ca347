"""Whether chains ten times as long change the Monte Carlo scores, on the same panels."""

import argparse

import pandas as pd

import bayesjax as bj

# Homog and Flat draw almost independently; these are the predictors whose chains could lag.
STUDIES = {
    **dict.fromkeys(["degenerate", "skewed", "fat-tail", "bimodal"], ("NP-R", "NP-disc")),
    "general": ("Heterosk-NP-C",),
}


def scores(design: str, panels: int, **length: int) -> pd.DataFrame:
    results = bj.panel.study(design, STUDIES[design], **length).run(panels, progress=False)
    return results[results["predictor"] != "Oracle"].set_index(["predictor", "replication"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--panels", type=int, default=16, help="per design")
    panels = parser.parse_args().panels
    tables = {}
    for design in STUDIES:
        usual, long = scores(design, panels), scores(design, panels, draws=4000, warmup=2000)
        changes = {
            "MSE %": 100 * (long["mse"] / usual["mse"] - 1),
            "LPS x N": long["lps_n"] - usual["lps_n"],
        }
        tables[design] = pd.DataFrame(changes).groupby("predictor").agg(["mean", "sem"])
    print(f"Long chains minus the default ones, over {panels} panels per design")
    print(pd.concat(tables).round(2).to_string())


if __name__ == "__main__":
    main()
