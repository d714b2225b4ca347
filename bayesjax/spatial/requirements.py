"""Industry-by-industry networks from Make and Use tables (Appendix B.1)."""

import os
import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from bayesjax.data.frames import Columns, as_names, match_labels, numbers
from bayesjax.errors import DataError, check_choice, listing
from bayesjax.spatial.fiscal.bea import COMMODITY_OUTPUT, INDUSTRY_OUTPUT, Table, read_bea

SCRAP_CODES = ("s004", "s00401", "used", "scrap")
GOVERNMENT = re.compile(r"GFG[DN]?|GSLG[EHO]?|S00[567]00|S005|F(0[6-9]|10)\w*")
MARGINS = ("total", "totals", "sum", "all", "total output")
OUTPUTS = (INDUSTRY_OUTPUT, COMMODITY_OUTPUT)


@dataclass(frozen=True)
class InputOutput:
    """Networks between industries, labelled by their codes.

    Attributes:
        downstream: [i, j] is what i buys from j, as a share of i's output.
        upstream: [i, j] is what i sells to j, as a share of i's output.
        market_shares: [i, c] is the output of i per unit of demand for commodity c.
        output: Each industry's total output.
        names: Each industry's name.
        government_sales: Each industry's sales to general government as a share of its output,
            or None if the Use table has no such buyer.
    """

    downstream: pd.DataFrame
    upstream: pd.DataFrame
    market_shares: pd.DataFrame
    output: pd.Series
    names: pd.Series
    government_sales: pd.Series | None = None

    @property
    def government_exposure(self) -> pd.Series:
        """`government_sales` scaled to add up to one: the paper's exposure to spending plans."""
        if self.government_sales is None or not self.government_sales.sum() > 0:
            raise DataError(
                "The Use table shows no purchases by government. Name its columns for those with "
                "government=."
            )
        return (self.government_sales / self.government_sales.sum()).rename("exposure")

    @property
    def total_requirements(self) -> pd.DataFrame:
        """[i, j] is the output of i, direct and indirect, per unit of final demand from j."""
        inverse = np.linalg.inv(np.eye(len(self.output)) - self.downstream.to_numpy().T)
        return pd.DataFrame(inverse, self.output.index, self.output.index)


def input_output(
    make: Any,
    use: Any,
    scrap: Literal["adjust", "commodity"] = "adjust",
    *,
    groups: Mapping[Hashable, Hashable] | pd.Series | None = None,
    sheet: str | int | None = None,
    government: Columns = None,
) -> InputOutput:
    """The downstream and upstream matrices.

    In the 1997 tables, leave out S005, general government, through `groups`.

    Args:
        make: The path of BEA's Make table (.xls, .xlsx or .csv), or a data frame with a row per
            industry and a column per commodity.
        use: Likewise the Use table, with a row per commodity. Private final uses and value added
            are ignored, as are commodities that no industry makes.
        scrap: "adjust" spreads each industry's scrap over its other products, as in the paper
            and BEA's 1997 tables. "commodity" treats scrap like any other, as BEA's later annual
            tables do. Scrap is the commodity coded S004, S00401, Used or Scrap.
        groups: Maps every industry's code to a group, whose flows are added up; or to None, to
            leave the industry out.
        sheet: The sheet of workbooks that hold several years.
        government: The Use table's columns of government purchases. By default these are BEA's
            general government, as industries and as final users, without its enterprises.

    Returns:
        The matrices, labelled by the industries' codes.

    Raises:
        DataError: If a table is malformed, the two are swapped or do not match, or an industry has
            no output.
    """
    check_choice("scrap", scrap, ("adjust", "commodity"))
    (made, names), (used, _) = _table(make, "make", sheet), _table(use, "use", sheet)
    if INDUSTRY_OUTPUT in made.index or COMMODITY_OUTPUT in made.columns:
        raise DataError(
            "make has commodities in its rows, like a Use table. Pass the Make table first."
        )
    if INDUSTRY_OUTPUT in used.columns:
        raise DataError(
            "use has industries in its rows, like a Make table. Pass the Use table second."
        )
    flows = made.drop(index=COMMODITY_OUTPUT, columns=INDUSTRY_OUTPUT, errors="ignore")
    # Published totals are computed before rounding, so they beat sums of the cells.
    output = made[INDUSTRY_OUTPUT][flows.index] if INDUSTRY_OUTPUT in made else flows.sum(axis=1)
    has_totals = COMMODITY_OUTPUT in made.index
    supply = made.loc[COMMODITY_OUTPUT, flows.columns] if has_totals else flows.sum()
    if (output == 0).any():
        raise DataError(
            f"These industries have no output: {listing(output.index[output == 0])}. Remove them."
        )
    shares = (flows / supply).loc[:, supply != 0]
    if scrap == "adjust":
        is_scrap = shares.columns.astype(str).str.lower().isin(SCRAP_CODES)
        if not is_scrap.any():
            raise DataError(
                "make has no scrap commodity (S004, S00401, Used or Scrap). Use scrap='commodity'."
            )
        non_scrap = 1 - flows[shares.columns[is_scrap]].sum(axis=1) / output
        shares = shares.loc[:, ~is_scrap].div(non_scrap, axis=0)
    needed = {"rows": shares.columns, "columns": flows.index}
    for (axis, wanted), present in zip(needed.items(), used.axes, strict=True):
        if len(absent := wanted.difference(present, sort=False)):
            raise DataError(
                f"use has no {axis} for {listing(absent)}. Use the two tables of one year "
                "and level of detail."
            )
    sales = shares @ used.loc[shares.columns, flows.index]  # [i, j]: from i to j
    names = names[flows.index]
    buyers = [code for code in used if GOVERNMENT.fullmatch(str(code))]
    buyers = buyers if government is None else list(as_names(government))
    if absent_buyers := [repr(code) for code in buyers if code not in used]:
        raise DataError(f"use has no column {listing(absent_buyers)}, which government names.")
    to_government = shares @ used.loc[shares.columns, buyers].sum(axis=1)

    if groups is not None:
        mapping = pd.Series(groups, dtype=object)
        remedy = "Map each industry to a group, or to None."
        places = match_labels(mapping.index, flows.index, "The keys of groups", remedy)
        keys = mapping.to_numpy()[places]
        sales, shares, output, to_government = (
            table.groupby(keys, sort=False).sum()
            for table in (sales, shares, output, to_government)
        )
        sales = sales.T.groupby(keys, sort=False).sum().T
        names = output.index.to_series().astype(str)
    return InputOutput(
        sales.T.div(output, axis=0),
        sales.div(output, axis=0),
        shares,
        output.rename("output"),
        names.rename("name"),
        (to_government / output).rename("government_sales") if buyers else None,
    )


def _table(source: Any, name: str, sheet: str | int | None) -> Table:
    if isinstance(source, str | os.PathLike):
        return read_bea(Path(source).expanduser(), sheet)
    if not isinstance(source, pd.DataFrame):
        raise DataError(
            f"{name} must be a path or a labelled data frame, not {type(source).__name__}."
        )
    if source.index.has_duplicates or source.columns.has_duplicates:
        raise DataError(f"{name} has a label twice. Give each row and each column its own.")
    labels = [*source.index, *source.columns]
    if totals := [text for text in labels if str(text).lower() in MARGINS]:
        raise DataError(
            f"{name} has a line {totals[0]!r}, which would count as an industry. Drop it, or name "
            "it 'Total industry output' or 'Total commodity output'."
        )
    lowered = {text: str(text).lower() for text in labels if str(text).lower() in OUTPUTS}
    values = source.apply(lambda column: np.nan_to_num(numbers(column)))
    values = values.rename(index=lowered, columns=lowered)
    return Table(values, values.index.to_series().astype(str))
