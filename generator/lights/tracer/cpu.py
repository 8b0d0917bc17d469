"""The tuned tracer of lamps. The aperture is a map of bits, and a ball is drawn a run of open cells at a time.

So a point of a lamp costs the rows of the map and of the few triangles before it, never the pixels of its ball.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bokehbench.base.simd import bare_kernel, inlined, kernel, lane, load, lowest_bit
from bokehbench.generator.lights.scene import Lamp
from bokehbench.generator.lights.tracer.balls import LEAST_GAP, Ball, Grid, Shot, empty_ball, scale_of
from bokehbench.generator.solid.scene import LEAST_ALPHA
from bokehbench.generator.solid.tracer.cpu import CpuRenderer
from bokehbench.generator.solid.tracer.cpu_kernels import Textures, texel

_BITS = 32  # of a word that are used, so that no shift reaches its sign
_FULL = 2**_BITS - 1


class _Triangles(NamedTuple):
    corners: np.ndarray  # [T, 3, (x, y, disparity)]
    uv: np.ndarray  # as the solid renderer has them
    texture: np.ndarray
    cut_out: np.ndarray


class _Patches(NamedTuple):
    """One for each focus, holding the differences along x of a ball."""

    steps: np.ndarray  # [focuses, h, w]
    corners: np.ndarray  # [focuses, (left, top)]
    scales: np.ndarray


class CpuLamps:
    def __init__(self, renderer: CpuRenderer) -> None:
        self.renderer = renderer
        self.low = np.ascontiguousarray(renderer.low.T, np.float32)
        self.high = np.ascontiguousarray(renderer.high.T, np.float32)

    def balls(self, lamp: Lamp, shots: Sequence[Shot]) -> list[Ball]:
        reach = max(
            np.abs([shot.grid.corner, shot.grid.corner + len(shot.grid.chords) * shot.grid.cell]).max()
            for shot in shots
        )
        around = self._around(lamp, float(reach))
        corners = self.renderer.corners[around]
        found = []
        for shot in shots:
            near = around[_may_hide(corners, np.array(lamp[:3]), lamp.radius_px, shot.grid)]
            found += self._balls(lamp, near, *shot)
        return found

    def _around(self, lamp: Lamp, reach: float) -> np.ndarray:
        """A quick first choice of the triangles that may hide the lamp, by their boxes and with a pixel to spare."""
        gap = self.high[2] - np.float32(lamp.disparity)
        margin = gap * np.float32(reach) + np.float32(lamp.radius_px + 1)
        near = gap > -1e-4
        for axis in range(2):
            centre = np.float32(lamp[axis])
            near &= (self.low[axis] - centre < margin) & (centre - self.high[axis] < margin)
        return np.flatnonzero(near)

    def _balls(
        self, lamp: Lamp, near: np.ndarray, points: np.ndarray, grid: Grid, focuses: Sequence[float]
    ) -> list[Ball]:
        scene = self.renderer
        triangles = _Triangles(scene.corners[near], scene.uv[near], scene.texture[near], scene.cut_out[near])
        balls = [empty_ball(lamp, grid, focus) for focus in focuses]
        patches = _Patches(
            np.zeros((len(balls), *np.max([ball.shares.shape for ball in balls], 0))),
            np.array([ball[:2] for ball in balls], float),
            np.array([scale_of(lamp, focus) for focus in focuses]),
        )
        hidden = np.empty((len(grid.chords), len(grid.chords) // _BITS), np.int64)
        _trace(triangles, scene.textures, points, lamp.disparity, grid, hidden, np.empty((3, 3)), patches)
        whole = np.diff(grid.chords).sum() * len(points)
        for ball, steps in zip(balls, patches.steps):
            shares = steps[: len(ball.shares), : ball.shares.shape[1]].cumsum(1) / whole
            ball.shares[:] = np.where(shares > 1e-12, shares, 0)  # the running sum leaves rounding errors behind it
        return balls


@kernel
def _may_hide(corners: np.ndarray, lamp: np.ndarray, radius_px: float, grid: Grid) -> np.ndarray:
    """Whether each triangle may cross the pyramid from the lamp to the aperture's box."""
    cells = len(grid.chords)
    found = np.empty(len(corners), np.bool_)
    for number in range(len(corners)):
        outside = 0b11111  # a bit for each side of the pyramid that all three corners lie beyond
        for corner in range(3):
            gap = corners[number, corner, 2] - lamp[2]
            beyond = int(gap <= LEAST_GAP)
            for axis in range(2):
                offset = corners[number, corner, axis] - lamp[axis] - grid.corner[axis] * gap
                beyond = beyond << 2 | (offset < -radius_px) << 1 | (offset > cells * grid.cell[axis] * gap + radius_px)
            outside &= beyond
        found[number] = not outside
    return found


@inlined
def _set_up(
    corners: np.ndarray, x: float, y: float, disparity: float, grid: Grid, edges: np.ndarray
) -> tuple[int, int]:
    """Fill `edges`, whose rows give each corner's weight at (column, row, 1). Returns the rows that may be covered."""
    cells = len(grid.chords)
    top, bottom, behind = math.inf, -math.inf, False
    volume = 0.0
    for own in range(3):
        b, c = corners[(own + 1) % 3], corners[(own + 2) % 3]
        bx, by, bw, cx, cy, cw = b[0] - x, b[1] - y, b[2] - disparity, c[0] - x, c[1] - y, c[2] - disparity
        across, down, ahead = by * cw - bw * cy, bw * cx - bx * cw, bx * cy - by * cx
        gap = corners[own, 2] - disparity
        volume = across * (corners[own, 0] - x) + down * (corners[own, 1] - y) + ahead * gap
        edges[own, 0], edges[own, 1] = across * grid.cell[0], down * grid.cell[1]
        edges[own, 2] = (
            ahead + across * (grid.corner[0] + grid.cell[0] / 2) + down * (grid.corner[1] + grid.cell[1] / 2)
        )
        if gap > 0:
            row = ((corners[own, 1] - y) / gap - grid.corner[1]) / grid.cell[1] - 0.5
            top, bottom = min(top, row), max(bottom, row)
        else:
            behind = True
    if abs(volume) < 1e-12:
        return 0, 0
    if volume < 0:
        for own in range(3):
            for term in range(3):
                edges[own, term] = -edges[own, term]
    if behind:  # a triangle that passes the lamp's own depth has no bounds in this view
        return 0, cells
    return math.ceil(min(max(top, 0), cells)), math.floor(max(min(bottom, cells - 1), -1)) + 1


@inlined
def _is_solid(triangles: _Triangles, textures: Textures, number: int, edges: np.ndarray, column: int, row: int) -> bool:
    a = edges[0, 0] * column + edges[0, 1] * row + edges[0, 2]
    b = edges[1, 0] * column + edges[1, 1] * row + edges[1, 2]
    c = edges[2, 0] * column + edges[2, 1] * row + edges[2, 2]
    depths = triangles.corners[number]
    unit, at = 1 / (a * depths[0, 2] + b * depths[1, 2] + c * depths[2, 2]), 12 * number
    uv = load(triangles.uv, at, 4) * ((a + b + c) * unit)
    uv += load(triangles.uv, at + 4, 4) * (b * unit) + load(triangles.uv, at + 8, 4) * (c * unit)
    return lane(texel(textures, triangles.texture[number], uv), 3) >= LEAST_ALPHA


@inlined
def _hide(
    triangles: _Triangles, textures: Textures, number: int, edges: np.ndarray, row: int, hidden: np.ndarray
) -> None:
    left, right = 0.0, len(hidden) - 1.0
    for own in range(3):
        slope, value = edges[own, 0], edges[own, 1] * row + edges[own, 2]
        if slope > 0:
            left = max(left, -value / slope)
        elif slope < 0:
            right = min(right, -value / slope)
        elif value < 0:
            return
    if left > right:
        return
    first, end = math.ceil(left), math.floor(right) + 1
    for word in range(first // _BITS, (end + _BITS - 1) // _BITS):
        start = word * _BITS
        covered = (1 << min(end - start, _BITS)) - (1 << max(first - start, 0))
        if not triangles.cut_out[number]:
            hidden[row, word] |= covered
            continue
        covered &= ~hidden[row, word]
        while covered:
            bit = lowest_bit(covered)
            covered &= covered - 1
            if _is_solid(triangles, textures, number, edges, start + bit, row):
                hidden[row, word] |= 1 << bit


@inlined
def _add_edge(steps: np.ndarray, x: float, top: float, bottom: float, light: float) -> None:
    """A step of `light` at x, shared among the rows from `top` to `bottom`. Pixel n spans n..n + 1."""
    column = int(x)
    for y in range(int(top), int(bottom) + 1):
        share = light * (min(bottom, y + 1) - max(top, y)) / (bottom - top)
        steps[y, column] += share * (column + 1 - x)
        steps[y, column + 1] += share * (x - column)


@inlined
def _add_run(patches: _Patches, grid: Grid, point: np.ndarray, row: int, first: float, end: float) -> None:
    first, end = max(first, grid.chords[row, 0]), min(end, grid.chords[row, 1])
    if first >= end:
        return
    for focus in range(len(patches.scales)):
        scale = patches.scales[focus]
        x = point[0] - patches.corners[focus, 0] + 0.5 + scale * grid.corner[0]
        y = point[1] - patches.corners[focus, 1] + 0.5 + scale * (grid.corner[1] + row * grid.cell[1])
        width, height = scale * grid.cell[0], scale * grid.cell[1]
        if (
            abs(width) * len(grid.chords) < 1e-3
        ):  # the whole ball is a point, and its two edges would cancel in rounding
            column = int(x)
            patches.steps[focus, int(y), column] += end - first
            patches.steps[focus, int(y), column + 1] -= end - first
            continue
        top, bottom = min(y, y + height), max(y, y + height)
        _add_edge(patches.steps[focus], x + first * width, top, bottom, 1 / width)
        _add_edge(patches.steps[focus], x + end * width, top, bottom, -1 / width)


@bare_kernel
def _trace(
    triangles: _Triangles,
    textures: Textures,
    points: np.ndarray,
    disparity: float,
    grid: Grid,
    hidden: np.ndarray,
    edges: np.ndarray,
    patches: _Patches,
) -> None:
    cells, words = hidden.shape
    for index in range(len(points)):
        point = points[index]
        for row in range(cells):
            for word in range(words):
                hidden[row, word] = 0
        for number in range(len(triangles.corners)):
            top, bottom = _set_up(triangles.corners[number], point[0], point[1], disparity, grid, edges)
            for row in range(top, bottom):
                _hide(triangles, textures, number, edges, row, hidden)
        for row in range(cells):
            first, before = 0, 1  # whether the cell to the left is hidden
            for word in range(words):
                bits = hidden[row, word]
                changes = (bits ^ (bits << 1 | before)) & _FULL
                while changes:
                    bit = lowest_bit(changes)
                    changes &= changes - 1
                    if bits >> bit & 1:
                        _add_run(patches, grid, point, row, first, word * _BITS + bit)
                    else:
                        first = word * _BITS + bit
                before = bits >> (_BITS - 1)
            if not before:
                _add_run(patches, grid, point, row, first, cells)
