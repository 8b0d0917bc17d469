"""A solid scene: lit, textured triangles in front of a camera."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bokehbench.protocol.frame import Frame

UNTEXTURED = -1
LEAST_ALPHA = 0.5  # a ray passes through a texture where its alpha is lower


@dataclass(frozen=True, eq=False)
class Surface:
    """Triangles that share a texture. A point sends out `light` times the texture, the same in every direction."""

    points: np.ndarray  # [T, 3, 3]: x to the right, y down and z ahead, in units that make disparity 1 / z
    light: np.ndarray  # [T, 3, 3]: linear RGB at each corner
    uv: np.ndarray | None = None  # [T, 3, 2]: (0, 0) is the texture's top-left corner, and it repeats
    texture: np.ndarray | None = None  # [h, w, 4]: linear RGB and alpha, sampled bilinearly
    body: int = 0  # Surfaces with one number move together. The scenery is 0, and the things count from 1.

    @property
    def is_cut_out(self) -> bool:
        return self.texture is not None and float(self.texture[..., 3].min()) < LEAST_ALPHA


@dataclass(frozen=True, eq=False)
class SolidScene:
    """The camera looks through the middle of the frame. Surfaces must fill every view of every lens."""

    frame: Frame
    focal_px: float
    surfaces: Sequence[Surface]

    @property
    def middle(self) -> np.ndarray:
        """Return the place (x, y) of the optical axis, in px."""
        return (np.array(self.frame) - 1) / 2

    def as_occluders(self) -> "SolidScene":
        """Return the scene without the textures that cut no holes, for a renderer that asks only what hides what."""
        surfaces = [surface if surface.is_cut_out else replace(surface, texture=None) for surface in self.surfaces]
        return replace(self, surfaces=surfaces)

    def project(self, points: np.ndarray) -> np.ndarray:
        """Return (x, y, disparity) of points [..., 3], where (0, 0) is the centre of the top-left pixel."""
        disparity = 1 / points[..., 2:]
        return np.concatenate([points[..., :2] * disparity * self.focal_px + self.middle, disparity], -1)

    def unproject(self, pixels: np.ndarray, disparity: float) -> np.ndarray:
        """Return the points [..., 3] that appear at pixels [..., 2] with this disparity."""
        across = (pixels - self.middle) / self.focal_px
        return np.concatenate([across, np.ones_like(across[..., :1])], -1) / disparity


def rectangle(corners: np.ndarray, texture: np.ndarray) -> Surface:
    """Return a fully lit picture. Its outermost texels lie beyond the corners, so that it does not wrap at its edges.

    `corners` is [4, 3]: top left, top right, bottom left, bottom right.
    """
    inset = 1 / np.array(texture.shape[1::-1])
    uv = inset + np.array([(0, 0), (1, 0), (0, 1), (1, 1)]) * (1 - 2 * inset)
    triangles = np.array([(0, 1, 2), (1, 3, 2)])
    return Surface(corners[triangles], np.ones((2, 3, 3)), uv[triangles], texture)


def linear_texture(samples: np.ndarray, gamma: float) -> np.ndarray:
    """Convert uint8 RGB or RGBA to the texture that a Surface holds."""
    texture, levels = np.ones((*samples.shape[:2], 4), np.float32), np.arange(256) / 255
    texture[..., :3] = (levels**gamma).astype(np.float32)[samples[..., :3]]
    if samples.shape[2] == 4:
        texture[..., 3] = levels[samples[..., 3]]
    return texture
