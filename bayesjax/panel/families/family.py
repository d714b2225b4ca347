"""The interface of a kind of outcome, from its column to its forecast.

An outcome has three forms. Its `value` is the number that the data have. Its `level` is on the
model's scale, on which it enters as a lag. And the kernels have that level standardised.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from bayesjax.data.frames import numbers
from bayesjax.panel.blocks.arrays import Equations, Hyperparameters
from bayesjax.panel.blocks.likelihoods.likelihood import Likelihood
from bayesjax.panel.laws.law import Law
from bayesjax.panel.prepare.conditioning import Conditioning
from bayesjax.panel.prepare.design import Design
from bayesjax.panel.specification import Specification
from bayesjax.panel.terms.term import Draws, Moment, Outlook, Reported, Term, Terms

Numbers = np.ndarray | float


class Origins(NamedTuple):
    """What standardising took out of each part of the equation, on the model's scale."""

    intercept: float
    lags: float
    period_effects: float


class Conditional(ABC):
    """The outcome's law in one period given all that came before, by (draw, unit)."""

    @abstractmethod
    def simulate(self, rng: np.random.Generator, is_calm: bool) -> np.ndarray:
        """Outcomes, in a form that the next two methods read. Calm ones have no wild shock."""

    @abstractmethod
    def values(self, simulated: np.ndarray) -> np.ndarray:
        """In the data's units."""

    @abstractmethod
    def standardised(self, simulated: np.ndarray) -> np.ndarray:
        """As the units remember them."""

    @abstractmethod
    def expected(self) -> np.ndarray:
        """(k, draw, unit): the mean in the data's units, then the chances of several categories."""

    @abstractmethod
    def probability_below(self, standardised: np.ndarray) -> np.ndarray:
        """(2, unit), over all the draws: that of less than these outcomes, and of at most them."""


class Step(NamedTuple):
    """One period of a pass through time, for a block of draws and units."""

    rows: slice
    units: slice
    step: int  # from zero
    law: Any  # the family's `Conditional`
    simulated: np.ndarray | None


class Family(ABC):
    """A subclass is a frozen dataclass, whose fields are what a fit stores of it."""

    _stored_as: ClassVar[str]
    is_discrete: ClassVar[bool]  # whether it has probabilities, and no density
    draws_gaps: ClassVar[bool]  # whether the outcomes in a gap are drawn, and serve as lags
    detrends_lags: ClassVar[bool]  # whether the period effects are part of y and of its lags
    has_first_outcome_term: ClassVar[bool]  # also where no covariate calls for one
    memory: ClassVar[type[Term]]  # what `history` stands for
    remedies: ClassVar[dict[str, str]]  # for a check that fails, by its statistic's first word
    exposure: Hashable  # the column of a size that each outcome has, or None
    exposure_noun: ClassVar[str] = "exposure"

    # Reading.

    @property
    def labels(self) -> tuple[Any, ...]:
        """Those of any categories, in order."""
        return ()

    @property
    def bounds(self) -> np.ndarray:
        """The lower and upper levels at which outcomes are censored."""
        return np.array([-np.inf, np.inf])

    @abstractmethod
    def read(self, frame: pd.DataFrame, name: Hashable, is_used: Any = True) -> np.ndarray:
        """A column's levels, checked, and NaN in the rows that are not used."""

    def recorded(self, frame: pd.DataFrame, name: Hashable) -> np.ndarray:
        """A column's values, exactly."""
        return self.observed(self.read(frame, name)) if self.labels else numbers(frame[name])

    def log_exposures(self, frame: pd.DataFrame) -> np.ndarray:
        """The log of each row's exposure over the usual one, and NaN where it has none."""
        return np.zeros(len(frame))

    @abstractmethod
    def forward(self, values: np.ndarray, log_exposures: Numbers = 0.0) -> np.ndarray:
        """From values to levels."""

    @abstractmethod
    def observed(self, levels: np.ndarray, log_exposures: Numbers = 0.0) -> np.ndarray:
        """From levels to values that can be observed."""

    def as_read(self, levels: np.ndarray, log_exposures: np.ndarray) -> np.ndarray:
        """Levels that have been standardised and back, without the rounding error of that."""
        return self.forward(self.observed(levels, log_exposures), log_exposures)

    def including(self, column: pd.Series) -> tuple["Family", Callable[[np.ndarray], np.ndarray]]:
        """With any new categories of these rows, and what renumbers the fitted levels."""
        return self, np.asarray

    @abstractmethod
    def unit_of_y(self, centred: np.ndarray, sd: float, time_effects: bool) -> float:
        """What standardising divides (period, unit) levels by."""

    @abstractmethod
    def origins(self, centre: float, time_effects: bool) -> Origins:
        """Given the centre of the levels."""

    # The model.

    @abstractmethod
    def likelihood(self, given: Specification) -> Likelihood:
        """All that the samplers know of it."""

    @abstractmethod
    def hyperparameters(
        self, design: Design, terms: Terms, conditioning: Conditioning | None
    ) -> tuple[Hyperparameters, np.ndarray]:
        """The priors' constants, and a guess at the lags' and the covariates' coefficients."""

    @property
    @abstractmethod
    def initial_sds(self) -> tuple[float, float]:
        """The prior sds of the intercept's slopes in a first outcome, and in a covariate's path."""

    def between_units(self, design: Design) -> float:
        """What multiplies the priors of all that sets units apart."""
        return 1.0

    @abstractmethod
    def with_outcomes(self, equations: Equations, design: Design, terms: Terms) -> Equations:
        """The kernels' arrays, of which the regressors are there already."""

    def log_jacobians(self, design: Design) -> np.ndarray:
        """(T, N): what each equation's log density gains in the data's units."""
        return np.zeros(design.rows.y.shape)

    # Results.

    def label(self, name: Hashable) -> str:
        """What is modelled, such as 'log(sales)'."""
        return self.event(name) or str(name)

    def event(self, name: Hashable) -> str | None:
        """Of two words, the one whose probability the mean is: "member = yes"."""
        return None

    @property
    @abstractmethod
    def distribution(self) -> str:
        """Its name in a table."""

    @abstractmethod
    def phrases(self, given: Specification) -> list[str]:
        """Its part of a printed model's title."""

    def notes(self, design: Design) -> list[str]:
        """Sentences below that title."""
        return []

    def warnings(self, design: Design) -> list[str]:
        """What the data leave to the prior."""
        return []

    @abstractmethod
    def reported(self, design: Design, trace: Draws) -> dict[str, Reported]:
        """Its own parameters."""

    @abstractmethod
    def noise_variance(self, design: Design, trace: Draws) -> np.ndarray:
        """By draw, that of the noise around an average unit's index, in standard units."""

    # Forecasts and effects.

    @property
    def baselines(self) -> tuple[str, ...]:
        """Those of a backtest."""
        return "pooled t", "history t", "no change"

    @abstractmethod
    def conditional(
        self,
        design: Design,
        outlook: Outlook,
        now: Moment,
        sigma2: np.ndarray,
        log_exposures: np.ndarray,
    ) -> Conditional:
        """The law around an index, for units with these variances and exposures."""

    @abstractmethod
    def forecast(self, steps: Iterator[Step], shape: tuple[int, int, int]) -> list[Law]:
        """Each period's predictive distribution, from (period, draw, unit) conditional laws."""

    @abstractmethod
    def neighbours(
        self, design: Design, standardised: np.ndarray, log_exposures: np.ndarray
    ) -> tuple[np.ndarray, Numbers]:
        """Two standardised outcomes near each of these, and their distance in the data's units."""

    @property
    @abstractmethod
    def notable_values(self) -> dict[str, float]:
        """Those whose share a check counts, by the words that follow 'share'."""

    @property
    def is_linear(self) -> bool:
        """Whether the mean in the data's units is linear in the index."""
        return False

    @property
    def is_exponential(self) -> bool:
        """Whether that mean grows exponentially with the index."""
        return False

    @property
    def is_bounded(self) -> bool:
        """Whether the response to a lasting change levels off at a bound."""
        return bool(np.isfinite(self.bounds).any())

    @property
    def largest_root(self) -> float | None:
        """How fast it is taken to settle, if the lags' coefficients cannot tell."""
        return None

    def on_axis(self, levels: np.ndarray) -> tuple[np.ndarray, dict[str, Any]]:
        """Values at the usual exposure, and the arguments of `set_xscale` that suit them."""
        return self.observed(levels), {"value": "linear"}
