"""The keys of a recipe, which is a typed, versioned description of a set of scenes (docs/datasets.md)."""

import math
from dataclasses import replace
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from bokehbench.base.records import Record
from bokehbench.errors import BokehError
from bokehbench.protocol.aperture import Aperture, reach
from bokehbench.protocol.frame import Frame
from bokehbench.protocol.lens import GAMMA, MAX_RADIUS_PX, Lens
from bokehbench.protocol.regions import drawn_regions

RECIPE_VERSION = 3  # before version 3 there are no clips, and `size` is always the side of a square
_LEAST_PX, _MOST_PX = 16, 4096  # of a side of the frame
_MOST_ASPECT = 4
# Stock loaders hold a whole sample in memory, and a clip takes up to 22 bytes for each pixel of each frame.
MOST_FRAMES, MOST_CLIP_PIXELS = 1000, 200 * 10**6
VIDEO_TEST_SEEDS = (9_000_004, 9_000_007)  # Nobody's own recipe is likely to have them.
SOLID_TEST_SEEDS = (4, 7, *VIDEO_TEST_SEEDS)  # of the test sets of solid scenes and of scenes with lights
_SEED_SHIFT = 10**9
Share = Annotated[float, Field(ge=0, le=1)]
Blur = Annotated[float, Field(ge=0, le=MAX_RADIUS_PX)]
Gamma = Annotated[float, Field(ge=0.1, le=8)]
Span = Annotated[float, Field(ge=0.1, le=3)]
LampRadius = Annotated[float, Field(gt=0, le=64)]
Split = Literal["train", "test", "fit", "validation"]
FolderSplit = Literal["auto", "train", "test"]


Count = Annotated[int, Field(ge=3, le=16, strict=True)]


class BaseRecipe(Record):
    """What every kind of scene has. The dataset id hashes a recipe's fields, so a new one goes in `later_keys`."""

    kind: ClassVar[str]  # module:name; see maker.Kind
    sources: ClassVar[dict[str, tuple[str, ...]]]  # the keys that name assets, and their values that are no folder
    pixel_keys: ClassVar[tuple[str, ...]] = ("blurs",)  # lengths, which scale with `size`
    rank_by: ClassVar[str] = ""
    # These are left out of the id while they hold their defaults, so that older sets keep theirs.
    later_keys: ClassVar[tuple[str, ...]] = (
        "blades",
        "rotation",
        "squeeze",
        "random_apertures",
        "up",
        "focal_stack",
        "folder_split",
        "frames",
        "motion",
        "night_only",
    )

    format_version: int = RECIPE_VERSION
    name: Annotated[str, Field(min_length=1, max_length=100)]
    scenes: Annotated[int, Field(ge=1, le=10**6, strict=True)] = 100
    size: int | str = 1024  # the side of a square, or text such as "1024x576"
    seed: Annotated[int, Field(ge=0, lt=2**63, strict=True)] = 0
    rays: Annotated[int, Field(ge=1, le=10**6, strict=True)] = 2500
    assets: str = "photos"
    split: Split = "test"
    folder_split: FolderSplit = "auto"  # of the files in a user's folder that has no split of its own
    span: tuple[Span, Span] = (0.45, 0.8)  # a cut-out's or a near object's long side, as a share of `frame.side`
    procedural: Share = 0.0  # the share of them that are made by rule
    blurs: Annotated[tuple[Blur, ...], Field(min_length=1, max_length=12)] = (20.0, 40.0, 60.0, 80.0)
    random_lenses: Annotated[int, Field(ge=0, le=100, strict=True)] = 0  # 0: each blur on each focal target
    focus_on_layer: Share = 0.0  # the share of random lenses that focus on a target
    focal_stack: Annotated[int, Field(ge=0, le=100, strict=True)] = 0  # so many focuses for each blur, evenly spread
    gamma: tuple[Gamma, Gamma] = (GAMMA, GAMMA)
    blades: Annotated[int, Field(strict=True)] = 0
    rotation: float = 0.0
    squeeze: float = 1.0
    random_apertures: bool = False  # each scene gets a polygon or an oval of its own
    frames: Annotated[int, Field(ge=0, le=MOST_FRAMES, strict=True)] = 0  # of each clip; 0 makes still scenes
    motion: Share = 1.0  # how fast the camera and the objects of a clip move

    @field_validator("size", mode="before")
    @classmethod
    def _spell_size(cls, size: object) -> int | str:
        """Give each frame one spelling, since the dataset id hashes it."""
        return _checked_frame(size).spelled

    @model_validator(mode="after")
    def _check_bounds(self) -> Self:
        for key in ("span", "gamma", "objects", "lamp_radii"):
            low, high = getattr(self, key, (0, 0))
            if low > high:
                raise ValueError(f"{key}: give the lower bound first")
        if self.random_apertures and self.aperture != Aperture():
            raise ValueError("random_apertures draws each scene's shape; drop it, or blades and squeeze")
        if self.focal_stack and (self.focal_stack == 1 or self.random_lenses):
            raise ValueError("focal_stack takes 2 or more focuses, and random_lenses = 0")
        if self.folder_split != "auto" and not self.folders:
            raise ValueError("folder_split is for a folder of your own pictures or meshes; give one, or drop it")
        if self.frames == 1:
            raise ValueError("a clip takes 2 or more frames; give frames = 0 for still scenes")
        if self.frames * math.prod(self.frame) > MOST_CLIP_PIXELS:
            raise ValueError(
                f"a clip may have {MOST_CLIP_PIXELS // 10**6} megapixels in all; "
                f"give at most {MOST_CLIP_PIXELS // math.prod(self.frame)} frames of this size, or a smaller size"
            )
        if self.motion != 1 and not self.frames:
            raise ValueError("motion is for clips; give frames, or drop it")
        if self.frames and self.focal_stack:
            raise ValueError("a clip has one lens for each frame; drop focal_stack, or frames")
        if self.widest_blur > MAX_RADIUS_PX:
            raise ValueError(f"the aperture is over {MAX_RADIUS_PX} px in radius; lower blurs or raise squeeze")
        return self

    @property
    def frame(self) -> Frame:
        return Frame.parse(self.size)

    @property
    def moves(self) -> bool:
        return bool(self.frames and self.motion)

    @property
    def regions(self) -> tuple[str, ...]:
        """Return the names of the regions whose masks its shards store."""
        return tuple(region.name for region in drawn_regions(self.kind))

    @property
    def aperture(self) -> Aperture:
        return Aperture(self.blades, self.rotation, self.squeeze)

    @property
    def widest_blur(self) -> float:
        """Return the farthest that any lens's aperture extends from its centre, in px."""
        return max(self.blurs) * reach(self.aperture)

    @property
    def targets(self) -> int:
        """Return how many things a lens may focus on, the background included."""
        raise NotImplementedError

    @property
    def folders(self) -> list[str]:
        """Return the user's own folders that it draws on."""
        return [getattr(self, key) for key, names in self.sources.items() if getattr(self, key) not in names]

    @property
    def shows_test_scenes(self) -> bool:
        """Return whether it may show the test sets' pictures.

        The small recipes use the test split too, but of built-in assets.
        """
        is_built_in = all(getattr(self, key) in ("builtin", "") for key in self.sources)
        return self.split == "test" and (self.name.startswith("test-") or not is_built_in)

    @property
    def lenses(self) -> int:
        return self.frames or self.random_lenses or len(self.blurs) * (self.focal_stack or self.targets)

    def draw_lenses(
        self, focuses: list[float], rng: np.random.Generator, backdrop: float = 1.0
    ) -> tuple[tuple[Lens, ...], tuple[int, ...]]:
        """Return a scene's lenses, given its targets' disparities, and which target each focuses on, or -1 for none.

        `backdrop` is for a scene whose farthest part is no target.
        """
        gamma = rng.uniform(*self.gamma)
        if self.focal_stack:
            focuses = np.linspace(max(focuses), min(*focuses, backdrop), self.focal_stack).tolist()
        if self.random_lenses:
            aims = [
                int(rng.integers(len(focuses))) if rng.random() < self.focus_on_layer else -1
                for _ in range(self.random_lenses)
            ]
            blurs = list(rng.uniform(min(self.blurs), max(self.blurs), self.random_lenses))
        else:
            aims = list(range(len(focuses))) * len(self.blurs)
            blurs = [blur for blur in self.blurs for _ in focuses]
        lenses = [Lens(blur, focuses[aim] if aim >= 0 else rng.random(), gamma) for blur, aim in zip(blurs, aims)]
        aperture = _random_aperture(rng) if self.random_apertures else self.aperture  # last, so that it moves nothing
        targets = tuple(-1 if self.focal_stack else aim for aim in aims)
        return tuple(replace(lens, aperture=aperture) for lens in lenses), targets

    def changed(self, **changes: object) -> Self:
        """Return this recipe with the changes that are not None. Blur scales with size, so scenes look the same."""
        values: dict[str, Any] = self.model_dump() | {key: value for key, value in changes.items() if value is not None}
        scaled = {key: lengths for key, lengths in self.lengths_at(values["size"]).items() if key not in changes}
        return self.parse(values | scaled, f"recipe {self.name}")

    def lengths_at(self, size: object) -> dict[str, list[float]]:
        """Return the keys that are lengths in px, scaled to a frame of another size."""
        side = _checked_frame(size).side
        return {key: [length * side / self.frame.side for length in getattr(self, key)] for key in self.pixel_keys}


def _checked_frame(size: object) -> Frame:
    frame = Frame.parse(size)
    if not _LEAST_PX <= min(frame) <= max(frame) <= _MOST_PX:
        raise BokehError(f"size is {size}; give sides from {_LEAST_PX} to {_MOST_PX} px.")
    if max(frame) > _MOST_ASPECT * min(frame):
        raise BokehError(f"size is {size}; keep the long side within {_MOST_ASPECT} times the short one.")
    return frame


def _random_aperture(rng: np.random.Generator) -> Aperture:
    """A quarter are ovals; the others have 5 to 8 blades."""
    if rng.random() < 0.25:
        return Aperture(squeeze=round(rng.uniform(1.3, 2), 2))
    return Aperture(int(rng.integers(5, 9)), round(rng.uniform(0, 360), 1))


class Recipe(BaseRecipe):
    """This recipe makes scenes of flat layers."""

    kind: ClassVar = "bokehbench.generator.layered.kind:KIND"
    sources: ClassVar = {"assets": ("builtin", "photos"), "cutouts": ("", "builtin", "photos")}

    cutouts: str = ""  # where the cut-outs come from, if not from `assets`
    foregrounds: Annotated[int, Field(ge=1, le=7, strict=True)] = 3
    slant: Literal["flat", "slanted", "mixed"] = "flat"
    tilt: Share = 1.0  # how much of its disparity interval a slanted layer may cross

    @model_validator(mode="after")
    def _check_slant(self) -> Self:
        if self.slant != "flat" and self.widest_blur * self.tilt > 0.5 * (min(self.frame) - 1) * (self.foregrounds + 1):
            raise ValueError("rays would graze the slanted layers; lower blurs or tilt")
        return self

    @property
    def targets(self) -> int:
        return self.foregrounds + 1


class SolidRecipe(BaseRecipe):
    kind: ClassVar = "bokehbench.generator.solid.kind:KIND"
    sources: ClassVar = {"assets": ("builtin", "photos"), "meshes": ("builtin", "meshes")}

    meshes: str = "meshes"
    up: Literal["y", "z"] = "y"  # the axis that points up in a user's meshes
    objects: tuple[Count, Count] = (6, 10)

    @model_validator(mode="before")
    @classmethod
    def _leave_test_seeds_to_tests(cls, values: dict[str, Any]) -> dict[str, Any]:
        """Move a test set's seed elsewhere, in a recipe of any other split.

        The split chooses only the pictures and meshes. Cameras, floors, trees and houses come from the seed.
        """
        seed = values.get("seed")
        if values.get("split", "test") != "test" and type(seed) is int and seed in SOLID_TEST_SEEDS:
            return values | {"seed": seed + _SEED_SHIFT}
        return values

    @model_validator(mode="after")
    def _check_aperture(self) -> Self:
        if self.widest_blur > 0.25 * self.frame.height:
            raise ValueError("the aperture would reach the floor; keep blurs within a quarter of the frame's height")
        if self.up != "y" and self.meshes in self.sources["meshes"]:
            raise ValueError("up is for a folder of your own meshes; give one, or drop it")
        return self

    @property
    def targets(self) -> int:
        return 4  # three objects and the backdrop


class LightsRecipe(SolidRecipe):
    """This recipe makes solid scenes out of doors, with light brighter than white. They use no photograph."""

    kind: ClassVar = "bokehbench.generator.lights.kind:KIND"
    sources: ClassVar = {"meshes": ("builtin", "meshes")}
    pixel_keys: ClassVar = ("blurs", "lamp_radii")
    rank_by: ClassVar = "psnr_hl"

    assets: Literal["none"] = "none"
    lamp_radii: tuple[LampRadius, LampRadius] = (1.0, 6.0)  # in px
    lamp_points: Annotated[int, Field(ge=1, le=4096, strict=True)] = 64  # the least on each lamp
    sky_rays: Annotated[int, Field(ge=1, le=10**6, strict=True)] = 4096  # by day, where the sky may show
    night_only: bool = False  # otherwise every second scene is by day

    @property
    def targets(self) -> int:
        return 2  # the nearest object, and one halfway back
