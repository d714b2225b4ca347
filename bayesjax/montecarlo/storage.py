"""A study's folder: `study.json` with its settings, and one Parquet file per finished batch.

Each file is written atomically, so a kill at any moment leaves a valid folder.
"""

import importlib.metadata
import json
import os
import platform
import uuid
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from bayesjax.errors import DataError, listing, warn
from bayesjax.io.files import write_whole
from bayesjax.montecarlo.identity import differences
from bayesjax.montecarlo.users_code import edits
from bayesjax.provenance import VERSION

FORMAT = 1
MANIFEST = "study.json"
REPLICATION, ERROR = "replication", "error"


class Batch(NamedTuple):
    """The rows of some replications, and what produced them."""

    rows: pd.DataFrame
    seconds: float
    versions: dict[str, str]


@cache
def versions() -> dict[str, str]:
    """The software whose version can change the draws."""
    libraries = {name: importlib.metadata.version(name) for name in ("jax", "numpy", "scipy")}
    return {"bayesjax": VERSION, "python": platform.python_version(), **libraries}


def read_results(folder: str | os.PathLike[str]) -> pd.DataFrame:
    """Every replication stored in a study's folder, in order, whether or not the study is done.

    Args:
        folder: The `out` of `Study.run`.

    Returns:
        The rows, as `Study.run` returns them. Their `attrs` have the study's `settings` and the
        `versions` that began it.

    Raises:
        DataError: If the folder holds no study, or a damaged one.
    """
    folder = Path(folder).expanduser()
    manifest = _read_manifest(folder)
    frames = [_read_batch(path) for path in sorted(folder.glob("batch-*.parquet"))]
    results = pd.DataFrame({REPLICATION: pd.Series(dtype="int64"), ERROR: pd.Series(dtype="str")})
    if frames:
        # A replication is stored twice if it failed and was tried again, or if two runs overlapped.
        rows = pd.concat(frames, keys=range(len(frames))).sort_values(
            ERROR, na_position="first", kind="stable"
        )
        source = pd.Series(rows.index.get_level_values(0), rows.index)
        chosen = rows[source == source.groupby(rows[REPLICATION]).transform("first")]
        results = (
            chosen.sort_values(REPLICATION, kind="stable").reset_index(drop=True).infer_objects()
        )
        results[ERROR] = results.pop(ERROR)
        # Beside a failed replication's empty cells, booleans would be objects, and ~True is -2.
        for name, column in results.items():
            if column.dtype == object and pd.api.types.infer_dtype(column) == "boolean":
                results[name] = results[name].astype("boolean")
    results.attrs = {name: manifest[name] for name in ("settings", "versions")}
    return results


class Folder:
    """A folder that belongs to one study. Nothing is written until a batch has finished."""

    def __init__(
        self, path: Path, settings: dict[str, Any], code: dict[str, Any], accept_edits: bool
    ) -> None:
        self._path, self._code, self._accept_edits = path, code, accept_edits
        self._manifest = {"format": FORMAT, "settings": settings, "versions": versions()}
        if path.exists() and not path.is_dir():
            raise DataError(f"{path} is a file. Name a folder for the study.")
        path.mkdir(parents=True, exist_ok=True)
        if (path / MANIFEST).exists():
            self._check_study(stored := _read_manifest(path))
            if changed := differences(stored["versions"], versions()):
                warn(
                    f"{path} was begun with other software ({'; '.join(changed)}), so new "
                    "replications may differ from those of an unbroken run.",
                    UserWarning,
                )
        elif any(not entry.name.startswith(".") for entry in path.iterdir()):
            raise DataError(
                f"{path} holds other files and no {MANIFEST}. Use a new or empty folder."
            )

    def finished(self) -> set[int]:
        """The replications that need not run again."""
        if not (self._path / MANIFEST).exists():
            return set()
        results = read_results(self._path)
        return set(results.loc[results[ERROR].isna(), REPLICATION])

    def add(self, batch: Batch) -> None:
        """Store a batch, with the settings and the versions of the worker that ran it."""
        is_new = not (self._path / MANIFEST).exists()
        stored = self._manifest if is_new else _read_manifest(self._path)
        self._check_study(stored)  # Another run may have begun the folder.
        if stored.get("code") != self._code:
            manifest = json.dumps(stored | {"code": self._code}, indent=2) + "\n"
            write_whole(self._path / MANIFEST, manifest.encode())
        table = pa.Table.from_pandas(batch.rows, preserve_index=False)
        about = self._manifest | {"versions": batch.versions, "seconds": batch.seconds}
        table = table.replace_schema_metadata(
            {**table.schema.metadata, "bayesjax": json.dumps(about)}
        )
        name = f"batch-{batch.rows[REPLICATION].min():07}-{uuid.uuid4().hex[:8]}.parquet"
        content = pa.BufferOutputStream()
        pq.write_table(table, content)
        write_whole(self._path / name, content.getvalue())

    def _check_study(self, stored: dict[str, Any]) -> None:
        if changed := differences(stored["settings"], self._manifest["settings"]):
            raise DataError(
                f"{self._path} holds a study with different settings: {'; '.join(changed)}. "
                "Use its settings, or another folder."
            )
        edited = edits(stored.get("code", self._code), self._code)
        if edited and not self._accept_edits and self.finished():
            raise DataError(
                f"{self._path} holds results from before an edit to {listing(map(repr, edited))}, "
                "or from another version of Python, so old and new results could be mixed. Use "
                "another folder. If the stored results still hold, pass accept_edits=True."
            )


def _read_manifest(folder: Path) -> dict[str, Any]:
    try:
        manifest = json.loads((folder / MANIFEST).read_text())
        is_newer = manifest["format"] > FORMAT
        if not is_newer and not {"settings", "versions"} <= set(manifest):
            raise KeyError("settings")
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise DataError(
            f"{folder} is not a study's folder: {MANIFEST} is missing or damaged."
        ) from error
    if is_newer:
        raise DataError(
            f"{folder} has format {manifest['format']}, and this bayesjax reads up to {FORMAT}. "
            "Upgrade bayesjax."
        )
    return manifest


def _read_batch(path: Path) -> pd.DataFrame:
    try:
        return pq.ParquetFile(path).read().to_pandas()
    except (OSError, pa.ArrowException) as error:
        raise DataError(
            f"{path} is damaged. Delete it, and run the study again to redo it."
        ) from error
