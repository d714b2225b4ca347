"""Options that several commands share. One that is not given keeps the library's default."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

FIT_OPTIONS = ("draws", "warmup", "chains", "seed", "thin", "progress", "dtype")


def add_sampling_options(parser: argparse.ArgumentParser) -> None:
    """The arguments of `fit`."""
    add = parser.add_argument_group("sampling").add_argument
    add("--draws", type=int, help="draws per chain (default: 1000)")
    add("--warmup", type=int, help="sweeps to discard first (default: 1000)")
    add("--chains", type=int, help="default: 4")
    add("--thin", type=int, help="keep one sweep in this many (default: 1)")
    add("--seed", type=int, help="default: 0")
    add("--dtype", help="float64 (default), or float32 for most GPUs")
    add("--quiet", dest="progress", action="store_false", help="no progress bar or summary")


def given(arguments: argparse.Namespace, names: Sequence[str]) -> dict[str, Any]:
    """Those of the named options that the user gave."""
    return {name: getattr(arguments, name) for name in names if name in arguments}


def path(text: str) -> Path:
    """Shells leave the ~ of --output=~/file as it is."""
    return Path(text).expanduser()


def check_writable(output: Path, *inputs: Path) -> None:
    """Refuse an output that cannot be written, or that is one of the inputs."""
    from bayesjax.data import files

    files.check_writable(output)
    if any(output.resolve() == other.resolve() for other in inputs):
        raise ValueError(f"{output} is also an input, and would be overwritten. Name another file.")
