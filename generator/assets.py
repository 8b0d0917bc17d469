"""The pictures that scenes are made of: scikit-image's, the photo pack, or a user's folder."""

import unicodedata
from dataclasses import dataclass, replace
from functools import lru_cache
from importlib.resources import files as package_files
from pathlib import Path
from typing import TypeVar

import numpy as np
from PIL import Image

from bokehbench import images
from bokehbench.base.folders import walk
from bokehbench.base.hashes import digest, sha256
from bokehbench.errors import BokehError, log, some
from bokehbench.generator import packs
from bokehbench.generator.recipes import Split
from bokehbench.images.colour import looks_premultiplied
from bokehbench.images.encode import to_unit

_BUILTIN = {
    "test": {
        "astronaut.png": "NASA, public domain",
        "chelsea.png": "Stefan van der Walt, CC0",
        "coffee.png": "Rachel Michetti, CC0",
        "rocket.jpg": "SpaceX, public domain",
    },
    "train": {
        "brick.png": "CC0Textures, CC0",
        "grass.png": "linolafett, CC0",
        "gravel.png": "CC0Textures, CC0",
        "hubble_deep_field.jpg": "NASA, public domain",
        "ihc.png": "Center for Microscopy and Molecular Imaging, no known restrictions",
        "retina.jpg": "Mikael Häggström, CC0",
    },
}
USERS_CREDIT = "supplied by the maker of this dataset"
_HELD_OUT_EVERY = 5
_TEST_SHARE = 0.2


@dataclass(frozen=True)
class Asset:
    name: str
    path: Path
    sha256: str
    credit: str
    matte: Path | None = None
    premultiplied: bool = False


AnyAsset = TypeVar("AnyAsset", bound=Asset)


@dataclass(frozen=True)
class Assets:
    """One split of a source, in the order of the content hashes. With no foregrounds, all mattes are procedural."""

    backgrounds: tuple[Asset, ...]
    foregrounds: tuple[Asset, ...]

    @property
    def all(self) -> tuple[Asset, ...]:
        return *self.backgrounds, *self.foregrounds

    @property
    def fingerprint(self) -> str:
        groups = self.backgrounds, self.foregrounds
        return digest([[(asset.sha256, asset.premultiplied) for asset in group] for group in groups])


def load_assets(source: str, split: Split, premultiplied: bool | None = None) -> Assets:
    backgrounds, whole = load_backgrounds(source, split), "test" if split == "test" else "train"
    if source == "builtin":
        return Assets(backgrounds, ())
    if source == "photos":
        found = _pack("foreground", whole)
    else:
        found = _user_cutouts(Path(source).absolute(), whole, premultiplied)
    return Assets(backgrounds, _some(part_of(found, split), "foregrounds", source, split))


def load_backgrounds(source: str, split: Split) -> tuple[Asset, ...]:
    whole, root = "test" if split == "test" else "train", Path(source).absolute()
    if source == "builtin":
        found = _builtin(whole)
    elif source == "photos":
        found = _pack("background", whole)
    else:
        found = _in_split(root, _pictures(root, "backgrounds", "bg"), whole)
    return _some(part_of(found, split), "backgrounds", source, split)


def _some(assets: tuple[Asset, ...], kind: str, source: str, split: Split) -> tuple[Asset, ...]:
    if not assets:
        raise BokehError(f"{source}: no usable {kind} fall in the {split} split; add more pictures.")
    return assets


def part_of(group: list[AnyAsset], split: Split) -> tuple[AnyAsset, ...]:
    """In the order of the content hashes. `fit` and `validation` divide the train split between them."""
    unique = {asset.sha256: asset for asset in sorted(group, key=lambda asset: asset.name, reverse=True)}
    ordered = [unique[key] for key in sorted(unique)]
    if split in ("fit", "validation"):
        return tuple(a for i, a in enumerate(ordered) if (i % _HELD_OUT_EVERY == 0) == (split == "validation"))
    return tuple(ordered)


def _builtin(split: str) -> list[Asset]:
    folder = Path(str(package_files("skimage"))) / "data"
    return [Asset(name, folder / name, sha256(folder / name), by) for name, by in _BUILTIN[split].items()]


def _pack(kind: str, split: str) -> list[Asset]:
    photos = packs.cached_items("photos", kind, split)
    return [Asset(photo.name, photo.cached, photo.sha256, f"{photo.credit}, {photo.licence}") for photo in photos]


def _pictures(root: Path, *names: str) -> list[Path]:
    if not root.is_dir():
        raise BokehError(f"--assets {root}: no such folder; give builtin, photos or a folder of pictures.")
    folders = [path for path in sorted(root.iterdir()) if path.name.lower() in names and path.is_dir()]
    if not folders:
        raise BokehError(f"{root}: has no {names[0]}/ (or {names[1]}/) folder; add one.")
    return sorted(path for folder in folders for path in walk(folder) if images.is_picture(path))


def name_in(root: Path, path: Path) -> str:
    return unicodedata.normalize("NFC", path.relative_to(root).as_posix())


def is_in_split(sha256: str, split: str) -> bool:
    """A user's files are divided between `train` and `test` by their content."""
    return (int(sha256[:8], 16) < _TEST_SHARE * 16**8) == (split == "test")


def _in_split(root: Path, paths: list[Path], split: str) -> list[Asset]:
    found = (Asset(name_in(root, path), path, sha256(path), USERS_CREDIT) for path in paths)
    return [asset for asset in found if is_in_split(asset.sha256, split)]


def _user_cutouts(root: Path, split: str, premultiplied: bool | None) -> list[Asset]:
    """Unless `premultiplied` says, each is judged by its soft edge."""
    paths = _pictures(root, "foregrounds", "fg")
    stems = {path.with_suffix("") for path in paths}
    mattes = {p.with_name(p.stem[:-6]): p for p in paths if p.stem[1:].lower().endswith("_alpha")}
    mattes = {stem: matte for stem, matte in mattes.items() if stem in stems}
    cutouts, found = [], []
    for asset in _in_split(root, sorted(set(paths) - set(mattes.values())), split):
        matte = mattes.get(asset.path.with_suffix(""))
        try:
            rgba = images.read_cutout(asset.path, matte, bool(premultiplied))
        except images.UnusableCutout as reason:
            log.warning("%s", reason)
            continue
        divides = bool(premultiplied)
        if premultiplied is None and (divides := looks_premultiplied(rgba)):
            found.append(asset.name)
        identity = asset.sha256 + sha256(matte) if matte else asset.sha256
        cutouts.append(replace(asset, sha256=identity, matte=matte, premultiplied=divides))
    if found:
        log.info("%s: premultiplied, so divided by alpha; --straight takes the colour as it is", some(found, 3))
    return cutouts


@lru_cache(maxsize=24)
def background(asset: Asset, short_side: int) -> Image.Image:
    """The picture, shrunk if its short side is longer than `short_side`."""
    samples = images.read_pixels(asset.path).samples[..., :3]
    if samples.dtype != np.uint8:
        samples = np.rint(to_unit(samples) * 255).astype(np.uint8)
    picture = Image.fromarray(samples)
    return _shrunk(picture, short_side / min(picture.size))


@lru_cache(maxsize=128)
def cutout(asset: Asset, long_side: int) -> Image.Image:
    """The cut-out without its clear margin, premultiplied so that resampling adds no fringe."""
    picture = Image.fromarray(images.read_cutout(asset.path, asset.matte, asset.premultiplied))
    picture = picture.crop(picture.getbbox()).convert("RGBa")
    return _shrunk(picture, long_side / max(picture.size))


def _shrunk(picture: Image.Image, scale: float) -> Image.Image:
    if scale >= 1:
        return picture
    size = max(1, round(picture.width * scale)), max(1, round(picture.height * scale))
    return picture.resize(size, Image.Resampling.LANCZOS)
