"""Rolling-origin evaluation of panel models on a user's own data."""

from collections.abc import Callable, Hashable, Mapping
from functools import partial
from typing import Any, Literal, TypeAlias

import pandas as pd

from bayesjax.data.frames import Key
from bayesjax.data.keys import key_names
from bayesjax.data.labels import short
from bayesjax.errors import (
    ConvergenceError,
    ConvergenceWarning,
    check_choice,
    check_count,
    counted,
    listing,
    warn,
)
from bayesjax.mcmc.draws import Settings
from bayesjax.panel.families.baselines import BASELINES, GLMS, SEASONAL_NAIVE, TRANSITIONS
from bayesjax.panel.forecasts.backtest_result import Backtest
from bayesjax.panel.forecasts.comparison import scored
from bayesjax.panel.held_out import Attempt, HeldOut, Scored
from bayesjax.panel.model import PanelModel
from bayesjax.panel.var.backtesting import USUAL_MODELS, Together
from bayesjax.progress import Progress
from bayesjax.resources import ONE_BLAS_THREAD

Candidate: TypeAlias = Mapping[str, Any] | Callable[..., PanelModel] | str


class WithBaselines(dict[str, Candidate]):
    """Models that are to be joined by the baselines of their family."""


@ONE_BLAS_THREAD
def backtest(
    data: Any,
    y: Hashable | list[Hashable],
    unit: Key,
    time: Key,
    models: Mapping[str, Candidate] | None = None,
    origins: int = 3,
    horizon: int = 1,
    *,
    draws: int | None = None,
    warmup: int = 1000,
    chains: int | None = None,
    seed: int = 0,
    thin: int = 1,
    dtype: Literal["float64", "float32"] = "float64",
    progress: bool = True,
    until_ess: float | None = None,
) -> Backtest:
    """Fit each model on the data up to each origin, and score its forecasts of what followed.

    Beside a sticky model the continuous baselines get one probability of no change, and beside a
    running total all forecast its rises. With `draws`, a fit that has not converged is scored, and
    marked in the column `converged`.

    Args:
        data: A long pandas or Polars data frame, with one row per unit and period.
        y: The outcome's column. A list compares `PanelVAR` models by their joint log score; the
            baseline "separate" is then a `PanelModel.auto` for each outcome.
        unit: The column, or index level, that names the units.
        time: The column, or index level, of the periods.
        models: By name. Each is a dict of `PanelModel`'s switches, a constructor that is called
            like `PanelModel.auto`, or a baseline: "no change", "seasonal naive", "pooled t" or
            "history t"; for a discrete outcome "pooled glm" or "history glm"; and for categories
            "transitions". The default is `PanelModel.auto` and the baselines that suit it. The
            others are tested against the first.
        origins: How many of the last periods to forecast.
        horizon: How many periods each forecast looks ahead.
        draws: The draws to keep from each chain. By default, as many as convergence takes, and a
            fit that does not converge is named and gets no scores.
        warmup: The sweeps to discard first.
        chains: The number of chains, by default as in `fit`.
        seed: The seed of every fit and forecast.
        thin: Keep one sweep in this many.
        dtype: The samplers' precision.
        progress: Show a progress bar on standard error.
        until_ess: Each fit goes on after `draws` until it has this effective sample size, as in
            `PanelModel.fit`.

    Returns:
        The `scores`, with their `table()`, `by_horizon()` and `plot()`.

    Raises:
        DataError: If the data are malformed, or too short for a model at some origin.
        ConvergenceError: If no model can be scored at any origin.

    Warns:
        DataWarning: If there are fewer origins, or some log scores are left out.
        ConvergenceWarning: If some fits have not converged.

    Examples:
        >>> wages = bj.datasets.load("wagepan")
        >>> models = {"history": "history t", "pooled": "pooled t"}
        >>> test = bj.panel.backtest(wages, "lwage", "nr", "year", models, progress=False)
        >>> test.scores["time"].unique().tolist()
        [1985, 1986, 1987]
    """
    settings = Settings.of(draws, warmup, chains, seed, thin, dtype=dtype, until_ess=until_ess)
    check_count("origins", origins, 1)
    check_count("horizon", horizon, 1)
    keys = key_names(data, unit, time)
    if isinstance(y, list):
        together = Together(data, y, keys, horizon)
        panel, starts = together.first, together.first.origins(origins)
        models = USUAL_MODELS if models is None else models
        score: Callable[..., Any] = partial(together.scores, models)
        count = len(models)
    else:
        panel = HeldOut.of(data, (y, *keys), horizon)
        starts = panel.origins(origins)
        score, count = _scorer(
            panel, WithBaselines(auto=PanelModel.auto) if models is None else models, starts
        )
    rows, steps, doubts = [], [], []
    by_unit: dict[tuple[str, int], pd.DataFrame] = {}
    with Progress(len(starts) * count, "fits", progress) as bar:
        for origin in starts:
            labels = panel.labels(origin)
            sample = f"up to {short(labels['origin'])}"
            bar.relabel(sample)
            attempts, by_horizon = score(origin, settings)
            tables = by_horizon[horizon]
            steps += [
                {"model": name, "horizon": step, **table.mean()}
                for step, by_model in by_horizon.items()
                for name, table in by_model.items()
            ]
            for name, attempt in attempts.items():
                rows.append({"model": name, **labels, **_described(attempt, tables.get(name))})
                if attempt.doubt:
                    doubts.append(f"{name} {sample}, for {attempt.doubt}")
            by_unit |= {(name, origin): table for name, table in tables.items()}
            bar.update(count)
    if doubts:
        remedy = "Try a simpler model." if settings.until_ess else "Leave out draws."
        verdict = "are left out of the scores" if settings.is_open_ended else "are marked as such"
        message = f"Some fits have not converged, and {verdict}: {listing(doubts)}. {remedy}"
        if not by_unit:
            raise ConvergenceError(message)
        warn(message, ConvergenceWarning)
    # The columns are in the order of the fullest row.
    columns = dict.fromkeys(key for row in sorted(rows, key=len, reverse=True) for key in row)
    scores = pd.DataFrame(rows, columns=list(columns))
    named = listing(y if isinstance(y, list) else [y])
    heading = f"Backtest of {named}, {counted(horizon, 'period')} ahead"
    units = pd.concat(by_unit, names=["model", "origin", "unit"])
    return Backtest(scores, units, heading, pd.DataFrame(steps))


def _described(attempt: Attempt, by_unit: pd.DataFrame | None) -> dict[str, Any]:
    """Its part of a row of the scores."""
    scores = {"units": 0} if by_unit is None else {"units": len(by_unit), **by_unit.mean()}
    return scores | {
        "beta": attempt.beta,
        "beta_sd": attempt.beta_sd,
        "converged": attempt.doubt is None,
        "knows_future": attempt.knows_future,
    }


def _scorer(
    panel: HeldOut, models: Mapping[str, Candidate], starts: list[int]
) -> tuple[Callable[..., Any], int]:
    """What scores all models of one outcome at an origin, and their number."""
    candidates = _checked(models)
    built = {
        name: panel.models(name, own, starts) for name, own in candidates.items() if callable(own)
    }
    problems = [by_origin[starts[-1]]._problem for by_origin in built.values()]
    panel = panel.beside(problems)
    if isinstance(models, WithBaselines):
        candidates |= {name: name for name in problems[0].family.baselines}
        candidates |= {SEASONAL_NAIVE: SEASONAL_NAIVE} if panel.seasons else {}

    def score(origin: int, settings: Settings) -> Scored:
        attempts = {}
        for name, candidate in candidates.items():
            with panel.blaming(name, origin):
                model = candidate if isinstance(candidate, str) else built[name].pop(origin)
                attempts[name] = panel.attempt(model, origin, settings)
        forecasts = {name: each.forecast for name, each in attempts.items() if each.forecast}
        earlier = dict(panel.earlier_steps(forecasts, candidates, origin))
        return attempts, earlier | {panel.horizon: scored(forecasts, panel.actual(origin))}

    return score, len(candidates)


def _checked(models: Mapping[str, Candidate]) -> dict[str, Callable[..., PanelModel] | str]:
    if not isinstance(models, Mapping) or not models:
        raise ValueError("models must be a dict such as {'auto': PanelModel.auto, 'plain': {}}.")
    for name, model in models.items():
        if isinstance(model, str):
            check_choice(
                f"The baseline in models[{name!r}]",
                model,
                [*BASELINES, *GLMS, SEASONAL_NAIVE, TRANSITIONS],
            )
        elif not (isinstance(model, Mapping) or callable(model)):
            raise ValueError(
                f"models[{name!r}] must be a dict of switches, a constructor such as "
                f"PanelModel.auto, or a baseline's name, not {type(model).__name__}."
            )
    return {
        name: partial(PanelModel, **model) if isinstance(model, Mapping) else model
        for name, model in models.items()
    }
