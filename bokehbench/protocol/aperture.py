"""The shape of the aperture, by Blender's three controls."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from bokehbench.errors import BokehError, as_number

if TYPE_CHECKING:
    import numpy as np

GOLDEN_ANGLE = math.pi * (3 - math.sqrt(5))  # between neighbours on a spiral that covers a disc evenly
_MOST_BLADES = 32
_OUTLINE_CORNERS = 512  # of the polygon that stands for a round aperture


@dataclass(frozen=True)
class Aperture:
    """The shape of the bokeh balls behind the focus. In front of the focus, they are turned by 180 degrees.

    Args:
        blades: The number of the shape's corners, which lie on the circle of the blur radius. With 0 it is that circle.
        rotation: The degrees by which the shape is turned anticlockwise. At 0, a corner points to the right.
        squeeze: The factor by which the shape is narrower than it is tall, as in an anamorphic lens.

    Example:
        >>> bokehbench.Lens(blur=40, focus=0.8, aperture=Aperture(blades=6, rotation=15)).aperture
        Aperture(blades=6, rotation=15.0, squeeze=1.0)
    """

    blades: int = 0
    rotation: float = 0.0
    squeeze: float = 1.0

    def __post_init__(self) -> None:
        for name in ("rotation", "squeeze"):
            object.__setattr__(self, name, as_number(name, getattr(self, name)))
        if self.blades not in (0, *range(3, _MOST_BLADES + 1)):
            raise BokehError(f"blades is {self.blades}; give 0 for a round aperture, or 3 to {_MOST_BLADES}.")
        if not math.isfinite(self.rotation):
            raise BokehError(f"rotation is {self.rotation}; give a finite number of degrees.")
        if not 0.5 <= self.squeeze <= 4:
            raise BokehError(f"squeeze is {self.squeeze:g}; give a value from 0.5 to 4 (1 is no squeeze).")
        object.__setattr__(self, "blades", int(self.blades))
        object.__setattr__(self, "rotation", self.rotation if self.blades else 0.0)  # a circle has no turn


ROUND = Aperture()


def reach(aperture: Aperture) -> float:
    """Return how far the shape may extend, in blur radii."""
    return max(1.0, 1 / aperture.squeeze)


def turned_over(aperture: Aperture) -> Aperture:
    return replace(aperture, rotation=aperture.rotation + 180)


def spread(aperture: Aperture, points: np.ndarray) -> np.ndarray:
    """Move points (x, y) of a disc into the shape of the same radius. Evenly spread points stay evenly spread."""
    import numpy as np

    if aperture.blades:
        place = np.arctan2(-points[:, 1], points[:, 0]) * aperture.blades / (2 * math.pi)
        first, second = (_corner(aperture, np.floor(place) + step) for step in (0, 1))
        on_rim = first + (second - first) * (place % 1)[:, None]
        points = on_rim * np.hypot(*points.T)[:, None]
    return points / (aperture.squeeze, 1)


def _corner(aperture: Aperture, numbers: np.ndarray) -> np.ndarray:
    """Return the places of these corners before the squeeze, with y pointing down."""
    import numpy as np

    angle = math.radians(aperture.rotation) + 2 * math.pi * numbers / (aperture.blades or _OUTLINE_CORNERS)
    return np.stack([np.cos(angle), -np.sin(angle)], -1)


def outline(aperture: Aperture) -> np.ndarray:
    """Return the corners [N, 2] of the shape at radius 1."""
    import numpy as np

    return _corner(aperture, np.arange(aperture.blades or _OUTLINE_CORNERS)) / (aperture.squeeze, 1)


def squared_radius_at(aperture: Aperture, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return the square of the blur radius at which the shape's rim passes through each offset."""
    import numpy as np

    x = x * aperture.squeeze
    if not aperture.blades:
        return x**2 + y**2
    normals = _corner(aperture, np.arange(aperture.blades) + 0.5) / math.cos(math.pi / aperture.blades)
    return np.max([x * across + y * down for across, down in normals], 0) ** 2
