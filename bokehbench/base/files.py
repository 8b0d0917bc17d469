"""Writing files so that nothing is lost or half-written, and naming them safely."""

import hashlib
import json
import os
import re
import stat
import time
import uuid
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path, PurePath
from typing import Any, BinaryIO

from filelock import FileLock

from bokehbench.errors import BokehError, log, some

fcntl: Any = import_module("fcntl") if os.name == "posix" else None

MAX_MEMBER_BYTES = 512 * 2**20
_UNHELD_SECONDS, _UNTOUCHED_SECONDS = 0.5, 3600  # a writer locks its file just after making it
_CLUTTER = {"__macosx", "thumbs.db", "desktop.ini"}


def cache_dir() -> Path:
    base = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    return Path(os.environ.get("BOKEHBENCH_CACHE") or base / "bokehbench")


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


def is_clutter(relative: PurePath) -> bool:
    """Hidden files, and what file managers leave behind."""
    return any(part.startswith(".") or part.lower() in _CLUTTER for part in relative.parts)


def walk(root: Path) -> list[Path]:
    """Every file under a folder but clutter, in an order that no file system changes.

    Linked folders are followed, and each real folder is read once: under its own name, if it has one here.
    """
    found, seen, plain, linked = list[Path](), set[Path](), [root], list[Path]()
    while plain or linked:
        folder = (plain or linked).pop(0)
        if folder.resolve() in seen:
            continue
        seen.add(folder.resolve())
        for path in sorted(folder.iterdir()):
            if is_clutter(PurePath(path.name)):
                continue
            if path.is_dir():
                (linked if path.is_symlink() else plain).append(path)
            elif path.is_file():
                found.append(path)
            elif path.is_symlink():
                log.warning("%s: a link that leads nowhere, so it is skipped", path)
    return sorted(found)


def refuse_foreign(folder: Path, what: str, patterns: Sequence[str] = ("*",)) -> None:
    """Refuse to start writing in a folder that already holds something."""
    if folder.exists() and not folder.is_dir():
        raise BokehError(f"{folder} is a file; give a folder for {what}.")
    names = sorted(p.name for pattern in patterns for p in folder.glob(pattern) if not is_clutter(PurePath(p.name)))
    if names:
        raise BokehError(f"{folder} holds other files ({some(names, 3)}); give an empty folder for {what}.")


def claim(folder: Path, what: str, patterns: Sequence[str] = ("*",)) -> None:
    """Mark a folder as holding `what`, so that only a rerun of the same job may replace files there."""
    marker = folder / ".bokehbench"
    if not (marker.is_file() and marker.read_text(encoding="utf-8") == what):
        refuse_foreign(folder, what, ("*",) if marker.exists() else patterns)
        write(marker, what)


def check_member(archive: object, name: str, size: int, regular: bool) -> None:
    """Refuse an archive member that could point outside the archive or exhaust memory."""
    if not regular or re.match(r"[/\\]|[A-Za-z]:", name) or ".." in re.split(r"[/\\]", name):
        raise BokehError(f"{archive}: member {name!r} is a link or points outside; pack plain files only.")
    if size > MAX_MEMBER_BYTES:
        raise BokehError(
            f"{archive}: member {name!r} is {size >> 20} MB, over the limit of {MAX_MEMBER_BYTES >> 20} MB."
        )


def read_member(archive: zipfile.ZipFile, name: str) -> bytes:
    member = archive.getinfo(name)
    check_member(archive.filename or "an archive", name, member.file_size, not stat.S_ISLNK(member.external_attr >> 16))
    return archive.read(member)


def sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def digest(*values: object) -> str:
    """A short stable hash of JSON values."""
    return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()[:16]


def slug(text: str) -> str:
    """A file name for any text. Different texts get different names, on case-blind systems too."""
    plain = re.sub(r"[^a-z0-9]+", "-", text.lower()).strip("-")[:48]
    return plain if plain == text else f"{plain or 'name'}_{digest(text)[:6]}"
