"""A predictive distribution for each unit, under the user's labels."""

import html
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, Protocol

import numpy as np
import pandas as pd
import xarray as xr

from bayesjax.data.labels import short
from bayesjax.data.memory import check_memory
from bayesjax.errors import (
    DataError,
    check_count,
    check_flag,
    counted,
    listing,
)
from bayesjax.panel.forecasts import plots
from bayesjax.panel.forecasts.by_unit import Actual, as_actual, groups_of
from bayesjax.panel.forecasts.groups import COMPONENTS, Groups
from bayesjax.panel.forecasts.totals import Cumulated
from bayesjax.panel.laws.law import Law
from bayesjax.results.fit import outcome_name

if TYPE_CHECKING:
    from matplotlib.axes import Axes

QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)
INTERVAL = (0.05, 0.95)
DRAWS_AT_ONCE, CYCLES_SHOWN = 2**24, 3


class Source(Protocol):
    """What simulates a forecast's paths."""

    def sample(self, size: int, horizon: int, rng: np.random.Generator) -> np.ndarray:
        """(size, period, unit) outcomes in the data's units."""


class Members(NamedTuple):
    """What a forecast of groups is made of."""

    units: "Forecast"
    groups: Groups


class Forecast:
    """Predictive distributions for one period, as `PanelFit.forecast` returns them.

    Each unit's distribution is a mixture over the posterior draws. It is evaluated without
    further simulation, and in the data's units. Categories keep their labels. In a mean or a sum,
    a label that is not a number counts as its place, from zero.

    If the categories are words, give `actual` in those words. A bound has a probability of its own,
    which `logpdf` gives and `cdf` includes. An outcome at the end of its interval counts as
    covered. A discrete outcome's probabilities are exact one step ahead, and average over simulated
    pasts further out.
    """

    def __init__(
        self,
        predictive: Law,
        units: pd.Index,
        time: Any,
        outcome: str,
        history: pd.DataFrame,
        earlier: tuple["Forecast", ...] = (),
        source: Source | Members | None = None,
    ) -> None:
        self._source = source
        self._residuals: Callable[[], np.ndarray] | None = None
        self._single_periods: Forecast | None = None  # if this is their sum
        self._predictive, self._units, self._time = predictive, units, time
        self._outcome, self._history, self._earlier = outcome, history, earlier

    @property
    def units(self) -> pd.Index:
        """The units that have a forecast, in ascending order."""
        return self._units

    @property
    def time(self) -> Any:
        """The period that is forecast."""
        return self._time

    @property
    def steps(self) -> tuple["Forecast", ...]:
        """The forecasts one, two, ... periods ahead, ending with this one."""
        return (*self._earlier, self)

    @property
    def mean(self) -> pd.Series:
        """The mean for each unit. After a transform, the median is the safer point forecast."""
        return pd.Series(self._predictive.mean(), self._units, name="mean")

    @property
    def sd(self) -> pd.Series:
        """The predictive standard deviation of each unit."""
        return pd.Series(self._predictive.sd(), self._units, name="sd")

    def quantile(self, q: float | Sequence[float]) -> pd.Series | pd.DataFrame:
        """Each unit's predictive quantiles.

        Args:
            q: A probability strictly between 0 and 1, or a list of them.

        Returns:
            A Series by unit for one probability, or a data frame with a column for each of several.

        Raises:
            ValueError: If a probability is not strictly between 0 and 1.
        """
        probabilities = np.atleast_1d(np.asarray(q, dtype=float))
        if not ((probabilities > 0) & (probabilities < 1)).all():
            raise ValueError(f"Quantiles must be strictly between 0 and 1, not {q!r}.")
        law = self._predictive
        columns = {float(p): law.labelled(law.quantile(p)) for p in probabilities}
        table = pd.DataFrame(columns, self._units)
        return table if np.ndim(q) else table.iloc[:, 0]

    def probabilities(self) -> pd.DataFrame:
        """The probability of each value of a discrete outcome, or of a sum of such outcomes.

        Returns:
            A data frame with a row per unit and a column per value. For counts the columns go on
            until a negligible probability is left.

        Raises:
            ValueError: If the outcome is continuous.
        """
        table = self._predictive.table().set_axis(self._units)
        return table.rename_axis(columns=self._outcome)

    def logpdf(self, actual: Actual) -> pd.Series:
        """The log predictive density of each unit's value.

        Args:
            actual: A Series indexed by unit, which may cover only some of the units; or one number
                for all.

        Returns:
            A Series by unit. It has the log probability for a discrete outcome, at a bound, and at
            a sticky outcome's last value.

        Raises:
            DataError: If `actual` has no value for any unit that has a forecast.
        """
        predictive, values = self._match(actual)
        return pd.Series(predictive.logpdf(values.to_numpy()), values.index, name="logpdf")

    def cdf(self, actual: Actual) -> pd.Series:
        """The probability that each unit's outcome is at most its value in `actual`.

        Args:
            actual: A Series indexed by unit, which may cover only some of the units; or one number
                for all.

        Returns:
            A Series by unit.

        Raises:
            DataError: If `actual` has no value for any unit that has a forecast.
        """
        predictive, values = self._match(actual)
        return pd.Series(predictive.cdf(values.to_numpy()), values.index, name="cdf")

    def score(self, actual: Actual) -> pd.Series:
        """How good the forecast was, on average over the units that have a value.

        Args:
            actual: A Series indexed by unit, which may cover only some of the units; or one number
                for all.

        Returns:
            `mse`, the mean squared error; `lps`, the mean log predictive density (higher is
            better); `crps`, the continuous ranked probability score (lower is better); and
            `coverage`, the share of values inside the central 90% interval, which for a discrete
            outcome is more than 90%. Such an outcome also has `rps`, the ranked probability score,
            and categories have the `brier` score. Lower is better for both.

        Raises:
            DataError: If `actual` has no value for any unit that has a forecast.
        """
        values = as_actual(actual, self._units, self._predictive.read)
        return self._unit_scores(values).mean().rename("score")

    def sample(self, n: int, seed: int = 0) -> pd.DataFrame:
        """Joint draws of all units' outcomes. The units in one draw share its parameters.

        Args:
            n: The number of draws.
            seed: The same seed gives the same draws.

        Returns:
            A data frame with a row per draw and a column per unit.
        """
        check_count("n", n, 1)
        check_count("seed", seed, 0)
        check_memory(32 * n * len(self._units), f"A sample of {n:,} rows", "Lower n.")
        values = self._joint(n, np.random.default_rng(seed), all_steps=False)[:, 0]
        values = self._predictive.labelled(values)
        return pd.DataFrame(values, pd.RangeIndex(n, name="draw"), self._units)

    def paths(self, n: int, seed: int = 0) -> xr.DataArray:
        """Simulated outcomes that are joint over the units and over all of the `steps`.

        Args:
            n: The number of paths.
            seed: The same seed gives the same paths.

        Returns:
            An array with the dimensions (sample, time, unit).
        """
        check_count("n", n, 1)
        check_count("seed", seed, 0)
        needed = 32 * n * len(self.steps) * len(self._units)
        check_memory(needed, f"A sample of {n:,} paths", "Lower n.")
        coords = {
            "sample": np.arange(n),
            "time": pd.Index([step.time for step in self.steps]),
            "unit": self._units.rename("unit"),
        }
        values = self._joint(n, np.random.default_rng(seed), all_steps=True)
        values = self._predictive.labelled(values)
        return xr.DataArray(
            values, coords, tuple(coords), name=outcome_name(self._outcome, tuple(coords))
        )

    def aggregate(
        self,
        by: pd.Series | Mapping[Hashable, Hashable] | None = None,
        weights: pd.Series | Mapping[Hashable, float] | None = None,
        how: Literal["mean", "sum"] = "mean",
        *,
        seed: int = 0,
        independent: bool = False,
    ) -> "Forecast":
        """The forecast of each group's mean or sum, which keeps the dependence between units.

        After a transform, with a bound or skewed shocks, and for a discrete outcome, a group's
        distribution is from 4,000 simulations. Groups are refused if the fitted residuals show
        shared shocks at the 0.1% level, and those add a fifth or more to a group's variance. A
        forecast of other `data` has no such test.

        Args:
            by: Maps every unit to its group. Without it all units form the group "all".
            weights: A number for every unit. Those of a mean must not be negative, and are
                divided by their sum in each group.
            how: "mean" or "sum", of the outcomes in the data's units.
            seed: Fixes the shocks that are simulated.
            independent: Take the units of a group to share no shocks beyond the model's, whatever
                their residuals show.

        Returns:
            A forecast whose units are the groups.

        Raises:
            DataError: If a unit lacks a group or a weight, if a mean has a negative weight, or if
                the units of a group share shocks that the model leaves out.
        """
        check_count("seed", seed, 0)
        check_flag("independent", independent)
        if self._single_periods is not None:  # The two sums can be taken in either order.
            groups_in_turn = self._single_periods.aggregate(
                by, weights, how, seed=seed, independent=independent
            )
            return groups_in_turn.cumulative(seed=seed)
        groups, labels = groups_of(self._units, by, weights, how)
        # A sum over some of the members would jump with who is present, so it is left empty.
        history = pd.DataFrame(groups.sums(self._history.to_numpy()), self._history.index, labels)
        history.attrs = self._history.attrs
        units = self
        if isinstance(self._source, Members):
            units, groups = self._source.units, self._source.groups.then(groups)
        if units._residuals is not None and not independent and 1 < len(labels) < len(units.units):
            past = units._history.to_numpy()
            groups.check_no_shared_shocks(units._residuals(), past, labels.name)
        outcome = self._predictive.name_of_a_sum(self._outcome)
        steps, laws = list[Forecast](), units._group_laws(groups, np.random.default_rng(seed))
        for step, law in zip(units.steps, laws, strict=True):
            source = Members(step, groups)
            steps.append(Forecast(law, labels, step.time, outcome, history, tuple(steps), source))
        return steps[-1]

    def cumulative(self, *, seed: int = 0) -> "Forecast":
        """The forecast of each unit's sum over the horizon, such as its loss over three years.

        Args:
            seed: Fixes the paths that are simulated.

        Returns:
            A forecast whose `steps` are the sums up to each period. It aggregates like any other.

        Raises:
            ValueError: If the model is a direct one, which skips periods.
        """
        check_count("seed", seed, 0)
        if (direct := self._history.attrs.get("direct", 1)) > 1:
            raise ValueError(
                f"A model with direct={direct} forecasts one period in {direct}, so it has no sum "
                "over the horizon. Fit it without direct."
            )
        # In the past, the sum starts from zero.
        history = 0 * self._history.iloc[-1:].fillna(0)
        name = f"cumulative {self._predictive.name_of_a_sum(self._outcome)}"
        summed = self._summed(np.zeros(len(self._units)), history, name, seed)
        for total, step in zip(summed.steps, self.steps, strict=True):
            total._single_periods = step
        return summed

    def to_frame(self, quantiles: Sequence[float] = QUANTILES) -> pd.DataFrame:
        """The forecast as a table.

        Args:
            quantiles: The probabilities of the quantiles to include.

        Returns:
            A row per unit, with `mean`, `sd`, and columns named like `q05` and `q97.5`.
        """
        table = self.quantile(list(quantiles)).rename(columns=lambda p: f"q{100 * p:02.10g}")
        return pd.concat([self.mean, self.sd, table], axis=1)

    def plot(
        self, units: Any = None, *, actual: Actual | None = None, ax: "Axes | None" = None
    ) -> "Axes":
        """Draw the predictive densities, or probabilities, of some units.

        Args:
            units: One unit or a list. The default is four units that span the range of the means.
            actual: The realised values by unit, to mark with dots.
            ax: The axes to draw on; by default those of a new figure.

        Returns:
            The axes that were drawn on.
        """
        if units is None:
            ranks = np.unique((np.array([0.05, 0.35, 0.65, 0.95]) * len(self._units)).astype(int))
            units = self.mean.sort_values().index[ranks]
        chosen = self._only(units if pd.api.types.is_list_like(units) else [units])
        values = None if actual is None else self._match(actual)[1].reindex(chosen.units)
        title = f"{self._outcome} in {self._time}"
        draw = plots.bars if chosen._predictive.is_discrete else plots.densities
        return draw(chosen._predictive, chosen.units, title, values, ax)

    def plot_fan(self, unit: Hashable | None = None, *, ax: "Axes | None" = None) -> "Axes":
        """Draw one unit's past, and its median and 50% and 90% intervals at each step ahead.

        With seasons, the past is that of the last three cycles.

        Args:
            unit: By default, the unit whose mean is in the middle of all.
            ax: The axes to draw on; by default those of a new figure.

        Returns:
            The axes that were drawn on.
        """
        if unit is None:
            unit = self.mean.sort_values().index[len(self._units) // 2]
        past, steps = self._past_and_steps(unit)
        return plots.fan(past, steps, self._outcome, f"{self._units.name} {past.name}", ax)

    def plot_pit(
        self, actual: Actual, *, bins: int = 10, ax: "Axes | None" = None, seed: int = 0
    ) -> "Axes":
        """Draw a histogram of `cdf(actual)`, which is flat for a calibrated forecast.

        The band holds each bar with probability 95% if the units are independent.

        Args:
            actual: A Series indexed by unit, which may cover only some of the units; or one number
                for all.
            bins: The number of bars.
            ax: The axes to draw on; by default those of a new figure.
            seed: Fixes the random point below its `cdf` that an outcome gets if it is
                discrete or at a bound.

        Returns:
            The axes that were drawn on.
        """
        check_count("bins", bins, 2)
        check_count("seed", seed, 0)
        predictive, series = self._match(actual, skips_missing=True)
        values, shares = series.to_numpy(), np.random.default_rng(seed).uniform(size=len(series))
        return plots.pit(predictive.cdf(values) - shares * predictive.mass(values), bins, ax)

    def plot_reliability(
        self, actual: Actual, *, above: Any = None, bins: int = 10, ax: "Axes | None" = None
    ) -> "Axes":
        """Draw how often an event happened against the probability that was forecast for it.

        The points of a calibrated forecast lie on the diagonal, within their 95% intervals.

        Args:
            actual: A Series indexed by unit, which may cover only some of the units.
            above: The event is an outcome above this. The default splits the actual outcomes most
                evenly, so for a binary outcome the event is its later value.
            bins: The most points. Each has about as many units.
            ax: The axes to draw on; by default those of a new figure.

        Returns:
            The axes that were drawn on.
        """
        check_count("bins", bins, 2)
        law, series = self._match(actual, skips_missing=True)
        values = series.to_numpy()
        if above is None:
            options, counts = np.unique(values, return_counts=True)
            cut = options[abs(counts.cumsum() / len(values) - 0.5).argmin()]
            cut = cut if len(options) > 1 else min(cut, law.quantile(1e-9).min())
            above = law.labelled(np.array([cut]))[0]
        else:
            cut = law.read(pd.Series([above], name="above"))[0]
        cuts = np.full(len(values), cut)
        event = f"{self._outcome} above {short(above)}"
        return plots.reliability(1 - law.cdf(cuts), values > cuts, bins, event, ax)

    def __repr__(self) -> str:
        heading, table = self._display()
        return f"{heading}\n{table.to_string()}"

    def _repr_html_(self) -> str:
        heading, table = self._display()
        return f"<p>{html.escape(heading)}</p>{table.to_html()}"

    def _past_and_steps(self, unit: Hashable) -> tuple[pd.Series, dict[Any, Law]]:
        past = self._only([unit])._history.iloc[:, 0]
        past = past.iloc[-max(CYCLES_SHOWN * self._history.attrs.get("seasons", len(past)), 1) :]
        return past, {step.time: step._only([unit])._predictive for step in self.steps}

    def _display(self) -> tuple[str, pd.DataFrame]:
        shown = self._units[:5]
        heading = (
            f"Forecast of {self._outcome} in {self._time} for {counted(len(self._units), 'unit')}"
        )
        heading += f"; the first {len(shown)}:" if len(shown) < len(self._units) else ":"
        first = self._only(shown)
        return heading, first.probabilities() if first._predictive.labels else first.to_frame()

    def _joint(self, size: int, rng: np.random.Generator, all_steps: bool) -> np.ndarray:
        """(size, period, unit) draws, of all steps or of this one."""
        source = self._source
        if isinstance(source, Members):
            height = max(1, DRAWS_AT_ONCE // (len(source.groups.codes) * len(self.steps)))
            sizes = np.diff([*range(0, size, height), size])
            parts = (source.units._joint(part, rng, all_steps) for part in sizes)
            return np.concatenate([source.groups.sums(part) for part in parts])
        law = self._predictive
        if source is None or (law.keeps_draws and not (all_steps and self._earlier)):
            return law.sample(size, rng)[:, None]
        values = source.sample(size, len(self.steps), rng)
        for place, step in enumerate(self.steps):
            values[:, place] = step._predictive.held(values[:, place])
        return values if all_steps else values[:, -1:]

    def _summed(
        self, offsets: np.ndarray, history: pd.DataFrame, outcome: str, seed: int
    ) -> "Forecast":
        """The forecast of each unit's offset plus its sum over the steps so far."""
        source = Cumulated(partial(self._joint, all_steps=True), offsets)
        laws = source.laws([step._predictive for step in self.steps], np.random.default_rng(seed))
        steps = list[Forecast]()
        for step, law in zip(self.steps, laws, strict=True):
            steps.append(
                Forecast(law, self._units, step.time, outcome, history, tuple(steps), source)
            )
            steps[-1]._residuals = self._residuals
        return steps[-1]

    def _group_laws(self, groups: Groups, rng: np.random.Generator) -> list[Law]:
        """At each step."""
        law, laws = self._predictive, [step._predictive for step in self.steps]
        if law.keeps_draws:
            return [groups.law(own, rng) for own in laws]
        needed = 32.0 * COMPONENTS * len(laws) * (groups.codes.max() + 1)
        check_memory(needed, "A forecast of so many groups", "Use fewer.")
        whole = Forecast(
            law, self._units, None, "", self._history, self._earlier, Members(self, groups)
        )
        sums = whole._joint(COMPONENTS, rng, all_steps=True).swapaxes(0, 1)
        return [groups.simulated_law(*step) for step in zip(laws, sums, strict=True)]

    def _only(self, units: Any) -> "Forecast":
        columns = self._units.get_indexer(units)
        if (columns < 0).any():
            raise DataError(
                f"There is no forecast for {listing(map(repr, pd.Index(units)[columns < 0]))}. "
                f"The units are {listing(map(repr, self._units))}."
            )
        predictive, history = self._predictive.select(columns), self._history.iloc[:, columns]
        return Forecast(predictive, self._units[columns], self._time, self._outcome, history)

    def _match(self, actual: Actual, skips_missing: bool = False) -> tuple[Law, pd.Series]:
        """The values that have a forecast, in their own order, and those forecasts."""
        values = as_actual(actual, self._units, self._predictive.read)
        values = values.dropna() if skips_missing else values
        return self._law_of(values.index), values

    def _law_of(self, units: pd.Index) -> Law:
        return self._predictive.select(self._units.get_indexer(units))

    def _unit_scores(self, actual: pd.Series) -> pd.DataFrame:
        """Of values that have been read as numbers, for units that have a forecast."""
        series = actual.dropna()
        predictive = self._law_of(series.index)
        values = series.to_numpy()
        probability = predictive.cdf(values)
        scores = {
            "mse": (values - predictive.mean()) ** 2,
            "lps": predictive.logpdf(values),
            "crps": predictive.crps(values),
            "coverage": (INTERVAL[0] <= probability)
            & (probability - predictive.mass(values) <= INTERVAL[1]),
        }
        scores |= predictive.own_scores(values)
        return pd.DataFrame(scores, series.index, dtype=float)
