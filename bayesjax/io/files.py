"""Writing files so that a failure or a kill never leaves half of one."""

import contextlib
import os
import shutil
import stat
import sys
import time
import uuid
from functools import partial
from pathlib import Path

DRAFT = ".bayesjax-draft-"
ABANDONED_SECONDS = 3600  # A draft that is this old was left by a process that was killed.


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


def write_whole(path: Path, content: bytes | memoryview, is_private: bool = False) -> None:
    """Write a hidden draft, which takes the place of `path` once it is safely on disk.

    It has the permissions of the file that it replaces, or its owner's alone if it `is_private`.
    """
    if path.exists() and not path.is_file():  # A pipe or a device cannot be replaced.
        path.write_bytes(content)
        return
    target = path.resolve()
    draft = target.with_name(f"{DRAFT}{uuid.uuid4().hex[:8]}-{target.name[-50:]}")
    for other in target.parent.glob(f"{DRAFT}*"):
        with contextlib.suppress(OSError):
            if time.time() - other.stat().st_mtime > ABANDONED_SECONDS:
                other.unlink()
    inherits = target.exists() and not is_private
    mode = 0o600 if inherits or is_private else 0o666
    try:
        with open(draft, "xb", opener=partial(os.open, mode=mode)) as file:
            if inherits:
                _copy_permissions(target, draft)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error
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
            os.utime(draft)
        else:  # The draft's group gets no more than everybody had.
            others = status.st_mode & stat.S_IRWXO
            draft.chmod(status.st_mode & (stat.S_IRWXU | others << 3 | others))
