"""The compiled loops of the solid renderer: one tile, through every view of a ring.

Eight triangles at a time are moved and tested against the tile, and those that cover a pixel are drawn in blocks of
16 pixels. Drawing stores only depth, barycentric weights and the triangle's number, so each pixel is shaded once.
"""

from typing import NamedTuple

import numpy as np

from bokehbench.base.simd import (
    Vec,
    bare_kernel,
    floor,
    inlined,
    kernel,
    lane,
    lanes_above,
    like,
    load,
    lowest_bit,
    maximum,
    minimum,
    store,
    where_above,
)
from bokehbench.generator.solid.scene import LEAST_ALPHA, UNTEXTURED
from bokehbench.generator.solid.tracer.reference import INSIDE

LANES, TILE_WIDTH, TILE_HEIGHT = 8, 96, 64
BLOCK = 2 * LANES  # a tile's maps are stored in blocks of two rows of eight pixels, which one long vector holds
_BLOCK_Y, _BLOCK_X = np.indices((2, LANES), np.float32)
_NOTHING = 1e-9  # the disparity where no triangle is
_OUTSIDE = -1e15  # the weight in a row that is not in the triangle's box
_SPAN_PX = 24  # a wider triangle is worth finding each row's ends for
# The rows of `Tile.setup`. A weight is 0 at the first corner, (_X, _Y), and has two slopes.
_X, _Y, _LEFT, _RIGHT, _TOP, _BOTTOM, _B_X, _B_Y, _C_X, _C_Y = range(10)
SETUP_ROWS = 10


class Triangles(NamedTuple):
    """The arrays are padded to whole vectors with black triangles of no area, and always end with one of those."""

    x: np.ndarray  # [3 corners, T], in px from the tile's corner
    y: np.ndarray
    disparity: np.ndarray
    light: np.ndarray  # [T, 3, 4]: RGB times disparity at the first corner, and the changes to the other two
    uv: np.ndarray  # [T, 3, 4]: likewise
    texture: np.ndarray  # [T]
    cut_out: np.ndarray  # [T]


class Mesh(NamedTuple):
    """All the triangles of a scene. The fields after the first are as `Triangles` has them."""

    corners: np.ndarray  # [T, 3, (x, y, disparity)]
    light: np.ndarray
    uv: np.ndarray
    texture: np.ndarray
    cut_out: np.ndarray


class Textures(NamedTuple):
    texels: np.ndarray  # RGBA, one texture after another, each with a border that repeats it
    starts: np.ndarray  # [textures]
    strides: np.ndarray
    sizes: np.ndarray  # [textures, 4]: width, height


class Tile(NamedTuple):
    """The nearest triangle at each pixel, and the weights there of its second and third corner."""

    disparity: np.ndarray  # [TILE_HEIGHT * TILE_WIDTH], in blocks
    triangle: np.ndarray
    b: np.ndarray
    c: np.ndarray
    setup: np.ndarray  # [SETUP_ROWS, LANES]
    row: np.ndarray  # RGB of one row, and a spare value


@inlined
def _interpolate(values: np.ndarray, triangle: int, b: float, c: float) -> Vec:
    at = 12 * triangle
    return load(values, at, 4) + load(values, at + 4, 4) * b + load(values, at + 8, 4) * c


@inlined
def texel(textures: Textures, number: int, uv: Vec) -> Vec:
    place = (uv - floor(uv)) * load(textures.sizes, 4 * number, 4) + 0.5
    share, stride = place - floor(place), textures.strides[np.uint64(number)]
    at = textures.starts[np.uint64(number)] + int(lane(place, 1)) * stride + 4 * int(lane(place, 0))
    upper, lower = load(textures.texels, at, 4), load(textures.texels, at + stride, 4)
    upper += (load(textures.texels, at + 4, 4) - upper) * lane(share, 0)
    lower += (load(textures.texels, at + stride + 4, 4) - lower) * lane(share, 0)
    return upper + (lower - upper) * lane(share, 1)


@inlined
def _blend(array: np.ndarray, at: int, wins: Vec, values: Vec) -> None:
    """Blend by arithmetic. LLVM would make a select into a masked store, which is very slow on AMD's processors."""
    old = load(array, at, BLOCK)
    store(array, at, old + wins * (values - old))


@inlined
def _narrow(left: float, right: float, slope: float, value: float) -> tuple[float, float]:
    """Return the part of a row where value + slope * x is not negative."""
    if slope > 0:
        return max(left, -value / slope - 1), right
    return (left, min(right, -value / slope + 1)) if slope < 0 else (left, right)


@inlined
def _draw(triangles: Triangles, textures: Textures, tile: Tile, number: int, slot: int) -> None:
    setup, n = tile.setup, np.uint64(number)
    b_x, b_y, c_x, c_y = setup[_B_X, slot], setup[_B_Y, slot], setup[_C_X, slot], setup[_C_Y, slot]
    x0, y0, first = setup[_X, slot], setup[_Y, slot], triangles.disparity[0, n]
    to_b, to_c = triangles.disparity[1, n] - first, triangles.disparity[2, n] - first
    is_wide = setup[_RIGHT, slot] - setup[_LEFT, slot] > _SPAN_PX
    is_cut_out = triangles.cut_out[n]
    columns = load(_BLOCK_X, 0, BLOCK) - x0
    top, bottom = int(setup[_TOP, slot]), int(setup[_BOTTOM, slot])
    for y in range(top & -2, bottom + 1, 2):
        left, right = np.float64(setup[_LEFT, slot]), np.float64(setup[_RIGHT, slot])
        if is_wide:
            b_start = b_y * (np.float32(y) - y0) - b_x * x0
            c_start = c_y * (np.float32(y) - y0) - c_x * x0
            left, right = _narrow(left, right, b_x, b_start + max(b_y, 0) - INSIDE)
            left, right = _narrow(left, right, c_x, c_start + max(c_y, 0) - INSIDE)
            left, right = _narrow(left, right, -b_x - c_x, 1 - b_start - c_start + max(-b_y - c_y, 0) - INSIDE)
            if left > right:
                continue
        rows = load(_BLOCK_Y, 0, BLOCK) + y
        in_box = minimum(rows - top, bottom - rows) + 0.5
        zero = like(rows, 0)
        b_row = where_above(in_box, zero, (rows - y0) * b_y, like(rows, _OUTSIDE))
        c_row = where_above(in_box, zero, (rows - y0) * c_y, zero)
        for x in range(int(left) & -LANES, int(right) + 1, LANES):
            at, across = y * TILE_WIDTH + 2 * x, columns + x
            b, c = across * b_x + b_row, across * c_x + c_row
            depth, nearest = b * to_b + c * to_c + first, load(tile.disparity, at, BLOCK)
            depth = where_above(minimum(minimum(b, c), 1 - b - c), like(b, INSIDE), depth, zero)
            if is_cut_out:
                _draw_cut_out(triangles, textures, tile, number, at, lanes_above(depth, nearest), depth, b, c)
                continue
            wins = where_above(depth, nearest, like(b, 1), zero)
            _blend(tile.disparity, at, wins, depth)
            _blend(tile.triangle, at, wins, like(b, number))
            _blend(tile.b, at, wins, b)
            _blend(tile.c, at, wins, c)


@inlined
def _draw_cut_out(
    triangles: Triangles, textures: Textures, tile: Tile, number: int, at: int, covered: int, depth: Vec, b: Vec, c: Vec
) -> None:
    while covered:
        slot = lowest_bit(covered)
        covered &= covered - 1
        uv = _interpolate(triangles.uv, number, lane(b, slot), lane(c, slot)) / lane(depth, slot)
        if lane(texel(textures, triangles.texture[np.uint64(number)], uv), 3) >= LEAST_ALPHA:
            pixel = np.uint64(at + slot)
            tile.disparity[pixel], tile.triangle[pixel] = lane(depth, slot), number
            tile.b[pixel], tile.c[pixel] = lane(b, slot), lane(c, slot)


@inlined
def _moved(places: np.ndarray, triangles: Triangles, corner: int, first: int, point: float, offset: float) -> Vec:
    at = corner * places.shape[1] + first
    return load(places, at, LANES) + (offset - load(triangles.disparity, at, LANES) * point)


@bare_kernel
def draw_view(triangles: Triangles, textures: Textures, tile: Tile, point: np.ndarray, offset: np.ndarray) -> None:
    count, setup = triangles.x.shape[1], tile.setup
    zero = like(load(_BLOCK_X, 0, LANES), 0)
    for at in range(0, TILE_HEIGHT * TILE_WIDTH, LANES):
        store(tile.disparity, at, zero + _NOTHING)
        store(tile.triangle, at, zero + (count - 1))
    for first in range(0, count, LANES):
        xa = _moved(triangles.x, triangles, 0, first, point[0], offset[0])
        xb = _moved(triangles.x, triangles, 1, first, point[0], offset[0])
        xc = _moved(triangles.x, triangles, 2, first, point[0], offset[0])
        ya = _moved(triangles.y, triangles, 0, first, point[1], offset[1])
        yb = _moved(triangles.y, triangles, 1, first, point[1], offset[1])
        yc = _moved(triangles.y, triangles, 2, first, point[1], offset[1])
        left = maximum(0 - floor(0 - minimum(minimum(xa, xb), xc)), 0)
        top = maximum(0 - floor(0 - minimum(minimum(ya, yb), yc)), 0)
        right = minimum(floor(maximum(maximum(xa, xb), xc)), TILE_WIDTH - 1)
        bottom = minimum(floor(maximum(maximum(ya, yb), yc)), TILE_HEIGHT - 1)
        alive = lanes_above(minimum(right - left, bottom - top), zero - 0.5)
        if not alive:
            continue
        area = (xb - xa) * (yc - ya) - (yb - ya) * (xc - xa)
        alive &= lanes_above(area * area, zero + 1e-18)
        unit = 1 / area
        values = (
            xa,
            ya,
            left,
            right,
            top,
            bottom,
            (yc - ya) * unit,
            (xa - xc) * unit,
            (ya - yb) * unit,
            (xb - xa) * unit,
        )
        for row in range(SETUP_ROWS):
            store(setup, row * LANES, values[row])
        while alive:
            slot = lowest_bit(alive)
            alive &= alive - 1
            _draw(triangles, textures, tile, first + slot, np.uint64(slot))


@inlined
def _shade_row(triangles: Triangles, textures: Textures, tile: Tile, y: int) -> None:
    start = (y & -2) * TILE_WIDTH + (y & 1) * LANES
    for x in range(0, TILE_WIDTH, LANES):
        distances = 1 / load(tile.disparity, start + 2 * x, LANES)
        for slot in range(LANES):
            pixel = np.uint64(start + 2 * x + slot)
            number, b, c = int(tile.triangle[pixel]), tile.b[pixel], tile.c[pixel]
            z, texture = lane(distances, slot), triangles.texture[np.uint64(number)]
            colour = _interpolate(triangles.light, number, b, c) * z
            if texture != UNTEXTURED:
                colour *= texel(textures, texture, _interpolate(triangles.uv, number, b, c) * z)
            store(tile.row, 3 * (x + slot), colour)


@bare_kernel
def sum_views(
    triangles: Triangles,
    textures: Textures,
    tile: Tile,
    points: np.ndarray,
    offsets: np.ndarray,
    shifts: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Add each view to `sums`, [focuses, H, W, 3], with its corner at `shifts`, [views, focuses, (x, y)]."""
    focuses, height, width, _ = sums.shape
    for view in range(len(points)):
        draw_view(triangles, textures, tile, points[view], offsets[view])
        for y in range(TILE_HEIGHT):
            _shade_row(triangles, textures, tile, y)
            for focus in range(focuses):
                start = 3 * ((focus * height + y + shifts[view, focus, 1]) * width + shifts[view, focus, 0])
                for at in range(0, 3 * TILE_WIDTH, BLOCK):
                    store(sums, start + at, load(sums, start + at, BLOCK) + load(tile.row, at, BLOCK))


@kernel
def near_tile(scene: Mesh, boxes: np.ndarray, left: int, top: int) -> Triangles:
    """Return the triangles whose boxes meet the tile at (left, top), with their corners measured from there.

    `boxes` is [4, T]: the left, top, right and bottom of where each triangle may be in some view.
    """
    x, y = np.float32(left), np.float32(top)
    right, bottom = np.float32(left + TILE_WIDTH), np.float32(top + TILE_HEIGHT)
    near = np.flatnonzero((boxes[2] >= x) & (boxes[0] < right) & (boxes[3] >= y) & (boxes[1] < bottom))
    count = len(near) + LANES - len(near) % LANES
    places = np.zeros((3, 3, count), np.float32)
    light, uv = np.zeros((count, 3, 4), np.float32), np.zeros((count, 3, 4), np.float32)
    texture, cut_out = np.full(count, UNTEXTURED), np.zeros(count, np.bool_)
    for own, number in enumerate(near):
        for corner in range(3):
            places[0, corner, own] = scene.corners[number, corner, 0] - left
            places[1, corner, own] = scene.corners[number, corner, 1] - top
            places[2, corner, own] = scene.corners[number, corner, 2]
            store(light, 12 * own + 4 * corner, load(scene.light, 12 * number + 4 * corner, 4))
            store(uv, 12 * own + 4 * corner, load(scene.uv, 12 * number + 4 * corner, 4))
        texture[own], cut_out[own] = scene.texture[number], scene.cut_out[number]
    return Triangles(places[0], places[1], places[2], light, uv, texture, cut_out)


@kernel
def add_weighted(out: np.ndarray, sums: np.ndarray, start: np.ndarray, window: np.ndarray, weight: float) -> None:
    """Add `sums`, whose first pixel lies at `start`, to the part of a picture that is inside `window`."""
    left, right = max(start[0], window[0, 0]), min(start[0] + sums.shape[1], window[1, 0])
    for y in range(max(start[1], window[0, 1]), min(start[1] + len(sums), window[1, 1]) if left < right else 0):
        target = out[y].ravel()[3 * left : 3 * right]
        source = sums[y - start[1]].ravel()[3 * (left - start[0]) :]
        for at in range(len(target)):
            target[at] += np.float32(weight) * source[at]
