"""What the fits of one outcome and of several share: picking draws, and taking in more rows."""

from abc import abstractmethod
from dataclasses import replace
from typing import Any, Self

import numpy as np

from bayesjax.errors import check_count
from bayesjax.mcmc.draws import Draws, Settings
from bayesjax.results.bands import evenly_spaced
from bayesjax.results.sampled import HasProblem, SampledFit

FORECAST_DRAWS = 1000


class FitOfUnits(SampledFit):
    """Its draws have each unit's `effects` among the details."""

    def update(
        self,
        rows: Any,
        *,
        draws: int | None = None,
        seed: int | None = None,
        progress: bool | None = None,
        until_ess: float | None = None,
    ) -> Self:
        """A new fit that includes more rows, such as a new wave. This one is unchanged.

        Its posterior is that of a model of all the data with the same switches. A `PanelModel`'s
        chains start where these ended, so they need only a short warm-up. They start afresh if the
        rows bring a new level or category, or lie outside a transform or a bound that was picked
        for you, which is then picked anew.

        A wave seems to be in other units if a column's size and spread both change eightfold or
        more, and far more than between earlier waves. If such a wave is right, fit a new model to
        all the data.

        Args:
            rows: A long frame with the model's columns. It may have new units, and may repeat rows
                that were fitted.
            draws: The draws to keep from each chain; by default, as many as this fit was given,
                or as convergence takes if it was given none.
            seed: By default, this fit's.
            progress: Whether to show a progress bar; by default, if this fit showed one.
            until_ess: As in `PanelModel.fit`.

        Returns:
            The fit to all the data.

        Raises:
            DataError: If the rows contradict those that were fitted or add nothing; if they
                have a stray time, ids in another spelling or values in other units; or if they
                reveal that a panel VAR's covariate responds to past outcomes.
        """
        problem = self._with_rows(rows)
        problem.warn_of_data()
        given = {"draws": draws, "seed": seed, "progress": progress}
        given = {name: value for name, value in given.items() if value is not None}
        return self._refitted(problem, until_ess, given, **self._options())

    @abstractmethod
    def _with_rows(self, rows: Any) -> Any:
        """The problem of all the data."""

    def _warm_start(self, problem: Any, settings: Settings) -> Draws | None:
        """Any states from which that problem's chains can start, with their settings."""
        return None

    def _refitted(
        self, problem: Any, until_ess: float | None, given: dict[str, Any], **options: Any
    ) -> Self:
        """A fit to other rows, with this one's settings but for those `given`."""
        settings = replace(self._draws.settings, until_ess=until_ess, **given)
        if "draws" in given:
            settings = replace(settings, is_open_ended=False)
        elif settings.is_open_ended:
            settings = settings.open_ended()
        if (earlier := self._warm_start(problem, settings)) is not None:
            settings = earlier.settings
        model = HasProblem()
        vars(model).update(_problem=problem, _fit_type=type(self))
        return model._fit(settings, self._sampler, None, earlier=earlier, **options)

    def _select(self, most: int | None = None) -> dict[str, np.ndarray]:
        """Evenly spaced draws of all that was recorded, with the chains run together."""
        chains, stored = self._draws.detail["effects"].shape[:2]
        return self._at(*np.divmod(evenly_spaced(chains * stored, most), stored))

    def _checked_draws(self, draws: int, seed: int) -> dict[str, np.ndarray]:
        check_count("draws", draws, 1)
        check_count("seed", seed, 0)
        return self._select(draws)

    def _at(self, chain: np.ndarray, draw: np.ndarray) -> dict[str, np.ndarray]:
        """Some of the draws that have the units' own parameters, in ascending order."""
        draws = self._draws
        trace = {name: values[chain, draw * draws.stride] for name, values in draws.trace.items()}
        if len(chain) < np.prod(draws.detail["effects"].shape[:2]):
            return trace | {name: values[chain, draw] for name, values in draws.detail.items()}
        # These can be most of the memory, so are not copied.
        return trace | {
            name: values.reshape(len(chain), *values.shape[2:])
            for name, values in draws.detail.items()
        }
