"""Spreading points over discs of their own radii, and the adjoint of that, in time that grows with the radius.

A disc has the shape of the aperture. Each of its rows is a step up and a step down, so a running sum along the
picture's rows draws all the discs. Pictures are float32 [H, W, 4], and every disc must lie 2 px inside them.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from bokehbench.base.simd import bare_kernel, inlined, like, load, store
from bokehbench.protocol.aperture import ROUND, Aperture, outline, turned_over

RUNGS_A_PX = 8
_ROW_SAMPLES = 16


class Discs(NamedTuple):
    """A disc for each rung of radius behind the focus, and then one for each rung before it. Its weights add up to 1.

    The rows of every disc are centred in the tables, whose height is odd.
    """

    reach: np.ndarray  # [rung]: its rows to each side of the centre
    ends: np.ndarray  # [rung, row, 2]: the columns, from the centre, of a row's first and last pixel
    steps: np.ndarray  # [rung, row, 16]: the two pixels of the step up and of the step down, four lanes each
    centres: np.ndarray  # [rung]: the weight of the centre

    @property
    def extent_px(self) -> int:
        """Return how far the largest disc extends from its centre, counting the centre."""
        return int(max(self.reach.max(), np.abs(self.ends).max())) + 1


class Points(NamedTuple):
    pixels: np.ndarray  # flat indices
    rungs: np.ndarray


class Rows(NamedTuple):
    """The rows of one disc, from top to bottom. Each is a bar from `left` to `right`, in px from the centre."""

    left: np.ndarray
    right: np.ndarray
    weight: np.ndarray  # of each px of its length


def rows_of(rung: int, shape: Aperture = ROUND) -> Rows:
    """Return the rows of the aperture's shape at the radius of a rung. A pixel's own width is taken off the shape."""
    radius_px = rung / RUNGS_A_PX
    half_width, half_height = (math.sqrt(max(half**2 - 1 / 3, 0.25)) for half in (radius_px / shape.squeeze, radius_px))
    count = math.ceil(half_height + 0.5)
    heights = np.arange(count)[:, None] + (np.arange(_ROW_SAMPLES) + 0.5) / _ROW_SAMPLES - 0.5
    if shape.blades:
        corners = outline(shape) * (half_width * shape.squeeze, half_height)
        return _polygon_rows(corners, np.concatenate([-heights[:0:-1], heights]))
    halves = np.sqrt((half_height**2 - heights**2).clip(min=0)).mean(1) * (half_width / half_height)
    area = 2 * (2 * halves.sum() - halves[0])
    halves = np.concatenate([halves[:0:-1], halves])
    return Rows(-halves, halves, np.full_like(halves, 1 / area))


def _polygon_rows(corners: np.ndarray, heights: np.ndarray) -> Rows:
    """Cut a convex polygon at `heights`, `[row, sample]`. A row that a flat side covers in part is long and faint."""
    (x, y), (next_x, next_y) = corners.T, np.roll(corners, -1, 0).T
    heights = heights[..., None]
    is_crossed = (y <= heights) != (next_y <= heights)
    crossings = x + (next_x - x) * (heights - y) / np.where(y == next_y, 1, next_y - y)
    is_inside = is_crossed.any(2)
    samples = is_inside.sum(1)
    left, right = (
        np.sum(end, 1, where=is_inside) / samples.clip(min=1)
        for end in (
            crossings.min(2, where=is_crossed, initial=np.inf),
            crossings.max(2, where=is_crossed, initial=-np.inf),
        )
    )
    return Rows(left, right, samples / (samples * (right - left)).sum())


@cache
def discs_up_to(last_rung: int, aperture: Aperture = ROUND) -> Discs:
    """Return the discs of all rungs. That of rung n before the focus has the number `last_rung + 1 + n`."""
    every = [rows_of(rung, shape) for shape in (aperture, turned_over(aperture)) for rung in range(last_rung + 1)]
    middle = len(every[-1].left) // 2
    discs = Discs(
        reach=np.array([len(rows.left) // 2 for rows in every], np.int64),
        ends=np.zeros((len(every), 2 * middle + 1, 2), np.int64),
        steps=np.zeros((len(every), 2 * middle + 1, 16), np.float32),
        centres=np.zeros(len(every), np.float32),
    )
    for number, (left, right, weight) in enumerate(every):
        reach = discs.reach[number]
        first, last = np.floor(left + 0.5), np.ceil(right - 0.5)
        first_lacks, last_lacks = (left + 0.5) - first, last - (right - 0.5)
        steps = np.stack([1 - first_lacks, first_lacks, -last_lacks, last_lacks - 1], 1) * weight[:, None]
        discs.ends[number, middle - reach : middle + reach + 1] = np.stack([first, last], 1)
        discs.steps[number, middle - reach : middle + reach + 1] = steps.repeat(4, 1)
        discs.centres[number] = (min(right[reach], 0.5) - max(left[reach], -0.5)) * weight[reach]
    return discs


@inlined
def _row_of(discs: Discs, rung: int, row: int, centre: int) -> tuple[int, int, int]:
    """Return where a disc's row steps up and down in a picture, and where its steps are in `discs`, in floats."""
    rows = discs.ends.shape[1]
    place = rows // 2 + row
    left, right = discs.ends[rung, place, 0], discs.ends[rung, place, 1]
    return 4 * (centre + left), 4 * (centre + right), 16 * (rung * rows + place)


@inlined
def _reached_rows(points: Points, discs: Discs, height: int, width: int) -> tuple[int, int]:
    most_rows = discs.ends.shape[1] // 2 + 1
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
