"""The rays in a tree of clusters, and the buffers with which one thread traces them."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from bokehbench.base.simd import (
    Vec,
    aligned,
    inlined,
    load,
    store,
)
from bokehbench.generator.layered.tracer.reference import aperture
from bokehbench.generator.layered.tracer.texels import (
    LANES,
    Optics,
)

_LEAF_RAYS, RAY_LANES = 48, 8
RAYS_AT_ONCE = 64  # their weights stay in the first-level cache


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
    found: np.ndarray  # [RAYS_AT_ONCE]: what each ray of a cluster finds
    whole: np.ndarray  # the cluster's rays that count in full
    partial: np.ndarray  # and those that an edge cuts
    weights: np.ndarray  # [RAYS_AT_ONCE, LANES]: of those


def _planar(values: np.ndarray) -> np.ndarray:
    """Return the values [..., rays] as float32, with room for the last vector."""
    return np.pad(np.ascontiguousarray(values, np.float32), [(0, 0)] * (values.ndim - 1) + [(0, RAY_LANES)])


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
        weights=aligned((RAYS_AT_ONCE, LANES), np.float32),
        found=np.zeros(RAYS_AT_ONCE, np.uint8),
        whole=np.zeros(RAYS_AT_ONCE + 1, np.uint64),
        partial=np.zeros(RAYS_AT_ONCE + 1, np.uint64),
    )


@lru_cache(maxsize=4)
def ray_tree(rays: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the rays in an order that keeps every cluster together, and the (first, last, skip) of each node."""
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
def get_row(rows: np.ndarray, row: int) -> Vec:
    return load(rows, row * LANES, LANES)


@inlined
def add_to_row(rows: np.ndarray, row: int, value: Vec) -> None:
    store(rows, row * LANES, get_row(rows, row) + value)
