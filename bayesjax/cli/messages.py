"""The library's messages in the words of the command line, each shown once."""

import argparse
import re
import shlex
import sys
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from bayesjax.results.printout import Printout

_QUOTED = r"'[^']*'|\"[^\"]*\""
_VALUE = rf"{_QUOTED}|\[[^\]]*\]|True|False|None|-?\d+(?:\.\d+)?(?:e-?\d+)?"
# Names such as draws and lags are also plain words, and are arguments only in these places.
_AS_ARGUMENT = (
    r"(?:^(?=\w+ must)|(?<=[Rr]aise )|(?<=[Ll]ower )|(?<=warmup and )|(?<=Leave out )|(?<=`))"
)
# The library's pointer to an attribute, which a command's user cannot follow.
_ON_THE_ERROR = re.compile(r" This error's `fit` has [^.]*\.")


class Messages:
    """Writes to standard error for one command."""

    def __init__(self, command: argparse.ArgumentParser) -> None:
        self._flags = {
            action.dest: max(
                action.option_strings, key=lambda flag: "--no-" not in flag and len(flag)
            )
            for action in command._actions
            if action.option_strings and action.dest not in ("help", "progress")
        }
        self._shown: list[str] = []

    def error(self, error: Exception) -> None:
        """Show why the command stops."""
        message = self.with_flags(_ON_THE_ERROR.sub("", str(error)))
        print(f"bayesjax: error: {message}", file=sys.stderr)

    def warning(self, message: Warning | str, *_: Any, **__: Any) -> None:
        """In the place of `warnings.showwarning`."""
        if self._is_new(str(message)):
            print(f"bayesjax: warning: {self.with_flags(str(message))}", file=sys.stderr)

    def summary(self, printout: "Printout", shown: tuple[str, ...]) -> None:
        """Show a printed fit, without the lines that were warnings or are among `shown`."""
        self._shown += shown
        notes, remarks = (
            [self.with_flags(line) for line in lines if self._is_new(line)]
            for lines in (printout.notes, printout.remarks)
        )
        print(printout._replace(notes=notes, remarks=remarks).as_text(), file=sys.stderr)

    def with_flags(self, message: str) -> str:
        """transform='log' becomes --transform log. Quoted names and cells stay as they are."""
        if not self._flags:
            return message
        names = "|".join(self._flags)
        pattern = (
            rf"(?<!\w)(?:{_QUOTED})|pandas\.\w+\([^)]*\)"
            rf"|(?<![\w(/.-])(?P<set>{names})=(?:(?P<value>{_VALUE})|(?!\w))"
            rf"|(?:{_AS_ARGUMENT}|(?<![\w/.-])(?=[a-z]+_|warmup|thin\b))(?P<bare>{names})\b(?![./]\w)"
        )
        return re.sub(pattern, self._flag, message)

    def _flag(self, match: re.Match[str]) -> str:
        if (name := match["set"] or match["bare"]) is None:
            return match[0]
        flag, value = self._flags[name], match["value"]
        if value in (None, "True", "False"):
            return f"--no-{flag[2:]}" if value == "False" and "--no-" not in flag else flag
        words = [word[1:-1] for word in re.findall(_QUOTED, value)] or [value.lower()]
        return f"{flag} {shlex.join(words)}"

    def _is_new(self, message: str) -> bool:
        is_new = not any(message.removeprefix("Warning: ") in own for own in self._shown)
        self._shown.append(message)
        return is_new
