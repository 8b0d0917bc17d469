"""Spreading points over discs of their own radii, and the adjoint of that, in time that grows with the radius.

Each row of a disc is a step up and a step down, so a running sum along the picture's rows draws all the discs.
Pictures are float32 [H, W, 4], and every disc must lie 2 px inside them.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from bokehbench.base.simd import bare_kernel, inlined, like, load, store

RUNGS_A_PX = 8
_ROW_SAMPLES = 16


class Discs(NamedTuple):
    """A disc for each rung of radius. Its weights add up to 1."""

    reach: np.ndarray  # [rung]: its rows to each side of the centre
    starts: np.ndarray  # [rung, row]: how many whole pixels to the left of the centre a row begins
    steps: np.ndarray  # [rung, row, 16]: the two pixels of the step up and of the step down, four lanes each
    centres: np.ndarray  # [rung]: the weight of the centre


class Points(NamedTuple):
    pixels: np.ndarray  # flat indices
    rungs: np.ndarray


def half_widths(rung: int) -> np.ndarray:
    """Of each row of the disc, from the middle one outwards. A pixel has a width of its own, which is taken off."""
    radius = math.sqrt(max((rung / RUNGS_A_PX) ** 2 - 1 / 3, 0.25))
    rows = math.ceil(radius + 0.5)
    heights = np.arange(rows)[:, None] + (np.arange(_ROW_SAMPLES) + 0.5) / _ROW_SAMPLES - 0.5
    return np.sqrt((radius**2 - heights**2).clip(min=0)).mean(1)


@cache
def discs_up_to(last_rung: int) -> Discs:
    rows = len(half_widths(last_rung))
    discs = Discs(
        reach=np.zeros(last_rung + 1, np.int64),
        starts=np.zeros((last_rung + 1, rows), np.int64),
        steps=np.zeros((last_rung + 1, rows, 16), np.float32),
        centres=np.zeros(last_rung + 1, np.float32),
    )
    for rung in range(last_rung + 1):
        halves = half_widths(rung)
        area = 2 * (2 * halves.sum() - halves[0])
        starts = np.ceil(halves - 0.5)
        lacking = starts - (halves - 0.5)  # of a row's first and last pixel
        steps = np.stack([1 - lacking, lacking, -lacking, lacking - 1], 1) / area
        discs.reach[rung] = len(halves) - 1
        discs.starts[rung, : len(halves)] = starts
        discs.steps[rung, : len(halves)] = steps.repeat(4, 1)
        discs.centres[rung] = min(1, 2 * halves[0]) / area
    return discs


@inlined
def _row_of(discs: Discs, rung: int, row: int, centre: int) -> tuple[int, int, int]:
    """Where a disc's row steps up and down in a picture, and where its steps are in `discs`. All count floats."""
    start = discs.starts[rung, abs(row)]
    return 4 * (centre - start), 4 * (centre + start), 16 * (rung * discs.starts.shape[1] + abs(row))


@inlined
def _reached_rows(points: Points, discs: Discs, height: int, width: int) -> tuple[int, int]:
    most_rows = discs.starts.shape[1]
    return max(0, points.pixels[0] // width - most_rows), min(height, points.pixels[-1] // width + most_rows)


@bare_kernel
def spread(
    values: np.ndarray, points: Points, discs: Discs, weights: np.ndarray, scratch: np.ndarray, total: np.ndarray
) -> None:
    """Add the discs of `values`, [N, 4], to `total`, times `weights`, [H, W]. `scratch` is zero, and is left so."""
    height, width, _ = total.shape
    top, bottom = _reached_rows(points, discs, height, width)
    for number in range(len(points.pixels)):
        rung = points.rungs[number]
        value = load(values, 4 * number, 4)
        for row in range(-discs.reach[rung], discs.reach[rung] + 1):
            left, right, steps = _row_of(discs, rung, row, points.pixels[number] + row * width)
            store(scratch, left, load(scratch, left, 4) + value * load(discs.steps, steps, 4))
            store(scratch, left + 4, load(scratch, left + 4, 4) + value * load(discs.steps, steps + 4, 4))
            store(scratch, right, load(scratch, right, 4) + value * load(discs.steps, steps + 8, 4))
            store(scratch, right + 4, load(scratch, right + 4, 4) + value * load(discs.steps, steps + 12, 4))
    zero = like(load(scratch, 0, 4), 0.0)
    for y in range(top, bottom):
        running = zero
        for x in range(width):
            place = 4 * (y * width + x)
            running = running + load(scratch, place, 4)
            store(scratch, place, zero)
            store(total, place, load(total, place, 4) + running * weights[y, x])


@bare_kernel
def collect(
    picture: np.ndarray, points: Points, discs: Discs, weights: np.ndarray, scratch: np.ndarray, values: np.ndarray
) -> None:
    """Fill `values` with each disc's mean of `picture` times `weights`."""
    height, width, _ = picture.shape
    top, bottom = _reached_rows(points, discs, height, width)
    zero = like(load(scratch, 0, 4), 0.0)
    for y in range(top, bottom):
        running = zero
        for x in range(width - 1, -1, -1):
            place = 4 * (y * width + x)
            running = running + load(picture, place, 4) * weights[y, x]
            store(scratch, place, running)
    for number in range(len(points.pixels)):
        rung = points.rungs[number]
        total = zero
        for row in range(-discs.reach[rung], discs.reach[rung] + 1):
            left, right, steps = _row_of(discs, rung, row, points.pixels[number] + row * width)
            up = load(scratch, left, 4) * load(discs.steps, steps, 4)
            up = up + load(scratch, left + 4, 4) * load(discs.steps, steps + 4, 4)
            down = load(scratch, right, 4) * load(discs.steps, steps + 8, 4)
            down = down + load(scratch, right + 4, 4) * load(discs.steps, steps + 12, 4)
            total = total + (up + down)
        store(values, 4 * number, total)
