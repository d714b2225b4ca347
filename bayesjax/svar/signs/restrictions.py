"""A user's signs, zeros and narrative, checked and reduced to places among variables and shocks."""

from collections.abc import Iterable, Mapping
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from bayesjax.data.frames import as_names
from bayesjax.data.labels import short
from bayesjax.errors import DataError, check_choice, check_count, counted, listing, suggestion
from bayesjax.svar.series import Series
from bayesjax.svar.signs.narrative import Dominant, ShockSign, rows_of
from bayesjax.svar.signs.table import read_signs
from bayesjax.svar.var_fit import shock_names

LONG_RUN = -1  # in the place of a horizon


class Restrictions(NamedTuple):
    """Those beyond one table of signs at one list of horizons. Rows are those of the equations."""

    horizons: tuple[tuple[int, ...], ...] = ()  # of each shock's signs, where they differ
    zeros: tuple[tuple[int, int, int], ...] = ()  # (shock, variable, horizon)
    shock_signs: tuple[tuple[int, int, int], ...] = ()  # (shock, row, sign)
    # (shock, variable, first row, last row, whether it is overwhelming)
    dominant: tuple[tuple[int, int, int, int, bool], ...] = ()
    turned: tuple[tuple[int, int], ...] = ()  # (shock, variable): an impact that is made positive

    @property
    def rows(self) -> list[int]:
        """Those whose shocks the narrative speaks of."""
        spans = [row for _, _, first, last, _ in self.dominant for row in range(first, last + 1)]
        return sorted({*spans, *(row for _, row, _ in self.shock_signs)})

    @property
    def has_weights(self) -> bool:
        """Signs of shocks alone are as likely under any parameters, and need none."""
        return bool(self.zeros or self.dominant)

    def zeros_in_words(self, series: Series, shocks: list[str]) -> list[str]:
        """One phrase for each."""
        return [
            f"a {shocks[shock]!r} shock does not move {series.variables[variable]!r} "
            + ("in the long run" if horizon == LONG_RUN else f"at horizon {horizon}")
            for shock, variable, horizon in self.zeros
        ]

    def narrative_in_words(self, series: Series, shocks: list[str]) -> list[str]:
        """One phrase for each sign of a shock, and then for each dominance."""
        labels = list(map(short, series.labels())) if self.rows else []
        signs = [
            f"the {shocks[shock]!r} shock is {'positive' if sign > 0 else 'negative'} in "
            + labels[row]
            for shock, row, sign in self.shock_signs
        ]
        return signs + [
            f"the {shocks[shock]!r} shock {'overwhelms the others in' if is_sum else 'dominates'} "
            f"{series.variables[variable]!r} in {labels[a]}" + f" to {labels[b]}" * (b > a)
            for shock, variable, a, b, is_sum in self.dominant
        ]


def read_restrictions(
    series: Series, signs: Any, horizons: Any, zeros: Any, narrative: Any
) -> tuple[list[str], np.ndarray, list[int], Restrictions]:
    """The shocks, their (variable, shock) signs, all horizons that have signs, and the rest."""
    variables = series.variables
    table, named = read_signs(signs, variables, has_zeros=zeros is not None)
    if not isinstance(zeros, Mapping | None):
        raise DataError(
            "zeros must be {shock: [variables]} for zeros on impact, or "
            "{shock: {variable: horizon}}, where a horizon may be 'long-run'."
        )
    zeros = {str(shock): cells for shock, cells in (zeros or {}).items()}
    narrative = list(as_names(narrative or ()))
    if not all(isinstance(own, ShockSign | Dominant) for own in narrative):
        raise ValueError("narrative must be a list of bayesjax.svar.ShockSign and Dominant.")
    if not (table.any() or zeros or narrative):
        raise DataError("signs restricts nothing. Put '+' or '-' in at least one cell.")
    for name in [*zeros, *(str(own.shock) for own in narrative)]:
        if name not in named and len(named) == len(variables):
            raise DataError(
                f"{name!r} would be one shock more than there are variables. The others are "
                f"{listing(map(repr, named), 12)}.{suggestion(name, named)}"
            )
        named += [name] * (name not in named)
    others = [f"other {number + 1}" for number in range(len(variables) - len(named))]
    shocks = shock_names(named + others, series)
    table = np.pad(table, [(0, 0), (0, len(shocks) - table.shape[1])])
    signed = np.flatnonzero(table.any(axis=0)).tolist()
    by_shock = _horizons_by_shock(horizons, shocks, signed)
    union = sorted({horizon for shock in signed for horizon in by_shock[shock]}) or [0]
    found = Restrictions(
        tuple(by_shock) if len({by_shock[shock] for shock in signed}) > 1 else (),
        _zeros(zeros, variables, shocks),
        *_narrative(narrative, series, shocks),
    )
    for place, (shock, variable, horizon) in enumerate(found.zeros):
        if table[variable, shock] and horizon in by_shock[shock]:
            raise DataError(
                f"zeros says that {found.zeros_in_words(series, shocks)[place]}, where signs gives "
                "it a sign. Drop one, or list the horizons of that shock's signs."
            )
    kinds = (found.zeros, found.shock_signs, found.dominant)
    rules = [
        [{rule[1:] for rule in kind if rule[0] == at} for kind in kinds]
        for at in range(len(shocks))
    ]
    for i, j in combinations(signed, 2):
        has_like_signs = (table[:, i] == table[:, j]).all() or (table[:, i] == -table[:, j]).all()
        if has_like_signs and by_shock[i] == by_shock[j] and rules[i] == rules[j]:
            raise DataError(
                f"The shocks {shocks[i]!r} and {shocks[j]!r} have the same signs, or just the "
                "opposite ones, so nothing tells them apart. Add a sign on which they differ, or "
                "leave one of them out."
            )
    return shocks, table, union, found._replace(turned=_turned(found, table, len(named)))


def _horizons_by_shock(horizons: Any, shocks: list[str], signed: list[int]) -> list[tuple]:
    if not isinstance(horizons, Mapping):
        return [_horizons(horizons)] * len(shocks)
    given = {str(shock): listed for shock, listed in horizons.items()}
    for name in given:
        check_choice("A shock in horizons", name, [shocks[place] for place in signed])
    return [_horizons(given.get(shock, 0)) for shock in shocks]


def _horizons(given: Any) -> tuple[int, ...]:
    """A number h means 0 to h."""
    listed: Any = as_names(given)
    for horizon in listed or [given]:
        check_count("horizons", horizon, 0)
    return tuple(sorted(set(map(int, listed))) if isinstance(given, Iterable) else range(given + 1))


def _zeros(zeros: dict[str, Any], variables: list[str], shocks: list[str]) -> tuple:
    found = set()
    for shock, cells in zeros.items():
        timed = cells if isinstance(cells, Mapping) else dict.fromkeys(as_names(cells), 0)
        for variable, when in timed.items():
            check_choice(f"A variable in zeros[{shock!r}]", str(variable), variables)
            horizons: Any = [None] if when is None else as_names(when)
            for horizon in horizons:
                if horizon != "long-run":
                    check_count("A horizon in zeros, unless 'long-run',", horizon, 0)
                horizon = LONG_RUN if horizon == "long-run" else int(horizon)
                found.add((shocks.index(shock), variables.index(str(variable)), horizon))
    counts = np.bincount(np.array([own[0] for own in found], int), minlength=len(shocks))
    for rank, shock in enumerate(np.argsort(-counts, kind="stable"), 1):
        if counts[shock] > len(shocks) - rank:
            raise DataError(
                f"The shock {shocks[shock]!r} has {counted(counts[shock], 'zero')}, which would "
                f"restrict the reduced form too. With {counted(len(shocks), 'variable')}, the "
                f"shock with the most zeros may have {len(shocks) - 1}, and the limit falls by "
                "one for each further shock."
            )
    return tuple(sorted(found))


def _narrative(narrative: list[Any], series: Series, shocks: list[str]) -> tuple[Any, Any]:
    signs: dict[tuple[int, int], int] = {}
    dominant = []
    for own in narrative:
        shock, (first, last) = shocks.index(str(own.shock)), rows_of(own.date, series)
        if isinstance(own, Dominant):
            check_choice("The variable of Dominant", str(own.variable), series.variables)
            variable = series.variables.index(str(own.variable))
            dominant.append((shock, variable, first, last, bool(own.overwhelming)))
            continue
        sign = 1 if own.sign == "+" else -1
        if any(signs.setdefault((shock, row), sign) != sign for row in range(first, last + 1)):
            raise DataError(f"narrative gives the {own.shock!r} shock both signs in {own.date}.")
    return tuple((*cell, sign) for cell, sign in signs.items()), tuple(dominant)


def _turned(found: Restrictions, table: np.ndarray, named: int) -> tuple[tuple[int, int], ...]:
    """A shock with no sign is known only up to its sign, which would blur all of its results."""
    size, turned = len(table), []
    for shock in range(size if found.zeros and named == size - 1 else named):
        is_signed = table[:, shock].any() or shock in [own[0] for own in found.shock_signs]
        is_restricted = shock >= named or shock in [own[0] for own in found.zeros + found.dominant]
        if is_restricted and not is_signed:
            dominated = [own[1] for own in found.dominant if own[0] == shock]
            free = [v for v in [*dominated, *range(size)] if (shock, v, 0) not in found.zeros]
            turned.append((shock, free[0]))
    return tuple(turned)
