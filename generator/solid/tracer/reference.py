"""The readable renderer: every triangle against every pixel of every view. It is for tiny scenes."""

from collections.abc import Sequence

import numpy as np

from bokehbench.generator.solid.scene import LEAST_ALPHA, SolidScene
from bokehbench.generator.solid.tracer.views import rings
from bokehbench.protocol.lens import Lens

INSIDE = -1e-5  # the least barycentric weight of a covered pixel: no pixel may slip between two triangles


def light(scene: SolidScene, lenses: Sequence[Lens], rays: int) -> np.ndarray:
    """Return linear light, [lenses, H, W, 3]."""
    total = np.zeros((len(lenses), *scene.frame.shape, 3))
    for ring in rings(lenses, rays):
        for number, weight in ring.weights.items():
            for point, offset in zip(ring.points, ring.offsets + ring.shifts(lenses[number].focus)):
                total[number] += weight * _view(scene, point, offset)[0]
    return total


def disparity(scene: SolidScene) -> np.ndarray:
    return _view(scene, np.zeros(2), np.zeros(2))[1]


def _view(scene: SolidScene, point: np.ndarray, offset: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the colour and disparity of the nearest surface at each pixel."""
    y, x = np.indices(scene.frame.shape).reshape(2, -1)
    pixels, colour, nearest = np.stack([x, y, np.ones_like(x)], 1), np.zeros((len(x), 3)), np.zeros(len(x))
    for surface in scene.surfaces:
        for number, corners in enumerate(scene.project(surface.points)):
            moved = np.column_stack([corners[:, :2] - point * corners[:, 2:] + offset, np.ones(3)])
            if abs(np.linalg.det(moved)) < 1e-9:
                continue
            weights = pixels @ np.linalg.inv(moved)  # barycentric, on the screen
            depth = weights @ corners[:, 2]
            hit = np.flatnonzero((weights.min(1) > INSIDE) & (depth > nearest))
            on_surface = weights[hit] * corners[:, 2] / depth[hit, None]
            rgba = np.ones((len(hit), 4))
            if surface.texture is not None and surface.uv is not None:
                rgba = bilinear(surface.texture, on_surface @ surface.uv[number])
            solid = rgba[:, 3] >= LEAST_ALPHA
            colour[hit[solid]] = (rgba[:, :3] * (on_surface @ surface.light[number]))[solid]
            nearest[hit[solid]] = depth[hit[solid]]
    return colour.reshape(*scene.frame.shape, 3), nearest.reshape(scene.frame.shape)


def bilinear(texture: np.ndarray, uv: np.ndarray) -> np.ndarray:
    height, width, _ = texture.shape
    place = uv * (width, height) - 0.5
    (left, top), (fx, fy) = np.floor(place).astype(int).T, (place % 1).T[..., None]
    upper, lower = (
        (1 - fx) * texture[row % height, left % width] + fx * texture[row % height, (left + 1) % width]
        for row in (top, top + 1)
    )
    return (1 - fy) * upper + fy * lower
