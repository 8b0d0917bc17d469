"""A thing that can stand in a scene, whether read from a file or made by rule."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from PIL import Image

VOXELS = 96  # along a model's longest side
GREY = np.full(3, 0.7)  # of a mesh that says nothing of its colour
_CREASE = math.cos(math.radians(50))  # a corner's normal that leans further from its face's is of another face


@dataclass(frozen=True, eq=False)
class Part:
    """Triangles of one material. y is up."""

    points: np.ndarray  # [T, 3, 3]
    normals: np.ndarray  # [T, 3, 3]
    colour: np.ndarray  # display-encoded RGB in 0..1: [3], or [T, 3, 3]
    uv: np.ndarray | None = None
    texture: Image.Image | None = None  # RGBA
    one_sided: np.ndarray | None = None  # [T]: which triangles show only from the front


@dataclass(frozen=True, eq=False)
class Model:
    """A mesh that stands on y = 0, is centred on the y axis, and whose longest side is 1."""

    parts: tuple[Part, ...]

    @classmethod
    def standing(cls, parts: Sequence[Part]) -> "Model":
        points = np.concatenate([part.points.reshape(-1, 3) for part in parts])
        low, high = points.min(0), points.max(0)
        foot = np.array([(low[0] + high[0]) / 2, low[1], (low[2] + high[2]) / 2])
        return cls(tuple(replace(part, points=(part.points - foot) / (high - low).max()) for part in parts))

    @property
    def triangles(self) -> int:
        return sum(len(part.points) for part in self.parts)

    @cached_property
    def voxels(self) -> np.ndarray:
        """Return the centres [N, 3] of the cells that its surface passes through, in an order of their own."""
        triangles = np.concatenate([part.points for part in self.parts]) * VOXELS
        longest = np.linalg.norm(triangles - np.roll(triangles, 1, 1), axis=2).max(1)
        steps = 2 ** np.ceil(np.log2(longest.clip(min=1))).astype(int)
        taken, origin = np.zeros((VOXELS + 2,) * 3, bool), np.array([VOXELS / 2, 0, VOXELS / 2]) + 0.37
        for count in np.unique(steps):
            lattice = np.array([(a, b, count - a - b) for a in range(count + 1) for b in range(count + 1 - a)]) / count
            chosen = triangles[steps == count]
            for batch in np.array_split(chosen, 1 + len(chosen) * len(lattice) // 10**6):
                taken[tuple((lattice @ batch + origin).astype(int).reshape(-1, 3).T)] = True
        return (np.argwhere(taken) + 0.5 - origin) / VOXELS


def creased(smooth: np.ndarray, flat: np.ndarray) -> np.ndarray:
    """Return unit normals [T, 3, 3] for shading.

    They are the smooth ones, turned to their face's side, except at a crease.
    """
    smooth = smooth / np.linalg.norm(smooth, axis=2, keepdims=True).clip(min=1e-30)
    agreement = (smooth * flat).sum(2, keepdims=True)
    return np.where(np.abs(agreement) > _CREASE, smooth * np.sign(agreement), flat).astype(np.float32)


def face_normals(points: np.ndarray) -> np.ndarray:
    """Return the unit normals [T, 1, 3] of triangles [T, 3, 3]. A triangle with no area gets zero."""
    normals = np.cross(points[:, 1] - points[:, 0], points[:, 2] - points[:, 0])[:, None]
    return normals / np.linalg.norm(normals, axis=2, keepdims=True).clip(min=1e-30)
