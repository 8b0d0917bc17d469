"""Layers as the CPU kernels read them, and what each tile needs of each."""

import math
from typing import NamedTuple

import numpy as np

from bokehbench.base.simd import TILE_HEIGHT, TILE_WIDTH, Vec, inlined, kernel, load

LANES = TILE_HEIGHT * TILE_WIDTH
_LANE_Y, _LANE_X = np.indices((TILE_HEIGHT, TILE_WIDTH), np.float32)

# How a layer's light reaches a tile.
UNSEEN = 0
STILL = 1  # it is in focus, as is all that lies before it
STILL_BEHIND_ONE = 2  # it is in focus, and shows as much as one blurred layer lets through
BLURRED = 3  # nothing blurred lies before it: it is a convolution
BLURRED_LESS_HIDDEN = 4  # the convolution, less the few rays that are stopped before it
TRACED = 5  # the few rays that reach it

CLEAR, MIXED, OPAQUE = range(3)  # what a rectangle of a layer is


class Texels(NamedTuple):
    """Planar, padded and premultiplied."""

    values: np.ndarray  # [layers, 4, H, W]: linear colour, then 1 - alpha
    counts: np.ndarray  # summed-area tables: texels not clear in the low 32 bits, and not opaque in the high 32
    kinds: np.ndarray  # [layers, H * W]: of what one ray of a tile can read, by its first texel
    pad: int


class Optics(NamedTuple):
    """One lens on each layer."""

    planes: np.ndarray  # [layers, 3]: the defocus at (0, 0), and its slopes along x and y
    steps: np.ndarray  # [layers, rays, 2]: how far each ray moves per unit of defocus
    longest: np.ndarray  # [layers]: of those steps
    spread: np.ndarray  # [layers]: the range of defocus inside a tile
    still: np.ndarray  # [layers]: whether it looks the same along every ray
    too_steep: np.ndarray  # [layers]: whether its blur changes too fast for a blend of convolutions


class Blurs(NamedTuple):
    """Each layer's convolution, in the tiles that need it."""

    values: np.ndarray  # [layers, 4, H, W]
    doubts: np.ndarray  # [layers, tile rows, tile columns, 4]: how far off a value may be


@kernel
def pad_layer(light: np.ndarray, alpha: np.ndarray, pad: int, values: np.ndarray, counts: np.ndarray) -> None:
    height, width = alpha.shape
    counts[0] = 0
    for y in range(values.shape[1]):
        v = min(max(y - pad, 0), height - 1)
        for channel in range(4):
            row = values[channel, y]
            inside = row[pad:]
            if channel < 3:
                for x in range(width):
                    inside[x] = light[channel, v, x] * alpha[v, x]
            else:
                for x in range(width):
                    inside[x] = np.float32(1) - alpha[v, x]
            row[:pad] = inside[0]
            inside[width:] = inside[width - 1]
        through, above, below, total = values[3, y], counts[y, 1:], counts[y + 1, 1:], 0
        counts[y + 1, 0] = 0
        for x in range(len(through)):
            total += (through[x] < 1) + (np.int64(through[x] > 0) << 32)
            below[x] = above[x] + total


@inlined
def census(texels: Texels, layer: int, top: int, left: int, bottom: int, right: int) -> tuple[int, int]:
    """How many texels of a rectangle of the frame are not clear, and how many are not opaque."""
    n, pad, counts = np.uint64(layer), texels.pad, texels.counts
    y0, x0, y1, x1 = np.uint64(top + pad), np.uint64(left + pad), np.uint64(bottom + pad), np.uint64(right + pad)
    count = counts[n, y1, x1] - counts[n, y0, x1] - counts[n, y1, x0] + counts[n, y0, x0]
    return count & 0xFFFFFFFF, count >> 32


@inlined
def kind_of(texels: Texels, layer: int, top: int, left: int, bottom: int, right: int) -> int:
    not_clear, not_opaque = census(texels, layer, top, left, bottom, right)
    return CLEAR if not_clear == 0 else OPAQUE if not_opaque == 0 else MIXED


@kernel
def find_kinds(texels: Texels, layer: int, slanted: bool) -> None:
    """A ray reads a texel more than the tile, and on a slanted layer perhaps two."""
    _, _, height, width = texels.values.shape
    rows, columns = TILE_HEIGHT + 1 + slanted, TILE_WIDTH + 1 + slanted
    for y in range(height - rows):
        kinds, upper, lower = texels.kinds[layer, y * width :], texels.counts[layer, y], texels.counts[layer, y + rows]
        upper_right, lower_right = upper[columns:], lower[columns:]
        for x in range(width - columns):
            count = lower_right[x] - upper_right[x] - lower[x] + upper[x]
            kinds[x] = CLEAR if count & 0xFFFFFFFF == 0 else OPAQUE if count >> 32 == 0 else MIXED


@inlined
def texel_index(texels: Texels, layer: int, channel: int, y: int, x: int) -> int:
    _, _, height, width = texels.values.shape
    return ((4 * layer + channel) * height + y + texels.pad) * width + x + texels.pad


@inlined
def least_defocus(optics: Optics, layer: int, y: int, x: int) -> float:
    """In the tile at (y, x)."""
    origin, slope_x, slope_y = optics.planes[layer, 0], optics.planes[layer, 1], optics.planes[layer, 2]
    return origin + slope_x * (x + (TILE_WIDTH - 1) * (slope_x < 0)) + slope_y * (y + (TILE_HEIGHT - 1) * (slope_y < 0))


@inlined
def tile_defocus(optics: Optics, layer: int, y: int, x: int) -> Vec:
    origin, slope_x, slope_y = optics.planes[layer, 0], optics.planes[layer, 1], optics.planes[layer, 2]
    return load(_LANE_X, 0, LANES) * slope_x + load(_LANE_Y, 0, LANES) * slope_y + (origin + slope_x * x + slope_y * y)


@kernel
def survey(texels: Texels, optics: Optics, rows: int, columns: int) -> tuple[np.ndarray, np.ndarray]:
    """How each layer reaches each tile, and the tile's least defocus on it; both [layers, rows, columns]."""
    layers = len(optics.planes)
    ways, lowest = np.full((layers, rows, columns), UNSEEN, np.uint8), np.empty((layers, rows, columns))
    for row in range(rows):
        for column in range(columns):
            y, x = row * TILE_HEIGHT, column * TILE_WIDTH
            occluders, last, hidden = 0, 0, 0.0  # the blurred layers so far, and about how many rays they stop
            for layer in range(layers):
                low = lowest[layer, row, column] = least_defocus(optics, layer, y, x)
                reach = math.ceil(optics.longest[layer] * max(abs(low), abs(low + optics.spread[layer])))
                bottom, right = y + TILE_HEIGHT + reach, x + TILE_WIDTH + reach
                not_clear, not_opaque = census(texels, layer, y - reach, x - reach, bottom, right)
                if not_clear == 0:
                    continue
                if optics.still[layer]:
                    behind_one = occluders == 1 and ways[last, row, column] == BLURRED
                    way = STILL if occluders == 0 else STILL_BEHIND_ONE if behind_one else TRACED
                else:
                    way = BLURRED if occluders == 0 else BLURRED_LESS_HIDDEN
                    way = TRACED if hidden > 0.5 or optics.too_steep[layer] else way
                    occluders, last = occluders + 1, layer
                    hidden += (1 - hidden) * (1 - not_opaque / ((bottom - y + reach) * (right - x + reach)))
                ways[layer, row, column] = way
                if not_opaque == 0:
                    break
    return ways, lowest
