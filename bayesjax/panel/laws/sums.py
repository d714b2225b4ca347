"""Sums of outcomes, over units or over periods, from joint simulations.

The simulated sums are smoothed by a normal kernel, so that a value that none of them hit still has
a score. Where the sums are multiples of one step, the result is rounded to those again.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import ndtr

from bayesjax.data.memory import check_memory
from bayesjax.panel.laws.atoms import WithAtoms
from bayesjax.panel.laws.law import Law
from bayesjax.panel.laws.predictive import Predictive

ROUNDING, LEFT_OUT, LEAST_ATOM = 1e-6, 1e-9, 0.01
WIDE_SDS = 3.0  # of the one kernel that stands for what was not simulated
REACH, NODES_PER_WIDTH = 8.0, 16  # of a kernel, in a table


def simulated_law(sums: np.ndarray, means: np.ndarray, steps: np.ndarray, ends: np.ndarray) -> Law:
    """From (simulation, group) sums. A continuous one that recurs is an atom, and not smoothed."""
    sums, ends = np.sort(sums, axis=0), np.broadcast_to(ends, (2, len(means)))
    size = len(sums)
    places = np.arange(size)[:, None]
    is_new = np.diff(sums, axis=0, prepend=-np.inf) > 0
    lengths = places + 1 - np.maximum.accumulate(places * is_new)
    stops, counts = lengths.argmax(axis=0) + 1, lengths.max(axis=0)
    counts = np.where((steps == 0) & (counts >= LEAST_ATOM * size), np.minimum(counts, size - 1), 0)
    if not counts.any():
        return SumLaw(sums, means, steps, ends)
    atoms, weights = np.take_along_axis(sums, stops[None] - 1, axis=0), counts / size
    others = places * (size - counts) // size
    rest = np.take_along_axis(sums, others + counts * (others >= stops - counts), axis=0)
    base = SumLaw(rest, (means - weights * atoms[0]) / (1 - weights), steps, ends)
    return WithAtoms(base, atoms, weights[None])


@dataclass(frozen=True)
class SumLaw(Law):
    """Arrays have the groups last."""

    sums: np.ndarray  # (simulation, group), ascending
    means: np.ndarray  # exact
    steps: np.ndarray  # zero where the sums have none
    ends: np.ndarray  # (2, group): the least and the greatest sum that can be

    def select(self, columns: np.ndarray | slice) -> "SumLaw":
        return SumLaw(
            *(own[..., columns] for own in (self.sums, self.means, self.steps, self.ends))
        )

    def mean(self) -> np.ndarray:
        return self.means.copy()

    def sd(self) -> np.ndarray:
        return self.sums.std(axis=0)

    def logpdf(self, values: np.ndarray) -> np.ndarray:
        is_possible = self._is_possible(values) | np.isnan(values)
        logs = np.log(np.maximum(self.mass(values), 1e-300))
        if not self.steps.all():
            logs = np.where(self.steps > 0, logs, self._smoothed.logpdf(values))
        return np.where(is_possible, logs, -np.inf)

    def cdf(self, values: np.ndarray) -> np.ndarray:
        (low, high), step = self._wider_ends, np.where(self.steps > 0, self.steps, 1)
        edges = np.where(self.steps > 0, (np.floor(values / step + ROUNDING) + 0.5) * step, values)
        inside = np.where(values < low, 0.0, self._smoothed.cdf(edges))
        return np.where(values >= 2 * self.ends[1] - high, 1.0, inside)

    def mass(self, values: np.ndarray) -> np.ndarray:
        return self._is_possible(values) * (self.cdf(values) - self.cdf(values - self.steps))

    def quantile(self, probability: float | np.ndarray) -> np.ndarray:
        found, step = self._smoothed.quantile(probability), np.where(self.steps > 0, self.steps, 1)
        rounded = np.where(self.steps > 0, np.ceil(found / step - 0.5) * step + 0.0, found)
        return np.clip(rounded, *self.ends)

    def crps(self, values: np.ndarray) -> np.ndarray:
        ranks = (2 * np.arange(len(self.sums)) + 1) / len(self.sums) - 1
        return abs(self.sums - values).mean(axis=0) - ranks @ self.sums / len(ranks)

    def sample(self, size: int, rng: np.random.Generator) -> np.ndarray:
        rows = rng.integers(len(self.sums), size=(size, len(self.means)))
        return np.take_along_axis(self.sums, rows, axis=0)

    @property
    def is_discrete(self) -> bool:
        return bool(self.steps.all())

    @property
    def support(self) -> np.ndarray:
        return self.ends

    @property
    def is_whole(self) -> bool:
        return self.is_discrete and not (self.steps % 1).any()

    def table(self) -> pd.DataFrame:
        if not self.is_discrete or np.ptp(self.steps) > ROUNDING * self.steps[0]:
            return super().table()
        ends = self.quantile(LEFT_OUT).min(), self.quantile(1 - LEFT_OUT).max()
        first, last = np.rint(np.array(ends) / self.steps[0]).astype(int)
        check_memory(32.0 * (last - first) * len(self.steps), "A column per sum", "Use cdf().")
        places = np.arange(first - 1, last + 1)
        cumulative = [self._cdf_on_lattice(group, places) for group in range(len(self.steps))]
        values = places[1:] * (1 if self.steps[0] == 1 else self.steps[0])
        return pd.DataFrame(np.diff(cumulative, axis=1), columns=values)

    def _cdf_on_lattice(self, group: int, places: np.ndarray) -> np.ndarray:
        """One group's `cdf` at consecutive multiples of its step.

        Each kernel adds its probabilities to the nodes within its reach, so the cost does not grow
        with the size of the sums. Under a wide kernel the nodes skip multiples, and a cubic spline
        fills those in.
        """
        from scipy.interpolate import CubicSpline

        step, smoothed = self.steps[group], self._smoothed
        centres, widths = smoothed.location[:, group] / step, smoothed.scale[:, group] / step
        stride = max(1, int(widths[0] / NODES_PER_WIDTH))
        reach = int(REACH * widths[0] / stride) + 2
        nodes = np.rint(centres[:-1, None] / stride).astype(int) + np.arange(-reach, reach + 1)
        below = ndtr((nodes * stride + 0.5 - centres[:-1, None]) / widths[0])
        masses = np.diff(below, axis=1, prepend=0)
        totals = np.bincount((nodes - nodes.min()).ravel(), masses.ravel()).cumsum()
        knots = stride * (nodes.min() + np.arange(len(totals)))
        narrow = CubicSpline(knots, totals)(np.clip(places, knots[0], knots[-1]))
        wide = ndtr((places + 0.5 - centres[-1]) / widths[-1])
        cumulative = np.maximum.accumulate(np.clip((narrow + wide) / len(centres), 0, 1))
        low, high = self.ends[:, group] / step
        return np.where(places < low - 0.5, 0, np.where(places > high - 0.5, 1, cumulative))

    @cached_property
    def _smoothed(self) -> Predictive:
        """Silverman's rule. The sums are drawn in, so that the kernel adds no variance."""
        (low, high), sd = np.quantile(self.sums, [0.25, 0.75], axis=0), self.sd()
        least = np.where(self.steps > 0, self.steps / 10, ROUNDING * (sd + abs(self.means) + 1))
        spread = np.minimum(sd, np.where(high > low, (high - low) / 1.34, sd))
        width, centre = np.maximum(0.9 * spread * len(self.sums) ** -0.2, least), self.sums.mean(0)
        kept = np.where(width > least, np.sqrt(1 - (width / np.maximum(sd, width)) ** 2), 1)
        scale = np.repeat(width[None], len(self.sums) + 1, axis=0)
        scale[-1] = np.maximum(WIDE_SDS * sd, 10 * least)
        return Predictive(np.vstack([centre + kept * (self.sums - centre), centre]), scale)

    @property
    def _wider_ends(self) -> np.ndarray:
        """By what adding up can round off."""
        slack = ROUNDING * np.where(self.steps > 0, self.steps, self.sd())
        return np.array([self.ends[0] - slack, self.ends[1] + slack])

    def _is_possible(self, values: np.ndarray) -> np.ndarray:
        (low, high), places = (
            self._wider_ends,
            values / np.where(self.steps > 0, self.steps, np.inf),
        )
        return (low <= values) & (values <= high) & (abs(places - np.rint(places)) < ROUNDING)
