"""A small scene on which lamps are checked against plain views and Mitsuba, by the tests and by the benchmark."""

import numpy as np

from bokehbench.generator.lights.scene import Lamp, LightsScene
from bokehbench.generator.solid.scene import SolidScene, Surface, rectangle
from bokehbench.protocol.frame import Frame


def sheet(scene: SolidScene, box: tuple[float, ...], disparity: float, texture: np.ndarray) -> Surface:
    """Return a picture that faces the camera. `box` is its left, top, right and bottom, in px."""
    left, top, right, bottom = box
    corners = np.array([(left, top), (right, top), (left, bottom), (right, bottom)], float)
    return rectangle(scene.unproject(corners, disparity), texture)


def paint(level: float) -> np.ndarray:
    return np.full((4, 4, 4), (level, level, level, 1), np.float32)


def lamps_behind_leaves(size: int = 64) -> LightsScene:
    """Return lamps before a dark wall.

    A post, a floor and a slanted sheet of leaves stand before all but one of them.
    """
    empty, rng = SolidScene(Frame(size, size), 1.3 * size, []), np.random.default_rng(0)
    y, x = np.indices((48, 48)) % 16 / 15
    leaves = np.dstack([np.full((48, 48, 3), (0.02, 0.08, 0.01)), np.abs(x - y) < (x + y) * (2 - x - y) / 3])
    corners = [((0.05, 0.05), 0.5), ((0.6, 0.1), 0.6), ((0.05, 0.6), 0.55)]
    a, b, c = (empty.unproject(size * np.array(place), disparity) for place, disparity in corners)
    floor = [((-2, 0.8), 0.1), ((3, 0.8), 0.1), ((-2, 1.6), 1.0), ((3, 1.6), 1.0)]
    surfaces = [
        rectangle(np.array([a, b, c, b + c - a]), leaves.astype(np.float32)),
        sheet(empty, (0.7 * size, -size, 0.78 * size, 2 * size), 0.8, paint(0.2)),
        rectangle(np.array([empty.unproject(size * np.array(place), d) for place, d in floor]), paint(0.05)),
        sheet(empty, (-size, -size, 2 * size, 2 * size), 0.05, paint(0.01)),
    ]
    places = np.column_stack([size * rng.uniform(0.15, 0.78, (8, 2)), [*rng.uniform(0.12, 0.3, 7), 0.95]])
    lamps = [Lamp(x, y, d, size / 64 * rng.uniform(1, 2), rng.uniform(4, 30, 3)) for x, y, d in places.tolist()]
    return LightsScene(SolidScene(Frame(size, size), 1.3 * size, surfaces), lamps)
