"""Asset packs: other people's files inside Debian packages. The project holds only their list, with hashes."""

import csv
import hashlib
from functools import cache
from pathlib import Path, PurePosixPath

from bokehbench.base import files
from bokehbench.base.folders import cache_dir
from bokehbench.base.hashes import sha256
from bokehbench.base.records import Record
from bokehbench.errors import BokehError

PACKS = ("photos", "meshes")


class Item(Record):
    """A line of `<pack>.csv`."""

    pack: str
    kind: str
    split: str
    package: str
    version: str
    path: str  # inside the package
    member: str = ""  # if `path` is a zip: a file in it. The item is that file's folder, as a zip of its own
    sha256: str
    licence: str
    credit: str
    width: int = 0  # of a picture
    height: int = 0
    metres: float = 0.0  # a model's longest side
    rotation: str = ""  # nine numbers, row by row, that stand a model upright

    @property
    def name(self) -> str:
        return self.member or self.path.removeprefix("usr/share/")

    @property
    def cached(self) -> Path:
        suffix = ".zip" if self.member else PurePosixPath(self.path).suffix
        return cache_dir() / self.pack / (self.sha256 + suffix)

    def is_cached(self) -> bool:
        return self.cached.is_file() and sha256(self.cached) == self.sha256

    def offer(self, content: bytes) -> None:
        """Cache the content if it is this item's. No name from an archive is ever written."""
        if hashlib.sha256(content).hexdigest() == self.sha256:
            files.write(self.cached, content)


@cache
def listing(pack: str) -> tuple[Item, ...]:
    with Path(__file__).with_name(f"{pack}.csv").open(encoding="utf-8", newline="") as file:
        return tuple(Item.model_validate(row | {"pack": pack}) for row in csv.DictReader(file))


def missing(pack: str) -> list[Item]:
    return [item for item in listing(pack) if not item.is_cached()]


def cached_items(pack: str, kind: str | None = None, split: str | None = None) -> list[Item]:
    items = [item for item in listing(pack) if kind in (None, item.kind) and split in (None, item.split)]
    for item in items:
        if not item.is_cached():
            raise BokehError(f"the {pack} pack lacks {item.name}; run `bokehbench assets fetch {pack}`.")
    return items
