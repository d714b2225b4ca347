"""Leave-one-unit-out comparison of several fits, on the equations that they share."""

import warnings
from collections.abc import Mapping
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesjax.errors import DataError, DataWarning, check_count, counted, listing, warn
from bayesjax.panel.analysis import likelihoods, walks
from bayesjax.panel.fit import PanelFit

LARGEST_K = 0.7
DRAWS = 1000


def loo(fits: Mapping[str, PanelFit], *, draws: int = DRAWS) -> pd.DataFrame:
    """Compare fits by how well each predicts a unit that it has not seen.

    Only the outcomes that all the fits explain are scored, in the data's units. So fits with
    different lags or transforms can be compared, which `arviz.compare` cannot do. A fit that also
    explains other outcomes of a unit takes those as given.

    Args:
        fits: Fits of the same outcome, by name.
        draws: The most posterior draws to use of each.

    Returns:
        A row per fit, with the best first. `elpd` is the sum over the units of the log predictive
        density, and `se` its standard error. `elpd_diff` and `se_diff` are relative to the best.
        `unreliable` counts the units whose Pareto k is above 0.7.

    Raises:
        DataError: If the fits share no equation, or are of different outcomes.
        ValueError: If a fit has flat effects, or only some are of a discrete outcome.

    Warns:
        DataWarning: If some units' scores are unreliable, or the fits have different bounds.
    """
    check_fits(fits)
    check_count("draws", draws, 2)
    _check_alike(fits)
    outcomes = {name: _explained_outcomes(fit) for name, fit in fits.items()}
    shared = reduce(pd.Index.intersection, (own.index for own in outcomes.values()))
    if not len(shared):
        raise DataError("The fits explain no outcome of the same unit and period.")
    first, *_ = values = {name: own[shared] for name, own in outcomes.items()}
    for name, own in values.items():
        if not np.allclose(own, values[first], 1e-7, 1e-7 * own.std()):
            raise DataError(
                f"{first!r} and {name!r} are fits of different outcomes. To compare a model of the "
                "log, fit it with transform='log'."
            )
    results = {
        name: _scores(fit, outcomes[name].index.isin(shared), draws) for name, fit in fits.items()
    }
    scores = pd.DataFrame({name: own["elpd"] for name, own in results.items()})
    scores = scores[scores.sum().sort_values(ascending=False, kind="stable").index]
    gaps, root = scores.sub(scores.iloc[:, 0], axis=0), len(scores) ** 0.5
    table = pd.DataFrame({
        "elpd": scores.sum(),
        "se": root * scores.std(),
        "elpd_diff": gaps.sum(),
        "se_diff": root * gaps.std(),
        "unreliable": [np.sum(results[name]["k"] > LARGEST_K) for name in scores],
    })  # fmt: skip
    if len(doubts := table["unreliable"][table["unreliable"] > 0]):
        named = listing(f"{counted(count, 'unit')} of {name!r}" for name, count in doubts.items())
        warn(
            f"Leaving out {named} moves the posterior too far for its score to be sure.",
            DataWarning,
        )
    return table.assign(units=len(scores), equations=len(shared))


def check_fits(fits: Any) -> None:
    """Refuse what is not a dict of panel fits."""
    if not isinstance(fits, Mapping) or not fits:
        raise ValueError("fits must be a dict such as {'static': first, 'dynamic': second}.")
    for name, fit in fits.items():
        if not isinstance(fit, PanelFit):
            raise ValueError(
                f"fits[{name!r}] must come from PanelModel.fit, not be a {type(fit).__name__}."
            )


def _check_alike(fits: Mapping[str, PanelFit]) -> None:
    layouts = [fit._problem.layout for fit in fits.values()]
    if flat := [name for name, fit in fits.items() if fit._problem.switches.flat_effects]:
        raise ValueError(
            f"A unit has no likelihood under the flat effects of {listing(map(repr, flat))}. "
            "Use effects='normal'."
        )
    if len({own.discrete is None for own in layouts}) > 1:
        raise ValueError(
            "Some fits give probabilities and others densities, which cannot be compared. Use "
            "bayesjax.panel.backtest, and compare the CRPS."
        )
    if len({(own.scale.lower, own.scale.upper) for own in layouts}) > 1:
        warn(
            "The fits have different bounds. An outcome at a bound has a probability in some and a "
            "density in others, so their order depends on the outcome's units.",
            DataWarning,
        )


def _explained_outcomes(fit: PanelFit) -> pd.Series:
    problem, periods = fit._problem, fit._problem.design.rows.periods
    values = problem.scaling.observed(problem.sample.grid, np.arange(periods[0], periods[-1] + 1))
    return walks.by_row(problem, values, "y")


def _scores(fit: PanelFit, is_shared: np.ndarray, draws: int) -> pd.DataFrame:
    """By unit, from which of the fit's explained outcomes are shared."""
    problem, selected, seed = fit._problem, fit._select(draws), fit._draws.settings.seed
    cells, periods = np.zeros(walks.explained(problem).shape, bool), problem.design.rows.periods
    numbers = walks.by_row(problem, np.arange(cells.size).reshape(cells.shape), "cell")
    cells.flat[numbers[is_shared].to_numpy()] = True
    values = likelihoods.by_unit(problem, selected, seed)
    if not is_shared.all():
        values = values - likelihoods.by_unit(
            problem, selected, seed + 1, cells[periods - periods[0]]
        )
    units = cells.any(axis=0)
    return _smoothed(values[:, units]).set_axis(problem.sample.grid.units[units])


def _smoothed(log_likelihoods: np.ndarray) -> pd.DataFrame:
    """Pareto-smoothed importance sampling, under either generation of ArviZ."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import arviz

        group = xr.Dataset({"y": (("chain", "draw", "unit"), log_likelihoods[None])})
        tree = xr.DataTree.from_dict({"posterior": group, "log_likelihood": group})
        is_old = arviz.__version__.startswith("0.")
        found = arviz.loo(arviz.from_datatree(tree) if is_old else tree, pointwise=True, reff=1.0)
    scores = found.loo_i if is_old else found.elpd_i
    return pd.DataFrame({"elpd": np.asarray(scores), "k": np.asarray(found.pareto_k)})
