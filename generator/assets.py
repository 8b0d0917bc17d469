"""The pictures that scenes are made of: scikit-image's, the photo pack, or a user's folder."""

import unicodedata
from dataclasses import dataclass
from functools import lru_cache
from importlib.resources import files as package_files
from pathlib import Path

import numpy as np
from PIL import Image

from bokehbench import images
from bokehbench.base import files
from bokehbench.errors import BokehError, log
from bokehbench.generator import photo_pack
from bokehbench.generator.recipes import Split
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


@dataclass(frozen=True)
class Assets:
    """One split of a source, in the order of the content hashes. With no foregrounds, all mattes are procedural."""

    backgrounds: tuple[Asset, ...]
    foregrounds: tuple[Asset, ...]

    @property
    def fingerprint(self) -> str:
        groups = self.backgrounds, self.foregrounds
        return files.digest([[(asset.sha256, asset.premultiplied) for asset in group] for group in groups])


def load_assets(source: str, split: Split, premultiplied: bool = False) -> Assets:
    """`fit` and `validation` divide the train split between them."""
    whole = "test" if split == "test" else "train"
    if source == "builtin":
        groups = _builtin(whole), list[Asset]()
    elif source == "photos":
        groups = _pack("background", whole), _pack("foreground", whole)
    else:
        groups = _user_folder(Path(source).absolute(), whole, premultiplied)
    backgrounds, foregrounds = (_part(group, split) for group in groups)
    if not backgrounds or (not foregrounds and source != "builtin"):
        kind = "foregrounds" if backgrounds else "backgrounds"
        raise BokehError(f"{source}: no usable {kind} fall in the {split} split; add more pictures.")
    return Assets(backgrounds, foregrounds)


def _part(group: list[Asset], split: Split) -> tuple[Asset, ...]:
    unique = {asset.sha256: asset for asset in sorted(group, key=lambda asset: asset.name, reverse=True)}
    ordered = [unique[key] for key in sorted(unique)]
    if split in ("fit", "validation"):
        return tuple(a for i, a in enumerate(ordered) if (i % _HELD_OUT_EVERY == 0) == (split == "validation"))
    return tuple(ordered)


def _builtin(split: str) -> list[Asset]:
    folder = Path(str(package_files("skimage"))) / "data"
    return [Asset(name, folder / name, files.sha256(folder / name), by) for name, by in _BUILTIN[split].items()]


def _pack(kind: str, split: str) -> list[Asset]:
    photos = [photo for photo in photo_pack.photos() if (photo.kind, photo.split) == (kind, split)]
    for photo in photos:
        if not photo.is_cached():
            raise BokehError(f"the photo pack lacks {photo.path}; run `bokehbench assets fetch photos`.")
    return [Asset(p.path.removeprefix("usr/share/"), p.cached, p.sha256, f"{p.credit}, {p.licence}") for p in photos]


def _pictures(root: Path, *names: str) -> list[Path]:
    folders = [path for path in sorted(root.iterdir()) if path.name.lower() in names and path.is_dir()]
    if not folders:
        raise BokehError(f"{root}: has no {names[0]}/ (or {names[1]}/) folder; add one.")
    paths = (path for folder in folders for path in folder.rglob("*") if path.is_file())
    return sorted(p for p in paths if not files.is_clutter(p.relative_to(root)) and images.is_picture(p))


def _user_folder(root: Path, split: str, premultiplied: bool) -> tuple[list[Asset], list[Asset]]:
    if not root.is_dir():
        raise BokehError(f"--assets {root}: no such folder; give builtin, photos or a folder of pictures.")

    def in_split(paths: list[Path]) -> list[tuple[str, Path, str]]:
        hashed = [(unicodedata.normalize("NFC", p.relative_to(root).as_posix()), p, files.sha256(p)) for p in paths]
        return [row for row in hashed if (int(row[2][:8], 16) < _TEST_SHARE * 16**8) == (split == "test")]

    credit = "supplied by the maker of this dataset"
    backgrounds = [Asset(*row, credit) for row in in_split(_pictures(root, "backgrounds", "bg"))]
    paths = _pictures(root, "foregrounds", "fg")
    stems = {path.with_suffix("") for path in paths}
    mattes = {p.with_name(p.stem[:-6]): p for p in paths if p.stem[1:].lower().endswith("_alpha")}
    mattes = {stem: matte for stem, matte in mattes.items() if stem in stems}
    foregrounds = []
    for name, path, sha256 in in_split(sorted(set(paths) - set(mattes.values()))):
        matte = mattes.get(path.with_suffix(""))
        try:
            images.read_cutout(path, matte, premultiplied)
        except images.UnusableCutout as reason:
            log.warning("%s", reason)
            continue
        identity = sha256 + files.sha256(matte) if matte else sha256
        foregrounds.append(Asset(name, path, identity, credit, matte, premultiplied))
    return backgrounds, foregrounds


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
