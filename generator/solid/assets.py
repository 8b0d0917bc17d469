"""What solid scenes are made of: backdrops, and the mesh pack or a user's folder of meshes."""

from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path, PurePosixPath

import numpy as np

from bokehbench.base import files
from bokehbench.errors import BokehError
from bokehbench.generator import packs
from bokehbench.generator.assets import USERS_CREDIT, Asset, is_in_split, load_backgrounds, name_in, part_of
from bokehbench.generator.recipes import SolidRecipe, Split
from bokehbench.generator.solid.meshes import SUFFIXES, find_meshes, read_model
from bokehbench.generator.solid.model import Model


@dataclass(frozen=True)
class Mesh(Asset):
    member: str = ""  # if `path` is a zip
    rotation: str = ""
    metres: float = 0.0  # its longest side, if that is known


@dataclass(frozen=True)
class SolidAssets:
    """With no meshes, every object is a procedural shape."""

    backgrounds: tuple[Asset, ...]
    meshes: tuple[Mesh, ...]

    @property
    def all(self) -> tuple[Asset, ...]:
        return *self.backgrounds, *self.meshes

    @property
    def fingerprint(self) -> str:
        meshes = [(mesh.sha256, mesh.rotation, mesh.metres) for mesh in self.meshes]
        return files.digest([asset.sha256 for asset in self.backgrounds], meshes)


def load_solid_assets(recipe: SolidRecipe) -> SolidAssets:
    return SolidAssets(load_backgrounds(recipe.assets, recipe.split), load_meshes(recipe.meshes, recipe.split))


def load_meshes(source: str, split: Split) -> tuple[Mesh, ...]:
    if source == "builtin":
        return ()
    whole = "test" if split == "test" else "train"
    found = _pack(whole) if source == "meshes" else _user_folder(Path(source).absolute(), whole)
    if not (meshes := part_of(found, split)):
        raise BokehError(f"{source}: none of its meshes ({', '.join(SUFFIXES)}) falls in the {split} split; add more.")
    return meshes


def _pack(split: str) -> list[Mesh]:
    return [
        Mesh(
            item.name,
            item.cached,
            item.sha256,
            f"{item.credit}, {item.licence}",
            member=PurePosixPath(item.member).name,
            rotation=item.rotation,
            metres=item.metres,
        )
        for item in packs.cached_items("meshes", split=split)
    ]


def _user_folder(root: Path, split: str) -> list[Mesh]:
    """Every mesh is read now, so that all the faulty ones are named before any work."""
    if not root.is_dir():
        raise BokehError(f"--meshes {root}: no such folder; give builtin, meshes or a folder of OBJ or glTF files.")
    meshes, faults = [], []
    for path in find_meshes(root):
        try:
            meshes.append(Mesh(name_in(root, path), path, read_model(path)[1], USERS_CREDIT))
        except BokehError as error:
            faults.append(str(error))
    if faults:
        raise BokehError("\n".join(faults))
    return [mesh for mesh in meshes if is_in_split(mesh.sha256, split)]


@lru_cache(maxsize=32)
def load_model(mesh: Mesh) -> Model:
    rotation = np.array(mesh.rotation.split(), float).reshape(3, 3) if mesh.rotation else None
    return read_model(mesh.path, mesh.member, rotation)[0]
