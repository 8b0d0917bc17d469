"""The highlight region: where light over white lands."""

import numpy as np
from scipy import ndimage
from torch import Tensor

from bokehbench.lens import Lens
from bokehbench.optics.band import boundary_band, step_edges
from bokehbench.optics.blur import hard_disc

RIM_PX = 2


def with_rim(reached: np.ndarray) -> np.ndarray:
    return ndimage.binary_dilation(reached, hard_disc(RIM_PX) > 0)


def clipped_reach(clipped: Tensor, disparity: Tensor, lens: Lens) -> np.ndarray:
    """For a real photo, whose light is unknown: its clipped pixels, each spread by its blur radius."""
    return (clipped | boundary_band(clipped & step_edges(clipped.float(), 0.5), disparity, lens)).numpy()
