"""The occlusion mask generator (Peng et al. 2022, section 3.2): where background is hidden."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import ndimage

from bokehbench.base.simd import kernel
from bokehbench.optics.surfaces import Surfaces

EDGE_THRESHOLD = 0.2
_LEAST_SHARE = 1e-4
_SIGMA = 1.4  # of a 7 x 7 Gaussian
_LEAST_RISE = 0.03  # growth ends where the disparity is back down at the edge's far side
_BINS = 32


@dataclass(frozen=True)
class Edges:
    """Depth discontinuities, as maps [H, W]."""

    mask: np.ndarray
    normals: np.ndarray  # [2, H, W]: unit (y, x), toward larger disparity
    far: np.ndarray  # the disparity on the far side


def long_edges(gradient: np.ndarray) -> np.ndarray:
    """Threshold a smoothed Sobel gradient [2, H, W], and drop short segments."""
    labels, _ = ndimage.label(np.abs(gradient).sum(0) > EDGE_THRESHOLD, np.ones((3, 3)))
    keep = np.bincount(labels.ravel()) >= _LEAST_SHARE * labels.size
    keep[0] = False
    return keep[labels]


def find_edges(surfaces: Surfaces) -> Edges:
    smooth = ndimage.gaussian_filter(surfaces.disparity, _SIGMA, mode="nearest", radius=3)
    gradient = np.stack([ndimage.sobel(smooth, axis, mode="nearest") for axis in (0, 1)])
    mask = long_edges(gradient)
    return Edges(mask, mask * gradient / (np.hypot(*gradient) + 1e-12), ndimage.minimum_filter(surfaces.far, 7))


def occlusion_mask(disparity: np.ndarray, edges: Edges, chosen: np.ndarray, blur: float) -> np.ndarray:
    """Grow the `chosen` edge pixels toward larger disparity (Eq. 5), then dilate 5 x 5.

    A lens sees blur * (near - far) px behind an edge, so the mask grows no farther than that.
    """
    grown = _grow(disparity, chosen.copy(), edges.normals.copy(), edges.far.copy(), float(blur))
    return ndimage.maximum_filter(grown, 5)


@kernel
def _grow(disparity: np.ndarray, mask: np.ndarray, normals: np.ndarray, far: np.ndarray, blur: float) -> np.ndarray:
    """Splat each normal along itself. Only the newest ring can reach a pixel outside the mask, so only it moves."""
    height, width = mask.shape
    ring = [(y, x) for y in range(height) for x in range(width) if mask[y, x]]
    sums = np.zeros((height, width, 4), np.float32)  # weight, and the weighted normal and far disparity
    for step in range(round(blur)):
        reached, rise = [], max(_LEAST_RISE, step / blur)
        for y, x in ring:
            ny, nx = normals[0, y, x], normals[1, y, x]
            for v in range(max(y - 1, 0), min(y + 2, height)):
                for u in range(max(x - 1, 0), min(x + 2, width)):
                    weight = max(0.0, 1 - abs(y + ny - v)) * max(0.0, 1 - abs(x + nx - u))
                    if weight > 1e-3 and not mask[v, u] and disparity[v, u] > far[y, x] + rise:
                        if sums[v, u, 0] == 0:
                            reached.append((v, u))
                        for index, value in enumerate((np.float32(1), ny, nx, far[y, x])):
                            sums[v, u, index] += weight * value
        for y, x in reached:
            length = np.hypot(sums[y, x, 1], sums[y, x, 2]) + 1e-12
            normals[0, y, x], normals[1, y, x] = sums[y, x, 1] / length, sums[y, x, 2] / length
            mask[y, x], far[y, x] = True, sums[y, x, 3] / sums[y, x, 0]
        ring = reached
    return mask


def level_cuts(surfaces: Surfaces, edges: Edges, levels: int) -> np.ndarray:
    """Return disparities that split the edges into `levels` groups by their far side, and cut few surfaces."""
    if levels == 1 or not edges.mask.any():
        return np.empty(0)
    centres = (np.arange(_BINS) + 0.5) / _BINS
    far = np.histogram(edges.far[edges.mask], _BINS, (0, 1))[0] / edges.mask.sum()
    moments = np.pad(np.cumsum([far, far * centres, far * centres**2], 1), ((0, 0), (1, 0)))
    surface = np.histogram(surfaces.disparity[surfaces.solid], 4 * _BINS, (0, 1))[0] / edges.mask.size
    crossed = np.pad(np.minimum(surface[3:-1:4], surface[4::4]), 1)  # a surface lies on both sides of the cut
    bounds = np.array([(0, *cuts, _BINS) for cuts in combinations(range(1, _BINS), levels - 1)])
    count, total, square = np.diff(moments[:, bounds], axis=2)
    spread = (square - total**2 / np.maximum(count, 1e-9)).sum(1)
    return bounds[np.argmin(spread + 5 * crossed[bounds].sum(1)), 1:-1] / _BINS
