"""From a layered recipe to samples."""

from dataclasses import dataclass, replace
from typing import ClassVar

import torch

from bokehbench.base.devices import pick_device
from bokehbench.formats.shards import Sample, pack
from bokehbench.generator.assets import Assets, load_assets
from bokehbench.generator.layered.sampling import GENERATOR_VERSION, draw_scene
from bokehbench.generator.layered.tracer import BACKENDS, choose_backend, on_device, trace_lenses
from bokehbench.generator.recipes import Recipe
from bokehbench.optics.band import boundary_band, layer_edges


@dataclass(frozen=True)
class LayeredMaker:
    recipe: Recipe
    assets: Assets
    device: str = "cpu"
    backend: str = "auto"
    version: ClassVar[int] = GENERATOR_VERSION
    backends: ClassVar[tuple[str, ...]] = BACKENDS

    @classmethod
    def of(cls, recipe: Recipe, device: str, backend: str, premultiplied: bool) -> "LayeredMaker":
        return cls(recipe, load_assets(recipe.assets, recipe.split, premultiplied), device, backend)

    def __call__(self, index: int) -> Sample:
        draw = draw_scene(self.recipe, self.assets, index)
        lenses, layers = draw.meta.lenses, [layer.rgba for layer in draw.scene.layers]
        disparity = draw.scene.disparity_map()
        edges = layer_edges(torch.stack([rgba[3] for rgba in layers]))
        device = pick_device(self.device)
        backend = choose_backend(self.backend, device)
        scene = draw.scene if backend == "cpu" else on_device(draw.scene, device)
        traced = trace_lenses(scene, [replace(lenses[0], blur=0), *lenses], self.recipe.rays, backend)
        image = next(traced)
        bands = (boundary_band(edges, disparity, lens) for lens in lenses)
        return pack(index, draw.meta, image, disparity, layers, zip(traced, bands))
