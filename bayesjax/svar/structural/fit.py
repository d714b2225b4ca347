"""The result of fitting a structural VAR with informative priors."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import xarray as xr

from bayesjax.data.frames import as_names
from bayesjax.errors import check_choice
from bayesjax.mcmc.draws import Draws, Settings
from bayesjax.mcmc.runner import run_chains
from bayesjax.results import var_plots as plots
from bayesjax.results.encoding import Types
from bayesjax.results.fit import draw_dataset, numbered_axes
from bayesjax.svar.structural.conjugate import Conjugate, draw_d_and_b
from bayesjax.svar.structural.instruments import RELEVANCE, Instruments, draw_relevance
from bayesjax.svar.structural.problem import Problem
from bayesjax.svar.var_fit import SERIES_TYPES, VARFit, matrices

POSTERIOR_STREAM, PRIOR_STREAM = range(2)
PRIOR_DRAWS = 1000

Sampled = dict[str, np.ndarray]  # the named parameters, A, D and B


def parameter_draws(problem: Problem, trace: Sampled) -> xr.Dataset:
    """The named parameters."""
    return draw_dataset(*numbered_axes({name: trace[name] for name in problem.names}))


class SVARFit(VARFit):
    """The posterior of an `SVARModel`: the named parameters, and `A`, `D` and `B`.

    With instruments it also has each one's `relevance`: the correlation with its shock of the
    part of it that the past does not predict.
    """

    _kind = "svar"
    _stored_types: ClassVar[Types] = {
        **SERIES_TYPES,
        "svar.conjugate": Conjugate,
        "svar.instruments": Instruments,
        "svar.problem": Problem,
    }
    _problem: Problem

    def __init__(
        self,
        problem: Problem,
        draws: Draws,
        sampler: str,
        posterior: Sampled | None = None,
        prior: Sampled | None = None,
    ) -> None:
        """`posterior` and `prior` come from a saved fit."""
        self._sampled = posterior or _completed(problem, draws, POSTERIOR_STREAM)
        self._sampled_prior = prior
        self._has_prior = problem.structure is not None or prior is not None
        title = f"{problem.title}; {'adaptive Metropolis' if sampler == 'gibbs' else 'NUTS'}"
        super().__init__(problem, draws, sampler, _dataset(problem, self._sampled), title, [])

    @cached_property
    def prior(self) -> xr.Dataset:
        """Draws from the prior, laid out like `posterior`. They are sampled on first use.

        They reflect the derived priors and the long-run beliefs too. A flat prior on D or B has no
        draws, so those are from a prior that weighs as much as one observation of these data.
        """
        if not self._problem.proper:
            raise ValueError("Some priors are improper, so there are no draws from the prior.")
        if self._sampled_prior is None:
            problem = self._problem.without_data
            settings = Settings(PRIOR_DRAWS, PRIOR_DRAWS, seed=self._draws.settings.seed + 1)
            draws = run_chains(*problem.transition("gibbs", 0), Draws(settings), "svar, prior")
            self._sampled_prior = _completed(problem, draws, PRIOR_STREAM)
        return _dataset(self._problem, self._sampled_prior)

    def plot_priors(self, names: Sequence[str] | str | None = None) -> np.ndarray:
        """Draw each parameter's posterior over its prior.

        Args:
            names: The parameters to show. The default is all.

        Returns:
            An array of the axes that were drawn on.
        """
        chosen = [str(name) for name in as_names(names)] or self._problem.names
        for name in chosen:
            check_choice("names", name, self._problem.names)
        return plots.priors_and_posteriors(self.prior[chosen], self.posterior[chosen])

    def _problems(self) -> list[str]:
        improper = (
            "Some priors are improper. Unless the model is point-identified, the posterior is then "
            "improper too, however well the chains agree. Use wide, proper priors."
        )
        return super()._problems() + [improper] * (not self._problem.proper)

    def _prior_draws(self) -> xr.Dataset:
        return self.prior

    def _exported(self) -> dict[str, xr.Dataset]:
        return self._groups | ({"prior": self.prior} if self._has_prior else {})

    def _contents(self) -> dict[str, Any]:
        self._exported()  # Draws the prior while A is still at hand.
        return super()._contents() | {"posterior": self._sampled, "prior": self._sampled_prior}


def _completed(problem: Problem, draws: Draws, stream: int) -> Sampled:
    """With what the density of A integrates out. Under volatility the kernels have drawn that."""
    if problem.volatility is not None:
        return draws.trace
    a = draws.trace["A"]
    seed = draws.settings.seed
    d, b = draw_d_and_b(problem.posterior, a, seed, stream)
    sampled = draws.trace | {"D": d, "B": b}
    if problem.instruments is not None:
        sampled[RELEVANCE] = draw_relevance(problem.instruments, problem.prior.s_root, a, d, seed)
    return sampled


def _dataset(problem: Problem, sampled: Sampled) -> xr.Dataset:
    dataset = parameter_draws(problem, sampled)
    dataset = dataset.assign(matrices(problem, sampled, problem.series.regressors))
    if problem.instruments is None or RELEVANCE not in sampled:
        return dataset
    coords = {"instrument": list(problem.instruments.columns)}
    return dataset.assign(draw_dataset({RELEVANCE: (("instrument",), sampled[RELEVANCE])}, coords))
