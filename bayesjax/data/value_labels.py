"""The value labels of Stata and SPSS files, and the numbers behind them."""

import re
from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from bayesjax.data.labels import is_negation, words_of
from bayesjax.errors import counted, listing

# The entry of a frame's `attrs` with {column: {label: number}}.
STORED = "stored_numbers"
_NO_ANSWER = (
    r"missing( value| data)?|refus(ed|al|es)?( to answer)?|(don.?t|do not|does not) know|unknown"
    r"|inapplicable|does not apply|no (answer|response|data)|(valid |legitimate )?skip(ped)?"
    r"|not (applicable|available|asked|answered|ascertained|stated|reported|in universe)"
    r"|prefer not to (say|answer)|dk|rf|n[/.]?a\.?|niu|keine angabe|wei(ss|ß) nicht|verweigert"
    r"|trifft nicht zu|ne sait pas|no sabe|no contesta|não sabe"
)
# Beside these, "refused" is what happened, as to a loan.
_GRANTED = re.compile(r"grant|accept|approv|admit|consent|complete")
_AMOUNT = re.compile(r"\d|\b(or|and) (more|less|fewer|over|under|above|below|older|higher|lower)\b")
_SPARE_CODE = re.compile(r"9+[5-9]?(\.9+)?|([6-8])\2+")
# The pairs in which surveys code yes and no. Of 0 and 1, the 1 is the event whatever its label.
_YES_AND_NO = ({1, 2}, {1, 5})


def labelled(
    table: pd.DataFrame,
    sets: Mapping[Hashable, Mapping[float, str]],
    uses_labels: bool,
    keeps_codes: bool,
    remarks: list[str],
) -> pd.DataFrame:
    """Empty cells for the codes of missing values, and categories where labels name all others."""
    stored, emptied = {}, []
    for name, labels in sets.items():
        if table[name].dtype.kind not in "iuf":
            continue
        values = sorted(table[name].dropna().unique().tolist())
        codes = [] if keeps_codes else _missing_codes(values, labels)
        if (is_code := table[name].isin(codes)).any():
            quoted = listing((f"{c:.15g} ({labels[c]!r})" for c in codes if c in values), 3)
            emptied.append(f"{quoted} in {counted(is_code.sum(), 'row')} of {name!r}")
            table[name] = table[name].astype(float).mask(is_code)
        values = [value for value in values if value not in codes]
        answers = {code: label for code, label in labels.items() if code not in codes}
        categories = [answers[value] for value in values if value in answers]
        if uses_labels and values and len(set(categories)) == len(values):
            table[name] = pd.Categorical(table[name].map(answers), categories)
            numbers = _as_flag(answers)
            stored[str(name)] = {answers[value]: numbers.get(value, value) for value in values}
    if emptied:
        remarks.append(
            f"Codes for missing values were left empty: {listing(emptied, 10)}. To keep them as "
            "data, use keep_codes=True."
        )
    if stored:
        table.attrs[STORED] = stored
    return table


def _as_flag(labels: Mapping[float, str]) -> dict[float, int]:
    """Yes counts as 1 and no as 0, though a survey has them as 1 and 2. Other codes stay."""
    flags = {code: int(not is_negation(label)) for code, label in labels.items()}
    are_sexes = set(map(words_of, labels.values())) == {"f", "m"}
    return flags if set(flags) in _YES_AND_NO and sum(flags.values()) == 1 and not are_sexes else {}


def _missing_codes(values: list[float], labels: Mapping[float, str]) -> list[float]:
    """Known by their labels, or by lying apart from the answers as -9 and 999 do."""
    words = {code: words_of(label) for code, label in labels.items()}
    plain = [value for value in values if value not in labels]
    suspects = [code for code in words if re.search(rf"\b({_NO_ANSWER})\b", words[code])]
    answers = plain + [code for code in labels if code not in suspects]
    usual = plain or [code for code in answers if code >= 0]
    is_decision = any(_GRANTED.match(text) for text in words.values())

    def says_so(code: float) -> bool:
        if answers and (code < 0 or (_is_spare(code) and code > max(answers) + 1)):
            return True
        # Among the other codes, the whole label must say it, and leave two answers.
        parts = re.split(r"(?<=\w\w)\s*(?:[/,;]| or )\s*", words[code])
        is_event = is_decision and words[code].startswith("refus")
        says_only_that = all(re.fullmatch(_NO_ANSWER, part) for part in parts)
        return says_only_that and not is_event and (len(answers) > 1 or bool(plain))

    def lies_apart(code: float) -> bool:
        if not usual or _AMOUNT.search(words[code]) or _is_on_a_scale(code, answers, labels):
            return False
        if not plain:  # Among categories, 99 may be "other", and -1 the step below 0.
            negative = [value for value in answers if value < 0]
            return code < 0 and max(negative) < min(usual) - 1
        is_outside = code < min(plain) - 1 or code > max(plain) + 1
        return code < 0 <= min(plain) or (_is_spare(code) and is_outside)

    return [code for code in labels if (says_so if code in suspects else lies_apart)(code)]


def _is_spare(code: float) -> bool:
    """Whether it is of the kind that surveys set aside: 9, -99, 998 or 777."""
    return _SPARE_CODE.fullmatch(f"{abs(code):.15g}") is not None


def _is_on_a_scale(code: float, answers: list[float], labels: Mapping[float, str]) -> bool:
    """As -1 and -2 are on one whose top is a labelled 2, and 9 on one from a labelled 1."""
    top = max(answers)
    if code < 0:
        return top in labels and -top in labels and code >= -top
    return code == top == 9 and min(answers) == 1 and 1 in labels


def stored_numbers(column: pd.Series) -> pd.Series:
    """The numbers behind a column of value labels, or else the column as it is."""
    sets = column.attrs.get(STORED)
    if not sets or not isinstance(column.dtype, pd.CategoricalDtype):
        return column
    labels = set(column.cat.categories)
    # A column that was renamed is known by its labels.
    options = [sets[str(column.name)]] if str(column.name) in sets else list(sets.values())
    fits = [numbers for numbers in options if labels <= numbers.keys()]
    if not fits or any(other[label] != fits[0][label] for other in fits for label in labels):
        return column
    return column.astype(object).map(fits[0]).astype(np.float64)
