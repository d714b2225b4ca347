"""An effect for each group of units, and a shock for each group and period."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from itertools import repeat
from typing import ClassVar, Self

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayesjax.panel.blocks.arrays import Data, Equations
from bayesjax.panel.prepare.design import Design, places_among
from bayesjax.panel.terms.term import Draws, Horizon, Moment, Outlook, Reported, Term, Terms

SOURCES = ["group", "group shock", "unit", "shock"]


@dataclass(frozen=True)
class GroupEffects(Term):
    """Both are normal around zero. Its memory is each unit's group."""

    name: ClassVar[str] = "groups"
    _stored_as: ClassVar[str] = "panel.groups"
    is_detail: ClassVar[bool] = False

    @classmethod
    def of(cls, design: Design, earlier: Terms) -> Self | None:
        return None if design.layout.groups is None else cls()

    def pasts(self, design: Design, periods: np.ndarray) -> Iterator[np.ndarray]:
        return repeat(_codes(design), len(periods))

    def in_kernel(self, data: Data, design: Design, terms: Terms) -> Data:
        """With the regressors' means in each group and period."""
        equations, codes, count = data.equations, _codes(design), _count(design)

        def by_group(values: np.ndarray) -> np.ndarray:
            sums = [np.bincount(codes, row, count) for row in values.reshape(-1, len(codes))]
            return np.reshape(sums, (*values.shape[:-1], count))

        sizes = by_group(np.asarray(equations.observed))
        x = by_group(np.asarray(equations.x)) / np.maximum(sizes, 1)
        w = by_group(np.asarray(equations.w)) / np.maximum(sizes, 1)
        means = Equations(0 * sizes, x, w, 1.0 * (sizes > 0), equations.periods)
        return data._replace(equations=equations._replace(groups=codes), by_group=means)

    def laid_out(self, draws: Draws, fitted: Design, design: Design) -> Draws:
        """Groups and periods that the fit lacks have NaN. Stored shocks have padded rows."""
        new = [(0, _count(design) - draws["group_effects"].shape[1])]
        effects = np.pad(draws["group_effects"], [(0, 0), *new], constant_values=np.nan)
        shocks = np.pad(draws["group_shocks"], [(0, 0), (0, 1), *new], constant_values=np.nan)
        rows = places_among(design.rows.periods, fitted.rows.periods)
        return {"group_effects": effects, "group_shocks": shocks[:, rows]}

    def common(
        self, design: Design, draws: Draws, horizon: Horizon, rng: np.random.Generator
    ) -> Callable[[int], np.ndarray]:
        effects, fitted = draws["group_effects"], draws["group_shocks"]
        strata = ndtri((np.arange(len(effects)) + 0.5) / len(effects))

        @cache
        def in_period(period: int) -> np.ndarray:
            """(draw, group). A shock is as fitted, or else from its prior."""
            standard = rng.permuted(strata[:, None] + 0 * effects, axis=0)
            shocks = draws["group_shock_sd"][:, None] * standard
            for row in np.flatnonzero(design.rows.periods == period):
                shocks[:, : fitted.shape[2]] = fitted[:, row]
            return effects + shocks

        return in_period

    def forward(self, outlook: Outlook, now: Moment) -> Outlook:
        by_group = now.common[self.name](now.known.period)[now.rows]
        return outlook._replace(mean=outlook.mean + by_group[:, now.known.past[self.name]])

    def reported(
        self, design: Design, trace: Draws, coefficients: np.ndarray
    ) -> dict[str, Reported]:
        """The shares are of what an equation leaves after its regressors and its period effect."""
        sds = {name: trace[name] for name in ("group_sd", "group_shock_sd")}
        noise = design.layout.family.noise_variance(design, trace)
        variances = np.stack(
            [*(sd**2 for sd in sds.values()), trace["effects_cov"][..., 0, 0], noise], -1
        )
        shares = variances / variances.sum(axis=-1, keepdims=True)
        found = {name: Reported(sd * design.scaling.scales[0]) for name, sd in sds.items()}
        return found | {"variance_shares": Reported(shares, "source", SOURCES)}

    def phrase(self, design: Design) -> str:
        return f"groups by {design.layout.groups and design.layout.groups.column}"


def by_group(design: Design, detail: Draws) -> tuple[np.ndarray, np.ndarray, Reported]:
    """The groups' labels, their effects and their shocks, in the data's units."""
    if (groups := design.layout.groups) is None:
        raise ValueError("The model has no groups. Fit it with groups=, the column that has them.")
    periods, unit = design.rows.periods, design.scaling.scales[0]
    shocks = unit * detail["group_shocks"][:, :, : len(periods)].swapaxes(2, 3)
    labels = pd.Index(groups.labels, tupleize_cols=False).to_numpy()
    return (
        labels,
        unit * detail["group_effects"],
        Reported.by_period(shocks, "period", design, periods),
    )


def _codes(design: Design) -> np.ndarray:
    codes = design.layout.group_codes(design.sample.grid)
    assert codes is not None
    return codes


def _count(design: Design) -> int:
    """With any groups that only these units have."""
    assert design.layout.groups is not None
    return max(len(design.layout.groups.labels), int(_codes(design).max()) + 1)
