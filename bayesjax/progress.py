"""Progress on standard error: a bar in a terminal or a notebook, and a few lines in a log."""

import sys
import time
from typing import Any, Self

# A log gets a line for each such share of the work, unless the last line is recent.
PARTS, LEAST_SECONDS = 5, 5.0


class Progress:
    """Of `total` steps, which are called `unit` in the plural."""

    def __init__(
        self, total: int, unit: str, is_shown: bool, label: str = "", done: int = 0
    ) -> None:
        self._total, self._unit, self._label, self._done = total, unit, label, done
        self._began = self._written = time.perf_counter()
        self._part, self._bar = PARTS * done // max(total, 1), self._bar_if(is_shown)
        self._writes_lines = is_shown and self._bar is None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def update(self, steps: int = 1) -> None:
        """Count more steps as done."""
        self._done += steps
        if self._bar is not None:
            self._bar.update(steps)
        now, part = time.perf_counter(), PARTS * self._done // max(self._total, 1)
        if part > self._part and (part == PARTS or now > self._written + LEAST_SECONDS):
            self._part, self._written = part, now
            self._write(
                f"{self._done:,} of {self._total:,} {self._unit} in {now - self._began:.0f} s"
            )

    def relabel(self, label: str) -> None:
        """Say what is being worked on."""
        self._label = label
        if self._bar is not None:
            self._bar.set_description(label)

    def pause(self, why: str) -> None:
        """Say why nothing moves for now."""
        self._write(why)
        if self._bar is not None:
            self._bar.set_postfix_str(why)

    def resume(self) -> None:
        """Leave the wait out of the rate."""
        if self._bar is not None:
            self._bar.set_postfix_str("", refresh=False)
            self._bar.unpause()

    def _write(self, text: str) -> None:
        if self._writes_lines:
            print(f"{self._label}: {text}" if self._label else text, file=sys.stderr, flush=True)

    def _bar_if(self, is_shown: bool) -> Any:
        if not (is_shown and _redraws_lines()):
            return None
        # The text bar also updates in place in a notebook, and needs no widget extension there.
        from tqdm import tqdm

        return tqdm(total=self._total, initial=self._done, desc=self._label, unit=f" {self._unit}")


def _redraws_lines() -> bool:
    is_notebook = type(sys.stderr).__module__.startswith(("ipykernel", "marimo"))
    return is_notebook or (hasattr(sys.stderr, "isatty") and sys.stderr.isatty())
