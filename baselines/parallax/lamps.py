"""Taking the lamps out of a photo's light. A few views would draw each as a spiral of dots, so they are drawn apart."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from bokehbench.baselines.parallax.rims import STEP

_WIDEST = 0.05  # of the short side; the copies of a wider light overlap, and views serve
_LEAST_WIDEST_PX = 24
_WIDER_CORE = 3  # times that; even one copy of so bright a light is white, and would fray the rim of its ball
_MOST_LAMPS = 300
_RING_PX = 2
_ENCLOSED = 0.75  # the share of its ring that is nearer, from which a light is sky seen through a gap
_NEARER = 0.005
_BRIGHTEST_SKY = 12  # times white
_SPOT, _LEAST_SPOT_PX = 0.012, 13  # the width of the widest unclipped lamp: of the short side, and at least
_CONTRAST = 4  # of a lamp over its surroundings, in linear light
_LEAST_SHARE = 0.1  # of a ball's level to its surroundings'
_WHITE = 0.98
_FAINTEST = 0.01  # encoded, of a ball


class Lamp(NamedTuple):
    top: int
    left: int
    light: np.ndarray  # [h, w, 3], over that of its surroundings
    disparity: float


def bright_spots(light: np.ndarray, disparity: np.ndarray, gamma: float) -> np.ndarray:
    """Return a mask of the small lights in `light`, [3, H, W], whose balls would stand out.

    They need not be clipped.
    """
    brightness = light.max(0)
    side = max(round(_SPOT * min(brightness.shape)), _LEAST_SPOT_PX) | 1
    # A ball shows first where its surroundings are darkest.
    around = ndimage.minimum_filter(ndimage.uniform_filter(brightness, 3 * side), 3 * side)
    lit = brightness > _CONTRAST * np.maximum(ndimage.grey_opening(brightness, side), around / 2)
    labels, count = ndimage.label(lit, np.ones((3, 3)))
    outside, steps = ndimage.maximum_filter(brightness * ~lit, 3), ndimage.morphological_gradient(disparity, 5)
    peaks, rims, arounds, greatest_steps = maxima = np.zeros((4, count + 1), np.float32)
    for greatest, values in zip(maxima, (brightness, outside, around, steps)):
        np.maximum.at(greatest, labels[lit], values[lit])
    levels = np.bincount(labels[lit], brightness[lit], count + 1) / (5 * side) ** 2  # of a ball of a usual size
    is_alone = rims < peaks / 2  # and is no corner of something bright
    # On an outline, only what is small and white is more likely a lamp than a paw, a hair or a gap.
    is_small = np.bincount(labels[lit], minlength=count + 1) < side**2 / 2
    is_alone &= (greatest_steps < STEP) | (is_small & (peaks > _WHITE**gamma))
    return (is_alone & (levels > np.maximum(_LEAST_SHARE * arounds, _FAINTEST**gamma)))[labels]


def take_lamps(light: np.ndarray, lit: np.ndarray, disparity: np.ndarray) -> list[Lamp]:
    """Take the small patches of `lit`, and the cores of wide ones, out of `light`, [H, W, 3].

    Each is filled from its ring.
    """
    widest = max(_WIDEST * min(lit.shape), _LEAST_WIDEST_PX)
    lamps = _take_patches(light, lit, disparity, widest)
    cores = light.max(2) > _BRIGHTEST_SKY
    return lamps + _take_patches(light, cores, disparity, _WIDER_CORE * widest) if cores.any() else lamps


def _take_patches(light: np.ndarray, lit: np.ndarray, disparity: np.ndarray, widest: float) -> list[Lamp]:
    """Take out the patches that are no wider than `widest`, and return them as lamps, the strongest first."""
    labels, count = ndimage.label(lit, np.ones((3, 3)))
    boxes = ndimage.find_objects(labels)
    powers = np.bincount(labels[lit] - 1, light[lit].sum(1), count)
    lamps = list[Lamp]()
    for number in np.argsort(-powers, kind="stable"):
        if len(lamps) == _MOST_LAMPS:
            break
        if max(span.stop - span.start for span in boxes[number]) > widest:
            continue
        box = tuple(slice(max(span.start - _RING_PX, 0), span.stop + _RING_PX) for span in boxes[number])
        inside = labels[box] == number + 1
        ring = ndimage.binary_dilation(inside, iterations=_RING_PX) & ~lit[box]
        # One disparity serves the whole lamp: its glow clips too, but has the disparity of what lies behind.
        weights = np.square(light[box][inside].sum(1))
        own = float(np.quantile(disparity[box][inside], 0.5, weights=weights, method="inverted_cdf"))
        is_enclosed = (ring & (disparity[box] > own + _NEARER)).sum() >= _ENCLOSED * ring.sum()
        if ring.any() and (not is_enclosed or light[box][inside].max() > _BRIGHTEST_SKY):
            taken = (light[box] - np.median(light[box][ring], 0)).clip(min=0) * inside[..., None]
            light[box] -= taken
            lamps.append(Lamp(box[0].start, box[1].start, taken, own))
    return lamps
