"""Scoring one scene for every entry that lacks it.

One entry at a time renders all its lenses into a temporary file, so memory does not grow with their number. Then each
truth is decoded and analysed once, for them all.
"""

import tempfile
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import IO, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from bokehbench import images
from bokehbench.base.devices import hardware, pick_device
from bokehbench.base.memory import release_memory
from bokehbench.errors import describe
from bokehbench.formats.results import Row, Run, SceneRows, image_id
from bokehbench.formats.shards import Dataset, Sample
from bokehbench.harness import plausibility
from bokehbench.harness.entries import Entry, close_methods
from bokehbench.harness.tracks import Track
from bokehbench.metrics import Scorer

PICTURED_SCENES, _PICTURED_LENSES = 2, 4


def now() -> str:
    return datetime.now(UTC).isoformat(timespec="milliseconds")


@dataclass(frozen=True)
class Failure:
    method: str
    where: str
    reason: str


@dataclass
class Outcome:
    failures: list[Failure] = field(default_factory=list)
    suspicions: dict[str, str | None] = field(default_factory=dict)  # for each method that was scored


class _Spooled(NamedTuple):
    offset: int
    seconds: float | None
    file_format: str


@dataclass
class _Work:
    entry: Entry
    run: Run
    prepare_seconds: float | None = None
    pictures: dict[int, _Spooled] = field(default_factory=dict)
    grids: dict[int, np.ndarray] = field(default_factory=dict)
    rows: dict[int, Row] = field(default_factory=dict)


@dataclass(frozen=True)
class SceneTask:
    dataset: Dataset
    entries: tuple[tuple[Entry, Run], ...]
    device: str
    track: Track
    lpips: bool
    all_pictures: bool

    def pictured(self, scene: int) -> range:
        """The lenses whose pictures are kept. In the test sets, the last ones have the most blur."""
        lenses = range(self.dataset.manifest.lenses)
        return lenses if self.all_pictures else lenses[-_PICTURED_LENSES:] if scene < PICTURED_SCENES else range(0)

    def lacking(self, run: Run, scene: int) -> set[int]:
        found = run.read(scene)
        done = {row.lens for row in found.rows if row.lpips is not None or not self.lpips} if found else set()
        unseen = {lens for lens in self.pictured(scene) if not run.picture(scene, lens).exists()}
        return (set(range(self.dataset.manifest.lenses)) - done) | unseen

    @torch.no_grad()
    def __call__(self, scene: int) -> Outcome:
        device, sample, outcome = pick_device(self.device), self.dataset[scene], Outcome()
        close_methods(but=[entry for entry, _ in self.entries])  # a Dask worker may hold an earlier command's
        disparity = self.track.disparity(self.dataset, sample)
        works = [_Work(entry, run) for entry, run in self.entries if self.lacking(run, scene)]
        for work in works:
            work.entry.start(device)
        with tempfile.TemporaryFile() as spool:
            for work in works:
                outcome.failures += self._render(work, sample, disparity, device, spool)
                release_memory()
            lenses = sorted({lens for work in works for lens in work.pictures})
            truths = {lens: self._score_lens(works, sample, lens, device, spool) for lens in lenses}
        sharp = plausibility.grid(images.to_array(sample.image))
        for work in works:
            self._save(work, scene, device)
            if work.grids and work.run.record.origin != "reference":
                suspicion = plausibility.suspect(work.grids, truths, sharp, sample.lenses)
                outcome.suspicions[work.run.record.method] = suspicion
        return outcome

    def _render(
        self, work: _Work, sample: Sample, disparity: Tensor, device: torch.device, spool: IO[bytes]
    ) -> list[Failure]:
        method, scene, failures = work.run.record.method, int(sample.key), []
        try:
            with work.entry.open(sample, disparity, device) as prepared:
                work.prepare_seconds = prepared.seconds
                for lens in sorted(self.lacking(work.run, scene)):
                    try:
                        picture = prepared.predict(lens)
                    except ValueError as error:
                        failures.append(Failure(method, image_id(scene, lens), describe(error)))
                        continue
                    work.pictures[lens] = _Spooled(spool.tell(), picture.seconds, picture.file_format)
                    samples = images.to_array(picture.image)  # the protocol rounds to 8 bits anyway
                    work.grids[lens] = plausibility.grid(samples)
                    spool.write(samples.data)
        except ValueError as error:
            failures.append(Failure(method, sample.key, describe(error)))
        return failures

    def _score_lens(
        self, works: list[_Work], sample: Sample, lens: int, device: torch.device, spool: IO[bytes]
    ) -> np.ndarray:
        """Returns the truth's grid."""
        scene, truth, band, settings = int(sample.key), sample.bokeh(lens), sample.band(lens), sample.lenses[lens]
        scorer = Scorer(truth.to(device), band, self.lpips)
        for work in (work for work in works if lens in work.pictures):
            spool.seek(work.pictures[lens].offset)
            picture = images.from_array(np.frombuffer(spool.read(truth.numel()), np.uint8).reshape(*band.shape, 3))
            scores: dict[str, Any] = {
                key: None if value is None else round(value, 6) for key, value in scorer(picture).items()
            }
            work.rows[lens] = Row(
                lens=lens,
                blur=settings.blur,
                focus=round(settings.focus, 6),
                focus_layer=sample.meta.focus_layers[lens],
                seconds=work.pictures[lens].seconds,
                file_format=work.pictures[lens].file_format,
                **scores,
            )
            if lens in self.pictured(scene):
                images.save_image(picture, work.run.picture(scene, lens))
                for kind, shared in (("truth", truth), ("band", band.float()[None]), ("input", sample.image)):
                    if not work.run.shared_picture(kind, scene, lens).exists():
                        images.save_image(shared, work.run.shared_picture(kind, scene, lens))
        return plausibility.grid(images.to_array(truth))

    def _save(self, work: _Work, scene: int, device: torch.device) -> None:
        stored = work.run.read(scene)
        kept = {row.lens: row for row in stored.rows} if stored else {}
        # A lens that ran again only for its picture keeps its stored row.
        new = {n: row for n, row in work.rows.items() if n not in kept or (kept[n].lpips is None and self.lpips)}
        if new:
            SceneRows(
                scene=scene,
                hardware=hardware(device) if work.entry.timed else "",
                time=now(),
                prepare_seconds=work.prepare_seconds,
                rows=tuple(row for _, row in sorted((kept | new).items())),
            ).save(work.run.scene_path(scene), indent=None)
