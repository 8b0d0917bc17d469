"""The compiled loops that trace a lamp. The aperture is a map of bits, and a ball is drawn by runs of open cells.

So a point of a lamp costs the rows of the map and of the few triangles before it, never the pixels of its ball.
"""

import math
from typing import NamedTuple

import numpy as np

from bokehbench.base.simd import bare_kernel, inlined, kernel, lane, load, lowest_bit
from bokehbench.generator.lights.tracer.balls import LEAST_GAP, Grid
from bokehbench.generator.solid.scene import LEAST_ALPHA
from bokehbench.generator.solid.tracer.cpu_kernels import Mesh, Textures, texel

_BITS = 32  # of a word that are used, so that no shift reaches its sign
_FULL = 2**_BITS - 1
_FAR = 1e30  # a column that no bound reaches


class Patches(NamedTuple):
    """Each focus has a patch, which holds the differences along x of a ball."""

    steps: np.ndarray  # [focuses, h, w]
    corners: np.ndarray  # [focuses, (left, top)]
    scales: np.ndarray


class _Work(NamedTuple):
    hidden: np.ndarray  # [cells, words]: a bit for each cell of the aperture
    touched: np.ndarray  # [cells]: whether a row of `hidden` has any bit
    edges: np.ndarray  # [3, 3]: each corner's weight at (column, row, 1)
    runs: np.ndarray  # [N, (row, first column, end)], of open cells


@kernel
def around(low: np.ndarray, high: np.ndarray, lamp: np.ndarray, radius_px: float, reach: float) -> np.ndarray:
    """Make a quick first choice of the triangles that may hide the lamp, by their boxes and with a pixel to spare."""
    near = np.empty(low.shape[1], np.bool_)
    for number in range(len(near)):
        gap = high[2, number] - lamp[2]
        margin = gap * np.float32(reach) + np.float32(radius_px + 1)
        across = max(low[0, number] - lamp[0], lamp[0] - high[0, number])
        down = max(low[1, number] - lamp[1], lamp[1] - high[1, number])
        near[number] = (gap > np.float32(-1e-4)) & (max(across, down) < margin)
    return np.flatnonzero(near)


@kernel
def may_hide(corners: np.ndarray, numbers: np.ndarray, lamp: np.ndarray, radius_px: float, grid: Grid) -> np.ndarray:
    """Return those of the numbered triangles that may cross the pyramid from the lamp to the aperture's box."""
    cells = len(grid.chords)
    found = np.empty(len(numbers), np.bool_)
    for place, number in enumerate(numbers):
        outside = 0b11111  # a bit for each side of the pyramid that all three corners lie beyond
        for corner in range(3):
            gap = corners[number, corner, 2] - lamp[2]
            beyond = int(gap <= LEAST_GAP)
            for axis in range(2):
                offset = corners[number, corner, axis] - lamp[axis] - grid.corner[axis] * gap
                beyond = beyond << 2 | (offset < -radius_px) << 1 | (offset > cells * grid.cell[axis] * gap + radius_px)
            outside &= beyond
        found[place] = not outside
    return numbers[found]


@kernel
def _seen_from_lamp(corners: np.ndarray, near: np.ndarray, disparity: float, grid: Grid) -> np.ndarray:
    """Return where each corner lies on the grid, as lines in the place of the lamp's point: [N, axis, 2, corner].

    From the point p, a corner's column or row is `[axis, 0] - p[axis] * [axis, 1]`. A triangle that passes the lamp's
    own depth has no bounds in this view, so it gets corners that span any grid.
    """
    lines = np.zeros((len(near), 2, 2, 3))
    for place, number in enumerate(near):
        if corners[number, :, 2].min() <= disparity:
            lines[place, :, 0, 0] = -_FAR
            lines[place, :, 0, 1] = _FAR
            continue
        for corner in range(3):
            for axis in range(2):
                slope = 1 / ((corners[number, corner, 2] - disparity) * grid.cell[axis])
                start = corners[number, corner, axis] * slope - grid.corner[axis] / grid.cell[axis] - 0.5
                lines[place, axis, 0, corner] = start
                lines[place, axis, 1, corner] = slope
    return lines


@inlined
def _covered(lines: np.ndarray, place: int, axis: int, point: float, cells: int) -> tuple[int, int]:
    """Return the first column or row whose centre a triangle's box covers, and the one after the last."""
    n = np.uint64(place)
    a = lines[n, axis, 0, 0] - point * lines[n, axis, 1, 0]
    b = lines[n, axis, 0, 1] - point * lines[n, axis, 1, 1]
    c = lines[n, axis, 0, 2] - point * lines[n, axis, 1, 2]
    return math.ceil(min(max(min(a, b, c), 0.0), cells)), math.floor(max(min(max(a, b, c), cells - 1), -1.0)) + 1


@inlined
def _set_up(corners: np.ndarray, x: float, y: float, disparity: float, grid: Grid, edges: np.ndarray) -> bool:
    """Fill `edges` for the lamp's point (x, y). Return whether the triangle has any area as that point sees it."""
    volume = 0.0
    for own in range(3):
        b, c = corners[(own + 1) % 3], corners[(own + 2) % 3]
        bx, by, bw, cx, cy, cw = b[0] - x, b[1] - y, b[2] - disparity, c[0] - x, c[1] - y, c[2] - disparity
        across, down, ahead = by * cw - bw * cy, bw * cx - bx * cw, bx * cy - by * cx
        if own == 0:
            volume = across * (corners[0, 0] - x) + down * (corners[0, 1] - y) + ahead * (corners[0, 2] - disparity)
        sign = math.copysign(1.0, volume)
        first_cell = across * (grid.corner[0] + grid.cell[0] / 2) + down * (grid.corner[1] + grid.cell[1] / 2)
        edges[own, 0] = sign * across * grid.cell[0]
        edges[own, 1] = sign * down * grid.cell[1]
        edges[own, 2] = sign * (ahead + first_cell)
    return abs(volume) >= 1e-12


@inlined
def _bounds(edges: np.ndarray, own: int) -> tuple[float, float, float]:
    """Return the slope of an edge's column along the rows; and that column at row 0, as a left and as a right bound."""
    slope = edges[own, 0] if edges[own, 0] else 1e-100
    start = -edges[own, 2] / slope
    return -edges[own, 1] / slope, start if slope > 0 else -math.inf, math.inf if slope > 0 else start


@inlined
def _is_solid(triangles: Mesh, textures: Textures, number: int, edges: np.ndarray, column: int, row: int) -> bool:
    a = edges[0, 0] * column + edges[0, 1] * row + edges[0, 2]
    b = edges[1, 0] * column + edges[1, 1] * row + edges[1, 2]
    c = edges[2, 0] * column + edges[2, 1] * row + edges[2, 2]
    depths = triangles.corners[number]
    unit, at = 1 / (a * depths[0, 2] + b * depths[1, 2] + c * depths[2, 2]), 12 * number
    uv = load(triangles.uv, at, 4) * ((a + b + c) * unit)
    uv += load(triangles.uv, at + 4, 4) * (b * unit) + load(triangles.uv, at + 8, 4) * (c * unit)
    return lane(texel(textures, triangles.texture[number], uv), 3) >= LEAST_ALPHA


@inlined
def _hide(triangles: Mesh, textures: Textures, number: int, top: int, bottom: int, work: _Work) -> None:
    """Set the bits of the cells that a triangle covers in these rows."""
    hidden = work.hidden
    is_cut_out = triangles.cut_out[number]
    a_slope, a_left, a_right = _bounds(work.edges, 0)
    b_slope, b_left, b_right = _bounds(work.edges, 1)
    c_slope, c_left, c_right = _bounds(work.edges, 2)
    for row in range(top, bottom):
        a, b, c = a_slope * row, b_slope * row, c_slope * row
        left = max(0.0, a + a_left, b + b_left, c + c_left)
        right = min(len(hidden) - 1.0, a + a_right, b + b_right, c + c_right)
        if left > right:
            continue
        first, end = math.ceil(left), int(right) + 1
        work.touched[np.uint64(row)] = True
        for word in range(first // _BITS, (end + _BITS - 1) // _BITS):
            at = np.uint64(row), np.uint64(word)
            start = word * _BITS
            covered = (1 << min(end - start, _BITS)) - (1 << max(first - start, 0))
            if not is_cut_out:
                hidden[at] |= covered
                continue
            covered &= ~hidden[at]
            while covered:
                bit = lowest_bit(covered)
                covered &= covered - 1
                if _is_solid(triangles, textures, number, work.edges, start + bit, row):
                    hidden[at] |= 1 << bit


@inlined
def _keep_run(grid: Grid, runs: np.ndarray, count: int, row: int, first: float, end: float) -> int:
    """List the part of a run that is inside the aperture, and return the list's new length."""
    n, r = np.uint64(count), np.uint64(row)
    first, end = max(first, grid.chords[r, 0]), min(end, grid.chords[r, 1])
    runs[n, 0], runs[n, 1], runs[n, 2] = row, first, end
    return count + (first < end)


@inlined
def _open_runs(grid: Grid, work: _Work) -> int:
    """List the runs of cells that are not hidden, and clear the map for the next point. Return how many there are."""
    cells, words = work.hidden.shape
    count = 0
    for row in range(cells):
        first, before = 0, 0  # whether the cell to the left is hidden
        for word in range(words if work.touched[np.uint64(row)] else 0):
            at = np.uint64(row), np.uint64(word)
            bits = work.hidden[at]
            work.hidden[at] = 0
            changes = (bits ^ (bits << 1 | before)) & _FULL
            while changes:
                bit = lowest_bit(changes)
                changes &= changes - 1
                if bits >> bit & 1:
                    count = _keep_run(grid, work.runs, count, row, first, word * _BITS + bit)
                else:
                    first = word * _BITS + bit
            before = bits >> (_BITS - 1)
        work.touched[np.uint64(row)] = False
        if not before:
            count = _keep_run(grid, work.runs, count, row, first, cells)
    return count


@inlined
def _add_row(steps: np.ndarray, y: int, left: float, right: float, light: float) -> None:
    """Add `light` to a row between two places, as a step up and a step down. Pixel n spans n..n + 1."""
    row = np.uint64(y)
    first, last = int(left), int(right)
    steps[row, np.uint64(first)] += light * (first + 1 - left)
    steps[row, np.uint64(first + 1)] += light * (left - first)
    steps[row, np.uint64(last)] -= light * (last + 1 - right)
    steps[row, np.uint64(last + 1)] -= light * (right - last)


@inlined
def _draw_runs(patches: Patches, focus: int, grid: Grid, point: np.ndarray, runs: np.ndarray) -> None:
    steps = patches.steps[focus]
    scale = patches.scales[focus]
    x = point[0] - patches.corners[focus, 0] + 0.5 + scale * grid.corner[0]
    y = point[1] - patches.corners[focus, 1] + 0.5 + scale * grid.corner[1]
    width, height = scale * grid.cell[0], scale * grid.cell[1]
    if abs(width) * len(grid.chords) < 1e-3:  # the whole ball is a point, and its two edges would cancel in rounding
        for run in range(len(runs)):
            row = int(y + runs[run, 0] * height)
            steps[row, int(x)] += runs[run, 2] - runs[run, 1]
            steps[row, int(x) + 1] -= runs[run, 2] - runs[run, 1]
        return
    y += min(height, 0.0)
    light = 1 / (width * abs(height))
    for run in range(len(runs)):
        left, right = x + runs[run, 1] * width, x + runs[run, 2] * width
        top = y + runs[run, 0] * height
        bottom = top + abs(height)
        row = int(top)
        while bottom > row + 2:
            _add_row(steps, row, left, right, light * (row + 1 - top))
            row += 1
            top = row
        # Most runs lie in one row of pixels. Adding nothing to the next is cheaper than a branch.
        middle = min(bottom, row + 1)
        _add_row(steps, row, left, right, light * (middle - top))
        _add_row(steps, row + 1, left, right, light * (bottom - middle))


@bare_kernel
def _trace_points(
    triangles: Mesh,
    near: np.ndarray,
    lines: np.ndarray,
    textures: Textures,
    points: np.ndarray,
    disparity: float,
    grid: Grid,
    patches: Patches,
    work: _Work,
) -> None:
    cells = len(grid.chords)
    for index in range(len(points)):
        x, y = points[index, 0], points[index, 1]
        for place in range(len(near)):
            top, bottom = _covered(lines, place, 1, y, cells)
            left, right = _covered(lines, place, 0, x, cells)
            if (top < bottom) & (left < right):
                number = near[place]
                if _set_up(triangles.corners[number], x, y, disparity, grid, work.edges):
                    _hide(triangles, textures, number, top, bottom, work)
        runs = work.runs[: _open_runs(grid, work)]
        for focus in range(len(patches.scales)):
            _draw_runs(patches, focus, grid, points[index], runs)


@kernel
def trace(
    triangles: Mesh,
    near: np.ndarray,
    textures: Textures,
    points: np.ndarray,
    disparity: float,
    grid: Grid,
    patches: Patches,
) -> None:
    """Add to `patches` what the `near` triangles leave open of the aperture, from each point of a lamp."""
    cells = len(grid.chords)
    hidden = np.zeros((cells, cells // _BITS), np.int64)
    work = _Work(hidden, np.zeros(cells, np.bool_), np.empty((3, 3)), np.empty((cells * (cells // 2 + 1) + 1, 3)))
    lines = _seen_from_lamp(triangles.corners, near, disparity, grid)
    _trace_points(triangles, near, lines, textures, points, disparity, grid, patches, work)


@kernel
def add_up(steps: np.ndarray, whole: float, shares: np.ndarray) -> None:
    """Turn a patch's differences into each pixel's share of the lamp's power."""
    for y in range(shares.shape[0]):
        total = 0.0
        for x in range(shares.shape[1]):
            total += steps[y, x]
            shares[y, x] = total / whole if total / whole > 1e-12 else 0.0  # the sum leaves rounding errors behind
