"""Putting a tile together from its layers, and tracing the rays that a convolution cannot account for.

One vector holds one channel of a whole tile. Rays come in a tree of clusters: one that passes clear of the layers in
front, or is stopped by them, is dealt with whole, and only those at an edge read the layers in front ray by ray.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from bokehbench.base.simd import (
    TILE_HEIGHT,
    TILE_WIDTH,
    Vec,
    aligned,
    bare_kernel,
    floor,
    inlined,
    largest,
    like,
    load,
    load_tile,
    load_tiles,
    maximum,
    minimum,
    store,
    store_tile,
)
from bokehbench.generator.layered.tracer.reference import aperture
from bokehbench.generator.layered.tracer.texels import (
    BLURRED,
    BLURRED_LESS_HIDDEN,
    CLEAR,
    LANES,
    MIXED,
    OPAQUE,
    STILL,
    STILL_BEHIND_ONE,
    TRACED,
    UNSEEN,
    Blurs,
    Optics,
    Texels,
    kind_of,
    least_defocus,
    texel_index,
    tile_defocus,
)

_LEAF_RAYS, _RAY_LANES = 48, 8
_RAYS_AT_ONCE = 64  # their weights stay in the first-level cache
_LEVELS = 0.5  # of 255: a tile that may be off by more is traced in full
_SUM_ROUNDING = 5e-7
_MISSES = 4  # beside a ray's MIXED and OPAQUE: it finds nothing on the layer at hand


class Clusters(NamedTuple):
    """The tree's nodes, each before its children. A node's rays are neighbours in `steps`."""

    first: np.ndarray  # [nodes]: its first ray
    last: np.ndarray  # one past its last ray
    skip: np.ndarray  # the next node that is not inside it
    bounds: np.ndarray  # [layers, nodes, 4]: the least and greatest step along x, then along y
    steps: np.ndarray  # [layers, 2, rays]: those of `Optics`, as the vector loops read them


class Landings(NamedTuple):
    """Where each ray lands on each layer, [layers, rays]. On a flat layer that is the same for every tile."""

    offset: np.ndarray  # of its first texel from the tile's
    x: np.ndarray  # flat: how far past that texel it lands; slanted: how far that texel is
    y: np.ndarray
    extra_columns: np.ndarray  # slanted: how often it passes from one texel to the next inside the tile
    extra_rows: np.ndarray


class Work(NamedTuple):
    """One thread's buffers, since the kernels allocate nothing."""

    sums: np.ndarray  # [3, LANES], over rays
    total: np.ndarray  # [3, LANES], over layers
    front: np.ndarray  # [1, LANES]: what the still layers so far let through
    defocus: np.ndarray  # [layers, LANES]
    lowest: np.ndarray  # [layers]: of that defocus
    doubts: np.ndarray  # [3]
    occluders: np.ndarray  # [layers]: the blurred layers before the one at hand
    edges: np.ndarray  # [layers]: those of them that a cluster straddles
    landings: Landings
    found: np.ndarray  # [_RAYS_AT_ONCE]: what each ray of a cluster finds
    whole: np.ndarray  # the cluster's rays that count in full
    partial: np.ndarray  # and those that an edge cuts
    weights: np.ndarray  # [_RAYS_AT_ONCE, LANES]: of those


def _planar(values: np.ndarray) -> np.ndarray:
    """[..., rays] as float32, with room for the last vector."""
    return np.pad(np.ascontiguousarray(values, np.float32), [(0, 0)] * (values.ndim - 1) + [(0, _RAY_LANES)])


def new_work(optics: Optics, stride: int) -> Work:
    layers, vectors = len(optics.planes), aligned((7 + len(optics.planes), LANES), np.float32)
    vectors[:] = 0
    whole, fractions = np.divmod(optics.steps * optics.planes[:, :1, None], 1)
    offset, (x, y) = _planar(whole @ (1, stride)), _planar(fractions.transpose(2, 0, 1))
    return Work(
        sums=vectors[:3],
        total=vectors[3:6],
        front=vectors[6:7],
        defocus=vectors[7:],
        lowest=np.zeros(layers),
        doubts=np.zeros(3),
        occluders=np.zeros(layers, np.int64),
        edges=np.zeros(layers, np.int64),
        landings=Landings(offset, x, y, np.zeros_like(offset), np.zeros_like(offset)),
        weights=aligned((_RAYS_AT_ONCE, LANES), np.float32),
        found=np.zeros(_RAYS_AT_ONCE, np.uint8),
        whole=np.zeros(_RAYS_AT_ONCE + 1, np.uint64),
        partial=np.zeros(_RAYS_AT_ONCE + 1, np.uint64),
    )


@lru_cache(maxsize=4)
def ray_tree(rays: int) -> tuple[np.ndarray, np.ndarray]:
    """The rays in an order that keeps every cluster together; and (first, last, skip) of each node."""
    points, order, nodes = aperture(rays), np.arange(rays), list[list[int]]()

    def halves(first: int, last: int) -> list[tuple[int, int]]:
        own = order[first:last]
        order[first:last] = own[np.argsort(points[own, np.ptp(points[own], axis=0).argmax()], kind="stable")]
        return [(first, (first + last) // 2), ((first + last) // 2, last)]

    def grow(first: int, last: int) -> None:
        node = [first, last, 0]
        nodes.append(node)
        if last - first > max(_LEAF_RAYS, rays // 1024):
            for quarter in [quarter for half in halves(first, last) for quarter in halves(*half)]:
                grow(*quarter)
        node[2] = len(nodes)

    grow(0, rays)
    return order, np.array(nodes).T.copy()


def clusters_of(optics: Optics) -> Clusters:
    first, last, skip = ray_tree(optics.steps.shape[1])[1]
    ends, steps = np.stack([first, last], 1).ravel(), np.pad(optics.steps, ((0, 0), (0, 1), (0, 0)))
    bounds = np.stack([extreme.reduceat(steps, ends, 1)[:, ::2] for extreme in (np.minimum, np.maximum)], -1)
    return Clusters(first, last, skip, bounds.reshape(len(steps), -1, 4), _planar(optics.steps.swapaxes(1, 2)))


@inlined
def _get(rows: np.ndarray, row: int) -> Vec:
    return load(rows, row * LANES, LANES)


@inlined
def _add(rows: np.ndarray, row: int, value: Vec) -> None:
    store(rows, row * LANES, _get(rows, row) + value)


@inlined
def _span(least: float, greatest: float, far: float, near: float) -> tuple[int, int]:
    """The first and last texel to the left of, or above, where these steps land at these defocuses."""
    a, b, c, d = least * far, least * near, greatest * far, greatest * near
    return math.floor(min(a, b, c, d)), math.floor(max(a, b, c, d))


@inlined
def _meets(
    texels: Texels, optics: Optics, clusters: Clusters, work: Work, layer: int, node: int, y: int, x: int
) -> int:
    """What a cluster's rays find on a layer."""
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
    """Bilinear too, for a ray that passes from one texel to the next inside the tile."""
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
    for ray in range(first, last if optics.spread[n] else first, _RAY_LANES):
        at = layer * rays + ray
        kx, ky = (
            load(clusters.steps, at + layer * rays, _RAY_LANES),
            load(clusters.steps, at + (layer + 1) * rays, _RAY_LANES),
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
    """How far past its first texel a ray lands on a slanted layer, for each pixel."""
    n, defocus = np.uint64(layer), _get(work.defocus, layer)
    return (
        defocus * clusters.steps[n, 0, ray] - work.landings.x[n, ray],
        defocus * clusters.steps[n, 1, ray] - work.landings.y[n, ray],
    )


@inlined
def _sample(texels: Texels, optics: Optics, clusters: Clusters, work: Work, layer: int, ray: int, start: int) -> Vec:
    """One channel, whose texel at the tile's corner is `start`, along one ray."""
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
    """`_sample` for three channels, which share their fractions."""
    n, landings, plane = np.uint64(layer), work.landings, texels.values.shape[2] * texels.values.shape[3]
    start, (fx, fy) = start + int(landings.offset[n, ray]), _fractions(clusters, work, layer, ray)
    if landings.extra_rows[n, ray] + landings.extra_columns[n, ray]:
        rows, columns = int(landings.extra_rows[n, ray]) + 2, int(landings.extra_columns[n, ray]) + 2
        for channel in range(3):
            _add(work.sums, channel, weight * _tents(texels, start + channel * plane, fx, fy, rows, columns))
    else:
        for channel in range(3):
            _add(work.sums, channel, weight * _bilinear(texels, start + channel * plane, fx, fy))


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
    zero = like(_get(work.front, 0), 0)
    for edge in range(edges):
        start = texel_index(texels, work.edges[edge], 3, y, x)
        for number in range(np.uint64(partial)):
            through = _sample(texels, optics, clusters, work, work.edges[edge], work.partial[number], start)
            through = through * _get(work.weights, number) if edge else through
            store(work.weights, number * LANES, 1 - through if hidden and edge == edges - 1 else through)
    if optics.spread[layer]:
        start = texel_index(texels, layer, 0, y, x)
        for number in range(np.uint64(whole)):
            _add_slanted(texels, clusters, work, layer, work.whole[number], start, zero + 1)
        for number in range(np.uint64(partial)):
            _add_slanted(texels, clusters, work, layer, work.partial[number], start, _get(work.weights, number))
        return
    for channel in range(3):  # one at a time, a flat layer's sum stays in registers
        total, start = zero, texel_index(texels, layer, channel, y, x)
        for number in range(np.uint64(whole)):
            total += _sample_flat(texels, work, layer, work.whole[number], start)
        for number in range(np.uint64(partial)):
            total += _get(work.weights, number) * _sample_flat(texels, work, layer, work.partial[number], start)
        _add(work.sums, channel, total)


@inlined
def _flush(work: Work, factor: Vec) -> None:
    for channel in range(3):
        _add(work.total, channel, _get(work.sums, channel) * factor)
        store(work.sums, channel * LANES, like(factor, 0))


@bare_kernel
def _trace_layer(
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
    node, factor = 0, _get(work.front, 0) * ((-1 if hidden else 1) / optics.steps.shape[1])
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
            for first in range(clusters.first[node], clusters.last[node], _RAYS_AT_ONCE):
                last = min(first + _RAYS_AT_ONCE, clusters.last[node])
                _sum_cluster(texels, optics, clusters, work, layer, edges, first, last, y, x, hidden)
                _flush(work, factor)  # so that no float32 sum is long
            node = skip


@bare_kernel
def _compose(
    texels: Texels,
    optics: Optics,
    clusters: Clusters,
    blurs: Blurs,
    work: Work,
    ways: np.ndarray,
    y: int,
    x: int,
    exact: bool,
) -> None:
    """The tile's light into `work.total`, and how far off it may be into `work.doubts`."""
    row, column, layers, stride = y // TILE_HEIGHT, x // TILE_WIDTH, len(work.lowest), texels.values.shape[3]
    _, _, height, width = blurs.values.shape
    front, occluders = like(_get(work.total, 0), 1), 0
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
            _add(work.total, channel, light * front)
            work.doubts[channel] += doubt
        if way in (TRACED, BLURRED_LESS_HIDDEN):
            store(work.front, 0, front)
            _trace_layer(texels, optics, clusters, work, layer, occluders, y, x, way == BLURRED_LESS_HIDDEN)
        if optics.still[layer]:
            front *= load_tile(texels.values, texel_index(texels, layer, 3, y, x), stride)
        else:
            work.occluders[occluders], occluders = layer, occluders + 1


@bare_kernel
def compose_rows(
    texels: Texels,
    optics: Optics,
    clusters: Clusters,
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
    at_black = min(level**gamma, level * gamma)
    for row in range(*rows):
        for x in range(0, width, TILE_WIDTH):
            y, sound = row * TILE_HEIGHT, True
            _compose(texels, optics, clusters, blurs, work, ways, y, x, not sound)
            for channel in range(3):
                if work.doubts[channel] > at_black:  # encoding magnifies an error most at the darkest pixel
                    darkest = max(-largest(0 - _get(work.total, channel)) - work.doubts[channel], 0.0)
                    sound &= work.doubts[channel] <= level * gamma * darkest ** max(0.0, 1 - 1 / gamma)
            if not sound:
                traced += 1
                _compose(texels, optics, clusters, blurs, work, ways, y, x, not sound)
            for channel in range(3):
                store_tile(
                    out, (channel * height + y) * width + x, width, minimum(maximum(_get(work.total, channel), 0), 1)
                )
    return traced
