"""How often the spatial panel's 90% intervals hold the truth, on short and unbalanced panels.

Each panel has 100 units on a map of five nearest neighbours, and one regressor that is correlated
with the unit effects. An optional argument gives the number of panels per design, which
is halved where values are missing. Further arguments choose designs by a word of their names.
"""

import sys
from dataclasses import replace
from functools import partial

from tests.designs.spatial_panels import Design, coverage


def designs() -> dict[str, Design]:
    both, common = {"fixed_effects": "both"}, {"variances": "common"}
    dynamic = partial(Design, rho=0.3, tau=0.5, eta=-0.1)
    return {
        **{f"T = {t}": Design(t) for t in (3, 5, 10)},
        **{f"T = {t}, two-way, one variance": Design(t, options=both | common) for t in (3, 5, 10)},
        "T = 3, the paper's priors": Design(3, options={"priors": "paper"}),
        "T = 10, two-way, rows not normalised": Design(10, is_binary=True, options=both),
        "T = 5, two regimes": Design(5, second_rho=0.2),
        "T = 5, Durbin terms and errors": Design(5, theta=0.5, error_rho=0.4),
        **{f"T = {t}, dynamic": dynamic(t) for t in (5, 10, 20)},
        "T = 10, dynamic, two-way": dynamic(10, options=both),
        "T = 10, dynamic, two regimes": dynamic(10, second_rho=0.1),
        "T = 10, dynamic, tau = 0.85": Design(10, rho=0.3, tau=0.85, eta=-0.25),
        "T = 5, a fifth of the rows missing": Design(5, lost=0.2),
        "T = 10, dynamic, a tenth missing": dynamic(10, lost=0.1),
        "T = 10, dynamic, entry and exit": dynamic(10, leaving=0.4),
        "mle, T = 3, one variance": Design(3, options=common),
        **{f"mle, T = {t}": Design(t) for t in (8, 15)},
        "mle, T = 20, dynamic, one variance": replace(dynamic(20), options=common),
    }


def main(panels: int = 300, *words: str) -> None:
    import loky

    chosen = {k: own for k, own in designs().items() if any(word in k for word in words or [""])}
    with loky.ProcessPoolExecutor(env={"OPENBLAS_NUM_THREADS": "1"}) as pool:
        is_mle = [name.startswith("mle") for name in chosen]
        counts = [panels // (2 if own.lost or own.leaving else 1) for own in chosen.values()]
        tables = pool.map(coverage, chosen.values(), counts, is_mle)
        print("Coverage (bias), and the number of panels")
        for name, table, count in zip(chosen, tables, counts, strict=True):
            cells = (f"{k} {own['coverage']:.2f} ({own['bias']:+.3f})" for k, own in table.items())
            print(f"{name}: {', '.join(cells)}; {count}", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:2]), *sys.argv[2:])
