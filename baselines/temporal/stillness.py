"""Telling which pixels of a shot stand still.

The camera's motion carries each pixel into a few other frames. It stands still if one of them shows the same surface
there, and none sees through it or shows another colour. The flow is not used, since it is wrong near every outline.

Much of a plain object that slides looks still, and so does a part that other frames hide. So all that is near a pixel
which is seen through, and at about its depth, counts as moving too.
"""

from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import NamedTuple, Self

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor
from torch.nn import functional

from bokehbench.base.devices import thread_map
from bokehbench.baselines.parallax.rims import STEP
from bokehbench.optics.motion import warp

_FRAMES_AWAY = (2, 7)
_LEAST_TOLERANCE, _TOLERANCE = 0.003, 4  # of disparity, and as a multiple of the maps' median disagreement
_SAME_COLOUR = 0.06
_EDGE_PX = 5
CELL_PX, LEVELS = 16, 40  # of the grid of what moves, across the frame and from disparity 0 to 1
_LEAST_PIXELS = 12  # that are seen through, in a cell that moves
_REACH = (3, 5, 5)  # the cells around it that count as moving


class Stillness(NamedTuple):
    is_still: np.ndarray  # [T, H, W]
    may_move: np.ndarray  # [T, LEVELS + 1, rows, columns]: the cells in which a surface may be part of a moving thing

    @classmethod
    def of(cls, frames: Tensor, maps: Tensor, matrices: np.ndarray) -> Self:
        """Find what stands still in a shot, given the `matrices` of its `Camera`."""

        @lru_cache(3 * max(_FRAMES_AWAY))  # It holds a frame for as long as its neighbours need it.
        def evidence(t: int) -> Tensor:
            return _evidence(frames[t], maps[t])

        def of_frame(t: int) -> tuple[np.ndarray, np.ndarray]:
            others = frames_around(t, len(frames), _FRAMES_AWAY).tolist()
            return _judged(maps[t], (_compared(evidence(t), maps[t], evidence(u), matrices[t, u]) for u in others))

        return cls(*map(np.stack, zip(*thread_map(of_frame, range(len(frames))))))


def frames_around(t: int, count: int, distances: Sequence[int]) -> np.ndarray:
    """Return the frames at these distances before and after `t`, the nearest first. The shot's ends stand in beyond."""
    numbers = (min(max(t + sign * distance, 0), count - 1) for distance in distances for sign in (-1, 1))
    return np.array([number for number in dict.fromkeys(numbers) if number != t], np.int64)


def _judged(disparity: Tensor, comparisons: Iterable[Tensor]) -> tuple[np.ndarray, np.ndarray]:
    """Return a frame's still pixels and the cells that may move, from its comparisons with other frames."""
    findings = torch.zeros((3, *disparity.shape), dtype=torch.bool)
    for comparison in comparisons:
        findings |= comparison
    is_shown, is_seen_through, is_unlike = findings.numpy()
    rows, columns = (places // CELL_PX for places in np.indices(is_shown.shape, sparse=True))
    shape = LEVELS + 1, rows.max() + 1, columns.max() + 1
    cells = np.ravel_multi_index(((LEVELS * disparity.numpy()).astype(int), rows, columns), shape, "clip")
    counts = np.bincount(cells[is_seen_through], minlength=np.prod(shape)).reshape(shape)
    may_move = ndimage.maximum_filter(counts >= _LEAST_PIXELS, _REACH)
    return is_shown & ~(is_seen_through | is_unlike | may_move.take(cells)), may_move


def _evidence(frame: Tensor, disparity: Tensor) -> Tensor:
    """Stack the colours, smoothed against noise and aliasing, and the least and greatest disparity near each pixel."""
    bounds = [bound(disparity.numpy(), _EDGE_PX) for bound in (ndimage.minimum_filter, ndimage.maximum_filter)]
    smooth = functional.avg_pool2d(frame, 3, 1, 1, count_include_pad=False)
    return torch.cat([smooth, torch.from_numpy(np.stack(bounds))])


def _compared(own: Tensor, disparity: Tensor, other: Tensor, matrix: np.ndarray) -> Tensor:
    """Stack masks of where another frame does not hide a pixel, sees through it, and shows another colour."""
    height, width = disparity.shape
    rows, columns = torch.arange(height)[:, None], torch.arange(width)
    x, y, w, expected = ((a * columns + (b * rows + c)).add_(disparity, alpha=d) for a, b, c, d in matrix.tolist())
    x, y, expected = x / w, y / w, expected / w
    is_inside = (x >= 0) & (x <= width - 1) & (y >= 0) & (y <= height - 1) & (w > 0)
    seen = warp(other, torch.stack([x - columns, y - rows]).nan_to_num_())
    least, greatest = seen[3:]
    disagreement = (expected - (least + greatest) / 2)[::8, ::8].abs().median()
    tolerance = max(_LEAST_TOLERANCE, _TOLERANCE * float(disagreement))
    is_shown, is_seen_through = is_inside & (expected > least - tolerance), expected > greatest + tolerance
    is_plain = (greatest - least < STEP) & (own[4] - own[3] < STEP)
    is_unlike = is_plain & ((seen[:3] - own[:3]).abs().amax(0) > _SAME_COLOUR)
    return torch.stack([is_shown, is_shown & is_seen_through, is_shown & is_unlike])
