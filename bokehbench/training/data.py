"""Batches that a resumed run can make again, so that it sees what an unbroken one would.

From shards, a batch is a pure function of (seed, step, rank). On the fly a scene serves many batches, so each loading
process reads a stream of its own, its lane, and a checkpoint stores how far each lane has been read.
"""

import math
import os
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

from bokehbench.base.resources import granted_cores
from bokehbench.formats.samples import Sample
from bokehbench.networks.task import Task
from bokehbench.training.sources import OnTheFly, Source, at_random

_MOST_WORKERS = 12
_SCENES_A_SEED = 10**13
_SCENES_A_STEP = 10**6  # more than any step takes, so lanes that begin at a later step meet no earlier scene


@dataclass
class Lanes:
    """One rank's share of the streams."""

    sources: Sequence[OnTheFly]
    first_scene: int  # of all the ranks' lanes
    rank: int
    ranks: int
    read: list[int]  # samples so far, of each of this rank's lanes
    _open: dict[tuple[int, int], Iterator[Sample]] = field(default_factory=dict)

    @staticmethod
    def first_scene_for(seed: int, step: int) -> int:
        return seed * _SCENES_A_SEED + step * _SCENES_A_STEP

    def draw(self, lane: int) -> Sample:
        """Return the lane's next sample. The sources take turns."""
        taken, which = divmod(self.read[lane], len(self.sources))
        if (lane, which) not in self._open:
            # The stride is odd, so that every lane gets night and day, and flat and slanted scenes.
            first = self.first_scene + self.rank * len(self.read) + lane
            self._open[lane, which] = self.sources[which].stream(first, self.ranks * len(self.read) | 1, taken)
        self.read[lane] += 1
        return next(self._open[lane, which])


@dataclass(frozen=True)
class Batches(torch.utils.data.Dataset[Any]):
    """An item is a batch, the processor time that it took, and how far its lane has then been read."""

    task: Task
    sources: Sequence[Source]
    size: int
    seed: int
    rank: int = 0
    lanes: Lanes | None = None

    def __getitem__(self, number: int) -> tuple[Any, float, int]:
        started = time.process_time()
        rng = np.random.default_rng([self.seed, number, self.rank])
        lanes = self.lanes
        lane = number % len(lanes.read) if lanes else 0
        with torch.no_grad():
            draw = (lambda: lanes.draw(lane)) if lanes else at_random(self.sources, rng)
            batch = self.task.batch(draw, self.size, rng)
        return batch, time.process_time() - started, lanes.read[lane] if lanes else 0


class Loader:
    """The batch of each of `steps`. One item of `batches` serves `steps_per_draw` of them."""

    def __init__(self, batches: Batches, steps: range, steps_per_draw: int, workers: int, traces_on_gpu: bool) -> None:
        self.batches = batches
        self.steps = steps
        self.share = steps_per_draw
        self.workers = workers
        self.context = "spawn" if workers and traces_on_gpu else None  # CUDA does not survive a fork
        self.worker_seconds = 0.0  # of processor time so far, in other processes
        self.read = list(batches.lanes.read) if batches.lanes else [0]  # by the items that are used up

    def __iter__(self) -> Iterator[Any]:
        """Yield the items to load.

        A DataLoader deals them to its workers in rotation, so each lane stays with one worker.
        """
        numbers = range(self.steps.start // self.share, math.ceil(self.steps.stop / self.share))
        loader = torch.utils.data.DataLoader(
            self.batches,
            batch_size=None,
            sampler=numbers,
            num_workers=self.workers,
            multiprocessing_context=self.context,
        )
        for number, (drawn, seconds, read) in zip(numbers, loader):
            if self.workers:
                self.worker_seconds += seconds
            parts = drawn.chunk(self.share) if self.share > 1 else [drawn]
            for step, part in enumerate(parts, number * self.share):
                if (step + 1) % self.share == 0:
                    self.read[number % len(self.read)] = read
                if step in self.steps:
                    yield part


def to_device(batch: Any, device: torch.device) -> Any:
    if isinstance(batch, list | tuple):
        return [to_device(part, device) for part in batch]
    return batch.to(device) if isinstance(batch, torch.Tensor) else batch


def default_workers(device: torch.device) -> int:
    """Return the number of loaders. On a CPU there are none, since they would take cores from the network."""
    share = granted_cores() // int(os.environ.get("LOCAL_WORLD_SIZE", 1))
    return 0 if device.type == "cpu" else min(_MOST_WORKERS, max(2, share - 1))
