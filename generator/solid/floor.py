"""The floor: a repeating pattern with the things' shadows, in bands that each have as many texels as pixels.

One texture could not be both sharp near the camera and free of aliasing far from it.
"""

import colorsys
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from PIL import Image
from scipy import ndimage

from bokehbench.generator.solid.layout import Camera, Margin, Thing
from bokehbench.generator.solid.model import VOXELS
from bokehbench.generator.solid.scene import Surface, linear_texture, rectangle
from bokehbench.protocol.frame import Frame

_TILE = 0.9  # a side of the pattern on the floor
_BAND_RATIO = 1.2  # of the disparities at a band's two edges
_SHADE = 0.55  # of the light, in a full shadow
# Cells across and along the pattern; and the grain's strength, stretch along z and fall with frequency.
_PATTERNS = {
    "planks": ((10, 1), 0.11, 9.0, 0.9),
    "tiles": ((4, 4), 0.06, 1.0, 1.0),
    "paving": ((12, 7), 0.09, 1.0, 0.7),
    "ground": (None, 0.24, 1.0, 0.75),
}
_LAWN = None, 0.2, 1.0, 0.6  # only ever asked for by name


def draw_pattern(side: int, rng: np.random.Generator, kind: str = "") -> tuple[Image.Image, str]:
    kind = kind or list(_PATTERNS)[rng.integers(len(_PATTERNS))]
    cells, strength, stretch, fall = _PATTERNS.get(kind, _LAWN)
    bounds = ((0.08, 0.3) if cells is None else (0.03, 0.12)), (0.1, 0.6), (0.45, 0.8)
    if kind not in _PATTERNS:
        bounds = (0.2, 0.27), (0.5, 0.65), (0.5, 0.62)
    colour = np.array(colorsys.hsv_to_rgb(*(rng.uniform(*part) for part in bounds)), np.float32)
    frequency = side * np.hypot(stretch * np.fft.fftfreq(side)[:, None], np.fft.rfftfreq(side))
    grain = np.fft.irfft2(np.fft.rfft2(rng.standard_normal((side, side))) / (frequency + 12) ** fall, (side, side))
    value = (1 + strength * grain / grain.std())[..., None] * colour
    if cells:
        across, along = ((np.arange(side) + 0.5) / side * count for count in cells)
        column = across.astype(int)
        along = along[:, None] + (rng.random(cells[0]) * (kind != "tiles"))[column]
        tints = rng.normal(1, 0.09, (*cells, 1)) + rng.normal(0, 0.015, (*cells, 3))
        value *= tints[column, along.astype(int) % cells[1]]
        gaps = (np.minimum(place % 1, -place % 1) / count for place, count in zip((across, along), cells))
        value *= (0.45 + 0.55 * (np.minimum(*gaps) / 0.003).clip(max=1))[..., None]
    return Image.fromarray(np.rint(value.clip(0, 1) * 255).astype(np.uint8)), f"floor:{kind}"


@dataclass(frozen=True)
class Shadow:
    """How much sun a thing takes from each cell of a grid on the floor, [z, x]."""

    cover: np.ndarray
    origin: np.ndarray  # (z, x)
    cell: float

    @classmethod
    def of(cls, thing: Thing, sun: np.ndarray) -> "Shadow":
        return cls.of_points(thing.to_world(thing.model.voxels), thing.scale / VOXELS, sun)

    @classmethod
    def of_points(cls, points: np.ndarray, cell: float, sun: np.ndarray) -> "Shadow":
        """Build it from points, each of which stands for a piece of surface about `cell` wide."""
        fallen = _fallen(points, sun)
        origin = fallen.min(0) - 6 * cell
        places = np.rint((fallen - origin) / cell).astype(int)
        counts = np.zeros(places.max(0) + 7)
        np.add.at(counts, tuple(places.T), 1)
        return cls._of_counts(counts, origin, cell)

    @classmethod
    def of_moving(cls, thing: Thing, sun: np.ndarray) -> "Shadow":
        """Each point is shared among four cells of a grid that stands still, so that the shadow moves smoothly."""
        cell = thing.scale / VOXELS
        places = _fallen(thing.to_world(thing.model.voxels), sun) / cell
        corner = np.floor(places.min(0)) - 6
        whole, shares = np.divmod(places - corner, 1)
        counts = np.zeros(whole.max(0).astype(int) + 8)
        for step in np.ndindex(2, 2):
            np.add.at(counts, tuple((whole + step).astype(int).T), np.where(step, shares, 1 - shares).prod(1))
        return cls._of_counts(counts, corner * cell, cell)

    @classmethod
    def _of_counts(cls, counts: np.ndarray, origin: np.ndarray, cell: float) -> "Shadow":
        return cls(1 - np.exp(-0.9 * ndimage.gaussian_filter(counts, 0.9)), origin, cell)

    def cast(self, cover: np.ndarray, z: np.ndarray, x: np.ndarray) -> None:
        """Add it to a map whose rows lie at `z` and columns at `x`."""
        places = [(along - start) / self.cell for along, start in zip((z, x), self.origin)]
        rows, columns = (np.flatnonzero((at > 0) & (at < side - 1)) for at, side in zip(places, self.cover.shape))
        part = np.ix_(rows, columns)
        cover[part] = np.maximum(cover[part], _sample(self.cover, places[0][rows], places[1][columns]))


def _fallen(points: np.ndarray, sun: np.ndarray) -> np.ndarray:
    """Return where on the floor, (z, x), the shadow of each point falls."""
    return (points - points[:, 1:2] * sun / sun[1])[:, ::-2]


def _sample(values: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Sample `values` bilinearly on a grid, and repeat them beyond their edges."""
    for places in (rows, columns):
        first, share = np.floor(places).astype(int), (places % 1).astype(np.float32)
        low, high = (values.take(index, 0, mode="wrap").T for index in (first, first + 1))
        values = (low + (high - low) * share).T.swapaxes(0, 1)
    return values


@dataclass(frozen=True, eq=False)
class Band:
    """A strip across the floor, with the shadows of what stands still."""

    corners: np.ndarray  # as `rectangle` takes them
    z: np.ndarray  # of its rows of texels
    x: np.ndarray  # of its columns
    samples: np.ndarray  # of the pattern, from 0 to 255
    cover: np.ndarray  # how much of the sun each texel has lost
    gamma: float

    def surface(self, shadows: Sequence[Shadow]) -> Surface:
        """Return it with further shadows. If none of them falls on it, this is the same object every time."""
        cover = self.cover.copy()
        for shadow in shadows:
            shadow.cast(cover, self.z, self.x)
        return self._at_rest if np.array_equal(cover, self.cover) else self._under(cover)

    @cached_property
    def _at_rest(self) -> Surface:
        return self._under(self.cover)

    def _under(self, cover: np.ndarray) -> Surface:
        shaded = np.rint(self.samples * ((1 - (1 - _SHADE) * cover) ** (1 / 1.4))[..., None]).astype(np.uint8)
        return rectangle(self.corners, linear_texture(shaded, self.gamma))


def floor_bands(
    camera: Camera,
    pattern: Image.Image,
    shadows: Sequence[Shadow],
    frame: Frame,
    margin: Margin,
    gamma: float,
    between: tuple[float, float] | None = None,
) -> Iterator[Band]:
    """Yield a floor that reaches `margin` past the frame's sides and bottom, or lies `between` two disparities."""
    farthest, nearest = between or (0.98 * camera.backdrop, camera.floor_disparity(1 + margin.y))
    bands = math.ceil(math.log(nearest / farthest, _BAND_RATIO))
    for far, near in pairwise(np.geomspace(farthest, nearest, bands + 1)):
        half, back, front = (0.5 + margin.x) / (camera.focal_x * far), camera.floor_z(far), camera.floor_z(near)
        columns = math.ceil(2 * half * camera.focal * near * frame.side)
        rows = math.ceil(_BAND_RATIO * frame.height * (camera.floor_row(near) - camera.floor_row(far)))
        x = (2 * np.arange(-0.5, columns + 1) / columns - 1) * half
        z = back + np.arange(-0.5, rows + 1) / rows * (front - back)
        tile = [min(pattern.width, math.ceil(_TILE / abs(along[1] - along[0]))) for along in (x, z)]
        filtered = np.asarray(pattern.resize((tile[0], tile[1]), Image.Resampling.BOX), np.float32)
        samples = _sample(filtered, z / _TILE * tile[1] - 0.5, x / _TILE * tile[0] - 0.5)
        cover = np.zeros(samples.shape[:2], np.float32)
        for shadow in shadows:
            shadow.cast(cover, z, x)
        corners = np.array([(side, 0, depth) for depth in (back, front) for side in (-half, half)])
        yield Band(camera.to_camera(corners), z, x, samples, cover, gamma)
