"""The compiled inner loops of the CPU tracer. One vector holds one channel of a whole tile.

Rays that end on one layer add up to a convolution. Their texel weights are gathered in a `grid`
[x, y, 4], at three knots of defocus for a slanted layer, then listed as `offsets` and `weights` of
blocks of four texels down a column, which share their loads.
"""

import math

import numpy as np

from bokehbench.base.simd import (
    TILE_HEIGHT,
    TILE_WIDTH,
    Vec,
    any_above,
    bare_kernel,
    inlined,
    like,
    load,
    load_tile,
    load_tiles,
    maximum,
    minimum,
    sqrt,
    store,
    store_tile,
)
from bokehbench.generator.layered.tracer.texels import window

LANES = TILE_HEIGHT * TILE_WIDTH
_LANE_Y, _LANE_X = np.indices((TILE_HEIGHT, TILE_WIDTH), np.float32)
_HIT, _SUM, _THROUGH, _DEFOCUS = 0, 4, 7, 8  # rows of `scratch`: 4 of _HIT, 3 of _SUM, a _DEFOCUS per layer


@inlined
def _get(scratch: np.ndarray, row: int) -> Vec:
    return load(scratch, row * LANES, LANES)


@inlined
def _put(scratch: np.ndarray, row: int, value: Vec) -> None:
    store(scratch, row * LANES, value)


@inlined
def _defocus(plane: np.ndarray, y: int, x: int) -> Vec:
    return _get(_LANE_X, 0) * plane[1] + _get(_LANE_Y, 0) * plane[2] + (plane[0] + plane[1] * x + plane[2] * y)


@inlined
def _write(out: np.ndarray, channel: int, y: int, x: int, value: Vec) -> None:
    index = (channel * out.shape[1] + y) * out.shape[2] + x
    store_tile(out, index, out.shape[2], minimum(maximum(value, 0), 1))


@inlined
def _splat(grid: np.ndarray, kx: float, ky: float, centre: float, spacing: float) -> None:
    """Add one ray's bilinear weights at the knots centre - spacing, centre and centre + spacing."""
    for knot in range(3 if spacing else 1):
        defocus = centre + (knot - 1) * spacing
        left, top = math.floor(kx * defocus), math.floor(ky * defocus)
        fx, fy = np.float32(kx * defocus - left), np.float32(ky * defocus - top)
        gx, gy = np.float32(1) - fx, np.float32(1) - fy
        x, y, one, k = (
            np.uint64(left + len(grid) // 2),
            np.uint64(top + len(grid) // 2),
            np.uint64(1),
            np.uint64(knot),
        )
        grid[x, y, k] += gx * gy
        grid[x, y + one, k] += gx * fy
        grid[x + one, y, k] += fx * gy
        grid[x + one, y + one, k] += fx * fy


@bare_kernel
def _collect(grid: np.ndarray, reach: int, stride: int, offsets: np.ndarray, weights: np.ndarray) -> int:
    """Move the grid's weights into the block list, leaving it empty. Returns the number of blocks."""
    blocks, middle = 0, len(grid) // 2
    for y in range(-reach, reach + 1, 4):
        for x in range(-reach, reach + 1):
            index = ((middle + x) * grid.shape[1] + middle + y) * 4
            block = load(grid, index, 16)
            if any_above(block, like(block, 0)):
                offsets[blocks] = y * stride + x
                store(weights, 16 * blocks, block)
                store(grid, index, like(block, 0))
                blocks += 1
    return blocks


@bare_kernel
def _convolve(
    texels: np.ndarray,
    start: int,
    offsets: np.ndarray,
    weights: np.ndarray,
    tolerance: float,
    scratch: np.ndarray,
    row: int,
) -> bool:
    """Add one channel's convolution to a row of `scratch`. False if the blend of knots may be too coarse.

    `tolerance` is 0 for a flat layer. Otherwise the row _THROUGH holds each pixel's place between the knots.
    """
    stride = texels.shape[3]
    value = below = above = zero = like(_get(scratch, 0), 0)
    if tolerance == 0:
        for block in range(len(offsets)):
            a, b, c, d = load_tiles(texels, start + offsets[block], stride, 4)
            w = weights[block]
            value = value + a * w[0] + b * w[4] + c * w[8] + d * w[12]
    else:
        for block in range(len(offsets)):
            a, b, c, d = load_tiles(texels, start + offsets[block], stride, 4)
            w = weights[block]
            below = below + a * w[0] + b * w[4] + c * w[8] + d * w[12]
            value = value + a * w[1] + b * w[5] + c * w[9] + d * w[13]
            above = above + a * w[2] + b * w[6] + c * w[10] + d * w[14]
        # The parabola's departure from a line bounds its own error. For gamma <= 4, encoding
        # magnifies an error at v by at most 1 / (gamma v^0.75).
        bend, root = (below + above) * 0.5 - value, sqrt(minimum(minimum(below, above), value))
        if any_above(maximum(bend, zero - bend), root * sqrt(root) * tolerance):
            return False
        t = _get(scratch, _THROUGH)
        value += t * ((above - below) * 0.5 + t * bend)
    _put(scratch, row, _get(scratch, row) + value)
    return True


@bare_kernel
def convolve_tiles(
    layers: tuple,
    corners: np.ndarray,
    seen: np.ndarray,
    blurred: int,
    centre: float,
    spacing: float,
    work: tuple,
    out: np.ndarray,
    rejected: np.ndarray,
) -> None:
    """Render tiles in which only layer `blurred` is out of focus, and mark those that need tracing after all."""
    texels, _, pad, planes, steps, tolerance = layers
    grids, offsets, weights, scratch, _ = work
    stride, size, rays = texels.shape[3], texels.shape[2] * texels.shape[3], steps.shape[1]
    grid, longest = grids[0], 0.0
    for ray in range(rays):
        _splat(grid, steps[blurred, ray, 0], steps[blurred, ray, 1], centre, spacing)
        longest = max(longest, abs(steps[blurred, ray, 0]), abs(steps[blurred, ray, 1]))
    blocks = _collect(grid, int(longest * (abs(centre) + spacing)) + 1, stride, offsets, weights)
    zero = like(_get(scratch, 0), 0)
    for tile in range(len(corners)):
        y, x = corners[tile, 0], corners[tile, 1]
        origin, channels = (y + pad) * stride + x + pad, 3
        for layer in range(blurred + 1, len(texels)):
            channels = 4 if seen[tile, layer] else channels
        if spacing:
            _put(scratch, _THROUGH, (_defocus(planes[blurred], y, x) - centre) * (1 / spacing))
        for channel in range(channels):
            start, limit = origin + (4 * blurred + channel) * size, tolerance if spacing else 0.0
            _put(scratch, _HIT + channel, zero)
            if not _convolve(texels, start, offsets[:blocks], weights, limit, scratch, _HIT + channel):
                rejected[tile] = True
                break
        for channel in range(3):
            total, through = zero, zero + 1
            for layer in range(len(texels)):
                if seen[tile, layer] and layer == blurred:
                    total += through * (_get(scratch, _HIT + channel) / rays)
                    through *= _get(scratch, _HIT + 3) / rays
                elif seen[tile, layer]:
                    total += through * load_tile(texels, origin + (4 * layer + channel) * size, stride)
                    through *= load_tile(texels, origin + (4 * layer + 3) * size, stride)
            _write(out, channel, y, x, total)


@inlined
def _bilinear(texels: np.ndarray, start: int, stride: int, fx: Vec, fy: Vec) -> Vec:
    upper, lower = load_tiles(texels, start, stride, 2)
    upper_right, lower_right = load_tiles(texels, start + 1, stride, 2)
    upper, lower = upper + (upper_right - upper) * fx, lower + (lower_right - lower) * fx
    return upper + (lower - upper) * fy


@inlined
def _tent(distance: Vec) -> Vec:
    return maximum(minimum(1 - distance, 1 + distance), 0)


@inlined
def _deposit(scratch: np.ndarray, channel: int, value: Vec, first: bool) -> None:
    """Add what the ray picks up to a colour, or, for channel 3, keep what it lets through."""
    if not first:
        value *= _get(scratch, _THROUGH)
    _put(scratch, _SUM + channel, value + _get(scratch, _SUM + channel) if channel < 3 else value)


@bare_kernel
def _trace_tile(layers: tuple, y: int, x: int, seen: np.ndarray, blend: bool, work: tuple) -> bool:
    """Sum a tile's rays into `scratch`, compositing front to back along each. False if a blend was too coarse."""
    texels, counts, pad, planes, steps, tolerance = layers
    grids, offsets, weights, scratch, bounds = work
    stride, size = texels.shape[3], texels.shape[2] * texels.shape[3]
    zero = like(_get(scratch, 0), 0)
    for channel in range(3):
        _put(scratch, _SUM + channel, zero)
    for layer in range(len(texels)):
        _put(scratch, _DEFOCUS + layer, _defocus(planes[layer], y, x))
        defocus = scratch[_DEFOCUS + layer]
        a, b, c, d = defocus[0], defocus[TILE_WIDTH - 1], defocus[LANES - TILE_WIDTH], defocus[LANES - 1]
        bounds[layer, 0], bounds[layer, 1], bounds[layer, 2] = min(a, b, c, d), max(a, b, c, d), -1
    for ray in range(steps.shape[1]):
        first = True
        for layer in range(len(texels)):
            if not seen[layer]:
                continue
            kx, ky, far, near = steps[layer, ray, 0], steps[layer, ray, 1], bounds[layer, 0], bounds[layer, 1]
            left, top = math.floor(min(kx * far, kx * near)), math.floor(min(ky * far, ky * near))
            columns = math.floor(max(kx * far, kx * near)) - left + 2
            rows = math.floor(max(ky * far, ky * near)) - top + 2
            v, u = y + pad + top, x + pad + left
            clear, opaque = window(counts, layer, v, u, TILE_HEIGHT + rows - 1, TILE_WIDTH + columns - 1)
            if clear:
                continue
            if first and opaque and (blend or near == far):
                _splat(grids[layer], kx, ky, (near + far) / 2, (near - far) / 2)
                bounds[layer, 2] = max(bounds[layer, 2], abs(left) + columns, abs(top) + rows)
                break
            start, channels = 4 * layer * size + v * stride + u, 3 if opaque else 4
            if near == far:
                for channel in range(channels):
                    value = _bilinear(texels, start + channel * size, stride, kx * far - left, ky * far - top)
                    _deposit(scratch, channel, value, first)
            else:
                fx, fy = (
                    _get(scratch, _DEFOCUS + layer) * kx - left,
                    _get(scratch, _DEFOCUS + layer) * ky - top,
                )
                if rows == 2 and columns == 2:
                    for channel in range(channels):
                        _deposit(scratch, channel, _bilinear(texels, start + channel * size, stride, fx, fy), first)
                else:  # the offset crosses a texel inside the tile
                    for channel in range(channels):
                        _put(scratch, _HIT + channel, zero)
                    for row in range(rows):
                        for column in range(columns):
                            weight = _tent(fx - column) * _tent(fy - row)
                            for channel in range(channels):
                                texel = load_tile(texels, start + channel * size + row * stride + column, stride)
                                _put(scratch, _HIT + channel, _get(scratch, _HIT + channel) + texel * weight)
                    for channel in range(channels):
                        _deposit(scratch, channel, _get(scratch, _HIT + channel), first)
            first = False
            if opaque:
                break
    sound = True
    for layer in range(len(texels)):
        far, near, reach = bounds[layer, 0], bounds[layer, 1], int(bounds[layer, 2])
        if reach >= 0:
            blocks = _collect(grids[layer], reach, stride, offsets, weights)
            if near > far:
                _put(
                    scratch,
                    _THROUGH,
                    (_get(scratch, _DEFOCUS + layer) - (near + far) / 2) * (2 / (near - far)),
                )
            for channel in range(3):
                start = (4 * layer + channel) * size + (y + pad) * stride + x + pad
                limit = tolerance if near > far else 0.0
                sound = sound and _convolve(texels, start, offsets[:blocks], weights, limit, scratch, _SUM + channel)
    return sound


@bare_kernel
def trace_tiles(
    layers: tuple, corners: np.ndarray, seen: np.ndarray, blend: bool, work: tuple, out: np.ndarray
) -> None:
    """Render tiles in which several layers are out of focus."""
    for tile in range(len(corners)):
        y, x = corners[tile, 0], corners[tile, 1]
        if not _trace_tile(layers, y, x, seen[tile], blend, work):
            _trace_tile(layers, y, x, seen[tile], not blend, work)
        for channel in range(3):
            _write(out, channel, y, x, _get(work[3], _SUM + channel) / layers[4].shape[1])
