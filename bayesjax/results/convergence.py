"""What the diagnostics say of a fit: the reasons to doubt it, and how long it should go on."""

import math
from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from bayesjax.errors import counted, listing
from bayesjax.mcmc.draws import ESS_PER_SHORT_CHAIN, USUAL_CHAINS, USUAL_ESS, Settings
from bayesjax.results import diagnostics
from bayesjax.results.diagnostics import FEWEST_DRAWS

LARGEST_R_HAT, SMALLEST_ESS = 1.05, 100
# `until_ess` asks for this R-hat too, and gives up at this many times the draws that it was given,
# or if it was given none, at this many per chain.
TARGET_R_HAT, LONGEST_RUN, MOST_DRAWS = 1.01, 20, 20_000
# Chains that are worth fewer draws than this, at this length, are too far from converging to go on.
HOPELESS_ESS, HOPELESS_DRAWS = 10, 4000
# Each further round is this much longer than the diagnostics suggest, and within these ratios.
MARGIN, LEAST_GROWTH, MOST_GROWTH = 1.1, 1.25, 3.0
GROWTH_FOR_R_HAT = 1.5  # The largest of many R-hats is too noisy to tell how much more it needs.
# A fit is not refused for this share of divergent draws, which a long run of NUTS seldom avoids.
FEW_DIVERGENCES = 0.005
FEWEST_FOR_MODES = 200
LEAST_ACCEPTANCE, SHORT_WARMUP = 0.3, 100


def r_hat_of_short(draws: np.ndarray, subchains: int) -> float:
    """Nested R-hat, or the ordinary one with its excess over one scaled down, if that is larger.

    The first asks whether the chains have forgotten their starts. It cannot see chains that part
    from one start and stay apart, so the second asks that each be worth a few independent draws.
    """
    ordinary = np.fmax(diagnostics.r_hat(draws), diagnostics.unranked_r_hat(draws))
    share = ESS_PER_SHORT_CHAIN / (USUAL_ESS / USUAL_CHAINS)
    return float(np.fmax(diagnostics.nested_r_hat(draws, subchains), 1 + share * (ordinary - 1)))


def shortfall(table: pd.DataFrame, ess: float) -> pd.Series:
    """For each parameter that misses the target, about how many times the draws it needs."""
    needed = np.fmax(ess / table["ess_bulk"], (table["r_hat"] - 1) / (TARGET_R_HAT - 1))
    return needed[needed > 1].sort_values(ascending=False)


def next_length(settings: Settings, least: int, table: pd.DataFrame) -> int:
    """The draws per chain after one more round, or the present number if the run should end.

    `least` is the length of the first round, in whole tenths of which the run grows.
    """
    assert settings.until_ess is not None
    draws, needed = settings.draws, shortfall(table, settings.until_ess)
    if draws >= FEWEST_DRAWS and needed.empty:
        return draws
    hopeless_ess = HOPELESS_ESS * max(settings.chains / USUAL_CHAINS, 1)
    is_hopeless = draws >= HOPELESS_DRAWS and table["ess_bulk"].min() < hopeless_ess
    if settings.is_open_ended and is_hopeless:
        return draws
    growth = MOST_GROWTH
    if len(needed):
        for_ess = settings.until_ess / table["ess_bulk"].min()
        wanted = MARGIN * np.fmax(for_ess, min(needed.max(), GROWTH_FOR_R_HAT / MARGIN))
        growth = np.clip(wanted, LEAST_GROWTH, MOST_GROWTH)
    step = math.ceil(least / 10)
    most = MOST_DRAWS if settings.is_open_ended else LONGEST_RUN * least
    return max(draws, min(step * math.ceil(draws * growth / step), most))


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


def divergences(stats: xr.Dataset, tolerated: float = 0.0) -> list[str]:
    """Says so if NUTS diverged in more than the `tolerated` share of the draws."""
    if "diverging" not in stats or stats["diverging"].mean() <= tolerated:
        return []
    return [
        f"NUTS diverged in {counted(int(stats['diverging'].sum()), 'draw')}, so it may have missed "
        "part of the posterior. Raise warmup, or use sampler='gibbs' if the model has it."
    ]


def failed_warmup(stats: xr.Dataset, warmup: int) -> list[str]:
    """Says so if a Hamiltonian step within a Gibbs sweep is seldom accepted."""
    if "step_size" not in stats or "diverging" in stats:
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
