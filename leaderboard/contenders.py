"""From stored runs to contenders: one for each method on each board, under a name that is its own on all of them."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Self

import pandas as pd

from bokehbench.base.hashes import digest
from bokehbench.base.names import as_printed
from bokehbench.errors import log
from bokehbench.formats.gaps import verdict
from bokehbench.formats.results import Run, keyed_table
from bokehbench.formats.rows import RunRecord, Scenes, Suspicion, conflicts, latest_times, merged
from bokehbench.protocol.measures import USUAL_COLUMNS
from bokehbench.protocol.tracks import Track

_PSNR = USUAL_COLUMNS[0].key


@dataclass(frozen=True)
class Contender:
    """One method's rows on one board. They may come from several folders, as those of a job array do."""

    name: str
    runs: tuple[Run, ...]  # the user's latest first, and the shipped one last
    scenes: Scenes
    own_scenes: int  # the most that the user asked for
    published: bool  # the package has these rows, wherever they were read
    suspicion: Suspicion | None

    @classmethod
    def of(cls, run: Run, is_shipped: bool = False) -> Self:
        scenes = run.by_scene()
        return cls(
            name=run.record.method,
            runs=(run,),
            scenes=scenes,
            own_scenes=0 if is_shipped else run.record.scenes,
            published=is_shipped,
            suspicion=verdict(scenes.values()),
        )

    @property
    def record(self) -> RunRecord:
        return self.runs[0].record

    @property
    def asked(self) -> int:
        return max(run.record.scenes for run in self.runs)

    @cached_property
    def rows(self) -> pd.DataFrame:
        """Each score is under its column's key."""
        return keyed_table(self.scenes.values())

    def picture(self, scene: int, lens: int) -> Path | None:
        return next(filter(Path.exists, (run.picture(scene, lens) for run in self.runs)), None)

    def joined(self, other: Self) -> Self:
        """Join another's rows to these. Where both have a value, this one's counts."""
        scenes = merged(self.scenes, other.scenes)
        return replace(
            self,
            runs=(*self.runs, *other.runs),
            scenes=scenes,
            own_scenes=max(self.own_scenes, other.own_scenes),
            published=self.published or other.published,
            suspicion=verdict(scenes.values()),
        )


def latest_runs(runs: Sequence[Run]) -> list[Run]:
    """Of the runs in one results folder, keep the revision that was asked for last from each source."""
    by_name = defaultdict[object, dict[str, list[RunRecord]]](lambda: defaultdict(list))
    for run in runs:
        *name, revision = run.record.identity
        by_name[tuple(name)][revision].append(run.record)
    kept = []
    for run in runs:
        record = run.record
        revisions = by_name[record.identity[:2]]
        rivals = [records for records in revisions.values() if any(_competes(other, record) for other in records)]
        times = latest_times(revisions[record.revision]) or {"": record.time}
        if not all(any(_is_later(rival, source, time) for rival in rivals) for source, time in times.items()):
            kept.append(run)
        elif any(other.board == record.board for rival in rivals for other in rival):
            note = "%s on %s: showing the revision scored last; to show both, give each its own `score --name`"
            log.info(note, record.method, record.dataset)
        else:
            log.warning(
                "%s has changed since it was scored on %s, so those rows are left out; score it there again (%s)",
                *(record.method, record.dataset, run.place),
            )
    return kept


def _competes(other: RunRecord, record: RunRecord) -> bool:
    """A new revision of a user's code takes the old one's place on every board, if `score` has compared them."""
    is_everywhere = other.is_checked and other.origin == "code"
    return other.revision != record.revision and (is_everywhere or other.board == record.board)


def _is_later(records: Sequence[RunRecord], source: str, time: str) -> bool:
    """Return whether one revision replaces another. A source that was not noted may have been any."""
    return any(
        when > time for place, when in latest_times(records).items() if place == source or not (place and source)
    )


def contenders_of(parts: Iterable[Contender]) -> list[Contender]:
    """Join the runs of each method on each board, and name them. Runs with conflicting scores are never joined."""
    groups = defaultdict[object, list[Contender]](list)
    for part in sorted(parts, key=lambda one: (not one.published, one.record.time), reverse=True):
        group = groups[part.record.board, part.record.identity]
        for number, contender in enumerate(group):
            if not conflicts(contender.scenes, part.scenes):
                group[number] = contender.joined(part)
                break
        else:
            group.append(part)
    everyone = [contender for group in groups.values() for contender in group]
    found = [_checked_for_reuse(contender, everyone) for contender in everyone]
    return sorted(_told_apart(found), key=lambda one: (not one.own_scenes, as_printed(one.name)))


def _told_apart(contenders: Sequence[Contender]) -> Iterable[Contender]:
    """Tag all but the published one of several methods that share a name, since tables join boards by name."""
    methods = defaultdict[tuple[tuple[str, ...], int], list[Contender]](list)
    seen = Counter[object]()
    for contender in sorted(contenders, key=lambda one: not one.published):
        record = contender.record
        place = record.board, record.identity_across_boards
        methods[record.identity_across_boards, seen[place]].append(contender)
        seen[place] += 1
    namesakes = Counter(identity[0] for identity, _ in methods)
    plain = set[str]()
    for (identity, number), own in methods.items():
        name = own[0].name
        if namesakes[identity[0]] > 1 and (identity[0] in plain or not own[0].published):
            name += f" ({digest(identity, number)[:6]})"
            note = "%s is %s: it differs from another method of its name; `score --name` gives it a name of its own"
            log.warning(note, name, own[0].runs[0].place)
        plain.add(identity[0])
        yield from (replace(contender, name=name) for contender in own)


def _checked_for_reuse(contender: Contender, everyone: Sequence[Contender]) -> Contender:
    """One set of pictures cannot have been made from the inputs of two tracks.

    They stay ranked on the track that `score` could check, or else on the one where they were scored first.
    """

    def claim(record: RunRecord) -> tuple[bool, str]:
        return not record.is_checked, record.time

    ours = contender.record
    for other in everyone if ours.origin == "predictions" else ():
        theirs = other.record
        if (theirs.origin, theirs.dataset_id) != (ours.origin, ours.dataset_id) or claim(theirs) > claim(ours):
            continue
        our_track, their_track = Track.parse(ours.track), Track.parse(theirs.track)
        if our_track == their_track or (not ours.card.needs_disparity and our_track.given == their_track.given):
            continue
        both = contender.rows.merge(other.rows, on=["scene", "lens"])
        is_reused = ours.fingerprint == theirs.fingerprint
        if is_reused or (f"{_PSNR}_x" in both and (both[f"{_PSNR}_x"] == both[f"{_PSNR}_y"]).mean() > 0.5):
            cause = (
                f"the same pictures are scored on the tracks {theirs.track} and {ours.track}; "
                "delete the rows of the track that they were not exported for"
            )
            return replace(contender, suspicion=Suspicion(cause=cause, is_proven=True))
    return contender
