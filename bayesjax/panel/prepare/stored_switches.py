"""The switches as a file holds them."""

from dataclasses import dataclass
from typing import Any

from bayesjax.panel.blocks.likelihoods.likelihood import Likelihood
from bayesjax.panel.families.categories import Categories
from bayesjax.panel.families.counts import Counts
from bayesjax.panel.families.normal import Normal
from bayesjax.panel.families.student import Student
from bayesjax.panel.kernels import switches


@dataclass(frozen=True)
class Response:
    """What kind of discrete outcome there is."""

    name: str  # binary, ordinal or count
    link: str = "log"
    categories: int = 0
    dispersion: bool = False
    zeros: bool = False

    def __str__(self) -> str:
        if self.name == "count":
            law = "negative binomial" if self.dispersion else "Poisson"
            return f"{law} counts" + " with extra zeros" * self.zeros
        return f"{'binary' if self.name == 'binary' else 'ordered'} {self.link}"


@dataclass(frozen=True)
class Switches:
    """Everything but array shapes that the compiled code depends on."""

    effects: str
    variances: str
    student: bool = False
    time_effects: bool = False
    paper: bool = False
    components: int | None = None
    sliced: bool = False
    discount: float = 0.0
    skew: bool = False
    history: int = 0
    volatility: bool = False
    averages_trends: bool = False  # in forecasts of the period effects
    response: Response | None = None  # None for a continuous outcome
    shrinkage: str | None = None

    def __post_init__(self) -> None:
        _ = self.kernel

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "comparable":
            raise AttributeError(name)
        return getattr(self.kernel, name)

    @property
    def family(self) -> Likelihood:
        """The outcome's law."""
        if (own := self.response) is None:
            return Student() if self.student else Normal()
        if own.name == "count":
            return Counts(self.history > 0, own.dispersion, own.zeros)
        return Categories(self.history > 0, own.link, own.categories)

    @property
    def kernel(self) -> switches.Switches:
        """Those that the compiled code depends on."""
        names = ("time_effects", "paper", "components", "sliced", "discount", "skew", "shrinkage")
        others = {name: getattr(self, name) for name in names}
        return switches.Switches(self.effects, self.variances, self.family, **others)
