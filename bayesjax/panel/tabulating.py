"""Several fits side by side, as a paper would print them."""

import html
import re
from collections.abc import Callable, Mapping
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from bayesjax.errors import ConvergenceWarning, check_choice, check_count, listing, suggestion, warn
from bayesjax.panel import other_estimates
from bayesjax.panel.fit import PanelFit
from bayesjax.panel.other_estimates import Regressor

NOTE = "Posterior means, with posterior standard deviations in parentheses."
_IN_LATEX = {
    **{own: f"\\{own}" for own in "&%$#_{}"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"},
    # At the start of a row these would be read as part of the line break before it.
    **{own: f"{{{own}}}" for own in "[]*"},
}
OTHERS_NOTE = "Other estimators have their standard errors."
SPREADS = {
    "population_sd[intercept]": "sd of the unit effects",
    "group_sd": "sd of the group effects",
    "group_shock_sd": "sd of the group shocks",
}
Rows = list[list[str]]


class Estimate(NamedTuple):
    """One cell, with the one below it."""

    rank: int  # its place in the order of kinds
    form: str  # of the row's name, around the regressor's
    regressor: Regressor
    mean: float
    sd: float


class Column(NamedTuple):
    """One fit."""

    estimates: list[Estimate]
    levels: dict[str, list[str]]  # of its categories, where they are known
    facts: dict[str, str]


def table(
    fits: Mapping[str, Any],
    format: Literal["frame", "latex", "markdown", "html"] = "frame",
    *,
    digits: int = 3,
    labels: Mapping[str, str] | None = None,
) -> pd.DataFrame | str:
    """A table with a column per fit: its coefficients, and what was fitted.

    A row is one regressor, named with its lag and its base level. A coefficient that varies by unit
    is given by its mean and its sd in the population. The terms that the model adds itself are left
    out, and `fit.summary()` has them.

    Args:
        fits: By the heading of their column: panel fits, or results of statsmodels, linearmodels or
            PyFixest. Such a result's lags are known by names like y.L1 or L1.y.
        format: "frame" gives a data frame of text. "latex" (which needs the package booktabs),
            "markdown" and "html" give text to paste, with all names escaped.
        digits: The decimals. A row gets more where its standard deviations need them.
        labels: Other names for some rows, such as {"n.L1": "Employment, a year before"}. Rows
            that get the same name become one.

    Returns:
        The table.

    Warns:
        ConvergenceWarning: If a fit has not converged, which a row of the table then says too.
    """
    if not isinstance(fits, Mapping) or not fits:
        raise ValueError("fits must be a dict such as {'static': first, 'dynamic': second}.")
    check_choice("format", format, ("frame", *_WRITERS))
    check_count("digits", digits, 0)
    ours = {name: fit for name, fit in fits.items() if isinstance(fit, PanelFit)}
    if doubts := [name for name, fit in ours.items() if not fit.converged]:
        warn(
            f"The table includes {listing(map(repr, doubts))}, which has not converged.",
            ConvergenceWarning,
        )
    columns = [
        _of_ours(fit) if name in ours else _of_another(name, fit) for name, fit in fits.items()
    ]
    estimates, labels = _labelled(columns), labels or {}
    facts = pd.DataFrame([column.facts for column in columns]).fillna("").T
    if doubts:
        facts.loc["Converged"] = [
            "no" if name in doubts else "yes" * (name in ours) for name in fits
        ]
    facts = facts.iloc[np.argsort(facts.index.isin(["Units", "Observations"]), kind="stable")]
    names = [*dict.fromkeys(name for each in estimates for name in each), *facts.index]
    labels = {_row(name, names): label for name, label in labels.items()}
    renamed = [
        {str(labels.get(name, name)): own for name, own in each.items()} for each in estimates
    ]
    if any(len(new) < len(old) for new, old in zip(renamed, estimates, strict=True)):
        raise ValueError("labels gives two coefficients of one fit the same name. Tell them apart.")
    ranks = {name: own.rank for each in reversed(renamed) for name, own in each.items()}
    body = []
    for name in sorted(
        dict.fromkeys(name for each in renamed for name in each), key=ranks.__getitem__
    ):
        cells = [each.get(name) for each in renamed]
        least = min((own.sd for own in cells if own and own.sd > 0), default=1.0)
        places = max(digits, -int(np.floor(np.log10(least)))) if least < 10.0**-digits else digits
        body.append([name, *(f"{own.mean:z.{places}f}" if own else "" for own in cells)])
        body.append(["", *(f"({own.sd:.{places}f})" if own else "" for own in cells)])
    foot = [[str(labels.get(name, name)), *own] for name, own in facts.iterrows()]
    if format == "frame":
        return pd.DataFrame(
            [row[1:] for row in body + foot], [row[0] for row in body + foot], list(fits)
        )
    note = NOTE if len(ours) == len(fits) else f"{NOTE} {OTHERS_NOTE}"
    return _WRITERS[format](["", *map(str, fits)], body, foot, note)


def _of_ours(fit: PanelFit) -> Column:
    problem, summary = fit._problem, fit.summary()
    layout, names = problem.layout, problem.layout.variable_names[problem.layout.covariate_rows]
    regressors = [Regressor(((str(layout.y), None),), lag + 1) for lag in range(layout.lags)]
    regressors += map(Regressor.named, names, layout.covariate_lags.tolist())
    common, varying = layout.common_names, layout.varying_names[1:]
    rows = [
        (int(place >= layout.lags), "{}", regressors[place], f"beta[{name}]")
        for place, name in enumerate(common)
    ]
    for regressor, name in zip(regressors[len(common) :], varying, strict=True):
        rows.append((1, "{}", regressor, f"population_mean[{name}]"))
        rows.append((2, "sd of {} across units", regressor, f"population_sd[{name}]"))
    rows += [(3, label, Regressor((), 0), name) for name, label in SPREADS.items()]
    estimates = [
        Estimate(rank, form, regressor, *summary.loc[name, ["mean", "sd"]])
        for rank, form, regressor, name in rows
        if name in summary.index
    ]
    levels: dict[str, Any] = {
        str(own.column): own.levels for own in layout.common + layout.varying if own.levels
    }
    if formula := problem.formula:
        levels |= {name: formula.levels_of(name) for name in formula.inputs}
    known = {name: [*map(str, own)] for name, own in levels.items() if own is not None}
    return Column(estimates, known, _facts(fit))


def _of_another(heading: str, result: Any) -> Column:
    if (found := other_estimates.read(result)) is None:
        raise ValueError(
            f"fits[{heading!r}] must come from PanelModel.fit, or from a fit in statsmodels, "
            f"linearmodels or PyFixest, and not be a {type(result).__name__}."
        )
    estimates = []
    for name, mean, sd in found.estimates.itertuples():
        is_intercept = name in other_estimates.INTERCEPTS
        regressor = Regressor.named("intercept" if is_intercept else str(name))
        estimates.append(Estimate(4 if is_intercept else 1, "{}", regressor, mean, sd))
    return Column(estimates, {}, found.facts)


def _row(name: str, rows: list[str]) -> str:
    """The row that a label names. `x` may stand for a lone `x.L1`, and `x.L0` for `x`."""
    lagged = [row for row in rows if row.rpartition(".L")[0] == name or f"{row}.L0" == name]
    if name in rows or len(lagged) == 1:
        return name if name in rows else lagged[0]
    raise ValueError(
        f"labels names {name!r}, which is no row of the table.{suggestion(name, rows)}"
    )


def _labelled(columns: list[Column]) -> list[dict[str, Estimate]]:
    """By row. A product has the order of its factors in the first column that has it."""
    levels = {name: own for column in columns for name, own in column.levels.items()}
    spellings: dict[tuple[frozenset[Any], int], Regressor] = {}
    found = []
    for column in columns:
        dummies = {factor for own in column.estimates for factor in own.regressor.factors}
        bases = {}
        for name, every in (levels | column.levels).items():
            if len(lacking := [level for level in every if (name, level) not in dummies]) == 1:
                bases[name] = lacking[0]
        rows = {}
        for own in column.estimates:
            key = frozenset(own.regressor.factors), own.regressor.lag
            rows[own.form.format(spellings.setdefault(key, own.regressor).label(bases))] = own
        found.append(rows)
    return found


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
    facts |= (
        {"Predetermined": listing(given, 12)} if (given := problem.layout.predetermined) else {}
    )
    facts |= {"History terms": "yes"} if problem.specification.history else {}
    return facts | {
        "Units": f"{is_explained.any(axis=0).sum():,}",
        "Observations": f"{is_explained.sum():,}",
    }


def _latex(head: list[str], body: Rows, foot: Rows, note: str) -> str:
    def line(row: list[str]) -> str:
        cells = (" ".join(own.split()).translate(str.maketrans(_IN_LATEX)) for own in row)
        return " & ".join(re.sub(r"^-(?=[\d.]+$)", "$-$", own) for own in cells) + r" \\"

    return "\n".join([
        rf"\begin{{tabular}}{{l{'c' * (len(head) - 1)}}}",
        *(r"\toprule", line(head), r"\midrule", *map(line, body), r"\midrule", *map(line, foot)),
        r"\bottomrule",
        rf"\multicolumn{{{len(head)}}}{{l}}{{\footnotesize {note}}}",
        r"\end{tabular}",
    ])  # fmt: skip


def _markdown(head: list[str], body: Rows, foot: Rows, note: str) -> str:
    def line(row: list[str]) -> str:
        cells = (re.sub(r"[\\`*_\[\]|$~]", r"\\\g<0>", " ".join(own.split())) for own in row)
        return f"| {' | '.join(html.escape(own, quote=False) for own in cells)} |"

    rule = "|:--|" + "--:|" * (len(head) - 1)
    return "\n".join([line(head), rule, *map(line, body + foot), "", note])


def _html(head: list[str], body: Rows, foot: Rows, note: str) -> str:
    def part(name: str, rows: Rows, cell: str = "td") -> list[str]:
        lines = ("".join(f"<{cell}>{html.escape(own)}</{cell}>" for own in row) for row in rows)
        return [f"<{name}>", *(f"<tr>{own}</tr>" for own in lines), f"</{name}>"]

    parts = [*part("thead", [head], "th"), *part("tbody", body), *part("tfoot", foot)]
    return "\n".join(["<table>", f"<caption>{note}</caption>", *parts, "</table>"])


_WRITERS: dict[str, Callable[[list[str], Rows, Rows, str], str]] = {
    "latex": _latex,
    "markdown": _markdown,
    "html": _html,
}
