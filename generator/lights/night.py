"""Dimming a sunlit scene to night: a little blue from the sky, a lamp behind the camera, and a pool round each bulb."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from bokehbench.base.simd import kernel
from bokehbench.generator.lights.fixtures import Bulb
from bokehbench.generator.solid.layout import Camera
from bokehbench.generator.solid.scene import Surface

_POOL = 0.55  # of daylight, at a bulb
_FLOOR_GRID = 24, 160  # points down and across a band of the floor, between which its light is interpolated


@dataclass(frozen=True)
class Night:
    ambient: np.ndarray
    sources: np.ndarray  # [N, 3], as the camera has them
    colours: np.ndarray
    reaches: np.ndarray

    @classmethod
    def around(cls, bulbs: Sequence[Bulb], camera: Camera, rng: np.random.Generator) -> "Night":
        key = np.array([rng.uniform(-1, 1), 0.9, 0.3]), np.array([1, 0.72, 0.45]) ** rng.uniform(0.2, 1.2)
        places = np.array([key[0], *(bulb.place for bulb in bulbs)])
        colours = [rng.uniform(0.8, 1.5) * key[1], *(_POOL * bulb.light / bulb.light.max() for bulb in bulbs)]
        ambient = np.array([0.45, 0.62, 1.0]) * rng.uniform(0.025, 0.08)
        return cls(ambient, camera.to_camera(places), np.array(colours), np.array([1.5, *(b.pool for b in bulbs)]))

    def at(self, points: np.ndarray) -> np.ndarray:
        """Return the share of daylight, for each channel, at points [..., 3]."""
        places = np.ascontiguousarray(points.reshape(-1, 3).T)
        return (
            _pools(places, self.ambient, self.sources, self.colours, self.reaches).T.clip(max=1).reshape(points.shape)
        )

    def on(self, surface: Surface) -> Surface:
        """Triangles are small, so each is lit as its centre is."""
        return replace(surface, light=surface.light * self.at(surface.points.mean(1, keepdims=True)))

    def on_floor(self, band: Surface) -> Surface:
        assert band.texture is not None
        corner, right, down = band.points[0]
        rows, columns = (np.linspace(0, 1, count)[:, None] for count in _FLOOR_GRID)
        coarse = self.at(corner + (rows * (down - corner))[:, None] + columns * (right - corner))
        texture = band.texture.copy()
        for channel in range(3):
            texture[..., channel] *= ndimage.zoom(
                coarse[..., channel], np.divide(texture.shape[:2], _FLOOR_GRID), order=1
            )
        return replace(band, texture=texture)


@kernel
def _pools(
    places: np.ndarray, ambient: np.ndarray, sources: np.ndarray, colours: np.ndarray, reaches: np.ndarray
) -> np.ndarray:
    """Add up the light of all sources at `places`, [3, N]. Each falls off with the cube of the distance."""
    x, y, z = places[0], places[1], places[2]
    total = np.empty(places.shape)
    for channel in range(3):
        total[channel] = ambient[channel]
    for source, colour, reach in zip(sources, colours, reaches):
        fall = 1 + ((x - source[0]) ** 2 + (y - source[1]) ** 2 + (z - source[2]) ** 2) / reach**2
        fall *= np.sqrt(fall)
        for channel in range(3):
            total[channel] += colour[channel] / fall
    return total
