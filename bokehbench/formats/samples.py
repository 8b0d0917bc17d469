"""What a dataset holds: samples, each of which is one scene with its lenses, or one clip with its frames."""

import io
import json
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields
from functools import cached_property
from typing import IO, Any, NoReturn

import numpy as np
from pydantic import field_serializer
from torch import Tensor

from bokehbench import images
from bokehbench.base.records import Record
from bokehbench.errors import BokehError
from bokehbench.formats.fits import WHOLE, Fit, Window
from bokehbench.optics.focus import described_lenses
from bokehbench.protocol.lens import Lens
from bokehbench.protocol.regions import BAND, HIGHLIGHTS, Region

# What the lens does in a generated clip: it follows a moving object, pulls the focus, or opens its aperture.
CLIP_JOBS = ("follow", "pull", "open")
FLOW, VISIBLE = "flow.npy", "visible.png"  # Every frame of a clip has them, except the last.


class PlaneMeta(Record):
    disparity: float
    slope: tuple[float, float]


class Meta(Record):
    lenses: tuple[Lens, ...]
    focus_layers: tuple[int, ...]  # the layer that each lens focuses on, front first, or -1
    planes: tuple[PlaneMeta, ...]
    assets: tuple[str, ...]
    fits: tuple[Fit, ...] = ()  # of real pairs
    job: str = ""  # of a generated clip: one of CLIP_JOBS

    def as_member(self) -> bytes:
        """Return `meta.json`. It leaves out the keys that this kind of sample does not use."""
        return self.model_dump_json(exclude={key for key in ("fits", "job") if not getattr(self, key)}).encode()

    def with_lenses(self, numbers: Sequence[int]) -> "Meta":
        lenses = tuple(self.lenses[number] for number in numbers)
        focus_layers = tuple(self.focus_layers[number] for number in numbers)
        return self.model_copy(update={"lenses": lenses, "focus_layers": focus_layers, "fits": ()})

    @field_serializer("lenses")
    def _without_defaults(self, lenses: tuple[Lens, ...]) -> list[dict[str, Any]]:
        later = {part.name: part.default for part in fields(Lens)[3:]}
        return [
            {key: value for key, value in asdict(lens).items() if key not in later or getattr(lens, key) != later[key]}
            for lens in lenses
        ]


@dataclass(frozen=True)
class Sample:
    """One scene of a dataset, with the true picture for each of its lenses. Pictures are decoded when asked for."""

    key: str
    _members: Mapping[str, bytes] = field(repr=False)

    def __repr__(self) -> str:
        return f"Sample(key={self.key!r}, lenses={len(self.meta.lenses)})"

    def _member(self, name: str) -> bytes:
        if name not in self._members:
            raise BokehError(f"scene {self.key} has no {name}; its kind of dataset does not store one.")
        return self._members[name]

    def pixels(self, name: str) -> np.ndarray:
        """Return a member's samples as they are stored, `[H, W, C]`. Those of a PNG file have 8 bits."""
        return images.decode(images.Member(f"{self.key}.{name}", self._member(name))).samples

    def _decode(self, name: str) -> Tensor:
        return images.from_array(self.pixels(name))

    @cached_property
    def meta(self) -> Meta:
        return Meta.parse(json.loads(self._members["meta.json"]), f"{self.key}.meta.json")

    @cached_property
    def lenses(self) -> tuple[Lens, ...]:
        """Return the scene's lenses, each with its focus point and, if that is known, its f-number."""
        if all(lens.focus_point for lens in self.meta.lenses):
            return self.meta.lenses
        return described_lenses(self.meta.lenses, self.disparity)

    @property
    def widest_blur(self) -> float:
        return max(lens.blur for lens in self.meta.lenses)

    @cached_property
    def image(self) -> Tensor:
        """Return the all-in-focus picture, `[3, H, W]` in 0..1."""
        return self._decode("image.png")

    @cached_property
    def disparity(self) -> Tensor:
        """Return the disparity map, `[H, W]`, from 0 (far) to 1 (near)."""
        return self._decode("disparity.npy")[0]

    @property
    def has_light(self) -> bool:
        return "light.npy" in self._members

    @cached_property
    def light(self) -> Tensor:
        """Return the sharp image's linear light, [3, H, W], before clipping. Only scenes with lights store it."""
        return images.from_array(np.load(io.BytesIO(self._member("light.npy")), allow_pickle=False))

    def bokeh(self, lens: int) -> Tensor:
        """Return the true picture through the lens of this number, `[3, H, W]` in 0..1."""
        return self._decode(lens_member("bokeh", lens))

    def band(self, lens: int) -> Tensor:
        """Return the mask of the occlusion boundaries for the lens of this number, `[H, W]`."""
        return self.mask(BAND, lens)

    def highlights(self, lens: int) -> Tensor:
        """Return the mask of the highlights, `[H, W]`. Only scenes with lights and real pairs have one."""
        return self.mask(HIGHLIGHTS, lens)

    def mask(self, region: Region, lens: int) -> Tensor:
        if region.compute:
            return region.compute(self, lens)
        return self._decode(lens_member(region.member, lens))[0] > 0.5

    def window(self, lens: int) -> Window:
        return Window(self.meta.fits[lens].frame, self.meta.fits[lens].white) if self.meta.fits else WHOLE

    def job(self, lens: int) -> str:
        """Return one of `CLIP_JOBS` for a generated clip, or one of `tracks.JOBS` if the input is blurred."""
        return self.meta.job

    def layers(self) -> list[Tensor]:
        """Return the true RGBA layers, front to back. An imported scene has none."""
        count = sum(name.startswith("layer_") for name in self._members)
        return [self._decode(f"layer_{index}.png") for index in range(count)]


@dataclass(frozen=True, repr=False)
class Clip(Sample):
    """One clip. Frame `t` has the lens `lenses[t]`, the truth `bokeh(t)` and the boundary band `band(t)`."""

    def __repr__(self) -> str:
        return f"Clip(key={self.key!r}, frames={self.frames})"

    @property
    def frames(self) -> int:
        return len(self.meta.lenses)

    def frame(self, t: int) -> Sample:
        """Return one frame as a still scene with one lens. It has the clip's key, and holds nothing of the motion."""
        t = range(self.frames)[t]
        members = {"meta.json": self.meta.with_lenses([t]).as_member()}
        for name in self._members:
            stem, _, rest = name.rpartition("_")
            number, _, extension = rest.partition(".")
            if stem and int(number) == t and f"{stem}.{extension}" not in (FLOW, VISIBLE):
                is_input = stem in ("image", "disparity", "light")
                members[f"{stem}.{extension}" if is_input else lens_member(stem, 0)] = self._members[name]
        return Sample(self.key, members)

    @cached_property
    def lenses(self) -> tuple[Lens, ...]:
        """Return the lens of each frame, with its focus point and f-number."""
        return tuple(self.frame(t).lenses[0] for t in range(self.frames))

    @property
    def has_flow(self) -> bool:
        return frame_member(FLOW, 0) in self._members

    def flow(self, t: int) -> Tensor:
        """Return how far the surface at each pixel of frame `t` moves by the next frame: `[2, H, W]`, x and y in px."""
        return images.from_array(np.load(io.BytesIO(self._member(frame_member(FLOW, t))), allow_pickle=False))

    def visible(self, t: int) -> Tensor:
        """Return which pixels of frame `t` show a surface that the next frame shows too, `[H, W]`."""
        return self._decode(frame_member(VISIBLE, t))[0] > 0.5

    def mask(self, region: Region, lens: int) -> Tensor:
        return region.compute(self.frame(lens), 0) if region.compute else super().mask(region, lens)

    @property
    def has_light(self) -> bool:
        return frame_member("light.npy", 0) in self._members

    @property
    def image(self) -> NoReturn:
        raise BokehError(f"sample {self.key} is a clip, whose frames each have their own pictures; use its frame(t).")

    disparity = light = image


def scene_key(index: int) -> str:
    return f"{index:06d}"


def lens_member(kind: str, lens: int) -> str:
    """Return the name of a lens's picture in a shard. `kind` is "bokeh", or the `member` of a region."""
    return f"{kind}_{lens:02d}.png"


def frame_member(name: str, frame: int) -> str:
    """Return the name in a clip of what a still scene with one lens calls `name`, such as "image.png"."""
    stem, extension = name.split(".")
    return f"{stem.removesuffix('_00')}_{frame:02d}.{extension}"


@dataclass(frozen=True)
class OnDisk(Mapping[str, bytes]):
    """Members that are read from an open file only when they are asked for, so that a long clip needs no memory."""

    file: IO[bytes]
    places: Mapping[str, tuple[int, int]]  # the offset and the size of each

    def __getitem__(self, name: str) -> bytes:
        offset, size = self.places[name]
        return os.pread(self.file.fileno(), size, offset)

    def __contains__(self, name: object) -> bool:
        return name in self.places

    def __iter__(self) -> Iterator[str]:
        return iter(self.places)

    def __len__(self) -> int:
        return len(self.places)

    def __reduce__(self) -> tuple[type, tuple[dict[str, bytes]]]:
        """An open file cannot be sent to another process, so a loader's worker sends the bytes."""
        return dict, (dict(self),)

    def __del__(self) -> None:
        self.file.close()
