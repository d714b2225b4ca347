"""A fit as it is printed: the model and what was chosen, the estimates, and how to read them."""

import html
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

ESTIMATES = ["mean", "sd", "5%", "50%", "95%"]
MOST_DECIMALS, LARGEST_IN_FULL = 6, 1e10
WIDTH_IN_SDS = 3.29  # of a normal's 90% interval


class Printout(NamedTuple):
    """Lines of text around a table whose cells are text too."""

    heading: list[str]
    notes: list[str]
    table: pd.DataFrame
    remarks: list[str]

    def as_text(self) -> str:
        """For a terminal."""
        parts = self.heading, self.notes, [self.table.to_string()], self.remarks
        return "\n\n".join("\n".join(lines) for lines in parts if lines)

    def as_html(self) -> str:
        """For a notebook."""
        heading, notes, remarks = (
            f"<p>{'<br>'.join(map(html.escape, lines))}</p>" if lines else ""
            for lines in (self.heading, self.notes, self.remarks)
        )
        return f"{heading}{notes}{self.table.to_html()}{remarks}"


def rounded(summary: pd.DataFrame) -> pd.DataFrame:
    """A summary's cells as text, with each row to two digits of its spread."""
    # Under heavy tails the sd says too little of where the bulk lies.
    spreads = np.fmin(summary["sd"], (summary["95%"] - summary["5%"]) / WIDTH_IN_SDS)
    rows = [
        [
            *(_in_digits(value, spread) for value in row[ESTIMATES]),
            f"{row['ess_bulk']:.0f}",
            f"{row['r_hat']:.2f}",
        ]
        for (_, row), spread in zip(summary.iterrows(), spreads, strict=True)
    ]
    return pd.DataFrame(rows, summary.index, [*ESTIMATES, "ess_bulk", "r_hat"]).replace("nan", "")


def _in_digits(value: float, spread: float) -> str:
    if not 10.0 ** (1 - MOST_DECIMALS) <= spread < np.inf or abs(value) >= LARGEST_IN_FULL:
        return f"{value:.4g}"
    return f"{value:z.{max(0, 1 - int(np.floor(np.log10(spread))))}f}"


def kinds_of(rows: pd.Index) -> pd.Index:
    """The variable behind each row, such as 'beta' for 'beta[union]'."""
    return pd.Index([row.partition("[")[0] for row in rows], dtype=object)


def legend(rows: pd.Index, meanings: Mapping[str, str]) -> list[str]:
    """A line for each meaning, which names the variables that share it."""
    sharing: dict[str, list[str]] = {}
    for kind in kinds_of(rows).unique().intersection(list(meanings), sort=False):
        sharing.setdefault(meanings[kind], []).append(kind)
    return [f"{', '.join(kinds)}: {meaning}." for meaning, kinds in sharing.items()]
