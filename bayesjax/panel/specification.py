"""What the caller said of a panel model, and what was chosen for them. A fit stores it whole."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from bayesjax.data.frames import Key, as_names
from bayesjax.data.keys import key_names
from bayesjax.errors import (
    DataError,
    check_choice,
    check_count,
    check_finite,
    check_flag,
    listing,
    suggestion,
)
from bayesjax.panel.blocks.likelihoods.likelihood import Likelihood
from bayesjax.panel.kernels.switches import Switches
from bayesjax.panel.laws.scale import TRANSFORMS, Scale
from bayesjax.panel.predictors import EFFECTS, SHOCKS, VARIANCES
from bayesjax.panel.priors import Priors

if TYPE_CHECKING:
    from bayesjax.panel.families.family import Family

MOST_CHANGES = 24
# What stands for the time where there is none, and the switches that follow from that.
ROW = "row within unit"
UNORDERED: dict[str, Any] = {
    **dict.fromkeys(["lags", "covariate_lag", "history"], 0),
    **dict.fromkeys(["time_effects", "volatility", "sticky", "increments", "seasons"], False),
    **{"predetermined": (), "direct": 1, "absent_rows": "unobserved"},
}
ABSENT_ROWS = ("zero", "unobserved")
NAMED_FAMILIES = ("binary", "ordinal", "count")
_STORED_AS: dict[str, Any] = {
    **dict.fromkeys(["condition_on", "predetermined"], as_names),
    **dict.fromkeys(["lower", "upper"], float),
    **dict.fromkeys(["sticky", "increments"], bool),
}
CovariateLag = int | Mapping[Hashable, int | Sequence[int]]


class FamilyArgument(ABC):
    """What a caller passes as `family`."""

    _stored_as: ClassVar[str]

    @property
    def _exposure(self) -> Hashable:
        """Any column of sizes, which is no covariate."""
        return None

    @abstractmethod
    def _fitted_to(self, data: Any, y: Hashable) -> "Family":
        """The family, with what it learns from the data, such as the categories' labels."""


def as_family(family: Any) -> FamilyArgument | None:
    """A name stands for that family's defaults."""
    if family is None or isinstance(family, FamilyArgument):
        return family
    check_choice("family", family, NAMED_FAMILIES)
    kinds: list[Any] = FamilyArgument.__subclasses__()
    return next(kind() for kind in kinds if kind.__name__.lower() == family)


class Choice(NamedTuple):
    """A switch that is picked for the caller."""

    name: str
    value: Any
    reason: str


@dataclass(frozen=True)
class Specification:
    """`PanelModel` describes the switches. Those that were picked are named in `choices`."""

    y: Hashable
    unit: Hashable
    time: Hashable
    common: Any = ()
    varying: Any = ()
    lags: int = 1
    covariate_lag: CovariateLag = 1
    effects: str | None = None
    variances: str | None = None
    shocks: str | None = None
    time_effects: bool | str = True
    condition_on: Any = None
    priors: Any = None
    history: int = 0
    volatility: bool = False
    transform: str | None = None
    lower: float | None = None
    predetermined: Any = None
    direct: int = 1
    family: Any = None
    upper: float | None = None
    groups: Any = None
    sticky: bool | None = None
    increments: bool | None = None
    absent_rows: str | None = None
    seasons: int | None = None  # or False
    is_auto: bool = False
    choices: tuple[tuple[str, str], ...] = ()  # each picked switch, with a sentence on why

    @classmethod
    def of(cls, data: Any, y: Hashable, unit: Key, time: Key, **switches: Any) -> "Specification":
        """From a caller's arguments."""
        known = [field.name for field in fields(cls)[3:-2]]
        for name in switches.keys() - known:
            raise TypeError(f"PanelModel has no switch {name!r}.{suggestion(name, known)}")
        if isinstance(y, list | set | pd.Index | np.ndarray):
            raise DataError(
                f"y must name one column, not {list(y)!r}. PanelModel explains one outcome, and "
                "PanelVAR several."
            )
        if time is not None:
            return cls(y, *key_names(data, unit, time)).but(**switches)
        for name, value in switches.items():
            if (
                name in UNORDERED
                and value
                and value != getattr(cls, name)
                and value != UNORDERED[name]
            ):
                raise ValueError(
                    f"{name}={value!r} needs periods, but with time=None the rows have no order. "
                    "Name the column of the time."
                )
        return cls(y, *key_names(data, unit, ROW)).but(**switches | UNORDERED)

    @property
    def is_unordered(self) -> bool:
        """Whether the caller gave no time."""
        return self.time == ROW

    def but(self, **switches: Any) -> "Specification":
        """With other values of some switches, checked and in the form that is stored."""
        changed = replace(self, **switches)
        changed._check_values()
        changed = replace(changed, **changed._as_stored())
        changed._check_combinations()
        return changed

    def picking(self, choices: Iterable[Choice]) -> "Specification":
        """With these switches, and a record of why."""
        chooser = "auto" if self.is_auto else "The default"
        values, sentences = {}, dict(self.choices)
        for name, value, reason in choices:
            values[name] = value
            shown = value._shown() if isinstance(value, Priors) else repr(value)
            sentences[name] = f"{chooser} picked {name}={shown}: {reason}."
        return self.but(**values, choices=tuple(sentences.items()))

    @property
    def picked(self) -> dict[str, str]:
        """The sentence on each switch that the caller did not give."""
        return dict(self.choices)

    @property
    def effects_prior(self) -> str:
        """With no dynamics the first outcome is one like the others, and no initial condition."""
        is_static = not (self.lags or self.history or self.condition_on)
        return self.effects or ("dpm" if is_static and self.variances != "mglrx" else "mglrx")

    @property
    def variances_prior(self) -> str:
        """A family's link fixes the scale of the noise."""
        return self.variances or ("dpm" if self.family is None else "common")

    @property
    def conditioning(self) -> tuple[Hashable, ...]:
        """The columns whose first values the mixtures depend on."""
        if "mglrx" not in (self.effects_prior, self.variances):
            return ()
        return tuple(dict.fromkeys(self.condition_on or [self.y]))

    @property
    def corrects_for_covariates(self) -> bool:
        """Whether the intercept depends on the covariates' paths."""
        return self.effects in (None, "mglrx") and not self.condition_on

    @property
    def for_continuous_outcomes(self) -> list[str]:
        """The switches that were given, and that only a continuous outcome has."""
        names = ["variances", "shocks", "transform", "lower", "upper"]
        names = [name for name in names if getattr(self, name) is not None]
        names += ["volatility"] * self.volatility
        names += ["time_effects"] * (self.time_effects == "averaged")
        given = [f"{name}={getattr(self, name)!r}" for name in names]
        given += ["priors='paper'"] * self.priors.paper
        return given + ["variance_floor"] * (self.priors.variance_floor != Priors.variance_floor)

    @property
    def names_its_law(self) -> bool:
        """Whether it is to stay as written, as the paper's predictors are, whatever the outcome."""
        return bool(self.shocks in ("normal", "student") or self.variances or self.priors.paper)

    @property
    def named_scale(self) -> list[str]:
        """Those of the transform and the bounds that it has."""
        return [name for name in ("transform", "lower", "upper") if getattr(self, name) is not None]

    def switches(self, likelihood: Likelihood) -> Switches:
        """What the compiled code depends on."""
        return Switches(
            self.effects_prior,
            self.variances_prior,
            likelihood,
            bool(self.time_effects),
            self.priors.paper,
            self.priors.components,
            discount=float(self.priors.discount),
            skew=bool(self.priors.skew),
            shrinkage=self.priors.shrinkage,
            sticky=bool(self.sticky),
        )

    def comparable(self) -> "Specification":
        """What tells two models apart, besides their columns, family and priors' constants.

        A model is the same whether a switch was given, picked or left at its default.
        """
        kept = ("components", "paper", "discount", "skew", "shrinkage")
        return Specification(
            self.y,
            self.unit,
            self.time,
            effects=self.effects_prior,
            variances=self.variances_prior,
            time_effects=self.time_effects,
            priors=Priors(**{name: getattr(self.priors, name) for name in kept}),
            history=self.history,
            volatility=self.volatility,
            seasons=self.seasons or None,
        )

    def _check_values(self) -> None:
        named = {"effects": EFFECTS, "variances": VARIANCES, "shocks": SHOCKS}
        for name, values in (named | {"transform": TRANSFORMS, "absent_rows": ABSENT_ROWS}).items():
            if getattr(self, name) is not None:
                check_choice(name, getattr(self, name), values)
        for name, least in {"lags": 0, "direct": 1, "history": 0}.items():
            check_count(name, getattr(self, name), least)
        if self.history > MOST_CHANGES:
            raise ValueError(f"history must be at most {MOST_CHANGES}, not {self.history}.")
        check_flag("volatility", self.volatility)
        if self.seasons is True:
            raise ValueError(
                "seasons must be the length of a cycle, such as 12; or False, or None."
            )
        if self.seasons is not None and self.seasons is not False:
            check_count("seasons", self.seasons, 2)
        for name in ("sticky", "increments"):
            if getattr(self, name) is not None:
                check_flag(name, getattr(self, name))
        if self.time_effects not in (True, False, "averaged"):
            raise ValueError(
                f"time_effects must be True or False, or 'averaged', not {self.time_effects!r}."
            )
        for name in ("lower", "upper"):
            if getattr(self, name) is not None:
                check_finite(name, getattr(self, name))
        Scale(None if self.transform == "logit" else self.transform, 1.0, self.lower, self.upper)
        if not isinstance(self.priors, Priors) and self.priors not in (None, "paper"):
            raise ValueError(f"priors must be None, 'paper' or a Priors, not {self.priors!r}.")

    def _as_stored(self) -> dict[str, Any]:
        stored: dict[str, Any] = {
            "family": as_family(self.family),
            "covariate_lag": _checked_lags(self.covariate_lag),
            "volatility": bool(self.volatility),
        }
        stored |= {name: int(getattr(self, name)) for name in ("lags", "direct", "history")}
        for name in ("common", "varying"):
            stored[name] = as_names(getattr(self, name))
        for name, kind in _STORED_AS.items():
            if getattr(self, name) is not None:
                stored[name] = kind(getattr(self, name))
        stored["seasons"] = self.seasons and int(self.seasons)
        if not isinstance(self.priors, Priors):
            stored["priors"] = Priors(paper=self.priors == "paper")
        return stored

    def _check_combinations(self) -> None:
        if self.family is not None and (idle := self.for_continuous_outcomes):
            raise ValueError(
                f"{listing(idle)} means nothing for family={self.family!r}, whose link gives the "
                "outcome its scale and its noise. Leave that out, or leave family out."
            )
        stays = "a unit that never leaves the bound would have no posterior"
        absorbed = "the units' own effects would take up their groups'"
        for name, why in {"lower": stays, "upper": stays, "groups": absorbed}.items():
            if self.effects == "flat" and getattr(self, name) is not None:
                raise ValueError(
                    f"{name} cannot combine with effects='flat': {why}. Use effects='normal', or "
                    "another prior that pools."
                )
        if self.sticky and (self.effects == "flat" or self.variances == "flat"):
            raise ValueError(
                "sticky=True cannot combine with a flat prior: a unit that never changes would "
                "have no posterior. Use a prior that pools."
            )
        if self.sticky and self.family is not None and self.family._exposure is not None:
            raise ValueError(
                f"sticky=True cannot combine with {self.family._exposure!r} as an exposure or as "
                "trials, since a count cannot stay put while that changes. Make it a covariate."
            )
        if self.increments and self.absent_rows == "zero":
            raise ValueError(
                "increments=True cannot combine with absent_rows='zero', since a total does not "
                "go back to zero. Add the absent rows, each with the unit's last total."
            )
        if self.predetermined and not (self.corrects_for_covariates or self.effects == "pooled"):
            # Such a covariate's first value speaks of the effect, so the model must use it.
            is_conditional = self.effects_prior == "mglrx"
            if not (is_conditional and {self.y, *self.predetermined} <= set(self.conditioning)):
                rival = "condition_on" if is_conditional else f"effects={self.effects!r}"
                raise ValueError(
                    f"predetermined={list(self.predetermined)!r} cannot combine with {rival}, "
                    "which would ignore it and bias the coefficients. Leave one of them out."
                )


def _checked_lags(covariate_lag: Any) -> CovariateLag:
    """One lag for all covariates, or a tuple of lags for each that is named."""
    if not isinstance(covariate_lag, Mapping):
        if pd.api.types.is_list_like(covariate_lag):
            raise ValueError(
                f"For several lags, name the covariate: covariate_lag={{'w': {covariate_lag!r}}}."
            )
        check_count("covariate_lag", covariate_lag, 0)
        return int(covariate_lag)
    by_column = {}
    for name, given in covariate_lag.items():
        lags = list(given) if pd.api.types.is_list_like(given) else [given]
        for lag in lags:
            check_count(f"covariate_lag[{name!r}]", lag, 0)
        if not lags or len(set(lags)) < len(lags):
            raise ValueError(f"covariate_lag[{name!r}] must list some lags, each once, not {lags}.")
        by_column[name] = tuple(map(int, lags))
    return by_column
