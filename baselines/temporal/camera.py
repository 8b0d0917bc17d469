"""The camera's motion through a shot, from the flow and the maps.

Disparity is a linear function of 1 / depth. So when a camera moves, the (x, y, 1, disparity) of every point that stands
still changes by one 4 x 4 matrix, up to scale (Demirdjian and Darrell 2001). No focal length is needed.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from torch import Tensor

from bokehbench.baselines.temporal.fitting import Matches, from_pixels, matches, robust_fit
from bokehbench.baselines.temporal.stillness import Stillness
from bokehbench.optics.motion import Motion

_LEAST_ERROR_PX = 0.05
_DISPARITY_WEIGHT = 0.05  # an error of 0.01 in disparity counts as much as 1 / 4000 of the frame's long side


class Camera(NamedTuple):
    matrices: np.ndarray  # [T, T, 4, 4]: entry [t, u] leads from frame t's (column, row, 1, disparity) to frame u's
    stillness: Stillness

    @classmethod
    def of(cls, frames: Tensor, maps: Tensor, forward: Sequence[Motion]) -> Self:
        scale = from_pixels(maps.shape[1:])
        poses = np.tile(np.eye(4), (len(maps), 1, 1))
        for t, motion in enumerate(forward):
            step = _fitted(matches(maps[t], maps[t + 1], motion), _LEAST_ERROR_PX * scale[0, 0])
            poses[t + 1] = np.linalg.inv(scale) @ step @ scale @ poses[t]
        matrices = poses @ np.linalg.inv(poses)[:, None]
        return cls(matrices, Stillness.of(frames, maps, matrices))


def _fitted(points: Matches, least_error: float) -> np.ndarray:
    """Return the identity plus the change `D` that solves `after * (w + D[2] @ before) = before + D @ before`."""
    if not points.are_enough:
        return np.eye(4)
    rows = [0, 1, 3]
    terms = np.zeros((len(points.before), len(rows), 4, 4))
    for equation, row in enumerate(rows):
        terms[:, equation, row] = points.before
        terms[:, equation, 2] = -points.after[:, row, None] * points.before
    terms[:, :, 2, 2] = 0  # This fixes the scale.
    weights = np.array([1, 1, _DISPARITY_WEIGHT])
    steps = (points.after - points.before)[:, rows]
    change = robust_fit(terms.reshape(*steps.shape, 16) * weights[:, None], steps * weights, least_error)
    return np.eye(4) + change.reshape(4, 4)
