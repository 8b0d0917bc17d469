"""What both tracers of lamps share: the points on a lamp, the grid on the aperture, and where a ball lands.

Views converge too slowly on a small bright lamp, so lamps are traced from the lamp. Through the aperture point P, a
point at pixel x with disparity d appears at x - P (d - focus). So it hides the lamp's point (x_L, d_L) from
P = (x - x_L) / (d - d_L), if d > d_L: a perspective view from the lamp onto the aperture. What that view leaves open,
scaled by focus - d_L, is the ball. One view serves every focus.
"""

import math
from collections.abc import Sequence
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from bokehbench.generator.lights.scene import Lamp
from bokehbench.protocol.aperture import GOLDEN_ANGLE, Aperture, outline

CELLS = 256  # a side of the grid
FEWEST_CELLS, _CELL_PX = 32, 0.35  # of a coarser one; the test sets' widest balls have cells of about 0.5 px
LEAST_GAP = 1e-7  # of disparity: what is no nearer than this hides nothing
_LEAST_BLUR = _LEAST_SCALE = 1e-4  # a pinhole and a lamp in focus are the limits of small ones
_BRIGHTEST = 24  # the most by which a bright ball's points are multiplied
_SHARP_PX = 2.0


class Grid(NamedTuple):
    """A square of cells over the aperture's bounding box, in px. Cell (row, column) spans row..row + 1."""

    corner: np.ndarray  # (x, y)
    cell: np.ndarray  # (width, height)
    chords: np.ndarray  # [cells, 2]: the columns between which each row is inside the aperture

    @classmethod
    def over(cls, aperture: Aperture, blur: float, cells: int = CELLS) -> "Grid":
        unit = _unit_grid(aperture, cells)
        blur = max(blur, _LEAST_BLUR)
        return cls(unit.corner * blur, unit.cell * blur, unit.chords)

    @property
    def box(self) -> list[tuple[float, float]]:
        """Return where it starts and ends along x, and along y."""
        cells = len(self.chords)
        return [(start, start + cells * cell) for start, cell in zip(self.corner.tolist(), self.cell.tolist())]

    @property
    def reach(self) -> float:
        """Return how far it extends from the aperture's centre along x or y."""
        return max(abs(end) for ends in self.box for end in ends)


class Shot(NamedTuple):
    """A lamp through one aperture, at some focuses."""

    points: np.ndarray  # on the lamp, [N, 2]
    grid: Grid
    focuses: Sequence[float]


def cells_for(lamp: Lamp, blur: float, focuses: Sequence[float]) -> int:
    """Return the fewest cells along a side that keep a cell well under a pixel of the lamp's widest ball."""
    width_px = 2 * blur * max(abs(scale_of(lamp, focus)) for focus in focuses)
    return min(CELLS, FEWEST_CELLS * max(1, math.ceil(width_px / _CELL_PX / FEWEST_CELLS)))


@cache
def _unit_grid(aperture: Aperture, cells: int) -> Grid:
    corners = outline(aperture)
    corner, cell = corners.min(0), np.ptp(corners, axis=0) / cells
    starts = (corners - corner) / cell
    ends = np.roll(starts, -1, 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        along = (np.arange(cells)[:, None] + 0.5 - starts[:, 1]) / (ends - starts)[:, 1]
        crossings = np.where((along >= 0) & (along <= 1), starts[:, 0] + along * (ends - starts)[:, 0], np.nan)
    return Grid(corner, cell, np.stack([np.nanmin(crossings, 1), np.nanmax(crossings, 1)], 1).clip(0, cells))


class Ball(NamedTuple):
    """The share of a lamp's power that each pixel of a patch gets. The patch may reach past the frame."""

    left: int
    top: int
    shares: np.ndarray  # [h, w]


def scale_of(lamp: Lamp, focus: float) -> float:
    """Return the px in the picture for each px on the aperture.

    It is negative before the focus, where the ball turns over.
    """
    scale = focus - lamp.disparity
    return scale if abs(scale) > _LEAST_SCALE else _LEAST_SCALE


def empty_ball(lamp: Lamp, grid: Grid, focus: float) -> Ball:
    scale = scale_of(lamp, focus)
    spans = [sorted(end * scale + centre for end in ends) for ends, centre in zip(grid.box, (lamp.x, lamp.y))]
    left, top = (math.floor(low - lamp.radius_px) - 1 for low, _ in spans)
    right, bottom = (math.ceil(high + lamp.radius_px) + 3 for _, high in spans)
    return Ball(left, top, np.zeros((bottom - top, right - left)))


def lamp_points(lamp: Lamp, blur: float, focuses: Sequence[float], least: int, pattern: int) -> np.ndarray:
    """Return points that are evenly spread on the lamp, [N, 2].

    A ball that is brighter than white gets more, since its rim shows each one.
    """
    radius_px = blur * min(abs(focus - lamp.disparity) for focus in focuses)
    level = lamp.light.max() * lamp.radius_px**2 / (lamp.radius_px**2 + radius_px**2)
    count = least * math.ceil(min(max(level, 1), _BRIGHTEST))
    if radius_px < _SHARP_PX:
        return _on_pixel_grid(lamp.x, lamp.y, lamp.radius_px, count, pattern)
    return lamp[:2] + lamp.radius_px * _on_spiral(count, pattern)


@lru_cache(maxsize=_BRIGHTEST)
def _on_spiral(count: int, pattern: int) -> np.ndarray:
    turns = np.arange(count) * GOLDEN_ANGLE * (-1) ** pattern + pattern
    return np.sqrt((np.arange(count) + 0.5) / count)[:, None] * np.stack([np.cos(turns), np.sin(turns)], 1)


@lru_cache(maxsize=_BRIGHTEST)
def _on_pixel_grid(lamp_x: float, lamp_y: float, radius_px: float, count: int, pattern: int) -> np.ndarray:
    """Return about `count` points or more, as many in each whole pixel, so that a nearly sharp lamp is flat."""
    per_px = max(4, math.ceil(math.sqrt(max(count, 4) / math.pi) / radius_px)) + pattern
    steps = np.arange(-math.ceil(radius_px * per_px) - 1, math.ceil(radius_px * per_px) + 2)
    x, y = np.meshgrid(*((round((centre + 0.5) * per_px) + steps + 0.5) / per_px - 0.5 for centre in (lamp_x, lamp_y)))
    return np.stack([x, y], -1)[np.hypot(x - lamp_x, y - lamp_y) <= radius_px]
