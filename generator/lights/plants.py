"""Trees and hedges made by rule. Each leaf is a small diamond, so the sky shows between them at their own depths."""

import colorsys
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bokehbench.generator.lights.stage import Piece, Stage, quads, strand

_BARK = np.array([0.3, 0.24, 0.19])
_LEAF, _LEAF_PX = 0.11, (14, 24)  # a leaf's length, and its bounds in the picture
_LEAF_AREA = 0.2  # that one covers on average, in squared lengths


class Plant(NamedTuple):
    pieces: list[Piece]
    clumps: np.ndarray  # [N, 4]: centre and radius


def _foliage(stage: Stage, clumps: np.ndarray, density: float, hue: float, rng: np.random.Generator) -> Piece:
    """`density` is how many leaves lie behind each other, on average, in one clump."""
    length = float(np.clip(_LEAF, *np.multiply(_LEAF_PX, stage.per_px(clumps[:, 2].mean()))))
    counts = np.ceil(density * math.pi * clumps[:, 3] ** 2 / (_LEAF_AREA * length**2)).astype(int)
    clump = np.repeat(np.arange(len(clumps)), counts)
    outward = rng.normal(size=(len(clump), 3))
    outward *= rng.uniform(0.25, 1.25, (len(clump), 1)) ** 0.5 / np.linalg.norm(outward, axis=1, keepdims=True)
    centres = clumps[clump, :3] + outward * clumps[clump, 3:] * (1, 0.75, 1)
    turn, tilt = rng.uniform(0, 2 * math.pi, len(clump)), rng.normal(0, 0.4, (2, len(clump)))
    size = length * rng.uniform(0.7, 1.3, (len(clump), 1))
    long = np.stack([np.cos(turn), np.sin(turn), tilt[0]], 1) * size / 2
    wide = np.stack([-np.sin(turn), np.cos(turn), tilt[1]], 1) * size * rng.uniform(0.12, 0.3, (len(clump), 1))
    corners = centres[:, None] + np.stack([long, wide - long / 5, -long, -wide - long / 5], 1)

    sunlit = (0.5 + 0.5 * outward @ stage.sun + rng.normal(0, 0.17, len(clump))).clip(0, 1)[:, None] ** 1.5
    shaded = np.array(colorsys.hsv_to_rgb(hue + 0.05, 0.6, 0.2))
    bright = np.array(colorsys.hsv_to_rgb(hue - 0.02, rng.uniform(0.5, 0.72), rng.uniform(0.6, 0.78)))
    colours = (shaded + (bright - shaded) * sunlit) * rng.uniform(0.85, 1.1, (len(clumps), 1))[clump]
    seen = (np.abs(stage.in_frame(centres) - 0.5) < np.add(0.53, stage.margin)).all(1) & (centres[:, 1] > 0)
    return quads(corners[seen], colours[seen])


def tree(stage: Stage, x: float, z: float, hue: float, rng: np.random.Generator) -> Plant:
    height = rng.uniform(2.2, 3.0) + 0.09 * z
    spread, lowest = height * rng.uniform(0.24, 0.4), rng.uniform(0.32, 0.45)
    rises = np.linspace(0, 1, 7)
    trunk = np.stack([x + np.cumsum(rng.normal(0, 0.012 * height, 7)), 0.85 * height * rises, np.full(7, z)], 1)
    pieces = [strand(trunk, 0.02 * height * (1.1 - rises) ** 1.2, _BARK)]
    clumps = []
    for level in (np.arange(count := int(rng.integers(15, 22))) + rng.random(count)) / count:
        turn, out = rng.uniform(0, 2 * math.pi), spread * math.sin(math.pi * (0.15 + 0.8 * level)) * rng.uniform(0.4, 1)
        tip = np.array([x + out * math.cos(turn), height * (lowest + (1 - lowest) * level), z + out * math.sin(turn)])
        fork = trunk[min(6, int(7 * 0.75 * tip[1] / height))]
        elbow = (fork + tip) / 2 - (0, 0.1 * out, 0) + rng.normal(0, 0.04 * out, 3)
        pieces.append(strand([fork, elbow, tip], height * np.array([0.007, 0.004, 0.0015]), _BARK))
        clumps.append((*tip, height * rng.uniform(0.085, 0.13)))
    leaves = _foliage(stage, np.array(clumps), rng.uniform(0.75, 1.2), hue + rng.normal(0, 0.015), rng)
    return Plant([*pieces, leaves], np.array(clumps))


def hedge(stage: Stage, left: float, right: float, z: float, hue: float, rng: np.random.Generator) -> Plant:
    radius = rng.uniform(0.26, 0.36) + 0.012 * z
    places = np.arange(left, right, 1.1 * radius)
    radii = radius * rng.uniform(0.75, 1.35, len(places))
    clumps = np.stack([places, 0.5 * radii, z + rng.normal(0, 0.5 * radius, len(places)), radii], 1)
    return Plant([_foliage(stage, clumps, 2.2, hue, rng)], clumps)


def plants(stage: Stage, rng: np.random.Generator) -> Iterator[Plant]:
    """Yield trees at several depths, from near to far, and hedges between them."""
    hue = rng.uniform(0.2, 0.3) if rng.random() < 0.8 else rng.uniform(0.09, 0.15)  # summer, or autumn
    count = int(rng.integers(3, 6) if stage.night else rng.integers(6, 9))
    columns = (rng.permutation(count) + rng.uniform(0.1, 0.9, count)) / count
    for column, z in zip(columns, np.geomspace(rng.uniform(6, 8), rng.uniform(17, 24), count)):
        yield tree(stage, (2.2 * column - 1.1) * stage.half_width(z), z, hue, rng)
    for z in (rng.uniform(7, 10), rng.uniform(13, 18)):
        left = rng.uniform(-1.3, 0.5) * stage.half_width(z)
        yield hedge(stage, left, left + rng.uniform(0.6, 1.2) * stage.half_width(z), z, rng.uniform(0.24, 0.32), rng)
