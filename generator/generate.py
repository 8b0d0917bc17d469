"""Tracing a recipe of any kind into a dataset."""

import shlex
from pathlib import Path
from pkgutil import resolve_name
from typing import Any, Protocol

from bokehbench.aperture import ROUND
from bokehbench.base import files
from bokehbench.base.parallel import Execution
from bokehbench.errors import BokehError
from bokehbench.formats.shards import Manifest, Sample
from bokehbench.generator.recipes import BaseRecipe
from bokehbench.generator.writer import write_dataset

_PIXELS_PER_SHARD = 40 * 2**20


class Maker(Protocol):
    """What a kind of scene provides. Its recipe class names it, and its `of` builds it."""

    recipe: BaseRecipe
    assets: Any  # with a `fingerprint` of their content, and `all` of them for the credits
    version: int
    backends: tuple[str, ...]

    def __call__(self, index: int) -> Sample: ...


def scene_maker(recipe: BaseRecipe, device: str = "cpu", backend: str = "auto", premultiplied: bool = False) -> Maker:
    kind = resolve_name(recipe.maker)
    if backend not in kind.backends:
        raise BokehError(f"recipe {recipe.name} has no {backend} back end; give one of {', '.join(kind.backends)}.")
    return kind.of(recipe, device, backend, premultiplied)


def dataset_id(maker: Maker, backend: str = "auto") -> str:
    """What decides a scene's pixels. Length does not: a short set is the start of a longer one."""
    content = maker.recipe.model_dump(exclude={"name", "scenes", "format_version", *maker.recipe.sources})
    if backend == "mitsuba":  # every other back end traces the same rays; its truth has noise of its own
        content["backend"] = backend
    return files.digest(content, maker.assets.fingerprint, maker.version)


def generate(
    recipe: BaseRecipe,
    out: Path,
    execution: Execution | None = None,
    *,
    source: str | None = None,
    premultiplied: bool = False,
    backend: str = "auto",
) -> Manifest:
    """`source` is what the user typed for the recipe; the manifest repeats it in its repair command."""
    execution = (execution or Execution()).resolved()
    maker = scene_maker(recipe, execution.device, backend, premultiplied)
    words = ["bokehbench", "generate", source or recipe.name, "--out", "DIR"]
    for key in (*recipe.sources, "scenes", "size", "seed"):
        words += [f"--{key}", str(getattr(recipe, key))]
    if getattr(recipe, "up", "y") != "y":
        words += ["--up", "z"]
    if premultiplied:
        words.append("--premultiplied")
    if backend == "mitsuba":
        words += ["--backend", backend]
    plan = Manifest(
        name=recipe.name,
        dataset_id=dataset_id(maker, backend),
        recipe=recipe.model_dump(mode="json"),
        generator_version=maker.version,
        assets=maker.assets.fingerprint,
        split=recipe.split,
        scenes=recipe.scenes,
        lenses=recipe.lenses,
        repair=shlex.join(words),
        regions=recipe.regions,
        rank_by=recipe.rank_by,
        shaped=recipe.random_apertures or recipe.aperture != ROUND,
    )
    credits = sorted((asset.name, asset.credit) for asset in maker.assets.all)
    # Small sets still get several shards, so that several workers have something to do.
    per_shard = max(1, _PIXELS_PER_SHARD // (max(recipe.size, 256) ** 2 * (recipe.lenses + 4)))
    per_shard = min(per_shard, 100) if recipe.random_lenses else min(per_shard, 2)
    return write_dataset(out, plan, credits, maker, per_shard, execution)
