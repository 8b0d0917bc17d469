"""Putting each tile together from its layers, and tracing it in full if the result could be visibly off."""

import numpy as np

from bokehbench.base.simd import (
    TILE_HEIGHT,
    TILE_WIDTH,
    bare_kernel,
    largest,
    like,
    load_tile,
    maximum,
    minimum,
    store,
    store_tile,
)
from bokehbench.generator.layered.tracer.bundles import Bundles, trace_bundles
from bokehbench.generator.layered.tracer.clusters import Clusters, Work, add_to_row, get_row
from bokehbench.generator.layered.tracer.rays import trace_layer
from bokehbench.generator.layered.tracer.texels import (
    BLURRED,
    BLURRED_LESS_HIDDEN,
    LANES,
    STILL,
    STILL_BEHIND_ONE,
    TRACED,
    UNSEEN,
    Blurs,
    Optics,
    Texels,
    least_defocus,
    texel_index,
    tile_defocus,
)

_LEVELS, _LEVELS_AT_BLACK = 0.35, 0.5  # of 255, after encoding
_SUM_ROUNDING = 5e-7


@bare_kernel
def _compose(
    texels: Texels,
    optics: Optics,
    clusters: Clusters,
    bundles: Bundles,
    blurs: Blurs,
    work: Work,
    ways: np.ndarray,
    y: int,
    x: int,
    exact: bool,
) -> None:
    """Put the tile's light into `work.total`, and how far off it may be into `work.doubts`."""
    row, column, layers, stride = y // TILE_HEIGHT, x // TILE_WIDTH, len(work.lowest), texels.values.shape[3]
    _, _, height, width = blurs.values.shape
    front, occluders = like(get_row(work.total, 0), 1), 0
    for channel in range(3):
        store(work.total, channel * LANES, like(front, 0))
        work.doubts[channel] = 0
    for layer in range(layers):
        way = ways[layer, row, column]
        if way == UNSEEN:
            continue
        way = TRACED if exact and way != STILL else way
        work.lowest[layer] = least_defocus(optics, layer, y, x)
        store(work.defocus, layer * LANES, tile_defocus(optics, layer, y, x))
        for channel in range(3 if way != TRACED else 0):
            if way in (BLURRED, BLURRED_LESS_HIDDEN):
                light = load_tile(blurs.values, ((4 * layer + channel) * height + y) * width + x, width)
                doubt = blurs.doubts[layer, row, column, channel] * largest(front)
                doubt += _SUM_ROUNDING * largest(light) if way == BLURRED_LESS_HIDDEN else 0.0
            else:
                light, doubt = load_tile(texels.values, texel_index(texels, layer, channel, y, x), stride), 0.0
                if way == STILL_BEHIND_ONE:
                    doubt = blurs.doubts[work.occluders[0], row, column, 3] * largest(light * front)
                    light *= load_tile(blurs.values, ((4 * work.occluders[0] + 3) * height + y) * width + x, width)
            add_to_row(work.total, channel, light * front)
            work.doubts[channel] += doubt
        if way in (TRACED, BLURRED_LESS_HIDDEN):
            store(work.front, 0, front)
            hidden = way == BLURRED_LESS_HIDDEN
            if occluders == 1 and bundles.ranges[work.occluders[0], layer, 1]:
                trace_bundles(texels, bundles, work, layer, optics.steps.shape[1], y, x, hidden)
            else:
                trace_layer(texels, optics, clusters, work, layer, occluders, y, x, hidden)
        if optics.still[layer]:
            front *= load_tile(texels.values, texel_index(texels, layer, 3, y, x), stride)
        else:
            work.occluders[occluders], occluders = layer, occluders + 1


@bare_kernel
def compose_rows(
    texels: Texels,
    optics: Optics,
    clusters: Clusters,
    bundles: Bundles,
    blurs: Blurs,
    work: Work,
    ways: np.ndarray,
    rows: tuple[int, int],
    gamma: float,
    out: np.ndarray,
) -> int:
    """Write these rows of tiles as linear light. Returns how many had to be traced in full."""
    _, height, width = out.shape
    level, traced = _LEVELS / 255, 0
    at_black = min((_LEVELS_AT_BLACK / 255) ** gamma, level * gamma)
    for row in range(*rows):
        for x in range(0, width, TILE_WIDTH):
            y, sound = row * TILE_HEIGHT, True
            _compose(texels, optics, clusters, bundles, blurs, work, ways, y, x, not sound)
            for channel in range(3):
                if work.doubts[channel] > at_black:  # encoding magnifies an error most at the darkest pixel
                    darkest = max(-largest(0 - get_row(work.total, channel)) - work.doubts[channel], 0.0)
                    sound &= work.doubts[channel] <= level * gamma * darkest ** max(0.0, 1 - 1 / gamma)
            if not sound:
                traced += 1
                _compose(texels, optics, clusters, bundles, blurs, work, ways, y, x, not sound)
            for channel in range(3):
                store_tile(
                    out, (channel * height + y) * width + x, width, minimum(maximum(get_row(work.total, channel), 0), 1)
                )
    return traced
