"""A spatial panel made ready for estimation: scaled, and reduced to Gram matrices."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import xarray as xr

from bayesjax.data.formulas import Formula
from bayesjax.data.stored import DERIVED
from bayesjax.errors import counted
from bayesjax.mcmc.kernel import Kernel
from bayesjax.mcmc.nuts import nuts
from bayesjax.numerics.types import PyTree
from bayesjax.results.fit import Variables, draw_dataset
from bayesjax.results.sampled import Footprint
from bayesjax.spatial.kernels import corrections, determinants
from bayesjax.spatial.kernels.arrays import Data, Errors, Missing, Network, Switches
from bayesjax.spatial.kernels.density import Density
from bayesjax.spatial.kernels.determinants import Determinants
from bayesjax.spatial.kernels.gibbs import Gibbs
from bayesjax.spatial.prepare.dynamics import memory_of
from bayesjax.spatial.prepare.regressor_law import regressor_law
from bayesjax.spatial.prepare.sample import Sample, times
from bayesjax.spatial.priors import RHO_SHAPE, VARIANCE_DF

# The priors on the fixed effects.
CORRECTING, PAPER = "correcting", "paper"


@dataclass(frozen=True)
class Problem:
    """What the estimators and the results need to know of a model and its data."""

    sample: Sample
    determinants: Determinants
    unit_variances: bool
    positive_rho: bool
    effects_prior: str
    variance_df: float = VARIANCE_DF
    rho_shape: float = RHO_SHAPE
    beta_priors: tuple[tuple[int, float, float], ...] = ()  # each one's place, mean and sd
    formula: Formula | None = field(default=None, metadata=DERIVED)

    @property
    def title(self) -> str:
        """The data and the switches, in two lines."""
        sample = self.sample
        effects = {None: "no", "unit": "unit", "both": "unit and period"}[sample.fixed_effects]
        terms = {
            "spatial lag": sample.has_lag,
            "Durbin terms": sample.durbin,
            "spatial errors": sample.error is not None,
            "time lag": sample.dynamics,
        }
        parts = [name for name, is_on in terms.items() if is_on and not sample.is_plain]
        parts += [f"{effects} fixed effects"]
        parts += ["a variance per unit" if self.unit_variances else "one variance"]
        return (
            f"Spatial panel model of {sample.outcome}: {counted(len(sample.units), 'unit')}, "
            f"{counted(len(sample.periods), 'period')}, {counted(len(sample.regimes), 'regime')}\n"
            + ", ".join(parts)
        )

    @property
    def is_corrected(self) -> bool:
        """Whether there are fixed effects, with the prior that removes their bias."""
        return self.effects_prior == CORRECTING and self.sample.fixed_effects is not None

    @property
    def switches(self) -> Switches:
        """What the compiled code depends on."""
        sample = self.sample
        return Switches(
            self.unit_variances,
            sample.fixed_effects,
            sample.durbin,
            sample.has_lag,
            sample.dynamics is not None,
            sample.time_lags,
        )

    @property
    def support(self) -> np.ndarray:
        """The least and greatest rho of each regime."""
        return np.asarray(self.determinants.ends) * [not self.positive_rho, 1]

    @property
    def supports(self) -> np.ndarray:
        """Those of the sample's `rho_names`."""
        of_errors = [] if self.errors is None else [self.errors.support]
        return np.vstack([self.support[: self.sample.rho_count], *of_errors])

    @cached_property
    def eigenvalues(self) -> np.ndarray:
        """(R, N), complex. They are computed now if the determinants have done without them."""
        if (parts := self.determinants.eigenvalues) is not None:
            return np.asarray(parts[0] + 1j * parts[1])
        remedy = "A time lag needs all the eigenvalues. Use fewer units, or leave the time lag out."
        values = [determinants.all_eigenvalues(matrix, remedy) for matrix in self.sample.matrices]
        return np.array(values, dtype=complex)

    @cached_property
    def period_table(self) -> Determinants:
        """The part of the determinants that period effects absorb."""
        return corrections.period_table(self.sample.matrices, np.asarray(self.determinants.ends))

    @cached_property
    def errors(self) -> Errors | None:
        """The arrays of spatial errors, if there are any."""
        sample, matrix = self.sample, self.sample.error
        if matrix is None:
            return None
        is_shared = len(sample.matrices) == 1 and not (matrix != sample.matrices[0]).nnz
        table = self.determinants if is_shared else determinants.tabulate([matrix])
        return Errors(table, table.ends[0], np.array(float(sample.unit_df)), matrix.sum(axis=1))

    @cached_property
    def centres(self) -> np.ndarray:
        """What is taken from each column where only an intercept is there to absorb it."""
        centres = self.sample.columns.mean(axis=(1, 2)) * (self.sample.fixed_effects is None)
        centres[0] = 0
        return centres

    @cached_property
    def scales(self) -> np.ndarray:
        """What each column is divided by. The lags share y's scale, which leaves rho as it is.

        The time lags' coefficients are then tau and eta, whatever the units of their columns.
        """
        columns = self.sample.demeaned(self.sample.columns) - self.centres[:, None, None]
        scales = np.sqrt((columns**2).mean(axis=(1, 2)))
        scales[len(self.sample.coefs) :] = scales[-1]
        gain = 1 if self.sample.feedback is None else self.sample.feedback.gain
        scales[list(self.sample.time_lags)] = gain * scales[-1]
        return scales

    def standardised(self) -> np.ndarray:
        """Z without its fixed effects, in standard units."""
        columns = self.sample.demeaned(self.sample.columns)
        return (columns - self.centres[:, None, None]) / self.scales[:, None, None]

    @cached_property
    def data(self) -> Data:
        """The kernels' arrays."""
        sample, columns, missing = self.sample, self.standardised(), self._missing()
        size, has_periods = len(columns), sample.fixed_effects == "both"
        if sample.error is not None:
            columns = np.concatenate([columns, times(sample.error, columns)])
        weighs_periods = has_periods and (self.unit_variances or sample.error is not None)
        keeps_columns = weighs_periods or missing is not None
        grams, df = np.einsum("atn,btn->abn", columns, columns), sample.unit_df
        if not self.unit_variances:
            units = len(sample.units) - (has_periods and not keeps_columns)
            grams, df = grams.sum(axis=-1, keepdims=True), df * units
        periods = sample.active.sum(axis=1)
        powers = periods * (sample.unit_df / len(sample.periods) if self.is_corrected else 1)
        curvatures = periods * [abs(w.multiply(w.T).sum()) for w in sample.matrices]
        curvatures = np.append([0] * len(sample.time_lags), curvatures[: sample.rho_count])
        spillovers = [*sample.time_lags, *range(len(sample.coefs), size - 1)]
        corrects_periods = self.is_corrected and has_periods and sample.has_lag
        corrects_lags = self.is_corrected and sample.time_lags
        matrix, offset = self.to_user_units
        # Each of these rows times v = [-coefficients, -rho, 1] is standard normal under the prior.
        rows = [np.append(matrix[at], mean - offset[at]) / sd for at, mean, sd in self.beta_priors]
        return Data(
            grams=np.ascontiguousarray(grams),
            df=np.array(float(df)),
            columns=columns if keeps_columns else None,
            powers=powers,
            determinants=self.determinants,
            support=self.support,
            prior_gram=sum(map(np.outer, rows, rows), np.zeros((size, size))),
            sigma2_prior=np.zeros(2),
            shapes=np.array([self.variance_df / 2, self.rho_shape]),
            guess=self.least_squares[spillovers],
            curvatures=curvatures,
            period_table=self.period_table if corrects_periods else None,
            memory=memory_of(sample, self.eigenvalues) if corrects_lags else None,
            errors=self.errors,
            missing=missing,
        )

    @cached_property
    def least_squares(self) -> np.ndarray:
        """Standardised [coefficients, rho], with each rho moved well inside its support."""
        columns = self.standardised()
        gram = np.einsum("atn,btn->ab", columns, columns)
        low, high = self.support.T
        margin = 0.1 * np.minimum(high, high - low)
        found = np.linalg.solve(gram[:-1, :-1], gram[:-1, -1])
        if self.sample.has_lag:
            found[-len(low) :] = np.clip(found[-len(low) :], low + margin, high - margin)
        return found

    def _missing(self) -> Missing | None:
        sample, (guesses, cells, sds, is_initial) = self.sample, self.sample.imputation
        if not len(cells):
            return None
        return Missing(
            origin=np.zeros(guesses.shape),
            cells=cells,
            sds=sds,
            is_initial=is_initial * 1.0,
            law=regressor_law(sample),
            scales=self.scales,
            active=sample.active,
            networks=tuple(map(Network.of, sample.matrices)),
            error=None if sample.error is None else Network.of(sample.error),
        )

    def transition(self, sampler: str, warmup: int) -> tuple[Kernel, PyTree]:
        """The kernel, and the arrays that it takes."""
        if sampler == "nuts":
            return nuts(Density(self.switches), self.data, warmup)
        return Gibbs(self.switches), self.data

    @property
    def footprint(self) -> Footprint:
        """The memory that a chain takes."""
        columns, latent = self.sample.columns, len(self.sample.imputation.cells)
        copies = 2 * (1 + (self.sample.error is not None)) * (4 if latent else 1)
        return Footprint(len(columns) + 8, len(self.sample.units) + latent, copies * columns.size)

    @property
    def to_user_units(self) -> tuple[np.ndarray, np.ndarray]:
        """The matrix and the offset that carry standardised [beta, rho] to the data's units."""
        matrix, offset = np.diag(self.scales[-1] / self.scales[:-1]), np.zeros(len(self.scales) - 1)
        if self.sample.fixed_effects is None:
            matrix[0] -= self.centres[:-1] @ matrix
            offset[0] = self.centres[-1]
        return matrix, offset

    def posterior(self, trace: dict[str, np.ndarray]) -> xr.Dataset:
        """Standardised draws under the user's labels and in the user's units."""
        matrix, offset = self.to_user_units
        rho = [trace["rho"]] if self.sample.has_lag else []
        both = np.concatenate([trace["beta"], *rho], axis=-1) @ matrix.T + offset
        variables: Variables = {"rho": (("regime",), rho[0])} if rho else {}
        if "error_rho" in trace:
            variables["error_rho"] = ((), trace["error_rho"])
        variables["beta"] = (("coef",), both[..., : len(self.sample.coefs)])
        variables["sigma2"] = ((), trace["sigma2"] * self.scales[-1] ** 2)
        return draw_dataset(variables, {"regime": self.sample.regimes, "coef": self.sample.coefs})
