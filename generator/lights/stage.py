"""What scenery is built from: flat pieces in the world, and the view that decides where they are worth placing.

The world has y up from the ground and z along it, away from the camera. One unit is about 1.6 m.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from bokehbench.generator.solid.layout import Camera, Margin

NOMINAL_PX = 1024  # sizes of details are chosen for a square frame this wide, and scale with it
_QUAD = np.array([(0, 1, 2), (0, 2, 3)])


class Piece(NamedTuple):
    points: np.ndarray  # [T, 3, 3]
    colour: np.ndarray  # display-encoded, in a shape that broadcasts to the points'
    glows: bool = False  # it keeps its colour at night


@dataclass(frozen=True)
class Stage:
    camera: Camera
    margin: Margin
    sun: np.ndarray
    night: bool

    def half_width(self, z: float) -> float:
        """Return half the frame's width at this distance."""
        return 0.5 * z / self.camera.focal_x

    def per_px(self, z: float) -> float:
        """Return the length that one nominal pixel covers there."""
        return z / (self.camera.focal * NOMINAL_PX)

    def in_frame(self, world: np.ndarray) -> np.ndarray:
        """Return the column and the row of points [..., 3], as shares of the frame."""
        seen = self.camera.to_camera(world)
        return 0.5 + seen[..., :2] * (self.camera.focal_x, self.camera.focal_y) / seen[..., 2:]

    def at(self, column: float, row: float, disparity: float) -> np.ndarray:
        """Do the inverse of `in_frame`."""
        focal = self.camera.focal
        direction = np.array([column - 0.5, row - 0.5, focal]) * (*self.camera.extent, 1)
        return self.camera.to_world(direction / (focal * disparity))


def quads(corners: ArrayLike, colour: ArrayLike, glows: bool = False) -> Piece:
    """`corners` is [N, 4, 3], in order around each. `colour` is one for all, or [N, 3]."""
    colours = np.asarray(colour, float)
    colours = colours.repeat(2, 0)[:, None] if colours.ndim == 2 else colours
    return Piece(np.asarray(corners, float)[:, _QUAD].reshape(-1, 3, 3), colours, glows)


def panel(left: float, right: float, bottom: float, top: float, z: float) -> list[tuple[float, float, float]]:
    """Return the corners of an upright rectangle that faces the camera."""
    return [(left, bottom, z), (right, bottom, z), (right, top, z), (left, top, z)]


def strand(path: ArrayLike, radius: ArrayLike, colour: ArrayLike) -> Piece:
    """Return a wire, post or branch along `path`, [N, 3]. It is a ribbon that faces the camera, shaded as if round."""
    points = np.asarray(path, float)
    along = np.gradient(points, axis=0)
    across = np.stack([along[:, 1], -along[:, 0], np.zeros(len(points))], 1)
    across *= (np.asarray(radius) / np.linalg.norm(across, axis=1).clip(min=1e-9))[:, None]
    left, right = points - across, points + across
    piece = quads(np.stack([left[:-1], right[:-1], right[1:], left[1:]], 1), colour)
    shades = np.tile(np.array([1.0, 0.6, 0.6, 1.0])[_QUAD], (len(points) - 1, 1))
    return piece._replace(colour=shades[..., None] * piece.colour)


def near_white(rng: np.random.Generator) -> np.ndarray:
    """Return a decoy's colour. Most have a channel that clips, and none is brighter than white."""
    return (rng.uniform(0.96, 1.06) * np.array([1, rng.uniform(0.96, 1), rng.uniform(0.88, 1)])).clip(max=1)
