"""What shorter chains cost the Monte Carlo scores, beside long chains on the same panels."""

import argparse

import pandas as pd

import bayesjax as bj

# Homog and Flat draw almost independently; these are the predictors whose chains could lag.
STUDIES = {"skewed": ("NP-R", "NP-disc"), "bimodal": ("NP-R",), "general": ("Heterosk-NP-C",)}
WARMUPS, LONG_WARMUP = (50, 100, 200, 400), 1500  # Each is followed by twice as many draws.


def scores(design: str, panels: int, warmup: int) -> pd.DataFrame:
    study = bj.panel.study(design, STUDIES[design], draws=2 * warmup, warmup=warmup)
    results = study.run(panels, progress=False)
    return results[results["predictor"] != "Oracle"].set_index(["predictor", "replication"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--panels", type=int, default=16, help="per design")
    panels, tables = parser.parse_args().panels, {}
    for design in STUDIES:
        long = scores(design, panels, LONG_WARMUP)
        for warmup in WARMUPS:
            short = scores(design, panels, warmup)
            costs = {
                "MSE %": 100 * (short["mse"] / long["mse"] - 1),
                "LPS x N lost": long["lps_n"] - short["lps_n"],
                "MCMC loss": short["lps_n_loss"] - long["lps_n_loss"],
            }
            table = pd.DataFrame(costs).groupby("predictor").agg(["mean", "sem"])
            tables[design, f"{warmup} + {2 * warmup}"] = table
    print(f"Beside {LONG_WARMUP} + {2 * LONG_WARMUP} sweeps, over {panels} panels per design")
    print(pd.concat(tables).round(2).to_string())


if __name__ == "__main__":
    main()
