"""The panel model as users meet it."""

import sys
from collections.abc import Hashable
from dataclasses import replace
from typing import Any, Literal, Self

import numpy as np
import xarray as xr

from bayesjax.data.formulas import callers_names
from bayesjax.data.frames import Columns, Key
from bayesjax.errors import check_choice
from bayesjax.mcmc.draws import ChainMethod, Settings
from bayesjax.mcmc.nuts import Target
from bayesjax.panel import posterior, wording
from bayesjax.panel.blocks.arrays import Data
from bayesjax.panel.choosing import defaults
from bayesjax.panel.fit import PanelFit
from bayesjax.panel.formula import arguments
from bayesjax.panel.kernels import samplers
from bayesjax.panel.kernels.density import has_jumps
from bayesjax.panel.prepare.unordered import numbered
from bayesjax.panel.priors import PriorChoice
from bayesjax.panel.specification import CovariateLag, FamilyArgument, Specification
from bayesjax.resources import ONE_BLAS_THREAD
from bayesjax.results.model import Model
from bayesjax.results.netcdf import PathLike


class PanelModel(Model):
    """A dynamic panel with unit-specific coefficients and variances (Liu 2018).

    y_it = g_t + z_it, with z_it = beta' x_it + lambda_i' w_it + sigma_i u_it. x holds the lags
    of z and the common covariates, and w an intercept and the varying ones. `PanelModel.auto`
    picks the switches from the data, and is the better start if you want forecasts.

    Args:
        data: A long pandas or Polars data frame, with one row per unit and period.
        y: The outcome's column.
        unit: The column, or index level, that names the units; or a list, such as
            ["state", "county"].
        time: The column, or index level, of whole numbers, dates, Periods or text like 2001Q3;
            or a list, such as ["year", "quarter"]. With None, a unit's rows have no order, as a
            teacher's pupils have none. There are then no lags and no period effects.
        common: Covariates with one coefficient for all units.
        varying: Covariates with a coefficient per unit.
        lags: The number of lags of y.
        covariate_lag: How many periods the covariates are lagged, or a dict by covariate, in
            which one is the default and a list such as [0, 1] gives several lags. At zero, even a
            one-step forecast needs future values.
        effects: The prior on lambda_i: "pooled", "flat", "normal", "dp", "dpm" or "mglrx". The
            default is "mglrx", or with no lags or history "dpm" with terms for the covariates'
            paths. Its mixtures have one component where the data cannot show more.
        variances: The prior on sigma_i^2: "common", "flat", "inverse-gamma", "dp", "dpm" (the
            default) or "mglrx".
        shocks: "normal"; by default "student", with learned degrees of freedom; or "skewed", a
            skewed t with a mean of zero. Unless you give one of the first two or `variances`, the
            data decide the kind of outcome: its `family`, any bounds or logit, `sticky`,
            `increments` and `seasons`. The printed model gives the reasons.
        time_effects: Whether to include g_t, a random walk with drift. "averaged" also includes
            it, and forecasts it by averaging over several laws for the common trend, as is always
            done for a continuous outcome beside a covariate that all units share.
        condition_on: Columns whose first value per unit "mglrx" conditions on. By default it
            conditions on the first y, and the intercept also depends on the covariates' paths.
        priors: None for the defaults, "paper", or a `bayesjax.panel.Priors`.
        history: How many of a unit's past changes enter its mean, wherever it has them. With a
            `family`, about how many past outcomes its recent mean spans. With `seasons`, any
            history gives each unit a level and a fading slope in place of those changes.
        volatility: Whether the noise depends on the unit's level and recent changes, and on the
            period.
        transform: None, "log", "asinh", or for shares of 1 or of 100 "logit": the scale on which y
            is modelled. Forecasts and scores stay in the data's units.
        lower: A bound at which outcomes pile up, usually 0.
        predetermined: Covariates that respond to past outcomes, which are then modelled together
            with y. The others are taken as strictly exogenous. By default a test finds them; an
            empty list says that there are none.
        direct: The horizon of a direct forecast. Above 1, the model relates y to its value that
            many periods earlier, and uses one period in that many, counted back from the last.
            By default longer forecasts are iterated from a model of one period.
        family: For an outcome that is not continuous: "binary", "ordinal" or "count", or a
            `bayesjax.panel.Binary`, `Ordinal`, `Count` or `Binomial`. The equation then gives its
            index. It has no `variances`, `shocks`, `volatility`, `transform` or bounds.
        upper: A ceiling at which outcomes pile up, as `lower` is a floor.
        groups: The column of each unit's group, such as a county's state. It adds an intercept for
            each group, and a shock for each group and period.
        sticky: Whether an outcome may repeat the last one exactly, as a price does. It does so
            with a probability that depends on the unit's past, and otherwise follows the equation.
        increments: Whether y is a running total. The equation is then that of its rises, and the
            forecasts are still of y. A fall counts as a revision, and is left out.
        absent_rows: Whether a unit has the outcome "zero" in a period in which it has no row, or
            is "unobserved". It is needed only for counts that seem to lack their zeros.
        seasons: The length of a cycle, such as 12, or False. By default the calendar suggests one
            and the data confirm it. There is then a common profile, and one for each unit.

    Raises:
        DataError: If the data are malformed, cannot identify the model or plainly need `transform`.

    Warns:
        DataWarning: If rows are left out or filled in, or a coefficient is left to the prior.

    Examples:
        >>> wages = bj.datasets.load("wagepan")
        >>> print(bj.PanelModel(wages, y="lwage", unit="nr", time="year", common=["union"]))
        Panel model of lwage: 545 units, 3,815 observations, 1980 to 1987...
    """

    _fit_type = PanelFit

    @ONE_BLAS_THREAD
    def __init__(
        self,
        data: Any,
        y: Hashable,
        unit: Key,
        time: Key,
        *,
        common: Columns = (),
        varying: Columns = (),
        lags: int = 1,
        covariate_lag: CovariateLag = 1,
        effects: Literal["pooled", "flat", "normal", "dp", "dpm", "mglrx"] | None = None,
        variances: Literal["common", "flat", "inverse-gamma", "dp", "dpm", "mglrx"] | None = None,
        shocks: Literal["normal", "student", "skewed"] | None = None,
        time_effects: bool | Literal["averaged"] = True,
        condition_on: Columns = None,
        priors: PriorChoice = None,
        history: int = 0,
        volatility: bool = False,
        transform: Literal["log", "asinh", "logit"] | None = None,
        lower: float | None = None,
        predetermined: Columns = None,
        direct: int = 1,
        family: FamilyArgument | Literal["binary", "ordinal", "count"] | None = None,
        upper: float | None = None,
        groups: Hashable = None,
        sticky: bool | None = None,
        increments: bool | None = None,
        absent_rows: Literal["zero", "unobserved"] | None = None,
        seasons: int | Literal[False] | None = None,
    ) -> None:
        given = {name: value for name, value in locals().items() if name != "self"}
        self._problem = defaults.plain_problem(data, Specification.of(**given))

    @classmethod
    @ONE_BLAS_THREAD
    def auto(cls, data: Any, y: Hashable, unit: Key, time: Key, **switches: Any) -> Self:
        """The model whose switches suit the data, by the rules in the manual's page on panels.

        Besides the kind of outcome it picks `transform`, `shocks`, `time_effects`, `history`,
        `volatility` and whether mixtures are needed. The printed model and fit give the reasons.

        Args:
            data: A long pandas or Polars data frame, with one row per unit and period.
            y: The outcome's column.
            unit: The column, or index level, that names the units.
            time: The column, or index level, of the periods.
            **switches: Any other arguments of `PanelModel`, which are held as given.

        Returns:
            The model, ready to `fit`.

        Raises:
            DataError: If the data are malformed or cannot identify a model.

        Examples:
            >>> wages = bj.datasets.load("wagepan")
            >>> model = bj.PanelModel.auto(wages, y="lwage", unit="nr", time="year")
            >>> "volatility=True" in str(model)
            True
        """
        given = Specification.of(data, y, unit, time, **switches)
        model = cls.__new__(cls)
        model._problem = defaults.auto_problem(data, given, switches)
        return model

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        time: Key,
        unit: Key = None,
        auto: bool = False,
        **switches: Any,
    ) -> Self:
        """The model of a formula such as "y ~ lag(y) + np.log(x) + C(region) + (1 + w | firm)".

        Terms inside the group term become `varying` covariates, and the others `common` ones.
        The group term (1 | state/county) has counties as the units, and states as their `groups`.
        A term is in the outcome's own period unless it is written as `lag(x)` or `lag(x, 0:2)`, and
        y has only the lags that are written. So the paper's model is "y ~ lag(y) + lag(x)".

        A term's value never depends on how a column is stored, and it is missing wherever one of
        its columns is. Means and scales come from the rows in which all covariates are present. A
        category that the fit has not seen is refused.

        Args:
            formula: In the syntax of the package `formulaic`. It may use your own functions.
            data: A long pandas or Polars data frame, with one row per unit and period.
            time: The column, or columns, of the periods; or None for rows in no order.
            unit: The column, or columns, that name the units, if the formula has no group term.
                For several columns, write the word `unit` after the bar.
            auto: Whether to pick the switches that you leave out, as `PanelModel.auto` does. It
                adds the outcome's own dynamics, and leaves the covariates' timing as written.
            **switches: Any other arguments of `PanelModel`. `predetermined`, `condition_on` and
                `covariate_lag` may name terms.

        Returns:
            The model. Its fit computes the same terms for `future=` and for new units.

        Raises:
            ValueError: If the formula cannot be read.
            DataError: If a term cannot be computed, or depends on other rows of the data.

        Examples:
            >>> wages = bj.datasets.load("wagepan")
            >>> formula = "lwage ~ lag(lwage) + union + np.log(hours) + (1 + exper | nr)"
            >>> model = bj.PanelModel.from_formula(formula, wages, time="year")
            >>> print(model)
            Panel model of lwage: 545 units, 3,815 observations, 1980 to 1987...
        """
        learned, unit, switches = arguments(formula, data, unit, time, switches, callers_names())
        if time is None and (
            switches.get("lags") or any(map(any, switches["covariate_lag"].values()))
        ):
            raise ValueError(f"{formula!r} has lags, but with time=None the rows have no order.")
        switches.setdefault("lags", 1 if auto else 0)
        if time is None:
            switches["covariate_lag"] = 0
        build = cls.auto if auto else cls
        model = build(learned.with_terms(data), learned.outcome, unit, time, **switches)
        layout = model._problem.layout
        data = numbered(data, layout.unit, layout.time) if time is None else data
        model._problem = model._problem.with_formula(learned, data)
        return model

    def fit(
        self,
        draws: int | None = None,
        warmup: int = 1000,
        chains: int | None = None,
        seed: int = 0,
        sampler: Literal["gibbs", "slice", "nuts"] = "gibbs",
        thin: int = 1,
        progress: bool = True,
        *,
        log_likelihood: bool = False,
        memory_mb: float = 512,
        dtype: Literal["float64", "float32"] = "float64",
        checkpoint: PathLike | None = None,
        chain_method: ChainMethod = "auto",
        until_ess: float | None = None,
    ) -> PanelFit:
        """Sample the posterior.

        Args:
            draws: The draws to keep from each chain. By default, as many as convergence takes.
            warmup: The sweeps to discard first, during which step sizes adapt.
            chains: The number of chains. By default it is 4, or more on a GPU if you give no
                `draws`.
            seed: The same seed gives the same draws.
            sampler: "gibbs"; "slice", which does not truncate dp and dpm; or "nuts".
            thin: Keep one sweep in this many.
            progress: Show a progress bar, and the switches that were picked, on standard error.
            log_likelihood: Add each unit's log-likelihood to `idata`, for `arviz.loo`.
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
            The fit, with its `summary()`, `posterior` and `forecast()`.

        Raises:
            ConvergenceError: If you gave no `draws`, and the chains do not converge.
            DataError: If the checkpoint is of other data or settings.
            FloatingPointError: If a chain reaches a value that is not finite.

        Warns:
            ConvergenceWarning: If the `draws` that you gave have not converged.

        Examples:
            >>> sim = bj.panel.simulate("skewed")
            >>> model = bj.PanelModel(sim.data, "y", "unit", "time", **bj.panel.PREDICTORS["NP-R"])
            >>> fit = model.fit(progress=False)
            >>> round(fit.posterior["beta"].mean().item(), 1)
            0.8
        """
        settings = Settings.of(
            draws, warmup, chains, seed, thin, progress, memory_mb, dtype, chain_method, until_ess
        )
        if log_likelihood and self._problem.switches.flat_effects:
            raise ValueError(
                "A unit has no likelihood under flat effects, whose prior is improper. "
                "Use effects='normal', or leave log_likelihood off."
            )
        if progress and (picked := self._problem.specification.picked):
            print(*picked.values(), sep="\n", file=sys.stderr)
        return self._fit(settings, sampler, checkpoint, log_likelihood=bool(log_likelihood))

    def _sample(
        self,
        settings: Settings,
        sampler: str = "gibbs",
        checkpoint: PathLike | None = None,
        **options: Any,
    ) -> PanelFit:
        check_choice("sampler", sampler, ("gibbs", "slice", "nuts"))
        problem, switches = self._problem, self._problem.switches
        if sampler == "slice":
            if not switches.has_dirichlet_process:
                raise ValueError(
                    "sampler='slice' needs effects or variances to be 'dp' or 'dpm'. "
                    "Use sampler='gibbs'."
                )
            problem = replace(problem, is_sliced=True)
        if sampler == "nuts" and has_jumps(problem.data):
            raise ValueError(
                "This panel has both gaps and a bound. The density jumps where a missing "
                "outcome crosses the bound, which stalls NUTS. Use sampler='gibbs'."
            )
        return PanelFit._run(
            problem,
            settings,
            sampler,
            checkpoint,
            log_likelihood=options.get("log_likelihood", False),
        )

    def _target(self) -> tuple[Target, Data]:
        return samplers.density(self._problem.switches), self._problem.data

    def _estimates(self, trace: dict[str, np.ndarray]) -> xr.Dataset:
        return posterior.point_estimates(self._problem, trace)

    def __repr__(self) -> str:
        return "\n".join([wording.title(self._problem), *self._problem.notes])
