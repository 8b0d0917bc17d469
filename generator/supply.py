"""Scenes for training: each is laid out once, traced through many lenses, and dealt out among other scenes."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import Self

import torch
from torch import Tensor

from bokehbench.errors import BokehError
from bokehbench.formats.samples import Meta
from bokehbench.generator.dealing import Turn, interleaved
from bokehbench.generator.maker import Maker, Traced
from bokehbench.optics.band import boundary_bands

MOST_LENSES = 100


@dataclass(frozen=True)
class TrainingScene:
    """Pictures are 8-bit, as in a shard, and lie on the device that traced them."""

    index: int
    meta: Meta
    image: Tensor
    disparity: Tensor
    truths: Sequence[Tensor]
    layers: Sequence[Tensor]
    light: Tensor | None
    bands: Sequence[Tensor]  # on the CPU, if they were asked for
    flow: Tensor | None = None  # of a clip's frame, into the next one
    visible: Tensor | None = None


@dataclass(frozen=True)
class Supply:
    maker: Maker
    lenses: int  # of each scene
    with_bands: bool = False

    @classmethod
    def of(cls, maker: Maker, lenses: int, with_bands: bool = False) -> Self:
        """Make a supply from a recipe.

        If it has too few lenses, they are drawn at random between its least and greatest blur.
        """
        recipe = maker.recipe
        if not isinstance(lenses, int) or not 1 <= lenses <= MOST_LENSES:
            raise BokehError(f"lenses is {lenses!r}; give a whole number from 1 to {MOST_LENSES}.")
        if lenses > 1 and recipe.frames:
            raise BokehError(f"recipe {recipe.name} makes clips, which have one lens for each frame; give lenses=1.")
        if lenses > 1 and not max(recipe.blurs):
            raise BokehError(f"recipe {recipe.name} has no blur, so all its lenses are alike; give lenses=1.")
        if lenses > recipe.lenses:
            has_one_blur = min(recipe.blurs) == max(recipe.blurs)  # then two lenses with one target would be one
            recipe = recipe.changed(random_lenses=lenses, focal_stack=0, focus_on_layer=0.0 if has_one_blur else None)
        return cls(replace(maker, recipe=recipe), lenses, with_bands)

    def scene(self, index: int) -> TrainingScene:
        layout = self.maker.draw(index)
        chosen = [(index + number) % len(layout.meta.lenses) for number in range(self.lenses)]
        meta = layout.meta.with_lenses(chosen)
        return self._held(index, meta, self.maker.trace(layout.scene, meta.lenses, for_training=True))

    def clip(self, index: int) -> Iterator[TrainingScene]:
        """Yield the frames of a clip, each as a scene with one lens."""
        return (self._held(index, *frame) for frame in self.maker.frames(self.maker.draw(index), for_training=True))

    def _held(self, index: int, meta: Meta, traced: Traced) -> TrainingScene:
        return TrainingScene(
            index=index,
            meta=meta,
            image=_in_8_bits(traced.image),
            disparity=traced.disparity,
            truths=[_in_8_bits(truth) for truth in traced.truths],
            layers=[_in_8_bits(layer) for layer in traced.layers],
            light=traced.light,
            bands=list(boundary_bands(traced.edges(), traced.disparity, meta.lenses)) if self.with_bands else (),
            flow=traced.flow,
            visible=traced.visible,
        )

    def dealt(self, indices: Iterable[int], together: int = 1, skip: int = 0) -> Iterator[tuple[TrainingScene, range]]:
        """Yield scenes, each time with the numbers of `together` more of its lenses.

        The first `skip` cost no tracing.
        """
        return self.in_order(islice(interleaved(indices, self.lenses // together), skip, None), together)

    def in_order(self, order: Iterable[Turn], together: int = 1) -> Iterator[tuple[TrainingScene, range]]:
        """Trace each scene when its first turn comes, and let it go after its last."""
        turns = self.lenses // together
        held: dict[int, TrainingScene] = {}
        for index, turn in order:
            if index not in held:
                held[index] = self.scene(index)
            scene = held.pop(index) if turn == turns - 1 else held[index]
            yield scene, range(turn * together, (turn + 1) * together)


def _in_8_bits(picture: Tensor) -> Tensor:
    return picture.clamp(0, 1).mul_(255).round_().to(torch.uint8, memory_format=torch.contiguous_format)
