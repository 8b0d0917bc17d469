"""Tracing the rays that a convolution cannot account for. One vector holds one channel of a whole tile.

A cluster of rays that passes clear of the layers in front, or is stopped by them, is dealt with whole. In the others
each ray is looked up, and only those that an edge cuts read the layers in front.
"""

import math

import numpy as np

from bokehbench.base.simd import (
    TILE_HEIGHT,
    TILE_WIDTH,
    Vec,
    bare_kernel,
    floor,
    inlined,
    like,
    load,
    load_tile,
    load_tiles,
    maximum,
    minimum,
    store,
)
from bokehbench.generator.layered.tracer.clusters import RAY_LANES, RAYS_AT_ONCE, Clusters, Work, add_to_row, get_row
from bokehbench.generator.layered.tracer.texels import (
    CLEAR,
    LANES,
    MIXED,
    OPAQUE,
    Optics,
    Texels,
    kind_of,
    texel_index,
)

_MISSES = 4  # beside a ray's MIXED and OPAQUE: it finds nothing on the layer at hand


@inlined
def _span(least: float, greatest: float, far: float, near: float) -> tuple[int, int]:
    """Return the first and last texel to the left of, or above, where these steps land at these defocuses."""
    a, b, c, d = least * far, least * near, greatest * far, greatest * near
    return math.floor(min(a, b, c, d)), math.floor(max(a, b, c, d))


@inlined
def _meets(
    texels: Texels, optics: Optics, clusters: Clusters, work: Work, layer: int, node: int, y: int, x: int
) -> int:
    """Return what a cluster's rays find on a layer."""
    n, k = np.uint64(layer), np.uint64(node)
    far, near = work.lowest[n], work.lowest[n] + optics.spread[n]
    left, right = _span(clusters.bounds[n, k, 0], clusters.bounds[n, k, 1], far, near)
    top, bottom = _span(clusters.bounds[n, k, 2], clusters.bounds[n, k, 3], far, near)
    return kind_of(texels, layer, y + top, x + left, y + bottom + TILE_HEIGHT + 1, x + right + TILE_WIDTH + 1)


@inlined
def _bilinear(texels: Texels, start: int, fx: Vec, fy: Vec) -> Vec:
    upper, lower = load_tiles(texels.values, start, texels.values.shape[3], 2)
    upper_right, lower_right = load_tiles(texels.values, start + 1, texels.values.shape[3], 2)
    upper, lower = upper + (upper_right - upper) * fx, lower + (lower_right - lower) * fx
    return upper + (lower - upper) * fy


@inlined
def _tent(distance: Vec) -> Vec:
    return maximum(minimum(1 - distance, 1 + distance), 0)


@inlined
def _tents(texels: Texels, start: int, fx: Vec, fy: Vec, rows: int, columns: int) -> Vec:
    """Return bilinear weights for a ray that passes from one texel to the next inside the tile."""
    total, stride = like(fx, 0), texels.values.shape[3]
    for row in range(rows):
        across = like(fx, 0)
        for column in range(columns):
            across += load_tile(texels.values, start + row * stride + column, stride) * _tent(fx - column)
        total += across * _tent(fy - row)
    return total


@inlined
def _land(texels: Texels, optics: Optics, clusters: Clusters, work: Work, layer: int, first: int, last: int) -> None:
    """Bring a slanted layer's landings up to date for this tile."""
    n, landings, rays = np.uint64(layer), work.landings, clusters.steps.shape[2]
    far, near = work.lowest[n], work.lowest[n] + optics.spread[n]
    for ray in range(first, last if optics.spread[n] else first, RAY_LANES):
        at = layer * rays + ray
        kx, ky = (
            load(clusters.steps, at + layer * rays, RAY_LANES),
            load(clusters.steps, at + (layer + 1) * rays, RAY_LANES),
        )
        left, right = floor(minimum(kx * far, kx * near)), floor(maximum(kx * far, kx * near))
        top, bottom = floor(minimum(ky * far, ky * near)), floor(maximum(ky * far, ky * near))
        store(landings.offset, at, top * texels.values.shape[3] + left)
        store(landings.x, at, left)
        store(landings.y, at, top)
        store(landings.extra_columns, at, right - left)
        store(landings.extra_rows, at, bottom - top)


@inlined
def _sample_flat(texels: Texels, work: Work, layer: int, ray: int, start: int) -> Vec:
    n, landings = np.uint64(layer), work.landings
    return _bilinear(texels, start + int(landings.offset[n, ray]), landings.x[n, ray], landings.y[n, ray])


@inlined
def _fractions(clusters: Clusters, work: Work, layer: int, ray: int) -> tuple[Vec, Vec]:
    """Return how far past its first texel a ray lands on a slanted layer, for each pixel."""
    n, defocus = np.uint64(layer), get_row(work.defocus, layer)
    return (
        defocus * clusters.steps[n, 0, ray] - work.landings.x[n, ray],
        defocus * clusters.steps[n, 1, ray] - work.landings.y[n, ray],
    )


@inlined
def _sample(texels: Texels, optics: Optics, clusters: Clusters, work: Work, layer: int, ray: int, start: int) -> Vec:
    """Sample one channel along one ray. `start` is its texel at the tile's corner."""
    n, landings = np.uint64(layer), work.landings
    if optics.spread[n] == 0:
        return _sample_flat(texels, work, layer, ray, start)
    start, (fx, fy) = start + int(landings.offset[n, ray]), _fractions(clusters, work, layer, ray)
    if landings.extra_rows[n, ray] + landings.extra_columns[n, ray]:
        return _tents(
            texels, start, fx, fy, int(landings.extra_rows[n, ray]) + 2, int(landings.extra_columns[n, ray]) + 2
        )
    return _bilinear(texels, start, fx, fy)


@inlined
def _add_slanted(texels: Texels, clusters: Clusters, work: Work, layer: int, ray: int, start: int, weight: Vec) -> None:
    """Do what `_sample` does for three channels, which share their fractions."""
    n, landings, plane = np.uint64(layer), work.landings, texels.values.shape[2] * texels.values.shape[3]
    start, (fx, fy) = start + int(landings.offset[n, ray]), _fractions(clusters, work, layer, ray)
    if landings.extra_rows[n, ray] + landings.extra_columns[n, ray]:
        rows, columns = int(landings.extra_rows[n, ray]) + 2, int(landings.extra_columns[n, ray]) + 2
        for channel in range(3):
            add_to_row(work.sums, channel, weight * _tents(texels, start + channel * plane, fx, fy, rows, columns))
    else:
        for channel in range(3):
            add_to_row(work.sums, channel, weight * _bilinear(texels, start + channel * plane, fx, fy))


@inlined
def _sort_rays(
    texels: Texels,
    optics: Optics,
    work: Work,
    layer: int,
    edges: int,
    first: int,
    last: int,
    y: int,
    x: int,
    hidden: bool,
) -> tuple[int, int]:
    """Fill `work.whole` and `work.partial`, without a branch. Returns their lengths."""
    count, start, offset = np.uint64(last - first), np.uint64(first), work.landings.offset
    for number in range(edges + 1):
        other = work.edges[number - 1] if number else layer
        kinds, corner = texels.kinds[other], (y + texels.pad) * texels.values.shape[3] + x + texels.pad
        for ray in range(count):
            kind = (
                MIXED
                if optics.too_steep[other]
                else kinds[np.uint64(corner + int(offset[np.uint64(other), start + ray]))]
            )
            work.found[ray] = work.found[ray] | kind if number else _MISSES * (kind == CLEAR)
    whole = partial = 0
    for ray in range(count):
        found = work.found[ray]
        work.whole[np.uint64(whole)] = work.partial[np.uint64(partial)] = start + ray
        partial += found == MIXED
        whole += found & ~MIXED == OPAQUE if hidden and edges else found == CLEAR
    return whole, partial


@inlined
def _sum_cluster(
    texels: Texels,
    optics: Optics,
    clusters: Clusters,
    work: Work,
    layer: int,
    edges: int,
    first: int,
    last: int,
    y: int,
    x: int,
    hidden: bool,
) -> None:
    _land(texels, optics, clusters, work, layer, first, last)
    for edge in range(edges):
        _land(texels, optics, clusters, work, work.edges[edge], first, last)
    whole, partial = _sort_rays(texels, optics, work, layer, edges, first, last, y, x, hidden)
    zero = like(get_row(work.front, 0), 0)
    for edge in range(edges):
        start = texel_index(texels, work.edges[edge], 3, y, x)
        for number in range(np.uint64(partial)):
            through = _sample(texels, optics, clusters, work, work.edges[edge], work.partial[number], start)
            through = through * get_row(work.weights, number) if edge else through
            store(work.weights, number * LANES, 1 - through if hidden and edge == edges - 1 else through)
    if optics.spread[layer]:
        start = texel_index(texels, layer, 0, y, x)
        for number in range(np.uint64(whole)):
            _add_slanted(texels, clusters, work, layer, work.whole[number], start, zero + 1)
        for number in range(np.uint64(partial)):
            _add_slanted(texels, clusters, work, layer, work.partial[number], start, get_row(work.weights, number))
        return
    for channel in range(3):  # one at a time, a flat layer's sum stays in registers
        total, start = zero, texel_index(texels, layer, channel, y, x)
        for number in range(np.uint64(whole)):
            total += _sample_flat(texels, work, layer, work.whole[number], start)
        for number in range(np.uint64(partial)):
            total += get_row(work.weights, number) * _sample_flat(texels, work, layer, work.partial[number], start)
        add_to_row(work.sums, channel, total)


@inlined
def _flush(work: Work, factor: Vec) -> None:
    for channel in range(3):
        add_to_row(work.total, channel, get_row(work.sums, channel) * factor)
        store(work.sums, channel * LANES, like(factor, 0))


@bare_kernel
def trace_layer(
    texels: Texels,
    optics: Optics,
    clusters: Clusters,
    work: Work,
    layer: int,
    occluders: int,
    y: int,
    x: int,
    hidden: bool,
) -> None:
    """Add the layer's light along the rays that reach it; or, if `hidden`, take away that along the others."""
    node, factor = 0, get_row(work.front, 0) * ((-1 if hidden else 1) / optics.steps.shape[1])
    while node < len(clusters.skip):
        edges, stopped, skip = 0, False, clusters.skip[node]
        for occluder in work.occluders[:occluders]:
            found = _meets(texels, optics, clusters, work, occluder, node, y, x)
            stopped |= found == OPAQUE
            work.edges[edges] = occluder
            edges += found == MIXED
        edges = 0 if stopped else edges
        if (edges == 0 and stopped != hidden) or _meets(texels, optics, clusters, work, layer, node, y, x) == CLEAR:
            node = skip
        elif edges and skip > node + 1:
            node += 1
        else:
            for first in range(clusters.first[node], clusters.last[node], RAYS_AT_ONCE):
                last = min(first + RAYS_AT_ONCE, clusters.last[node])
                _sum_cluster(texels, optics, clusters, work, layer, edges, first, last, y, x, hidden)
                _flush(work, factor)  # so that no float32 sum is long
            node = skip
