"""How often the spatial panel's 90% intervals hold the truth, with no options to `fit` or `mle`.

    python -m benchmarks.coverage.spatial [--replications N] [WORD ...]

Words choose the cells whose names contain them. The designs are in tests/designs/spatial_panels.py.
"""

import argparse
from functools import partial

import numpy as np

from tests.designs.spatial_panels import Design, coverage

COLUMNS = {"rho": "rho", "tau": "time lag", "x": "regressor"}
BOTH, COMMON = {"fixed_effects": "both"}, {"variances": "common"}
dynamic = partial(Design, rho=0.3, tau=0.5, eta=-0.1)
persistent = partial(Design, 10, 50, x_persistence=0.9, x_rho=0.5)

CELLS = {
    "N = 100, T = 3": Design(3),
    "N = 100, T = 3, rho = -0.7": Design(3, rho=-0.7),
    "N = 100, T = 3, rho = 0.95": Design(3, rho=0.95),
    "N = 100, T = 3, equal variances": Design(3, log_sd_spread=0),
    "N = 100, T = 3, very unequal variances": Design(3, log_sd_spread=1),
    "N = 100, T = 3, unit effects of sd 30": Design(3, effect_sd=30),
    "N = 500, T = 3": Design(3, 500),
    "N = 10, T = 4": Design(4, 10),
    "N = 10, T = 50, two-way": Design(50, 10, options=BOTH),
    "N = 10, T = 50, two-way, rho = 0.9": Design(50, 10, rho=0.9, options=BOTH),
    "N = 50, T = 10, two-way, rows not normalised": Design(10, 50, is_binary=True, options=BOTH),
    "N = 100, T = 5, two regimes, y + 460": Design(5, second_rho=0.2, offset=460),
    "N = 100, T = 5, Durbin terms and errors": Design(5, theta=0.5, error_rho=0.4),
    "N = 100, T = 5, dynamic": dynamic(5),
    "N = 100, T = 5, dynamic, unit effects of sd 30": dynamic(5, effect_sd=30),
    "N = 100, T = 10, dynamic, time lag 0.95": dynamic(10, tau=0.95, eta=-0.3),
    "N = 100, T = 10, dynamic, two regimes, two-way": dynamic(10, second_rho=0.1, options=BOTH),
    "N = 50, T = 20, growth on its level, two-way": dynamic(
        20, 50, tau=0.85, eta=-0.3, is_growth=True, options=BOTH
    ),
    "N = 50, T = 10, a fifth of a persistent x missing": persistent(lost=0.2, lacks_x_only=True),
    "N = 50, T = 10, a trending x missing at its ends": persistent(
        leaving=0.6, lacks_x_only=True, x_trend_sd=0.5
    ),
    "N = 50, T = 10, a persistent x, a fifth of the rows missing": persistent(lost=0.2),
    "N = 50, T = 10, dynamic, entry and exit": dynamic(10, 50, leaving=0.4),
    "mle, N = 100, T = 3, one variance": Design(3, options=COMMON),
    "mle, N = 100, T = 8": Design(8),
    "mle, N = 10, T = 50, two-way, one variance": Design(50, 10, options=BOTH | COMMON),
    "mle, N = 100, T = 10, dynamic": dynamic(10),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=100)
    parser.add_argument("words", nargs="*", default=[""])
    options = parser.parse_args()
    print(f"| design | {' | '.join(COLUMNS.values())} |\n|---|{'---|' * len(COLUMNS)}")
    shares = []
    for name, design in CELLS.items():
        if not any(word in name for word in options.words):
            continue
        found = coverage(design, options.replications, name.startswith("mle"))
        cells = dict.fromkeys(COLUMNS, "")
        for column in found.columns.intersection(list(COLUMNS)):
            bias, share = found[column]
            error = np.sqrt(share * (1 - share) / options.replications)
            cells[column] = f"{share:.2f} ± {error:.2f} ({bias:+.3f})"
            shares.append(share)
        print(f"| {name} | {' | '.join(cells.values())} |", flush=True)
    print(f"\nThe mean coverage is {np.mean(shares):.3f}, and the least {min(shares):.2f}.")


if __name__ == "__main__":
    main()
