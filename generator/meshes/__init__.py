"""Reading a user's meshes (docs/datasets.md). What changes an outline or a colour is honoured, or named."""

import hashlib
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bokehbench import images
from bokehbench.errors import BokehError, describe, log
from bokehbench.generator.meshes import gltf, obj, ply, stl
from bokehbench.generator.meshes.parts import Piece, parts_of
from bokehbench.generator.meshes.source import Listing, Source
from bokehbench.generator.solid.model import Model

READER_VERSION = 2  # part of the id of every set of a user's meshes: raise it if a change here moves pixels
READERS: dict[str, Callable[[Source], Iterator[Piece]]] = {
    ".obj": obj.read,
    ".gltf": gltf.read,
    ".glb": gltf.read,
    ".ply": ply.read,
    ".stl": stl.read,
}
_TO_Y_UP = {"y": np.eye(3), "z": np.array([(1.0, 0, 0), (0, 0, 1), (0, -1, 0)])}
# What lies beside meshes, and is none. Any other file that we do not read is named.
_COMPANIONS = {".mtl", ".bin", ".tga", ".dds", ".sdf", ".binvox", ".config", ".pbtxt"}
_COMPANIONS |= {".txt", ".md", ".json", ".csv", ".pdf", ".html", ".xml", ".yaml", ".yml", ".toml"}


class ReadMesh(NamedTuple):
    model: Model
    sha256: str  # of all the files that it is made from
    warnings: list[str]

    @property
    def likeness(self) -> str:
        """Return a hash of its shape and its textures, which a copy shares whatever its comments, names or up axis."""
        corners = np.concatenate([part.points for part in self.model.parts])
        edges = np.abs(corners - np.roll(corners, 1, 1)).astype("<f4")
        textures = sorted(hashlib.sha256(part.texture.tobytes()).digest() for part in self.model.parts if part.texture)
        return hashlib.sha256(b"".join([np.sort(edges, axis=None).tobytes(), *textures])).hexdigest()


def read_mesh(
    path: Path, root: Path | None = None, up: str = "y", listings: dict[Path, Listing] | None = None
) -> ReadMesh:
    """Its other files may be anywhere under `root`, which is its own folder unless given.

    Meshes that are given the same `listings` search each folder once between them.
    """
    source = Source(path, root or path.parent, tuple(READERS), {} if listings is None else listings)
    try:
        with np.errstate(all="ignore"):
            parts = parts_of(list(READERS[path.suffix.lower()](source)), _TO_Y_UP[up], source)
    except BokehError as error:
        raise BokehError(f"{path}: {str(error).rstrip('.')}.") from error
    except MemoryError as error:
        raise BokehError(f"{path}: there is not enough memory to read it; decimate it, or free some.") from error
    except Exception as error:  # a damaged file leads a parser into any error
        raise BokehError(f"{path}: damaged ({describe(error)}); export it again, or move it away.") from error
    sha256 = hashlib.sha256(b"".join(sorted(source.hashes.values()))).hexdigest()
    return ReadMesh(Model.standing(parts), sha256, list(dict.fromkeys(source.warnings)))


def meshes_among(paths: list[Path]) -> list[Path]:
    """Return the meshes among a folder's files, and name the files of any kind that is not read."""
    others = [
        p for p in paths if p.suffix.lower() not in ("", *READERS, *_COMPANIONS) and not images.has_picture_suffix(p)
    ]
    for suffix, count in Counter(path.suffix.lower() for path in others).items():
        first = next(path for path in others if path.suffix.lower() == suffix)
        log.warning("%d %s files, such as %s, are left out; export a mesh as .glb or .obj", count, suffix, first)
    return [path for path in paths if path.suffix.lower() in READERS]
