"""The arguments of `PanelModel`: their checks, and the problem that they make of a data frame."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from bayesjax.data.frames import as_frame, as_names
from bayesjax.data.grid import Grid
from bayesjax.data.keys import UNIT_JOINT, key_name
from bayesjax.errors import (
    DataError,
    DataWarning,
    check_choice,
    check_count,
    check_finite,
    check_flag,
    listing,
    warn,
)
from bayesjax.panel.discrete import Binary, Count, as_family
from bayesjax.panel.predictors import EFFECTS, SHOCKS, VARIANCES
from bayesjax.panel.prepare import initial
from bayesjax.panel.prepare.checks import shared_by_all
from bayesjax.panel.prepare.choosing import scale_choice
from bayesjax.panel.prepare.discrete.design import DiscreteDesign
from bayesjax.panel.prepare.discrete.doubts import doubts
from bayesjax.panel.prepare.discrete.outcome import DiscreteOutcome
from bayesjax.panel.prepare.grouping import Grouping
from bayesjax.panel.prepare.layout import CovariateLag, Layout
from bayesjax.panel.prepare.outcome import TRANSFORMS, Outcome
from bayesjax.panel.prepare.problem import Problem
from bayesjax.panel.prepare.stored_switches import Response, Switches
from bayesjax.panel.priors import Priors

MOST_CHANGES = 24


@dataclass(frozen=True, kw_only=True)
class Specification:
    """`PanelModel` describes the fields. `keys` are its y, unit and time."""

    keys: tuple[Hashable, Hashable, Hashable]
    common: Any
    varying: Any
    lags: int
    covariate_lag: CovariateLag
    effects: str | None
    variances: str | None
    shocks: str | None
    time_effects: bool | str
    condition_on: Any
    priors: Any
    history: int
    volatility: bool
    transform: str | None
    lower: float | None
    predetermined: Any
    direct: int
    family: Any
    upper: float | None
    groups: Any
    COLUMNS: ClassVar[tuple[str, ...]] = ("common", "varying", "condition_on", "predetermined")

    def __post_init__(self) -> None:
        if isinstance(y := self.keys[0], list | set | pd.Index | np.ndarray):
            raise DataError(
                f"y must name one column, not {list(y)!r}. PanelModel explains one outcome, and "
                "PanelVAR several."
            )
        for name in self.COLUMNS:
            if getattr(self, name) is not None:
                object.__setattr__(self, name, as_names(getattr(self, name)))
        for name, values in {"effects": EFFECTS, "variances": VARIANCES, "shocks": SHOCKS}.items():
            if getattr(self, name) is not None:
                check_choice(name, getattr(self, name), values)
        check_count("lags", self.lags, 0)
        check_count("direct", self.direct, 1)
        check_count("history", self.history, 0)
        if self.history > MOST_CHANGES:
            raise ValueError(f"history must be at most {MOST_CHANGES}, not {self.history}.")
        check_flag("volatility", self.volatility)
        if self.time_effects not in (True, False, "averaged"):
            raise ValueError(
                f"time_effects must be True or False, or 'averaged', not {self.time_effects!r}."
            )
        if self.transform is not None:
            check_choice("transform", self.transform, TRANSFORMS)
        for name in ("lower", "upper"):
            if (bound := getattr(self, name)) is not None:
                check_finite(name, bound)
                object.__setattr__(self, name, float(bound))
                if self.effects == "flat" and self.family is None:
                    raise ValueError(
                        f"{name} cannot combine with effects='flat': a unit that never leaves the "
                        "bound would have no posterior. Use effects='normal', or another prior "
                        "that pools."
                    )
        Outcome(self.transform, 1.0, self.lower, self.upper)
        if not isinstance(self.priors, Priors):
            if self.priors not in (None, "paper"):
                raise ValueError(f"priors must be None, 'paper' or a Priors, not {self.priors!r}.")
            object.__setattr__(self, "priors", Priors(paper=self.priors == "paper"))
        object.__setattr__(self, "family", as_family(self.family))
        self.switches(Outcome())
        if self.predetermined:
            self._check_predetermined()
        if self.groups is not None and self.effects == "flat":
            raise ValueError(
                "groups cannot combine with effects='flat', under which the units' own effects "
                "take up their groups'. Use effects='normal', or another prior that pools."
            )
        if self.family is not None and (idle := self.for_continuous_outcomes):
            raise ValueError(
                f"{listing(idle)} means nothing for family={self.family!r}, whose link gives the "
                "outcome its scale and its noise. Leave that out, or leave family out."
            )

    @property
    def for_continuous_outcomes(self) -> list[str]:
        """The switches that were given, and that only a continuous outcome has."""
        names = ("variances", "shocks", "transform", "lower", "upper")
        given = [name for name in names if getattr(self, name) is not None]
        given += ["volatility"] * bool(self.volatility) + ["time_effects"] * (
            self.time_effects == "averaged"
        )
        named = [f"{name}={getattr(self, name)!r}" for name in given] + [
            "priors='paper'"
        ] * self.priors.paper
        return named + ["variance_floor"] * (self.priors.variance_floor != Priors().variance_floor)

    def switches(self, outcome: Outcome) -> Switches:
        """What the compiled code depends on."""
        response, family = None, self.family
        if isinstance(family, Count):
            response = Response(
                "count", dispersion=bool(family.dispersion), zeros=bool(family.zeros)
            )
        elif isinstance(outcome, DiscreteOutcome):
            response = Response(type(family).__name__.lower(), family.link, len(outcome.labels))
        return Switches(
            self._effects,
            "common" if response else self.variances or "dpm",
            self.shocks != "normal" and not response,
            bool(self.time_effects),
            self.priors.paper,
            self.priors.components,
            discount=float(self.priors.discount),
            skew=bool(self.priors.skew),
            history=int(self.history),
            volatility=bool(self.volatility),
            averages_trends=self.time_effects == "averaged",
            response=response,
            shrinkage=self.priors.shrinkage,
        )

    def grid(self, data: Any, layout: Layout | None = None) -> Grid:
        """The data, checked against the transform and the bounds but left in their own units."""
        layout = layout or self.layout(data)
        grid = layout.read(data)
        if (outcome := Outcome(self.transform, 1.0, self.lower, self.upper)) != Outcome():
            layout.with_outcome(outcome).read(data)
        if np.isnan(grid.values[0]).all():
            raise DataError(
                f"{str(layout.y)!r} is constant or empty. There is nothing to forecast."
            )
        return grid

    def problem(self, data: Any) -> Problem:
        """The model of these data."""
        layout = self.layout(data)
        layout = layout.with_outcome(outcome := self._outcome(data, layout))
        return Problem.of(
            layout.read(data),
            layout,
            self.switches(outcome),
            self.priors,
            self._corrects_for_covariates,
        )

    def _outcome(self, data: Any, layout: Layout) -> Outcome:
        if isinstance(self.family, Count):
            if (name := self.family.exposure) in self.keys:
                raise DataError(f"The exposure must be a column of its own, and not {name!r}.")
            return DiscreteOutcome.of_counts(None if name is None else as_frame(data, [name])[name])
        if self.family is not None:
            column = as_frame(data, [layout.y])[layout.y]
            return DiscreteOutcome.of_categories(column, isinstance(self.family, Binary))
        if self.transform == "asinh":
            return scale_choice.best_outcome(
                self.grid(data, layout), "asinh", (self.lower, self.upper)
            )
        return Outcome(self.transform, 1.0, self.lower, self.upper)

    def warn_of_doubts(self, problem: Problem) -> None:
        """Warn of arguments that do nothing, and then of the data."""
        layout, switches = problem.layout, problem.switches
        if self.condition_on is not None and not layout.conditioning:
            warn("condition_on has no effect unless a prior is 'mglrx'.", UserWarning)
        if switches.shrinkage and not problem.shrunk.any():
            warn(
                "shrinkage has no effect without common covariates that lack a prior of their own.",
                UserWarning,
            )
        warn_of_data(problem)

    @property
    def _effects(self) -> str:
        """With no dynamics the first outcome is one like the others, and no initial condition."""
        is_static = not (self.lags or self.history or self.condition_on)
        return self.effects or ("dpm" if is_static and self.variances != "mglrx" else "mglrx")

    @property
    def _corrects_for_covariates(self) -> bool:
        return self.effects in (None, "mglrx") and not self.condition_on

    def _check_predetermined(self) -> None:
        """Such a covariate's first value speaks of the effect, so the model must use it."""
        is_conditioned = self._effects == "mglrx" and {self.keys[0], *self.predetermined} <= set(
            self.condition_on or ()
        )
        if not (self._corrects_for_covariates or is_conditioned or self.effects == "pooled"):
            rival = "condition_on" if self._effects == "mglrx" else f"effects={self.effects!r}"
            raise ValueError(
                f"predetermined={list(self.predetermined)!r} cannot combine with {rival}, which "
                "would ignore it and bias the coefficients. Leave one of them out."
            )

    def layout(self, data: Any) -> Layout:
        """Which column plays which part."""
        conditioning = tuple(dict.fromkeys(self.condition_on or self.keys[:1]))
        conditioning *= "mglrx" in (self._effects, self.variances)
        covariates = (self.common or (), self.varying or (), conditioning)
        predetermined = tuple(dict.fromkeys(self.predetermined or ()))
        layout = Layout.of(
            data, self.keys, covariates, int(self.lags), self.covariate_lag, predetermined
        )
        if self.groups is not None:
            if (name := key_name(self.groups, UNIT_JOINT, data)) in self.keys:
                raise DataError(f"groups must be a column of its own, and not {name!r}.")
            layout = replace(layout, groups=Grouping(name)).with_groups_of(data)
        return layout.in_steps_of(int(self.direct), data)


def warn_of_data(problem: Problem) -> None:
    """Warn of what was left out, and of what the data leave to the prior."""
    layout, switches, sample = problem.layout, problem.switches, problem.sample
    if notes := problem.data_notes:
        warn(" ".join(notes), DataWarning)
    if switches.time_effects and (shared := shared_by_all(layout, sample)):
        warn(
            f"{listing(map(repr, shared))} is the same for all units in each period, so the "
            "period effects absorb the mean of its coefficients, and only their differences "
            "are identified. To estimate the mean too, use time_effects=False.",
            DataWarning,
        )
    if isinstance(problem.design, DiscreteDesign):
        for message in doubts(problem.design):
            warn(message, DataWarning)
        return
    if problem.terms.initial is None:
        return
    if names := initial.feedback(layout, sample, problem.design.levels, switches.time_effects):
        warn(
            f"The data show feedback: {listing(map(repr, names))} responds to past values of "
            f"{layout.y!r}, but is taken as strictly exogenous, which biases the coefficients. "
            f"Use predetermined={[*layout.predetermined, *names]!r}.",
            DataWarning,
        )
