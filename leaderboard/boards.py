"""Gathering stored runs into boards. Datasets, protocols and tracks never share one."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from bokehbench.base import files
from bokehbench.errors import BokehError, log
from bokehbench.formats.results import ABLATION, CLEAN, Run, RunRecord, find_runs
from bokehbench.leaderboard.official import FULL_SCENES, LITE_SCENES, published_folder

BoardKey = tuple[str, int, str]  # dataset id, protocol, track


@dataclass(frozen=True)
class Entry:
    """One method on one board. Its rows may come from several folders, as those of a job array do."""

    runs: tuple[Run, ...]
    rows: pd.DataFrame
    shipped: bool
    published: bool = False  # its rows are the package's, wherever they were read

    @property
    def record(self) -> RunRecord:
        return self.runs[0].record

    @property
    def asked(self) -> int:
        return max(run.record.scenes for run in self.runs)

    def picture(self, scene: int, lens: int) -> Path | None:
        return next(filter(Path.exists, (run.picture(scene, lens) for run in self.runs)), None)


@dataclass(frozen=True)
class Board:
    name: str
    scenes: int
    entries: tuple[Entry, ...]
    beside_longer: bool = False  # the lite board of a test set that also has a longer one here

    @property
    def record(self) -> RunRecord:
        """For what all its entries share: dataset, lenses, protocol and track."""
        return self.entries[0].record

    @property
    def images(self) -> int:
        return self.scenes * self.record.lenses

    def complete(self) -> list[Entry]:
        return [entry for entry in self.entries if len(entry.rows) == self.images]


def board_key(record: RunRecord) -> BoardKey:
    return record.dataset_id, record.protocol, record.track


def load_boards(roots: Sequence[Path], scenes: int | None = None, published: bool = True) -> list[Board]:
    """A board covers the most scenes that any of its methods was asked for, unless `scenes` says fewer.

    A test set's board that is longer than the lite one gets that beside it, and leaves the lite rows to it.
    """
    found = [_Found(run, root.resolve()) for root in roots for run in find_runs(root)]
    if not found:
        raise BokehError(f"{', '.join(map(str, roots))}: holds no results; `bokehbench score` makes them.")
    shipped = _by_board(_Found(run, None) for run in find_runs(published_folder())) if published else {}
    boards = []
    for key, own in _by_board(found).items():
        stamps = {(one.run.record.fingerprint, one.run.record.time) for one in shipped.get(key, [])}
        entries = [
            replace(entry, published=(entry.record.fingerprint, entry.record.time) in stamps)
            for entry in _entries(own + shipped.get(key, []))
        ]
        count = max(entry.asked for entry in entries if not entry.shipped)
        count, name = min(count, scenes or count), own[0].run.record.dataset
        if key[0] in FULL_SCENES and count > LITE_SCENES:
            boards.append(replace(_cut(entries, LITE_SCENES), beside_longer=True))
            entries = [entry for entry in entries if entry.asked > LITE_SCENES]
        fewest = min((entry.asked for entry in entries if entry.shipped), default=count)
        if fewest < count:
            log.warning("%s: shipped rows cover %d scenes; --scenes %d ranks yours among them", name, fewest, fewest)
        boards.append(_cut(entries, count))
    return _named(boards)


def _cut(entries: list[Entry], scenes: int) -> Board:
    kept = tuple(replace(entry, rows=entry.rows[entry.rows.scene < scenes]) for entry in entries)
    return Board(entries[0].record.dataset, scenes, kept)


class _Found(NamedTuple):
    run: Run
    root: Path | None  # of the results that hold it; None for a shipped row

    def is_version_of(self, other: "_Found") -> bool:
        """Of two runs of one name. Where nothing says that they are of one method, they are two."""
        ours, theirs = self.run.record, other.run.record
        if ours.is_same_method(theirs) or {ours.origin, theirs.origin} <= {"built-in", "reference"}:
            return True
        return self.root == other.root and ours.origin == theirs.origin and not ours.is_rival_of(theirs)


def _by_board(found: Iterable[_Found]) -> dict[BoardKey, list[_Found]]:
    groups = defaultdict(list)
    for one in found:
        groups[board_key(one.run.record)].append(one)
    return groups


def _entries(found: list[_Found]) -> list[Entry]:
    """The user's entries, then the shipped ones of other methods."""
    entries: list[Entry] = []
    for name in sorted({one.run.record.method for one in found}):
        methods: list[list[_Found]] = []  # the versions of each method of this name, the user's latest first
        named = (one for one in found if one.run.record.method == name)
        for one in sorted(named, key=lambda one: (one.root is not None, one.run.record.time), reverse=True):
            versions = next((versions for versions in methods if any(map(one.is_version_of, versions))), None)
            if versions is None:
                methods.append([one])
            else:
                versions.append(one)
        labels = [name]
        if len(methods) > 1:
            labels = [f"{name} ({_tag(versions[0].run.record)})" for versions in methods]
            places = (f"{label} is {versions[0].run.folder}" for label, versions in zip(labels, methods))
            log.warning(
                "%d methods have one name; score with --name to choose others: %s", len(labels), "; ".join(places)
            )
        entries += map(_latest, methods, labels)
    return sorted(entries, key=lambda entry: entry.shipped)


def _tag(record: RunRecord) -> str:
    return files.digest(record.fingerprint, record.probe)[:6]


def _latest(versions: list[_Found], label: str) -> Entry:
    """Older versions stay on disk."""
    newest, shipped = versions[0].run.record, versions[0].root is None
    older = [one for one in versions if not one.run.record.is_same_method(newest)]
    if any(one.root is None for one in older) and not shipped:
        log.warning("%s on %s: your rows are not of the shipped version; score it again", label, newest.dataset)
    elif older:
        log.info("%s on %s: showing the version scored last; --name keeps both", label, newest.dataset)
    runs = [one.run for one in versions if one not in older and (one.root is None) == shipped]
    rows = pd.concat([run.table() for run in runs]).sort_values("lpips", kind="stable")  # an empty one last
    rows = rows.drop_duplicates(["scene", "lens"]).sort_values(["scene", "lens"], ignore_index=True)
    return Entry(tuple(Run(run.folder, run.record.model_copy(update={"method": label})) for run in runs), rows, shipped)


def _named(boards: list[Board]) -> list[Board]:
    """In a fixed order, each under a name of its own."""
    uses = Counter(name for name, _, _ in {(board.name, *board_key(board.record)[:2]) for board in boards})
    named = []
    for board in boards:
        record = board.record
        details = [f"id {record.dataset_id[:8]}, protocol {record.protocol}"] * (uses[board.name] > 1)
        details += [record.track] * (record.track != CLEAN)
        details += ["lite"] if board.beside_longer else []
        named.append(replace(board, name=f"{board.name} ({', '.join(details)})" if details else board.name))
    return sorted(named, key=lambda b: (b.record.track != CLEAN, b.record.track == ABLATION, b.beside_longer, b.name))
