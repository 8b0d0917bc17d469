"""Training samples traced on the fly."""

from collections.abc import Iterator
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bokehbench.aperture import ROUND
from bokehbench.base.devices import pick_device
from bokehbench.formats.shards import Sample
from bokehbench.generator.generate import scene_maker
from bokehbench.generator.layered.sampling import draw_scene
from bokehbench.generator.layered.tracer import trace_pairs
from bokehbench.generator.recipes import LightsRecipe, Recipe, load_recipe
from bokehbench.lens import Lens
from bokehbench.optics.corruption import augment_disparity

_CUDA_BATCH = 16


class TrainingStream(torch.utils.data.IterableDataset[dict[str, Tensor]]):
    """The scenes of a recipe, shared out between DataLoader workers and distributed ranks.

    A sample holds `image`, `bokeh` and `background` (the hidden one, of layered scenes), each [3, H, W]; `disparity`
    (augmented) and `true_disparity`, [H, W]; and the scalars `blur`, `focus` and `gamma`. Scenes with lights add
    `light`, and a shaped aperture adds `blades`, `rotation` and `squeeze`. They are dictionaries so that the stock
    DataLoader can batch them.
    """

    def __init__(
        self,
        recipe: str = "train",
        *,
        assets: str | None = None,
        scenes: int | None = None,
        size: int | None = None,
        seed: int | None = None,
        augment: bool = True,
        device: str = "cpu",
    ) -> None:
        self._recipe = load_recipe(recipe).changed(assets=assets, scenes=scenes, size=size, seed=seed)
        self._maker = scene_maker(self._recipe)
        self._augment, self._device = augment, device
        self._epoch = torch.zeros((), dtype=torch.int64).share_memory_()  # so that persistent workers see it change
        distributed = torch.distributed.is_available() and torch.distributed.is_initialized()
        self._rank = torch.distributed.get_rank() if distributed else 0
        self._ranks = torch.distributed.get_world_size() if distributed else 1

    def set_epoch(self, epoch: int) -> None:
        """Each epoch has scenes of its own."""
        self._epoch.fill_(epoch)

    def __iter__(self) -> Iterator[dict[str, Tensor]]:
        scenes, device, epoch = self._recipe.scenes, pick_device(self._device), int(self._epoch)
        indices = range(epoch * scenes, (epoch + 1) * scenes)[self._rank :: self._ranks]
        if worker := torch.utils.data.get_worker_info():
            indices = indices[worker.id :: worker.num_workers]
        step = _CUDA_BATCH if device.type == "cuda" else 1
        for start in range(0, len(indices), step):
            batch = indices[start : start + step]
            for index, (lens, maps) in zip(batch, self._traced(batch, device)):
                rng, disparity = np.random.default_rng([self._recipe.seed, index, 3]), maps["true_disparity"]
                maps["disparity"] = augment_disparity(disparity, rng) if self._augment else disparity
                maps |= {name: torch.tensor(getattr(lens, name)) for name in ("blur", "focus", "gamma")}
                if lens.aperture != ROUND:
                    maps |= {name: torch.tensor(value) for name, value in asdict(lens.aperture).items()}
                yield {name: value.to(device) for name, value in maps.items()}

    def _traced(self, indices: range, device: torch.device) -> Iterator[tuple[Lens, dict[str, Tensor]]]:
        if isinstance(self._recipe, Recipe):
            return _layered(self._recipe, self._maker.assets, indices, device)
        if isinstance(self._recipe, LightsRecipe):
            return (_with_lights(self._maker(index), index) for index in indices)
        return (_solid(self._recipe, self._maker.assets, index) for index in indices)


def _layered(
    recipe: Recipe, assets: Any, indices: range, device: torch.device
) -> Iterator[tuple[Lens, dict[str, Tensor]]]:
    draws = [draw_scene(recipe, assets, index) for index in indices]
    scenes = [draw.scene for draw in draws]
    lenses = [draw.meta.lenses[index % recipe.lenses] for index, draw in zip(indices, draws)]
    for scene, lens, (image, bokeh) in zip(scenes, lenses, trace_pairs(scenes, lenses, recipe.rays, device)):
        maps = {"image": image, "bokeh": bokeh, "background": scene.layers[-1].rgba[:3]}
        yield lens, maps | {"true_disparity": scene.disparity_map()}


def _with_lights(sample: Sample, index: int) -> tuple[Lens, dict[str, Tensor]]:
    number = index % len(sample.meta.lenses)
    maps = {"image": sample.image, "bokeh": sample.bokeh(number), "light": sample.light}
    return sample.meta.lenses[number], maps | {"true_disparity": sample.disparity}


def _solid(recipe: Any, assets: Any, index: int) -> tuple[Lens, dict[str, Tensor]]:
    from bokehbench.generator.solid import sampling, tracer

    draw = sampling.draw_scene(recipe, assets, index)
    lens = draw.meta.lenses[index % recipe.lenses]
    (image, bokeh), disparity = tracer.trace_solid(draw.scene, [replace(lens, blur=0), lens], recipe.rays)
    return lens, {"image": image, "bokeh": bokeh, "true_disparity": disparity}
