"""Which split each of a user's files belongs to.

A file's split depends only on the folders that it lies in and on its own content. So adding a file never moves another.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from pathlib import Path
from typing import NamedTuple, Protocol, TypeVar

from bokehbench.errors import BokehError, log, some
from bokehbench.generator.recipe_keys import FolderSplit, Split

_HELD_OUT_SHARE = 0.2  # of all files for test, and of the others for validation
_SPLIT_WORD = re.compile(
    r"(?<![a-z])(?:(?P<train>train(?:ing)?)|(?P<test>test(?:val|ing)?)|(?P<validation>val(?:id|idation)?))(?:set)?(?![a-z])"
)


class Place(IntEnum):
    """Where a file belongs. Between copies of one picture, the highest place decides."""

    DRAWN_FIT = 0
    DRAWN_VALIDATION = 1
    DRAWN_TEST = 2
    TRAIN_FIT = 3  # a folder says that it is for training, and its content says for which part of that
    TRAIN_VALIDATION = 4
    VALIDATION = 5  # in a library's own validation folder, which is no part of its training set
    TEST = 6

    @property
    def splits(self) -> tuple[Split, ...]:
        if self in (Place.DRAWN_FIT, Place.TRAIN_FIT):
            return "train", "fit"
        if self in (Place.DRAWN_VALIDATION, Place.TRAIN_VALIDATION):
            return "train", "validation"
        return ("validation",) if self is Place.VALIDATION else ("test",)

    @property
    def label(self) -> str:
        first, *others = self.splits
        return f"{first} split ({others[0]})" if others else f"{first} split"


class _Stated(NamedTuple):
    """What a folder's name says of the files under it."""

    place: Place
    has_validation_beside: bool = False


class Placed(Protocol):
    @property
    def name(self) -> str: ...

    @property
    def likeness(self) -> str:
        """Return a hash of the content that no change of metadata moves."""

    @property
    def place(self) -> Place: ...


AnyPlaced = TypeVar("AnyPlaced", bound=Placed)


def is_named_as_split(name: str) -> bool:
    return bool(_SPLIT_WORD.search(name.lower()))


def _stated_by(folder: Path) -> _Stated | None:
    """Return what a folder says, if it is `train` beside a held-out folder, or such a folder beside `train`.

    The names must be alike but for that word, as train2017 and val2017 are. A lone `train` may hold railway trains.
    """
    own = _SPLIT_WORD.search(folder.name.lower())
    if not own:
        return None
    pattern = _SPLIT_WORD.sub("*", folder.name.lower(), 1)
    kinds = set()
    for other in folder.parent.iterdir():
        word = _SPLIT_WORD.search(other.name.lower())
        if word and _SPLIT_WORD.sub("*", other.name.lower(), 1) == pattern and other.is_dir():
            kinds.add(word.lastgroup)
    if "train" not in kinds or len(kinds) == 1:
        return None
    if own.lastgroup == "train":
        return _Stated(Place.TRAIN_FIT, has_validation_beside=len(kinds) == 3)
    # A library with one held-out folder reports its results on that one, whatever it is called.
    return _Stated(Place.VALIDATION if own.lastgroup == "validation" and "test" in kinds else Place.TEST)


@dataclass(frozen=True)
class Splitter:
    """Gives the files under one folder their places."""

    root: Path
    folder_split: FolderSplit = "auto"
    _known: dict[tuple[str, ...], _Stated | None] = field(default_factory=dict)

    def place(self, folders: tuple[str, ...], key: str) -> Place:
        """Return the place of a file, given the folders between the root and it, and a SHA-256 of its content."""
        is_test = int(key[:8], 16) < _HELD_OUT_SHARE * 16**8
        is_validation = int(key[8:16], 16) < _HELD_OUT_SHARE * 16**8
        stated = self._stated_within(folders) or self._stated_for_root()
        if stated is None:
            return Place.DRAWN_TEST if is_test else Place.DRAWN_VALIDATION if is_validation else Place.DRAWN_FIT
        if stated.place is Place.TRAIN_FIT and is_validation and not stated.has_validation_beside:
            return Place.TRAIN_VALIDATION
        return stated.place

    def _stated_within(self, folders: tuple[str, ...]) -> _Stated | None:
        if not folders:
            return None
        if folders not in self._known:
            found = self._stated_within(folders[:-1]), _stated_by(self.root.joinpath(*folders))
            self._known[folders] = max(filter(None, found), default=None)
        return self._known[folders]

    def _stated_for_root(self) -> _Stated | None:
        """The user may have named one part of a library, such as BG-20k/testval or P3M-10k/validation/P3M-500-P."""
        if self.folder_split != "auto":
            return _Stated(Place.TEST if self.folder_split == "test" else Place.TRAIN_FIT)
        if () not in self._known:
            self._known[()] = _stated_by(self.root) or _stated_by(self.root.parent)
        return self._known[()]


def without_leaks(found: Sequence[AnyPlaced]) -> list[AnyPlaced]:
    """Where copies of one picture lie in different splits, keep only those with the highest place."""
    highest: dict[str, Place] = {}
    for file in found:
        highest[file.likeness] = max(file.place, highest.get(file.likeness, file.place))
    copies = [file.name for file in found if file.place.splits != highest[file.likeness].splits]
    if copies:
        log.warning("%s: left out, because the library holds a copy in another split", some(copies, 3))
    return [file for file in found if file.place.splits == highest[file.likeness].splits]


def in_split(found: Sequence[AnyPlaced], split: Split, root: Path, what: str) -> list[AnyPlaced]:
    """Return the files of one split. There must be at least one."""
    chosen = [file for file in without_leaks(found) if split in file.place.splits]
    if chosen:
        return chosen
    if not found:
        raise BokehError(f"{root}: holds no usable {what}; check the path, or add some.")
    problem = f"{root}: none of its {len(found)} {what} is in the {split} split"
    if split in ("fit", "validation") and any("train" in file.place.splits for file in found):
        raise BokehError(f"{problem}, since each one's hash decides whether it is for fitting or validation; add more.")
    if all(file.place >= Place.TRAIN_FIT for file in found):
        use = "testing" if split != "test" else "training"
        raise BokehError(f"{problem}, since the folders' names or --folder-split keep them for {use}; give others.")
    side = "test" if split == "test" else "train"
    raise BokehError(f"{problem}, since each one's hash decides its split; add more, or give --folder-split {side}.")
