"""The panel VAR as users meet it."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Literal

import numpy as np
import xarray as xr

from bayesjax.data.frames import Columns, Key, as_names
from bayesjax.errors import DataError, check_choice, check_count, check_flag, listing
from bayesjax.mcmc.draws import ChainMethod, Settings
from bayesjax.mcmc.nuts import Target
from bayesjax.panel.choosing.reading import in_data_units, layout_of
from bayesjax.panel.specification import CovariateLag, Specification
from bayesjax.panel.var.arrays import Data, Switches
from bayesjax.panel.var.checks import check_continuous, check_exogenous, check_not_shared
from bayesjax.panel.var.density import Density
from bayesjax.panel.var.fit import PanelVARFit, parameters, title
from bayesjax.panel.var.problem import Problem
from bayesjax.resources import ONE_BLAS_THREAD
from bayesjax.results.model import Model
from bayesjax.results.netcdf import PathLike

Transform = Literal["log", "asinh", "logit"] | None


class PanelVAR(Model):
    """Several continuous outcomes of each unit, each explained by the lags of all.

    y_it = c_t + A y_i,t-1 + B x_it + eta_i + e_it. The effects eta and the shocks e each have a
    full covariance matrix, and the effects' mean depends on all of the unit's first outcomes.

    A unit's equations begin after its first `lags` periods with all outcomes. Each effect's
    variance, given the earlier effects, has the prior of a shock's variance times a chi-square with
    0.7 degrees of freedom. The periods' levels are forecast jointly, by averaging over several laws
    for each principal component of their changes.

    Args:
        data: A long pandas or Polars data frame, with one row per unit and period.
        y: The outcomes' columns. Their order is that of the impulse responses.
        unit: The column, or columns, that name the units.
        time: The column, or columns, of the periods.
        lags: The number of lags of the outcomes.
        common: Covariates, which enter every equation. They must be strictly exogenous, so one
            that responds to past outcomes belongs in `y`.
        shocks: "normal", or "student" with learned degrees of freedom.
        variances: "unit" gives each unit a scale of its own for all of its shocks, and "common"
            gives all the same.
        time_effects: Whether each period has its own intercepts.
        transform: None, "log" or "asinh" for all outcomes, or a dict by outcome. Forecasts and
            scores stay in the data's units.
        covariate_lag: As in `PanelModel`.
        continuous: Outcomes to take as continuous although they have two values, or pile up at a
            floor or a ceiling.
        exogenous: Covariates to take as strictly exogenous although a test finds feedback.

    Raises:
        DataError: If the data are malformed, if the outcomes are collinear, if an outcome is
            shared by many units or is plainly not continuous, or if a covariate plainly responds
            to past outcomes.

    Warns:
        DataWarning: If rows are left out or filled in.

    Examples:
        >>> wages = bj.datasets.load("wagepan")
        >>> print(bj.PanelVAR(wages, ["lwage", "hours"], "nr", "year", transform={"hours": "log"}))
        Panel VAR of lwage, log(hours): 545 units, 3,815 observations, 1980 to 1987...
    """

    _fit_type = PanelVARFit

    @ONE_BLAS_THREAD
    def __init__(
        self,
        data: Any,
        y: Sequence[Hashable],
        unit: Key,
        time: Key,
        lags: int = 1,
        common: Columns = (),
        shocks: Literal["normal", "student"] = "student",
        variances: Literal["unit", "common"] = "unit",
        time_effects: bool = True,
        transform: Transform | Mapping[Hashable, Transform] = None,
        *,
        covariate_lag: CovariateLag = 1,
        continuous: Columns = (),
        exogenous: Columns = (),
    ) -> None:
        check_count("lags", lags, 1)
        check_choice("shocks", shocks, ("normal", "student"))
        check_choice("variances", variances, ("unit", "common"))
        check_flag("time_effects", time_effects)
        names, layouts = as_names(y), []
        if not names or len(set(names)) < len(names):
            raise DataError(
                f"y must list some columns, each once, not {listing(map(repr, names))}."
            )
        transforms = (
            transform if isinstance(transform, Mapping) else dict.fromkeys(names, transform)
        )
        for name in transforms:
            check_choice("A key of transform", str(name), list(map(str, names)))
        for name in as_names(continuous):
            check_choice("A name in continuous", str(name), list(map(str, names)))
        shared = {"common": common, "lags": lags, "covariate_lag": covariate_lag, "shocks": shocks}
        for name in names:
            given = Specification.of(
                data, name, unit, time, effects="normal", transform=transforms.get(name), **shared
            )
            outcomes = in_data_units(data, given).values[0]
            check_not_shared(name, outcomes, bool(time_effects))
            if name not in as_names(continuous):
                check_continuous(data, given, outcomes)
            layouts.append(layout_of(data, given))
        switches = Switches(int(lags), shocks == "student", variances == "unit", bool(time_effects))
        self._problem = Problem.of([layout.read(data) for layout in layouts], layouts, switches)
        covariates = list(dict.fromkeys(map(str, layouts[0].covariate_columns)))
        for name in as_names(exogenous):
            check_choice("A name in exogenous", str(name), covariates)
        check_exogenous(self._problem, as_names(exogenous))
        self._problem.warn_of_data()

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
    ) -> PanelVARFit:
        """Sample the posterior.

        Args:
            draws: The draws to keep from each chain. By default, as many as convergence takes.
            warmup: The sweeps to discard first, during which step sizes adapt.
            chains: The number of chains. By default it is 4, or more on a GPU if you give no
                `draws`.
            seed: The same seed gives the same draws.
            sampler: "gibbs" or "nuts".
            thin: Keep one sweep in this many.
            progress: Show a progress bar on standard error.
            memory_mb: The memory for per-unit draws, which are thinned to fit in it.
            dtype: The sampler's precision. "float32" suits most GPUs.
            checkpoint: A file that is rewritten every few seconds. If it is there already, the
                run goes on from it, to the same draws as an unbroken run.
            chain_method: "threads" runs each chain by itself, and "vectorized" runs all as one
                `vmap`. "auto" is the second on a GPU, where large fits go.
            until_ess: Go on until every parameter in the summary has this effective sample size
                and an R-hat within 1.01. It is 400 if you give no `draws`. With both, `draws` is
                the least, and 20 times it the most.

        Returns:
            The fit, with its `summary()`, `irf()` and `forecast()`.

        Raises:
            ConvergenceError: If you gave no `draws`, and the chains do not converge.

        Warns:
            ConvergenceWarning: If the `draws` that you gave have not converged.
        """
        check_choice("sampler", sampler, ("gibbs", "nuts"))
        settings = Settings.of(
            draws, warmup, chains, seed, thin, progress, memory_mb, dtype, chain_method, until_ess
        )
        return self._fit(settings, sampler, checkpoint)

    def _target(self) -> tuple[Target, Data]:
        return Density(self._problem.switches), self._problem.data

    def _estimates(self, trace: dict[str, np.ndarray]) -> xr.Dataset:
        return parameters(self._problem, trace)

    def __repr__(self) -> str:
        return "\n".join([title(self._problem), *self._problem.notes])
