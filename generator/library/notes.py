"""Examining each of a user's files once, and keeping what was learned in the cache.

The notes on one folder are a file of JSON lines, `[name, stamp, facts]`. A line is added as soon as its file has been
examined, so a run that is killed loses nothing. The notes only save time: whatever is missing is examined again.
"""

import json
import os
from collections.abc import Callable, Generator, Mapping
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass
from multiprocessing.pool import ThreadPool
from pathlib import Path
from typing import Any, TextIO

from filelock import FileLock, Timeout

from bokehbench.base import files
from bokehbench.base.folders import cache_dir
from bokehbench.base.hashes import digest
from bokehbench.base.progress import progress
from bokehbench.base.resources import visible_cores
from bokehbench.errors import BokehError, describe, log

Facts = dict[str, Any]
_MOST_THREADS = 16  # each one holds a whole picture
_MOST_NAMED = 20


def stamp_of(*paths: Path) -> str:
    """Return text that changes when any of these files does. A copy may keep its size and mtime, but not its ctime."""
    return " ".join(f"{stat.st_size}-{stat.st_mtime_ns}-{stat.st_ctime_ns}" for stat in map(os.stat, paths))


def refuse_faults(faults: Mapping[str, str], root: Path) -> None:
    """Name the files that could not be read, all at once."""
    lines = [faults[name] for name in sorted(faults)]
    if len(lines) > _MOST_NAMED:
        rest = (
            f"and {len(lines) - _MOST_NAMED} more; `bokehbench assets preview {root} --out sheet.png` names them all."
        )
        lines[_MOST_NAMED:] = [rest]
    if lines:
        raise BokehError("\n".join(lines))


@dataclass(frozen=True)
class Notes:
    root: Path
    what: str  # such as "backgrounds"
    reading: str  # whatever else decides the facts, such as the reader's version

    @property
    def path(self) -> Path:
        return cache_dir() / "library" / f"{self.what}-{digest(str(self.root.resolve()), self.reading)}.jsonl"

    def learn(
        self, stamps: Mapping[str, str], examine: Callable[[str], Facts], threads: int = _MOST_THREADS
    ) -> tuple[dict[str, Facts], dict[str, str]]:
        """Return the facts of the files that `stamps` names, and the faults of those that cannot be read.

        If several processes open one folder at once, as the ranks of a training run do, one of them examines it.
        """
        known = self._read(stamps)
        faults: dict[str, str] = {}
        if len(known) == len(stamps):
            return known, faults
        with ExitStack() as stack:
            journal: TextIO | None = None
            try:
                stack.enter_context(self._lock())
                known = self._read(stamps)
                files.write(self.path, "".join(_line(name, stamps[name], facts) for name, facts in known.items()))
                journal = stack.enter_context(self.path.open("a", encoding="ascii"))
            except (OSError, NotImplementedError) as error:  # some file systems have no locks
                self._warn_not_kept(error)
            unknown = [name for name in stamps if name not in known]
            results = stack.enter_context(closing(_in_threads(examine, unknown, threads)))
            for name, result in progress(results, len(unknown), f"examining {self.what}") if unknown else ():
                if isinstance(result, BokehError):
                    faults[name] = str(result)
                    continue
                known[name] = result
                if journal:
                    journal = self._add(journal, _line(name, stamps[name], result))
        return known, faults

    def forget(self) -> None:
        with suppress(OSError):
            self.path.unlink()

    def _read(self, stamps: Mapping[str, str]) -> dict[str, Facts]:
        known = {}
        with suppress(OSError), self.path.open(encoding="ascii", errors="replace") as lines:
            for line in lines:
                with suppress(ValueError, TypeError):  # a line that a kill cut short
                    name, stamp, facts = json.loads(line)
                    if stamps.get(name) == stamp:
                        known[name] = facts
        return known

    def _lock(self) -> Any:
        self.path.parent.mkdir(parents=True, exist_ok=True)
        lock = FileLock(self.path.with_suffix(".lock"))
        try:
            return lock.acquire(timeout=1)
        except Timeout:
            log.info("%s: waiting for another process, which is examining its %s", self.root, self.what)
            return lock.acquire()

    def _add(self, journal: TextIO, line: str) -> TextIO | None:
        """Return the journal, or None once it can take no more, as on a full disk."""
        try:
            journal.write(line)
            journal.flush()
        except OSError as error:
            self._warn_not_kept(error)
            with suppress(OSError):
                journal.close()
            return None
        return journal

    def _warn_not_kept(self, error: Exception) -> None:
        log.warning(
            "the cache cannot be written (%s), so these %s will be examined again next time; "
            "set BOKEHBENCH_CACHE to a folder that you can write in",
            describe(error),
            self.what,
        )


def _line(name: str, stamp: str, facts: Facts) -> str:
    return json.dumps([name, stamp, facts]) + "\n"


def _in_threads(
    examine: Callable[[str], Facts], names: list[str], most: int
) -> Generator[tuple[str, Facts | BokehError], None, None]:
    """Decode in threads, which use every core since decoders release the GIL.

    Unlike processes, they start in a loader's worker.
    """

    def attempt(name: str) -> tuple[str, Facts | BokehError]:
        try:
            return name, examine(name)
        except BokehError as error:
            return name, BokehError(str(error))  # without the traceback, which would keep the picture in memory

    # OMP_NUM_THREADS is no limit here: torchrun sets it to 1, and the other ranks' cores are idle meanwhile.
    pool = ThreadPool(min(visible_cores(), most))
    try:
        yield from pool.imap_unordered(attempt, names)
    finally:
        pool.terminate()
        pool.join()
