"""Distant houses and a garden fence. Their white walls, lit windows and white paint are decoys for clipped light."""

import colorsys
from collections.abc import Iterator

import numpy as np

from bokehbench.generator.lights.stage import Piece, Stage, near_white, panel, quads

_STOREY = 1.55
_DARK_GLASS = np.array([0.2, 0.25, 0.32])


def houses(stage: Stage, rng: np.random.Generator) -> Iterator[Piece]:
    count = int(rng.integers(2, 5))
    for column in (np.arange(count) + rng.uniform(0.2, 0.8, count)) / count:
        z = rng.uniform(25, 36)
        yield from _house(stage, (2 * column - 1) * stage.half_width(z), z, rng)


def _house(stage: Stage, x: float, z: float, rng: np.random.Generator) -> Iterator[Piece]:
    bays, storeys, depth = int(rng.integers(3, 6)), int(rng.integers(1, 4)), 3.5
    left, right, eaves = x - 0.6 * bays, x + 0.6 * bays, storeys * _STOREY + 0.2
    wall = np.array(colorsys.hsv_to_rgb(rng.uniform(0.02, 0.13), rng.uniform(0.15, 0.5), rng.uniform(0.6, 0.9)))
    wall = near_white(rng) if rng.random() < 0.45 else wall
    ridge, side = eaves + rng.uniform(0.9, 1.4), left if x > 0 else right
    yield quads([panel(left, right, 0, eaves, z)], wall)
    yield quads([[(side, 0, z), (side, 0, z + depth), (side, eaves, z + depth), (side, eaves, z)]], 0.68 * wall)
    gable = [(side, eaves, z), (side, eaves, z + depth), (side, ridge, z + depth / 2)]
    yield Piece(np.array([gable]), 0.68 * wall)
    slope = [(left - 0.2, eaves - 0.1, z - 0.2), (right + 0.2, eaves - 0.1, z - 0.2)]
    slope += [(right + 0.2, ridge, z + depth / 2), (left - 0.2, ridge, z + depth / 2)]
    yield quads([slope], colorsys.hsv_to_rgb(rng.uniform(0.01, 0.06), rng.uniform(0.1, 0.6), rng.uniform(0.3, 0.55)))
    for bay, storey in np.ndindex(bays, storeys):
        middle, sill = left + 1.2 * (bay + 0.5), storey * _STOREY + 0.55
        panes = [panel(middle + a, middle + a + 0.26, sill, sill + 0.75, z - 0.04) for a in (-0.28, 0.02)]
        yield quads([panel(middle - 0.34, middle + 0.34, sill - 0.06, sill + 0.81, z - 0.02)], (0.85, 0.85, 0.82))
        if stage.night and rng.random() < 0.4:
            yield quads(panes, near_white(rng) * (1, 0.9, 0.68) ** rng.uniform(0, 1.3, 1), glows=True)
        else:
            yield quads(panes, _DARK_GLASS)


def fence(stage: Stage, rng: np.random.Generator) -> Iterator[Piece]:
    z, height = rng.uniform(5.2, 7), rng.uniform(0.4, 0.55)
    left = rng.uniform(-1.3, 0.3) * stage.half_width(z)
    places = np.arange(left, left + rng.uniform(0.7, 1.3) * stage.half_width(z), 0.11)
    paint = near_white(rng) if rng.random() < 0.7 else np.array([0.55, 0.42, 0.3])
    yield quads([panel(x, x + 0.06, 0, height, z) for x in places], paint)
    tips = [[(x, height, z), (x + 0.06, height, z), (x + 0.03, height + 0.045, z)] for x in places]
    yield Piece(np.array(tips), paint)
    yield quads([panel(left, places[-1], y * height, y * height + 0.04, z + 0.02) for y in (0.2, 0.7)], 0.8 * paint)
