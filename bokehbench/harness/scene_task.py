"""Scoring one scene for every entry that lacks it. Each truth is decoded and analysed once."""

import time
import zlib
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import UTC, datetime
from functools import partial
from typing import Any

import numpy as np
import torch

from bokehbench import images
from bokehbench.base.devices import hardware, pick_device
from bokehbench.errors import describe
from bokehbench.formats.results import Row, Run, SceneRows, image_id
from bokehbench.formats.shards import Dataset, Sample
from bokehbench.harness.entries import Entry, Predict
from bokehbench.metrics import Scorer
from bokehbench.optics.corruption import Corruption

PICTURED_SCENES, _PICTURED_LENSES = 2, 4


def now() -> str:
    return datetime.now(UTC).isoformat(timespec="milliseconds")


@dataclass(frozen=True)
class Failure:
    method: str
    where: str
    reason: str


@dataclass
class _Work:
    entry: Entry
    run: Run
    predict: Predict
    prepare_seconds: float
    wanted: set[int]
    rows: dict[int, Row] = field(default_factory=dict)


@dataclass(frozen=True)
class SceneTask:
    dataset: Dataset
    entries: tuple[tuple[Entry, Run], ...]
    device: str
    corruption: Corruption | None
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
        return set(range(self.dataset.manifest.lenses)) - done | unseen

    @torch.no_grad()
    def __call__(self, scene: int) -> list[Failure]:
        device, sample, failures = pick_device(self.device), self.dataset[scene], list[Failure]()
        disparity, works = sample.disparity, []
        if self.corruption:
            rng = np.random.default_rng([zlib.crc32(self.dataset.manifest.dataset_id.encode()), scene])
            disparity = self.corruption.apply(disparity, rng)
        sample.image  # noqa: B018 (decoding is no method's time)
        for entry, run in self.entries:
            if wanted := self.lacking(run, scene):
                entry.warm_up(device)
                try:
                    works.append(_Work(entry, run, *_timed(partial(entry.open, sample, disparity.to(device))), wanted))
                except (Exception, SystemExit) as error:
                    failures.append(Failure(run.record.method, sample.key, describe(error)))
        for lens in sorted(set().union(*(work.wanted for work in works))):
            failures += self._score_lens(sample, lens, [work for work in works if lens in work.wanted], device)
        for work in works:
            self._save(work, scene, device)
        return failures

    def _score_lens(self, sample: Sample, lens: int, works: list[_Work], device: torch.device) -> list[Failure]:
        scene, truth, band, failures = int(sample.key), sample.bokeh(lens), sample.band(lens), []
        scorer, settings = Scorer(truth.to(device), band, self.lpips), sample.lenses[lens]
        for work in works:
            try:
                (picture, file_format), seconds = _timed(partial(work.predict, lens))
            except (Exception, SystemExit) as error:
                failures.append(Failure(work.run.record.method, image_id(scene, lens), describe(error)))
                continue
            scores: dict[str, Any] = {
                key: None if value is None else round(value, 6) for key, value in scorer(picture).items()
            }
            work.rows[lens] = Row(
                lens=lens,
                blur=settings.blur,
                focus=round(settings.focus, 6),
                focus_layer=sample.meta.focus_layers[lens],
                seconds=seconds if work.entry.timed else None,
                file_format=file_format,
                **scores,
            )
            if lens in self.pictured(scene):
                images.save_image(picture, work.run.picture(scene, lens))
                for kind, shared in (("truth", truth), ("band", band.float()[None]), ("input", sample.image)):
                    if not work.run.shared_picture(kind, scene, lens).exists():
                        images.save_image(shared, work.run.shared_picture(kind, scene, lens))
        return failures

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
                prepare_seconds=work.prepare_seconds if work.entry.timed else None,
                rows=tuple(row for _, row in sorted((kept | new).items())),
            ).save(work.run.scene_path(scene), indent=None)


def _timed(work: Callable[[], Any]) -> tuple[Any, float]:
    def clock() -> float:
        if torch.cuda.is_initialized():
            torch.cuda.synchronize()
        return time.perf_counter()

    start = clock()
    return work(), round(clock() - start, 4)
