"""Reading a disparity map: which pixels lie on a surface, and which on a soft edge between two."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from bokehbench.base.simd import kernel

_ROUGH = 0.004  # a change of disparity per px that no surface has
_LEAST_STEP = 0.03
_LEAST_AREA_PX = 12
_WIDEST_EDGE_PX = 10
_LEAST_NOISE = 1e-3


@dataclass(frozen=True)
class Surfaces:
    """Each field is a map [H, W]. On a surface, `far` and `near` are the disparity itself."""

    disparity: np.ndarray
    far: np.ndarray
    near: np.ndarray
    solid: np.ndarray

    @property
    def cover(self) -> np.ndarray:
        """Return how much of each pixel the near side takes, if disparities were mixed like colours."""
        return np.where(self.solid, np.float32(1), (self.disparity - self.far) / (self.near - self.far + 1e-9))


def find_surfaces(disparity: np.ndarray) -> Surfaces:
    values = denoise(disparity)
    padded = np.pad(values, 1, mode="edge")
    across, down = np.abs(np.diff(padded[1:-1], axis=1)), np.abs(np.diff(padded[:, 1:-1], axis=0))
    steepest = np.maximum(np.maximum(across[:, 1:], across[:, :-1]), np.maximum(down[1:], down[:-1]))
    labels, _ = ndimage.label(steepest < _ROUGH)
    large = np.bincount(labels.ravel()) >= _LEAST_AREA_PX
    large[0] = False
    far, near = _sides(values, np.argwhere(~large[labels]))
    solid = near - far < _LEAST_STEP
    return Surfaces(values, np.where(solid, values, far), np.where(solid, values, near), solid)


def denoise(disparity: np.ndarray) -> np.ndarray:
    """Average neighbours within the map's own noise level. A clean map comes back as it is."""
    noise = 0.605 * float(np.median(np.abs(np.diff(disparity[::4], 2, axis=1)))) if disparity.shape[1] > 2 else 0.0
    if noise > _LEAST_NOISE:
        for scale in (4.0, 3.0, 2.0, 1.5, 1.0, 1.0):
            disparity = _smooth_rows_transposed(disparity, scale * noise)
    return disparity


@kernel
def _smooth_rows_transposed(values: np.ndarray, tolerance: float) -> np.ndarray:
    height, width = values.shape
    out = np.empty((width, height), np.float32)
    for y in range(height):
        for x in range(width):
            total = count = 0.0
            for u in range(max(x - 3, 0), min(x + 4, width)):
                close = abs(values[y, u] - values[y, x]) <= tolerance
                total, count = total + close * values[y, u], count + close
            out[x, y] = total / count
    return out


@kernel
def _sides(values: np.ndarray, rough: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Walk from each rough pixel down, and up, the steepest way until the map levels out."""
    height, width = values.shape
    far, near = values.copy(), values.copy()
    for pixel in range(len(rough)):
        for sign, side in ((-1, far), (1, near)):
            y, x = rough[pixel, 0], rough[pixel, 1]
            for _ in range(_WIDEST_EDGE_PX):
                best, best_y, best_x = _ROUGH / 2, y, x
                for v in range(max(y - 2, 0), min(y + 3, height)):
                    for u in range(max(x - 2, 0), min(x + 3, width)):
                        rise = sign * (values[v, u] - values[y, x]) / max(1, abs(v - y) + abs(u - x))
                        if rise > best:
                            best, best_y, best_x = rise, v, u
                if best_y == y and best_x == x:
                    break
                y, x = best_y, best_x
            side[rough[pixel, 0], rough[pixel, 1]] = values[y, x]
    return far, near
