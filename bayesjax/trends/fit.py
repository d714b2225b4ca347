"""The result of fitting the parallel-trends model."""

from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Literal, Self

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri

from bayesjax.data.labels import storable
from bayesjax.errors import DataError, check_choice, check_flag
from bayesjax.mcmc.draws import Draws, Settings
from bayesjax.results.encoding import Types
from bayesjax.results.fit import Variables, draw_dataset, numbered_axes, sample_stats
from bayesjax.results.sampled import SampledFit, check_size
from bayesjax.trends import plots
from bayesjax.trends.bounds import KINDS, Bounds
from bayesjax.trends.event_study.study import EventStudy
from bayesjax.trends.hyperparameters import Yardstick, within_cells
from bayesjax.trends.mixture import Mixture
from bayesjax.trends.priors import AR1, Gaussian, RandomWalk, open_names
from bayesjax.trends.problem import PLUGGED_IN, Problem
from bayesjax.trends.sensitivity import Sensitivity, sensitivity

if TYPE_CHECKING:
    from matplotlib.axes import Axes

EMPIRICAL_BAYES, HIERARCHICAL = "empirical-bayes", "hierarchical"
MEANINGS = {
    "relative": "M: the largest later step of the violation, over the largest earlier one.",
    "smooth": "M: the largest change in the violation's slope from one period to the next.",
}


def labelled_draws(study: EventStudy, trace: dict[str, np.ndarray]) -> xr.Dataset:
    """`effects` by post-period, `violation` by every period, and the prior's parameters."""
    variables: Variables = {
        "effects": (("period",), trace["effects"]),
        "violation": (("time",), trace["violation"]),
    }
    others, coords = numbered_axes({k: v for k, v in trace.items() if k not in variables})
    return draw_dataset(variables | others, coords | _coords(study))


def _coords(study: EventStudy) -> dict[str, np.ndarray]:
    labels = storable(study.labels)
    return {"period": labels[study.pre :].to_numpy(), "time": labels.to_numpy()}


class TrendsFit(SampledFit):
    """The posterior of a `ParallelTrendsModel`. Unless NUTS made it, its tables are exact."""

    _kind = "trends"
    _stored_types: ClassVar[Types] = {
        "trends.ar1": AR1,
        "trends.event-study": EventStudy,
        "trends.gaussian": Gaussian,
        "trends.problem": Problem,
        "trends.random-walk": RandomWalk,
        "trends.yardstick": Yardstick,
    }
    _problem: Problem

    def __init__(self, problem: Problem, draws: Draws, sampler: str) -> None:
        self._problem, self._draws, self._sampler = problem, draws, sampler
        self._solved, study = problem.for_sampler(sampler), problem.study
        self._is_exact = sampler.startswith("exact")
        observed = {"estimates": ("time", study.estimates)}
        groups = {
            "posterior": labelled_draws(study, draws.trace),
            "sample_stats": sample_stats(draws.stats),
            "observed_data": xr.Dataset(observed, {"time": _coords(study)["time"]}),
        }
        notes = [*problem.choices, *draws.notes]
        self._plugged_in = []  # the hyperparameters that empirical Bayes has fitted
        if sampler.endswith(PLUGGED_IN) and problem.prior and open_names(problem.prior):
            self._plugged_in = open_names(problem.prior)
            notes.append(
                f"Empirical Bayes treats the fitted {' and '.join(self._plugged_in)} as known. The "
                "hierarchical intervals allow for the error in fitting."
            )
        super().__init__(groups, problem.title, notes)

    def effects(self, level: float = 0.95, *, simultaneous: bool = False) -> pd.DataFrame:
        """Each post-period's effect: `mean`, `sd`, and the interval from `lower` to `upper`.

        Args:
            level: The probability of each interval.
            simultaneous: Whether `level` is instead the probability that all of them hold.

        Returns:
            A data frame with a row per post-period.
        """
        check_flag("simultaneous", simultaneous)
        level = self._effects.joint_level(level) if simultaneous else level
        return self._effects.table(level, self._problem.study.post)

    def covariance(self) -> pd.DataFrame:
        """The posterior covariance of the effects.

        Returns:
            A data frame labelled by post-period on both sides.
        """
        post = self._problem.study.post
        return pd.DataFrame(self._effects.cov, post, post)

    def probability(self, sign: Literal["+", "-"] = "+") -> pd.Series:
        """Each effect's posterior probability of having a sign.

        Args:
            sign: "+" for positive, or "-" for negative.

        Returns:
            A Series by post-period.
        """
        check_choice("sign", sign, ("+", "-"))
        post = self._problem.study.post
        flipped = self._effects.mapped(np.eye(len(post)) * (-1 if sign == "+" else 1))
        return pd.Series(flipped.below(0), post, name="probability")

    def average(self, weights: Any = None, level: float = 0.95) -> pd.Series:
        """The posterior of a weighted sum of the effects.

        Args:
            weights: One number per post-period, in ascending order; or a Series or dict by period,
                with zero for those left out. They are used as given. The default is the plain mean.
            level: The probability that each interval holds.

        Returns:
            Its `mean` and `sd`, the interval from `lower` to `upper`, and `p_positive`, the
            probability that it is positive.

        Raises:
            DataError: If the weights do not match the post-periods, or are all zero.
        """
        total = self._effects.mapped(self._weights(weights)[None])
        positive = total.mapped(-np.eye(1)).below(0)
        return total.table(level).assign(p_positive=positive).iloc[0].rename("average")

    def violation(self, level: float = 0.95) -> pd.DataFrame:
        """The inferred violation of parallel trends in every period.

        Args:
            level: The probability that each interval holds.

        Returns:
            A data frame laid out like that of `effects`.
        """
        study = self._problem.study
        post = len(study.post)
        return self._joint.part(post, post + len(study.s)).table(level, study.labels)

    @property
    def hyperparameters(self) -> pd.Series:
        """The prior's values: given, fitted, or (where integrated over) their posterior means."""
        prior = self._solved.prior
        if isinstance(prior, Gaussian):
            return pd.Series(dtype=float, name="value")
        values = {} if prior is None else dict(vars(prior))
        values |= {k: v.mean() for k, v in self._draws.trace.items() if v.ndim == 2}
        if self._is_exact:
            mixture, nodes = self._solved.exact
            values |= {name: mixture.weights @ node for name, node in nodes.items()}
            values |= {"drift": mixture.mean[-1]} if "drift" in self._draws.trace else {}
        return pd.Series(values, dtype=float, name="value")

    @property
    def loglik(self) -> float:
        """The log density of the pre-period estimates, which empirical Bayes maximises."""
        if not self._sampler.endswith(PLUGGED_IN):
            raise AttributeError(
                "A hierarchical fit maximises no likelihood, and has no loglik. Only an "
                "empirical Bayes fit has one."
            )
        return self._problem.fitted[1]

    def sensitivity(
        self, weights: Any = None, scales: Any = None, level: float = 0.95
    ) -> Sensitivity:
        """How `average(weights)` depends on the prior's scale.

        The scale is `sd` for an AR(1), `scale` for a random walk, and a multiple of the standard
        deviations for a Gaussian. At each one, the other open hyperparameters are treated as in
        this fit.

        Args:
            weights: As for `average`.
            scales: The scales to try. The default is a grid from zero upward.
            level: The probability that each interval holds.

        Returns:
            The `table` by scale, the `breakdown` value, and a `plot()` of them.

        Raises:
            ValueError: If the prior is one of your own, or a scale is negative.
        """
        if self._problem.signature is not None:
            raise ValueError("A prior of your own has no scale to vary. Fit it at several values.")
        weights = self._weights(weights)
        return sensitivity(
            self._problem, self._sampler, self.hyperparameters, weights, scales, level
        )

    def bounds(
        self,
        relative: Any = None,
        smooth: Any = None,
        weights: Any = None,
        level: float = 0.95,
        *,
        sign: Literal["+", "-"] | None = None,
        monotone: Literal["increasing", "decreasing"] | None = None,
    ) -> pd.DataFrame:
        """Intervals for a weighted effect that bound the violation (Rambachan and Roth 2023).

        They use the event study alone, and neither of this fit's priors.

        Args:
            relative: Values of M, where each later step of the violation is at most M times the
                largest earlier one. The result is a robust credible interval, which holds the
                whole identified set with probability `level`.
            smooth: Or values of M, where the violation's slope changes by at most M per period.
                The result is the fixed-length confidence interval.
            weights: As in `average`.
            level: The intervals' probability.
            sign: The sign that the violation is known to have in the post-periods.
            monotone: The direction in which it is known to move in them.

        Returns:
            A frame by M with `lower` and `upper`. Its columns' name gives the kind of interval.

        Raises:
            DataError: If there is no pre-period besides the reference.
            ValueError: If both or neither of `relative` and `smooth` are given, or an M is
                negative.
        """
        if (relative is None) == (smooth is None):
            raise ValueError("Give the values of M as either relative=[...] or smooth=[...].")
        kind, values = ("relative", relative) if smooth is None else ("smooth", smooth)
        bounds = Bounds(self._problem.study, kind, self._weights(weights), level, sign, monotone)
        return bounds.table(values)

    def breakdown(
        self,
        kind: Literal["relative", "smooth"] = "relative",
        weights: Any = None,
        level: float = 0.95,
        *,
        sign: Literal["+", "-"] | None = None,
        monotone: Literal["increasing", "decreasing"] | None = None,
    ) -> float:
        """The least M at which the interval of `bounds` includes zero, or infinity.

        Args:
            kind: "relative" or "smooth".
            weights: As in `average`.
            level: The interval's probability.
            sign: As in `bounds`.
            monotone: As in `bounds`.

        Returns:
            That value of M.

        Raises:
            DataError: If there is no pre-period besides the reference.
        """
        check_choice("kind", kind, KINDS)
        bounds = Bounds(self._problem.study, kind, self._weights(weights), level, sign, monotone)
        return bounds.breakdown()

    def plot_bounds(
        self,
        relative: Any = None,
        smooth: Any = None,
        weights: Any = None,
        level: float = 0.95,
        *,
        sign: Literal["+", "-"] | None = None,
        monotone: Literal["increasing", "decreasing"] | None = None,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """The intervals of `bounds`, beside the usual interval and this fit's.

        Args:
            relative: Values of M, as in `bounds`.
            smooth: Or these.
            weights: As in `average`.
            level: The intervals' probability.
            sign: As in `bounds`.
            monotone: As in `bounds`.
            ax: The axes to draw on; by default those of a new figure.

        Returns:
            The axes that were drawn on.
        """
        table = self.bounds(relative, smooth, weights, level, sign=sign, monotone=monotone)
        kind: Any = "relative" if smooth is None else "smooth"
        study = self._problem.study
        credible = self.average(weights, level)[["lower", "upper"]]
        padded = np.pad(self._weights(weights), (study.pre, 0))
        centre = padded @ study.estimates
        half = ndtri((1 + level) / 2) * np.sqrt(padded @ study.cov @ padded)
        how = "empirical-Bayes " * bool(self._plugged_in)
        others = {
            f"parallel trends: {level:.0%} confidence interval": (centre - half, centre + half),
            f"this prior: {level:.0%} {how}credible interval": tuple(credible),
        }
        breakdown = self.breakdown(kind, weights, level, sign=sign, monotone=monotone)
        return plots.bounds(table, others, breakdown, MEANINGS[kind], ax)

    def plot(self, level: float = 0.95, *, ax: "Axes | None" = None) -> "Axes":
        """The event study, with the original and the posterior intervals and the inferred trend.

        Args:
            level: The probability that each interval holds.
            ax: The axes to draw on; by default those of a new figure.

        Returns:
            The axes that were drawn on.
        """
        study = self._problem.study
        return plots.event_study(study, self.effects(level), self.violation(level), level, ax)

    @classmethod
    def _run(
        cls, problem: Any, settings: Settings, sampler: str, *others: Any, **options: Any
    ) -> Self:
        if not sampler.startswith("exact"):
            return super()._run(problem, settings, sampler, *others, **options)
        check_size(problem.footprint, settings)
        solved, post = problem.for_sampler(sampler), len(problem.study.post)
        mixture, nodes = solved.exact
        values, which = mixture.sample(settings.seed, settings.chains, settings.draws)
        trace = {"effects": values[..., :post], "violation": values[..., post:-1]}
        trace |= {"drift": values[..., -1]} if "drift" in open_names(solved.prior) else {}
        drawn = {name: node[which] for name, node in nodes.items()}
        streams = [np.random.default_rng([settings.seed, chain]) for chain in range(len(which))]
        uniforms = np.array([rng.uniform(size=(settings.draws, 2)) for rng in streams])
        trace |= within_cells(solved.prior, solved.yardstick, drawn, np.moveaxis(uniforms, 2, 0))
        if earlier := options.get("earlier"):  # A stored fit keeps its own draws.
            for name in nodes:
                trace[name][:, : earlier.count] = earlier.trace[name]
        stats = {"component": which}
        return cls(problem, Draws(settings, trace, {}, stats, 1, settings.sweeps), sampler)

    @cached_property
    def _effects(self) -> Mixture:
        return self._joint.part(0, len(self._problem.study.post))

    @property
    def _joint(self) -> Mixture:
        """Of [tau, delta, ...]. Under NUTS, tau is normal given each draw of delta."""
        if self._is_exact:
            return self._solved.exact[0]
        given = self._problem.given
        delta = self._draws.trace["violation"].reshape(-1, len(self._problem.study.s))
        means = np.hstack([given.base + delta @ given.slope.T, delta])
        cov = np.pad(given.root @ given.root, (0, delta.shape[1]))
        return Mixture(np.full(len(means), 1 / len(means)), means, cov[None])

    def _weights(self, weights: Any) -> np.ndarray:
        study = self._problem.study
        if weights is None:
            return np.full(len(study.post), 1 / len(study.post))
        values = study.vector(weights, "weights", study.post, fill=0.0)
        if not values.any():
            raise DataError("The weights are all zero. Give some post-period a weight.")
        return values

    def _problems(self) -> list[str]:
        return [] if self._is_exact else super()._problems()

    def _heading(self) -> list[str]:
        prior = self._problem.prior
        how = ["exact" if self._is_exact else "NUTS"]
        if prior is None or open_names(prior):
            how.append("empirical Bayes" if self._sampler.endswith(PLUGGED_IN) else "hierarchical")
        how += [f"{name} {value:.4g}" for name, value in self.hyperparameters.items()]
        return [*self._title.splitlines(), ", ".join(how)]

    def _printed_table(self) -> tuple[pd.DataFrame, list[str]]:
        table = self.effects().assign(p_positive=self.probability()).rename(index=str)
        table.loc["average"] = self.average()
        if self._plugged_in:
            wider = self._problem.exact[0].part(0, len(table) - 1)
            rows = np.vstack([np.eye(len(table) - 1), self._weights(None)])
            ends = wider.mapped(rows).table(0.95, table.index)
            table["hierarchical 2.5%"], table["hierarchical 97.5%"] = ends["lower"], ends["upper"]
        table = table.rename(columns={"lower": "2.5%", "upper": "97.5%"}).map("{:.4g}".format)
        remark = "Each row is a period's effect, and p_positive the probability that it is above 0."
        return table.rename_axis(None), [remark]
