"""From a recipe with lights to samples."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import torch

from bokehbench.formats.shards import Sample, pack
from bokehbench.generator.lights.sampling import LIGHTS_VERSION, draw_scene
from bokehbench.generator.lights.tracer import Samples, trace_lights
from bokehbench.generator.recipes import LightsRecipe
from bokehbench.generator.solid.assets import SolidAssets, load_meshes
from bokehbench.optics.band import boundary_band, step_edges
from bokehbench.optics.blur import encode


@dataclass(frozen=True)
class LightsMaker:
    recipe: LightsRecipe
    assets: SolidAssets
    version: ClassVar[int] = LIGHTS_VERSION
    backends: ClassVar[tuple[str, ...]] = ("auto", "cpu")

    @classmethod
    def of(cls, recipe: LightsRecipe, device: str, backend: str, premultiplied: bool) -> "LightsMaker":
        return cls(recipe, SolidAssets((), load_meshes(recipe)))

    def __call__(self, index: int) -> Sample:
        recipe, draw = self.recipe, draw_scene(self.recipe, self.assets, index)
        lenses, samples = draw.meta.lenses, Samples(recipe.rays, recipe.sky_rays, recipe.lamp_points)
        traced = trace_lights(draw.scene, [replace(lenses[0], blur=0), *lenses], samples)
        light, disparity = torch.from_numpy(traced.light).permute(0, 3, 1, 2), torch.from_numpy(traced.disparity)
        stored = traced.light[0].astype(np.float16)
        image = encode(torch.from_numpy(stored).permute(2, 0, 1), lenses[0].gamma)
        edges = step_edges(disparity)
        truths = (
            (encode(one, lens.gamma), boundary_band(edges, disparity, lens)) for one, lens in zip(light[1:], lenses)
        )
        return pack(index, draw.meta, image, disparity, [], truths, stored, traced.highlights[1:])
