"""The result of fitting a panel model."""

from dataclasses import replace
from functools import cached_property, partial
from typing import Any, ClassVar, Literal

import numpy as np
import pandas as pd
import xarray as xr

from bayesjax.data.formulas import Formula
from bayesjax.data.frames import Covariate, label_order
from bayesjax.data.grid import Grid
from bayesjax.data.memory import check_memory, memory_limit
from bayesjax.data.time.calendar import Calendar
from bayesjax.errors import DataWarning, check_choice, check_count, counted, warn
from bayesjax.mcmc.draws import Draws, Settings
from bayesjax.panel import posterior, wording
from bayesjax.panel.analysis import in_sample, likelihoods
from bayesjax.panel.blocks.arrays import Hyperparameters
from bayesjax.panel.families.family import Family
from bayesjax.panel.fit_analysis import Analyses
from bayesjax.panel.fit_plots import Plots
from bayesjax.panel.forecasts import futures
from bayesjax.panel.forecasts.forecast import Forecast
from bayesjax.panel.forecasts.origin import Lacking, forecast_from
from bayesjax.panel.kernels import samplers
from bayesjax.panel.laws.categories import Labels
from bayesjax.panel.laws.scale import Scale
from bayesjax.panel.mixtures.arrays import MixturePrior
from bayesjax.panel.prepare.conditioning import Conditioning
from bayesjax.panel.prepare.grouping import Grouping
from bayesjax.panel.prepare.knots import Knots
from bayesjax.panel.prepare.layout import Layout
from bayesjax.panel.prepare.sample import NO_EQUATION, Sample
from bayesjax.panel.prepare.scaling import Scaling
from bayesjax.panel.priors import Priors
from bayesjax.panel.problem import Problem
from bayesjax.panel.refitting import FORECAST_DRAWS
from bayesjax.panel.specification import FamilyArgument, Specification
from bayesjax.panel.terms.filters import Bank
from bayesjax.panel.terms.periods import Yardsticks
from bayesjax.panel.terms.term import Term, Terms
from bayesjax.panel.updating import new_wave
from bayesjax.resources import ONE_BLAS_THREAD
from bayesjax.results.bands import evenly_spaced
from bayesjax.results.encoding import Types
from bayesjax.results.fit import Variables, draw_dataset, outcome_name, sample_stats
from bayesjax.results.printout import rounded

# The share of units in a mixture's last component above which truncation distorts the prior.
LARGEST_LAST_SHARE = 0.01
# The replicas in `idata`: so many in each chain, or fewer if all would have more cells than this.
REPLICAS_PER_CHAIN, REPLICATED_CELLS = 25, 10**7
UPDATE_WARMUP = 250


class PanelFit(Analyses, Plots):
    """The posterior of a `PanelModel`, and forecasts from it.

    `posterior` has what the units share. A printed fit explains its main variables. The others are
    the `period_effects`, the coefficients of the model's own terms, such as `history` and
    `initial_conditions`, and each mixture's concentration `_alpha` and its occupied `_clusters`.
    """

    _auxiliary = posterior.AUXILIARY
    _meanings = wording.MEANINGS
    _kind = "panel"
    _stored_types: ClassVar[Types] = {
        "calendar": Calendar,
        "covariate": Covariate,
        "formula": Formula,
        "grid": Grid,
        "panel.bank": Bank,
        "panel.conditioning": Conditioning,
        "panel.grouping": Grouping,
        "panel.hyperparameters": Hyperparameters,
        "panel.knots": Knots,
        "panel.labels": Labels,
        "panel.layout": Layout,
        "panel.mixture-prior": MixturePrior,
        "panel.outcome": Scale,
        "panel.priors": Priors,
        "panel.problem": Problem,
        "panel.sample": Sample,
        "panel.scaling": Scaling,
        "panel.specification": Specification,
        "panel.terms": Terms,
        "panel.yardsticks": Yardsticks,
    }
    _problem: Problem

    def __init__(
        self, problem: Problem, draws: Draws, sampler: str, log_likelihood: bool | np.ndarray
    ) -> None:
        """`log_likelihood` is whether to compute it, or its values from a saved fit."""
        self._problem, self._draws, self._sampler = problem, draws, sampler
        self._named_absent: set[str] = set()
        groups = {
            "posterior": posterior.common_parameters(problem, draws.trace),
            "sample_stats": sample_stats(draws.stats),
            "observed_data": posterior.observed_data(problem),
        }
        if log_likelihood is True:
            log_likelihood = self._unit_log_likelihoods()
        self._log_likelihood = log_likelihood
        if isinstance(log_likelihood, np.ndarray):
            units = problem.sample.grid.units[problem.design.rows.has_equation.any(axis=0)]
            variables: Variables = {outcome_name(problem.layout.y): (("unit",), log_likelihood)}
            groups["log_likelihood"] = posterior.by_unit(variables, units, draws.stride)
        notes = problem.notes + draws.notes
        if "log_likelihood" in groups and draws.stride > 1:
            notes += [
                f"idata is thinned to one draw in {draws.stride}, to match the log-likelihood."
            ]
        super().__init__(groups, f"{wording.title(problem)}; {sampler} sampler", notes)

    @cached_property
    def unit_posterior(self) -> xr.Dataset:
        """Draws of each unit's `effects` and `sigma2`, thinned to `memory_mb` if need be."""
        return posterior.unit_parameters(self._problem, self._draws)

    def forecast(
        self,
        horizon: int = 1,
        future: Any = None,
        data: Any = None,
        *,
        draws: int = FORECAST_DRAWS,
        seed: int = 0,
        absent: Literal["skip", "carry"] = "skip",
    ) -> Forecast:
        """Each unit's predictive distribution, `horizon` periods after the last outcome.

        The next period's effects, and the shocks on the way to a longer horizon, are simulated. For
        other `data` the horizon counts from their last period, and with period effects their
        periods must be among the fitted ones. A carried unit keeps its last covariates where they
        are missing, with a warning, and a missing lag is simulated from the outcomes before it.

        Args:
            horizon: How far ahead. The forecast's `steps` has the periods on the way.
            future: A long frame of the covariates' values after the last period, where the
                forecast needs them. With no unit column it holds for all units, as a macro scenario
                does, and the covariates that it lacks keep their last values.
            data: A long frame of other units to forecast. Their own coefficients are inferred
                from their rows, of which one is enough; they do not revise the fit.
            draws: The most posterior draws to mix over, evenly spaced.
            seed: Fixes what is simulated: period effects, shocks on the way, and other units'
                coefficients.
            absent: "skip" forecasts the units that are in the last period. "carry" also forecasts
                those last seen earlier, by simulating the periods since.

        Returns:
            The forecast of the last period, with the earlier ones in its `steps`.

        Raises:
            DataError: If covariates that the forecast needs are missing, or `future` contradicts
                the data.
            ValueError: If the horizon is not a multiple of the model's `direct`.

        Warns:
            DataWarning: If some units have no forecast, such as those that left the panel. A fit
                names them once. Or if a covariate that all units share goes far outside the data.

        Examples:
            >>> sim = bj.panel.simulate("skewed")
            >>> model = bj.PanelModel(sim.data, "y", "unit", "time", **bj.panel.PREDICTORS["NP-R"])
            >>> forecast = model.fit(progress=False).forecast()
            >>> forecast.quantile([0.05, 0.95]).shape
            (1000, 2)
            >>> round(float(forecast.score(sim.actual)["coverage"]), 1)
            0.9
        """
        for name, value, least in (("horizon", horizon, 1), ("draws", draws, 1), ("seed", seed, 0)):
            check_count(name, value, least)
        check_choice("absent", absent, ("skip", "carry"))
        lacking = Lacking(absent == "carry", named=self._named_absent if data is None else None)
        return self._forecast(horizon, future, data, draws, seed, lacking)

    @classmethod
    def _types(cls) -> Types:
        """Each term, family and argument names itself."""
        types, waiting = dict(super()._types()), list[Any]([Term, Family, FamilyArgument])
        while waiting:
            waiting += (kind := waiting.pop()).__subclasses__()
            if name := vars(kind).get("_stored_as"):
                types[name] = kind
        return types

    def _with_rows(self, rows: Any) -> Problem:
        return new_wave.extended(self._problem, rows)

    def _warm_start(self, problem: Problem, settings: Settings) -> Draws | None:
        if self._sampler != "gibbs" or not new_wave.is_same_model(self._problem, problem):
            return None
        settings = replace(settings, warmup=min(settings.warmup, UPDATE_WARMUP))
        states = new_wave.carried_over(self._problem, self._draws.states, problem, settings.warmup)
        return Draws(settings, states=states, is_tuned=False)

    def _printed_table(self) -> tuple[pd.DataFrame, list[str]]:
        shown, remarks = wording.folded(self._problem, self._draws.trace, self._summary.index)
        return rounded(self._summary[shown]), remarks

    @ONE_BLAS_THREAD
    def _forecast(
        self, horizon: int, future: Any, data: Any, draws: int, seed: int, lacking: Lacking
    ) -> Forecast:
        problem, design = self._problem, self._problem.design
        horizon = problem.layout.steps(horizon)
        if data is not None:
            design = problem.other_units(data)
            if notes := design.account("data", NO_EQUATION):
                warn(" ".join(notes), DataWarning)
        future = futures.prepared(problem, design.sample.grid, future, lacking.needs_future)
        draws = min(draws, self._draws.detail["sigma2"][..., 0].size)
        effects, _, units = design.rows.w.shape
        per_draw = 8 * units * (3 * horizon + effects + 2)
        fewer = int(memory_limit() // per_draw)
        remedy = f"Use draws={fewer}, or a shorter horizon." if fewer else "Use a shorter horizon."
        check_memory(draws * per_draw, "This forecast", remedy)
        selected = self._select(draws)
        residuals = None
        if data is None:
            residuals = partial(in_sample.quantile_residuals, problem, self._select(1), 0)
        else:
            laid_out, arrays = problem.laid_out(selected, design), problem.data_for(design)
            selected |= samplers.new_units(problem.switches, laid_out, arrays, seed)
        return forecast_from(problem, design, selected, horizon, future, seed, lacking, residuals)

    def _unit_log_likelihoods(self) -> np.ndarray:
        problem, settings = self._problem, self._draws.settings
        values = likelihoods.by_unit(problem, self._select(), settings.seed)
        values = values[:, problem.design.rows.has_equation.any(axis=0)]
        return values.reshape(settings.chains, -1, values.shape[1])

    @classmethod
    def _label(cls, problem: Problem, sampler: str) -> str:
        switches = problem.switches
        noise = (
            switches.variances if switches.likelihood.has_variances else problem.family.distribution
        )
        name = "auto" if problem.specification.is_auto else f"{switches.effects}/{noise}"
        return f"{problem.layout.outcome_label}, {name}, {sampler}"

    def _exported(self) -> dict[str, xr.Dataset]:
        """ArviZ's `loo` takes its efficiency from the posterior, so both are thinned alike."""
        stride = self._draws.stride if "log_likelihood" in self._groups else 1
        thinned = ("posterior", "sample_stats") if stride > 1 else ()
        return self._groups | {
            name: self._groups[name].isel(draw=slice(None, None, stride)) for name in thinned
        }

    def _predictions(self) -> dict[str, xr.Dataset]:
        problem, (chains, stored) = self._problem, self._draws.detail["sigma2"].shape[:2]
        observed = next(iter(self._groups["observed_data"].values()))
        affordable = REPLICATED_CELLS // (chains * observed.size)
        each = max(1, min(affordable, stored, REPLICAS_PER_CHAIN))
        kept = evenly_spaced(stored, each)
        selected = self._at(np.repeat(np.arange(chains), each), np.tile(kept, chains))
        values = in_sample.replicas(problem, selected, 0, label_order(problem.sample.grid.units))
        values = values.swapaxes(1, 2).reshape(chains, each, *observed.shape)
        coords = {str(name): labels.to_numpy() for name, labels in observed.coords.items()}
        group = draw_dataset({str(observed.name): (("unit", "period"), values)}, coords)
        return {"posterior_predictive": group.assign_coords(draw=kept * self._draws.stride)}

    @classmethod
    def _options_between_rounds(cls, options: dict[str, Any]) -> dict[str, Any]:
        return options | {"log_likelihood": False}

    def _remedy_for_modes(self) -> str:
        mixtures = self._problem.switches.effect_mixture, self._problem.switches.variance_mixture
        if all(kind is None or kind.components == 1 for kind in mixtures):
            return super()._remedy_for_modes()
        return (
            "Mixtures can explain units that hardly change either by their effects or by a tiny "
            "variance. Try priors=bayesjax.panel.Priors(components=1)."
        )

    def _options(self) -> dict[str, Any]:
        return {"log_likelihood": self._log_likelihood is not False}

    def _contents(self) -> dict[str, Any]:
        return super()._contents() | {"log_likelihood": self._log_likelihood}

    def _problems(self) -> list[str]:
        problems, switches = super()._problems(), self._problem.switches
        mixtures = {"effects": switches.effect_mixture, "variances": switches.variance_mixture}
        for name, kind in mixtures.items():
            share = np.mean(self._draws.stats.get(f"{name}_last_share", 0.0))
            if kind is not None and share > LARGEST_LAST_SHARE:
                problems.append(
                    f"The mixture for the {name} has too few components: the last of "
                    f"{counted(kind.components, 'component')} holds {share:.0%} of the units. "
                    f"Try priors=bayesjax.panel.Priors(components={2 * kind.components})."
                )
        return problems
