"""The spatial panel model as users meet it."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any, Literal, Self

import numpy as np
import xarray as xr

from bayesjax.data.formula_syntax import parse, with_other_columns
from bayesjax.data.formulas import Formula, callers_names
from bayesjax.data.frames import Columns, Key, as_names
from bayesjax.data.keys import key_names
from bayesjax.errors import DataWarning, check_choice, check_flag, listing, suggestion, warn
from bayesjax.mcmc.draws import ChainMethod, Settings
from bayesjax.mcmc.nuts import Target
from bayesjax.results.model import Model
from bayesjax.results.netcdf import PathLike
from bayesjax.spatial.estimates import MaximumLikelihood, maximise
from bayesjax.spatial.fit import SpatialFit
from bayesjax.spatial.kernels.arrays import Data
from bayesjax.spatial.kernels.density import Density
from bayesjax.spatial.kernels.determinants import tabulate
from bayesjax.spatial.prepare.checks import choice_notes, missing_note
from bayesjax.spatial.prepare.intercepts import with_lagged_intercepts
from bayesjax.spatial.prepare.lags_by_hand import with_feedback
from bayesjax.spatial.prepare.problem import CORRECTING, PAPER, Problem
from bayesjax.spatial.prepare.reading import Terms, read_sample
from bayesjax.spatial.priors import Priors


class SpatialPanelModel(Model):
    """A spatial autoregression whose network may switch between regimes.

    y_t = sum_r rho_r d_rt W_r y_t + X_t beta + fixed effects + e_t, with e_it ~ N(0, sigma2 v_i),
    as in Briganti, Favero and Karamysheva (2021). Switches add Durbin terms, spatial errors and a
    time lag, in any combination.

    Units with no neighbours, a non-zero diagonal, negative weights and complex eigenvalues are all
    fine. Where no real eigenvalue bounds rho on one side, the spectral radius does, or failing that
    the largest absolute row sum. A .gal file gives each neighbour a weight of one. Label an array
    with `pd.DataFrame(matrix, ids, ids)`, or a sparse one with
    `pd.DataFrame.sparse.from_spmatrix(matrix, ids, ids)`.

    With fixed effects, a regressor whose news is at least nine tenths the last outcome is corrected
    as a time lag. It is refused if values are missing; make the level the outcome then, and use
    `dynamic=True`. Older outcomes are accepted only under the paper's priors, since their bias is
    small only with many periods. A dynamic model needs consecutive periods, and takes a missing
    first outcome as normal around its unit's and its period's means.

    Args:
        data: A long pandas or Polars data frame. Missing rows and cells are drawn by `fit`.
        y: The outcome's column.
        x: The regressors' columns.
        unit: The column, or index level, that names the units.
        time: The column, or index level, that names the periods.
        weights: One matrix, or {0/1 column that switches it on: matrix}. A matrix is a data frame
            labelled by unit, a libpysal W or Graph, or the path of a .gal file, all aligned by
            label; or an array or SciPy sparse matrix in the order of the sorted units, if the
            data suggest no other. It is used as it is, and never normalised.
        fixed_effects: "unit", "both" for unit and period effects, or None for an intercept.
        variances: "unit" for a variance per unit, or "common".
        rho_support: "full" for the whole interval around zero in which I - rho W is invertible,
            or "positive" for its positive part.
        durbin: True, or the regressors that also enter as W x, named like "W.x". With regimes, W
            is the period's matrix.
        error: True for errors u = error_rho W u + e, or another matrix to use in the place of W.
        lag: False leaves W y out.
        dynamic: Whether to add the outcome's last value and W times that, named like "y.L1" and
            "W.y.L1". The first period then serves only as a lag.
        priors: None for the defaults, "paper", or a `bayesjax.spatial.Priors`.
        lagged_intercept: Whether W times a constant is a regressor, named like "W.intercept",
            wherever nothing else absorbs it: with regimes, or rows of W with unequal sums. None
            adds it if the data reject the model without it, or if the variables' distance from
            zero would decide how the regimes differ; but never under the paper's priors.

    Raises:
        DataError: If the data or the weights are malformed, or cannot identify the model; if the
            order of unlabelled weights is in doubt; or if a regressor is a lag that a switch
            should add.

    Warns:
        DataWarning: If values are missing.
    """

    _fit_type = SpatialFit

    def __init__(
        self,
        data: Any,
        y: Hashable,
        x: Columns = (),
        *,
        unit: Key,
        time: Key,
        weights: Any,
        fixed_effects: Literal["unit", "both"] | None = "unit",
        variances: Literal["unit", "common"] = "unit",
        rho_support: Literal["full", "positive"] = "full",
        durbin: bool | Columns = False,
        error: Any = None,
        lag: bool = True,
        dynamic: bool = False,
        priors: Priors | Literal["paper"] | None = None,
        lagged_intercept: bool | None = None,
    ) -> None:
        if fixed_effects is not None:
            check_choice("fixed_effects, unless None,", fixed_effects, ("unit", "both"))
        check_choice("variances", variances, ("unit", "common"))
        check_choice("rho_support", rho_support, ("full", "positive"))
        check_flag("lag", lag)
        check_flag("dynamic", dynamic)
        if lagged_intercept is not None:
            check_flag("lagged_intercept, unless None,", lagged_intercept)
        if priors in (None, "paper"):
            priors = Priors(paper=priors == "paper")
        if not isinstance(priors, Priors):
            raise ValueError(f"priors must be None, 'paper' or a spatial.Priors, not {priors!r}.")
        terms = Terms(fixed_effects, durbin, error, bool(lag), bool(dynamic))
        sample = read_sample(data, (y, *key_names(data, unit, time)), as_names(x), weights, terms)
        table = tabulate(sample.matrices)
        if not priors.paper:  # The paper's priors add no term unasked.
            sample = with_feedback(sample)
        if lagged_intercept or (lagged_intercept is None and not priors.paper):
            sample = with_lagged_intercepts(sample, table, bool(lagged_intercept))
        betas = []
        for name, (mean, sd) in priors.beta.items():
            if name not in sample.coefs:
                raise ValueError(
                    f"Priors.beta names {name!r}, but the coefficients are "
                    f"{listing(map(repr, sample.coefs), 12)}.{suggestion(name, sample.coefs)}"
                )
            betas.append((sample.coefs.index(name), float(mean), float(sd)))
        self._problem = Problem(
            sample,
            table,
            unit_variances=variances == "unit",
            positive_rho=rho_support == "positive",
            effects_prior=PAPER if priors.paper else CORRECTING,
            variance_df=float(priors.r),
            rho_shape=float(priors.d),
            beta_priors=tuple(sorted(betas)),
        )
        if note := missing_note(sample):
            warn(note, DataWarning)
        if rho_support == "positive" and not lag:
            warn("rho_support is not used, since lag=False leaves no rho.", UserWarning)

    @classmethod
    def from_formula(
        cls, formula: str, data: Any, *, unit: Key, time: Key, weights: Any, **switches: Any
    ) -> Self:
        """The model of a formula such as "np.log(gsp) ~ np.log(capital) + unemployment".

        Args:
            formula: In the syntax of the package `formulaic`. It may use your own functions.
                Fixed effects and spatial lags come from the switches, and are not written in it.
            data: A long pandas or Polars data frame.
            unit: The column, or columns, that name the units.
            time: The column, or columns, of the periods.
            weights: One matrix, or a matrix for each regime, as for `SpatialPanelModel`.
            **switches: Any other arguments of `SpatialPanelModel`. `durbin` may name terms.

        Returns:
            The model. Its fit computes the same terms for `future=`.

        Raises:
            ValueError: If the formula cannot be read, or has a group term.
            DataError: If a term cannot be computed, or depends on other rows of the data.

        Examples:
            >>> sim = bj.spatial.simulate()
            >>> model = bj.SpatialPanelModel.from_formula(
            ...     "y ~ x1 * x2", sim.data, unit="unit", time="time", weights=sim.weights
            ... )
            >>> list(model.mle().params.index)
            ['rho', 'x1', 'x2', 'x1:x2']
        """
        switched = weights if isinstance(weights, Mapping) else ()
        formula = with_other_columns(formula, data, [unit, time, *switched])
        if parse(formula).group is not None:
            raise ValueError(
                "A spatial panel has no coefficients that vary by unit. Leave the group term out; "
                "fixed_effects sets the effects."
            )
        for name in switches.keys() & {"y", "x"}:
            raise TypeError(f"from_formula takes {name} from the formula. Leave it out.")
        learned = Formula.of(formula, data, callers_names())
        if not isinstance(switches.get("durbin", False), bool | np.bool_):
            switches["durbin"] = learned.columns(as_names(switches["durbin"]))
        frame, x = learned.with_terms(data), learned.columns()
        model = cls(frame, learned.outcome, x, unit=unit, time=time, weights=weights, **switches)
        model._problem = replace(model._problem, formula=learned)
        return model

    def fit(
        self,
        draws: int | None = None,
        warmup: int = 1000,
        chains: int | None = None,
        seed: int = 0,
        sampler: Literal["gibbs", "nuts"] = "gibbs",
        thin: int = 1,
        progress: bool = True,
        *,
        memory_mb: float = 512,
        dtype: Literal["float64", "float32"] = "float64",
        checkpoint: PathLike | None = None,
        chain_method: ChainMethod = "auto",
        until_ess: float | None = None,
    ) -> SpatialFit:
        """Sample the posterior.

        Args:
            draws: The draws to keep from each chain. By default, as many as convergence takes.
            warmup: The sweeps to discard first, during which step sizes adapt.
            chains: The number of chains. By default it is 4, or more on a GPU if you give no
                `draws`.
            seed: The same seed gives the same draws.
            sampler: "gibbs", or "nuts" for NumPyro's NUTS.
            thin: Keep one sweep in this many.
            progress: Whether to show a progress bar on standard error.
            memory_mb: The memory for the draws of single units, which are thinned to fit in it.
            dtype: The sampler's precision. "float32" suits most GPUs.
            checkpoint: A file that is rewritten every few seconds. If it is there already, the run
                goes on from it, to the same draws as an unbroken run.
            chain_method: "threads" runs each chain by itself, and "vectorized" runs all as one
                `vmap`. "auto" is the second on a GPU, where large fits go.
            until_ess: Go on until every parameter in the summary has this effective sample size
                and an R-hat within 1.01. It is 400 if you give no `draws`. With both, `draws` is
                the least, and 20 times it the most.

        Returns:
            The fit, with its `summary()`, `posterior` and `impacts()`.

        Raises:
            ConvergenceError: If you gave no `draws`, and the chains do not converge.
            DataError: If the checkpoint is of other data or settings.

        Warns:
            ConvergenceWarning: If the `draws` that you gave have not converged.

        Examples:
            >>> sim = bj.spatial.simulate(rho=0.4, n_periods=100)
            >>> model = bj.SpatialPanelModel(
            ...     sim.data, "y", ["x1", "x2"], unit="unit", time="time", weights=sim.weights
            ... )
            >>> round(model.fit(progress=False).posterior["rho"].mean().item(), 1)
            0.4
        """
        options: dict[str, Any] = {"chain_method": chain_method, "until_ess": until_ess}
        settings = Settings.of(
            draws, warmup, chains, seed, thin, progress, memory_mb, dtype, **options
        )
        check_choice("sampler", sampler, ("gibbs", "nuts"))
        return self._fit(settings, sampler, checkpoint)

    def mle(
        self, method: Literal["joint", "two-step", "dummies"] = "joint", corrected: bool = True
    ) -> MaximumLikelihood:
        """Maximum likelihood, with standard errors from the analytical Fisher information.

        Unless `corrected=False`:

        - A dynamic model with fixed effects loses its bias of order 1 / T. It is refused where N
          exceeds T^3 / 2, since too much bias would be left.
        - Period effects are integrated out, except by the two-step estimator. "joint" keeps splm's
          estimates wherever all are within 0.55 standard errors of the corrected ones.
        - With one variance and under 15 periods, the covariance is multiplied by T / (T - 1).
        - With a variance per unit and 8 to 29 periods, it is multiplied by T (T - 1) / (T - 3)^2.
          Under 8 periods there are no standard errors, and nor has a rho at the end of its support.

        With a variance per unit the likelihood is unbounded wherever the model can fit one unit
        exactly, so the estimates are the local maximum near least squares.

        Args:
            method: "joint" maximises over all parameters. "two-step" is the paper's estimator,
                which takes the variances from least squares. With two-way effects, one variance
                and one matrix with equal row sums, "joint" follows R's splm in lagging the
                demeaned outcome; "dummies" gives the maximum with explicit dummies there too.
            corrected: Whether to correct the biases that fixed effects give a time lag (Yu, de
                Jong and Lee 2008) and period effects give rho (Lee and Yu 2010), and a short
                panel's standard errors. False gives the plain maximum with its plain standard
                errors, which are too small with few periods.

        Returns:
            The estimates, with their `summary()` and `impacts()`.

        Raises:
            ConvergenceError: If the maximum is not reached.
            DataError: If values are missing, the likelihood has no maximum, or a dynamic panel is
                too short for the correction.
        """
        check_choice("method", method, ("joint", "two-step", "dummies"))
        check_flag("corrected", corrected)
        return maximise(self._problem, method, bool(corrected))

    def _target(self) -> tuple[Target, Data]:
        return Density(self._problem.switches), self._problem.data

    def _estimates(self, trace: dict[str, np.ndarray]) -> xr.Dataset:
        return self._problem.posterior(trace)

    def __repr__(self) -> str:
        return "\n".join([self._problem.title, *choice_notes(self._problem.sample)])
