"""The scene that parallax rebuilds from a photo: sheets of thin slabs, one slab to a pixel."""

import math
from typing import NamedTuple

import numpy as np

from bokehbench.base.simd import kernel
from bokehbench.baselines.parallax.elsewhere import Elsewhere, completed
from bokehbench.baselines.parallax.hidden import Sheets, fill_hidden
from bokehbench.baselines.parallax.rims import STEP, Rims, brightest, unmix
from bokehbench.protocol.lens import GAMMA

VISIBLE, HIDDEN = 2, 3  # how many sheets: the rims and the photo; then the guesses
_MARGIN = 0.6  # of the largest blur: how far past the frame's edge other frames are used


class Slabs(NamedTuple):
    """Each slab reaches from its disparity down to its neighbours', so that no ray slips through a slope."""

    sheets: Sheets
    underside: np.ndarray  # [S, H, W]
    backdrop: np.ndarray  # [3, H, W]: the farthest light, for a ray that meets nothing
    margin: int = 0  # px by which they extend past the photo on each side


def rebuild(
    rims: Rims, light: np.ndarray, largest_blur: float, elsewhere: Elsewhere | None = None, gamma: float = GAMMA
) -> Slabs:
    """`light` is [H, W, 3]. The hidden sheets go as far as a lens of `largest_blur` can see."""
    shape = VISIBLE + HIDDEN, *rims.cover.shape
    sheets = Sheets(*(np.zeros(size, np.float32) for size in (shape, shape, (*shape, 3), shape)))
    sheets.light[:VISIBLE], sheets.alpha[0] = unmix(rims, light)
    sheets.disparity[0], sheets.disparity[1], sheets.alpha[1] = rims.near, rims.far, 1
    fill_hidden(sheets, 1, 1 - np.maximum(sheets.alpha[0], rims.doubt), largest_blur, brightest(light))
    margin = math.ceil(largest_blur * _MARGIN) if elsewhere else 0
    if elsewhere:
        sheets = completed(sheets, VISIBLE, margin, elsewhere, gamma)
    slabs = Slabs(sheets, sheets.disparity.copy(), np.empty((3, *sheets.alpha.shape[1:]), np.float32), margin)
    _join(slabs)
    return slabs


@kernel
def _join(slabs: Slabs) -> None:
    disparity, alpha = slabs.sheets.disparity, slabs.sheets.alpha
    count, height, width = alpha.shape
    for sheet in range(count):
        for y in range(height):
            for x in range(width):
                if alpha[sheet, y, x] > 0:
                    own = lowest = disparity[sheet, y, x]
                    left, right = max(x - 1, 0), min(x + 1, width - 1)
                    for v, u in ((max(y - 1, 0), x), (min(y + 1, height - 1), x), (y, left), (y, right)):
                        for other in range(count):
                            if alpha[other, v, u] > 0 and disparity[other, v, u] >= own - STEP:
                                lowest = min(lowest, disparity[other, v, u])
                    slabs.underside[sheet, y, x] = lowest
                    for channel in range(3):
                        slabs.backdrop[channel, y, x] = slabs.sheets.light[sheet, y, x, channel]
