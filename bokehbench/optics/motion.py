"""Motion between two frames of a clip, estimated from the frames alone by dense inverse search (Kroeger et al. 2016).

A flow is `[2, H, W]`. For each pixel of one frame it gives the step (x, y), in px, to the same point in another frame.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from bokehbench.errors import import_extra

_LEAST_SIDE_PX = 32  # OpenCV's estimator fails on a smaller frame
_ROUND_TRIP_PX, _ROUND_TRIP_SHARE = 1.0, 0.1  # the error allowed: a constant, plus a share of the step's length
_CUT_GRID = 48  # the number of cells along the long side over which two frames are compared
_SAME_SHOT_SIMILARITY = 0.85
_SAME_SHOT_SUM = 1.25  # of the similarity and the visible share. Real cuts gave up to 0.8, and real shots 1.4 or more
_LEAST_VARIANCE = 0.01**2  # keeps two plain frames alike


class Motion(NamedTuple):
    """Where the pixels of one frame lie in another."""

    flow: Tensor  # [2, H, W]
    visible: Tensor  # [H, W]: true where the other frame shows the same point


def estimate_flow(frame: Tensor, other: Tensor) -> Tensor:
    """Return the flow from `frame` to `other`, on the CPU. Both are `[3, H, W]` in 0..1."""
    cv2 = import_extra("cv2", "video", "estimating motion")
    height, width = frame.shape[1:]
    padding = (0, max(_LEAST_SIDE_PX - height, 0)), (0, max(_LEAST_SIDE_PX - width, 0))
    greys = [
        np.pad(picture.mean(0).mul(255).round().byte().cpu().numpy(), padding, "edge") for picture in (frame, other)
    ]
    flow = cv2.DISOpticalFlow_create(cv2.DISOPTICAL_FLOW_PRESET_MEDIUM).calc(*greys, None)
    return torch.from_numpy(flow[:height, :width]).permute(2, 0, 1).contiguous()


def warp(values: Tensor, flow: Tensor) -> Tensor:
    """Bring values `[C, H, W]` of the frame that `flow` leads to back to the frame that it starts from."""
    return functional.grid_sample(values[None], _targets(flow)[None], padding_mode="border", align_corners=False)[0]


def _targets(flow: Tensor) -> Tensor:
    """Return where each pixel lands, as `[H, W, 2]`. The frame spans -1..1 in both directions."""
    height, width = flow.shape[1:]
    x = flow[0] + torch.arange(width, device=flow.device)
    y = flow[1] + torch.arange(height, device=flow.device)[:, None]
    return torch.stack([(2 * x + 1) / width - 1, (2 * y + 1) / height - 1], -1)


def stays_inside(flow: Tensor) -> Tensor:
    """Return a mask of the pixels that land inside the other frame."""
    return _targets(flow).abs().amax(-1) <= 1


def estimate_motion(first: Tensor, second: Tensor) -> tuple[Motion, Motion]:
    """Return the motion from `first` to `second`, and the motion from `second` to `first`.

    A point counts as visible if it stays inside the frame, and the opposite flow brings it back to where it started.

    Example:
        >>> rows, columns = torch.meshgrid(torch.arange(64.0), torch.arange(64.0), indexing="ij")
        >>> frame = (0.5 + 0.4 * (columns / 3).sin() * (rows / 4).cos()).expand(3, -1, -1)
        >>> forward, backward = estimate_motion(frame, frame.roll(2, -1))
        >>> round(float(forward.flow[0].median()))
        2
    """
    forward, backward = estimate_flow(first, second), estimate_flow(second, first)
    return Motion(forward, _visible(forward, backward)), Motion(backward, _visible(backward, forward))


def _visible(flow: Tensor, opposite: Tensor) -> Tensor:
    error_px = torch.hypot(*(flow + warp(opposite, flow)))
    return stays_inside(flow) & (error_px < _ROUND_TRIP_PX + _ROUND_TRIP_SHARE * torch.hypot(*flow))


def is_cut(frame: Tensor, other: Tensor, motion: Motion) -> bool:
    """Return whether two neighbouring frames belong to different shots. `motion` leads from `frame` to `other`.

    They do if little of one is visible in the other, and they look unlike even after the motion is undone. The
    likeness is a correlation, so a change of exposure is no cut.
    """
    cell_px = max(1, max(frame.shape[1:]) // _CUT_GRID)
    pair = torch.stack([frame.cpu(), warp(other.cpu(), motion.flow)])
    cells = functional.avg_pool2d(pair, cell_px, ceil_mode=True).mean(1).flatten(1)
    covariance = torch.cov(cells, correction=0) + _LEAST_VARIANCE
    similarity = covariance[0, 1] / (covariance[0, 0] * covariance[1, 1]).sqrt()
    return bool(similarity < _SAME_SHOT_SIMILARITY and similarity + motion.visible.float().mean() < _SAME_SHOT_SUM)
