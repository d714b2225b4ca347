"""Sticky outcomes: with some probability a unit keeps its last outcome exactly (Calvo 1983).

    logit P(y_it = y_i,t-1) = gamma' s_it

s has whether the last period brought a change, the unit's level, the covariates and the unit's own
record: the log odds of (repeats + k p) / (chances + k), for the overall share p. That is the
posterior mean under a beta distribution of the units' probabilities, so a unit's own stickiness is
learned, and lasts in simulated paths, without a parameter for each.

At a bound the probability is zero, since the family's own law has an atom there.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, NamedTuple, Self

import numpy as np
from scipy.special import expit, log_expit, logit

from bayesjax.errors import DataError
from bayesjax.panel.blocks.arrays import Data, Repeats
from bayesjax.panel.prepare.design import Design
from bayesjax.panel.prepare.sample import is_repeat
from bayesjax.panel.prepare.scaling import Scaling
from bayesjax.panel.terms.bounds import at_bounds
from bayesjax.panel.terms.term import (
    Columns,
    Draws,
    Known,
    Moment,
    Outlook,
    Reported,
    Stay,
    Term,
    Terms,
    is_observed,
    replayed,
)
from bayesjax.results.bands import evenly_spaced

RECORD_WEIGHT = 2.0  # k
PRIOR_SDS = {
    "intercept": 2.5,
    "unchanged last period": 1.5,
    "own record": 1.0,
    "level": 1.0,
    "level squared": 0.5,
}
AFTER_GAP, GAP_SD, COVARIATE_SD = "after a gap", 1.0, 0.5
LARGEST_SCORE = 3.0  # of a level or a covariate, in sds
FEWEST_CHANGES, ROWS_IN_A_MEAN, NUDGE = 10, 500, 1e-6


class Record(NamedTuple):
    """A unit's observed outcomes so far. Arrays have the units last."""

    period: np.ndarray  # of the last, or NaN
    last: np.ndarray
    latest: np.ndarray  # 1 if that was a repeat, -1 if it was a change, and else 0
    repeats: np.ndarray
    chances: np.ndarray


@dataclass(frozen=True)
class Sticky(Term):
    """Gaps are not drawn. After one, a continuous outcome's older lag may count for less."""

    share: float  # p
    level_sd: float
    has_gaps: bool
    covariates: tuple[int, ...]  # the places of those in s

    name: ClassVar[str] = "stickiness"
    _stored_as: ClassVar[str] = "panel.sticky"
    nuisance: ClassVar[tuple[str, ...]] = ("stickiness", "after_gap")
    is_detail: ClassVar[bool] = False

    @classmethod
    def of(cls, design: Design, earlier: Terms) -> Self | None:
        if not design.layout.is_sticky:
            return None
        sample, layout = design.sample, design.layout
        if (changes := design.changes.observed.sum()) < FEWEST_CHANGES:
            raise DataError(
                f"{layout.y!r} changes only {changes} times, which is too seldom to learn how. "
                "Model whether it changes, as a binary outcome."
            )
        is_stale = np.isnan(sample.grid.at(sample.outcome_periods - 1)[0]) & sample.observed
        places = np.arange(len(layout.covariate_lags))
        places = np.delete(places, np.flatnonzero(design.is_shrunk[layout.lags :]))
        has_gaps = bool((is_stale & ~np.isnan(design.previous)).any())
        term = cls(0.5, float(np.nanstd(design.outcomes)), has_gaps, tuple(places.tolist()))
        _, can_repeat, repeated = term._in_rows(design)
        return replace(term, share=float((repeated.sum() + 0.5) / (can_repeat.sum() + 1)))

    @property
    def share_unchanged(self) -> float:
        return self.share

    def priors(self, design: Design) -> dict[str, float]:
        labels = [AFTER_GAP, f"{design.layout.y}.L1 {AFTER_GAP}"]
        return dict.fromkeys(labels, GAP_SD / 2) if self._discounts_lags(design.scaling) else {}

    def columns(self, known: Known) -> Columns:
        if not self._discounts_lags(known.scaling):
            return []
        record: Record = known.past[self.name]
        is_stale = 1.0 * (record.period < known.period - 1)
        return [is_stale, is_stale * np.nan_to_num(record.last)]

    def pasts(self, design: Design, periods: np.ndarray) -> Iterator[Record]:
        zeros = np.zeros(len(design.sample.grid.units))
        empty = Record(zeros + np.nan, zeros + np.nan, zeros, zeros, zeros)
        return replayed(design, periods, empty, partial(_after, design.scaling))

    def after(self, now: Moment, observed: np.ndarray, filled: np.ndarray) -> Record:
        known = now.known
        return _after(known.scaling, known.past[self.name], known.period, observed)

    def before_a_shift(self, past: Record, outcomes: np.ndarray, shifted: np.ndarray) -> Record:
        """A repeat stays one, and so does a change."""
        apart = past.last + NUDGE * is_repeat(shifted, past.last)
        return past._replace(last=np.where(is_repeat(outcomes, past.last), shifted, apart))

    def in_kernel(self, data: Data, design: Design, terms: Terms) -> Data:
        """A repeat of a continuous outcome has no equation for its size."""
        s, can_repeat, repeated = self._in_rows(design)
        equations, sds = data.equations, np.array([*self._stay_priors(design).values()])
        if (responses := equations.responses) is not None:
            responses = responses._replace(repeats=np.array([repeated, *s]))
            equations = equations._replace(responses=responses)
            return data._replace(equations=equations, repeats=Repeats(sds, None))
        signed = (s * np.where(repeated, 1, -1))[:, can_repeat]
        # Rows of zeros add a constant, and let like panels share a compiled sampler.
        rows = int(np.ceil(1.5 ** np.ceil(np.log(signed.shape[1] + 1) / np.log(1.5))))
        signed = np.pad(signed, ((0, 0), (0, rows - signed.shape[1])))
        return data._replace(equations=equations.without(repeated), repeats=Repeats(sds, signed))

    def log_likelihoods(self, design: Design, draws: Draws, is_kept: np.ndarray) -> np.ndarray:
        total = np.zeros((len(draws[self.name]), is_kept.shape[1]))
        if design.switches.likelihood.has_variances:
            s, can_repeat, repeated = self._in_rows(design)
            for row, is_counted in enumerate(can_repeat & is_kept):
                signs = np.where(repeated[row], 1, -1)
                total += is_counted * log_expit(signs * (draws[self.name] @ s[:, row]))
        return total

    def forward(self, outlook: Outlook, now: Moment) -> Outlook:
        record: Record = now.known.past[self.name]
        pairs = zip(now.draws[self.name].T, self._regressors(now.known), strict=True)
        log_odds = sum(gamma[:, None] * np.nan_to_num(column) for gamma, column in pairs)
        probability = expit(log_odds) * _can_repeat(now.known.scaling, record)
        return outlook._replace(stay=Stay(probability, np.nan_to_num(record.last)))

    def reported(
        self, design: Design, trace: Draws, coefficients: np.ndarray
    ) -> dict[str, Reported]:
        s, can_repeat, _ = self._in_rows(design)
        rows = s[:, can_repeat][:, evenly_spaced(can_repeat.sum(), ROWS_IN_A_MEAN)]
        found = {
            "stay_probability": Reported(expit(trace[self.name] @ rows).mean(axis=-1)),
            self.name: Reported(trace[self.name], "stay_term", list(self._stay_priors(design))),
        }
        if labels := list(self.priors(design)):
            units = [design.scaling.scales[0], 1]
            found["after_gap"] = Reported(coefficients * units, "gap_term", labels)
        return found

    def phrase(self, design: Design) -> str:
        return "a probability of no change"

    def notes(self, design: Design, terms: Terms) -> list[str]:
        return [
            f"beta describes {design.layout.y} in the periods in which it is not held at its last "
            "value. marginal_effects() gives the effects over all periods."
        ]

    def _discounts_lags(self, scaling: Scaling) -> bool:
        """The other families have such regressors already."""
        layout = scaling.layout
        return self.has_gaps and layout.lags > 0 and layout.family.draws_gaps

    def _stay_priors(self, design: Design) -> dict[str, float]:
        layout = design.layout
        names = layout.common_names[layout.lags :] + layout.varying_names[1:]
        of_covariates = {f"{names[place]}, per sd": COVARIATE_SD for place in self.covariates}
        return PRIOR_SDS | ({AFTER_GAP: GAP_SD} if self.has_gaps else {}) | of_covariates

    def _regressors(self, known: Known) -> list[np.ndarray]:
        """s, in the order of `_stay_priors`."""
        record: Record = known.past[self.name]
        own = (record.repeats + RECORD_WEIGHT * self.share) / (record.chances + RECORD_WEIGHT)
        level = np.clip(record.last / self.level_sd, -LARGEST_SCORE, LARGEST_SCORE)
        columns = [np.ones(level.shape), record.latest / 2, logit(own) - logit(self.share)]
        columns += [level, (level**2 - 1) / 2]
        columns += [1.0 * (record.period < known.period - 1)] * self.has_gaps
        covariates = known.covariates[list(self.covariates)]
        return [*columns, *np.clip(covariates, -LARGEST_SCORE, LARGEST_SCORE)]

    def _in_rows(self, design: Design) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The (k, T, N) s, which is zero where no repeat can be; and where one can be, and is."""

        def columns(known: Known) -> Columns:
            can_repeat = _can_repeat(known.scaling, known.past[self.name])
            return [can_repeat * column for column in self._regressors(known)]

        s = Terms((self,)).in_rows(design, columns, len(self._stay_priors(design)))
        return s, s[0] > 0, design.is_repeat


def _can_repeat(scaling: Scaling, record: Record) -> np.ndarray:
    return ~np.isnan(record.last) & ~np.any(at_bounds(record.last, scaling.bounds), axis=0)


def _after(scaling: Scaling, old: Record, period: int, outcomes: np.ndarray) -> Record:
    is_seen = is_observed(outcomes)
    is_chance = is_seen & _can_repeat(scaling, old)
    repeated = is_repeat(outcomes, old.last)
    latest = np.where(repeated, 1.0, -1.0) * ~np.isnan(old.last)
    return Record(
        np.where(is_seen, period, old.period),
        np.where(is_seen, outcomes, old.last),
        np.where(is_seen, latest, old.latest),
        old.repeats + (is_chance & repeated),
        old.chances + is_chance,
    )
