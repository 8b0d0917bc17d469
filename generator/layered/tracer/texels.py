"""Layers as the CPU kernels read them: planar, padded, premultiplied, with summed-area tables.

`texels` is [layers, 4, H, W]: linear colour, then 1 - alpha. `counts` is the table: texels that are
not clear in the low 32 bits, and texels that are not opaque in the high 32.
"""

import math

import numpy as np

from bokehbench.base.simd import TILE_HEIGHT, TILE_WIDTH, inlined, kernel


@kernel
def pad_layer(light: np.ndarray, alpha: np.ndarray, pad: int, texels: np.ndarray, counts: np.ndarray) -> None:
    height, width = alpha.shape
    counts[0] = 0
    for y in range(texels.shape[1]):
        v = min(max(y - pad, 0), height - 1)
        for channel in range(4):
            row = texels[channel, y]
            inside = row[pad:]
            for x in range(width):
                inside[x] = light[channel, v, x] * alpha[v, x] if channel < 3 else np.float32(1) - alpha[v, x]
            row[:pad] = inside[0]
            inside[width:] = inside[width - 1]
        total = counts[y + 1, 0] = 0
        for x in range(texels.shape[2]):
            coverage = alpha[v, min(max(x - pad, 0), width - 1)]
            total += (coverage > 0) + (np.int64(coverage < 1) << 32)
            counts[y + 1, x + 1] = counts[y, x + 1] + total


@inlined
def window(counts: np.ndarray, layer: int, y: int, x: int, rows: int, columns: int) -> tuple[bool, bool]:
    """Whether a rectangle of a layer is wholly clear, and whether it is wholly opaque."""
    n, top, left = np.uint64(layer), np.uint64(y), np.uint64(x)
    bottom, right = np.uint64(y + rows), np.uint64(x + columns)
    count = counts[n, bottom, right] - counts[n, top, right] - counts[n, bottom, left] + counts[n, top, left]
    return count & 0xFFFFFFFF == 0, count >> 32 == 0


@kernel
def visible_layers(counts: np.ndarray, corners: np.ndarray, reach_px: np.ndarray) -> np.ndarray:
    """Which layers some ray of each tile may hit, [tiles, layers]."""
    seen = np.zeros(reach_px.shape, np.bool_)
    for tile in range(len(corners)):
        for layer in range(len(counts)):
            reach = math.ceil(reach_px[tile, layer])
            y, x = corners[tile, 0] - reach, corners[tile, 1] - reach
            clear, opaque = window(counts, layer, y, x, TILE_HEIGHT + 2 * reach, TILE_WIDTH + 2 * reach)
            seen[tile, layer] = not clear
            if opaque:
                break
    return seen
