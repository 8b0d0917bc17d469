"""Gathering stored runs into boards. Datasets, protocols and tracks never share one."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from importlib.resources import files as package_files
from pathlib import Path

import pandas as pd

from bokehbench.errors import BokehError, log
from bokehbench.formats.results import ABLATION, CLEAN, Run, RunRecord, find_runs

BoardKey = tuple[str, int, str]  # dataset id, protocol, track


@dataclass(frozen=True)
class Entry:
    """One method on one board. Its rows may come from several folders, as those of a job array do."""

    runs: tuple[Run, ...]
    rows: pd.DataFrame
    shipped: bool

    @property
    def record(self) -> RunRecord:
        return self.runs[0].record

    def picture(self, scene: int, lens: int) -> Path | None:
        return next(filter(Path.exists, (run.picture(scene, lens) for run in self.runs)), None)


@dataclass(frozen=True)
class Board:
    name: str
    scenes: int
    entries: tuple[Entry, ...]

    @property
    def record(self) -> RunRecord:
        """For what all its entries share: dataset, lenses, protocol and track."""
        return self.entries[0].record

    @property
    def images(self) -> int:
        return self.scenes * self.record.lenses

    def complete(self) -> list[Entry]:
        return [entry for entry in self.entries if len(entry.rows) == self.images]


def published_folder() -> Path:
    return Path(str(package_files("bokehbench.published")))


def board_key(record: RunRecord) -> BoardKey:
    return record.dataset_id, record.protocol, record.track


def load_boards(roots: Sequence[Path], scenes: int | None = None, published: bool = True) -> list[Board]:
    """A board covers the most scenes that any of its methods was asked for, unless `scenes` says fewer."""
    own = _by_board(run for root in roots for run in find_runs(root))
    if not own:
        raise BokehError(f"{', '.join(map(str, roots))}: holds no results; `bokehbench score` makes them.")
    shipped = _by_board(find_runs(published_folder())) if published else {}
    boards = []
    for key, runs in own.items():
        entries = _entries(runs, shipped=False)
        count = max(run.record.scenes for entry in entries for run in entry.runs)
        count = min(count, scenes or count)
        names = {entry.record.method for entry in entries}
        joining = [run for run in shipped.get(key, []) if run.record.method not in names]
        if joining and (fewest := min(run.record.scenes for run in joining)) < count:
            log.warning(
                "%s: shipped rows cover %d scenes; --scenes %d ranks yours among them",
                runs[0].record.dataset,
                fewest,
                fewest,
            )
        entries = [replace(e, rows=e.rows[e.rows.scene < count]) for e in entries + _entries(joining, shipped=True)]
        boards.append(Board(entries[0].record.dataset, count, tuple(entries)))
    return _named(boards)


def _by_board(runs: Iterable[Run]) -> dict[BoardKey, list[Run]]:
    groups = defaultdict(list)
    for run in runs:
        groups[board_key(run.record)].append(run)
    return groups


def _entries(runs: list[Run], shipped: bool) -> list[Entry]:
    """Each method's latest version. Older ones stay on disk."""
    entries = []
    for method in sorted({run.record.method for run in runs}):
        versions = sorted(
            (run for run in runs if run.record.method == method),
            key=lambda run: run.record.time,
            reverse=True,
        )
        latest = tuple(run for run in versions if run.record.is_same_method(versions[0].record))
        if len(latest) < len(versions):
            log.info("%s on %s: showing the version scored last", method, versions[0].record.dataset)
        rows = pd.concat([run.table() for run in latest]).sort_values("lpips", kind="stable")  # an empty one last
        rows = rows.drop_duplicates(["scene", "lens"]).sort_values(["scene", "lens"], ignore_index=True)
        entries.append(Entry(latest, rows, shipped))
    return entries


def _named(boards: list[Board]) -> list[Board]:
    """In a fixed order, each under a name of its own."""
    uses = Counter(name for name, _, _ in {(board.name, *board_key(board.record)[:2]) for board in boards})
    named = []
    for board in boards:
        record = board.record
        details = [f"id {record.dataset_id[:8]}, protocol {record.protocol}"] * (uses[board.name] > 1)
        details += [record.track] * (record.track != CLEAN)
        named.append(replace(board, name=f"{board.name} ({', '.join(details)})" if details else board.name))
    return sorted(named, key=lambda b: (b.record.track != CLEAN, b.record.track == ABLATION, b.name))
