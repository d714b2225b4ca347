"""Several fits side by side, as a paper would print them."""

import html
import re
from collections.abc import Callable, Mapping
from typing import Literal

import numpy as np
import pandas as pd

from bayesjax.errors import ConvergenceWarning, check_choice, check_count, listing, suggestion, warn
from bayesjax.panel.comparing import check_fits
from bayesjax.panel.fit import PanelFit

NOTE = "Posterior means, with posterior standard deviations in parentheses."
_IN_LATEX = {
    **{own: f"\\{own}" for own in "&%$#_{}"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"},
    # At the start of a row these would be read as part of the line break before it.
    **{own: f"{{{own}}}" for own in "[]*"},
}
Rows = list[list[str]]


def table(
    fits: Mapping[str, PanelFit],
    format: Literal["frame", "latex", "markdown", "html"] = "frame",
    *,
    digits: int = 3,
    labels: Mapping[str, str] | None = None,
) -> pd.DataFrame | str:
    """A table with a column per fit: its coefficients, and what was fitted.

    A coefficient that varies by unit is given by its mean and its sd across the units. The terms
    that the model adds itself are left out, and `fit.summary()` has them.

    Args:
        fits: The fits, by the heading of their column.
        format: "frame" gives a data frame of text. "latex" (which needs the package booktabs),
            "markdown" and "html" give text to paste, with all names escaped.
        digits: The decimals. A row gets more where its standard deviations need them.
        labels: Other names for some rows, such as {"n.L1": "Employment, a year before"}.

    Returns:
        The table.

    Warns:
        ConvergenceWarning: If a fit has not converged, which a row of the table then says too.
    """
    check_fits(fits)
    check_choice("format", format, ("frame", *_WRITERS))
    check_count("digits", digits, 0)
    if doubts := [name for name, fit in fits.items() if not fit.converged]:
        warn(
            f"The table includes {listing(map(repr, doubts))}, which has not converged.",
            ConvergenceWarning,
        )
    estimates = [_estimates(fit) for fit in fits.values()]
    ranks = {name: own[0] for each in estimates for name, own in each.items()}
    body, facts = [], pd.DataFrame([_facts(fit) for fit in fits.values()]).fillna("").T
    if doubts:
        facts.loc["Converged"] = ["no" if name in doubts else "yes" for name in fits]
    facts = facts.iloc[np.argsort(facts.index.isin(["Units", "Observations"]), kind="stable")]
    for name in sorted(ranks, key=ranks.__getitem__):
        pairs = [own[name][1:] if name in own else None for own in estimates]
        least = min((own[1] for own in pairs if own and own[1] > 0), default=1.0)
        places = max(digits, -int(np.floor(np.log10(least)))) if least < 10.0**-digits else digits
        body.append([name, *(f"{own[0]:z.{places}f}" if own else "" for own in pairs)])
        body.append(["", *(f"({own[1]:.{places}f})" if own else "" for own in pairs)])
    foot, labels = [[name, *own] for name, own in facts.iterrows()], labels or {}
    for name in labels.keys() - (names := [row[0] for row in body + foot if row[0]]):
        raise ValueError(
            f"labels names {name!r}, which is no row of the table.{suggestion(name, names)}"
        )
    for row in body + foot:
        row[0] = str(labels.get(row[0], row[0]))
    if format == "frame":
        return pd.DataFrame(
            [row[1:] for row in body + foot], [row[0] for row in body + foot], list(fits)
        )
    return _WRITERS[format](["", *map(str, fits)], body, foot)


def _estimates(fit: PanelFit) -> dict[str, tuple[int, float, float]]:
    """Each row's place in the order of kinds, mean and sd."""
    layout, summary = fit._problem.layout, fit.summary()
    rows = {
        name: (int(place >= layout.lags), f"beta[{name}]")
        for place, name in enumerate(layout.common_names)
    }
    for name in layout.varying_names[1:]:
        rows |= {
            name: (1, f"effects_mean[{name}]"),
            f"sd of {name} across units": (2, f"effects_sd[{name}]"),
        }
    rows["sd of the unit effects"] = (3, "effects_sd[intercept]")
    rows |= {
        "sd of the group effects": (3, "group_sd"),
        "sd of the group shocks": (3, "group_shock_sd"),
    }
    return {
        name: (rank, summary.at[own, "mean"], summary.at[own, "sd"])
        for name, (rank, own) in rows.items()
        if own in summary.index
    }


def _facts(fit: PanelFit) -> dict[str, str]:
    problem, switches = fit._problem, fit._problem.switches
    is_explained = ~np.isnan(problem.design.rows.y)
    facts = {
        "Outcome": problem.layout.outcome_label,
        "Distribution": problem.family.distribution,
        "Unit effects": switches.effects,
        "Period effects": "yes" if switches.time_effects else "no",
    }
    if switches.likelihood.has_variances:
        facts["Variances"] = "common" if switches.variance_prior.is_common else "by unit"
    facts |= {"History terms": "yes"} if problem.specification.history else {}
    return facts | {
        "Units": f"{is_explained.any(axis=0).sum():,}",
        "Observations": f"{is_explained.sum():,}",
    }


def _latex(head: list[str], body: Rows, foot: Rows) -> str:
    def line(row: list[str]) -> str:
        cells = (" ".join(own.split()).translate(str.maketrans(_IN_LATEX)) for own in row)
        return " & ".join(re.sub(r"^-(?=[\d.]+$)", "$-$", own) for own in cells) + r" \\"

    return "\n".join([
        rf"\begin{{tabular}}{{l{'c' * (len(head) - 1)}}}",
        *(r"\toprule", line(head), r"\midrule", *map(line, body), r"\midrule", *map(line, foot)),
        r"\bottomrule",
        rf"\multicolumn{{{len(head)}}}{{l}}{{\footnotesize {NOTE}}}",
        r"\end{tabular}",
    ])  # fmt: skip


def _markdown(head: list[str], body: Rows, foot: Rows) -> str:
    def line(row: list[str]) -> str:
        cells = (re.sub(r"[\\`*_\[\]|$~]", r"\\\g<0>", " ".join(own.split())) for own in row)
        return f"| {' | '.join(html.escape(own, quote=False) for own in cells)} |"

    rule = "|:--|" + "--:|" * (len(head) - 1)
    return "\n".join([line(head), rule, *map(line, body + foot), "", NOTE])


def _html(head: list[str], body: Rows, foot: Rows) -> str:
    def part(name: str, rows: Rows, cell: str = "td") -> list[str]:
        lines = ("".join(f"<{cell}>{html.escape(own)}</{cell}>" for own in row) for row in rows)
        return [f"<{name}>", *(f"<tr>{own}</tr>" for own in lines), f"</{name}>"]

    parts = [*part("thead", [head], "th"), *part("tbody", body), *part("tfoot", foot)]
    return "\n".join(["<table>", f"<caption>{NOTE}</caption>", *parts, "</table>"])


_WRITERS: dict[str, Callable[[list[str], Rows, Rows], str]] = {
    "latex": _latex,
    "markdown": _markdown,
    "html": _html,
}
