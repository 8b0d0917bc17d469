"""From what any reader gives to a model's parts: normals, faces that lie back to back, and how textures repeat."""

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
from PIL import Image

from bokehbench.errors import BokehError
from bokehbench.generator.meshes.source import Source, check_count
from bokehbench.generator.solid.model import Part, creased, face_normals

Wrap = Literal["repeat", "clamp", "mirror"]
_MOST_PADDED_PX = 4096


class Piece(NamedTuple):
    """Triangles of one material, anticlockwise from the front."""

    points: np.ndarray  # [T, 3, 3]
    colour: np.ndarray  # display-encoded: [3], or [T, 3, 3]
    normals: np.ndarray | None = None  # [T, 3, 3], if the file has them
    uv: np.ndarray | None = None  # [T, 3, 2], from the texture's top-left corner
    texture: Image.Image | None = None
    wraps: tuple[Wrap, Wrap] = ("repeat", "repeat")
    one_sided: bool = False


def place_numbers(points: np.ndarray) -> np.ndarray:
    """Return a number for each point of [N, 3], the same for points at the same place."""
    whole = np.ascontiguousarray(points + 0.0, np.float64)  # adding turns -0 into 0
    return np.unique(whole.view("V24").ravel(), return_inverse=True)[1]


def parts_of(pieces: Sequence[Piece], rotation: np.ndarray, source: Source) -> list[Part]:
    check_count(sum(len(piece.points) for piece in pieces))
    if not all(np.isfinite(piece.points).all() for piece in pieces):
        raise BokehError("has a vertex that is not a number; export it again")
    pieces = [piece for piece in pieces if face_normals(piece.points).any()]
    if not pieces:
        raise BokehError("holds no triangle, or its text is not UTF-8; export it again with its faces, or move it away")
    points = np.concatenate([piece.points for piece in pieces])
    places, ends = place_numbers(points.reshape(-1, 3)).reshape(-1, 3), np.cumsum([len(p.points) for p in pieces])[:-1]
    backed, smooth = (np.split(values, ends) for values in (_has_a_back(places), _smooth_normals(points, places)))
    parts = []
    for piece, has_a_back, computed in zip(pieces, backed, smooth):
        turned = piece.points @ rotation.T
        normals = creased(
            np.nan_to_num(computed if piece.normals is None else piece.normals) @ rotation.T, face_normals(turned)
        )
        uv, texture = _repeating(piece, source)
        colour = np.nan_to_num(piece.colour).clip(0, 1).astype(np.float32)
        parts.append(Part(turned, normals, colour, uv, texture, has_a_back | piece.one_sided))
    return parts


def _has_a_back(places: np.ndarray) -> np.ndarray:
    """Find the triangles that have another at the same place, facing the other way. Each shows from its own side."""
    corners = np.sort(places, 1).astype(np.int64)
    groups = np.unique((corners[:, 0] << 42) | (corners[:, 1] << 21) | corners[:, 2], return_inverse=True)[1]
    is_even = (places < np.roll(places, -1, 1)).sum(1) == 2
    return (np.bincount(groups, is_even) > 0)[groups] & (np.bincount(groups, ~is_even) > 0)[groups]


def _smooth_normals(points: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Return smooth normals.

    Each face counts by its angle at the corner, so it does not matter how polygons were cut up.
    """
    edges = np.roll(points, -1, 1) - points
    edges /= np.linalg.norm(edges, axis=2, keepdims=True).clip(min=1e-300)
    angles = np.arccos((-(edges * np.roll(edges, 1, 1)).sum(2)).clip(-1, 1))
    flat = face_normals(points)[:, 0]
    sums = np.stack([np.bincount(places.ravel(), (angles * flat[:, [axis]]).ravel()) for axis in range(3)], 1)
    return np.where(np.linalg.norm(sums, axis=1, keepdims=True) > 1e-6, sums, 0).astype(np.float32)[places]


def _repeating(piece: Piece, source: Source) -> tuple[np.ndarray | None, Image.Image | None]:
    """Extend a mirrored or clamped texture so that it looks the same when the renderer repeats it."""
    if piece.texture is None or piece.uv is None:
        return None, None
    uv = np.nan_to_num(piece.uv, posinf=0, neginf=0).astype(np.float32)
    if piece.wraps == ("repeat", "repeat"):
        return uv, piece.texture
    texels = np.asarray(piece.texture)
    for number, wrap in enumerate(piece.wraps):
        axis, along = 1 - number, uv[..., number]
        side = texels.shape[axis]
        if wrap == "mirror":
            texels = np.concatenate([texels, np.flip(texels, axis)], axis)
            along /= 2
        elif wrap == "clamp":
            most = (_MOST_PADDED_PX / side - 1) / 2
            if max(-along.min(), along.max() - 1) > most:
                source.warnings.append("a clamped texture is laid far past its edges, and may be stretched there")
                along[:] = along.clip(-most, 1 + most)
            before, after = (1 + math.ceil(max(0, over) * side) for over in (-along.min(), along.max() - 1))
            texels = texels.take(np.arange(-before, side + after), axis, mode="clip")
            along[:] = (along * side + before) / texels.shape[axis]
    return uv, Image.fromarray(texels)
