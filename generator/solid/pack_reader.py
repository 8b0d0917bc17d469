"""Reading the OBJ files of the mesh pack, through trimesh.

It must give the released test sets their pixels, so it stays as it is: trimesh fills a concave face in, for one.
A user's meshes go through `generator/meshes/`.
"""

import io
import posixpath
import warnings
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import trimesh
from PIL import Image

from bokehbench.generator.meshes.source import as_text
from bokehbench.generator.solid.model import GREY, Model, Part, creased, face_normals
from bokehbench.generator.solid.textures import as_rgba, is_opaque, within_limit


@dataclass
class _Members(trimesh.resolvers.Resolver):
    """The files of one mesh's zip, whose hash has been checked."""

    root: zipfile.Path

    def get(self, key: str) -> bytes:
        written = key.strip().strip('"').replace("\\", "/")
        # Exporters write their own machine's paths, and MTL lines may begin with options.
        guesses = written, unquote(written), posixpath.basename(written), written.rpartition(" ")[2]
        for name in map(posixpath.normpath, guesses):
            if (self.root / name).is_file():
                data = (self.root / name).read_bytes()
                return as_text(data).encode() if name.lower().endswith((".obj", ".mtl")) else data
        raise FileNotFoundError(key)

    def keys(self) -> list[str]:
        return [path.name for path in self.root.iterdir()]

    def write(self, name: str, data: object) -> None:
        raise PermissionError(name)

    def namespaced(self, namespace: str) -> "_Members":
        return self


def read_pack_model(archive: Path, member: str, rotation: np.ndarray) -> Model:
    members, parts, textures = _Members(zipfile.Path(archive)), [], dict[int, Image.Image | None]()
    with warnings.catch_warnings(action="ignore"):
        scene: Any = trimesh.load_scene(io.BytesIO(members.get(member)), "obj", members, process=False)
        placed = [(matrix, scene.geometry[name]) for matrix, name in map(scene.graph.get, scene.graph.nodes_geometry)]
        for matrix, mesh in (pair for pair in placed if len(getattr(pair[1], "faces", ()))):
            matrix = rotation @ matrix[:3]
            points = (mesh.vertices @ matrix[:, :3].T + matrix[:, 3])[mesh.faces]
            flat = face_normals(points)
            normals = creased((mesh.vertex_normals @ np.linalg.pinv(matrix[:, :3]))[mesh.faces], flat)
            material, uv = getattr(mesh.visual, "material", None), getattr(mesh.visual, "uv", None)
            if id(material) not in textures:
                textures[id(material)] = _texture(material, members)
            texture = textures[id(material)] if uv is not None else None
            if uv is not None:  # trimesh counts v from the bottom
                uv = np.nan_to_num(uv[:, :2] * (1, -1), posinf=0, neginf=0)[mesh.faces] + (0, 1) if texture else None
            if flat.any():
                parts.append(Part(points, normals, _colour(mesh, texture is not None), uv, texture))
    return Model.standing(parts)


def _colour(mesh: Any, textured: bool) -> np.ndarray:
    if (material := getattr(mesh.visual, "material", None)) is not None:
        return np.ones(3) if textured else material.diffuse[:3] / 255
    return mesh.visual.vertex_colors[mesh.faces, :3] / 255 if mesh.visual.kind == "vertex" else GREY


def _texture(material: Any, members: _Members) -> Image.Image | None:
    if (picture := getattr(material, "image", None)) is None:
        return None
    rgba = as_rgba(picture)
    if "map_d" in material.kwargs and is_opaque(rgba):
        matte = as_rgba(Image.open(io.BytesIO(members.get(" ".join(material.kwargs["map_d"])))))
        channel = matte.convert("L") if is_opaque(matte) else matte.getchannel("A")
        rgba.putalpha(channel.resize(rgba.size))
    return within_limit(rgba)
