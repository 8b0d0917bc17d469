"""Taking the surfaces that a frame does not show from the other frames of its shot.

Those lie behind nearer things, and just outside the frame. The camera's motion carries the still pixels of the other
frames into this one, where they replace the guesses of the same surface. A guess that another frame sees through is
removed. Nothing is taken from a surface that moves.
"""

from typing import NamedTuple, Self

import numpy as np
from scipy import ndimage
from torch import Tensor

from bokehbench.base.simd import inlined, kernel
from bokehbench.baselines.parallax.hidden import Sheets
from bokehbench.baselines.parallax.rims import STEP
from bokehbench.baselines.temporal.camera import Camera
from bokehbench.baselines.temporal.stillness import CELL_PX, LEVELS, frames_around

_FRAMES_AWAY = (1, 2, 4, 6, 9, 12, 16, 20, 24)
_EDGE_PX = 3  # the side of the square around a pixel that must lie on one surface, for its colour to be pure
_LAYERS = 2  # of surfaces that are taken for each pixel
_SAME_SURFACE = 0.05


class Elsewhere(NamedTuple):
    """The frames of a shot, as seen from one of them."""

    frames: np.ndarray  # [T, 3, H, W], encoded
    maps: np.ndarray  # [T, H, W]
    is_usable: np.ndarray  # [T, H, W]: the pixels that stand still, and are not mixed with another surface
    may_move: np.ndarray  # as in `Stillness`
    matrices: np.ndarray  # [T, 4, 4]: from this frame's (column, row, 1, disparity) to each frame's
    own: int  # this frame's number
    order: np.ndarray  # the frames that are used, by their distance in time

    @classmethod
    def for_each_frame(cls, frames: Tensor, maps: Tensor, camera: Camera) -> list[Self]:
        pictures, values = frames.contiguous().numpy(), maps.contiguous().numpy()
        is_still, may_move = camera.stillness
        is_usable = is_still & np.stack([ndimage.morphological_gradient(own, _EDGE_PX) < STEP for own in values])
        return [
            cls(pictures, values, is_usable, may_move, matrices, t, frames_around(t, len(frames), _FRAMES_AWAY))
            for t, matrices in enumerate(camera.matrices)
        ]

    def from_corner(self, left: int, top: int) -> Self:
        """Return it as seen from a part of the frame that begins at this column and row."""
        shift = np.eye(4)
        shift[:2, 2] = left, top
        return self._replace(matrices=self.matrices @ shift)


class _Found(NamedTuple):
    """The nearest surfaces that other frames show under each pixel, from front to back. Each is [H, W, _LAYERS]."""

    disparity: np.ndarray  # -inf where there is none
    frame: np.ndarray  # the number of the frame that shows it


def completed(sheets: Sheets, visible: int, margin: int, elsewhere: Elsewhere, gamma: float) -> Sheets:
    """Return the sheets with a margin around the frame, and with what other frames show in the place of guesses.

    Inside the frame, the first `visible` sheets are the photo's own, and stay as they are.
    """
    wide = Sheets(*(np.pad(one, [(0,), (margin,), (margin,), (0,)][: one.ndim], "edge") for one in sheets))
    first = np.pad(np.full(sheets.alpha.shape[1:], visible, np.uint8), margin)
    behind_the_photo = np.where(sheets.alpha[visible] > 0, sheets.disparity[visible - 1] - STEP, -np.inf)
    ceiling = np.pad(behind_the_photo, margin, constant_values=np.inf)
    elsewhere, shape = elsewhere.from_corner(-margin, -margin), (*first.shape, _LAYERS)
    found = _Found(np.full(shape, -np.inf, np.float32), np.zeros(shape, np.int32))
    for frame in elsewhere.order:
        _carry(elsewhere, frame, np.linalg.inv(elsewhere.matrices[frame]), ceiling, found)
    _merge(wide, first, found, elsewhere, gamma)
    return wide


@kernel
def _carry(elsewhere: Elsewhere, frame: int, matrix: np.ndarray, ceiling: np.ndarray, found: _Found) -> None:
    """Add those pixels of another frame that land under `ceiling`, unless their surface was found there already."""
    height, width = ceiling.shape
    for (v, u), is_usable in np.ndenumerate(elsewhere.is_usable[frame]):
        if not is_usable:
            continue
        column, row, disparity = _moved(matrix, u, v, elsewhere.maps[frame, v, u])
        if not (-0.5 < column < width - 0.5 and -0.5 < row < height - 0.5):
            continue
        x, y = int(column + 0.5), int(row + 0.5)
        for layer in range(_LAYERS if disparity < ceiling[y, x] else 0):
            gap = disparity - found.disparity[y, x, layer]
            if gap > STEP:
                for later in range(_LAYERS - 1, layer, -1):
                    found.disparity[y, x, later] = found.disparity[y, x, later - 1]
                    found.frame[y, x, later] = found.frame[y, x, later - 1]
                found.disparity[y, x, layer], found.frame[y, x, layer] = disparity, frame
            if gap > -STEP:
                break


@kernel
def _merge(sheets: Sheets, first: np.ndarray, found: _Found, elsewhere: Elsewhere, gamma: float) -> None:
    """Put the surfaces that were found, and the guesses that still hold, into the sheets from `first` on."""
    count = len(sheets.alpha)
    kept = np.empty((count + _LAYERS, 6), np.float32)  # disparity, alpha, least blur and light
    for (y, x), start in np.ndenumerate(first):
        if found.disparity[y, x, 0] == -np.inf:
            continue
        total, least_blur = 0, np.inf if start else 0.0
        for sheet in range(start, count):
            disparity, alpha = sheets.disparity[sheet, y, x], sheets.alpha[sheet, y, x]
            if alpha > 0:
                least_blur = min(least_blur, sheets.least_blur[sheet, y, x])
            if alpha > 0 and _holds(found, elsewhere, x, y, disparity):
                kept[total, :3] = disparity, alpha, sheets.least_blur[sheet, y, x]
                kept[total, 3:] = sheets.light[sheet, y, x]
                total += 1
        for layer in range(_LAYERS):
            frame, disparity = found.frame[y, x, layer], found.disparity[y, x, layer]
            if disparity > -np.inf:
                u, v, _ = _moved(elsewhere.matrices[frame], x, y, disparity)
                kept[total, 0], kept[total, 1], kept[total, 2] = max(disparity, 0), 1, least_blur
                for channel in range(3):
                    kept[total, 3 + channel] = _cubic(elsewhere.frames[frame, channel], u, v) ** gamma
                total += 1
        sheets.alpha[start:, y, x] = 0
        for sheet in range(start, min(count, start + total)):
            nearest = kept[:total, 0].argmax()
            sheets.disparity[sheet, y, x], sheets.alpha[sheet, y, x] = kept[nearest, 0], kept[nearest, 1]
            sheets.least_blur[sheet, y, x], sheets.light[sheet, y, x] = kept[nearest, 2], kept[nearest, 3:]
            kept[nearest, 0] = -np.inf
        sheets.alpha[min(count, start + total) - 1, y, x] = 1


@inlined
def _holds(found: _Found, elsewhere: Elsewhere, x: int, y: int, disparity: float) -> bool:
    """Return whether a guess is kept. Other frames can say nothing of one that may be part of a moving thing."""
    for layer in range(_LAYERS):
        if abs(found.disparity[y, x, layer] - disparity) < _SAME_SURFACE:
            return False
    _, height, width = elsewhere.maps.shape
    u, v, _ = _moved(elsewhere.matrices[elsewhere.own], x, y, disparity)
    row, column = int(min(max(v, 0), height - 1)) // CELL_PX, int(min(max(u, 0), width - 1)) // CELL_PX
    may_move = elsewhere.may_move[elsewhere.own, int(LEVELS * min(max(disparity, 0), 1)), row, column]
    return may_move or not _is_seen_through(elsewhere, x, y, disparity)


@inlined
def _is_seen_through(elsewhere: Elsewhere, x: int, y: int, disparity: float) -> bool:
    """Return whether the first frame that does not hide a point shows something farther there."""
    _, height, width = elsewhere.maps.shape
    for frame in elsewhere.order:
        u, v, expected = _moved(elsewhere.matrices[frame], x, y, disparity)
        if 0 <= u < width - 1 and 0 <= v < height - 1:
            farther = expected - elsewhere.maps[frame, int(v + 0.5), int(u + 0.5)]
            if farther > -_SAME_SURFACE:
                return farther > _SAME_SURFACE
    return False


@inlined
def _moved(matrix: np.ndarray, x: int, y: int, disparity: float) -> tuple[float, float, float]:
    """Return a point's column, row and disparity in another frame. One behind that camera lands outside the frame."""
    w = _applied(matrix, 2, x, y, disparity)
    if w <= 0:
        return -1.0, -1.0, 0.0
    scale = 1 / w
    column, row = _applied(matrix, 0, x, y, disparity), _applied(matrix, 1, x, y, disparity)
    return column * scale, row * scale, _applied(matrix, 3, x, y, disparity) * scale


@inlined
def _applied(matrix: np.ndarray, row: int, x: int, y: int, disparity: float) -> float:
    return matrix[row, 0] * x + matrix[row, 1] * y + matrix[row, 2] + matrix[row, 3] * disparity


@inlined
def _cubic(values: np.ndarray, u: float, v: float) -> float:
    """Read a picture between its pixels, with the kernel of Catmull and Rom. Its edge is repeated."""
    total, (height, width) = 0.0, values.shape
    for row in range(int(v + 1) - 2, int(v + 1) + 2):
        for column in range(int(u + 1) - 2, int(u + 1) + 2):
            value = values[min(max(row, 0), height - 1), min(max(column, 0), width - 1)]
            total += _cubic_weight(abs(v - row)) * _cubic_weight(abs(u - column)) * value
    return min(max(total, 0.0), 1.0)


@inlined
def _cubic_weight(distance: float) -> float:
    if distance < 1:
        return (1.5 * distance - 2.5) * distance**2 + 1
    return ((2.5 - 0.5 * distance) * distance - 4) * distance + 2
