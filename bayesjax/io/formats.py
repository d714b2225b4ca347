"""Knows a file's format by its first bytes, and unpacks those that are compressed."""

import bz2
import gzip
import io
import lzma
import re
import tarfile
import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import PurePosixPath
from typing import IO, Any

import pyarrow
from pyarrow.parquet import read_metadata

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
_USUAL_MEMORY, _BLOCK = 10, 2**24
_DECOMPRESSORS: dict[str, Callable[[Any], Any]] = {
    "gzip": gzip.open,
    "bzip2": bz2.open,
    "xz": lzma.open,
    "zstd": partial(pyarrow.input_stream, compression="zstd"),
    "lz4": partial(pyarrow.input_stream, compression="lz4"),
}


def unpacked(
    file: IO[bytes], name: str, member: str | None, remarks: list[str]
) -> tuple[IO[bytes], str, str | None]:
    """The file inside any archives, its format, and `member` if no archive had a use for it."""
    kind = _kind(file, name)
    file.seek(0)
    if kind in _DECOMPRESSORS:
        inner = in_memory(_DECOMPRESSORS[kind](file))
        return unpacked(inner, PurePosixPath(name).stem, member, remarks)
    if kind in ("zip", "tar"):
        openers = _members(file, kind)
        name = _chosen(list(openers), member, remarks)
        unused = None if member in (name, _base(name)) else member
        return unpacked(in_memory(openers[name]()), name, unused, remarks)
    _check_size(_size(file, kind), kind)
    file.seek(0)
    return file, kind, member


def in_memory(stream: Any) -> io.BytesIO:
    """What can be read only once, with a refusal as soon as it is too long for any format."""
    content = io.BytesIO()
    while block := stream.read(_BLOCK):
        content.write(block)
        if content.tell() * min(MEMORY_PER_BYTE.values()) > memory_limit():
            _check_size(content.tell(), "text")
    content.seek(0)
    return content


def _check_size(size: int, kind: str) -> None:
    remedy = "Keep only the columns that you need" + ", or save it as Parquet" * (kind != "parquet")
    check_memory(size * MEMORY_PER_BYTE.get(kind, _USUAL_MEMORY), "Reading it", f"{remedy}.")


def _kind(file: IO[bytes], name: str) -> str:
    start = file.read(512)
    is_text = re.search(rb"[\n\r]", start) and not re.search(rb"[\0-\x08\x0e-\x1f]", start)
    if is_text and re.match(rb"(?!RD[AXB])[\w$]", start):
        start = b""  # A column's name can begin like a binary format.
    marked = (kind for signature, kind in _SIGNATURES.items() if re.match(signature, start))
    kind = next(marked, _BY_ENDING.get(PurePosixPath(name).suffix.lower(), "text"))
    others = [other for mark, other in _OTHERS.items() if kind == "text" and re.match(mark, start)]
    if kind == "zip":
        parts = set(zipfile.ZipFile(file).namelist())
        others = [_DOCUMENTS[part] for part in parts & _DOCUMENTS.keys()]
        kind = "workbook" if parts & _OF_A_WORKBOOK else kind
    if others:
        raise DataError(f"It is {others[0]}. Export the table as CSV, .xlsx, .dta or .parquet.")
    return kind


def _size(file: IO[bytes], kind: str) -> int:
    if kind == "workbook" and zipfile.is_zipfile(file):
        return sum(member.file_size for member in zipfile.ZipFile(file).infolist())
    if kind == "parquet":
        about = read_metadata(file)
        return 8 * about.num_rows * about.num_columns
    return file.seek(0, io.SEEK_END)


def _members(file: IO[bytes], kind: str) -> dict[str, Callable[[], Any]]:
    """How to open each file of an archive, leaving out those that macOS adds."""
    files: dict[str, Callable[[], Any]]
    if kind == "zip":
        archive = zipfile.ZipFile(file)
        files = {m.filename: partial(archive.open, m) for m in archive.infolist() if not m.is_dir()}
    else:
        tape = tarfile.TarFile(fileobj=file)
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
