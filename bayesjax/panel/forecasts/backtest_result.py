"""The scores of a backtest, with their table and their plot."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd

from bayesjax.data.labels import short
from bayesjax.errors import check_choice, counted, listing
from bayesjax.panel.forecasts.comparison import equal_accuracy_test
from bayesjax.results.axes import axes_or_new, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SCORES = {
    "mse": "mean squared error (lower is better)",
    "lps": "log score (higher is better)",
    "crps": "CRPS (lower is better)",
    "pinball": "pinball loss (lower is better)",
    "coverage": "coverage of the 90% interval",
    "brier": "Brier score (lower is better)",
    "rps": "ranked probability score (lower is better)",
}


class Backtest:
    """Forecasts from several origins, scored on what followed. `backtest` returns it.

    Args:
        scores: A row per model and origin, as the attribute `scores` describes.
        by_unit: Each forecast's own scores, indexed by (model, origin, unit).
        heading: The first line of the printed result.
        steps: A row per model, origin and `horizon`, with the mean scores.
    """

    def __init__(
        self,
        scores: pd.DataFrame,
        by_unit: pd.DataFrame,
        heading: str,
        steps: pd.DataFrame | None = None,
    ) -> None:
        self._steps = steps
        self._scores, self._by_unit, self._heading = scores, by_unit, heading

    @property
    def scores(self) -> pd.DataFrame:
        """A row per model and origin, over the units that all models forecast.

        `origin` is the last period that the model saw, and `time` the one forecast. The scores are
        those of `Forecast.score`, and the mean `pinball` loss at the 5, 25, 50, 75 and 95%
        quantiles. `beta` and `beta_sd` describe the posterior of the first lag's coefficient.
        `converged` is False for a fit that has not, which has no scores unless you gave `draws`.
        `knows_future` is True where the forecast was given the actual values of covariates, or of
        the exposure, after the origin.
        """
        return self._scores.copy()

    def table(self) -> pd.DataFrame:
        """A row per model: its scores averaged over the origins, and tests against the first.

        As in Liu (2018, Table 6.2), `mse_percent` is the MSE in percent above the first model's,
        and `lps_n` the difference in the log score times the number of units. The Diebold-Mariano
        (`dm`) and Amisano-Giacomini (`ag`) statistics are positive where a model beats the first.
        They allow any dependence within a unit, but none between units, so they speak of these
        periods and not of common shocks to come.

        A mean is empty if some origin lacks that score, and the tests are against the first model
        that has scores at all origins. `converged` and `knows_future` are as in `scores`.

        Returns:
            A data frame indexed by the models' names.
        """
        by_model = self._scores.groupby("model", sort=False)
        means = by_model[["beta", "beta_sd", *self._kinds]].agg(lambda x: x.mean(skipna=False))
        complete, rows = self._complete, {}
        for name in complete:
            gains = self._by_unit.loc[name] - self._by_unit.loc[complete[0]]
            # Each origin counts equally, as in the means.
            shares = gains.div(gains.groupby(level="origin")["lps"].transform("size"), axis=0)
            units = shares.groupby(level="unit", sort=False).sum()
            rows[name] = [
                100 * (means.loc[name, "mse"] / means.loc[complete[0], "mse"] - 1),
                gains["lps"].groupby(level="origin").sum().mean(),
                *equal_accuracy_test(-units["mse"].to_numpy()),
                *equal_accuracy_test(units["lps"].to_numpy()),
            ]
        columns = ["mse_percent", "lps_n", "dm", "dm_pvalue", "ag", "ag_pvalue"]
        table = means.join(pd.DataFrame.from_dict(rows, "index", float, columns))
        is_unlike = means["lps"].isna() | means.loc[complete[:1], "lps"].isna().any()
        table.loc[is_unlike, ["lps_n", "ag", "ag_pvalue"]] = np.nan
        return table.assign(
            converged=by_model["converged"].all(), knows_future=by_model["knows_future"].any()
        )

    def by_horizon(self) -> pd.DataFrame:
        """The scores of each period on the way to the horizon, averaged over the origins.

        A direct model has only its own steps, and several outcomes only the last.

        Returns:
            A data frame indexed by the model and the `horizon`, with a column per score.
        """
        steps = self._scores.assign(horizon=np.nan) if self._steps is None else self._steps
        means = steps.groupby(["model", "horizon"], dropna=False)[self._kinds].mean()
        return means.loc[[name for name in self._scores["model"].unique() if name in means.index]]

    def plot(
        self,
        score: Literal["lps", "crps", "pinball", "mse", "coverage", "brier", "rps"] = "lps",
        *,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Each model's score in each period that was forecast.

        Args:
            score: "lps", "mse", "crps", "pinball" or "coverage"; or, where the outcome has them,
                "brier" or "rps".
            ax: The axes to draw on; by default those of a new figure.

        Returns:
            The axes that were drawn on.
        """
        check_choice("score", score, self._kinds)
        ax = axes_or_new(ax)
        for name, own in self._scores.groupby("model", sort=False):
            ax.plot(np.arange(len(own)), own[score], "o-", label=plain(name))
        if score == "coverage":
            ax.axhline(0.9, color="black", linewidth=0.8)
        ticks = np.arange(len(own))[:: -(-len(own) // 8)]
        ax.set_xticks(
            ticks, [plain(time).removesuffix(" 00:00:00") for time in own["time"].iloc[ticks]]
        )
        ax.set(xlabel="period forecast", ylabel=SCORES[score])
        ax.legend(frameon=False)
        return ax

    @property
    def _kinds(self) -> list[str]:
        return [name for name in SCORES if name in self._scores]

    @property
    def _complete(self) -> list[str]:
        """The models that have scores at every origin."""
        least = self._scores.groupby("model", sort=False)["units"].min()
        return least.index[least > 0].tolist()

    def __repr__(self) -> str:
        table = self.table().rename_axis(None)
        shown = table.drop(columns=["beta_sd", "dm_pvalue", "ag_pvalue"])
        # The flags are shown only where they say something.
        flags = {
            "converged": table["converged"].all(),
            "knows_future": not table["knows_future"].any(),
        }
        shown = shown.drop(columns=[name for name, is_usual in flags.items() if is_usual])
        origins = counted(self._scores["origin"].nunique(), "origin")
        return (
            f"{self._heading}, from {origins}\n\n"
            f"{shown.to_string(float_format='{:.4g}'.format, na_rep='')}\n\n"
            f"{' '.join(self._notes(table))}"
        )

    def _notes(self, table: pd.DataFrame) -> Iterator[str]:
        least, most = self._scores.query("units > 0")["units"].agg(["min", "max"])
        units = f"with {most:,}" if least == most else f"though they have {least:,} to {most:,}"
        yield f"Each origin counts equally, {units} units."
        yield "beta is the posterior mean of the first lag's coefficient."
        if complete := self._complete:
            yield (
                f"The columns from mse_percent to ag are relative to {complete[0]}: lps_n is the "
                "gain in the log score, summed over an origin's units; dm and ag are z statistics "
                "for the MSE and the log score, positive where a model is better."
            )
        if unlike := [name for name in complete if np.isnan(table.at[name, "lps"])]:
            yield (
                f"The log score of {listing(unlike)} is left out, since a probability cannot be "
                "compared with a density."
            )
        if len(failed := self._scores.query("not converged")):
            pairs = zip(failed["model"], failed["origin"], strict=True)
            fits = listing(f"{name} up to {short(origin)}" for name, origin in pairs)
            yield f"These fits have not converged: {fits}."
        if len(informed := table.index[table["knows_future"]]):
            yield (
                f"The forecasts of {listing(informed)} were given the actual covariates or "
                "exposure after each origin, which a forecaster might not have had."
            )
