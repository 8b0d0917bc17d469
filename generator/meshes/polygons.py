"""Cutting faces of any shape into triangles, with earcut."""

import mapbox_earcut
import numpy as np

from bokehbench.generator.meshes.parts import place_numbers
from bokehbench.generator.meshes.source import check_count


def triangulate(vertices: np.ndarray, corners: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Cut faces into triangles. `corners` lists the vertices of all faces in turn, and `sizes` how many each has.

    Returns each triangle's places in `corners`, [T, 3], in the order of the faces and facing as they do; and its face.
    """
    check_count(int((sizes - 2).clip(min=0).sum()))
    starts, triangles, faces = np.cumsum(sizes) - sizes, [np.empty((0, 3), int)], [np.empty(0, int)]
    places = place_numbers(vertices) if sizes.max(initial=0) > 3 else np.arange(len(vertices))
    for size in np.unique(sizes[sizes >= 3]):
        chosen = np.flatnonzero(sizes == size)
        rings = starts[chosen, None] + np.arange(size)
        cut = (
            _cut(vertices[corners[rings]], places[corners[rings]])
            if size > 3
            else np.tile(np.arange(3), (len(rings), 1, 1))
        )
        triangles.append((starts[chosen, None, None] + cut).reshape(-1, 3))
        faces.append(chosen.repeat(size - 2))
    every, owners = np.concatenate(triangles), np.concatenate(faces)
    order = np.argsort(owners, kind="stable")
    order = order[every[order, 0] != every[order, 1]]
    return every[order], owners[order]


def _cut(rings: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Cut faces [F, N, 3] into triangles of corner numbers, [F, N - 2, 3]. A spare triangle repeats one corner."""
    count, size, _ = rings.shape
    rings = rings - rings[:, :1]
    normals = np.cross(rings, np.roll(rings, -1, 1)).sum(1)
    fan = np.stack([np.zeros(size - 2, int), np.arange(1, size - 1), np.arange(2, size)], 1)
    # A fan is right if all its triangles face as the face does.
    facing = np.einsum("ftc,fc->ft", np.cross(rings[:, 1:-1], rings[:, 2:]), normals)
    cut = np.tile(fan, (count, 1, 1))
    for face in np.flatnonzero((facing < 0).any(1)):
        cut[face] = _by_earcut(rings[face], normals[face])
    # A face's back is cut as its front is, so that their triangles are known to coincide.
    _, firsts, groups = np.unique(np.sort(places, 1), axis=0, return_index=True, return_inverse=True)
    for face in np.flatnonzero(firsts[groups] != np.arange(count)):
        first = firsts[groups[face]]
        if normals[face] @ normals[first] < 0:
            cut[face] = (places[first][cut[first]][..., None] == places[face]).argmax(2)[:, ::-1]
    return cut


def _by_earcut(ring: np.ndarray, normal: np.ndarray) -> np.ndarray:
    flat = np.ascontiguousarray(np.delete(ring, np.abs(normal).argmax(), 1))
    found = mapbox_earcut.triangulate_float64(flat, np.array([len(ring)], np.uint32)).reshape(-1, 3).astype(int)
    a, b, c = ring[found].swapaxes(0, 1)
    found = np.where((np.cross(b - a, c - a) @ normal < 0)[:, None], found[:, ::-1], found)
    return np.concatenate([found, np.zeros((len(ring), 3), int)])[: len(ring) - 2]
