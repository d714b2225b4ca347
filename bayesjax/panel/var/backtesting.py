"""Backtests of several outcomes, whose log score is joint."""

from collections.abc import Callable, Hashable, Mapping
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd

from bayesjax.errors import check_choice, silenced
from bayesjax.mcmc.draws import Settings
from bayesjax.panel.fit import FORECAST_DRAWS
from bayesjax.panel.forecasts.baselines import BASELINES
from bayesjax.panel.forecasts.comparison import scored
from bayesjax.panel.held_out import HeldOut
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

    def scores(
        self, models: Mapping[str, Any], origin: int, settings: Settings
    ) -> dict[str, tuple[pd.DataFrame, dict[str, Any]]]:
        """Each model's scores by unit, and what they say of its fit.

        The log score is joint. The others are means over the outcomes.
        """
        results = {}
        for name, model in models.items():
            with self.first.blaming(name, origin):
                results[name] = (self._apart if isinstance(model, str) else self._joint)(
                    name, model, origin, settings
                )
        actual = pd.DataFrame(
            {name: own.actual(origin) for name, own in self.panels.items()}
        ).dropna()
        units = (own[y].units for own, _ in results.values() for y in self.panels)
        actual = actual.loc[reduce(pd.Index.intersection, units, actual.index)]
        by_outcome = {
            y: scored({name: own[0][y] for name, own in results.items()}, actual[y])
            for y in self.panels
        }
        found = {}
        for name, (forecast, about) in results.items():
            own = {f"lps_{y}": each[name]["lps"] for y, each in by_outcome.items()}
            joint = sum(own.values()) if isinstance(forecast, dict) else forecast.logpdf(actual)
            table = (
                pd.concat(each[name] for each in by_outcome.values())
                .groupby(level=0, sort=False)
                .mean()
            )
            found[name] = table.assign(lps=joint, **own), about
        return found

    def _apart(
        self, name: str, model: str, origin: int, settings: Settings
    ) -> tuple[Any, dict[str, Any]]:
        check_choice(f"The baseline in models[{name!r}]", model, [SEPARATE, *BASELINES])
        results, build = {}, partial(PanelModel.auto, family=None)
        for y, panel in self.panels.items():
            own = panel.models(name, build, [origin])[origin] if model == SEPARATE else model
            results[y] = panel.forecast(own, origin, settings)
        doubts = [about["doubt"] for _, about in results.values() if about.get("doubt")]
        about = {
            "beta": np.nan,
            "beta_sd": np.nan,
            "converged": not doubts,
            "doubt": next(iter(doubts), None),
        }
        return {y: own[0] for y, own in results.items()}, about

    def _joint(
        self,
        name: str,
        model: Mapping[str, Any] | Callable[..., PanelVAR],
        origin: int,
        settings: Settings,
    ) -> tuple[Any, dict[str, Any]]:
        panel, layout = self.first, self.first.layout
        build = partial(PanelVAR, **model) if isinstance(model, Mapping) else model
        with layout.calendar.imposed_on(layout.time):
            built = build(
                panel.frame[panel.row_periods <= origin],
                list(self.panels),
                layout.unit,
                layout.time,
            )
        if not isinstance(built, PanelVAR):
            raise ValueError(f"models[{name!r}] must return a PanelVAR.")
        future, fit = (
            panel.future(built._problem.layout, None, origin),
            built._sample_enough(settings, "gibbs", None),
        )
        with silenced():  # Units that have left cannot be scored in any case.
            forecast = fit._forecast(panel.horizon, future, FORECAST_DRAWS, settings.seed, False)
        beta, sd = fit.summary()[["mean", "sd"]].iloc[0]
        return forecast, {
            "beta": beta,
            "beta_sd": sd,
            "converged": fit.converged,
            "doubt": fit._doubt(),
        }
