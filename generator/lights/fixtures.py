"""Where lamps are: on wires, on posts and in trees at night, and as glints by day."""

import colorsys
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from bokehbench.generator.lights.plants import Plant
from bokehbench.generator.lights.stage import Piece, Stage, near_white, strand
from bokehbench.protocol.lens import GAMMA

DIMMEST, BRIGHTEST = 4.0, 500.0  # a lamp's brightest channel, in whites
_IRON = np.array([0.2, 0.2, 0.21])
_BEHIND = np.array([0, 0, 0.012])  # what holds a lamp stays just behind it
_WARM, _COOL = np.array([1.0, 0.42, 0.11]), np.array([0.68, 0.84, 1.0])


class Bulb(NamedTuple):
    place: np.ndarray
    size: float  # 0 is the recipe's least radius, and 1 its greatest
    light: np.ndarray
    pool: float = 0.0  # how far around it the scene is lit


class Fixture(NamedTuple):
    bulbs: list[Bulb]
    pieces: list[Piece]


def _colours(count: int, rng: np.random.Generator, coloured: float = 0.3) -> np.ndarray:
    """Draw the colours of one fixture's lamps, [count, 3]: warm, cool, or a few strong colours in turn."""
    kind = rng.random()
    if kind < coloured:
        hues = rng.permutation([0.0, 0.07, 0.14, 0.35, 0.6, 0.85])[: rng.integers(3, 6)]
        return np.array([colorsys.hsv_to_rgb(hues[n % len(hues)], 0.93, 1) for n in range(count)])
    return np.tile(_COOL ** rng.uniform(0.3, 1.5) if kind > 0.82 else _WARM ** rng.uniform(0.45, 1.25), (count, 1))


def _bulbs(
    places: np.ndarray, size: float, level: float, colours: np.ndarray, pool: float, rng: np.random.Generator
) -> list[Bulb]:
    """No two lamps of a string are equally bright."""
    levels = (level * rng.lognormal(0, 0.35, len(places))).clip(DIMMEST, BRIGHTEST)
    return [Bulb(place, size, one * colour, pool) for place, one, colour in zip(places, levels, colours)]


def _level(size: float, rng: np.random.Generator) -> float:
    """Draw a lamp's brightness, so that at blur 80 its ball is between a few hundredths of white and about white."""
    return math.exp(rng.uniform(math.log(220), math.log(1700))) / (1 + 5 * size) ** 2


def _post(stage: Stage, top: np.ndarray, radius: float) -> Piece:
    least = 0.6 * stage.per_px(top[2])
    return strand([top * (1, 0, 1) + _BEHIND, top + _BEHIND], np.maximum([1.3 * radius, radius], least), _IRON)


def _wire(
    stage: Stage, depths: tuple[float, float], rows: tuple[float, float], count: int, rng: np.random.Generator
) -> tuple[np.ndarray, list[Piece]]:
    """Return `count` places on a wire that sags from one side to the other, and the wire with its posts."""
    columns = rng.uniform(-0.15, 0.2), rng.uniform(0.8, 1.15)
    if depths[0] < 4:  # posts would stand among the objects, so they are out of the frame
        columns = -0.05 - stage.margin.x, 1.05 + stage.margin.x
    ends = [stage.at(column, rng.uniform(*rows), 1 / rng.uniform(*depths)) for column in columns]
    for end in ends:
        end[1] = max(end[1], 0.25)
    sag = min(rng.uniform(0.05, 0.13) * math.dist(*ends), 0.5 * min(end[1] for end in ends))

    def along(shares: np.ndarray) -> np.ndarray:
        return ends[0] + (ends[1] - ends[0]) * shares[:, None] - np.outer(4 * sag * shares * (1 - shares), (0, 1, 0))

    path = along(np.linspace(0, 1, 25))
    pieces = [strand(path + _BEHIND * min(1, depths[0] / 4), 0.6 * stage.per_px(1) * path[:, 2], _IRON)]
    pieces += [_post(stage, end, 0.014) for end in ends if depths[0] >= 4]
    return along((np.arange(count) + 0.5 + rng.normal(0, 0.1, count)) / count), pieces


def string(stage: Stage, rng: np.random.Generator, low: bool = False, in_front: bool = False) -> Fixture:
    """A low one runs behind the objects, and the others mostly above them."""
    near, horizon = rng.uniform(4.4, 10), stage.camera.floor_row(0)
    depths, rows = (near, near * rng.uniform(1, 1.8)), sorted(rng.uniform(-0.03, horizon + 0.04, 2))
    size, count = rng.uniform(0.1, 0.7), int(rng.integers(11, 24))
    if low:
        depths, rows = (4.4, 6), [horizon, horizon + 0.1]
    if in_front:
        depths, rows, count = (1.01, 1.08), [-0.02, 0.1], int(rng.integers(4, 8))
    places, pieces = _wire(stage, depths, (rows[0], rows[1]), count, rng)
    places[:, 1] -= (1 + 5 * size) * stage.per_px(1) * places[:, 2]
    level = _level(size, rng) * (0.4 if in_front else 1)
    return Fixture(_bulbs(places, size, level, _colours(count, rng), 0.16, rng), pieces)


def garland(stage: Stage, rng: np.random.Generator) -> Fixture:
    """Return a string of paper lanterns or white baubles, as small as lamps and no brighter than white."""
    near, horizon = rng.uniform(4.5, 8), stage.camera.floor_row(0)
    places, pieces = _wire(stage, (near, 1.3 * near), (0.1, horizon), int(rng.integers(7, 14)), rng)
    size = rng.uniform(0.3, 1.7)
    places[:, 1] -= (1 + 5 * size) * stage.per_px(1) * places[:, 2]
    return Fixture([Bulb(place, size, near_white(rng) ** GAMMA, 0.03) for place in places], pieces)


def moon(stage: Stage, rng: np.random.Generator) -> Fixture:
    """Return a moon, which is a decoy: it is white, but no brighter."""
    place = stage.at(rng.uniform(0.1, 0.9), rng.uniform(0.04, 0.16), 1.02 * stage.camera.backdrop)
    return Fixture([Bulb(place, rng.uniform(1.6, 2.8), near_white(rng) ** GAMMA, 0.03)], [])


def lamp_posts(stage: Stage, rng: np.random.Generator) -> Fixture:
    """Return a row of street lamps that runs into the distance."""
    count, height, colours = int(rng.integers(3, 8)), rng.uniform(1.3, 2.3), _colours(8, rng, coloured=0)
    start, end = (np.array([rng.uniform(-1, 1) * stage.half_width(z), height, z]) for z in (rng.uniform(7, 11), 24))
    bulbs, pieces, level = [], [], rng.uniform(40, 300)
    for place in np.linspace(start, end, count):
        size = min(1.0, 7.5 / place[2])
        bulbs += _bulbs(place[None], size, level, colours, 0.9, rng)
        rise = np.array([0, (1 + 5 * size) * stage.per_px(place[2]), 0])
        pieces += [_post(stage, place, 0.018), strand([place + rise, place + 1.8 * rise], [1.5 * rise[1], 0], _IRON)]
    return Fixture(bulbs, pieces)


def far_lamps(stage: Stage, rng: np.random.Generator) -> Fixture:
    """Return the lamps of a far street, of every strength."""
    bulbs, pieces = [], []
    for z in rng.uniform(19, 24.5, rng.integers(4, 14)):
        place = np.array([rng.uniform(-1, 1) * stage.half_width(z), rng.uniform(0.4, 2.2), z])
        level = math.exp(rng.uniform(math.log(DIMMEST), math.log(BRIGHTEST)))
        bulbs += _bulbs(place[None], rng.uniform(0, 0.25), level, _colours(1, rng, coloured=0.2), 0.6, rng)
        pieces.append(_post(stage, place, 0.012))
    return Fixture(bulbs, pieces)


def _on_leaves(plant: Plant, count: int, rng: np.random.Generator) -> np.ndarray:
    clumps = plant.clumps[rng.integers(len(plant.clumps), size=count)]
    outward = rng.normal(size=(count, 3)) * (1, 0.75, 0.3) - (0, 0, 1)
    return clumps[:, :3] + outward / np.linalg.norm(outward, axis=1, keepdims=True) * clumps[:, 3:]


def fairy_lights(plant: Plant, rng: np.random.Generator) -> Fixture:
    count, size = int(rng.integers(12, 35)), rng.uniform(0, 0.2)
    return Fixture(_bulbs(_on_leaves(plant, count, rng), size, _level(size, rng), _colours(count, rng), 0.14, rng), [])


def beside_outlines(stage: Stage, silhouettes: np.ndarray, rng: np.random.Generator) -> Fixture:
    """Return garden lamps on stakes, placed so that an object cuts each one's ball."""
    covered = silhouettes.max(0) > 0
    rows, columns = np.nonzero(ndimage.binary_dilation(covered) & ~covered)
    bulbs, pieces, colours, size = list[Bulb](), [], _colours(15, rng), rng.uniform(0.2, 0.6)
    level, wanted = _level(size, rng), rng.integers(7, 15)
    for cell in rng.permutation(len(rows)):
        column, row = (np.array([columns[cell], rows[cell]]) + rng.random(2)) / len(covered)
        place = stage.at(column, row, 1 / rng.uniform(4.4, 8))
        if 0.08 < place[1] < 1.2 and len(bulbs) < wanted:
            bulbs += _bulbs(place[None], size, level, colours[len(bulbs) :], 0.3, rng)
            pieces.append(_post(stage, place, 0.004))
    return Fixture(bulbs, pieces)


def glints(stage: Stage, surfaces: np.ndarray, plants: Sequence[Plant], rng: np.random.Generator) -> Fixture:
    """Return the sun's glints on objects and on leaves. `surfaces` holds points [N, 3] of the objects."""
    eye = np.array([0, stage.camera.height, 0])
    places = surfaces[rng.integers(len(surfaces), size=24)]
    places += 0.012 * (eye - places)
    places = np.concatenate([places, *(_on_leaves(plant, int(rng.integers(1, 7)), rng) for plant in plants)])
    sun = np.tile(_WARM ** rng.uniform(0.03, 0.25), (len(places), 1))
    levels = np.exp(rng.uniform(math.log(8), math.log(220), len(places)))
    sizes = rng.uniform(0, 0.2, len(places))
    return Fixture([Bulb(*bulb) for bulb in zip(places, sizes, levels[:, None] * sun)], [])


def night_fixtures(
    stage: Stage, plants: Sequence[Plant], silhouettes: np.ndarray, rng: np.random.Generator
) -> Iterator[Fixture]:
    yield from (string(stage, rng) for _ in range(rng.integers(2, 5)))
    yield string(stage, rng, low=True)
    yield beside_outlines(stage, silhouettes, rng)
    yield far_lamps(stage, rng)
    if rng.random() < 0.7:
        yield lamp_posts(stage, rng)
    if rng.random() < 0.5:
        yield fairy_lights(plants[int(rng.integers(len(plants)))], rng)
    if rng.random() < 0.6:
        yield moon(stage, rng)
    if rng.random() < 0.35:
        yield string(stage, rng, in_front=True)
