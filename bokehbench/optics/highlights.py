"""The highlight region: where light over white lands."""

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from bokehbench.optics.band import boundary_band, step_edges
from bokehbench.optics.blur import hard_disc
from bokehbench.protocol.lens import Lens

RIM_PX = 2


def with_rim(reached: Tensor) -> Tensor:
    """Grow each of the masks [..., H, W] by a disc."""
    height, width = reached.shape[-2:]
    padded = functional.pad(reached, (RIM_PX,) * 4)
    grown = torch.zeros_like(reached)
    for top, left in np.argwhere(hard_disc(RIM_PX)).tolist():
        grown |= padded[..., top : top + height, left : left + width]
    return grown


def clipped_reach(clipped: Tensor, disparity: Tensor, lens: Lens) -> Tensor:
    """Spread each clipped pixel by its blur radius. This is for real photos, whose light is unknown."""
    return clipped | boundary_band(clipped & step_edges(clipped.float(), 0.5), disparity, lens)
