"""A scene with light over white: solid surfaces, small round lamps, and the glare of the camera that sees them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from bokehbench.generator.lights.glare import Glare
from bokehbench.generator.solid.scene import SolidScene, Surface

_LAMP_CORNERS = 24


class Lamp(NamedTuple):
    """An opaque, evenly bright disc that faces the camera."""

    x: float  # in px
    y: float
    disparity: float
    radius_px: float
    light: np.ndarray  # [3], linear; white is 1

    @property
    def is_over_white(self) -> bool:
        """Return whether it is brighter than white. Otherwise it is a decoy, such as a paper lantern."""
        return bool(self.light.max() > 1)

    @property
    def power(self) -> np.ndarray:
        return self.light * math.pi * self.radius_px**2


@dataclass(frozen=True, eq=False)
class LightsScene:
    solid: SolidScene
    lamps: Sequence[Lamp]
    glare: Glare = field(default_factory=Glare)
    sky_rows: int = 0  # no surface is brighter than white from this row down, in the sharp view

    def with_discs(self, shining: bool) -> SolidScene:
        """Return the solid scene with each lamp as a polygon of its area. Black ones only hide what is behind them."""
        if not self.lamps:
            return self.solid
        step = 2 * math.pi / _LAMP_CORNERS
        turns = np.arange(_LAMP_CORNERS) * step
        rim = np.stack([np.cos(turns), np.sin(turns)], 1) * math.sqrt(step / math.sin(step))
        fan = np.stack([rim[:1].repeat(_LAMP_CORNERS - 2, 0), rim[1:-1], rim[2:]], 1)
        points = [self.solid.unproject(fan * lamp.radius_px + lamp[:2], lamp.disparity) for lamp in self.lamps]
        light = [np.broadcast_to(lamp.light * shining, (len(fan), 3, 3)) for lamp in self.lamps]
        discs = Surface(np.concatenate(points), np.concatenate(light))
        return replace(self.solid, surfaces=[discs, *self.solid.surfaces])
