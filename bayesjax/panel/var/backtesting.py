"""Backtests of several outcomes, whose log score is joint."""

from collections.abc import Callable, Hashable, Mapping
from functools import partial, reduce
from typing import Any

import pandas as pd

from bayesjax.errors import check_choice
from bayesjax.mcmc.draws import Settings
from bayesjax.panel.families.baselines import BASELINES
from bayesjax.panel.forecasts.comparison import scored
from bayesjax.panel.held_out import Attempt, HeldOut, Scored
from bayesjax.panel.model import PanelModel
from bayesjax.panel.var.model import PanelVAR

SEPARATE = "separate"
USUAL_MODELS: dict[str, Any] = {"VAR": {}, SEPARATE: SEPARATE, "history t": "history t"}


class Together:
    """The whole data, for each outcome."""

    def __init__(
        self, data: Any, outcomes: list[Hashable], keys: tuple[Hashable, Hashable], horizon: int
    ) -> None:
        self.panels = {name: HeldOut.of(data, (name, *keys), horizon) for name in outcomes}
        self.first = self.panels[outcomes[0]]

    def scores(self, models: Mapping[str, Any], origin: int, settings: Settings) -> Scored:
        """What became of each model, and the scores by unit of those that have a forecast.

        The log score is joint. The others are means over the outcomes.
        """
        attempts = {}
        for name, model in models.items():
            attempt = self._apart if isinstance(model, str) else self._joint
            attempts[name] = attempt(name, model, origin, settings)
        forecasts = {name: each.forecast for name, each in attempts.items() if each.forecast}
        actual = pd.DataFrame({y: panel.actual(origin) for y, panel in self.panels.items()})
        units = (forecast[y].units for forecast in forecasts.values() for y in self.panels)
        actual = actual.loc[reduce(pd.Index.intersection, units, actual.dropna().index)]
        by_outcome = {
            y: scored({name: forecast[y] for name, forecast in forecasts.items()}, actual[y])
            for y in self.panels
        }
        tables = {}
        for name, forecast in forecasts.items():
            margins = {f"lps_{y}": each[name]["lps"] for y, each in by_outcome.items()}
            joint = pd.DataFrame(margins).sum(axis=1, skipna=False)
            if not isinstance(forecast, dict):
                joint = forecast.logpdf(actual).where(joint.notna())
            stacked = pd.concat(each[name] for each in by_outcome.values())
            tables[name] = stacked.groupby(level=0, sort=False).mean().assign(lps=joint, **margins)
        return attempts, {self.first.horizon: tables}

    def _apart(self, name: str, model: str, origin: int, settings: Settings) -> Attempt:
        check_choice(f"The baseline in models[{name!r}]", model, [SEPARATE, *BASELINES])
        # Its log score must be of a density, as the VAR's is.
        build = partial(
            PanelModel.auto,
            family=None,
            lower=None,
            upper=None,
            sticky=False,
            increments=False,
            seasons=False,
        )
        attempts = {}
        for y, panel in self.panels.items():
            single = panel.models(name, build, [origin])[origin] if model == SEPARATE else model
            with panel.blaming(name, origin):
                attempts[y] = panel.attempt(single, origin, settings)
        forecasts = {y: attempt.forecast for y, attempt in attempts.items()}
        doubts = (attempt.doubt for attempt in attempts.values() if attempt.doubt)
        return Attempt(forecasts if all(forecasts.values()) else None, next(doubts, None))

    def _joint(
        self,
        name: str,
        model: Mapping[str, Any] | Callable[..., PanelVAR],
        origin: int,
        settings: Settings,
    ) -> Attempt:
        build = partial(PanelVAR, **model) if isinstance(model, Mapping) else model
        built = self.first.model(name, build, origin, list(self.panels), PanelVAR)
        with self.first.blaming(name, origin):
            return self.first.attempt(built, origin, settings)
