"""Where training scenes come from: shards, or a recipe that is traced on the fly."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import count
from pathlib import Path
from typing import Any, Protocol, Self

import numpy as np
from torch import Tensor

from bokehbench.base.parallel import Execution
from bokehbench.errors import BokehError
from bokehbench.formats.samples import Meta, Sample, scene_key
from bokehbench.formats.shards import Dataset
from bokehbench.generator.maker import Maker, scene_maker
from bokehbench.generator.recipe_keys import BaseRecipe, Recipe
from bokehbench.generator.supply import Supply, TrainingScene
from bokehbench.harness.inputs import Feed, choose_track
from bokehbench.networks.task import Estimated
from bokehbench.protocol.tracks import ESTIMATED

LENSES_A_SCENE = 16  # on the fly


class Source(Protocol):
    @property
    def description(self) -> str:
        """Return the source's words on the model card. A run is resumed only with sources that have the same words."""

    @property
    def pictures(self) -> set[tuple[str, str]]:
        """Return each collection of pictures or meshes that it draws on, with each part of the split that it uses."""

    @property
    def has_layers(self) -> bool: ...

    def __len__(self) -> int: ...

    def __getitem__(self, index: int) -> Sample: ...


def _pictures(recipe: dict[str, Any], split: str) -> set[tuple[str, str]]:
    """A folder is known by its own name, since a set may have been made on another machine."""
    names = [Path(recipe[key]).name for key in ("assets", "meshes") if recipe.get(key, "none") != "none"]
    if recipe.get("meshes") == "builtin":  # those are made by rule, anew for each scene
        names.pop()
    return {(name, part) for name in names for part in (("fit", "validation") if split == "train" else (split,))}


@dataclass(frozen=True)
class Shards:
    dataset: Dataset
    estimates: Feed | None = None

    @classmethod
    def open(cls, folder: Path, depth_model: str | None = None, device: str = "auto") -> Self:
        dataset = Dataset(folder)
        if dataset.manifest.split == "test":
            raise BokehError(f"{folder} is a test set; train and validate on scenes of the train split.")
        if dataset.manifest.frames:
            raise BokehError(f"{folder} holds clips, and our networks learn from still scenes; give another set.")
        if dataset.manifest.shaped:
            raise BokehError(f"{folder} has shaped apertures, and our networks learn round ones; give another set.")
        dataset.verify()
        if not depth_model:
            return cls(dataset)
        feed = choose_track(disparity=ESTIMATED, depth_model=depth_model)
        feed.get_ready(dataset, range(len(dataset)), Execution(device))
        return cls(dataset, feed)

    @property
    def description(self) -> str:
        manifest = self.dataset.manifest
        text = f"{len(self)} scenes of {manifest.name} ({manifest.split} split, id {manifest.dataset_id})"
        return f"{text} with the maps of {self.estimates.track.argument}" if self.estimates else text

    @property
    def pictures(self) -> set[tuple[str, str]]:
        return _pictures(self.dataset.manifest.recipe, self.dataset.manifest.split)

    @property
    def has_layers(self) -> bool:
        return bool(self.dataset[0].layers())

    def __len__(self) -> int:
        return len(self.dataset)

    def __getitem__(self, index: int) -> Sample:
        sample = self.dataset[index]
        if self.estimates:
            return Estimated(sample.key, sample._members, self.estimates.disparity(self.dataset, sample))
        return sample


@dataclass(frozen=True)
class OnTheFly:
    maker: Maker
    together: int  # lenses of a sample

    @classmethod
    def of(cls, recipe: BaseRecipe, device: str, together: int) -> Self:
        if recipe.frames:
            raise BokehError(f"recipe {recipe.name} makes clips, and our networks learn from still scenes.")
        return cls(scene_maker(recipe, device), min(together, recipe.lenses))

    @property
    def description(self) -> str:
        recipe = self.maker.recipe
        return f"{recipe.name} traced on the fly ({recipe.split} split, id {self.maker.dataset_id})"

    @property
    def pictures(self) -> set[tuple[str, str]]:
        return _pictures(self.maker.recipe.model_dump(), self.maker.recipe.split)

    @property
    def has_layers(self) -> bool:
        return isinstance(self.maker.recipe, Recipe)

    def __len__(self) -> int:
        return 10**6

    def __getitem__(self, index: int) -> Sample:
        """Trace a scene for this one sample."""
        return Streamed.of(Supply.of(self.maker, self.together).scene(index), range(self.together))

    def stream(self, first: int, stride: int, skip: int) -> Iterator[Sample]:
        """Yield the samples of every `stride`th scene.

        A recipe with one lens for each scene, such as the paper's, keeps that.
        """
        supply = Supply.of(self.maker, LENSES_A_SCENE if self.maker.recipe.lenses > 1 else 1)
        return (Streamed.of(*turn) for turn in supply.dealt(count(first, stride), self.together, skip))


@dataclass(frozen=True, repr=False)
class Streamed(Sample):
    """Some lenses of a scene that was never encoded. Tasks cut their batches on the CPU."""

    scene: TrainingScene = field(repr=False)
    numbers: Sequence[int]

    @classmethod
    def of(cls, scene: TrainingScene, numbers: Sequence[int]) -> Self:
        return cls(scene_key(scene.index), {}, scene, numbers)

    @cached_property
    def meta(self) -> Meta:
        return self.scene.meta.with_lenses(self.numbers)

    @property
    def widest_blur(self) -> float:
        return max(lens.blur for lens in self.scene.meta.lenses)

    @cached_property
    def image(self) -> Tensor:
        return self.scene.image.cpu() / 255

    @cached_property
    def disparity(self) -> Tensor:
        return self.scene.disparity.to("cpu", copy=True)

    @property
    def has_light(self) -> bool:
        return self.scene.light is not None

    @cached_property
    def light(self) -> Tensor:
        assert self.scene.light is not None
        return self.scene.light.cpu().float().contiguous()

    def bokeh(self, lens: int) -> Tensor:
        return self.scene.truths[self.numbers[lens]].cpu() / 255

    def layers(self) -> list[Tensor]:
        return [layer.cpu() / 255 for layer in self.scene.layers]


def description_of(sources: Sequence[Source]) -> str:
    names = [source.description for source in sources]
    return names[0] if len(names) == 1 else "an equal mix of " + " and ".join(names)


def at_random(sources: Sequence[Source], rng: np.random.Generator) -> Callable[[], Sample]:
    """Each source is drawn from equally often, whatever its length."""

    def draw() -> Sample:
        if len(sources) == 1:
            return sources[0][int(rng.integers(len(sources[0])))]
        number, which = divmod(int(rng.integers(len(sources) * 10**9)), len(sources))
        return sources[which][number % len(sources[which])]

    return draw


def validation_text(training: Sequence[Source], validation: Sequence[Source]) -> str:
    """Return what the card says of the validation scenes. They are refused if they only seem to be held out."""
    trained_on = {source.description for source in training}
    for held_out in validation:
        if held_out.description in trained_on:  # one set given twice is a trial of the loop, and no oversight
            return f"{description_of(validation)}, which training saw: this is no held-out score"
        for source in training:
            if source.pictures & held_out.pictures:
                raise BokehError(
                    f"validation would show pictures that training has seen: {source.description} shares them with "
                    f'{held_out.description}. Generate --data with split = "fit" in its recipe, and --validation '
                    'with split = "validation".'
                )
    return description_of(validation)
