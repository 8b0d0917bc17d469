"""Everything that `score` must run before the scenes: each method's trial, its replays, and the metrics' trials."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import bokehbench
from bokehbench.base.devices import pick_device
from bokehbench.base.names import as_printed
from bokehbench.errors import BokehError
from bokehbench.formats.rows import RunRecord, first_revision
from bokehbench.formats.shards import Dataset
from bokehbench.harness.entries import Description, Entry
from bokehbench.harness.inputs import Feed, frame_of
from bokehbench.harness.revisions import Candidate, Findings
from bokehbench.harness.user_metrics import choose_metrics
from bokehbench.harness.work import now
from bokehbench.methods.names import is_reserved
from bokehbench.protocol.measures import Column, Metric
from bokehbench.protocol.method import OURS
from bokehbench.protocol.regions import regions_with

_UNSEEDED = "It draws random numbers that cannot be seeded, so a rerun gives other scores."


class Examined(NamedTuple):
    metrics: list[Metric]
    columns: list[Column]
    candidates: list[Candidate]
    findings: list[Findings]  # of each candidate
    left_out: list[str]  # the methods that would ignore the dataset's aperture shapes


@dataclass(frozen=True)
class Examination:
    """The examination is one task, so that a worker can do it all where this process must stay off the GPU."""

    dataset: Dataset
    feed: Feed
    entries: Sequence[Entry]
    names: Sequence[str | None]  # that the user chose for them
    card: Path | None
    metrics: Sequence[Any]
    lpips: bool
    scenes: int
    out: Path | None
    device: str

    def __call__(self) -> Examined:
        dataset, feed = self.dataset, self.feed
        device = pick_device(self.device)
        for entry in self.entries:
            entry.start(device)
        metrics = choose_metrics(self.metrics, self.lpips, device, dataset, feed)
        columns = [column for metric in metrics for column in metric.columns(regions_with(dataset.manifest.regions))]
        descriptions = [entry.describe(dataset, feed, device, self.card) for entry in self.entries]
        if self.card and len(descriptions) > 1 and any(one.facts.origin != "code" for one in descriptions):
            raise BokehError("--card describes your own method; score the others in another command.")
        records = [self._record(description, name, columns) for description, name in zip(descriptions, self.names)]
        for name, count in Counter(as_printed(record.method) for record in records).items():
            if count > 1:
                raise BokehError(
                    f"two methods are named '{name}'; score one of them apart, with --name, "
                    "or give `evaluate` a dictionary from names to methods."
                )
        candidates, left_out = [], []
        for entry, record in zip(self.entries, records):
            if dataset.manifest.shaped and not record.card.apertures:
                left_out.append(record.method)
            else:
                candidates.append(Candidate(entry, record, dataset, feed, self.out or Path()))
        findings = [candidate.compare(device) if self.out else {} for candidate in candidates]
        return Examined(metrics, columns, candidates, findings, left_out)

    def _record(self, description: Description, name: str | None, columns: Sequence[Column]) -> RunRecord:
        manifest, facts = self.dataset.manifest, description.facts
        name = facts.name if name is None else name
        if not as_printed(name) or len(name) > 200 or not name.isprintable():
            raise BokehError(f"{name[:50]!r}: give a name of 1 to 200 printable characters.")
        is_own = facts.origin in OURS and as_printed(name) == facts.name
        if is_reserved(as_printed(name)) and not is_own:
            raise BokehError(f"'{as_printed(name)}' is a built-in method's name; give yours another with --name.")
        time = now()
        places = {description.source: description.place_from(self.out)} if self.out and description.place else {}
        return RunRecord(
            dataset=manifest.name,
            dataset_id=manifest.dataset_id,
            scenes=self.scenes,
            lenses=manifest.lenses,
            track=self.feed.name,
            method=name,
            origin=facts.origin,
            card=facts.card,
            weights=description.weights,
            fingerprint=description.fingerprint,
            revision=first_revision(facts.origin, description.fingerprint, description.probes),
            probes=description.probes,
            probe_spread=description.spread,
            release=bokehbench.__version__,
            time=time,
            sources={description.source: time},
            relative_places=places,
            is_checked=description.is_checked,
            columns=tuple(columns),
            rank_by=manifest.rank_by,
            fitted=manifest.fitted,
            lens_counts=manifest.lens_counts,
            generator_version=manifest.generator_version if manifest.fitted else 1,
            frame=frame_of(manifest),
            frames=manifest.frames,
            caution=_UNSEEDED if description.is_unseeded else "",
        )
