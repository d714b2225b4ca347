"""What the families of whole numbers share. The link fixes the scale of the index.

The likelihood knows an outcome as a whole number from zero: a count, or a category's place.
"""

from abc import abstractmethod
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from bayesjax.data.frames import as_frame, describe_rows, numbers
from bayesjax.errors import DataError, DataWarning, warn
from bayesjax.panel.blocks.arrays import Equations, Hyperparameters, Responses
from bayesjax.panel.blocks.likelihoods.discrete import DiscreteLikelihood, Given
from bayesjax.panel.families import discrete_priors, separation
from bayesjax.panel.families.family import Conditional, Family, Numbers, Origins, Step
from bayesjax.panel.laws.law import Law
from bayesjax.panel.prepare.conditioning import Conditioning
from bayesjax.panel.prepare.design import Design
from bayesjax.panel.specification import Specification
from bayesjax.panel.terms.recent import RecentOutcomes, recalled
from bayesjax.panel.terms.term import Draws, Moment, Outlook, Term, Terms

FIRST_OUTCOME_SD, INITIAL_SD = 2.5, 1.0  # in units of the spread


class Discrete(Family):
    """The period effects are a term of the index, and the lags are the last observed outcomes."""

    is_discrete: ClassVar[bool] = True
    draws_gaps: ClassVar[bool] = False
    detrends_lags: ClassVar[bool] = False
    has_first_outcome_term: ClassVar[bool] = True
    memory: ClassVar[type[Term]] = RecentOutcomes
    remedies: ClassVar[dict[str, str]] = {}
    usual_exposure: float  # at which the log exposure is zero
    dummy_sd: ClassVar[float] = 0.5  # the prior's, for a value of the lag that is singled out

    # What each family states.

    @abstractmethod
    def likelihood(self, given: Specification) -> DiscreteLikelihood: ...

    @abstractmethod
    def level(self, whole: np.ndarray, log_exposures: Numbers) -> np.ndarray:
        """The scale on which an outcome is a lag."""

    @abstractmethod
    def unrounded(self, levels: np.ndarray, log_exposures: Numbers) -> np.ndarray:
        """The inverse of `level`."""

    @abstractmethod
    def largest(self, log_exposures: Numbers) -> Numbers:
        """The largest whole number that an outcome can be."""

    @abstractmethod
    def law(self, ahead: np.ndarray) -> Law:
        """The mixture over the draws of the likelihood's (k, draw, unit) `ahead`."""

    @abstractmethod
    def moments(self, ahead: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The (draw, unit) mean and variance of the same."""

    @abstractmethod
    def noise(self, whole: np.ndarray, log_exposures: np.ndarray) -> float:
        """About the variance that one outcome leaves in its index."""

    @abstractmethod
    def lasting_sd(self, design: Design) -> float:
        """About the sd of the lasting part of the units' indexes, in units of the spread."""

    @abstractmethod
    def common_index(self, design: Design, levels: np.ndarray) -> np.ndarray:
        """About the index that (..., unit) levels have in common, up to a constant."""

    # What each may state otherwise.

    @property
    def spread(self) -> float:
        """The yardstick of the priors on the index. It is one for a logit."""
        return 1.0

    @property
    def step(self) -> float:
        """What the prior sd of a coefficient on a past level is multiplied by, for its range."""
        return 2 / 3

    @property
    def singled_out(self) -> dict[Any, float]:
        """By label, the levels at which the first lag gets a dummy."""
        return {}

    @property
    def for_baselines(self) -> "Discrete":
        """The variant whose regressions a backtest fits."""
        return self

    @property
    def baselines(self) -> tuple[str, ...]:
        return ("pooled glm", "history glm", "no change") + ("transitions",) * (
            len(self.labels) > 2
        )

    def index_at(self, levels: np.ndarray) -> np.ndarray:
        """That at which the mean is about the outcome with these levels."""
        return levels

    def valued(self, whole: np.ndarray) -> np.ndarray:
        """The values that whole numbers stand for."""
        return whole

    def offset(self, log_exposures: Numbers) -> Numbers:
        """What the exposure adds to the index."""
        return 0 * log_exposures

    def summand(self, levels: np.ndarray) -> np.ndarray:
        """What a recent mean adds up."""
        return levels

    def mean_level(self, total: np.ndarray, weight: np.ndarray) -> np.ndarray:
        """That mean, as a level."""
        return total / weight

    def walk_prior(self, design: Design) -> tuple[float, float]:
        """About the sd of the period effects' steps, and the sd of their drift.

        Looser ones would follow the noise of a period.
        """
        return 0.25 * self.spread, 0.1 * self.spread

    def least_lag_sd(self, design: Design) -> float:
        """Of the prior on a lag's coefficient."""
        return 0.0

    def highest_lag(self, design: Design) -> float:
        """A limit on the standardised level of an outcome that is simulated."""
        return np.inf

    def shows_a_mixture(self, design: Design) -> bool:
        """Whether a long panel says enough of the effects' shape for a mixture to be needed."""
        return False

    def rises_for_ever(self, x: np.ndarray, whole: np.ndarray, pulls: np.ndarray) -> bool:
        """Whether the likelihood does in the coefficient of x. `separation.py` defines pulls."""
        below, above = x[pulls <= 0], x[pulls >= 0]
        return bool(pulls.any() and len(below) and len(above) and below.max() <= above.min() + 1e-9)

    # What follows from those.

    def whole(self, levels: np.ndarray, log_exposures: Numbers) -> np.ndarray:
        """The whole numbers that have these levels."""
        return np.rint(self.unrounded(levels, log_exposures)) + 0.0

    def exposures(self, log_exposures: Numbers) -> np.ndarray:
        """In the data's units, and the usual one where there is none."""
        return self.usual_exposure * np.exp(np.nan_to_num(log_exposures))

    def dummies(self, levels: np.ndarray) -> list[np.ndarray]:
        """Of the levels that are `singled_out`."""
        return [1.0 * (abs(levels - level) < 1e-9) for level in self.singled_out.values()]

    def read(self, frame: pd.DataFrame, name: Hashable, is_used: Any = True) -> np.ndarray:
        column, log_exposures = frame[name], self.log_exposures(frame)
        y = np.where(is_used, numbers(column), np.nan)
        for fault, is_wrong in {"negative": y < 0, "a fraction": y % 1 > 0}.items():
            if is_wrong.any():
                raise DataError(
                    f"A count must be a whole number from zero up, but {name!r} is {fault} in "
                    f"{describe_rows(column, is_wrong)}, such as {y[is_wrong][0]:g}. For a rate, "
                    "model the count with Count(exposure=); otherwise leave family out."
                )
        if (is_wrong := (y > 0) & np.isnan(log_exposures)).any():
            raise DataError(
                f"The {self.exposure_noun} {self.exposure!r} is empty or zero in "
                f"{describe_rows(column, is_wrong)}, where {name!r} is above zero. Fill it in, or "
                f"leave {name!r} empty there."
            )
        if (is_wrong := y > self.largest(log_exposures)).any():
            raise DataError(
                f"{name!r} is above the {self.exposure_noun} {self.exposure!r} in "
                f"{describe_rows(column, is_wrong)}. Correct those cells."
            )
        if (is_certain := (y == 0) & np.isnan(log_exposures)).any():
            warn(
                f"Left out: {describe_rows(column, is_certain)} with no {self.exposure_noun} and a "
                "count of zero, which says nothing about the rate.",
                DataWarning,
            )
        return self.level(np.where(is_certain, np.nan, y), log_exposures)

    def log_exposures(self, frame: pd.DataFrame) -> np.ndarray:
        if self.exposure is None:
            return super().log_exposures(frame)
        if ((sizes := numbers(frame[self.exposure])) < 0).any():
            raise DataError(
                f"The {self.exposure_noun} {self.exposure!r} is negative in "
                f"{describe_rows(frame[self.exposure], sizes < 0)}. Correct that."
            )
        return np.log(np.where(sizes > 0, sizes, np.nan) / self.usual_exposure)

    def forward(self, values: np.ndarray, log_exposures: Numbers = 0.0) -> np.ndarray:
        return self.level(values, log_exposures)

    def observed(self, levels: np.ndarray, log_exposures: Numbers = 0.0) -> np.ndarray:
        return self.valued(self.whole(levels, log_exposures))

    def unit_of_y(self, centred: np.ndarray, sd: float, time_effects: bool) -> float:
        return 1.0

    def origins(self, centre: float, time_effects: bool) -> Origins:
        return Origins(-float(self.offset(np.log(self.usual_exposure))), centre, 0.0)

    def hyperparameters(
        self, design: Design, terms: Terms, conditioning: Conditioning | None
    ) -> tuple[Hyperparameters, np.ndarray]:
        return discrete_priors.of(self, design, conditioning)

    @property
    def initial_sds(self) -> tuple[float, float]:
        return self.spread * FIRST_OUTCOME_SD * self.step, self.spread * INITIAL_SD

    def between_units(self, design: Design) -> float:
        return max(1.0, self.lasting_sd(design) / discrete_priors.USUAL_LASTING_SD)

    def in_equations(self, design: Design) -> tuple[np.ndarray, np.ndarray]:
        """The (T, N) whole numbers, which are NaN where there is none, and their log exposures."""
        log_exposures = design.log_exposures(design.rows.periods)
        return self.whole(design.scaling.outcome(design.rows.y), log_exposures), log_exposures

    def with_outcomes(self, equations: Equations, design: Design, terms: Terms) -> Equations:
        """The kernels' y is a guess at the index, less any offset."""
        whole, log_exposures = self.in_equations(design)
        sizes, shares, _ = zip(*map(recalled, terms.known(design)), strict=True)
        given = Given(np.array(sizes), np.stack(shares, axis=1), self.exposures(log_exposures))
        responses = self.likelihood(design.specification).responses(whole, given)
        y = design.rows.kept(responses.guess - self.offset(log_exposures))
        return equations._replace(y=y, responses=Responses(*map(design.rows.kept, responses[:3])))

    def phrases(self, given: Specification) -> list[str]:
        exposure = f"{self.exposure_noun} {self.exposure}"
        return [self.distribution] + [exposure] * (self.exposure is not None)

    def warnings(self, design: Design) -> list[str]:
        return separation.left_to_the_prior(self, design)

    def noise_variance(self, design: Design, trace: Draws) -> np.ndarray:
        return self.likelihood(design.specification).latent_variance(trace["family"])

    def conditional(
        self,
        design: Design,
        outlook: Outlook,
        now: Moment,
        sigma2: np.ndarray,
        log_exposures: np.ndarray,
    ) -> Conditional:
        # A unit that has no equation in this period gets a law that nothing reads.
        index = np.nan_to_num(outlook.mean + self.offset(log_exposures))
        given = recalled(now.known)._replace(exposures=self.exposures(log_exposures))
        ahead = self.likelihood(design.specification).ahead(now.draws["family"], index, given)
        return WholeNumbers(self, design, ahead, log_exposures)

    def forecast(self, steps: Iterator[Step], shape: tuple[int, int, int]) -> list[Law]:
        aheads = None
        for rows, units, step, law, _ in steps:
            if aheads is None:
                aheads = np.empty((shape[0], len(law.ahead), *shape[1:]))
            aheads[step, :, rows, units] = law.ahead
        assert aheads is not None
        return [self.law(ahead) for ahead in aheads]

    def neighbours(
        self, design: Design, standardised: np.ndarray, log_exposures: np.ndarray
    ) -> tuple[np.ndarray, Numbers]:
        """Each whole number and the next, or at the top the one before and itself."""
        whole = self.whole(design.scaling.outcome(standardised), log_exposures)
        low = np.minimum(whole, self.largest(log_exposures) - 1)
        return self.level(np.array([low, low + 1]), log_exposures) - design.scaling.centres[0], 1.0

    @property
    def notable_values(self) -> dict[str, float]:
        return {"of zeros": 0.0}

    @property
    def is_bounded(self) -> bool:
        return bool(np.isfinite(self.largest(0.0)))

    @property
    def is_exponential(self) -> bool:
        return not self.is_bounded

    def on_axis(self, levels: np.ndarray) -> tuple[np.ndarray, dict[str, Any]]:
        values = self.observed(levels) if self.exposure is None else self.unrounded(levels, 0.0)
        return values, {"value": "linear"}


@dataclass(frozen=True)
class WholeNumbers(Conditional):
    """It simulates whole numbers."""

    family: Discrete
    design: Design
    ahead: np.ndarray  # (k, draw, unit), as the likelihood defines it
    log_exposures: np.ndarray

    def simulate(self, rng: np.random.Generator, is_calm: bool) -> np.ndarray:
        return self.family.likelihood(self.design.specification).simulate(rng, self.ahead)

    def values(self, simulated: np.ndarray) -> np.ndarray:
        return self.family.valued(simulated)

    def standardised(self, simulated: np.ndarray) -> np.ndarray:
        levels = self.family.level(simulated, self.log_exposures)
        highest = self.family.highest_lag(self.design)
        return np.minimum(levels - self.design.scaling.centres[0], highest)

    def expected(self) -> np.ndarray:
        mean, categories = self.family.moments(self.ahead)[0], len(self.family.labels)
        return np.concatenate([mean[None], self.ahead[: categories if categories > 2 else 0]])

    def as_simulated(self, standardised: np.ndarray) -> np.ndarray:
        """Outcomes that the units remember, in the form of `simulate`."""
        levels = self.design.scaling.outcome(standardised)
        return self.family.whole(levels, self.log_exposures)

    def resampled(self, rows: np.ndarray, points: np.ndarray) -> "WholeNumbers":
        """With these (draw, unit) draws. Whole numbers need no kernels at `points`."""
        return replace(self, ahead=np.take_along_axis(self.ahead, rows[None], axis=1))

    def variance(self) -> np.ndarray:
        """(draw, unit)."""
        return self.family.moments(self.ahead)[1]

    def probability_below(self, standardised: np.ndarray) -> np.ndarray:
        law = self.family.law(self.ahead)
        values = self.family.observed(self.design.scaling.outcome(standardised), self.log_exposures)
        return law.cdf(values) - np.outer([1, 0], law.mass(values))


def check_column(argument: str, name: Any) -> None:
    """Refuse a column's values in the place of its name."""
    if not isinstance(name, Hashable):
        raise ValueError(f"{argument} must name a column, not be a {type(name).__name__}.")


def median_exposure(data: Any, name: Hashable) -> float:
    """Over the rows that have one, or else one."""
    sizes = np.ones(1) if name is None else numbers(as_frame(data, [name])[name])
    return float(np.median(sizes[sizes > 0])) if (sizes > 0).any() else 1.0
