"""Planes worked out from the disparity map alone: what the compact networks correct, and must beat.

A pixel on a soft edge is split between the surfaces on either side. Each plane then continues under
nearer pixels wherever the closest pixel that is not nearer belongs to that plane, but only behind occlusion edges.
Elsewhere the nearer pixels are its own surface: on a floor, Eq. 4 would count them once for each plane beneath.
"""

from dataclasses import dataclass

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from bokehbench.base.simd import kernel
from bokehbench.optics.surfaces import Surfaces

_LEAST_SHARE = 3e-4  # of the picture, for a plane to be worth having
_OWN_SURFACE = 0.065  # a pixel no nearer than this to a plane is taken to be the same surface
_RIM_STEP, _RIM_PX = 0.03, 4


@dataclass(frozen=True)
class Layering:
    """`used` lists the planes that hold some surface, far to near; `near` is each pixel's place in it."""

    planes: int
    used: list[int]
    near: np.ndarray
    cover: np.ndarray
    surfaces: Surfaces
    occluded: np.ndarray  # where a plane may continue under nearer ones

    @classmethod
    def of(cls, surfaces: Surfaces, occluded: np.ndarray, planes: int, used: list[int] | None = None) -> "Layering":
        surfaces = _rims_joined(surfaces)
        if used is None:  # soft edges pass through every plane, so they do not count
            values = surfaces.disparity[surfaces.solid] if surfaces.solid.any() else surfaces.near
            counts = np.bincount(zone_of(values, planes).ravel())
            used = np.flatnonzero(counts >= min(_LEAST_SHARE * surfaces.solid.size, counts.max())).tolist()
        fine = (np.arange(4 * planes)[:, None] + 0.5) / 4
        closest = np.abs(fine - np.array(used) - 0.5).argmin(1).astype(np.int16)
        near, far = (closest[zone_of(side, 4 * planes)] for side in (surfaces.near, surfaces.far))
        cover = np.where(near == far, np.float32(1), surfaces.cover)
        return cls(planes, used, near, cover, surfaces, occluded | ~surfaces.solid)

    def plane(self, position: int, reach_px: float) -> tuple[Tensor, Tensor]:
        """Return the alpha and blend weight of a plane, each [H, W]. It continues at most `reach_px` under others."""
        alpha = _alpha(self.near, self.cover, self.surfaces.solid, self.occluded, position, reach_px)
        top = (self.used[position] + 0.5) / self.planes + max(_OWN_SURFACE, 1 / self.planes)
        return torch.from_numpy(alpha), torch.from_numpy((self.surfaces.near > top) & (self.near > position)).float()


def _rims_joined(surfaces: Surfaces) -> Surfaces:
    """Give each rim the disparity of the surface that it borders.

    The last pixels of a cut-out are not quite opaque, so they read as a little farther than the rest. Left so, they
    would make a plane of their own, which would then continue under the whole cut-out.
    """
    nearest = ndimage.maximum_filter(surfaces.near, 2 * _RIM_PX + 1)
    is_rim = ndimage.maximum_filter(~surfaces.solid, 2 * _RIM_PX + 1) & (nearest - surfaces.near < _RIM_STEP)
    near = np.where(is_rim, nearest, surfaces.near)
    disparity, far = (np.where(surfaces.solid, near, side) for side in (surfaces.disparity, surfaces.far))
    return Surfaces(disparity, far, near, surfaces.solid)


def zone_of(disparity: np.ndarray, planes: int) -> np.ndarray:
    return (disparity * planes).astype(np.int16).clip(0, planes - 1)


@kernel
def _alpha(
    near: np.ndarray, cover: np.ndarray, solid: np.ndarray, occluded: np.ndarray, position: int, reach_px: float
) -> np.ndarray:
    height, width = near.shape
    # Ten times the distance to the closest solid pixel that is not nearer, plus 1 if it is on a farther plane.
    key = np.full((height + 2, width + 2), 2**30, np.int32)
    for y in range(height):
        for x in range(width):
            if solid[y, x] and near[y, x] <= position:
                key[y + 1, x + 1] = near[y, x] < position
    for step in (1, -1):  # a 5-7 chamfer distance, down and then up
        for y in range(1 if step > 0 else height, height + 1 if step > 0 else 0, step):
            row, last = key[y], key[y - step]
            for x in range(1, width + 1):
                row[x] = min(row[x], last[x] + 10, min(last[x - 1], last[x + 1]) + 14)
            for x in range(1 if step > 0 else width, width + 1 if step > 0 else 0, step):
                row[x] = min(row[x], row[x - step] + 10)
    alpha = np.zeros((height, width), np.float32)
    for y in range(height):
        for x in range(width):
            if near[y, x] == position:
                alpha[y, x] = cover[y, x]
            elif near[y, x] > position and occluded[y, x]:
                alpha[y, x] = key[y + 1, x + 1] % 2 == 0 and key[y + 1, x + 1] <= 10 * reach_px
    return alpha
