"""Some units' rows under the constants of a fit: all that terms and families read of the data."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from bayesjax.panel.kernels.switches import Switches
from bayesjax.panel.prepare import screening, shared
from bayesjax.panel.prepare.conditioning import initial_values
from bayesjax.panel.prepare.gaps import Rows
from bayesjax.panel.prepare.layout import Layout
from bayesjax.panel.prepare.regressions import centred
from bayesjax.panel.prepare.sample import Sample, is_repeat
from bayesjax.panel.prepare.scaling import Scaling, large_change_and_span
from bayesjax.panel.specification import Specification

# A standardised regressor's prior is wide enough if the others leave it this much of its sd.
USUAL_PARTIAL_SD = 0.5


@dataclass(frozen=True)
class Design:
    """The fitted units, or any others."""

    specification: Specification
    switches: Switches
    scaling: Scaling
    sample: Sample
    periods: np.ndarray  # the fit's
    levels: np.ndarray  # first estimates of their effects
    bridges_gaps: bool  # whether the outcomes inside a unit's gaps get equations
    missing_waves: tuple[int, ...] = ()  # periods that have an effect, though no outcome

    @property
    def effect_periods(self) -> np.ndarray:
        """Those of the period effects in a draw."""
        return np.union1d(self.periods, np.array(self.missing_waves, self.periods.dtype))

    @property
    def layout(self) -> Layout:
        """Which column plays which part."""
        return self.scaling.layout

    @cached_property
    def rows(self) -> Rows:
        """The equations."""
        if self.bridges_gaps:
            return Rows.bridged(self.layout, self.sample)
        return Rows.complete(self.sample)

    @cached_property
    def complete(self) -> "Design":
        """With only the equations in which everything is observed, and the same initial values."""
        complete = replace(self, bridges_gaps=False)
        vars(complete)["initial_values"] = self.initial_values
        return complete

    @cached_property
    def initial_values(self) -> np.ndarray | None:
        """(variable, unit), which mglrx conditions on."""
        if not self.layout.conditioning:
            return None
        return initial_values(self.layout, self.sample, self.rows, self.periods, self.levels)

    @property
    def outcomes(self) -> np.ndarray:
        """(period, unit): the standardised y in each of the sample's periods."""
        return self.sample.grid.at(self.sample.periods)[0]

    @cached_property
    def previous(self) -> np.ndarray:
        """(T, N): the last outcome that was observed before each row."""
        grid = self.sample.grid
        last = pd.DataFrame(grid.values[0]).ffill().shift().to_numpy()
        return last[np.searchsorted(grid.periods, self.rows.periods)]

    @cached_property
    def is_repeat(self) -> np.ndarray:
        """(T, N): where a sticky outcome is that one again, and not at a bound."""
        y, (low, high) = self.rows.y, self.scaling.bounds
        if not self.layout.is_sticky:
            return np.zeros(y.shape, bool)
        return is_repeat(y, self.previous) & (low < y) & (y < high)

    @cached_property
    def changes(self) -> Sample:
        """The sample without those rows."""
        if not self.layout.is_sticky:
            return self.sample
        return replace(self.sample, y=np.where(self.is_repeat, np.nan, self.sample.y))

    def account(self, source: str, omitted: str | None = None) -> list[str]:
        """What was left out of the `source` and why, but for one reason, and what was filled in."""
        reasons = self.rows.left_out(self.layout, self.sample)
        reasons = [reason for reason in reasons if omitted is None or omitted not in reason]
        return [f"Left out of {source}: {'; '.join(reasons)}."] * bool(
            reasons
        ) + self.rows.filled_in()

    def log_exposures(self, periods: np.ndarray) -> np.ndarray:
        """(period, unit), relative to the usual one."""
        return self.layout.log_exposures(self.sample.grid, periods)

    @cached_property
    def large_change_and_span(self) -> tuple[float, np.ndarray]:
        """Of the outcomes, on the model's scale. They limit a transformed forecast."""
        return large_change_and_span(self.scaling.outcome(self.outcomes))

    @cached_property
    def is_shrunk(self) -> np.ndarray:
        """Of the lags and the common covariates."""
        return screening.is_shrunk(self.layout, self.specification.priors)

    @cached_property
    def shared_ranges(self) -> dict[int, np.ndarray]:
        """The ends of the shared covariates' values, by their place among the `covariate_rows`."""
        return shared.ranges(self.layout, self.sample.grid)

    @cached_property
    def macro_rows(self) -> np.ndarray:
        """The `covariate_rows` whose mean slopes are learned from the periods alone."""
        if not self.switches.time_effects:
            return np.zeros(0, int)
        sample = self.sample
        return shared.beside_period_effects(self.layout, sample.grid, sample.outcome_periods)

    @cached_property
    def collinearity(self) -> np.ndarray:
        """What multiplies the prior sd of each lag's and common covariate's coefficient.

        A coefficient can be as large as sd(y) / s, where s is the sd of its covariate given the
        other covariates and any period dummies. So the factor is max(1, USUAL_PARTIAL_SD / s),
        which matters for a year and its square, or for a covariate that is mostly a common trend.
        It is one for the lags, and for a coefficient that is shrunk. A macro covariate may explain
        all that the periods' levels do.
        """
        sample, lags = self.sample, self.layout.lags
        factors = np.ones(len(sample.x))
        places = lags + np.flatnonzero(~self.is_shrunk[lags:])
        factors[np.intersect1d(places, lags + self.macro_rows)] = max(1, self.levels.std())
        places = np.setdiff1d(places, lags + self.macro_rows)
        if not len(places):
            return factors
        used = sample.observed
        columns = np.concatenate([sample.x[places], sample.w[1:]])
        columns = centred(columns, used, self.switches.time_effects)[:, used]
        covariates, varying = np.split(columns, [len(places)])
        covariates = covariates - np.linalg.lstsq(varying.T, covariates.T)[0].T @ varying
        inverse_root = np.linalg.pinv(np.linalg.qr(covariates.T, mode="r"))
        partial_sds = 1 / np.sqrt(used.sum() * np.sum(inverse_root**2, axis=1))
        factors[places] = np.maximum(1, USUAL_PARTIAL_SD / partial_sds)
        return factors


def places_among(periods: np.ndarray, among: np.ndarray) -> np.ndarray:
    """-1 for a period that is not there."""
    return np.where(np.isin(periods, among), np.searchsorted(among, periods), -1)
