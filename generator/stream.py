"""Training samples traced on the fly."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from bokehbench.base.devices import pick_device
from bokehbench.generator.assets import load_assets
from bokehbench.generator.layered.sampling import draw_scene
from bokehbench.generator.layered.tracer import trace_batch
from bokehbench.generator.recipes import load_recipe
from bokehbench.optics.corruption import augment_disparity

_CUDA_BATCH = 16


class TrainingStream(torch.utils.data.IterableDataset[dict[str, Tensor]]):
    """The scenes of a recipe, shared out between DataLoader workers and distributed ranks.

    A sample holds `image`, `bokeh` and `background` (the true hidden one), each [3, H, W]; `disparity`
    (augmented) and `true_disparity`, [H, W]; and the scalars `blur`, `focus` and `gamma`. They are
    dictionaries so that the stock DataLoader can batch them.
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
        self._assets = load_assets(self._recipe.assets, self._recipe.split)
        self._augment, self._device, self._epoch = augment, device, 0
        distributed = torch.distributed.is_available() and torch.distributed.is_initialized()
        self._rank = torch.distributed.get_rank() if distributed else 0
        self._ranks = torch.distributed.get_world_size() if distributed else 1

    def set_epoch(self, epoch: int) -> None:
        """Each epoch has scenes of its own."""
        self._epoch = epoch

    def __iter__(self) -> Iterator[dict[str, Tensor]]:
        scenes, device = self._recipe.scenes, pick_device(self._device)
        indices = range(self._epoch * scenes, (self._epoch + 1) * scenes)[self._rank :: self._ranks]
        if worker := torch.utils.data.get_worker_info():
            indices = indices[worker.id :: worker.num_workers]
        step = _CUDA_BATCH if device.type == "cuda" else 1
        for start in range(0, len(indices), step):
            yield from self._batch(indices[start : start + step], device)

    def _batch(self, indices: range, device: torch.device) -> Iterator[dict[str, Tensor]]:
        draws = [draw_scene(self._recipe, self._assets, index) for index in indices]
        scenes = [draw.scene for draw in draws]
        lenses = [draw.meta.lenses[index % self._recipe.lenses] for index, draw in zip(indices, draws)]
        sharp = trace_batch(scenes, [replace(lens, blur=0) for lens in lenses], 1, device)
        blurred = trace_batch(scenes, lenses, self._recipe.rays, device)
        for index, scene, lens, image, bokeh in zip(indices, scenes, lenses, sharp, blurred):
            disparity = scene.disparity_map()
            rng = np.random.default_rng([self._recipe.seed, index, 3])
            sample = {
                "image": image,
                "bokeh": bokeh,
                "background": scene.layers[-1].rgba[:3],
                "disparity": augment_disparity(disparity, rng) if self._augment else disparity,
                "true_disparity": disparity,
                "blur": torch.tensor(lens.blur),
                "focus": torch.tensor(lens.focus),
                "gamma": torch.tensor(lens.gamma),
            }
            yield {name: value.to(device) for name, value in sample.items()}
