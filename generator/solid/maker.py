"""From a solid recipe to samples."""

from dataclasses import dataclass, replace
from typing import ClassVar

from bokehbench.base.devices import pick_device
from bokehbench.formats.shards import Sample, pack
from bokehbench.generator.recipes import SolidRecipe
from bokehbench.generator.solid.assets import SolidAssets, load_solid_assets
from bokehbench.generator.solid.sampling import SOLID_VERSION, draw_scene
from bokehbench.generator.solid.tracer import BACKENDS, trace_solid
from bokehbench.optics.band import boundary_band, step_edges


@dataclass(frozen=True)
class SolidMaker:
    recipe: SolidRecipe
    assets: SolidAssets
    device: str = "cpu"
    backend: str = "auto"
    version: ClassVar[int] = SOLID_VERSION
    backends: ClassVar[tuple[str, ...]] = BACKENDS

    @classmethod
    def of(cls, recipe: SolidRecipe, device: str, backend: str, premultiplied: bool) -> "SolidMaker":
        return cls(recipe, load_solid_assets(recipe), device, backend)

    def __call__(self, index: int) -> Sample:
        draw = draw_scene(self.recipe, self.assets, index)
        lenses, cuda = draw.meta.lenses, self.backend == "mitsuba" and pick_device(self.device).type == "cuda"
        (image, *truths), disparity = trace_solid(
            draw.scene, [replace(lenses[0], blur=0), *lenses], self.recipe.rays, self.backend, cuda
        )
        edges = step_edges(disparity)
        bands = (boundary_band(edges, disparity, lens) for lens in lenses)
        return pack(index, draw.meta, image, disparity, [], zip(truths, bands))
