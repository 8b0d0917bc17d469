"""The views whose mean is the truth, and how lenses share them.

Through the point P of an aperture of radius `blur`, what the centre sees at pixel x with disparity d appears at
x - P (d - focus). So another focus only shifts a view, and a smaller aperture's views are the middle of a larger
one's. Views are shifted by whole pixels; what is left over moves the sample inside its pixel, which gives every lens
and the sharp image the same box filter.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from bokehbench.aperture import spread
from bokehbench.lens import Lens

_GOLDEN_ANGLE = math.pi * (3 - math.sqrt(5))
_PLASTIC = 1.324717957244746  # its inverse powers spread points evenly in a square


@dataclass(frozen=True, eq=False)
class Ring:
    """Views through the aperture between two radii. View n shows the scene at x - points[n] d + offsets[n]."""

    points: np.ndarray  # [N, 2], in px
    offsets: np.ndarray  # [N, 2]
    weights: dict[int, float]  # of each view, in each lens that it serves

    def shifts(self, focus: float) -> np.ndarray:
        """The whole pixels, (x, y), by which each view must move to be in focus at this disparity."""
        return np.floor(self.points * focus - self.offsets + 0.5).astype(np.int64)


def centre_view() -> Ring:
    """One sample at the centre of each pixel."""
    return Ring(np.zeros((1, 2)), np.zeros((1, 2)), {0: 1.0})


def rings(lenses: Sequence[Lens], rays: int, pattern: int = 0, taper: bool = False) -> list[Ring]:
    """Each lens gets at least `rays` views, and one of blur 0 a quarter. Another `pattern` gives other views.

    The lenses have one aperture shape. With `taper`, a smaller blur gets fewer views, in proportion to it.
    """
    (aperture,) = {lens.aperture for lens in lenses}
    turn, start = np.random.default_rng(pattern).random(2)
    found = []
    if sharp := [n for n, lens in enumerate(lenses) if not lens.blur]:
        count = math.ceil(rays / 4)
        found.append(Ring(np.zeros((count, 2)), _jitter(count, start), dict.fromkeys(sharp, 1 / count)))
    for inner, outer in pairwise(sorted({0.0, *(lens.blur for lens in lenses)})):
        area, served = outer**2 - inner**2, {n: lens for n, lens in enumerate(lenses) if lens.blur >= outer}
        share = outer / max(lens.blur for lens in lenses) if taper else 1
        count = math.ceil(share * rays * area / outer**2)
        radius = np.sqrt(inner**2 + area * (np.arange(count) + 0.5) / count)
        angle = np.arange(count) * _GOLDEN_ANGLE * (-1) ** pattern + 2 * math.pi * turn
        points = spread(aperture, radius[:, None] * np.stack([np.cos(angle), np.sin(angle)], 1))
        focuses = [lens.focus for lens in served.values()]
        offsets = points * (min(focuses) + max(focuses)) / 2 + _jitter(count, start)  # keeps the shifts small
        order = np.lexsort((points[:, 0], np.floor(points[:, 1] * 4 / outer)))  # neighbours read the same texels
        weights = {n: area / (lens.blur**2 * count) for n, lens in served.items()}
        found.append(Ring(points[order], offsets[order], weights))
    return found


def _jitter(count: int, start: float) -> np.ndarray:
    """Evenly spread in a pixel, and centred on it."""
    points = (start + np.arange(count)[:, None] / np.array([_PLASTIC, _PLASTIC**2])) % 1
    return (points - points.mean(0)).clip(-0.499, 0.499)
