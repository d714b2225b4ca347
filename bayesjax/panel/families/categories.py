"""Ordered categories, of which a binary outcome has two: P(y <= k) = F(cut_k - index).

The first cut point is zero, since the index has an intercept. The parameters are the logs of the
gaps between the others, and then the logit of the probability of repeating a past category.
"""

import itertools
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.special import expit, logit

from bayesjax.compiling.compiler import materialised
from bayesjax.data.frames import as_frame
from bayesjax.data.labels import as_text
from bayesjax.errors import DataError, check_choice, listing
from bayesjax.numerics import elementary
from bayesjax.numerics.types import Array
from bayesjax.panel.blocks.approximation import Quadratic
from bayesjax.panel.blocks.arrays import Cells, Data, Equations, Responses
from bayesjax.panel.blocks.block import Flow, Values
from bayesjax.panel.blocks.likelihoods.discrete import DiscreteLikelihood, Elsewhere, Given
from bayesjax.panel.families.discrete import Discrete
from bayesjax.panel.families.family import Family, Numbers, Step
from bayesjax.panel.families.labelling import labels_of
from bayesjax.panel.families.links import LINKS
from bayesjax.panel.families.separation import DECIDES
from bayesjax.panel.laws.categories import CategoryLaw, Labels, named
from bayesjax.panel.laws.law import Law
from bayesjax.panel.mixtures.report import Draw
from bayesjax.panel.prepare.design import Design
from bayesjax.panel.specification import FamilyArgument, Specification
from bayesjax.panel.terms.term import Draws, Reported

# What the index explains spreads the cut points beyond those of the outcomes' own frequencies.
WIDENING, LOG_GAP_SD, GAP_SHARE = 1.4, 1.0, 0.6
REPEAT_PRIOR = (-1.5, 1.0)
FAR = 300.0  # stands for the infinite cut points
LARGEST_PHI = 0.9  # Outcomes that never vary show no higher correlation than this.
ROOT = 0.9  # Categories cannot explode, and are taken to settle as fast as this root does.


@dataclass(frozen=True)
class Binary(FamilyArgument):
    """An outcome with two values, of which the later has probability F(index).

    Args:
        link: "logit" or "probit", which gives F.
    """

    link: Literal["logit", "probit"] = "logit"
    _stored_as: ClassVar[str] = "panel.binary"

    def __post_init__(self) -> None:
        check_choice("link", self.link, LINKS)

    def _fitted_to(self, data: Any, y: Hashable) -> "Categorical":
        return Categorical(labels_of(as_frame(data, [y])[y], is_binary=True), self.link, True)


@dataclass(frozen=True)
class Ordinal(FamilyArgument):
    """Ordered categories, with P(y <= k) = F(cutpoint k - index). The first cut point is zero.

    Args:
        link: "logit" or "probit", which gives F.
    """

    link: Literal["logit", "probit"] = "logit"
    _stored_as: ClassVar[str] = "panel.ordinal"

    def __post_init__(self) -> None:
        check_choice("link", self.link, LINKS)

    def _fitted_to(self, data: Any, y: Hashable) -> "Categorical":
        return Categorical(labels_of(as_frame(data, [y])[y], is_binary=False), self.link, False)


@dataclass(frozen=True)
class Categorical(Discrete):
    """A category's level is its place in the order."""

    categories: Labels
    link: str
    is_binary: bool  # as the caller named it, so that no category is ever added

    _stored_as: ClassVar[str] = "panel.categorical"
    exposure = None
    usual_exposure = 1.0

    @property
    def labels(self) -> tuple[Any, ...]:
        return self.categories.labels

    def read(self, frame: pd.DataFrame, name: Hashable, is_used: Any = True) -> np.ndarray:
        codes = self.categories.codes(frame[name])
        if (is_new := (codes < 0) & is_used).any():
            raise DataError(
                f"Column {name!r} has {named(frame[name][is_new])}, which the model has not seen. "
                f"It knows {listing(map(repr, self.labels), 12)}. Write the cells as those."
            )
        return np.where(is_used, codes, np.nan)

    def including(self, column: pd.Series) -> tuple[Family, Callable[[np.ndarray], np.ndarray]]:
        """Only if their place in the order is known."""
        is_new = self.categories.codes(column) < 0
        if self.is_binary or not is_new.any():
            return super().including(column)
        if self.labels == self.categories.values and column.dtype.kind in "iuf":
            column = pd.Series([*self.labels, *column[is_new].unique().tolist()], name=column.name)
        elif not getattr(column.dtype, "ordered", False):
            return super().including(column)
        categories = labels_of(column, is_binary=False)
        places = categories.codes(pd.Series(self.labels))
        if places[0] < 0 or (np.diff(places) <= 0).any():
            return super().including(column)
        family = replace(self, categories=categories)
        return family, lambda levels: np.interp(levels, range(len(places)), places)

    def level(self, whole: np.ndarray, log_exposures: Numbers) -> np.ndarray:
        return whole * 1.0

    def unrounded(self, levels: np.ndarray, log_exposures: Numbers) -> np.ndarray:
        return levels

    def forward(self, values: np.ndarray, log_exposures: Numbers = 0.0) -> np.ndarray:
        return np.interp(values, self.categories.values, range(len(self.labels)))

    def valued(self, whole: np.ndarray) -> np.ndarray:
        return self.categories.valued(whole)

    def largest(self, log_exposures: Numbers) -> int:
        return len(self.labels) - 1

    def likelihood(self, given: Specification) -> "CumulativeLink":
        return CumulativeLink(given.history > 0, self.link, len(self.labels))

    @property
    def spread(self) -> float:
        return (LINKS[self.link].variance / LINKS["logit"].variance) ** 0.5

    @property
    def step(self) -> float:
        return 2 / max(len(self.labels) - 1, 2)

    @property
    def singled_out(self) -> dict[Any, float]:
        return {label: code for code, label in enumerate(self.labels[1:-1], 1)}

    def least_lag_sd(self, design: Design) -> float:
        """A lag that keeps units in their categories has a coefficient of about one's width."""
        return _least_gap(self.in_equations(design)[0], self.link) * (len(self.labels) > 2)

    def noise(self, whole: np.ndarray, log_exposures: np.ndarray) -> float:
        return 5 * self.spread**2

    def lasting_sd(self, design: Design) -> float:
        """sqrt(r / (1 - r)) times the link's sd, where r = sin(pi phi / 2).

        That is the latent correlation of two outcomes of one unit whose own correlation is phi.
        """
        deviations = design.outcomes - np.nanmean(design.outcomes)
        lengths = np.sum(~np.isnan(deviations), axis=0)
        products = np.nansum(deviations, axis=0) ** 2 - np.nansum(deviations**2, axis=0)
        phi = products.sum() / max(lengths @ (lengths - 1), 1) / np.nanmean(deviations**2)
        latent = np.sin(np.pi / 2 * np.clip(phi, 0, LARGEST_PHI))
        return float(np.sqrt(LINKS["logit"].variance * latent / (1 - latent)))

    def common_index(self, design: Design, levels: np.ndarray) -> np.ndarray:
        totals = np.nansum(levels / self.largest(0.0), axis=-1)
        shares = (totals + 0.5) / (np.sum(~np.isnan(levels), axis=-1) + 1)
        return self.spread * self.between_units(design) * logit(shares)

    def rises_for_ever(self, x: np.ndarray, whole: np.ndarray, pulls: np.ndarray) -> bool:
        """It does if x sorts the categories, since the cut points can follow."""
        ends = np.array([(x[whole == k].min(), x[whole == k].max()) for k in np.unique(whole)])
        return bool(len(ends) > 1 and (ends[:-1, 1] <= ends[1:, 0] + 1e-9).all())

    def event(self, name: Hashable) -> str | None:
        return self.categories.event(name)

    @property
    def distribution(self) -> str:
        return f"{'binary' if self.is_binary else 'ordered'} {self.link}"

    def notes(self, design: Design) -> list[str]:
        first, last = self.labels[0], self.labels[-1]
        if len(self.labels) == 2:
            return [f"The index is that of {last!r}, against {first!r}."]
        return [f"The categories rise from {first!r} to {last!r}. The first cut point is zero."]

    def warnings(self, design: Design) -> list[str]:
        whole = self.in_equations(design)[0]
        absent = [repr(label) for code, label in enumerate(self.labels) if code not in whole]
        rare = f"No equation has {listing(absent)} as its outcome. {DECIDES} how rare that is."
        return super().warnings(design) + [rare] * bool(absent)

    def reported(self, design: Design, trace: Draws) -> dict[str, Reported]:
        likelihood, found = self.likelihood(design.specification), {}
        if len(self.labels) > 2:
            cuts = ["|".join(pair) for pair in itertools.pairwise(map(as_text, self.labels))]
            found["cutpoints"] = Reported(likelihood.cuts(trace["family"]), "cut", cuts)
        if likelihood.repeats:
            found["repeat_probability"] = Reported(expit(trace["family"][..., -1]))
        return found

    def law(self, ahead: np.ndarray) -> Law:
        return CategoryLaw(ahead.mean(axis=1), self.categories)

    def moments(self, ahead: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean = np.tensordot(self.categories.values, ahead, 1)
        return mean, np.sum(ahead * np.subtract.outer(self.categories.values, mean) ** 2, axis=0)

    def forecast(self, steps: Iterator[Step], shape: tuple[int, int, int]) -> list[Law]:
        """Only the mean over the draws is kept."""
        periods, draws, width = shape
        probabilities = np.zeros((periods, len(self.labels), width))
        for _, units, step, law, _ in steps:
            probabilities[step, :, units] += law.ahead.sum(axis=1) / draws
        return [CategoryLaw(period, self.categories) for period in probabilities]

    @property
    def for_baselines(self) -> Discrete:
        return replace(self, link="logit")

    @property
    def notable_values(self) -> dict[str, float]:
        return {f"at {self.labels[0]}": self.categories.values[0]}

    @property
    def largest_root(self) -> float:
        return ROOT


@dataclass(frozen=True)
class CumulativeLink(DiscreteLikelihood):
    """Of `count` categories, which are numbered from zero."""

    link: str
    count: int

    @property
    def repeats(self) -> bool:
        """With two categories, the index can do the same."""
        return self.remembers and self.count > 2

    def prior(self, outcomes: np.ndarray) -> np.ndarray:
        gaps = WIDENING * np.diff(LINKS[self.link].quantile(self._cumulative(outcomes)[1:-1]))
        gaps = np.maximum(gaps, _least_gap(outcomes, self.link))
        pairs = [(np.log(gap), LOG_GAP_SD) for gap in gaps] + [REPEAT_PRIOR] * self.repeats
        return np.reshape(pairs, (-1, 2)).T

    def responses(self, outcomes: np.ndarray, given: Given) -> Responses:
        edges, quantile = self._cumulative(outcomes), LINKS[self.link].quantile
        guesses = WIDENING * (quantile((edges[1:] + edges[:-1]) / 2) - quantile(edges[1]))
        codes, terms = np.nan_to_num(outcomes).astype(int), np.zeros((0, *outcomes.shape))
        if self.repeats:
            share = np.take_along_axis(given.shares, codes[None], axis=0)[0]
            terms = np.array([given.shares.sum(axis=0), share])
        return Responses(codes * 1.0, guesses[codes], terms)

    def by_cell(
        self, parameters: Array, responses: Responses
    ) -> tuple[tuple[Array, ...], Elsewhere | None]:
        values, guess, terms, _ = responses
        if self.count == 2:
            return (2 * values - 1, guess), None
        half = _looked_up(self._widths(parameters), values) / 2
        ends = jnp.where(values > 0, -half, -FAR), jnp.where(values < self.count - 1, half, FAR)
        if not self.repeats:
            return ends, None
        repeat = jax.nn.sigmoid(parameters[-1])
        return ends, Elsewhere(1 - repeat * terms[0], repeat * terms[1])

    def contribute(self, cells: Cells, draw: Draw, equations: Equations) -> Cells:
        """A shock is measured from the middle of its category.

        So the approximation to a unit's likelihood moves with the cut points. Otherwise it would
        hold them in place, where they are far apart.
        """
        if self.count == 2:
            return cells
        assert equations.responses is not None
        widths = self._widths(draw["family"])
        middles = jnp.cumsum(widths) - widths / 2 - widths[0]
        values, guess, *_ = equations.responses
        moved = equations.observed * (_looked_up(middles, values) - guess)
        return cells._replace(residuals=cells.residuals + moved)

    def flow(self, draw: Draw, data: Data) -> Flow:
        """In coordinates whose softplus is the gap, since wide gaps rise in line with beta."""
        if self.count == 2:
            return super().flow(draw, data)
        log_gaps, others = jnp.split(draw["family"], [self.count - 2])
        gaps = jnp.exp(log_gaps)
        origin = jnp.concatenate([gaps + jnp.log(-jnp.expm1(-gaps)), others])

        def at(shift: Array, _: Draw) -> Values:
            moved, others = jnp.split(origin + shift, [self.count - 2])
            return {"family": jnp.concatenate([jnp.log(jax.nn.softplus(moved)), others])}

        def log_prior(moved: Draw, _: Quadratic) -> Array:
            log_gaps = moved["family"][: self.count - 2]
            log_slopes = jnp.log(-jnp.expm1(-jnp.exp(log_gaps))) - log_gaps
            return self.log_prior(moved, data) + jnp.sum(log_slopes)

        return Flow(at, log_prior)

    def log_probability(self, cells: tuple[Array, ...], shocks: Array) -> jax.Array:
        log_cdf = LINKS[self.link].log_cdf
        if self.count == 2:
            return log_cdf(materialised(cells[0] * (cells[1] - shocks)))
        # The interval is mirrored into the lower tail, where the difference keeps its digits.
        lower, upper = cells[0] + shocks, cells[1] + shocks
        ends = jnp.minimum(lower, -upper), jnp.minimum(upper, -lower)
        outer, inner = (materialised(log_cdf(materialised(end))) for end in ends)
        return inner + elementary.log(materialised(jnp.maximum(1 - jnp.exp(outer - inner), 1e-7)))

    def ahead(self, parameters: np.ndarray, index: np.ndarray, given: Given) -> np.ndarray:
        """The categories' probabilities."""
        cuts, cdf = self.cuts(parameters).T[..., None] - index, LINKS[self.link].cdf
        probabilities = np.concatenate([cdf(cuts[:1]), np.diff(cdf(cuts), axis=0), cdf(-cuts[-1:])])
        if not self.repeats:
            return probabilities
        repeat, shares = (
            expit(parameters[:, -1:]),
            given.shares.reshape(self.count, -1, index.shape[1]),
        )
        return (1 - repeat * shares.sum(axis=0)) * probabilities + repeat * shares

    def simulate(self, rng: np.random.Generator, ahead: np.ndarray) -> np.ndarray:
        return np.sum(rng.uniform(size=ahead.shape[1:]) > ahead.cumsum(axis=0)[:-1], axis=0)

    def latent_variance(self, parameters: np.ndarray) -> np.ndarray:
        return np.full(parameters.shape[:-1], LINKS[self.link].variance)

    def cuts(self, parameters: np.ndarray) -> np.ndarray:
        """The cut points, for (..., k) parameters."""
        gaps = np.exp(parameters[..., : self.count - 2])
        return np.concatenate([np.zeros((*gaps.shape[:-1], 1)), gaps.cumsum(axis=-1)], axis=-1)

    def _widths(self, parameters: Array) -> jax.Array:
        """Of all the categories, where the first and last count as wide as those next to them."""
        return jnp.pad(jnp.exp(parameters[: self.count - 2]), 1, "edge")

    def _cumulative(self, outcomes: np.ndarray) -> np.ndarray:
        """From zero to one, with half an outcome more in each category."""
        counts = np.bincount(outcomes[~np.isnan(outcomes)].astype(int), minlength=self.count) + 0.5
        return np.append(0, counts.cumsum() / counts.sum())


def _looked_up(by_category: Array, codes: Array) -> jax.Array:
    """As a product, whose gradient needs no scatter."""
    return jnp.tensordot(
        by_category, (np.arange(len(by_category))[:, None, None] == codes) * 1.0, 1
    )


def _least_gap(outcomes: np.ndarray, link: str) -> float:
    """Most of the width at which the middle of a category keeps as many (T, N) outcomes as stay."""
    changes = np.diff(outcomes, axis=0)
    stays = np.sum(changes == 0) / (np.sum(~np.isnan(changes)) + 2)
    return float(GAP_SHARE * 2 * LINKS[link].quantile((1 + stays) / 2))
