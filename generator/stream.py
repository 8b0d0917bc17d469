"""Training samples traced on the fly."""

import math
import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import asdict, replace
from itertools import islice
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
import torch
from pydantic import NonNegativeInt
from torch import Tensor

from bokehbench.base.devices import CPU, pick_device
from bokehbench.base.hashes import digest
from bokehbench.base.memory import reuse_memory
from bokehbench.base.records import Record
from bokehbench.errors import BokehError, check_type, memory_named
from bokehbench.generator import loaders
from bokehbench.generator.dealing import share_of_worker
from bokehbench.generator.maker import scene_maker
from bokehbench.generator.recipe_keys import SolidRecipe
from bokehbench.generator.recipes import load_recipe
from bokehbench.generator.supply import Supply, TrainingScene
from bokehbench.optics.corruption import augment_disparity
from bokehbench.protocol.aperture import ROUND


class _Position(Record):
    """How far one worker has read its share of an epoch."""

    format_version: int = 1
    stream: str  # a hash of what decides the samples
    epoch: NonNegativeInt
    taken: NonNegativeInt = 0
    dealing: str = ""  # how the epoch is shared out, once a sample is taken


class TrainingStream(torch.utils.data.IterableDataset[dict[str, Tensor]]):
    """Training samples that are traced on the fly, and shared out between a loader's workers and distributed ranks.

    A sample is a dictionary of tensors. It holds `image` and `bokeh`, `[3, H, W]`; `disparity` and `true_disparity`,
    `[H, W]`; and the scalars `blur`, `focus` and `gamma`. Layered scenes add the hidden `background`, scenes with
    lights add the unclipped `light`, and a shaped aperture adds `blades`, `rotation` and `squeeze`.

    With a recipe of clips, a sample is a clip. Each of those tensors then begins with an axis of T frames. The clip
    adds `flow`, `[T - 1, 2, H, W]`, which is each pixel's motion in px into the next frame, and `visible`,
    `[T - 1, H, W]`, which says where that frame shows the same surface.

    Args:
        recipe: The name of a built-in training recipe, or a TOML file.
        lenses: How many samples each scene gives, each through a lens of its own.
        source: Whether a sample also holds the scene through another lens, for refocusing: `source`, `source_blur`
            and `source_focus`.
        band: Whether a sample also holds `band`, the `[H, W]` mask over which PSNR-ob is taken.
        assets: A folder of your own pictures, or `"builtin"` or `"photos"`.
        cutouts: A folder of cut-outs, if they lie apart from `assets`.
        meshes: A folder of your own meshes, or `"builtin"` or `"meshes"`.
        folder_split: `"train"` uses all of a folder that has no split of its own. By default a fifth is kept for tests.
        premultiplied: Whether your cut-outs' colour is multiplied by alpha. By default each is judged by its edge.
        scenes: How many scenes an epoch has.
        size: The side of a square frame, or its width by its height as text, such as `"384x256"`.
        frames: How many frames a clip has. It turns any recipe into one of clips.
        seed: Another seed gives other scenes.
        augment: Whether `disparity` gets noise, blur, dilation and erosion, as in the MPIB paper.
        dtype: `torch.float32` gives pictures in 0..1. `torch.uint8` gives them in 0..255, and `light` in float16.
        device: By default a GPU traces if there is one, and the samples come on the CPU. A device that you name both
            traces and holds them.

    Example:
        >>> stream = TrainingStream("train", assets="builtin", scenes=2, size="48x32", lenses=3, band=True)
        >>> batch = next(iter(torch.utils.data.DataLoader(stream, batch_size=4)))
        >>> len(stream), batch["bokeh"].shape, batch["band"].shape
        (6, torch.Size([4, 3, 32, 48]), torch.Size([4, 32, 48]))
    """

    def __init__(
        self,
        recipe: str | Path = "train",
        *,
        lenses: int = 1,
        source: bool = False,
        band: bool = False,
        assets: str | Path | None = None,
        cutouts: str | Path | None = None,
        meshes: str | Path | None = None,
        folder_split: str | None = None,
        premultiplied: bool | None = None,
        scenes: int | None = None,
        size: int | str | None = None,
        frames: int | None = None,
        seed: int | None = None,
        augment: bool = True,
        dtype: torch.dtype = torch.float32,
        device: str | torch.device = "auto",
    ) -> None:
        check_type("recipe", recipe, str | os.PathLike, "a recipe's name, or the path of a TOML file")
        folders = {"assets": assets, "cutouts": cutouts, "meshes": meshes, "folder_split": folder_split}
        changes = {**folders, "scenes": scenes, "size": size, "frames": frames, "seed": seed}
        chosen = load_recipe(os.fspath(recipe)).changed(**{key: _plain(value) for key, value in changes.items()})
        if chosen.shows_test_scenes:
            raise BokehError(
                f"recipe {chosen.name} draws on the test split, which is never trained on; "
                'give a training recipe, or set split = "fit" in yours.'
            )
        if isinstance(chosen, SolidRecipe) and chosen.split == "test":  # its seed would give a test set's scenery
            chosen = chosen.changed(split="train")
        if source and chosen.frames:
            raise BokehError(f"recipe {chosen.name} makes clips, which have no second lens; drop source.")
        if source and lenses == 1:
            raise BokehError("a source is another lens of the scene; give lenses=2 or more.")
        if dtype not in (torch.float32, torch.uint8):
            raise BokehError(f"dtype is {dtype!r}; give torch.float32 or torch.uint8.")
        self._recipe = chosen
        self._supply = Supply.of(scene_maker(chosen, premultiplied=premultiplied), _plain(lenses), with_bands=band)
        self._id = digest(self._supply.maker.dataset_id, chosen.scenes, self._supply.lenses)
        self._with_source = source
        self._augment = augment
        self._dtype = dtype
        self._device = str(device)
        self._epoch = torch.zeros((), dtype=torch.int64).share_memory_()  # so that persistent workers see it change
        self._is_read_by_workers = torch.zeros((), dtype=torch.bool).share_memory_()
        self._position: _Position | None = None  # of the last iteration
        self._resumes_at: _Position | None = None  # for the next one
        self._parents_place: tuple[int, int] | None = None
        self._parents_gpu: int | None = None
        self._parent_is_accelerates = False

    def __getstate__(self) -> dict[str, Any]:
        """A spawned worker is in no process group, so it takes along what its parent knows of one, and its GPU."""
        return vars(self) | {
            "_parents_place": loaders.place_in_group() or self._parents_place,
            "_parents_gpu": torch.cuda.current_device() if torch.cuda.is_initialized() else None,
            "_parent_is_accelerates": loaders.is_dealt_by_accelerate(),
        }

    def __len__(self) -> int:
        """Return how many samples this rank gets in an epoch."""
        return len(self._scenes(0)) * self._supply.lenses

    def set_epoch(self, epoch: int) -> None:
        """Choose the epoch that the next iteration gives. Each epoch has scenes of its own."""
        if not isinstance(epoch, Integral) or epoch < 0:
            raise BokehError(f"epoch is {epoch!r}; give a whole number from 0.")
        self._epoch.fill_(int(epoch))
        if self._resumes_at and self._resumes_at.epoch != epoch:
            self._resumes_at = None
        if self._position and self._position.epoch != epoch:
            self._position = None

    def state_dict(self) -> dict[str, Any]:
        """Return how far the stream has been read, as plain values that a checkpoint can hold."""
        if self._is_read_by_workers and not torch.utils.data.get_worker_info():
            raise BokehError(
                "a loader's workers read this stream, and only they know how far; "
                "use torchdata's StatefulDataLoader, and save the loader's state_dict()."
            )
        return (self._resumes_at or self._position or _Position(stream=self._id, epoch=int(self._epoch))).model_dump()

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Have the next iteration go on from where `state_dict` was called. The samples before it cost no tracing."""
        position = _Position.parse_versioned(dict(state), "the stream's state")
        if position.stream != self._id:
            raise BokehError("the state is of another stream; give the same recipe, pictures, scenes, lenses and seed.")
        self._resumes_at = position

    def __iter__(self) -> Iterator[dict[str, Tensor]]:
        self._is_read_by_workers.fill_(torch.utils.data.get_worker_info() is not None)
        self._position = self._resumes_at
        self._resumes_at = None
        return self._samples(self._position)

    def _scenes(self, epoch: int) -> range:
        """Return this reader's scenes.

        The epoch is rounded up, since ranks that ended at different steps would wait for ever.
        """
        rank, ranks = loaders.place_in_group() or self._parents_place or loaders.place_from_launcher()
        length = ranks * math.ceil(self._recipe.scenes / ranks)
        scenes = range(epoch * length, (epoch + 1) * length)
        return scenes if self._parent_is_accelerates or loaders.is_dealt_by_accelerate() else scenes[rank::ranks]

    def _samples(self, start: _Position | None) -> Iterator[dict[str, Tensor]]:
        start = start or _Position(stream=self._id, epoch=int(self._epoch))
        scenes = self._scenes(start.epoch)
        worker = torch.utils.data.get_worker_info()
        number, workers = (worker.id, worker.num_workers) if worker else (0, 1)
        batch = loaders.batch_size() if workers > 1 else 1
        dealing = f"{scenes.step} ranks" + (f", {workers} workers and batches of {batch}" if workers > 1 else "")
        if start.taken and start.dealing != dealing:
            raise BokehError(f"the state was saved with {start.dealing}, and cannot go on with {dealing}.")
        if worker:
            reuse_memory()
        tracing = self._tracing_device()
        holding = CPU if self._device == "auto" else tracing
        supply = replace(self._supply, maker=replace(self._supply.maker, device=str(tracing)))
        turns = islice(share_of_worker(scenes, supply.lenses, number, workers, batch), start.taken, None)
        with memory_named("the stream's size, or the loader's num_workers"):
            device = CPU if worker else holding
            if self._recipe.frames:
                samples = (self._clip(supply.clip(index), device) for index, _ in turns)
            else:
                samples = (self._sample(scene, lens, device) for scene, (lens,) in supply.in_order(turns))
            for taken, sample in enumerate(samples, start.taken + 1):
                self._position = start.model_copy(update={"taken": taken, "dealing": dealing})
                yield loaders.Handover(sample).bound_for(holding) if worker else sample

    def _tracing_device(self) -> torch.device:
        if torch.utils.data.get_worker_info() and self._device in ("auto", "cuda") and torch.cuda.device_count() > 1:
            gpu = int(os.environ.get("LOCAL_RANK", 0)) if self._parents_gpu is None else self._parents_gpu
            with suppress(RuntimeError):  # CUDA does not survive a fork, which `pick_device` goes on to say
                torch.cuda.set_device(gpu)
        return pick_device(self._device)

    def _clip(self, frames: Iterable[TrainingScene], device: torch.device) -> dict[str, Tensor]:
        """Stack the frames. Each frame's map is augmented with the same random numbers, so the map does not flicker."""
        samples = [self._sample(frame, 0, device) for frame in frames]
        return {name: torch.stack([sample.pop(name) for sample in samples if name in sample]) for name in [*samples[0]]}

    def _sample(self, scene: TrainingScene, number: int, device: torch.device) -> dict[str, Tensor]:
        """Every tensor is a copy, so that the scene's other samples do not see a user's changes to this one."""
        lens = scene.meta.lenses[number]
        rng = np.random.default_rng([self._recipe.seed, scene.index, 3, number])
        pictures = {"image": scene.image, "bokeh": scene.truths[number]}
        maps = {"true_disparity": scene.disparity}
        maps["disparity"] = augment_disparity(scene.disparity, rng) if self._augment else scene.disparity
        numbers = {"blur": lens.blur, "focus": lens.focus, "gamma": lens.gamma}
        if scene.layers:
            pictures["background"] = scene.layers[-1][:3]
        if scene.light is not None:
            maps["light"] = scene.light if self._dtype == torch.uint8 else scene.light.float()
        if scene.bands:
            maps["band"] = scene.bands[number]
        if scene.flow is not None and scene.visible is not None:
            maps |= {"flow": scene.flow, "visible": scene.visible}
        if self._with_source:
            other = (number + int(rng.integers(1, len(scene.truths)))) % len(scene.truths)
            pictures["source"] = scene.truths[other]
            numbers |= {"source_blur": scene.meta.lenses[other].blur, "source_focus": scene.meta.lenses[other].focus}
        if lens.aperture != ROUND:
            numbers |= asdict(lens.aperture)
        sample = {
            name: values.to(device, copy=True, memory_format=torch.contiguous_format)
            for name, values in (pictures | maps).items()
        }
        if self._dtype != torch.uint8:
            sample |= {name: sample[name] / 255 for name in pictures}
        return sample | {name: torch.full((), value, device=device) for name, value in numbers.items()}


def _plain(value: Any) -> Any:
    """Turn NumPy's integers and paths into the types that a recipe holds."""
    if isinstance(value, np.integer):
        return int(value)
    return os.fspath(value) if isinstance(value, os.PathLike) else value
