"""What the diagnostics say of a fit: the reasons to doubt it, and how long it should go on."""

import math
from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from bayesjax.errors import counted, listing

LARGEST_R_HAT, SMALLEST_ESS = 1.05, 100
# `until_ess` asks for this R-hat too, and gives up at this many times the draws that it began with.
TARGET_R_HAT, LONGEST_RUN = 1.01, 20
USUAL_ESS = 400  # what the commands and backtests ask for
# Each further round is this much longer than the diagnostics suggest, and within these ratios.
MARGIN, LEAST_GROWTH, MOST_GROWTH = 1.2, 1.5, 4.0
FEWEST_FOR_MODES = 200
LEAST_ACCEPTANCE, SHORT_WARMUP = 0.3, 100


def shortfall(table: pd.DataFrame, ess: float) -> pd.Series:
    """For each parameter that misses the target, about how many times the draws it needs."""
    needed = np.fmax(ess / table["ess_bulk"], (table["r_hat"] - 1) / (TARGET_R_HAT - 1))
    return needed[needed > 1].sort_values(ascending=False)


def next_length(draws: int, least: int, needed: float) -> int:
    """The draws per chain after one more round, in whole tenths of those that were asked for."""
    step, growth = math.ceil(least / 10), min(max(MARGIN * needed, LEAST_GROWTH), MOST_GROWTH)
    return min(step * math.ceil(draws * growth / step), LONGEST_RUN * least)


def described(table: pd.DataFrame, names: pd.Index) -> str:
    """Some parameters, with their diagnostics."""
    rows = table.loc[names].itertuples()
    return listing(f"{row.Index} (ESS {row.ess_bulk:.0f}, R-hat {row.r_hat:.3f})" for row in rows)


def mixing_problems(table: pd.DataFrame, chains: int, remedy: str) -> list[str]:
    """Where R-hat or the effective sample size is far from what it should be."""
    problems = []
    apart = table["r_hat"][table["r_hat"] > LARGEST_R_HAT].sort_values(ascending=False)
    if len(apart):
        who = "The two halves of the chain differ" if chains == 1 else "The chains disagree"
        named = listing(f"{name} ({value:.2f})" for name, value in apart.items())
        problems.append(f"{who}: R-hat is above {LARGEST_R_HAT} for {named}.")
    few = table["ess_bulk"][table["ess_bulk"] < SMALLEST_ESS].drop(apart.index, errors="ignore")
    if len(few):
        named = listing(f"{name} ({value:.0f})" for name, value in few.sort_values().items())
        problems.append(f"The effective sample size is below {SMALLEST_ESS} for {named}.")
    return [" ".join([*problems, remedy])] if problems else []


def separate_modes(scalars: Mapping[str, np.ndarray]) -> str | None:
    """Says so if some chains stay above all others in one of these (chain, draw) parameters.

    Each half of every chain must keep to its side, or the chains may only be on their way.
    """
    for name, draws in scalars.items():
        if len(draws) == 1 or draws.shape[1] < FEWEST_FOR_MODES:
            break
        order = np.argsort(np.median(draws, axis=1))
        halves = np.array_split(draws[order], 2, axis=1)
        low, middle, high = np.stack([np.quantile(h, [0.1, 0.5, 0.9], axis=1) for h in halves], -1)
        is_settled = (np.ptp(middle, axis=1) < np.mean(high - low, axis=1) / 2).all()
        for place in range(1, len(draws)):
            lower, upper = np.median(middle[:place]), np.median(middle[place:])
            if is_settled and high[:place].max() < low[place:].min():
                return (
                    f"The posterior seems to have several modes: {name} stays near {lower:.3g} in "
                    f"{_chains(order[:place])} and near {upper:.3g} in {_chains(order[place:])}. "
                    "The chains do not move between them, so the summary does not weigh them "
                    "correctly, and more draws are unlikely to help."
                )
    return None


def sampler_problems(stats: xr.Dataset, warmup: int) -> list[str]:
    """What a Hamiltonian sampler's own statistics show."""
    if "diverging" in stats:
        divergences = int(stats["diverging"].sum())
        return [
            f"NUTS diverged in {counted(divergences, 'draw')}, so it may have missed part of the "
            "posterior. Raise warmup, or use sampler='gibbs' if the model has it."
        ] * (divergences > 0)
    if "step_size" not in stats:
        return []
    rates = stats["acceptance_rate"].mean("draw").to_numpy()
    if not (stuck := np.flatnonzero(rates < LEAST_ACCEPTANCE)).size:
        return []
    cause = (
        "The posterior's curvature is not what it found. That comes from a chain that has since "
        "reached another mode, or from outcomes that the model fits exactly."
    )
    if warmup < SHORT_WARMUP:
        cause = f"{counted(warmup, 'sweep')} cannot show it the posterior's shape. Raise warmup."
    accepted = f"as few as {rates.min():.0%} of the moves are accepted"
    return [f"Warm-up failed in {_chains(stuck)}, where {accepted}. {cause}"]


def _chains(numbers: np.ndarray) -> str:
    return f"chain{'s' * (len(numbers) > 1)} {listing(map(str, sorted(numbers)))}"
