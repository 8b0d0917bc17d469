"""Where the camera and the things stand.

A layout is judged on voxels in float64, never on a rendered picture, so that no processor's rounding can accept a
layout that another's rejects.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bokehbench.generator.solid.model import Model

FOCUSED_OBJECTS = 3
_FOCAL = 1.3  # in sides of the frame: a square view is 42 degrees wide
_CELLS = 64  # a side of the picture on which a layout is judged
_NEAREST_Z = 1.02  # of any voxel, which keeps disparity under 1
_LEAST_SEEN, _LEAST_FOCUSED, _MOST_SEEN = 0.002, 0.008, 0.2  # shares of the frame, for each thing
_LEAST_OPEN = 0.14  # for the floor, and for the backdrop
_LEAST_OVERLAPS = 3


class Margin(NamedTuple):
    """How far any lens looks past the frame, as shares of its width and of its height."""

    x: float
    y: float


@dataclass(frozen=True)
class Camera:
    """It is `height` above the floor's origin, and looks along the floor's z, pitched down.

    `focal` and `extent` are multiples of `Frame.side`. A column is a share of the frame's width, and a row is a share
    of its height.
    """

    height: float
    pitch: float
    backdrop: float  # its disparity
    focal: float = _FOCAL
    extent: tuple[float, float] = (1.0, 1.0)  # the frame's width and height

    @classmethod
    def random(cls, rng: np.random.Generator, extent: tuple[float, float] = (1.0, 1.0)) -> "Camera":
        horizon, nearest_floor = rng.uniform(0.3, 0.46), rng.uniform(0.76, 0.9)
        focal_y = _FOCAL / extent[1]
        pitch = math.atan((0.5 - horizon) / focal_y)
        height = (1 - horizon) * math.cos(pitch) / (focal_y * nearest_floor)
        return cls(height, pitch, rng.uniform(0.04, 0.09), extent=extent)

    @property
    def focal_x(self) -> float:
        """Return the focal length, in widths of the frame."""
        return self.focal / self.extent[0]

    @property
    def focal_y(self) -> float:
        """Return the focal length, in heights of the frame."""
        return self.focal / self.extent[1]

    def wall(self, margin: Margin) -> np.ndarray:
        """Return the corners, as `rectangle` takes them, of a backdrop from above the frame to below the floor."""
        rows = -margin.y, self.floor_row(self.backdrop) + margin.y
        corners = np.array([(x - 0.5, y - 0.5, self.focal) for y in rows for x in (-margin.x, 1 + margin.x)])
        return corners * (*self.extent, 1) / (self.focal * self.backdrop)

    def to_camera(self, world: np.ndarray) -> np.ndarray:
        """Convert points [..., 3] with y up from the floor to the coordinates of a SolidScene."""
        cos, sin = math.cos(self.pitch), math.sin(self.pitch)
        x, below, z = world[..., 0], self.height - world[..., 1], world[..., 2]
        return np.stack([x, below * cos - z * sin, z * cos + below * sin], -1)

    def to_world(self, points: np.ndarray) -> np.ndarray:
        cos, sin = math.cos(self.pitch), math.sin(self.pitch)
        x, down, ahead = np.moveaxis(points, -1, 0)
        return np.stack([x, self.height - down * cos - ahead * sin, ahead * cos - down * sin], -1)

    def floor_z(self, disparity: float) -> float:
        """Return how far along the floor this disparity lies."""
        return (1 / disparity - self.height * math.sin(self.pitch)) / math.cos(self.pitch)

    def floor_row(self, disparity: float) -> float:
        """Return where in the frame the floor has this disparity, from 0 at the top to 1."""
        return 0.5 + self.focal_y * (disparity * self.height / math.cos(self.pitch) - math.tan(self.pitch))

    def floor_disparity(self, row: float) -> float:
        return (row - self.floor_row(0)) / (self.floor_row(1) - self.floor_row(0))


@dataclass(frozen=True, eq=False)
class Thing:
    model: Model
    place: np.ndarray  # of its foot
    scale: float
    yaw: float

    def turned(self, directions: np.ndarray) -> np.ndarray:
        """Turn a model's directions into the world's. At yaw 0 its front, +z, faces the camera."""
        cos, sin, (x, y, z) = math.cos(self.yaw), math.sin(self.yaw), np.moveaxis(directions, -1, 0)
        return np.stack([x * cos + z * sin, y, x * sin - z * cos], -1)

    def to_world(self, points: np.ndarray) -> np.ndarray:
        return self.turned(points) * self.scale + self.place

    @cached_property
    def radius(self) -> float:
        return self.scale * (float(np.hypot(*self.model.voxels[:, ::2].T).max()) + 0.01)


def try_layout(
    camera: Camera, models: Sequence[Model], spans: Sequence[float], rng: np.random.Generator
) -> tuple[list[Thing], list[float]] | None:
    """Return things from near to far, and the disparities of three to focus on. Return None if this try looks bad.

    A span is a model's longest side in the picture, as a share of `Frame.side`, if it stood at disparity 1.
    """
    things: list[Thing] = []
    disparities = np.linspace(0.82, camera.backdrop + 0.1, len(models)) + rng.uniform(-0.04, 0.04, len(models))
    for model, span, disparity in zip(models, spans, disparities):
        scale = span / (camera.focal * math.sqrt(disparity))  # farther things are larger, but look smaller
        for _ in range(12):
            place = np.array([rng.uniform(-0.5, 0.5) / (camera.focal_x * disparity), 0, camera.floor_z(disparity)])
            thing = Thing(model, place, scale, rng.uniform(-1.2, 1.2))
            if is_clear(thing, things) and fits_in_depth(camera, thing):
                things.append(thing)
                break
            disparity *= 0.985
        else:
            return None
    focuses = _judge(camera, np.stack([silhouette(camera, thing) for thing in things]))
    return (things, focuses) if focuses else None


def is_clear(thing: Thing, others: Sequence[Thing]) -> bool:
    """Say whether the thing could turn on the spot without touching any of the others."""
    return all(math.dist(thing.place, other.place) > thing.radius + other.radius for other in others)


def fits_in_depth(camera: Camera, thing: Thing) -> bool:
    """Say whether all of the thing lies between disparity 1 and the backdrop."""
    depths = camera.to_camera(thing.to_world(thing.model.voxels))[:, 2]
    return bool(depths.min() > _NEAREST_Z and depths.max() < 0.95 / camera.backdrop)


def silhouette(camera: Camera, thing: Thing) -> np.ndarray:
    """Return the thing's largest disparity in each cell of the frame, or 0."""
    x, y, z = camera.to_camera(thing.to_world(thing.model.voxels)).T
    column = np.floor((0.5 + camera.focal_x * x / z) * _CELLS).astype(int)
    row = np.floor((0.5 + camera.focal_y * y / z) * _CELLS).astype(int)
    inside, cells = (np.minimum(column, row) >= 0) & (np.maximum(column, row) < _CELLS), np.zeros((_CELLS, _CELLS))
    np.maximum.at(cells, (row[inside], column[inside]), 1 / z[inside])
    return cells


def well_seen(silhouettes: np.ndarray) -> dict[int, float]:
    """Return the median disparity of each thing that shows enough to be focused on."""
    nearest = silhouettes.max(0)
    shown = (silhouettes == nearest) & (nearest > 0)
    return {n: float(np.median(nearest[cells])) for n, cells in enumerate(shown) if cells.mean() >= _LEAST_FOCUSED}


def _judge(camera: Camera, silhouettes: np.ndarray) -> list[float]:
    nearest, count = silhouettes.max(0), len(silhouettes)
    shown = (silhouettes == nearest) & (nearest > 0)
    shares, split = shown.mean((1, 2)), round(camera.floor_row(camera.backdrop) * _CELLS)
    least_open = min((nearest[:split] == 0).sum(), (nearest[split:] == 0).sum()) / nearest.size
    masks = (silhouettes > 0).reshape(count, -1).astype(float)
    overlaps = (np.triu(masks @ masks.T, 1) >= 8).sum()
    seen = well_seen(silhouettes)
    if shares.min() < _LEAST_SEEN or shares.max() > _MOST_SEEN or least_open < _LEAST_OPEN:
        return []
    if overlaps < min(_LEAST_OVERLAPS, count - 2) or len(seen) < FOCUSED_OBJECTS:
        return []
    focuses = []
    for target in np.linspace(max(seen.values()), camera.backdrop, FOCUSED_OBJECTS + 1)[:-1]:
        focuses.append(seen.pop(min(seen, key=lambda n: abs(seen[n] - target))))
    return sorted((round(focus, 6) for focus in focuses), reverse=True)
