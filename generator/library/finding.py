"""Finding the backgrounds and the cut-outs in a folder, and each cut-out's matte, as libraries are published."""

import unicodedata
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, Self

from bokehbench import images
from bokehbench.base.folders import is_clutter, walk
from bokehbench.base.names import as_text
from bokehbench.errors import BokehError
from bokehbench.generator.library.splits import is_named_as_split

_BACKGROUNDS, _FOREGROUNDS = ("backgrounds", "bg"), ("foregrounds", "fg")
# Matting sets keep several files of one object, at paths that differ in one of these words. The earlier word is the
# better source: `fg` holds the object's own colour, where the edge of an `original` is mixed with its background.
_PHOTOS = ("rgb", "original", "original_image", "blurred_image", "image", "images", "img", "im")
_COLOURS = ("fg", "fgr", "foreground", "foregrounds", *_PHOTOS)
_MATTES = ("alpha", "alphas", "pha", "matte", "mattes", "mask", "masks", "gt")
_OTHERS = ("trimap", "trimaps", "bg", "bgr", "background", "facemask", "usr", "composite", "merged")
_WORDS = frozenset((*_COLOURS, *_MATTES, *_OTHERS))
_MATTE_SUFFIX = "_alpha"


class Found(NamedTuple):
    path: Path
    parts: tuple[str, ...]  # of the path, below the library's root
    matte: Path | None = None

    @classmethod
    def under(cls, root: Path, path: Path) -> Self:
        return cls(path, path.parts[len(root.parts) :])

    @property
    def name(self) -> str:
        return unicodedata.normalize("NFC", as_text("/".join(self.parts)))

    @property
    def folders(self) -> tuple[str, ...]:
        return self.parts[:-1]

    @property
    def role(self) -> str:
        """Return the name of its first folder that is not named as a split, in lower case."""
        return next((folder.lower() for folder in self.folders if not is_named_as_split(folder)), "")

    @property
    def clip(self) -> str:
        """Return the video that it is a frame of, as in VideoMatte240K's fgr/0007/00012.jpg, or an empty string."""
        is_frame = len(self.parts) > 2 and self.parts[-3].lower() == "fgr" and self.path.stem.isdigit()
        return self.parts[-2] if is_frame else ""


@dataclass(frozen=True)
class Library:
    """The picture files under a folder."""

    root: Path
    pictures: list[Found]

    @classmethod
    def open(cls, root: Path) -> Self:
        if not root.is_dir():
            raise BokehError(f"{root}: no such folder; give builtin, photos or a folder of pictures.")
        tops = [path for path in sorted(root.iterdir()) if path.is_dir() and not is_clutter(Path(path.name))]
        if any(top.name.lower() in (*_BACKGROUNDS, *_FOREGROUNDS) for top in tops):
            # Such a folder may hold much else, such as the sets that were made from it.
            wanted = [
                top for top in tops if top.name.lower() in (*_BACKGROUNDS, *_WORDS) or is_named_as_split(top.name)
            ]
        else:
            wanted = [root]
        paths = (path for folder in wanted for path in walk(folder) if images.is_picture(path))
        return cls(root, [Found.under(root, path) for path in paths])

    @property
    def has_backgrounds_folder(self) -> bool:
        return any(picture.role in _BACKGROUNDS for picture in self.pictures)

    def backgrounds(self) -> list[Found]:
        """Return the pictures under `backgrounds` or `bg`. With no such folder, return all but mattes and `fg`."""
        if named := [picture for picture in self.pictures if picture.role in _BACKGROUNDS]:
            return named
        return [picture._replace(matte=None) for picture in self._objects() if picture.role not in _FOREGROUNDS]

    def cutouts(self, *, named_only: bool) -> list[Found]:
        """Return the cut-outs, each with its matte if that is a file of its own.

        With `named_only`, the folder holds backgrounds too. Then a cut-out lies under `foregrounds` or `fg`, or has a
        matte.
        """
        return [
            picture
            for picture in self._objects()
            if picture.role not in _BACKGROUNDS and (picture.role in _FOREGROUNDS or picture.matte or not named_only)
        ]

    def _objects(self) -> list[Found]:
        """Return the pictures, where the several files of one object have become one, with its matte."""
        groups: dict[tuple[str, ...], dict[str, list[Found]]] = defaultdict(lambda: defaultdict(list))
        for picture in self.pictures:
            for pattern, word in _patterns(picture):
                groups[pattern][word].append(picture)
        matte_of: dict[tuple[str, ...], Path] = {}
        companions = set()
        for group in groups.values():
            if len(group) == 1:
                continue
            colours = next((group[word] for word in _COLOURS if word in group), None)
            mattes = next((group[word] for word in _MATTES if word in group), None)
            if not colours or not mattes:
                continue
            if len(mattes) > 1:
                raise BokehError(f"{mattes[0].path} and {mattes[1].path} are mattes of one picture; move one away.")
            matte_of |= {colour.parts: mattes[0].path for colour in colours}
            companions |= {file.parts for files in group.values() if files is not colours for file in files}
        kept = (picture for picture in self.pictures if picture.parts not in companions)
        return [Found(picture.path, picture.parts, matte_of.get(picture.parts)) for picture in kept]


def _patterns(picture: Found) -> Iterator[tuple[tuple[str, ...], str]]:
    """Yield each way to read a path as a pattern with one word left out, and that word. No suffix is part of either."""
    folders = picture.folders
    stem = unicodedata.normalize("NFC", picture.path.stem)
    has_suffix = stem[1:].lower().endswith(_MATTE_SUFFIX)
    bare = stem[: -len(_MATTE_SUFFIX)] if has_suffix else stem
    yield (*folders, bare, "/"), "alpha" if has_suffix else "rgb"
    if stem.lower() in _WORDS:
        yield (*folders, "/"), stem.lower()
    for depth, folder in enumerate(folders):
        if folder.lower() in _WORDS:
            is_matte = folder.lower() in _MATTES
            yield (*folders[:depth], "/", *folders[depth + 1 :], bare if is_matte else stem), folder.lower()
