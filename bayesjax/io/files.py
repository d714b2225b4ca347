"""Writing files so that a failure or a kill never leaves half of one."""

import contextlib
import io
import os
import shutil
import stat
import sys
import time
import uuid
from collections.abc import Iterator
from functools import partial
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
def replacing(path: Path, is_private: bool = False) -> Iterator[io.BufferedRandom]:
    """A hidden file to write to, which takes the place of `path` once it is safely on disk.

    It has the permissions of the file that it replaces, or its owner's alone if it `is_private`.
    Write through this object only: on an SMB share its lock shuts out every other descriptor.
    """
    target = path.resolve()
    draft = target.with_name(f"{DRAFT}{uuid.uuid4().hex[:8]}-{target.name[-50:]}")
    try:
        _remove_abandoned_drafts(target.parent)
        inherits = target.exists() and not is_private
        mode = 0o600 if inherits or is_private else 0o666
        with open(draft, "xb+", opener=partial(os.open, mode=mode)) as file:
            with contextlib.suppress(OSError):  # Some file systems have no locks.
                _lock(file, is_writer=True)
            if inherits:
                _copy_permissions(target, draft)
            yield file
            file.flush()
            os.fsync(file.fileno())
            if sys.platform == "win32":  # It cannot move a file that is open.
                file.close()
            draft.replace(target)
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else str(error)
        raise OSError(error.errno, reason, str(path)) from error
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def _copy_permissions(target: Path, draft: Path) -> None:
    """The owner, the group, the mode and any access list, as far as this user may set them."""
    status = target.stat()
    if sys.platform != "win32":
        with contextlib.suppress(OSError):
            os.chown(draft, -1, status.st_gid)
            os.chown(draft, status.st_uid, -1)
    with contextlib.suppress(OSError):  # Some file systems have no modes.
        if draft.stat().st_gid == status.st_gid:
            shutil.copystat(target, draft)
        else:  # The draft's group gets no more than everybody had.
            others = status.st_mode & stat.S_IRWXO
            draft.chmod(status.st_mode & (stat.S_IRWXU | others << 3 | others))


def _lock(file: IO[bytes], is_writer: bool) -> None:
    """Until the file is closed or its process ends. A reader gets OSError while it is written."""
    if sys.platform != "win32":  # It does not let an open file be removed anyway.
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX if is_writer else fcntl.LOCK_SH | fcntl.LOCK_NB)


def _remove_abandoned_drafts(folder: Path) -> None:
    """Those of processes that were killed."""
    for path in folder.glob(f"{DRAFT}*"):
        with contextlib.suppress(OSError):
            with path.open("rb") as file:
                status = path.stat()
                _lock(file, is_writer=False)
            # A new draft is empty and free for an instant.
            if status.st_size or time.time() - status.st_mtime > SETTLING_SECONDS:
                path.unlink()


class Unfailing(io.RawIOBase):
    """A file for a library that crashes if a write fails, as HDF5 does.

    After a failure the library goes on in memory, and `check` raises the error.
    """

    def __init__(self, file: io.BufferedRandom) -> None:
        self._file: Any = file.raw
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

    def _go_on_in_memory(self, error: OSError, place: int) -> None:
        self._file.seek(0)
        self._file = io.BytesIO(self._file.readall())
        self._error = error
        self._file.seek(place)
