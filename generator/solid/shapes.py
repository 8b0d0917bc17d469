"""Models made by rule, which need no download: a tree, a fence, a lamp, a chair and a pile of balls."""

import colorsys
import math
from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import ArrayLike
from PIL import Image

from bokehbench.generator.solid.model import Model, Part, face_normals

_AROUND = 12


def _colour(rng: np.random.Generator, hue: tuple[float, float] = (0, 1)) -> np.ndarray:
    return np.array(colorsys.hsv_to_rgb(rng.uniform(*hue), rng.uniform(0.3, 0.85), rng.uniform(0.45, 1)))


def _lathe(start: ArrayLike, end: ArrayLike, profile: list[tuple[float, float]], colour: np.ndarray) -> Part:
    """Return a surface of revolution. `profile` lists (share of the way from start to end, radius)."""
    axis, (along, radius) = np.subtract(end, start), np.array(profile).T[..., None, None]
    across = np.cross(axis, (0.3, 0.1, 0.9))
    turns = np.linspace(0, 2 * math.pi, _AROUND + 1)[:, None]
    ring = np.cos(turns) * across + np.sin(turns) * np.cross(axis, across) / np.linalg.norm(axis)
    grid = np.add(start, along * axis) + radius * ring / np.linalg.norm(across)
    a, b, c, d = grid[:-1, :-1], grid[:-1, 1:], grid[1:, :-1], grid[1:, 1:]
    points = np.concatenate([np.stack(corners, 2).reshape(-1, 3, 3) for corners in ((a, b, c), (b, d, c))])
    return Part(points, face_normals(points).repeat(3, 1), colour)


def _rod(start: ArrayLike, end: ArrayLike, radius: float, colour: np.ndarray) -> Part:
    return _lathe(start, end, [(0, 0), (0, radius), (1, radius), (1, 0)], colour)


def _ball(centre: np.ndarray, radius: float, colour: np.ndarray) -> Part:
    profile = [((1 - math.cos(angle)) / 2, radius * math.sin(angle)) for angle in np.linspace(0, math.pi, 10)]
    return _lathe(centre - (0, radius, 0), centre + np.array((0, radius, 0)), profile, colour)


def _tree(rng: np.random.Generator) -> Iterator[Part]:
    bark = np.array([0.4, 0.28, 0.18])
    tips = rng.uniform((-0.3, 0.5, -0.3), (0.3, 1, 0.3), (9, 3))
    yield _rod((0, 0, 0), (0, 0.7, 0), 0.022, bark)
    yield from (_rod((0, 0.6 * tip[1], 0), tip, 0.008, bark) for tip in tips)
    y, x = np.indices((32, 32)) / 31
    leaf = np.dstack([(0.7 + 0.3 * x)[..., None] * _colour(rng, (0.1, 0.4)), np.abs(x - y) < (x + y) * (2 - x - y) / 3])
    square = np.array([[(0, 0), (1, 0), (0, 1)], [(1, 0), (1, 1), (0, 1)]], float)
    sides = np.linalg.qr(rng.normal(size=(90, 3, 2))).Q.swapaxes(1, 2) * 0.09
    stalks = tips.repeat(10, 0) + rng.normal(0, 0.04, (90, 3))
    points = (stalks[:, None, None] + square @ sides[:, None]).reshape(-1, 3, 3)
    texture = Image.fromarray(np.rint(leaf * 255).astype(np.uint8))
    yield Part(points, face_normals(points).repeat(3, 1), np.ones(3), np.tile(square, (90, 1, 1)), texture)


def _fence(rng: np.random.Generator) -> Iterator[Part]:
    paint, height = _colour(rng), rng.uniform(0.5, 0.8)
    yield from (_rod((x, 0, 0), (x, height, 0), 0.014, paint) for x in np.linspace(0, 1, rng.integers(5, 10)))
    yield from (_rod((0, y * height, 0), (1, y * height, 0), 0.01, paint) for y in (0.25, 0.8))


def _lamp(rng: np.random.Generator) -> Iterator[Part]:
    foot, top = (0, 0, 0), (0, 1, 0)
    yield _lathe(foot, top, [(0, 0.13), (0.03, 0.12), (0.07, 0.012), (0.8, 0.012)], _colour(rng) / 2)
    yield _lathe(foot, top, [(rng.uniform(0.65, 0.8), 0.2), (1, 0.09), (1, 0)], _colour(rng))


def _chair(rng: np.random.Generator) -> Iterator[Part]:
    paint = _colour(rng)
    yield _rod((0, 0.44, 0), (0, 0.48, 0), 0.27, _colour(rng))
    yield from (_rod((x, 0, z), (0.8 * x, 0.45, 0.8 * z), 0.018, paint) for x in (-0.2, 0.2) for z in (-0.2, 0.2))
    yield from (_rod((x, 0.45, -0.2), (1.2 * x, 1, -0.27), 0.011, paint) for x in np.linspace(-0.18, 0.18, 5))
    yield _rod((-0.25, 1, -0.27), (0.25, 1, -0.27), 0.024, paint)


def _pile(rng: np.random.Generator) -> Iterator[Part]:
    height = 0.0
    for radius in rng.uniform(0.8, 1.2, 4) * (0.2, 0.15, 0.11, 0.07):
        yield _ball(np.array([rng.normal(0, 0.02), height + radius, 0]), radius, _colour(rng))
        height += 1.9 * radius


_MAKERS: dict[str, Callable[[np.random.Generator], Iterator[Part]]] = {
    "tree": _tree,
    "fence": _fence,
    "lamp": _lamp,
    "chair": _chair,
    "pile": _pile,
}


def random_shape(rng: np.random.Generator) -> tuple[Model, str]:
    kind = list(_MAKERS)[rng.integers(len(_MAKERS))]
    return Model.standing(list(_MAKERS[kind](rng))), f"shape:{kind}"
