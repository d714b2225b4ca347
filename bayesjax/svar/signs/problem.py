"""A sign-restricted VAR made ready for sampling."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np
from scipy.linalg import solve_triangular

from bayesjax.compiling.target import on_host
from bayesjax.errors import DataError, counted
from bayesjax.mcmc.kernel import Kernel
from bayesjax.numerics.noise import as_key, seed_words
from bayesjax.numerics.types import PyTree
from bayesjax.results.sampled import Footprint
from bayesjax.svar.reduced_form import Regression
from bayesjax.svar.series import Series
from bayesjax.svar.signs.identification import Data, Identification, reduced_form
from bayesjax.svar.signs.restrictions import Restrictions
from bayesjax.svar.signs.rotations import BATCHES, Rotations, survey
from bayesjax.svar.signs.volatile import Rows, VolatileRotations
from bayesjax.svar.volatility.laws import LAWS, Counts
from bayesjax.svar.volatility.regressions import Regressions

LONGEST_SEARCH = 2**20
# With fewer hits than this in the whole search, a fit would take hours or never end.
FEWEST_HITS = 4
NO_OTHERS = Restrictions()


@dataclass(frozen=True)
class SignProblem:
    """What the sampler and the results need to know of a model and its data."""

    series: Series
    shocks: list[str]
    signs: np.ndarray  # (variable, shock)
    horizons: list[int]
    cumulative: bool
    fixed: bool
    restrictions: Restrictions = NO_OTHERS
    has_intercept: bool = True
    prior_rows: np.ndarray | None = None  # of [x | y], under a Minnesota prior
    added_df: float = 0.0  # what the prior adds to the T - k degrees of freedom of Omega
    note: str = ""
    volatility: str | None = None
    weighs_in_data_units: bool = False  # the zeros' surface; else in those of the residuals' sds

    @property
    def title(self) -> str:
        """The data and the restrictions, in two lines."""
        own, parts = self.restrictions, [f"shocks: {', '.join(self.shocks)}"]
        if self.signs.any():
            listed = ", ".join(map(str, self.horizons))
            when = "horizons by shock" if own.horizons else f"horizon {listed}"
            parts.append(f"signs at {when}" + ", cumulated" * self.cumulative)
        counts = {
            "zero": len(own.zeros),
            "narrative restriction": len(own.shock_signs + own.dominant),
        }
        parts += [counted(number, name) for name, number in counts.items() if number]
        parts += ["no intercept"] * (not self.has_intercept)
        parts += ["Minnesota prior"] * (self.prior_rows is not None)
        parts += ["reduced form fixed at least squares"] * self.fixed
        return f"Sign-restricted VAR of {self.series.summary}\n{'; '.join(parts)}"

    @property
    def notes(self) -> list[str]:
        """What was left out or chosen for the user."""
        turned = [
            f"The {self.shocks[shock]!r} shock has no sign, and is taken as the one that raises "
            f"{self.series.variables[variable]!r} on impact."
            for shock, variable in self.restrictions.turned
        ]
        return [note for note in (self.series.note, *self.note.splitlines(), *turned) if note]

    @property
    def regression(self) -> Regression:
        """Of the reduced form."""
        return Regression(self.series, self.has_intercept)

    @cached_property
    def _triangle(self) -> np.ndarray:
        rows = self.regression.observed
        rows = rows if self.prior_rows is None else np.vstack([self.prior_rows, rows])
        return np.asarray(np.linalg.qr(rows, mode="r"))

    @property
    def _df(self) -> float:
        return len(self.series.y) - int(self.regression.used.sum()) + self.added_df

    @property
    def omega(self) -> np.ndarray:
        """The covariance of the least-squares residuals, divided by T; with any prior's rows."""
        root = self._triangle[-len(self.shocks) :, -len(self.shocks) :]
        length = len(self.series.y) if self.prior_rows is None else self._df
        return root.T @ root / (length - len(self.series.wild))

    @property
    def scales(self) -> tuple[np.ndarray, np.ndarray]:
        """What the variables and the regressors are divided by."""
        sd, series = np.sqrt(np.diag(self.omega)), self.series
        regressors = np.concatenate([np.tile(sd, series.lags), [1], series.outside.std(axis=0)])
        return sd, regressors[self.regression.used]

    @property
    def identification(self) -> Identification:
        """The restrictions, as the compiled code knows them."""
        followed = 1 + int(np.flatnonzero(self.signs.any(axis=0)).max(initial=0))
        return Identification(
            self.series.lags,
            tuple(self.horizons),
            self.cumulative,
            followed,
            self.restrictions,
            self.weighs_in_data_units,
        )

    @cached_property
    def data(self) -> Data:
        """The kernel's arrays."""
        series = self.series
        identification = self.identification
        sd, scales = self.scales
        n, k = len(sd), len(scales)
        rows = self.restrictions.rows
        first_lags = np.eye(k, n * identification.checked_lags)
        summed = sum(
            np.eye(k, n * identification.has_long_run, -n * lag) for lag in range(series.lags)
        )
        dated = series.x[rows][:, self.regression.used] / scales
        functionals = np.column_stack([first_lags, summed, dated.T])
        triangle = self._triangle / np.append(scales, sd)
        by_shock = self.restrictions.horizons or [self.horizons] * n
        applies = np.array([[horizon in own for own in by_shock] for horizon in self.horizons])
        return Data(
            *reduced_form(triangle, solve_triangular(triangle[:k, :k], np.eye(k)), functionals),
            df=np.array(float(len(series.y) if self.fixed else self._df)),
            signs=(applies[:, None] * self.signs)[..., : identification.followed],
            functionals=functionals,
            outcomes=(series.y[rows] / sd).T,
            scales=np.append(sd, scales),
        )

    def transition(self, sampler: str, warmup: int) -> tuple[Kernel, PyTree]:
        """The kernel and its arrays, once a bounded search has shown that it will end."""
        # Only a batch's first hit is used, so a batch should seldom hold two.
        size = next((own for own in BATCHES if self._share_kept * own > 0.25), BATCHES[-1])
        plain = Rotations(self.identification, self.fixed, size)
        if self.volatility is None:
            return plain, self.data
        (length, n), units = self.series.y.shape, np.concatenate(self.scales[::-1])
        observed = self.regression.without_unused(self.series.rows)
        prior = observed[:0] if self.prior_rows is None else self.prior_rows
        equations = Regressions.of(observed / units, [prior / units], self.series.wild)
        count: float = n
        if self.volatility == "stochastic" and not prior.any():
            # A flat prior's power of Omega must be on the typical period's. On one whose level
            # the data cannot tell, it would make the posterior improper.
            count += (n * self.added_df - len(self.restrictions.zeros)) / length
        rows = Rows(self.data, equations, Counts.of(np.full(length, count)))
        return VolatileRotations(plain, LAWS[self.volatility]), rows

    @cached_property
    def _share_kept(self) -> float:
        kernel, tried, rounds, sums = Rotations(self.identification, self.fixed), 0, 4, [0] * 4
        with on_host():
            while sums[0] < FEWEST_HITS and tried < LONGEST_SEARCH:
                found = jax.device_get(survey(kernel, as_key(seed_words(tried)), self.data, rounds))
                sums = [total + own for total, own in zip(sums, found, strict=True)]
                tried += rounds * kernel.size
                rounds = min(tried // kernel.size, 256)
        if sums[0] < FEWEST_HITS:
            raise self._infeasible(tried, sums)
        return sums[0] / tried

    def _infeasible(self, tried: int, counts: list[Any]) -> DataError:
        hits, with_signs, signs, narrative = counts
        found = f"{f'Only {hits}' if hits else 'None'} of {tried:,} rotations satisfied the"
        if with_signs >= FEWEST_HITS:
            phrases = self.restrictions.narrative_in_words(self.series, self.shocks)
            worst = phrases[narrative.argmax()]
            return DataError(
                f"{found} narrative. Among the {with_signs:,} that have the signs, the restriction "
                f"that fails most, in {narrative.max() / with_signs:.0%} of them, is that {worst}. "
                "Check its date, or drop it."
            )
        horizon, variable, shock = np.unravel_index(signs.argmax(), signs.shape)
        verb = "rises" if self.signs[variable, shock] > 0 else "falls"
        return DataError(
            f"{found} signs. The restriction that fails most, in {signs.max() / tried:.0%} of "
            f"them, is that {self.series.variables[variable]!r} {verb} at horizon "
            f"{self.horizons[horizon]} after a {self.shocks[shock]!r} shock. Check it, drop it, "
            "or restrict fewer horizons."
        )

    @property
    def footprint(self) -> Footprint:
        """The memory that a chain takes."""
        n, k = len(self.shocks), len(self.series.regressors)
        scales = len(self.series.y) * (self.volatility is not None)
        per_candidate = 4 * n * (k + n * (max(self.horizons) + 1))
        return Footprint(2 * n * (n + k) + scales, 0, BATCHES[-1] * per_candidate)
