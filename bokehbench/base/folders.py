"""Reading a user's folder, and making sure that one is ours to write in."""

import os
from collections.abc import Sequence
from pathlib import Path, PurePath

from bokehbench.base import files
from bokehbench.errors import BokehError, log, some

_CLUTTER = {"__macosx", "thumbs.db", "desktop.ini", "@eadir", "@recycle", "#recycle", "$recycle.bin"}


def cache_dir() -> Path:
    base = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    return Path(os.environ.get("BOKEHBENCH_CACHE") or base / "bokehbench")


def is_clutter(relative: PurePath) -> bool:
    """Hidden files, and what file managers and file servers leave behind."""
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
        files.write(marker, what)
