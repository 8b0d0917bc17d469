"""From a recipe to samples. A kind of scene draws and traces; the maker and the training stream call those two."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pkgutil import resolve_name
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor

from bokehbench.base.devices import CPU, pick_device
from bokehbench.base.hashes import digest
from bokehbench.errors import BokehError
from bokehbench.formats.encoder import join_frames, pack
from bokehbench.formats.samples import Meta, Sample
from bokehbench.generator.backends import Backend, choose_backend
from bokehbench.generator.clips import Action, clip_meta
from bokehbench.generator.recipe_keys import BaseRecipe
from bokehbench.optics.band import layer_edges, step_edges
from bokehbench.protocol.lens import Lens
from bokehbench.protocol.regions import drawn_regions

AnyScene = TypeVar("AnyScene")


@dataclass(frozen=True)
class Layout(Generic[AnyScene]):
    """A scene that is drawn and not yet traced. For a clip, it is the first frame and what happens after it."""

    scene: AnyScene
    meta: Meta
    action: Action | None = None


@dataclass(frozen=True)
class Traced:
    """Pictures are display-encoded, [3, H, W], and lie on whichever device made them."""

    image: Tensor
    disparity: Tensor
    truths: Iterable[Tensor]  # one for each lens
    layers: Sequence[Tensor] = ()
    light: Tensor | None = None  # of the image, linear and unclipped, in float16
    highlights: Iterable[Tensor] = ()  # a mask for each lens
    flow: Tensor | None = None  # into a clip's next frame, [2, H, W]
    visible: Tensor | None = None  # where that frame shows the same surface

    def edges(self) -> Tensor:
        """Return the occlusion edges, [H, W] on the CPU, around which `boundary_band` draws each lens's band."""
        if self.layers:
            return layer_edges(torch.stack([rgba[3] for rgba in self.layers]))
        return step_edges(self.disparity.cpu())


@dataclass(frozen=True)
class Kind:
    """A kind of scene. Its recipe class names it."""

    version: int  # of its pixels
    backends: tuple[str, ...]
    kernels: str  # the module of its cuda back end
    load_assets: Callable[[Any, bool | None], Any]  # of a recipe, and whether its cut-outs are premultiplied
    draw: Callable[[Any, Any, int], Layout[Any]]  # of a recipe, its assets and an index
    # Of a recipe, a scene, its lenses after a pinhole, a back end, and whether the pictures are only for training.
    # Those need no masks, and many lenses may share their samples.
    trace: Callable[[Any, Any, Sequence[Lens], Backend, bool], Traced]


@dataclass(frozen=True)
class Maker:
    recipe: BaseRecipe
    assets: Any  # with a `fingerprint` of their content, and `all` of them for the credits
    device: str = "cpu"
    backend: str = "auto"

    @property
    def kind(self) -> Kind:
        return resolve_name(self.recipe.kind)

    @property
    def dataset_id(self) -> str:
        """Return a hash of what decides a scene's pixels.

        A set's length does not, since a short set is the start of a longer one.
        """
        unused = set(self.recipe.later_keys) - self.recipe.model_dump(exclude_defaults=True).keys()
        content = self.recipe.model_dump(exclude={"name", "scenes", "format_version", *self.recipe.sources, *unused})
        if self.backend == "mitsuba":  # every other back end traces the same rays; its truth has noise of its own
            content["backend"] = self.backend
        return digest(content, self.assets.fingerprint, self.kind.version)

    def draw(self, index: int) -> Layout[Any]:
        layout = self.kind.draw(self.recipe, self.assets, index)
        if not layout.action:
            return layout
        return replace(layout, meta=clip_meta(self.recipe, index, layout.meta, layout.action))

    def chosen_backend(self) -> Backend:
        """Return what traces, and where. The `cpu` back end opens no GPU, whatever the device."""
        device = CPU if self.backend == "cpu" else pick_device(self.device)
        return choose_backend(self.backend, device, self.kind.kernels)

    def trace(self, scene: Any, lenses: Sequence[Lens], *, for_training: bool = False) -> Traced:
        pinhole = replace(lenses[0], blur=0)
        return self.kind.trace(self.recipe, scene, [pinhole, *lenses], self.chosen_backend(), for_training)

    def frames(self, layout: Layout[Any], *, for_training: bool = False) -> Iterator[tuple[Meta, Traced]]:
        """Trace a clip. Each frame is a scene with one lens, and only two are held at a time."""
        assert layout.action
        scene = layout.scene
        for t, lens in enumerate(layout.meta.lenses):
            traced = self.trace(scene, [lens], for_training=for_training)
            if t + 1 < len(layout.meta.lenses):
                following = layout.action.scene_at(t + 1)
                flow, visible = layout.action.flow(t, scene, following, traced.disparity)
                traced = replace(traced, flow=flow, visible=visible)
                scene = following
            yield layout.meta.with_lenses([t]), traced

    def __call__(self, index: int) -> Sample:
        layout = self.draw(index)
        if layout.action:
            return join_frames(index, layout.meta, (self._packed(index, *frame) for frame in self.frames(layout)))
        return self._packed(index, layout.meta, self.trace(layout.scene, layout.meta.lenses))

    def _packed(self, index: int, meta: Meta, traced: Traced) -> Sample:
        lenses = meta.lenses
        masks = {region: resolve_name(region.draw)(traced, lenses) for region in drawn_regions(self.recipe.kind)}
        return pack(
            index,
            meta,
            traced.image,
            traced.disparity,
            traced.truths,
            masks,
            layers=() if self.recipe.frames else traced.layers,
            light=traced.light,
            flow=traced.flow,
            visible=traced.visible,
        )


def scene_maker(
    recipe: BaseRecipe, device: str = "cpu", backend: str = "auto", premultiplied: bool | None = None
) -> Maker:
    kind: Kind = resolve_name(recipe.kind)
    if backend not in kind.backends:
        raise BokehError(f"recipe {recipe.name} has no {backend} back end; give one of {', '.join(kind.backends)}.")
    return Maker(recipe, kind.load_assets(recipe, premultiplied), device, backend)
