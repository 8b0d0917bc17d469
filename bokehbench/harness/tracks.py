"""Which disparity methods are given: the true one, a corrupted one, or a depth model's. Each is a board of its own."""

import shlex
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from bokehbench import images
from bokehbench.base import files
from bokehbench.base.devices import pick_device
from bokehbench.base.parallel import Execution
from bokehbench.catalogue import DEPTH_MODEL
from bokehbench.errors import BokehError
from bokehbench.formats.results import CLEAN, ESTIMATED
from bokehbench.formats.shards import Dataset, Sample
from bokehbench.optics.corruption import Corruption
from bokehbench.photos import depth

_CACHE_VERSION = 1


@dataclass(frozen=True)
class Track:
    """The true disparity."""

    name: str = CLEAN
    flags: str = ""  # that select it on the command line

    def get_ready(self, dataset: Dataset, scenes: Sequence[int], execution: Execution) -> None:
        """Do what is too heavy to do beside the methods."""

    def disparity(self, dataset: Dataset, sample: Sample) -> Tensor:
        return sample.disparity


@dataclass(frozen=True, kw_only=True)
class _Corrupted(Track):
    corruption: Corruption

    def disparity(self, dataset: Dataset, sample: Sample) -> Tensor:
        rng = np.random.default_rng([zlib.crc32(dataset.manifest.dataset_id.encode()), int(sample.key)])
        return self.corruption.apply(sample.disparity, rng)


@dataclass(frozen=True, kw_only=True)
class _Estimated(Track):
    model: str
    cache: Path

    def _path(self, dataset: Dataset, scene: int) -> Path:
        return self.cache / files.digest(dataset.manifest.dataset_id, self.name, _CACHE_VERSION) / f"{scene:06d}.npy"

    def get_ready(self, dataset: Dataset, scenes: Sequence[int], execution: Execution) -> None:
        missing = [scene for scene in scenes if not self._path(dataset, scene).is_file()]
        try:
            list(execution.run(partial(self._estimate, dataset, execution.device), missing, "depth maps"))
        finally:
            depth.forget_model()

    def _estimate(self, dataset: Dataset, device: str, scene: int) -> None:
        sample = dataset[scene]
        estimate = depth.estimate(sample.image, self.model, pick_device(device))
        files.write(self._path(dataset, scene), images.npy_bytes(fit_to(estimate, sample.disparity).numpy()))

    def disparity(self, dataset: Dataset, sample: Sample) -> Tensor:
        return images.from_array(images.decode(self._path(dataset, int(sample.key))).samples)[0]


def fit_to(estimate: Tensor, truth: Tensor) -> Tensor:
    """The estimate with the scale and shift that bring it nearest the truth in least squares, clipped to 0..1."""
    x, y = (part.numpy().astype(np.float64) for part in (estimate, truth))
    x -= x.mean()
    scale = (x * y).mean() / (x.var() or 1.0)
    return torch.from_numpy((scale * x + y.mean()).clip(0, 1).astype(np.float32))


def choose_track(corrupt: str | None = None, disparity: str = "true", depth_model: str = DEPTH_MODEL) -> Track:
    if disparity not in ("true", ESTIMATED):
        raise BokehError(f"--disparity {disparity}: give true or {ESTIMATED}.")
    if disparity == "true" and depth_model != DEPTH_MODEL:
        raise BokehError(f"--depth-model is for --disparity {ESTIMATED}; give both, or neither.")
    if corrupt and disparity == ESTIMATED:
        raise BokehError(f"--corrupt and --disparity {ESTIMATED} are two tracks; give one.")
    if corrupt:
        corruption = Corruption.parse(corrupt)
        return _Corrupted(str(corruption), f"--corrupt {corruption}", corruption=corruption)
    if disparity == "true":
        return Track()
    flags, model, label = f"--disparity {ESTIMATED}", depth_model, depth_model
    if depth_model != DEPTH_MODEL:
        flags += f" --depth-model {shlex.quote(depth_model)}"
    if (folder := Path(depth_model).resolve()).is_dir():  # a folder's name says nothing of what is in it
        model, label = str(folder), f"{folder.name}@{files.digest(sorted(map(files.sha256, files.walk(folder))))[:8]}"
    return _Estimated(f"{ESTIMATED}:{label}", flags, model=model, cache=files.cache_dir().absolute() / "disparity")
