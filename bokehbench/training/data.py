"""Batches as a pure function of (seed, step, rank), so that a resumed run sees what an unbroken one would."""

import math
import os
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from bokehbench.base.parallel import Execution
from bokehbench.errors import BokehError
from bokehbench.formats.shards import Dataset, Sample
from bokehbench.generator.generate import dataset_id, scene_maker
from bokehbench.generator.recipes import BaseRecipe
from bokehbench.harness.inputs import Track, choose_track
from bokehbench.networks.task import Estimated, Task
from bokehbench.tracks import ESTIMATED

_MOST_WORKERS = 12


@dataclass(frozen=True)
class Scenes:
    get: Callable[[int], Sample]
    count: int
    description: str

    @classmethod
    def from_shards(cls, folder: Path, depth_model: str | None = None, device: str = "auto") -> "Scenes":
        dataset = Dataset(folder)
        manifest = dataset.manifest
        if manifest.split == "test":
            raise BokehError(f"{folder} is a test set; train and validate on scenes of the train split.")
        if manifest.shaped:
            raise BokehError(f"{folder} has shaped apertures, and our networks learn round ones; give another set.")
        dataset.verify()
        text = f"{len(dataset)} scenes of {manifest.name} ({manifest.split} split, id {manifest.dataset_id})"
        if not depth_model:
            return cls(dataset.__getitem__, len(dataset), text)
        track = choose_track(disparity=ESTIMATED, depth_model=depth_model)
        track.get_ready(dataset, range(len(dataset)), Execution(device))
        return cls(partial(_with_estimate, dataset, track), len(dataset), f"{text} with the maps of {track.argument}")

    @classmethod
    def on_the_fly(cls, recipe: BaseRecipe, device: str) -> "Scenes":
        maker = scene_maker(recipe, device)
        text = f"{recipe.name} traced on the fly ({recipe.split} split, id {dataset_id(maker)})"
        return cls(maker, 10**6, text)

    @classmethod
    def mixed(cls, parts: Sequence["Scenes"]) -> "Scenes":
        """Each part is drawn from equally often, whatever its length."""
        if len(parts) == 1:
            return parts[0]
        text = "an equal mix of " + " and ".join(part.description for part in parts)
        return cls(partial(_from_mix, tuple(parts)), len(parts) * 10**9, text)


def _with_estimate(dataset: Dataset, track: Track, index: int) -> Sample:
    sample = dataset[index]
    return Estimated(sample.key, sample._members, track.disparity(dataset, sample))


def _from_mix(parts: tuple[Scenes, ...], index: int) -> Sample:
    number, part = divmod(index, len(parts))
    return parts[part].get(number % parts[part].count)


@dataclass(frozen=True)
class Batches(torch.utils.data.Dataset[Any]):
    task: Task
    scenes: Scenes
    size: int
    seed: int
    rank: int = 0

    def __getitem__(self, step: int) -> Any:
        rng = np.random.default_rng([self.seed, step, self.rank])
        with torch.no_grad():
            return self.task.batch(lambda: self.scenes.get(int(rng.integers(self.scenes.count))), self.size, rng)


@dataclass(frozen=True)
class _Timed(torch.utils.data.Dataset[Any]):
    batches: Batches

    def __getitem__(self, step: int) -> tuple[Any, float]:
        started = time.process_time()
        return self.batches[step], time.process_time() - started


@dataclass
class Loader:
    """The batch of each of `steps`."""

    batches: Batches
    steps: range
    steps_per_draw: int
    workers: int
    worker_seconds: float = 0.0  # of processor time so far, in other processes

    def __iter__(self) -> Iterator[Any]:
        share = self.steps_per_draw
        draws = range(self.steps.start // share, math.ceil(self.steps.stop / share))
        source = _Timed(replace(self.batches, size=self.batches.size * share))
        loader = torch.utils.data.DataLoader(source, batch_size=None, sampler=draws, num_workers=self.workers)
        for draw, (drawn, seconds) in zip(draws, loader):
            self.worker_seconds += seconds if self.workers else 0.0
            parts = drawn.chunk(share) if share > 1 else [drawn]
            yield from (part for step, part in enumerate(parts, draw * share) if step in self.steps)


def to_device(batch: Any, device: torch.device) -> Any:
    if isinstance(batch, list | tuple):
        return [to_device(part, device) for part in batch]
    return batch.to(device) if isinstance(batch, torch.Tensor) else batch


def default_workers(device: torch.device) -> int:
    """On a CPU, loaders would only take cores from the network."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    share = cores // int(os.environ.get("LOCAL_WORLD_SIZE", 1))
    return 0 if device.type == "cpu" else min(_MOST_WORKERS, max(2, share - 1))
