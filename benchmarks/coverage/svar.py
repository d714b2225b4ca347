"""The default VARs' bias and coverage, on data from fixed true values.

    python -m benchmarks.coverage.svar [--replications N]

Two variables follow x_t = rho x_t-1 + u_t and y_t = 0.3 x_t-1 + 0.5 y_t-1 + 0.4 u_t + v_t. Both
models identify u by the zero that v does not move x on impact, and have no other options.
"""

import argparse
from typing import NamedTuple

import numpy as np
import pandas as pd

import bayesjax as bj

IMPACT = np.array([[1, 0], [0.4, 1]])
BURN_IN, HORIZON, WILD_SIZE = 200, 4, 25


class Cell(NamedTuple):
    """A design. With `wild`, the last three shocks are 25 times the usual size."""

    rho: float
    periods: int
    mean: float = 0
    wild: bool = False

    @property
    def lagged(self) -> np.ndarray:
        """The true coefficients."""
        return np.array([[self.rho, 0], [0.3, 0.5]])


CELLS = [
    Cell(0.2, 50),
    Cell(0.5, 200, mean=460),
    Cell(0.8, 50, mean=460),
    Cell(0.95, 50),
    Cell(0.99, 200, mean=460),
    Cell(0.5, 200, wild=True),
]
MODELS = {
    "SVARModel": lambda data: bj.SVARModel(
        data, 1, ["u", "v"], lambda p: [[1, 0], [-p["c"], 1]], {"c": bj.svar.student_t(0, 1)}
    ),
    "SignRestrictedVAR": lambda data: bj.SignRestrictedVAR(
        data, 1, {"u": {"x": "+"}, "v": {"y": "+"}}, zeros={"v": "x"}
    ),
}


def simulate(cell: Cell, rng: np.random.Generator) -> pd.DataFrame:
    """The sample, after one period that serves as a lag."""
    path = rng.standard_normal((BURN_IN + cell.periods + 1, 2)) @ IMPACT.T
    if cell.wild:
        path[-3:] *= WILD_SIZE
    for period in range(1, len(path)):
        path[period] += cell.lagged @ path[period - 1]
    return pd.DataFrame(cell.mean + path[BURN_IN:], columns=["x", "y"])


def replicate(cell: Cell, model: str, seed: int) -> dict[str, float]:
    """The errors of x's own lag, and of y's response to a shock that raises x by one."""
    data = simulate(
        cell, np.random.default_rng([seed, CELLS.index(cell), list(MODELS).index(model)])
    )
    fit = MODELS[model](data).fit(seed=seed, progress=False)
    responses = fit.irf(HORIZON).sel(shock="u").to_numpy()
    true_response = np.linalg.matrix_power(cell.lagged, HORIZON)[1] @ IMPACT[:, 0]
    errors = {
        "own lag": np.linalg.solve(fit.posterior["A"], fit.posterior["B"])[..., 0, 0] - cell.rho,
        "response": responses[..., HORIZON, 1] / responses[..., 0, 0] - true_response,
    }
    found = {"with volatility": float("scale" in fit.posterior)}
    for name, error in errors.items():
        low, median, high = np.quantile(error, [0.05, 0.5, 0.95])
        found |= {f"{name}: bias": median, f"{name}: coverage": float(low < 0 < high)}
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=60)
    replications = parser.parse_args().replications
    print(
        "| model | rho | periods | mean | wild end | own lag: bias | coverage | response: bias "
        "| coverage | with volatility |"
    )
    print("|---" * 10 + "|")
    for cell in CELLS:
        for model in MODELS:
            seeds = range(replications // 2 if cell.wild else replications)  # Those take longer.
            table = pd.DataFrame([replicate(cell, model, seed) for seed in seeds])
            mean, error = table.mean(), table.sem()
            cells = [f"`{model}`", cell.rho, cell.periods, cell.mean, "yes" if cell.wild else "no"]
            for name in ("own lag", "response"):
                coverage = f"{name}: coverage"
                cells.append(f"{mean[f'{name}: bias']:+.3f}")
                cells.append(f"{mean[coverage]:.2f} ({error[coverage]:.2f})")
            cells.append(f"{mean['with volatility']:.2f}")
            print("| " + " | ".join(map(str, cells)) + " |", flush=True)


if __name__ == "__main__":
    main()
