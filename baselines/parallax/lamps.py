"""Taking the lamps out of a photo's light. A few views would draw each as a spiral of dots, so they are drawn apart."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

_WIDEST = 0.05  # of the short side; the copies of a wider light overlap, and views serve
_LEAST_WIDEST_PX = 24
_MOST_LAMPS = 300
_RING_PX = 2
_ENCLOSED = 0.75  # the share of its ring that is nearer, from which a light is sky seen through a gap
_NEARER = 0.005


class Lamp(NamedTuple):
    top: int
    left: int
    light: np.ndarray  # [h, w, 3], over that of its surroundings
    disparity: float


def take_lamps(light: np.ndarray, over_white: np.ndarray, disparity: np.ndarray) -> list[Lamp]:
    """The strongest small patches of `over_white`. In `light`, [H, W, 3], each gives way to its surroundings."""
    labels, count = ndimage.label(over_white, np.ones((3, 3)))
    boxes, widest = ndimage.find_objects(labels), max(_WIDEST * min(labels.shape), _LEAST_WIDEST_PX)
    powers = np.bincount(labels[over_white] - 1, light[over_white].sum(1), count)
    lamps = list[Lamp]()
    for number in np.argsort(-powers, kind="stable"):
        if len(lamps) == _MOST_LAMPS:
            break
        if max(span.stop - span.start for span in boxes[number]) > widest:
            continue
        box = tuple(slice(max(span.start - _RING_PX, 0), span.stop + _RING_PX) for span in boxes[number])
        inside = labels[box] == number + 1
        ring = ndimage.binary_dilation(inside, iterations=_RING_PX) & ~over_white[box]
        # One disparity serves the whole lamp: its glow clips too, but has the disparity of what lies behind.
        weights = np.square(light[box][inside].sum(1))
        own = float(np.quantile(disparity[box][inside], 0.5, weights=weights, method="inverted_cdf"))
        if ring.any() and (disparity[box][ring] > own + _NEARER).mean() < _ENCLOSED:
            taken = (light[box] - np.median(light[box][ring], 0)).clip(min=0) * inside[..., None]
            light[box] -= taken
            lamps.append(Lamp(box[0].start, box[1].start, taken, own))
    return lamps
