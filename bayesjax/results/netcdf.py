"""The file of a saved fit or a checkpoint.

It is netCDF. ArviZ's groups are there for other programs, and are never read back. The group
`bayesjax` holds the fit itself as two strings of bytes: a JSON manifest, and the arrays that it
refers to, end to end in little-endian C order. Each has a CRC-32.
"""

import io
import json
import math
import os
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bayesjax.data.memory import check_memory
from bayesjax.errors import DataError
from bayesjax.io.files import check_writable, write_whole
from bayesjax.provenance import VERSION
from bayesjax.resources import uninterrupted
from bayesjax.results.encoding import Types, decode, encode, rebuild
from bayesjax.results.migrations import FORMAT, migrate

GROUP = "bayesjax"
HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
PathLike = str | os.PathLike[str]


class Stored(NamedTuple):
    """A file's contents, not yet rebuilt."""

    format: int
    kind: str
    tree: Any
    arrays: list[np.ndarray]

    def contents(self, types: Types) -> dict[str, Any]:
        """The arguments that rebuild the fit."""
        return rebuild(migrate(self.kind, decode(self.tree, self.arrays), self.format), types)


def write(
    path: PathLike,
    kind: str,
    contents: dict[str, Any],
    types: Types,
    groups: dict[str, xr.Dataset],
) -> None:
    """Write the whole file or, on failure, leave what was there."""
    path = check_writable(path)
    arrays: list[np.ndarray] = []
    header = {"kind": kind, "tree": encode(contents, types, arrays)}
    # HDF5 crashes if a write fails, so it writes to memory. Its callbacks would swallow a Ctrl-C.
    content = io.BytesIO()
    uninterrupted(lambda: _write_into(content, header, arrays, groups))
    write_whole(path, content.getbuffer())


def _write_into(
    target: io.BytesIO,
    header: dict[str, Any],
    arrays: list[np.ndarray],
    groups: dict[str, xr.Dataset],
) -> None:
    import h5netcdf

    with h5netcdf.File(target, "w") as file:
        group = file.create_group(GROUP)
        store = _byte_variable(group, "arrays", sum(array.nbytes for array in arrays))
        index, start = [], 0
        for array in arrays:
            dtype = array.dtype.newbyteorder("<")
            raw = np.ascontiguousarray(array, dtype).reshape(-1).view(np.uint8)
            if raw.size:
                store[start : start + raw.size] = raw
            index.append([dtype.str, array.shape, zlib.crc32(raw.data)])
            start += raw.size
        manifest = json.dumps(header | {"arrays": index}).encode()
        _byte_variable(group, "manifest", len(manifest))[:] = np.frombuffer(manifest, np.uint8)
        group.attrs["manifest_crc"] = zlib.crc32(manifest)
        file.attrs.update(bayesjax_format=FORMAT, bayesjax_version=VERSION)
        for name, dataset in groups.items():
            own = xr.backends.H5NetCDFStore(file.create_group(name), mode="a")
            _with_text_labels(dataset).dump_to_store(own)


def read(path: PathLike) -> Stored:
    """The checked contents of a file that `write` made."""
    import h5py

    path = Path(path).expanduser()
    foreign = f"{path} is not a fit saved by bayesjax. Load a file that fit.save() wrote."
    try:
        with path.open("rb") as raw:
            signature = raw.read(len(HDF5_SIGNATURE))
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror or error}.") from error
    if not HDF5_SIGNATURE.startswith(signature):
        raise DataError(foreign)
    try:
        with h5py.File(path, "r") as file:
            if "bayesjax_format" not in file.attrs:
                raise DataError(foreign)
            if (found := np.ravel(file.attrs["bayesjax_format"])[0]) > FORMAT:
                raise DataError(
                    f"{path} has format {found}, from a newer bayesjax. This one, "
                    f"{VERSION}, reads up to format {FORMAT}. Upgrade bayesjax."
                )
            check_memory(file[GROUP]["arrays"].size, f"Loading {path}", "Use a larger machine.")
            return _read_group(file[GROUP], int(found))
    except DataError:
        raise
    except Exception as error:  # HDF5 fails in many ways on damaged bytes.
        raise DataError(
            f"{path} is truncated or damaged ({error}). Copy it again, or fit the model again."
        ) from error


def _read_group(group: Any, found: int) -> Stored:
    manifest = json.loads(
        _checked(group["manifest"][:], np.ravel(group.attrs["manifest_crc"])[0]).tobytes()
    )
    arrays, start = [], 0
    for dtype, shape, crc in manifest["arrays"]:
        stop = start + np.dtype(dtype).itemsize * math.prod(shape)
        arrays.append(_checked(group["arrays"][start:stop], crc).view(dtype).reshape(shape))
        start = stop
    return Stored(found, manifest["kind"], manifest["tree"], arrays)


def _checked(raw: np.ndarray, crc: int) -> np.ndarray:
    if zlib.crc32(raw.data) != crc:
        raise ValueError("a checksum does not match")
    return raw


def _byte_variable(group: Any, name: str, size: int) -> Any:
    group.dimensions[f"{name}_byte"] = size
    return group.create_variable(name, (f"{name}_byte",), np.uint8)


def _with_text_labels(dataset: xr.Dataset) -> xr.Dataset:
    """netCDF holds numbers, times and text; other labels become text."""
    texts = {
        name: (coord.dims, np.array([str(label) for label in coord.to_numpy()], dtype=str))
        for name, coord in dataset.coords.items()
        if not isinstance(coord.dtype, np.dtype) or coord.dtype.kind not in "biufmM"
    }
    return dataset.assign_coords(texts).assign_attrs(inference_library="bayesjax")
