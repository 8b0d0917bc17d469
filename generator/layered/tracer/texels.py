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
    """The layers' texels are stored channel by channel, padded and premultiplied."""

    values: np.ndarray  # [layers, 4, H, W]: linear colour, then 1 - alpha
    is_opaque: np.ndarray  # [layers]: such a layer needs no table
    boxes: np.ndarray  # [layers, 5]: the top, left, bottom and right of what is not clear, and where its table starts
    counts: np.ndarray  # each box's summed-area table: texels not clear in the low 32 bits, and opaque in the high 32
    kinds: np.ndarray  # [layers, H * W]: of what one ray of a tile can read, by its first texel
    pad: int


class Optics(NamedTuple):
    """These numbers say how one lens blurs each layer."""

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


@inlined
def census(texels: Texels, layer: int, top: int, left: int, bottom: int, right: int) -> tuple[int, int]:
    """Return how many texels of a rectangle of the frame are not clear, and how many are not opaque."""
    n, pad, counts = np.uint64(layer), texels.pad, texels.counts
    area = (bottom - top) * (right - left)
    if texels.is_opaque[n]:
        return area, 0
    box_top, box_left, box_bottom, box_right = (
        texels.boxes[n, 0],
        texels.boxes[n, 1],
        texels.boxes[n, 2],
        texels.boxes[n, 3],
    )
    y0, y1 = _from(top + pad, box_top, box_bottom), _from(bottom + pad, box_top, box_bottom)
    x0, x1 = _from(left + pad, box_left, box_right), _from(right + pad, box_left, box_right)
    first = np.uint64(texels.boxes[n, 4])
    stride = np.uint64(box_right - box_left + 1)
    upper, lower = first + y0 * stride, first + y1 * stride
    count = counts[lower + x1] - counts[upper + x1] - counts[lower + x0] + counts[upper + x0]
    return count & 0xFFFFFFFF, area - (count >> 32)


@inlined
def _from(place: int, start: int, end: int) -> np.uint64:
    return np.uint64(min(max(place, start), end) - start)


@inlined
def kind_of(texels: Texels, layer: int, top: int, left: int, bottom: int, right: int) -> int:
    not_clear, not_opaque = census(texels, layer, top, left, bottom, right)
    return CLEAR if not_clear == 0 else OPAQUE if not_opaque == 0 else MIXED


@inlined
def texel_index(texels: Texels, layer: int, channel: int, y: int, x: int) -> int:
    _, _, height, width = texels.values.shape
    return ((4 * layer + channel) * height + y + texels.pad) * width + x + texels.pad


@inlined
def least_defocus(optics: Optics, layer: int, y: int, x: int) -> float:
    """Return the layer's least defocus in the tile at (y, x)."""
    origin, slope_x, slope_y = optics.planes[layer, 0], optics.planes[layer, 1], optics.planes[layer, 2]
    return origin + slope_x * (x + (TILE_WIDTH - 1) * (slope_x < 0)) + slope_y * (y + (TILE_HEIGHT - 1) * (slope_y < 0))


@inlined
def tile_defocus(optics: Optics, layer: int, y: int, x: int) -> Vec:
    origin, slope_x, slope_y = optics.planes[layer, 0], optics.planes[layer, 1], optics.planes[layer, 2]
    return load(_LANE_X, 0, LANES) * slope_x + load(_LANE_Y, 0, LANES) * slope_y + (origin + slope_x * x + slope_y * y)


@kernel
def survey(texels: Texels, optics: Optics, rows: int, columns: int) -> tuple[np.ndarray, np.ndarray]:
    """Return how each layer reaches each tile, and the tile's least defocus on it. Both are [layers, rows, columns]."""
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
