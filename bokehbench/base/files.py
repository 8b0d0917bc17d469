"""Writing files so that nothing is lost or half-written."""

import os
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path
from typing import Any, BinaryIO

from filelock import FileLock

fcntl: Any = import_module("fcntl") if os.name == "posix" else None

_UNHELD_SECONDS, _UNTOUCHED_SECONDS = 0.5, 3600  # a writer locks its file just after making it


@contextmanager
def unpublished(path: Path) -> Iterator[tuple[BinaryIO, Callable[[], None]]]:
    """Open a hidden file, with a function that gives it the name `path` once it is whole and on disk."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")

    def publish() -> None:
        file.flush()
        os.fsync(file.fileno())
        if not fcntl:  # Windows cannot rename an open file
            file.close()
        partial.replace(path)

    try:
        with partial.open("wb") as file:
            _hold(file)
            yield file, publish
    except OSError as error:
        error.filename = str(path)
        raise
    finally:
        partial.unlink(missing_ok=True)


@contextmanager
def atomic(path: Path) -> Iterator[BinaryIO]:
    with unpublished(path) as (file, publish):
        yield file
        publish()


def _hold(file: BinaryIO) -> bool | None:
    """Lock an open file until it is closed, or its process dies. None if this file system has no locks."""
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except (OSError, AttributeError):
        return None
    return True


def sweep_partials(folder: Path) -> None:
    """Free the space that killed runs left behind. A live run holds its file, or at least touches it every hour."""
    for partial in folder.rglob(".*.partial"):
        with suppress(FileNotFoundError, PermissionError):  # in a shared folder, it may be another user's
            with partial.open("r+b") as file:
                is_free = _hold(file)
            patience = _UNTOUCHED_SECONDS if is_free is None else _UNHELD_SECONDS
            if is_free is not False and time.time() - partial.stat().st_mtime > patience:
                partial.unlink()  # once it is closed: NFS only renames a file that is open, and Windows refuses


def write(path: Path, content: bytes | str) -> None:
    with atomic(path) as file:
        file.write(content.encode() if isinstance(content, str) else content)


def locked(folder: Path) -> FileLock:
    """Serialise short updates of a folder between runs. The system frees the lock of a killed run."""
    folder.mkdir(parents=True, exist_ok=True)
    return FileLock(folder / ".lock")
