"""Splitting each pixel of an outline between the near surface, its rim, and the far one behind it."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from bokehbench.base.simd import inlined, kernel
from bokehbench.baselines.parallax.ramps import read_ramps
from bokehbench.optics.surfaces import denoise

STEP = 0.03  # neighbours whose disparities differ by more lie on two surfaces
_HARD_SHARE = 0.6  # of a map's steps that take one pixel, if it is a depth pass
_LEAST_COVER = 0.01
_SWEEPS = 4
_LEAST_CONTRAST = 0.02  # squared; below it, colour says little about cover
_BLACK = 1e-4
_CROSS = ndimage.generate_binary_structure(2, 1)


class Rims(NamedTuple):
    """Each field is a map [H, W]. Off the outlines, `cover` is 0 and `far` is the disparity itself."""

    near: np.ndarray
    far: np.ndarray
    cover: np.ndarray
    hard: bool  # the map does not tell the cover, so it is a first guess
    doubt: np.ndarray  # that what lies behind the rim is free of the near surface's colour, from 0 to 1


def find_rims(image: np.ndarray, disparity: np.ndarray) -> Rims:
    """`image` is [3, H, W], encoded."""
    disparity = denoise(disparity)
    if has_hard_edges(disparity):
        return _hard_rims(disparity)
    found, cover, doubt = read_ramps(image, disparity)
    whole = cover > 1 - _LEAST_COVER
    cover[whole | (cover < _LEAST_COVER)] = doubt[whole] = 0
    return Rims(found.near, np.where(whole, found.near, found.far), cover, hard=False, doubt=doubt)


def has_hard_edges(disparity: np.ndarray) -> bool:
    rises = np.diff(disparity[::2], axis=1)
    middle, sign = np.abs(rises[:, 1:-1]), np.sign(rises[:, 1:-1])
    alone = np.maximum(sign * rises[:, :-2], sign * rises[:, 2:]) < 0.1 * middle
    steps = middle > 2 * STEP
    return bool(np.count_nonzero(steps & alone) > _HARD_SHARE * np.count_nonzero(steps))


def _hard_rims(disparity: np.ndarray) -> Rims:
    """Find the rims of a hard map.

    An outline passes between two pixels' centres, and on average takes an eighth of each.
    """
    nearest = ndimage.maximum_filter(disparity, footprint=_CROSS, mode="nearest")
    farthest = ndimage.minimum_filter(disparity, footprint=_CROSS, mode="nearest")
    behind = nearest - disparity > np.maximum(STEP, disparity - farthest)
    before = ~behind & (disparity - farthest > STEP)
    near, far = np.where(behind, nearest, disparity), np.where(before, farthest, disparity)
    rows, columns = np.nonzero(behind | before)
    padded, middle = np.pad(disparity, 1, mode="edge"), (near + far)[rows, columns] / 2
    cover = np.zeros_like(disparity)
    for (dy, dx), weight in np.ndenumerate(np.outer([1, 6, 1], [1, 6, 1]) / 64):
        cover[rows, columns] += weight * (padded[rows + dy, columns + dx] > middle)
    return Rims(near, far, cover, hard=True, doubt=np.zeros_like(cover))


def unmix(rims: Rims, light: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Split `light` into that of the rim and of what is behind it, [2, H, W, 3], and the cover that mixes them."""
    sides, cover = np.stack([light, light]), rims.cover.copy()
    _relax(rims, np.argwhere(cover > 0), light, brightest(light), sides, cover)
    return sides, cover


def brightest(light: np.ndarray) -> float:
    """Return the most light that a guess may have, which is white, or more if light was recovered."""
    return max(1.0, float(light.max()))


@kernel
def _relax(
    rims: Rims, pixels: np.ndarray, light: np.ndarray, most: float, sides: np.ndarray, cover: np.ndarray
) -> None:
    """Each side takes its neighbours' mean, then the least change that explains the pixel (Germer et al. 2020)."""
    height, width = cover.shape
    means = np.empty((2, 3), np.float32)
    slack = 1.0 if rims.hard else 0.0  # light outside its bounds makes up for a cover that was guessed wrong
    for sweep in range(_SWEEPS):
        for number in range(len(pixels)):
            y, x = pixels[-1 - number if sweep % 2 else number]
            for side in range(2):
                own, total = rims.far[y, x] if side else rims.near[y, x], 1e-6
                for channel in range(3):
                    means[side, channel] = total * light[y, x, channel]
                for v in range(max(y - 2, 0), min(y + 3, height)):
                    for u in range(max(x - 2, 0), min(x + 3, width)):
                        for theirs in range(0 if v != y or u != x else 2, 2):
                            if abs((rims.far[v, u] if theirs else rims.near[v, u]) - own) < STEP:
                                shown = 1 - cover[v, u] if theirs else cover[v, u]
                                weight = (shown * shown / ((v - y) ** 2 + (u - x) ** 2)) ** 2
                                total += weight
                                for channel in range(3):
                                    means[side, channel] += weight * sides[theirs, v, u, channel]
                for channel in range(3):
                    means[side, channel] /= total
            share = rims.cover[y, x]
            if rims.hard:
                along, contrast = 0.0, _LEAST_CONTRAST
                for channel in range(3):
                    gap = means[0, channel] - means[1, channel]
                    along += gap * (light[y, x, channel] - means[1, channel] - share * gap)
                    contrast += gap * gap
                least = 0.5 if share > 0.5 else 0.0
                cover[y, x] = share = min(max(share + along / contrast, least), least + 0.5)
            for channel in range(3):
                own_light, mixed = light[y, x, channel], share * means[0, channel] + (1 - share) * means[1, channel]
                # The brighter side takes most of the change. On the darker one it would spread into a halo.
                leeway = (abs(means[0, channel]) + _BLACK) / (abs(means[1, channel]) + _BLACK)
                change = (own_light - mixed) / (leeway * share**2 + (1 - share) ** 2)
                # What one side cannot take goes to the other.
                far = _bounded(means[1, channel] + (1 - share) * change, most, 0.0)
                near = _bounded((own_light - (1 - share) * far) / share, most, slack) if share else means[0, channel]
                far = _bounded((own_light - share * near) / (1 - share), most, slack) if share < 1 else far
                sides[0, y, x, channel], sides[1, y, x, channel] = near, far


@inlined
def _bounded(light: float, most: float, slack: float) -> float:
    return min(max(light, -slack), most + slack)
