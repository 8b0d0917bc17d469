"""The views whose mean is the truth, and how lenses share them.

Through the point P of an aperture of radius `blur`, what the centre sees at pixel x with disparity d appears at
x - P (d - focus). So another focus only shifts a view, and a smaller aperture's views are the middle of a larger
one's. Views are shifted by whole pixels; what is left over moves the sample inside its pixel, which gives every lens
and the sharp image the same box filter.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto
from itertools import pairwise

import numpy as np

from bokehbench.protocol.aperture import GOLDEN_ANGLE, spread
from bokehbench.protocol.lens import Lens

_PLASTIC = 1.324717957244746  # its inverse powers spread points evenly in a square

_WAVES = np.array([(1, 0), (0, 1), (1, 1), (1, -1), (2, 0), (0, 2)])  # cycles a pixel, along x and y
_PINHOLE_SHARE = 1 / 4  # of the views, for a lens of blur 0


class Sharing(Enum):
    """How many views the lenses of one scene get."""

    EVEN = auto()  # each gets all that were asked for
    TAPERED = auto()  # a smaller blur gets fewer, in proportion to it
    # Likewise, but no fewer than a pinhole; and the rings continue one spiral, and its jitter suits every focus.
    SPIRAL = auto()


@dataclass(frozen=True, eq=False)
class Ring:
    """Views through the aperture between two radii. View n shows the scene at x - points[n] d + offsets[n]."""

    points: np.ndarray  # [N, 2], in px
    offsets: np.ndarray  # [N, 2]
    weights: dict[int, float]  # of each view, in each lens that it serves

    def shifts(self, focus: float) -> np.ndarray:
        """Return the whole pixels, (x, y), by which each view must move to be in focus at this disparity."""
        return np.floor(self.points * focus - self.offsets + 0.5).astype(np.int64)

    def refocusing(self, lenses: Sequence[Lens]) -> tuple[np.ndarray, dict[int, int]]:
        """Return the shifts for each different focus, [views, focuses, 2], and which focus is each lens's."""
        focuses = sorted({lenses[number].focus for number in self.weights})
        shifts = np.stack([self.shifts(focus) for focus in focuses], 1)
        return shifts, {number: focuses.index(lenses[number].focus) for number in self.weights}


def centre_view() -> Ring:
    """Return the view with one sample at the centre of each pixel."""
    return Ring(np.zeros((1, 2)), np.zeros((1, 2)), {0: 1.0})


def rings(lenses: Sequence[Lens], rays: int, pattern: int = 0, sharing: Sharing = Sharing.EVEN) -> list[Ring]:
    """The widest lens gets at least `rays` views, and one of blur 0 a quarter. Another `pattern` gives other views.

    The lenses have one aperture shape.
    """
    (aperture,) = {lens.aperture for lens in lenses}
    turn, start = np.random.default_rng(pattern).random(2)
    widest = max(lens.blur for lens in lenses)
    least_share = {Sharing.EVEN: 1, Sharing.TAPERED: 0, Sharing.SPIRAL: _PINHOLE_SHARE}[sharing]
    found = []
    if sharp := [n for n, lens in enumerate(lenses) if not lens.blur]:
        count = math.ceil(rays * _PINHOLE_SHARE)
        found.append(Ring(np.zeros((count, 2)), _jitter(count, start), dict.fromkeys(sharp, 1 / count)))
    first = 0
    unevenness = np.zeros((len(lenses), len(_WAVES)), complex)
    for inner, outer in pairwise(sorted({0.0, *(lens.blur for lens in lenses)})):
        area = outer**2 - inner**2
        count = math.ceil(max(least_share, outer / widest) * rays * area / outer**2)
        radius = np.sqrt(inner**2 + area * (np.arange(count) + 0.5) / count)
        angle = (first + np.arange(count)) * GOLDEN_ANGLE * (-1) ** pattern + 2 * math.pi * turn
        points = spread(aperture, radius[:, None] * np.stack([np.cos(angle), np.sin(angle)], 1))
        served = {n: lens for n, lens in enumerate(lenses) if lens.blur >= outer}
        focuses = np.array([lens.focus for lens in served.values()])
        offsets = points * (focuses.min() + focuses.max()) / 2  # keeps the shifts small
        weights = {n: area / (lens.blur**2 * count) for n, lens in served.items()}
        if sharing is Sharing.SPIRAL:
            offsets += _evening_jitter(offsets[:, None] - points[:, None] * focuses[:, None], weights, unevenness)
            first += count
        else:
            offsets += _jitter(count, start)
        order = np.lexsort((points[:, 0], np.floor(points[:, 1] * 4 / outer)))  # neighbours read the same texels
        found.append(Ring(points[order], offsets[order], weights))
    return found


def _jitter(count: int, start: float) -> np.ndarray:
    """Return offsets that are evenly spread in a pixel, and centred on it."""
    points = (start + np.arange(count)[:, None] / np.array([_PLASTIC, _PLASTIC**2])) % 1
    return (points - points.mean(0)).clip(-0.499, 0.499)


def _evening_jitter(places: np.ndarray, weights: dict[int, float], unevenness: np.ndarray) -> np.ndarray:
    """Choose for each view in turn the jitter that best evens out where its lenses have sampled so far.

    Each focus puts a view at another place in the pixel, `places` [views, lenses, 2], so no fixed pattern is even for
    them all. `unevenness`, [lenses, waves], holds the lowest Fourier terms of each lens's samples, and is updated.
    """
    numbers = list(weights)
    weight = np.array(list(weights.values()))[:, None]
    choices = _jitter(64, 0)
    of_choices = np.exp(2j * math.pi * choices @ _WAVES.T)
    importance = 1 / np.square(_WAVES).sum(1) ** 1.5
    chosen = []
    for of_view in weight * np.exp(2j * math.pi * places @ _WAVES.T):
        growth = of_choices @ (importance * (unevenness[numbers].conj() * of_view).sum(0))
        chosen.append(growth.real.argmin())
        unevenness[numbers] += of_view * of_choices[chosen[-1]]
    return choices[chosen]
