"""Tracing a recipe into a dataset."""

import shlex
from dataclasses import dataclass, replace
from pathlib import Path

import torch

from bokehbench.base import files
from bokehbench.base.devices import pick_device
from bokehbench.base.parallel import Execution
from bokehbench.formats.shards import Manifest, Sample, pack
from bokehbench.generator.assets import Assets, load_assets
from bokehbench.generator.layered.sampling import GENERATOR_VERSION, draw_scene
from bokehbench.generator.layered.tracer import on_device, trace_lenses
from bokehbench.generator.recipes import Recipe
from bokehbench.generator.writer import write_dataset
from bokehbench.optics.band import boundary_band, layer_edges

_PIXELS_PER_SHARD = 40 * 2**20


@dataclass(frozen=True)
class SceneMaker:
    recipe: Recipe
    assets: Assets
    device: str = "cpu"
    backend: str = "auto"

    def __call__(self, index: int) -> Sample:
        draw = draw_scene(self.recipe, self.assets, index)
        lenses, layers = draw.meta.lenses, [layer.rgba for layer in draw.scene.layers]
        disparity = draw.scene.disparity_map()
        edges = layer_edges(torch.stack([rgba[3] for rgba in layers]))
        scene = on_device(draw.scene, pick_device(self.device))
        traced = trace_lenses(scene, [replace(lenses[0], blur=0), *lenses], self.recipe.rays, self.backend)
        image = next(traced)
        bands = (boundary_band(edges, disparity, lens) for lens in lenses)
        return pack(index, draw.meta, image, disparity, layers, zip(traced, bands))


def dataset_id(recipe: Recipe, assets: Assets) -> str:
    """What decides a scene's pixels. Length does not: a short set is the start of a longer one."""
    content = recipe.model_dump(exclude={"name", "scenes", "assets", "format_version"})
    return files.digest(content, assets.fingerprint, GENERATOR_VERSION)


def generate(
    recipe: Recipe,
    out: Path,
    execution: Execution | None = None,
    *,
    source: str | None = None,
    premultiplied: bool = False,
    backend: str = "auto",
) -> Manifest:
    """`source` is what the user typed for the recipe; the manifest repeats it in its repair command."""
    execution = execution or Execution()
    assets = load_assets(recipe.assets, recipe.split, premultiplied)
    words = ["bokehbench", "generate", source or recipe.name, "--out", "DIR", "--assets", recipe.assets]
    words += ["--scenes", str(recipe.scenes), "--size", str(recipe.size), "--seed", str(recipe.seed)]
    plan = Manifest(
        name=recipe.name,
        dataset_id=dataset_id(recipe, assets),
        recipe=recipe.model_dump(mode="json"),
        generator_version=GENERATOR_VERSION,
        assets=assets.fingerprint,
        split=recipe.split,
        scenes=recipe.scenes,
        lenses=recipe.lenses,
        repair=shlex.join(words + ["--premultiplied"] * premultiplied),
    )
    credits = sorted((asset.name, asset.credit) for asset in (*assets.backgrounds, *assets.foregrounds))
    # Small sets still get several shards, so that several workers have something to do.
    per_shard = max(1, _PIXELS_PER_SHARD // (max(recipe.size, 256) ** 2 * (recipe.lenses + 4)))
    per_shard = min(per_shard, 100) if recipe.random_lenses else min(per_shard, 2)
    maker = SceneMaker(recipe, assets, execution.device, backend)
    return write_dataset(out, plan, credits, maker, per_shard, execution)
