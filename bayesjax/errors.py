"""The errors and warnings that users can catch, and helpers that word them."""

import contextlib
import contextvars
import difflib
import inspect
import math
import numbers
import os
import warnings
from collections.abc import Collection, Iterable, Iterator
from typing import Any

_IS_SILENCED = contextvars.ContextVar("is_silenced", default=False)


class DataError(ValueError):
    """The data cannot be used as given. The message names the cause and the remedy."""


class DataWarning(UserWarning):
    """Some data were left out or filled in, or do not suit the model. The message says which."""


class ConvergenceError(RuntimeError):
    """Chains, or a search, did not converge. The message says why, and `fit` has any draws."""

    def __init__(self, message: str, fit: Any = None) -> None:
        super().__init__(message)
        self.fit = fit


class ConvergenceWarning(UserWarning):
    """The draws may not represent the posterior. The message says what to try."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn from the first line outside this package, so that users see their own code."""
    if _IS_SILENCED.get():
        return
    ours = (os.path.dirname(__file__) + os.sep, contextlib.__file__)
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(ours):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextlib.contextmanager
def silenced() -> Iterator[None]:
    """Hold back our warnings, in this thread alone, during work that is about to be repeated."""
    token = _IS_SILENCED.set(True)
    try:
        yield
    finally:
        _IS_SILENCED.reset(token)


def listing(labels: Iterable[Any], most: int = 5) -> str:
    """The first few labels, and how many more there are."""
    texts = [str(label) for label in labels]
    shown = ", ".join(texts[:most])
    return shown if len(texts) <= most else f"{shown} and {len(texts) - most:,} more"


def counted(number: int, noun: str) -> str:
    """'1 row' or '1,200 rows'."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def suggestion(name: Any, known: Iterable[Any]) -> str:
    """A sentence that offers the nearest known name, or nothing."""
    by_lower_case = {str(option).lower(): option for option in known}
    nearest = difflib.get_close_matches(str(name).lower(), by_lower_case, n=1)
    return f" Did you mean {by_lower_case[nearest[0]]!r}?" if nearest else ""


def check_choice(argument: str, value: Any, options: Collection[str]) -> None:
    """Refuse a value that is not among the options."""
    if not isinstance(value, str) or value not in options:
        choices = ", ".join(map(repr, options))
        raise ValueError(
            f"{argument} must be one of {choices}, not {value!r}.{suggestion(value, options)}"
        )


def check_count(argument: str, value: Any, least: int) -> None:
    """Refuse anything but a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{argument} must be a whole number of at least {least}, not {value!r}.")


def check_finite(argument: str, value: Any) -> None:
    """Refuse anything but a finite number."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise ValueError(f"{argument} must be a finite number, not {value!r}.")


def check_flag(argument: str, value: Any) -> None:
    """Refuse anything but True or False."""
    if value not in (True, False):
        raise ValueError(f"{argument} must be True or False, not {value!r}.")


def check_level(level: Any) -> None:
    """Refuse anything but the probability of an interval."""
    if not isinstance(level, numbers.Real) or not 0 < float(level) < 1:
        raise ValueError(f"level must be between 0 and 1, such as 0.9, not {level!r}.")


def check_positive(argument: str, value: Any) -> None:
    """Refuse anything but a finite number above zero."""
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not real or not 0 < float(value) < float("inf"):
        raise ValueError(f"{argument} must be a positive number, not {value!r}.")


def check_stored_names(what: str, stored: Collection[str], expected: Collection[str]) -> None:
    """Refuse something stored whose parts are not exactly those that this release reads."""
    unknown = [name for name in stored if name not in expected]
    missing = [name for name in expected if name not in stored]
    faults = [f"has the unknown {listing(map(repr, unknown))}"] * bool(unknown)
    faults += [f"lacks {listing(map(repr, missing))}"] * bool(missing)
    if faults:
        raise DataError(
            f"The stored {what} {' and '.join(faults)}, so this release cannot read it. If a "
            "newer bayesjax wrote the file, upgrade. Otherwise use the release that wrote it, "
            "and report this as a bug."
        )
