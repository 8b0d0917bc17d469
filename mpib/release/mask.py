"""The release's occlusion mask (Peng et al. 2022, Eq. 5). It is in float32, since rounding decides how it spreads."""

import numpy as np
from scipy import ndimage

from bokehbench.mpib.occlusion import long_edges

_GAUSSIAN = np.array([2, 7, 14, 18, 14, 7, 2]) / 64  # OpenCV's, for 7 taps
_TINY = np.float32(1e-10)


def occlusion_mask(disparity: np.ndarray, steps: int) -> np.ndarray:
    """Return the map's edges, grown by `steps` px toward the nearer side, and then dilated 5 x 5."""
    gradient = np.stack([ndimage.sobel(disparity, axis, mode="mirror") for axis in (0, 1)])
    for axis in (1, 2):
        gradient = ndimage.correlate1d(gradient, _GAUSSIAN, axis, mode="mirror")
    mask = long_edges(gradient)
    places = np.argwhere(mask)
    directions = gradient[:, mask].T
    for _ in range(steps):
        lengths = np.hypot(*directions.T)[:, None]
        directions = directions / (lengths + _TINY)
        reached, arrived = _splat(places, directions, mask)
        mask[*reached.T] = True
        # A unit vector reaches the same pixels each time, so only one that is still growing to that length goes on.
        growing = lengths[:, 0] < 1e4 * _TINY
        places = np.concatenate([reached, places[growing]])
        directions = np.concatenate([arrived, directions[growing]])
    return ndimage.maximum_filter(mask, 5)


def _splat(places: np.ndarray, directions: np.ndarray, mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Move each vector along itself, bilinearly. Returns the pixels outside the mask that get any, and their sums."""
    ends = places.astype(np.float32) + directions
    corners = np.floor(ends)[:, None] + np.array([(0, 0), (0, 1), (1, 0), (1, 1)], np.float32)
    values = (1 - np.abs(corners - ends[:, None])).prod(2, keepdims=True) * directions[:, None]
    inside = ((corners >= 0) & (corners < mask.shape)).all(2)
    pixels, which = np.unique(np.ravel_multi_index(corners[inside].astype(int).T, mask.shape), return_inverse=True)
    sums = np.zeros((len(pixels), 2), np.float32)
    np.add.at(sums, which, values[inside])
    is_new = sums.any(1) & ~mask.ravel()[pixels]
    return np.stack(np.unravel_index(pixels[is_new], mask.shape), 1), sums[is_new]
