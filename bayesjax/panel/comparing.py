"""Leave-one-unit-out comparison of several fits, on the equations that they share."""

import warnings
from collections.abc import Mapping
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import expit, log_expit, logsumexp

from bayesjax.errors import DataError, check_count, check_flag, counted, listing
from bayesjax.panel.analysis import in_sample, likelihoods
from bayesjax.panel.fit import PanelFit
from bayesjax.panel.forecasts.paths import Paths
from bayesjax.panel.prepare.sample import Sample
from bayesjax.panel.problem import Problem
from bayesjax.panel.terms.term import Draws

LARGEST_K = 0.7
DRAWS = 1000
FOLDS = 10  # A refit leaves out no more than one unit in this many.


def loo(fits: Mapping[str, PanelFit], *, draws: int = DRAWS, refit: bool = True) -> pd.DataFrame:
    """Compare fits by how well each predicts a unit that it has not seen.

    Only the outcomes that all the fits explain are scored, in the data's units. So fits with
    different lags or transforms can be compared, which `arviz.compare` cannot do. A fit that also
    explains other outcomes of a unit takes those as given.

    The scores come from Pareto-smoothed importance sampling. That fails for a unit whose Pareto k
    is above min(1 - 1 / log10(draws), 0.7), so the model is fitted again without such units.

    Args:
        fits: Fits of the same outcome, by name.
        draws: The most posterior draws to use of each.
        refit: Whether to fit again where importance sampling fails. Otherwise its scores are kept.

    Returns:
        A row per fit, with the best first. `elpd` is the sum over the units of the log predictive
        density, and `se` its standard error. `elpd_diff` and `se_diff` are relative to the best.
        The units whose Pareto k is too high are counted as `refitted`, or else as `unreliable`.

    Raises:
        DataError: If the fits share no equation, or are of different outcomes.
        ValueError: If a fit has flat effects, or if an outcome has a probability in some fits and
            a density in others.
    """
    check_fits(fits)
    check_count("draws", draws, 2)
    check_flag("refit", refit)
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
    _check_bounds(fits, values[first].to_numpy())
    results = {
        name: _scores(name, fit, outcomes[name].index.isin(shared), draws, refit)
        for name, fit in fits.items()
    }
    scores = pd.DataFrame({name: own["elpd"] for name, own in results.items()})
    scores = scores[scores.sum().sort_values(ascending=False, kind="stable").index]
    gaps, root = scores.sub(scores.iloc[:, 0], axis=0), len(scores) ** 0.5
    table = pd.DataFrame({
        "elpd": scores.sum(),
        "se": root * scores.std(),
        "elpd_diff": gaps.sum(),
        "se_diff": root * gaps.std(),
    })  # fmt: skip
    failures = pd.Series({name: result["fails"].sum() for name, result in results.items()})
    table = table.assign(unreliable=failures * (not refit), refitted=failures * refit)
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
    if flat := [name for name, fit in fits.items() if fit._problem.switches.flat_effects]:
        raise ValueError(
            f"A unit has no likelihood under the flat effects of {listing(map(repr, flat))}. "
            "Use effects='normal'."
        )
    layouts = [fit._problem.layout for fit in fits.values()]
    if len({layout.is_total for layout in layouts}) > 1:
        raise ValueError(
            "Some fits explain a total and others its rises. Use bayesjax.panel.backtest."
        )
    if len({layout.family.is_discrete or layout.is_sticky * "sticky" for layout in layouts}) > 1:
        raise ValueError(
            "Some fits give probabilities and others densities, which cannot be compared. Use "
            "bayesjax.panel.backtest, and compare the CRPS."
        )


def _check_bounds(fits: Mapping[str, PanelFit], outcomes: np.ndarray) -> None:
    """A bound matters only if some outcome lies at it."""
    counts, patterns = {}, set()
    for name, fit in fits.items():
        given = fit._problem.specification
        bounds = np.array([given.lower, given.upper], float)
        is_at_bound = np.isclose(outcomes[:, None], bounds, 0, 1e-9 * outcomes.std()).any(axis=1)
        counts[name] = is_at_bound.sum()
        patterns.add(is_at_bound.tobytes())
    if len(patterns) > 1:
        named = listing(f"{count:,} for {name!r}" for name, count in counts.items())
        raise ValueError(
            f"The fits have different outcomes at a bound ({named}). Those have a probability in "
            "some fits and a density in others, so the ranking would depend on the outcome's "
            "units. Give all the same bounds, or use bayesjax.panel.backtest."
        )


def _explained_outcomes(fit: PanelFit) -> pd.Series:
    problem, periods = fit._problem, fit._problem.design.rows.periods
    values = problem.scaling.observed(problem.sample.grid, np.arange(periods[0], periods[-1] + 1))
    return in_sample.by_row(problem, values, "y")


def _scores(
    name: str, fit: PanelFit, is_shared: np.ndarray, draws: int, refit: bool
) -> pd.DataFrame:
    """By unit, from which of the fit's explained outcomes are shared."""
    problem, selected, seed = fit._problem, fit._select(draws), fit._draws.settings.seed
    cells, periods = np.zeros(in_sample.explained(problem).shape, bool), problem.design.rows.periods
    numbers = in_sample.by_row(problem, np.arange(cells.size).reshape(cells.shape), "cell")
    cells.flat[numbers[is_shared].to_numpy()] = True
    cells = cells[periods - periods[0]]
    units = np.flatnonzero(cells.any(axis=0))

    def log_likelihoods(posterior: Draws, left_out: np.ndarray | None) -> np.ndarray:
        """(2, draw, unit): of all of a unit's equations, and of its shared ones given the rest."""
        whole = likelihoods.by_unit(problem, posterior, seed, left_out)
        rest = 0 if is_shared.all() else likelihoods.by_unit(problem, posterior, seed + 1, cells)
        return np.array([whole, whole - rest])[..., units]

    fitted = log_likelihoods(selected, None)
    elpd, k = _smoothed(fitted[1])
    fails = k > min(1 - 1 / np.log10(fitted.shape[1]), LARGEST_K)
    if refit and fails.any():
        places, most = np.flatnonzero(fails), max(len(units) // FOLDS, 1)
        for fold in np.array_split(places, -(-len(places) // most)):
            posterior = _posterior_without(name, fit, units[fold], selected)
            # With no cell left out, but with none of the units' fitted parameters either.
            refitted = log_likelihoods(posterior, np.zeros_like(cells))
            elpd[fold] = _bridged(*np.concatenate([fitted[..., fold], refitted[..., fold]], axis=1))
    return pd.DataFrame({"elpd": elpd, "fails": fails}, problem.sample.grid.units[units])


def _posterior_without(name: str, fit: PanelFit, units: np.ndarray, selected: Draws) -> Draws:
    """As many draws as are `selected`, whose units' own parameters stay, to guide proposals."""
    problem = _without(fit._problem, units)
    if problem is None:
        raise DataError(
            f"{name!r} cannot be fitted again without "
            f"{listing(fit._problem.sample.grid.units[units])}, since no other unit has some of "
            f"the periods. Drop those periods, or pass refit=False to keep the approximate "
            f"scores of {counted(len(units), 'unit')}."
        )
    count = len(selected["beta"])
    fresh = fit._refitted(problem, None, {}, log_likelihood=False)._select(count)
    fresh = {key: np.resize(values, (count, *values.shape[1:])) for key, values in fresh.items()}
    return fresh | {key: selected[key] for key in Paths.BY_UNIT if selected[key].shape[-1] > 1}


def _without(problem: Problem, units: np.ndarray) -> Problem | None:
    """With the same scales and priors, or None if it would lose a period."""
    grid = problem.sample.grid
    others = grid.select(np.delete(np.arange(len(grid.units)), units))
    sample = Sample.of(problem.layout, problem.switches, others)
    if not np.array_equal(sample.periods, problem.sample.periods):
        return None
    smaller = problem.refitted_to(sample)
    is_whole = np.array_equal(smaller.design.rows.periods, problem.design.rows.periods)
    return smaller if is_whole else None


def _bridged(whole: np.ndarray, shared: np.ndarray) -> np.ndarray:
    """Some units' scores, from (draw, unit) log-likelihoods under a fit with them and one without.

    Either fit alone misses the other's draws, and errs to its own side. With L the units' joint
    likelihood, bridge sampling finds the Z at which w = L / (L + Z) averages a half over both
    fits' draws. Those are then a sample of the full posterior with the weights w, and a unit's
    score is log sum(w) - log sum(w / its shared likelihood).
    """
    from scipy.optimize import brentq

    joint = whole.sum(axis=1)
    log_z = brentq(lambda z: expit(joint - z).mean() - 0.5, joint.min() - 1, joint.max() + 1)
    weights = log_expit(joint - log_z)
    return logsumexp(weights) - logsumexp(weights[:, None] - shared, axis=0)


def _smoothed(log_likelihoods: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each unit's score and Pareto k, under either generation of ArviZ."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import arviz

        group = xr.Dataset({"y": (("chain", "draw", "unit"), log_likelihoods[None])})
        tree = xr.DataTree.from_dict({"posterior": group, "log_likelihood": group})
        if arviz.__version__.startswith("0."):  # Its default scale is a setting of the user's.
            found = arviz.loo(arviz.from_datatree(tree), pointwise=True, reff=1.0, scale="log")
            return np.array(found.loo_i), np.asarray(found.pareto_k)
        found = arviz.loo(tree, pointwise=True, reff=1.0)
        return np.array(found.elpd_i), np.asarray(found.pareto_k)
