"""Options that several commands share. One that is not given keeps the library's default."""

import argparse
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

FIT_OPTIONS = ("draws", "warmup", "chains", "seed", "thin", "progress", "dtype", "until_ess")


def add_sampling_options(parser: argparse.ArgumentParser) -> None:
    """The arguments of `fit`."""
    add = parser.add_argument_group("sampling").add_argument
    add("--draws", type=int, help="draws per chain (default: until they converge)")
    add(
        "--until-ess",
        type=float,
        metavar="ESS",
        help="go on until this effective sample size (default: 400, unless --draws is given)",
    )
    add("--warmup", type=int, help="burn-in iterations (default: 1000)")
    add("--chains", type=int, help="default: 4")
    add("--thin", type=int, help="keep one iteration in this many (default: 1)")
    add("--seed", type=int, help="default: 0")
    add("--dtype", help="float64 (default), or float32 for most GPUs")
    add("--quiet", dest="progress", action="store_false", help="no progress bar or summary")


def given(arguments: argparse.Namespace, names: Sequence[str]) -> dict[str, Any]:
    """Those of the named options that the user gave."""
    return {name: getattr(arguments, name) for name in names if name in arguments}


def fit_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """The sampling options. Without --draws a fit goes on until it has converged."""
    return given(arguments, FIT_OPTIONS)


def path(text: str) -> Path:
    """Shells leave the ~ of --output=~/file as it is."""
    return Path(text).expanduser()


def check_outputs(outputs: Iterable[Path], inputs: Iterable[Path] = ()) -> None:
    """Refuse an output that cannot be written, or that is an input or another output."""
    from bayesjax.io.files import check_writable

    taken = dict.fromkeys(inputs, "also an input")
    for output in outputs:
        check_writable(output)
        for other, role in taken.items():
            if _is_same_file(output, other):
                raise ValueError(
                    f"{output} is {role}, and would be overwritten. Name another file."
                )
        taken[output] = "named for two outputs"


def _is_same_file(first: Path, second: Path) -> bool:
    """Names that differ only in case may become one file, as they do on macOS and Windows."""
    if first.exists() or second.exists():
        return first.is_file() and second.is_file() and first.samefile(second)
    return str(first.resolve()).casefold() == str(second.resolve()).casefold()


def check_figure(output: Path) -> None:
    """Refuse a name whose ending is no format of a figure."""
    from matplotlib.backend_bases import FigureCanvasBase

    if output.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise ValueError(f"Cannot write {output}: its name must end in .png, .pdf or .svg.")


def save_figure(figure: Any, output: Path) -> None:
    """Write the whole file or, on failure, leave what was there."""
    from bayesjax.io.files import replacing

    with replacing(output) as draft:
        figure.savefig(draft, dpi=100, format=output.suffix[1:].lower())
