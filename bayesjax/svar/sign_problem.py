"""A sign-restricted VAR made ready for sampling."""

from dataclasses import dataclass
from functools import cached_property

import jax
import numpy as np
from scipy.linalg import solve_triangular

from bayesjax.errors import DataError
from bayesjax.mcmc.noise import as_key, seed_words
from bayesjax.results.sampled import Footprint
from bayesjax.svar.rotations import CANDIDATES, Data, Rotations, survey
from bayesjax.svar.series import Series

MOST_CANDIDATES = 2**20
# With fewer hits than this in the whole search, a fit would take hours or never end.
FEWEST_HITS = 4


@dataclass(frozen=True)
class SignProblem:
    """What the sampler and the results need to know of a model and its data."""

    series: Series
    shocks: list[str]
    signs: np.ndarray  # (variable, shock)
    horizons: list[int]
    cumulative: bool
    fixed: bool

    @property
    def title(self) -> str:
        """The data and the restrictions, in two lines."""
        horizons = ", ".join(map(str, self.horizons))
        return (
            f"Sign-restricted VAR of {self.series.summary}\n"
            f"shocks: {', '.join(self.shocks)}; signs at horizon {horizons}"
            + ", cumulated" * self.cumulative
            + "; reduced form fixed at least squares" * self.fixed
        )

    @cached_property
    def _triangle(self) -> np.ndarray:
        return np.asarray(np.linalg.qr(np.hstack([self.series.x, self.series.y]), mode="r"))

    @property
    def omega(self) -> np.ndarray:
        """The covariance of the least-squares residuals, divided by T."""
        root = self._triangle[-len(self.shocks) :, -len(self.shocks) :]
        return root.T @ root / len(self.series.y)

    @property
    def scales(self) -> tuple[np.ndarray, np.ndarray]:
        """What the variables and the regressors are divided by."""
        sd, series = np.sqrt(np.diag(self.omega)), self.series
        return sd, np.concatenate([np.tile(sd, series.lags), [1], series.outside.std(axis=0)])

    def transition(self, sampler: str, warmup: int) -> tuple[Rotations, Data]:
        """The kernel and its arrays, once a bounded search has shown that it will end."""
        (length, k), triangle = self.series.x.shape, self._triangle / np.append(*self.scales[::-1])
        inverse = solve_triangular(triangle[:k, :k], np.eye(k))
        data = Data(
            (inverse @ triangle[:k, k:]).T,
            np.transpose(np.linalg.qr(inverse.T, mode="r")),
            triangle[k:, k:].T @ triangle[k:, k:],
            np.array(float(length)),
            self.signs,
        )
        kernel = Rotations(self.series.lags, tuple(self.horizons), self.cumulative, self.fixed)
        self._check_feasible(kernel, data)
        return kernel, data

    def _check_feasible(self, kernel: Rotations, data: Data) -> None:
        hits, broken, tried, rounds = 0, np.zeros(()), 0, 1
        with jax.enable_x64(True):
            while hits < FEWEST_HITS and tried < MOST_CANDIDATES:
                found = jax.device_get(survey(kernel, as_key(seed_words(tried)), data, rounds))
                hits, broken, tried = (
                    hits + found[0],
                    broken + found[1],
                    tried + rounds * CANDIDATES,
                )
                rounds = min(tried // CANDIDATES, 256)
        if hits < FEWEST_HITS:
            horizon, variable, shock = np.unravel_index(broken.argmax(), broken.shape)
            verb = "rises" if self.signs[variable, shock] > 0 else "falls"
            raise DataError(
                f"{f'Only {hits}' if hits else 'None'} of {tried:,} rotations satisfied the signs. "
                f"The restriction that fails most, in {broken.max() / tried:.0%} of them, is that "
                f"{self.series.variables[variable]!r} {verb} "
                f"at horizon {self.horizons[horizon]} after a {self.shocks[shock]!r} shock. "
                "Check it, drop it, or restrict fewer horizons."
            )

    @property
    def footprint(self) -> Footprint:
        """The memory that a chain takes."""
        n, k = len(self.shocks), len(self.series.regressors)
        return Footprint(
            2 * n * (n + k), 0, 4 * CANDIDATES * n * (k + n * (max(self.horizons) + 1))
        )
