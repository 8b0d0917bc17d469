"""A lens in a photographer's terms: where it is focused, and its f-number."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np
from scipy import ndimage
from torch import Tensor

from bokehbench.protocol.lens import Lens

_BLUR_AT_F1 = 160 / 1024  # of the long side. A made scene has no true f-number; this makes blur 80 at 1024 px f/2
_IN_FOCUS = 0.02  # of disparity
_GRID = 256


def focus_point(disparity: Tensor, focus: float) -> tuple[int, int]:
    """Return the (x, y) of a pixel at the focused disparity that is as far as possible from anything out of focus."""
    stride = max(1, max(disparity.shape) // _GRID)
    defocus = np.abs(disparity.cpu().numpy()[::stride, ::stride] - focus)
    # A floor crosses every disparity in a thin line. Distance within three times the tolerance prefers an object.
    inside = ndimage.distance_transform_edt(np.pad(defocus <= defocus.min() + 3 * _IN_FOCUS, 1))[1:-1, 1:-1]
    inside += 2 * ndimage.distance_transform_edt(np.pad(defocus <= defocus.min() + _IN_FOCUS, 1))[1:-1, 1:-1]
    y, x = np.unravel_index(np.where(defocus <= defocus.min() + _IN_FOCUS / 4, inside, -1).argmax(), inside.shape)
    return int(x) * stride, int(y) * stride


def focus_at(disparity: Tensor, x: int, y: int) -> float:
    """Return the median disparity of the 5 x 5 pixels around a point."""
    return float(disparity[max(0, y - 2) : y + 3, max(0, x - 2) : x + 3].median())


def described_lenses(lenses: Sequence[Lens], disparity: Tensor) -> tuple[Lens, ...]:
    """Give the lenses a focus point and an f-number where they lack one. A pinhole has no f-number."""
    point_for = cache(lambda focus: focus_point(disparity, focus))

    def described(lens: Lens) -> Lens:
        f_number = round(_BLUR_AT_F1 * max(disparity.shape) / lens.blur, 4) if lens.blur else None
        return replace(lens, focus_point=lens.focus_point or point_for(lens.focus), f_number=lens.f_number or f_number)

    return tuple(map(described, lenses))
