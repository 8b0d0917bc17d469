"""Reading OBJ and glTF files through trimesh, which sees only the files in the mesh's own folder or archive."""

import hashlib
import io
import math
import posixpath
import warnings
import zipfile
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath
from typing import Any
from urllib.parse import unquote

import numpy as np
import trimesh
from PIL import Image

from bokehbench.base import files
from bokehbench.base.records import decode_text
from bokehbench.errors import BokehError, describe
from bokehbench.generator.solid.model import Model, Part, face_normals
from bokehbench.images.decoded import MAX_PIXELS

SUFFIXES = (".obj", ".gltf", ".glb")
MAX_TRIANGLES, MAX_BYTES = 500_000, 200 * 2**20
_TEXTURE_PX = 1024
_CREASE = math.cos(math.radians(50))  # a corner's normal that leans further from its face's is of another face
_GREY = np.full(3, 0.7)


@dataclass
class _Neighbours(trimesh.resolvers.Resolver):
    """trimesh passes over whatever it cannot read, so faults are kept to be raised afterwards."""

    root: Path | zipfile.Path
    served: dict[str, bytes] = field(default_factory=dict)
    faults: list[str] = field(default_factory=list)

    def get(self, key: str) -> bytes:
        written = key.strip().strip('"').replace("\\", "/")
        # Exporters write their own machine's paths, and MTL lines may begin with options.
        guesses = written, unquote(written), posixpath.basename(written), written.rpartition(" ")[2]
        for name in filter(self._holds, map(posixpath.normpath, guesses)):
            self.served[name] = self._read(name)
            if not name.lower().endswith((*SUFFIXES, ".mtl", ".bin", ".buffer", ".dat")):
                self._check_picture(name)
            return _as_utf8(self.served[name], name) if name.lower().endswith(".mtl") else self.served[name]
        self.faults.append(f"it needs {key.strip()!r}, which is not in its own folder; copy that file beside it")
        raise FileNotFoundError(key)

    def _check_picture(self, name: str) -> None:
        try:
            Image.open(io.BytesIO(self.served[name]))
        except (OSError, Image.DecompressionBombError) as error:
            self.faults.append(f"its texture {name} cannot be read ({type(error).__name__}); save it as PNG")

    def _holds(self, name: str) -> bool:
        if PurePosixPath(name).is_absolute() or ".." in PurePosixPath(name).parts or "\0" in name:
            return False
        if isinstance(self.root, Path) and not (self.root / name).resolve().is_relative_to(self.root.resolve()):
            return False
        return (self.root / name).is_file()

    def _read(self, name: str) -> bytes:
        path = self.root / name
        size = path.stat().st_size if isinstance(path, Path) else path.root.getinfo(path.at).file_size
        if size > MAX_BYTES:
            self.faults.append(f"{name} is {size >> 20} MB, over the limit of {MAX_BYTES >> 20} MB; simplify it")
            raise OSError(name)
        return path.read_bytes()

    def keys(self) -> list[str]:
        return list(self.served)

    def write(self, name: str, data: object) -> None:
        raise PermissionError(name)

    def namespaced(self, namespace: str) -> "_Neighbours":
        return self


def _as_utf8(data: bytes, name: str) -> bytes:
    try:
        return decode_text(data, name).encode()
    except BokehError:  # older exporters write their names and comments in Latin-1
        return data.decode("latin-1").encode()


def read_model(path: Path, member: str = "", rotation: np.ndarray | None = None) -> tuple[Model, str]:
    """The model, and a SHA-256 of all the files that it is made from. With `member`, `path` is a zip."""
    name = member or path.name
    # A mesh that is a link has its own folder where the link leads.
    neighbours = _Neighbours(zipfile.Path(path) if member else path.resolve().parent)
    try:
        data, kind = neighbours.get(member or path.resolve().name), PurePosixPath(name).suffix[1:].lower()
        with warnings.catch_warnings(action="ignore"):
            stream = io.BytesIO(data if kind == "glb" else _as_utf8(data, name))
            parts = _parts(trimesh.load_scene(stream, kind, neighbours, process=False), neighbours, rotation)
    except BokehError as error:
        neighbours.faults.append(str(error))
    except Exception as error:  # trimesh and Pillow raise whatever a damaged file leads them into
        neighbours.faults.append(f"damaged ({describe(error)}); export it again, or move it away")
    if neighbours.faults:
        raise BokehError(f"{member or path}: {neighbours.faults[0]}.")
    hashes = sorted(hashlib.sha256(content).digest() for content in neighbours.served.values())
    return Model.standing(parts), hashlib.sha256(b"".join(hashes)).hexdigest()


def _parts(scene: Any, neighbours: _Neighbours, rotation: np.ndarray | None) -> list[Part]:
    placed = [(matrix, scene.geometry[name]) for matrix, name in map(scene.graph.get, scene.graph.nodes_geometry)]
    placed = [(matrix, mesh) for matrix, mesh in placed if len(getattr(mesh, "faces", ()))]
    if (count := sum(len(mesh.faces) for _, mesh in placed)) > MAX_TRIANGLES:
        raise BokehError(f"has {count:,} triangles, over the limit of {MAX_TRIANGLES:,}; decimate it")
    parts, textures = [], dict[int, Image.Image | None]()
    for matrix, mesh in placed:
        matrix = (np.eye(3) if rotation is None else rotation) @ matrix[:3]
        points = (mesh.vertices @ matrix[:, :3].T + matrix[:, 3])[mesh.faces]
        if not np.isfinite(points).all():
            raise BokehError("has a vertex that is not a number; export it again")
        flat, smooth = face_normals(points), (mesh.vertex_normals @ np.linalg.pinv(matrix[:, :3]))[mesh.faces]
        smooth = smooth / np.linalg.norm(smooth, axis=2, keepdims=True).clip(min=1e-30)
        agreement = (smooth * flat).sum(2, keepdims=True)
        normals = np.where(np.abs(agreement) > _CREASE, smooth * np.sign(agreement), flat)
        material, uv = getattr(mesh.visual, "material", None), getattr(mesh.visual, "uv", None)
        if id(material) not in textures:
            textures[id(material)] = _texture(material, neighbours)
        texture = textures[id(material)] if uv is not None else None
        if uv is not None:  # trimesh counts v from the bottom
            uv = np.nan_to_num(uv[:, :2] * (1, -1), posinf=0, neginf=0)[mesh.faces] + (0, 1) if texture else None
        if flat.any():
            parts.append(Part(points, normals.astype(np.float32), _colour(mesh, texture is not None), uv, texture))
    if not parts:
        raise BokehError("holds no triangle; export it again with its faces, or move it away")
    return parts


def _colour(mesh: Any, textured: bool) -> np.ndarray:
    material = getattr(mesh.visual, "material", None)
    if isinstance(material, trimesh.visual.material.PBRMaterial):  # glTF's factor is linear, and tints its texture
        return np.ones(3) if material.baseColorFactor is None else (material.baseColorFactor[:3] / 255) ** (1 / 2.2)
    if material is not None:
        return np.ones(3) if textured else material.diffuse[:3] / 255
    return mesh.visual.vertex_colors[mesh.faces, :3] / 255 if mesh.visual.kind == "vertex" else _GREY


def _texture(material: Any, neighbours: _Neighbours) -> Image.Image | None:
    is_gltf = isinstance(material, trimesh.visual.material.PBRMaterial)
    picture = material.baseColorTexture if is_gltf else getattr(material, "image", None)
    if picture is None:
        return None
    rgba = _rgba(picture)
    if is_gltf and material.alphaMode in (None, "OPAQUE"):
        rgba.putalpha(255)
    elif not is_gltf and "map_d" in material.kwargs and _is_opaque(rgba):
        matte = _rgba(Image.open(io.BytesIO(neighbours.get(" ".join(material.kwargs["map_d"])))))
        channel = matte.convert("L") if _is_opaque(matte) else matte.getchannel("A")
        rgba.putalpha(channel.resize(rgba.size))
    return shrunk(rgba, math.ceil(max(rgba.size) / _TEXTURE_PX))


def _is_opaque(rgba: Image.Image) -> bool:
    return rgba.getchannel("A").getextrema() == (255, 255)


def _rgba(picture: Image.Image) -> Image.Image:
    if picture.width * picture.height > MAX_PIXELS:
        raise BokehError(f"has a texture over the limit of {MAX_PIXELS // 10**6} megapixels; shrink it")
    if picture.mode.startswith("I"):  # `convert` would turn 16-bit grey white
        picture = Image.fromarray((np.asarray(picture) >> 8).astype(np.uint8))
    return picture.convert("RGBA")


def shrunk(texture: Image.Image, factor: int) -> Image.Image:
    """Each band apart, so that clear texels keep their colour for bilinear sampling to blend in."""
    size = max(1, texture.width // factor), max(1, texture.height // factor)
    return Image.merge("RGBA", [band.resize(size, Image.Resampling.BOX) for band in texture.split()])


def find_meshes(root: Path) -> list[Path]:
    return [path for path in files.walk(root) if path.suffix.lower() in SUFFIXES]
