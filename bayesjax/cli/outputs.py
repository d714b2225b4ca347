"""The files that a command writes: checked before any work, and written whole or not at all."""

import argparse
import contextlib
import io
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from bayesjax.cli.flags import given
from bayesjax.io.files import check_writable, write_whole
from bayesjax.io.writing import check_table_name


def check_outputs(arguments: argparse.Namespace) -> None:
    """Refuse an output that cannot be written, or that is an input or another output."""
    taken = given(arguments, ["file", "future", "update"])
    outputs = given(arguments, ["output", "plot", "save", "checkpoint"])
    for flag, output in outputs.items():
        check_writable(output)
        for other, file in taken.items():
            if _is_same_file(output, file) and (flag, other) != ("save", "update"):
                role = "named for two outputs" if other in outputs else "also an input"
                raise ValueError(
                    f"{output} is {role}, and would be overwritten. Name another file."
                )
        taken[flag] = output
    if "output" in outputs:
        check_table_name(arguments.output)
    if "plot" in outputs:
        from matplotlib.backend_bases import FigureCanvasBase

        if (plot := arguments.plot).suffix[1:].lower() not in FigureCanvasBase.filetypes:
            raise ValueError(f"Cannot write {plot}: its name must end in .png, .pdf or .svg.")


def _is_same_file(first: Path, second: Path) -> bool:
    """Names that differ only in case may become one file, as they do on macOS and Windows."""
    if first.exists() or second.exists():
        return first.is_file() and second.is_file() and first.samefile(second)
    return str(first.resolve()).casefold() == str(second.resolve()).casefold()


@contextlib.contextmanager
def drawing(output: Path, width: float, height: float) -> Iterator[Any]:
    """A figure of so many inches, which is then written to `output`."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(width, height), layout="constrained")
    yield figure
    content = io.BytesIO()
    figure.savefig(content, dpi=100, format=output.suffix[1:].lower())
    write_whole(output, content.getbuffer())
