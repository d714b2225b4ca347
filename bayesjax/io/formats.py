"""Knows a file's format by its first bytes, and unpacks those that are compressed."""

import bz2
import contextlib
import gzip
import lzma
import re
import tarfile
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any

from bayesjax.data.memory import check_memory, memory_limit
from bayesjax.errors import DataError, listing

_SIGNATURES = {
    rb"PK\x03\x04": "zip",
    rb"\xd0\xcf\x11\xe0": "workbook",
    rb"PAR1": "parquet",
    rb"ARROW1": "feather",
    rb"<stata_dta>": "stata",
    rb"\$FL[23]": "spss",
    rb"\0{12}\xc2\xea\x81\x60": "sas",
    rb"HEADER RECORD\*+LIB": "sas transport",
    rb"(?:\xef\xbb\xbf)?\s*(?:\[\s*[\[{]|\{\s*\")": "json",
    rb"\x1f\x8b": "gzip",
    rb"BZh[1-9]1AY": "bzip2",
    rb"\xfd7zXZ": "xz",
    rb"\x28\xb5\x2f\xfd": "zstd",
    rb"\x04\x22\x4d\x18": "lz4",
    rb"(?s:.{257})ustar[\0 ]": "tar",
}
_BY_ENDING = {".dta": "stata", ".parquet": "parquet", ".json": "json", ".por": "spss portable"}
_OTHERS = {
    rb"%PDF": "a PDF document",
    rb"(?i:(?:\xef\xbb\xbf)?\s*<(?:!doctype html|html|table))": "a web page (HTML)",
    rb"(?:\xef\xbb\xbf)?\s*<\?xml": "an XML file",
    rb"RD[AXB][23]\n|[XB]\n\0\0\0[\x02\x03]": "R's own format (.rds or .RData)",
    rb"\x89HDF|CDF[\x01\x02\x05]": "an HDF5 or netCDF file, such as a fit for bayesjax.load",
    rb"SQLite format 3": "an SQLite database",
    rb"(?s:.{8})DUCK": "a DuckDB database",
    rb"\0\x01\0\0Standard (?:Jet|ACE)": "an Access database",
    rb"MATLAB \d": "a MATLAB file",
    rb"New MicroTSP|EViews File": "an EViews workfile",
    rb"\x80[\x02-\x05]": "a Python pickle, which could run code",
    rb"\x93NUMPY": "a NumPy array",
    rb"7z\xbc\xaf": "a 7-Zip archive",
    rb"Rar!\x1a": "a RAR archive",
    rb"\0\0\x27\x0a": "a shapefile",
    rb"\x03[\0-\xff][\x01-\x0c][\x01-\x1f]": "a dBase table (.dbf)",
    rb"ORC[\0-\x1f]|Obj\x01": "an ORC or Avro file",
    rb"\{\\rtf": "a rich-text document",
}
_DOCUMENTS = {"word/document.xml": "a Word document", "Index/Document.iwa": "an Apple Numbers file"}
_OF_A_WORKBOOK = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
_BESIDE_THE_DATA = re.compile(
    r"(?i)(metadata|readme|licen[cs]e|codebook).*|.*\.(pdf|md|docx?|html?|do|r|py|png)"
)
# Reading takes at most about this many bytes of memory per byte of the uncompressed file.
MEMORY_PER_BYTE = {"text": 40, "json": 40, "parquet": 4}
_USUAL_MEMORY, _MOST_LAYERS, _BLOCK = 10, 4, 2**24


def _by_arrow(path: Path, codec: str) -> Any:
    import pyarrow

    return pyarrow.input_stream(path, compression=codec)


_DECOMPRESSORS: dict[str, Callable[[Path], Any]] = {
    "gzip": gzip.open,
    "bzip2": bz2.open,
    "xz": lzma.open,
    "zstd": partial(_by_arrow, codec="zstd"),
    "lz4": partial(_by_arrow, codec="lz4"),
}


@contextlib.contextmanager
def unpacked(
    path: Path, member: str | None, remarks: list[str]
) -> Iterator[tuple[Path, str, str | None]]:
    """The file inside any archives, its format, and `member` if no archive had a use for it."""
    with contextlib.ExitStack() as stack:
        for _ in range(_MOST_LAYERS):
            if (kind := _kind(path)) in _DECOMPRESSORS:
                name, source = path.stem, _DECOMPRESSORS[kind](path)
            elif kind in ("zip", "tar"):
                files = _members(path, kind, stack)
                name = _chosen(list(files), member, remarks)
                source, member = files[name](), None if member in (name, _base(name)) else member
            else:
                check_size(_size(path, kind), kind)
                yield path, kind, member
                return
            folder = stack.enter_context(tempfile.TemporaryDirectory())
            # Only the ending is kept, so that a member's name cannot lead out of the folder.
            path = Path(folder, "table" + "".join(re.findall(r"\.\w{1,9}", _base(name))[-2:]))
            with source, path.open("wb") as target:
                for block in blocks(source, "parquet"):
                    target.write(block)
    raise DataError("It holds one archive inside another, many times over. Unpack it first.")


def blocks(file: Any, kind: str) -> Iterator[bytes]:
    """A stream's bytes, with a refusal once they are too many to be read as `kind`."""
    size, most = 0, memory_limit() / MEMORY_PER_BYTE[kind]
    while size <= most and (block := file.read(_BLOCK)):
        size += len(block)
        yield block
    if size > most:
        check_size(size, "text")


def check_size(size: int, kind: str) -> None:
    """Refuse a file that would not fit in memory."""
    remedy = "Keep only the columns that you need" + ", or save it as Parquet" * (kind != "parquet")
    check_memory(size * MEMORY_PER_BYTE.get(kind, _USUAL_MEMORY), "Reading it", f"{remedy}.")


def _kind(path: Path) -> str:
    if path.is_fifo() or path.is_char_device():  # These can be read only once.
        return "text"
    with path.open("rb") as file:
        start = file.read(512)
    # A column's name can begin like a binary format.
    is_text = (
        not re.search(rb"[\0-\x08\x0e-\x1f]", start) and re.search(rb"[\n\r]", start) is not None
    )

    def begins(mark: bytes) -> bool:
        return re.match(mark, start) is not None and not (
            is_text and re.match(rb"(?!RD[AXB])[\w$]", start)
        )

    marked = (kind for signature, kind in _SIGNATURES.items() if begins(signature))
    kind = next(marked, _BY_ENDING.get(path.suffix.lower(), "text"))
    others = [name for mark, name in _OTHERS.items() if kind == "text" and begins(mark)]
    if kind == "zip":
        with zipfile.ZipFile(path) as archive:
            names = set(archive.namelist())
        others = [_DOCUMENTS[name] for name in names & _DOCUMENTS.keys()]
        kind = "workbook" if names & _OF_A_WORKBOOK else kind
    if others:
        raise DataError(f"It is {others[0]}. Export the table as CSV, .xlsx, .dta or .parquet.")
    return kind


def _size(path: Path, kind: str) -> int:
    if kind == "workbook" and zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            return sum(member.file_size for member in archive.infolist())
    if kind == "parquet":
        from pyarrow.parquet import read_metadata

        return 8 * (about := read_metadata(path)).num_rows * about.num_columns
    return path.stat().st_size


def _members(path: Path, kind: str, stack: contextlib.ExitStack) -> dict[str, Callable[[], Any]]:
    """How to open each file of an archive, leaving out those that macOS adds."""
    files: dict[str, Callable[[], Any]]
    if kind == "zip":
        archive = stack.enter_context(zipfile.ZipFile(path))
        files = {m.filename: partial(archive.open, m) for m in archive.infolist() if not m.is_dir()}
    else:
        tape = stack.enter_context(tarfile.TarFile(path))
        files = {m.name: partial(tape.extractfile, m) for m in tape if m.isfile()}
    return {name: files[name] for name in files if not _base(name).startswith(".")}


def _chosen(names: list[str], wanted: str | None, remarks: list[str]) -> str:
    if named := [name for name in names if wanted in (name, _base(name))]:
        tables = named
    else:
        tables = [name for name in names if not _BESIDE_THE_DATA.fullmatch(_base(name))] or names
    if not tables:
        raise DataError("It is an empty archive.")
    if len(tables) > 1:
        raise DataError(
            f"It holds several files. Pick one with sheet=: {listing(map(repr, tables), 12)}."
        )
    if not named and (others := [repr(name) for name in names if name not in tables]):
        remarks.append(f"Read {tables[0]!r}, and left out {listing(others)}.")
    return tables[0]


def _base(name: str) -> str:
    return PurePosixPath(name.replace("\\", "/")).name
