"""The interface of a part of the equation, and the list of those that a model has."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import repeat
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import numpy as np

from bayesjax.data.labels import storable
from bayesjax.panel.blocks.arrays import Data
from bayesjax.panel.laws.predictive import CommonShock
from bayesjax.panel.prepare.design import Design
from bayesjax.panel.prepare.scaling import Scaling

Draws = dict[str, np.ndarray]
Columns = Sequence[np.ndarray] | np.ndarray
Kind = TypeVar("Kind", bound="Term")


class Known(NamedTuple):
    """What is known of some units as a period begins, in standard units.

    Arrays have the units last. One that has been simulated has the draws first.
    """

    period: int
    past: dict[str, Any]  # what each term remembers, by its name
    covariates: np.ndarray  # (covariate, N), common and then varying
    is_filled: np.ndarray  # where a covariate is interpolated
    scaling: Scaling


class Horizon(NamedTuple):
    """The periods of a forecast, or of any other pass through time."""

    periods: range
    origin: int  # the last period of the data
    is_calm: bool  # whether the periods after that are to repeat it
    covariates: np.ndarray  # (covariate, period, unit)


class Moment(NamedTuple):
    """One period of such a pass, for some of the draws."""

    known: Known
    draws: Draws  # the shared parameters in those draws
    rows: slice  # where they are among all the draws
    common: dict[str, Any]  # by each term's name, what it simulates for all units and draws


class Stay(NamedTuple):
    """An outcome may repeat the last one."""

    probability: np.ndarray  # (draw, unit)
    last: np.ndarray


class Outlook(NamedTuple):
    """The index and the noise of an outcome. Arrays broadcast to (draw, unit)."""

    mean: np.ndarray
    log_factor: np.ndarray | None = None  # of the unit's variance
    shock: CommonShock | None = None  # the part of the mean that all units share, in all draws
    stay: Stay | None = None


class Reported(NamedTuple):
    """A variable of the posterior, in the data's units. A vector has labels, along an axis."""

    values: np.ndarray
    axis: str | None = None
    labels: Sequence[Any] = ()

    @classmethod
    def by_period(
        cls, values: np.ndarray, axis: str, design: Design, periods: np.ndarray
    ) -> "Reported":
        """Under the user's names of these periods."""
        return cls(values, axis, [storable(design.layout.label(period)) for period in periods])


@dataclass(frozen=True)
class Term(ABC):
    """A part of the index or of the log variance. Its fields are what a fit stores of it.

    Most terms are regressors: they have `priors` and `columns`, and get a part of the kernels'
    beta. The others have a block in the kernels, and override `in_kernel` and `forward`.
    """

    name: ClassVar[str]  # of its variable in the posterior, and of its memory
    _stored_as: ClassVar[str]
    is_detail: ClassVar[bool] = True  # whether a summary lists it after the main parameters
    nuisance: ClassVar[tuple[str, ...]] = ()  # its variables that a printed fit leaves out
    is_in_mean: ClassVar[bool] = True  # whether beta multiplies its columns

    @classmethod
    @abstractmethod
    def of(cls, design: Design, earlier: "Terms") -> Self | None:
        """With its constants from the fitted units, or None if the model lacks it."""

    def priors(self, design: Design) -> dict[str, float]:
        """The labels of its coefficients, with the sds of their normal priors."""
        return {}

    def prior_means(self, design: Design) -> dict[str, float]:
        """Those of the same priors that are not zero."""
        return {}

    def size(self, design: Design) -> int:
        """How many of the kernels' betas it has."""
        return len(self.priors(design))

    def pasts(self, design: Design, periods: np.ndarray) -> Iterator[Any]:
        """What the units remember before each of some ascending periods. Arrays have them last."""
        return repeat(None, len(periods))

    def after(self, now: Moment, observed: np.ndarray, filled: np.ndarray) -> Any:
        """The same after one more period. In a gap `observed` is NaN, and `filled` is simulated."""
        return now.known.past[self.name]

    def before_a_shift(self, past: Any, outcomes: np.ndarray, shifted: np.ndarray) -> Any:
        """The memory from which to take the effect of shifting the next outcomes."""
        return past

    def columns(self, known: Known) -> Columns:
        """Its regressors in one period, for a fit and a forecast alike."""
        return []

    def in_kernel(self, data: Data, design: Design, terms: "Terms") -> Data:
        """With the arrays that its block reads."""
        return data

    def log_likelihoods(
        self, design: Design, draws: Draws, is_kept: np.ndarray
    ) -> np.ndarray | float:
        """(draw, N): what it adds to that of the kernels' equations, in these (T, N) cells."""
        return 0.0

    def laid_out(self, draws: Draws, fitted: Design, design: Design) -> Draws:
        """Its draws, for the rows of these units."""
        return {}

    def common(
        self, design: Design, draws: Draws, horizon: Horizon, rng: np.random.Generator
    ) -> Callable[[int], Any] | None:
        """By period, what it simulates once for all units."""
        return None

    def forward(self, outlook: Outlook, now: Moment) -> Outlook:
        """With whatever it adds besides its regressors."""
        return outlook

    def autoregression(self, coefficients: np.ndarray) -> np.ndarray:
        """(draw, lag): what its coefficients amount to, far from the usual outcomes."""
        return coefficients[:, :0]

    def reported(
        self, design: Design, trace: Draws, coefficients: np.ndarray
    ) -> dict[str, Reported]:
        """Its variables in the posterior."""
        labels = list(self.priors(design))
        return {self.name: Reported(coefficients, f"{self.name}_term", labels)} if labels else {}

    def phrase(self, design: Design) -> str:
        """Its part of a printed model's title."""
        return ""

    def notes(self, design: Design, terms: "Terms") -> list[str]:
        """Sentences below that title."""
        return []

    def warnings(self, design: Design) -> list[str]:
        """What the data leave to the prior, or contradict."""
        return []

    @property
    def moves_variance(self) -> bool:
        """Whether the noise of a forecast depends on it."""
        return False

    @property
    def has_long_run(self) -> bool:
        """Whether it lets an outcome return to a lasting mean."""
        return True

    @property
    def share_unchanged(self) -> float:
        """About how often it holds an outcome at the last one."""
        return 0.0


@dataclass(frozen=True)
class Terms:
    """A model's terms, in the order of the kernels' beta."""

    members: tuple[Term, ...] = ()

    def __iter__(self) -> Iterator[Term]:
        return iter(self.members)

    def find(self, kind: type[Kind]) -> Kind | None:
        """The term of that class."""
        return next((term for term in self if isinstance(term, kind)), None)

    def size(self, design: Design) -> int:
        """The length of the kernels' beta."""
        return sum(term.size(design) for term in self)

    def place(self, name: str, design: Design) -> slice:
        """Where a term lies in it. A term that the model lacks has an empty place."""
        start = 0
        for term in self:
            if term.name == name:
                return slice(start, start + term.size(design))
            start += term.size(design)
        return slice(0, 0)

    def pasts(self, design: Design, periods: np.ndarray) -> Iterator[dict[str, Any]]:
        """What all remember before each of some ascending periods."""
        for pasts in zip(*(term.pasts(design, periods) for term in self), strict=True):
            yield {term.name: past for term, past in zip(self, pasts, strict=True)}

    def known(self, design: Design) -> Iterator[Known]:
        """Before each row of the equations."""
        rows = design.rows
        covariates = rows.covariates(design.layout.lags)
        for row, past in enumerate(self.pasts(design, rows.periods)):
            yield Known(
                rows.periods[row], past, covariates[:, row], rows.is_filled[row], design.scaling
            )

    def regressors(self, known: Known) -> list[np.ndarray]:
        """All that beta multiplies."""
        return [column for term in self if term.is_in_mean for column in term.columns(known)]

    def in_rows(
        self, design: Design, columns: Callable[[Known], Columns], count: int
    ) -> np.ndarray:
        """(count, T, N), with zeros where there is no equation or an outcome is missing."""
        has_equation = design.rows.has_equation
        values = np.zeros((count, *has_equation.shape))
        for row, known in enumerate(self.known(design)):
            for place, column in enumerate(columns(known)):
                values[place, row] = column
        values[:, ~has_equation] = 0
        return np.nan_to_num(values, copy=False)

    def with_intercept_terms(
        self, data: Data, design: Design, name: str, values: np.ndarray
    ) -> Data:
        """The kernels count a term's (column, unit) regressors as part of a unit's intercept."""
        by_unit = np.zeros((self.size(design), values.shape[1]))
        by_unit[self.place(name, design)] = values
        if data.equations.intercept_terms is not None:
            by_unit += data.equations.intercept_terms
        return data._replace(equations=data.equations._replace(intercept_terms=by_unit))

    def outlook(self, now: Moment) -> Outlook:
        """For one period of a forecast, without the units' own effects."""
        regressors, beta = self.regressors(now.known), now.draws["beta"]
        # Regressors that are the same in every draw take one matrix product.
        fixed = [place for place, values in enumerate(regressors) if values.ndim == 1]
        units = len(now.known.is_filled)
        stacked = np.reshape([regressors[place] for place in fixed], (len(fixed), units))
        mean = beta[:, fixed] @ stacked.astype(float)
        for place, simulated in enumerate(regressors):
            if simulated.ndim > 1:
                mean = mean + beta[:, place, None] * simulated
        outlook = Outlook(mean)
        for term in self:
            outlook = term.forward(outlook, now)
        return outlook

    def autoregression(self, design: Design, beta: np.ndarray) -> np.ndarray:
        """(draw, lag) coefficients of all the terms together."""
        parts = [term.autoregression(beta[:, self.place(term.name, design)]) for term in self]
        total = np.zeros((len(beta), max(1, *(part.shape[1] for part in parts))))
        for part in parts:
            total[:, : part.shape[1]] += part
        total *= 1 - self.share_unchanged
        total[:, 0] += self.share_unchanged
        return total

    @property
    def share_unchanged(self) -> float:
        """That of all the terms."""
        return sum(term.share_unchanged for term in self)

    @property
    def move_variance(self) -> bool:
        """Whether any does."""
        return any(term.moves_variance for term in self)


def replayed(
    design: Design, periods: np.ndarray, past: Any, after: Callable[[Any, int, np.ndarray], Any]
) -> Iterator[Any]:
    """A memory before each of some ascending periods, from `after(past, period, outcomes)`."""
    seen, outcomes, done = design.sample.periods, design.outcomes, 0
    for stop in np.searchsorted(seen, periods):
        for row in range(done, stop):
            past = after(past, seen[row], outcomes[row])
        done = stop
        yield past


def is_observed(outcomes: np.ndarray) -> np.ndarray:
    """By unit, for outcomes that may have the draws first."""
    return ~np.isnan(outcomes).any(axis=tuple(range(outcomes.ndim - 1)))
