"""Reading the soft edges of a disparity map, its ramps, against the photo.

A ramp may be the outline's true matte. An estimator's is wider than the photo's edge, and a little out of place. How
far the colours across the ramps disagree with them tells which, for the map as a whole.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from bokehbench.optics.surfaces import Surfaces, find_surfaces
from bokehbench.protocol.lens import GAMMA

_WIDEST_PX = 18
_CLEAR_STEP = 0.075  # only ramps this high are measured
_MATTE, _MISPLACED = 0.03, 0.09  # the misfits up to which a ramp is believed, and from which it is moved
_PULL = 0.5  # how far colour is then believed over the map
_OUTWARD = 0.08  # near colour left on the far side does more harm than the reverse
_LEAST_CONTRAST = 0.02  # squared; below it, colour says little


class Ramps(NamedTuple):
    surfaces: Surfaces
    cover: np.ndarray  # the near side's share of each pixel; 1 off the ramps
    doubt: np.ndarray  # from 0 to 1, that the far side is free of the near one's colour


def read_ramps(image: np.ndarray, disparity: np.ndarray) -> Ramps:
    """`image` is [3, H, W], encoded."""
    found = _without_slopes(find_surfaces(disparity))
    ramps, ramp = Ramps(found, found.cover, np.zeros_like(disparity)), ~found.solid
    cover, rise = ramps.cover[ramp], (found.near - found.far)[ramp]
    halfway = (np.abs(cover - 0.5) < 0.2) & (rise > _CLEAR_STEP)
    if not halfway.any() or min(ramp.shape) < 2:
        return ramps
    slope = np.hypot(*(part[ramp] for part in np.gradient(disparity))) / rise
    across = _Across(found, cover, width_px=1 / max(float(np.median(slope[halfway])), 1 / _WIDEST_PX))

    along, contrast = across.misfit(image**GAMMA, beyond=0.3)
    telling = (np.abs(cover - 0.5) < 0.4) & (rise > _CLEAR_STEP)
    telling &= contrast >= np.median(contrast[telling])
    misfit = float(np.quantile(np.abs(along[telling]) / (contrast[telling] + 1e-6), 0.25))
    steepening, misplaced = np.clip([18 * (misfit - _MATTE), 25 * (misfit - _MISPLACED)], 0, [2, 1]).tolist()

    ramps.doubt[ramp] = (3 * steepening * cover).clip(0, 0.9)
    if misplaced:
        maps = np.zeros((2, *ramp.shape), np.float32)
        maps[:, ramp] = across.misfit(image, beyond=0.5)
        along, contrast = ndimage.gaussian_filter(maps, (0, 1, 1))[:, ramp]
        cover = cover + misplaced * (_OUTWARD + _PULL * along / (contrast + _LEAST_CONTRAST))
    ramps.cover[ramp] = (0.5 + (cover - 0.5) * (1 + steepening)).clip(0, 1)
    return ramps


def _without_slopes(found: Surfaces) -> Surfaces:
    """Leave slopes out of the edges. A steep floor rises as much as an edge does, but nowhere as suddenly."""
    cross = ndimage.generate_binary_structure(2, 1)
    steepest = ndimage.maximum_filter(ndimage.morphological_gradient(found.disparity, footprint=cross) / 2, 21)
    solid = found.solid | (found.near - found.far > _WIDEST_PX * steepest)
    far, near = (np.where(solid, found.disparity, side) for side in (found.far, found.near))
    return Surfaces(found.disparity, far, near, solid)


class _Across:
    """The way across its ramp from each pixel of one."""

    def __init__(self, found: Surfaces, cover: np.ndarray, width_px: float) -> None:
        self.ramp, self.cover = ~found.solid, cover
        uphill = np.stack([part[self.ramp] for part in np.gradient(ndimage.gaussian_filter(found.disparity, 1.5))])
        self.places, self.span_px = np.stack(np.nonzero(self.ramp)), width_px * uphill / (np.hypot(*uphill) + 1e-9)

    def misfit(self, picture: np.ndarray, beyond: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the ratio of each pixel's share of the top's colour to its cover. Ends are read `beyond` them."""
        top, foot = (
            np.stack([ndimage.map_coordinates(channel, place, order=1, mode="nearest") for channel in picture])
            for place in (self.places + self.span_px * (end - self.cover) for end in (1 + beyond, -beyond))
        )
        gap = top - foot
        return (gap * (picture[:, self.ramp] - foot - self.cover * gap)).sum(0), np.square(gap).sum(0)
