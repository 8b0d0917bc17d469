"""What solid scenes are made of: backdrops, and the mesh pack or a user's folder of meshes."""

from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path, PurePosixPath

import numpy as np

from bokehbench.base.hashes import digest
from bokehbench.errors import BokehError, log
from bokehbench.generator import packs
from bokehbench.generator.assets import USERS_CREDIT, Asset, is_in_split, load_backgrounds, name_in, part_of
from bokehbench.generator.meshes import READER_VERSION, READERS, find_meshes, read_mesh
from bokehbench.generator.meshes.source import Listing
from bokehbench.generator.recipes import SolidRecipe
from bokehbench.generator.solid.model import Model
from bokehbench.generator.solid.pack_reader import read_pack_model

SCENE_TRIANGLES = 1_500_000  # of a user's meshes in one scene: three at the limit, and within a worker's memory
_SMALL_TRIANGLES, _MOST_WARNINGS = 25_000, 20


@dataclass(frozen=True)
class Mesh(Asset):
    member: str = ""  # if `path` is a zip
    rotation: str = ""
    metres: float = 0.0  # its longest side, if that is known
    root: Path | None = None  # of a user's mesh: the folder that it was found in, its up axis and its size
    up: str = "y"
    triangles: int = 0
    listings: dict[Path, Listing] = field(default_factory=dict, compare=False, repr=False)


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
        reader = [READER_VERSION] if any(mesh.root for mesh in self.meshes) else []
        return digest([asset.sha256 for asset in self.backgrounds], meshes, *reader)


def load_solid_assets(recipe: SolidRecipe) -> SolidAssets:
    return SolidAssets(load_backgrounds(recipe.assets, recipe.split), load_meshes(recipe))


def load_meshes(recipe: SolidRecipe) -> tuple[Mesh, ...]:
    source, split = recipe.meshes, recipe.split
    if source == "builtin":
        return ()
    whole = "test" if split == "test" else "train"
    found = _pack(whole) if source == "meshes" else _user_folder(Path(source).absolute(), whole, recipe.up)
    if not (meshes := part_of(found, split)):
        raise BokehError(f"{source}: none of its meshes ({', '.join(READERS)}) falls in the {split} split; add more.")
    if max(mesh.triangles for mesh in meshes) * recipe.objects[1] > SCENE_TRIANGLES:
        log.warning(
            "a scene holds at most %s triangles of your meshes, so some get fewer objects", f"{SCENE_TRIANGLES:,}"
        )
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


def _user_folder(root: Path, split: str, up: str) -> list[Mesh]:
    """Every mesh is read now, so that all the faulty ones are named before any work."""
    meshes, faults, warnings = [], [], list[str]()
    listings: dict[Path, Listing] = {}
    for path in find_meshes(root):
        try:
            model, sha256, own = read_mesh(path, root, up, listings)
        except BokehError as error:
            faults.append(str(error))
            continue
        meshes.append(
            Mesh(
                name_in(root, path),
                path,
                sha256,
                USERS_CREDIT,
                root=root,
                up=up,
                triangles=model.triangles,
                listings=listings,
            )
        )
        warnings += [f"{path}: {warning}" for warning in own]
    if faults:
        raise BokehError("\n".join(faults))
    for warning in warnings[:_MOST_WARNINGS]:
        log.warning("%s", warning)
    if len(warnings) > _MOST_WARNINGS:
        log.warning("and %d more warnings; `bokehbench assets preview` shows them all", len(warnings) - _MOST_WARNINGS)
    return [mesh for mesh in meshes if is_in_split(mesh.sha256, split)]


def load_model(mesh: Mesh) -> Model:
    return (_cached_large if mesh.triangles > _SMALL_TRIANGLES else _cached_small)(mesh)


def _read(mesh: Mesh) -> Model:
    if not mesh.root:
        return read_pack_model(
            mesh.path, mesh.member, np.array(mesh.rotation.split() or np.eye(3), float).reshape(3, 3)
        )
    model, sha256, _ = read_mesh(mesh.path, mesh.root, mesh.up, mesh.listings)
    if sha256 != mesh.sha256:
        raise BokehError(f"{mesh.path} was edited while this command ran; run it again.")
    return model


_cached_small, _cached_large = lru_cache(maxsize=128)(_read), lru_cache(maxsize=3)(_read)
