"""Algorithm 4.3 of Liu (2018) for Heterosk-NP-C in NumPy, with exact N x N Gaussian processes.

It shares no code with the library. It keeps each stick's Cholesky factor between sweeps and
conditions only on the units that reach the stick, so it factorises as little as exactness allows.
"""

import numpy as np
from scipy import linalg, special, stats

JITTER = 1e-8


class Mixture:
    """z_i ~ sum_k p_k(c_i) N(M_k [1, c_i], Omega_k), with probit sticks."""

    def __init__(self, c: np.ndarray, size: int, components: int, rng: np.random.Generator) -> None:
        self.rng, self.design = rng, np.column_stack([np.ones(len(c)), c])
        self.distances = (c[:, None] - c) ** 2
        self.log_roughness = np.full(components - 1, -1.0)
        self.roots = [self.root(-1.0)] * (components - 1)
        self.zeta = np.array([root @ rng.normal(size=len(c)) for root in self.roots])
        self.labels = rng.integers(4, size=len(c))
        self.means = np.zeros((components, size, 2))
        self.covariances = np.tile(np.eye(size), (components, 1, 1))

    def covariance(self, log_roughness: float, units: np.ndarray | slice) -> np.ndarray:
        return np.exp(-np.exp(log_roughness) * self.distances[:, units])

    def root(self, log_roughness: float) -> np.ndarray:
        covariance = self.covariance(log_roughness, slice(None))
        covariance.flat[:: len(covariance) + 1] += JITTER
        return linalg.cholesky(covariance, lower=True, overwrite_a=True, check_finite=False)

    def update_stick(self, k: int) -> None:
        def log_density(log_roughness: float, root: np.ndarray) -> float:
            white = linalg.solve_triangular(root, self.zeta[k], lower=True, check_finite=False)
            return -np.log(root.diagonal()).sum() - (white @ white + (log_roughness + 1) ** 2) / 2

        rng, current = self.rng, (self.log_roughness[k], self.roots[k])
        proposal = current[0] + 0.1 * rng.normal()
        root = self.root(proposal)
        if np.log(rng.random()) < log_density(proposal, root) - log_density(*current):
            self.log_roughness[k], self.roots[k] = proposal, root
        reached, prior = (
            np.flatnonzero(self.labels >= k),
            self.roots[k] @ rng.normal(size=len(root)),
        )
        if len(reached):
            sign, zeta = np.where(self.labels[reached] == k, 1, -1), self.zeta[k, reached]
            latent = zeta - sign * special.ndtri(rng.random(len(zeta)) * special.ndtr(sign * zeta))
            cross = self.covariance(self.log_roughness[k], reached)
            factor = linalg.cho_factor(cross[reached] + np.eye(len(reached)), check_finite=False)
            prior += cross @ linalg.cho_solve(
                factor, latent - prior[reached] - rng.normal(size=len(zeta))
            )
        self.zeta[k] = prior

    def update(self, z: np.ndarray) -> None:
        """The sticks, the components and the memberships, given z (unit, size)."""
        rng, size = self.rng, z.shape[1]
        for k in range(len(self.zeta)):
            self.update_stick(k)
        broken, left = special.log_ndtr(self.zeta), special.log_ndtr(-self.zeta)
        table = np.pad(broken, [(0, 1), (0, 0)]) + np.pad(left.cumsum(axis=0), [(1, 0), (0, 0)])
        for k in range(len(table)):
            c, own = self.design[self.labels == k], z[self.labels == k]
            inverse = np.linalg.inv(self.covariances[k])
            precision = np.kron(inverse, c.T @ c) + np.eye(2 * size)
            self.means[k] = draw_normal(rng, precision, (inverse @ own.T @ c).ravel()).reshape(
                size, 2
            )
            errors = own - c @ self.means[k].T
            law = stats.invwishart(size + 3 + len(own), 2 * np.eye(size) + errors.T @ errors)
            self.covariances[k] = law.rvs(random_state=rng)
            table[k] += stats.multivariate_normal(cov=self.covariances[k]).logpdf(
                z - self.design @ self.means[k].T
            )
        self.labels = np.argmax(table + rng.gumbel(size=table.shape), axis=0)

    def prior(self) -> tuple[np.ndarray, np.ndarray]:
        """Each unit's mean and precision."""
        means = np.einsum("nab,nb->na", self.means[self.labels], self.design)
        return means, np.linalg.inv(self.covariances)[self.labels]


def draw_normal(rng: np.random.Generator, precision: np.ndarray, shift: np.ndarray) -> np.ndarray:
    noise = np.linalg.cholesky(precision) @ rng.normal(size=(*shift.shape, 1))
    return np.linalg.solve(precision, shift[..., None] + noise)[..., 0]


class Chain:
    """On outcomes (unit, 1 + T) and the regressors (unit, T, size) of the unit effects."""

    def __init__(self, y: np.ndarray, w: np.ndarray, components: int) -> None:
        self.rng, self.y, self.lag, self.w = np.random.default_rng(0), y[:, 1:], y[:, :-1], w
        c = stats.zscore(y[:, 0])
        self.of_effects = Mixture(c, w.shape[2], components, self.rng)
        self.of_levels = Mixture(c, 1, components, self.rng)
        self.beta, self.level = 0.5, np.zeros(len(y))

    def sweep(self) -> float:
        rng, w, weights = self.rng, self.w, np.exp(-self.level)[:, None]
        mean, precision = self.of_effects.prior()
        shift = np.einsum("nab,nb->na", precision, mean)
        shift += np.einsum("nta,nt->na", w, self.y - self.beta * self.lag) * weights
        effects = draw_normal(rng, precision + w.mT @ w * weights[..., None], shift)
        rest = self.y - np.einsum("nta,na->nt", w, effects)
        information = 1 + np.sum(weights * self.lag**2)
        self.beta = rng.normal(
            (0.5 + np.sum(weights * self.lag * rest)) / information, information**-0.5
        )

        squares, (mean, precision) = (
            np.sum((rest - self.beta * self.lag) ** 2, 1),
            self.of_levels.prior(),
        )
        both = np.array([self.level, self.level + rng.normal(size=len(squares))])
        energy = (
            rest.shape[1] * both
            + squares * np.exp(-both)
            + precision[:, 0, 0] * (both - mean[:, 0]) ** 2
        )
        self.level = np.where(
            2 * np.log(rng.random(len(squares))) < energy[0] - energy[1], *both[::-1]
        )
        self.of_effects.update(effects)
        self.of_levels.update(self.level[:, None])
        return self.beta
