"""Reading a user's folder, and making sure that one is ours to write in."""

import os
from collections import deque
from collections.abc import Sequence
from operator import attrgetter
from pathlib import Path, PurePath

from bokehbench.base import files
from bokehbench.errors import BokehError, log, some

_CLUTTER = {"__macosx", "thumbs.db", "desktop.ini", "@eadir", "@recycle", "#recycle", "$recycle.bin"}


def cache_dir() -> Path:
    base = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    return Path(os.environ.get("BOKEHBENCH_CACHE") or base / "bokehbench")


def is_clutter(relative: PurePath) -> bool:
    """Return whether a file is hidden, or is one that file managers and file servers leave behind."""
    return any(map(_is_clutter_name, relative.parts))


def _is_clutter_name(name: str) -> bool:
    return name.startswith(".") or name.lower() in _CLUTTER


def walk(root: Path) -> list[Path]:
    """List every file under a folder but clutter, in an order that no file system changes.

    Linked folders are followed, and each real folder is read once: under its own name, if it has one here.
    """
    found, seen, plain, linked = list[Path](), set[Path](), deque([root]), deque[Path]()
    while plain or linked:
        folder = (plain or linked).popleft()
        if folder.resolve() in seen:
            continue
        seen.add(folder.resolve())
        with os.scandir(folder) as listing:  # its entries know their type, which spares a call to the disk for each
            entries = sorted((entry for entry in listing if not _is_clutter_name(entry.name)), key=attrgetter("name"))
        for entry in entries:
            path = folder / entry.name
            target = path if entry.is_symlink() else entry
            if target.is_dir():
                (linked if entry.is_symlink() else plain).append(path)
            elif target.is_file():
                found.append(path)
            elif entry.is_symlink():
                log.warning("%s: a link that leads nowhere, so it is skipped", path)
    return sorted(found, key=attrgetter("parts"))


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
        files.write(marker, what)
