"""From the runs on one board to its contenders: one for each method, with its latest version's rows."""

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from bokehbench.base import files
from bokehbench.base.names import as_printed
from bokehbench.errors import log
from bokehbench.formats.results import Run, keyed_table
from bokehbench.formats.rows import OURS, RunRecord, SceneRows


class Found(NamedTuple):
    run: Run
    root: Path | None  # of the results that hold it; None for a shipped run

    def is_version_of(self, other: "Found") -> bool:
        """Of two runs of one name. Where nothing says that they are of one method, they are two."""
        ours, theirs = self.run.record, other.run.record
        if ours.is_same_method(theirs):
            return True
        if None in (self.root, other.root):  # nothing takes a published row's place
            return self.root == other.root
        if {ours.origin, theirs.origin} <= set(OURS):
            return True
        return self.root == other.root and ours.origin == theirs.origin and not ours.is_rival_of(theirs)


@dataclass(frozen=True)
class Contender:
    """One method on one board. Its rows may come from several folders, as those of a job array do."""

    name: str
    runs: tuple[Run, ...]  # the shipped one first, and then the latest
    rows: pd.DataFrame
    own_scenes: int  # the most that the user asked for; 0 if it is only shipped
    published: bool  # the package has its rows, wherever they were read

    @property
    def record(self) -> RunRecord:
        return self.runs[0].record

    @property
    def asked(self) -> int:
        return max(run.record.scenes for run in self.runs)

    @property
    def shipped(self) -> bool:
        return not self.own_scenes

    def picture(self, scene: int, lens: int) -> Path | None:
        return next(filter(Path.exists, (run.picture(scene, lens) for run in self.runs)), None)


def contenders_of(found: list[Found]) -> list[Contender]:
    """The user's, and then the shipped ones of other methods. Their rows have each score under its column's key."""
    by_name = dict[str, list[Found]]()
    for one in sorted(found, key=lambda one: (one.root is None, one.run.record.time), reverse=True):
        by_name.setdefault(as_printed(one.run.record.method), []).append(one)
    contenders = list[Contender]()
    for _, named in sorted(by_name.items()):
        methods: list[list[Found]] = []  # the versions of each method of this name
        for one in named:
            versions = next((versions for versions in methods if any(map(one.is_version_of, versions))), None)
            if versions is None:
                methods.append([one])
            else:
                versions.append(one)
        firsts = [versions[0] for versions in methods]
        labels = [
            one.run.record.method if len(methods) == 1 or not one.root else tagged(one.run.record) for one in firsts
        ]
        if len(methods) > 1:
            places = "; ".join(f"{label} is {one.run.place}" for label, one in zip(labels, firsts))
            log.warning("%d methods have one name; score with --name to choose others: %s", len(labels), places)
        contenders += map(_latest, methods, labels)
    return sorted(contenders, key=lambda contender: contender.shipped)


def tagged(record: RunRecord) -> str:
    return f"{record.method} ({files.digest(record.fingerprint, record.probe)[:6]})"


def _latest(versions: list[Found], label: str) -> Contender:
    """Older versions stay on disk. Where two runs have a value for one image, the earlier in the list counts."""
    newest = versions[0].run.record
    same = [one for one in versions if one.run.record.is_same_method(newest)]
    if len(same) < len(versions):
        log.info("%s on %s: showing the version scored last; --name keeps both", label, newest.dataset)
    scenes = dict[int, SceneRows]()
    for run in {one.run.folder.resolve(): one.run for one in same}.values():
        for found in run.scenes():
            scenes[found.scene] = scenes[found.scene].filled_from(found) if found.scene in scenes else found
    rows = keyed_table(found for _, found in sorted(scenes.items()))
    own_scenes = max((one.run.record.scenes for one in same if one.root), default=0)
    return Contender(label, tuple(one.run for one in same), rows, own_scenes, published=versions[0].root is None)
