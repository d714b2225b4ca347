"""Writing files so that a failure or a kill never leaves half of one."""

import contextlib
import io
import os
import re
import sys
import time
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

DRAFT, SETTLING_SECONDS = ".bayesjax-draft-", 5


def check_writable(path: str | os.PathLike[str]) -> Path:
    """Fail before long work rather than after it."""
    path = Path(path).expanduser()
    if path.is_dir():
        raise ValueError(f"Cannot write {path}: it is a folder. Name a file.")
    if not path.parent.is_dir():
        raise ValueError(f"Cannot write {path}: the folder {path.parent} does not exist.")
    if not os.access(path if path.exists() else path.parent, os.W_OK):
        raise ValueError(f"Cannot write {path}: permission is denied. Name another place.")
    return path


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A hidden path to write to, which takes the place of `path` once it is safely on disk."""
    target = path.resolve()
    draft = target.with_name(f"{DRAFT}{uuid.uuid4().hex[:8]}-{target.name[-50:]}")
    try:
        _remove_abandoned_drafts(target)
        with draft.open("xb") as held:
            _lock(held)
            yield draft
            os.fsync(held.fileno())
            if sys.platform == "win32":  # It cannot move a file that is open.
                held.close()
            draft.replace(target)
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else str(error)
        raise OSError(error.errno, reason, str(path)) from error
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def _lock(file: IO[bytes]) -> bool:
    """Whether nobody else holds the file. The lock ends with its process, however that ends."""
    if sys.platform == "win32":  # It does not let an open file be removed.
        return True
    import fcntl

    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        return False
    return True


def _remove_abandoned_drafts(target: Path) -> None:
    """Those of processes that were killed. Earlier releases named them after the target alone."""
    older = re.compile(rf"\.[0-9a-f]{{8}}-{re.escape(target.name)}")
    for path in target.parent.glob(".*"):
        if path.name.startswith(DRAFT) or older.fullmatch(path.name):
            with contextlib.suppress(OSError):
                with path.open("rb") as file:
                    status, is_free = path.stat(), _lock(file)
                # A new draft is empty and free for an instant.
                if is_free and (status.st_size or time.time() - status.st_mtime > SETTLING_SECONDS):
                    path.unlink()


class Unfailing(io.RawIOBase):
    """A file for a library that crashes if a write fails, as HDF5 does.

    After a failure the library goes on in memory, and `check` raises the error.
    """

    def __init__(self, path: Path) -> None:
        self._file: Any = path.open("rb+", buffering=0)
        self._error: BaseException | None = None

    def check(self) -> None:
        """Raise any error that there was."""
        if self._error is not None:
            raise self._error

    def write(self, content: Any) -> int:
        place, left = self.tell(), memoryview(content).cast("B")
        try:
            while len(left):
                left = left[self._file.write(left) :]
        except OSError as error:
            self._go_on_in_memory(error, place)
            self._file.write(content)
        return self.tell() - place

    def truncate(self, size: int | None = None) -> int:
        try:
            return self._file.truncate(size)
        except OSError as error:
            self._go_on_in_memory(error, self.tell())
            return size or 0

    def readinto(self, buffer: Any) -> int:
        return self._file.readinto(buffer)

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        return self._file.seek(offset, whence)

    def close(self) -> None:
        self._file.close()
        super().close()

    def _go_on_in_memory(self, error: OSError, place: int) -> None:
        with self._file as failed:
            failed.seek(0)
            self._file, self._error = io.BytesIO(failed.readall()), error
        self._file.seek(place)
