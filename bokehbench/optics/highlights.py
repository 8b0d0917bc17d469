"""The highlight region: where light over white lands."""

import numpy as np
from scipy import ndimage

from bokehbench.optics.blur import hard_disc

RIM_PX = 2


def with_rim(reached: np.ndarray) -> np.ndarray:
    return ndimage.binary_dilation(reached, hard_disc(RIM_PX) > 0)
