"""The one place that decides whether a method is the one whose rows are stored.

Stored rows are never moved or changed. A method that has changed starts a new revision beside them, so a wrong guess
costs time and no data.
"""

import secrets
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import torch

from bokehbench.base import files
from bokehbench.base.names import slug
from bokehbench.errors import BokehError, log
from bokehbench.formats.results import RECORD, Run, runs_among
from bokehbench.formats.rows import BoardKey, RunRecord
from bokehbench.formats.shards import Dataset
from bokehbench.harness.entries import Entry
from bokehbench.harness.inputs import Feed
from bokehbench.harness.method_entry import MethodEntry
from bokehbench.harness.probe import own_call
from bokehbench.harness.replay import replay
from bokehbench.harness.sources import recall_dataset, recall_results
from bokehbench.protocol.tracks import CLEAN, Track

_PROBE_ROUNDING = 2e-5
_UNCHECKED = (
    "{name}: nothing in these pictures' names says that they were made for the track {track}. Give `export` the flags "
    "that you give `score`, and name each picture by its id in lenses.csv; or if you are sure, add --made-for-track."
)

Place = tuple[str, BoardKey | None]  # a revision and one of its boards, or None for the user's other results folders
Findings = dict[Place, bool]  # whether the rows there are known to be the method's


def _place(run: Run) -> Place:
    return run.record.revision, run.record.board


@dataclass(frozen=True)
class Candidate:
    """A method that is about to be scored into `out`, with the record that it would get in an empty folder."""

    entry: Entry
    record: RunRecord
    dataset: Dataset
    feed: Feed
    out: Path

    def _namesakes(self, folder: Path) -> list[Run]:
        runs = runs_among(folder.glob(f"[!.]*/{slug(self.record.method)}-{'[0-9a-f]' * 12}*"))
        return [run for run in runs if run.record.identity[:2] == self.record.identity[:2]]

    def _stored(self, namesakes: list[Run]) -> dict[str, list[Run]]:
        """Return the runs that have this method's name and files, by their revision, with those of its board first.

        Only a user's code can depend on files that its fingerprint misses, so only it is compared across boards.
        """
        ours = self.record
        revisions = defaultdict(list)
        for run in sorted(namesakes, key=lambda run: run.record.board != ours.board):
            theirs = run.record
            if theirs.fingerprint == ours.fingerprint and (ours.origin == "code" or theirs.board == ours.board):
                revisions[theirs.revision].append(run)
        return revisions

    def compare(self, device: torch.device) -> Findings:
        """Run the method, and compare it with each stored run. One run that differs rules out its whole revision.

        The folders into which this user scored it lately count too, since they may be merged with this one.
        """
        stored = self._stored(self._namesakes(self.out))
        elsewhere = []
        for folder in recall_results(self.record):
            with suppress(BokehError, OSError):
                elsewhere += [] if folder == self.out.resolve() else [self._stored(self._namesakes(folder))]
        findings: Findings = {}
        for revision in {self.record.revision, *stored}:
            own = stored.get(revision, [])
            known = self._known_to_be_ours([*own, *(run for other in elsewhere for run in other[revision])], device)
            findings[revision, None] = known is not None
            findings |= {_place(run): run in (known or ()) for run in own}
        return findings

    def _known_to_be_ours(self, runs: list[Run], device: torch.device) -> list[Run] | None:
        """Return None if the method cannot have made one of these runs."""
        entry = self.entry
        if not isinstance(entry, MethodEntry):
            return runs
        probes = {probe for run in runs for probe in run.record.probes.items() if probe[0] in self.record.probes}
        if self.record.origin == "code" and not all(entry.gives(*probe, device, _PROBE_ROUNDING) for probe in probes):
            return None
        known = []
        for run in runs:
            is_alike = self._replayed(entry, run, device)
            if is_alike is False:
                return None
            if is_alike or self._is_vouched_for(run):
                known.append(run)
        return known

    def _replayed(self, entry: MethodEntry, run: Run, device: torch.device) -> bool | None:
        if run.record.board == self.record.board:
            return replay(entry, run, self.dataset, self.feed, device)
        is_this_set = run.record.dataset_id == self.record.dataset_id
        dataset = self.dataset if is_this_set else recall_dataset(run.record.dataset_id)
        if dataset is None:
            return None
        try:
            return replay(entry, run, dataset, Feed(Track.parse(run.record.track)), device)
        except BokehError:  # it once rendered that image
            return False

    def _is_vouched_for(self, run: Run) -> bool:
        """Return whether a run counts as this method's with no image to render again.

        A probe of its kind of input must have agreed.
        """
        given = own_call(Track.parse(run.record.track), bool(run.record.frames), run.record.card)
        shared = run.record.probes.keys() & self.record.probes.keys()
        return self.record.origin != "code" or any(call.startswith(given) for call in shared) or not run.by_scene()

    def open(self, findings: Findings) -> Run | None:
        """Go on with the latest revision of which every run is known to be this method's, or else start a new one.

        Returns None if another command has added a run since the findings were made.
        """
        with files.locked(self.out):
            namesakes = self._namesakes(self.out)
            stored = self._stored(namesakes)
            runs = [run for own in stored.values() for run in own]
            if not all(_place(run) in findings for run in runs):
                return None
            record = self._with_earlier_places([run.record for run in namesakes])
            record = record.model_copy(update={"revision": self._revision(stored, findings)})
            ours = [run for run in runs if run.record.board == record.board and findings[_place(run)]]
            if not (record.is_checked or ours or record.track == CLEAN):
                raise BokehError(_UNCHECKED.format(name=record.method, track=record.track))
            for run in ours:
                record = record.joined(run.record)
            folders = [run.folder for run in ours if run.record.revision == record.revision and run.has_its_folder]
            opened = Run(folders[0], record) if folders else Run.under(self.out, record)
            record.save(opened.folder / RECORD)
        for run in ours:  # two machines, or an earlier release, may have given one method several revisions
            if (run.folder, _place(run)) != (opened.folder, _place(opened)):
                for scene in run.scenes():
                    opened.add(scene)
        if stored and not any(findings[revision, None] for revision in stored):
            log.info("%s gives other pictures than before, so it is scored afresh; the old rows stay", record.method)
        return opened

    def _with_earlier_places(self, namesakes: list[RunRecord]) -> RunRecord:
        """Return the record, with the places where the method lay before it was moved or copied with its results.

        An edit then still replaces the old revision. Once the results know the method's present place, only the runs
        from there count, since another person's results may have been merged into them.
        """
        ours = self.record
        records = [theirs for theirs in namesakes if theirs.sources.keys() & ours.sources] or namesakes
        places = {
            source: place
            for theirs in records
            for source, place in theirs.relative_places.items()
            if place in ours.relative_places.values()
        }
        sources = dict.fromkeys([*places, *ours.sources], ours.time)
        return ours.model_copy(update={"sources": sources, "relative_places": places | ours.relative_places})

    def _revision(self, stored: dict[str, list[Run]], findings: Findings) -> str:
        times = {
            revision: max(run.record.time for run in runs)
            for revision, runs in stored.items()
            if all(findings[_place(run)] for run in runs)
        }
        if times:
            return max(times, key=times.__getitem__)
        first = self.record.revision
        return first if findings[first, None] and first not in stored else secrets.token_hex(8)
