"""A mesh's own file and the files that it names. Nothing outside the user's folder is read."""

import hashlib
import io
import os
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath
from typing import NamedTuple
from urllib.parse import unquote

from PIL import Image

from bokehbench.base.folders import walk
from bokehbench.errors import BokehError
from bokehbench.generator.solid.textures import as_rgba, within_limit

MAX_TRIANGLES, MAX_BYTES = 500_000, 200 * 2**20
_CHUNK = 2**22


def check_count(triangles: int, at_least: bool = False) -> None:
    if triangles > MAX_TRIANGLES:
        count = f"{triangles:,} triangles{' or more' if at_least else ''}"
        raise BokehError(f"has {count}, over the limit of {MAX_TRIANGLES:,}; decimate it")


def as_text(data: bytes) -> str:
    """Older exporters write names and comments in their system's encoding. Those bytes are kept as they are."""
    return io.TextIOWrapper(io.BytesIO(data), "utf-8-sig", "surrogateescape").read()


def as_picture(data: bytes, name: str) -> Image.Image:
    try:
        return within_limit(as_rgba(Image.open(io.BytesIO(data))))
    except (OSError, SyntaxError, Image.DecompressionBombError) as error:
        raise BokehError(f"its texture {name} cannot be read ({type(error).__name__}); save it as PNG") from error


class Listing(NamedTuple):
    """The files under a folder."""

    by_name: dict[str, list[Path]]
    homes: set[str]  # its entries that are or hold a mesh

    @classmethod
    def of(cls, folder: Path, mesh_suffixes: tuple[str, ...]) -> "Listing":
        listing = cls({}, set())
        for path in walk(folder):
            listing.by_name.setdefault(path.name.casefold(), []).append(path)
            if path.suffix.lower() in mesh_suffixes:
                listing.homes.add(path.relative_to(folder).parts[0])
        return listing


@dataclass
class Source:
    path: Path
    root: Path
    mesh_suffixes: tuple[str, ...]
    listings: dict[Path, Listing]  # which the meshes of one folder share
    hashes: dict[Path, bytes] = field(default_factory=dict)  # of every file that was read
    warnings: list[str] = field(default_factory=list)

    def head(self, size: int) -> bytes:
        with self.path.open("rb") as file:
            return file.read(size)

    def count(self, *patterns: bytes) -> int:
        """Count some words in the mesh's file, without holding it.

        The result is a lower bound, and counting stops past the limit.
        """
        total = 0
        with self.path.open("rb") as file:
            while total <= MAX_TRIANGLES and (chunk := file.read(_CHUNK)):
                total += sum(map(chunk.count, patterns))
        return total

    def read(self, path: Path | None = None) -> bytes:
        path = path or self.path
        if (size := path.stat().st_size) > MAX_BYTES:
            raise BokehError(f"{path.name} is {size >> 20} MB, over the limit of {MAX_BYTES >> 20} MB; decimate it")
        data = path.read_bytes()
        self.hashes[path.resolve()] = hashlib.sha256(data).digest()
        return data

    def need(self, written: str, beside: Path | None = None) -> Path:
        if found := self.find(written, beside):
            return found
        raise BokehError(f"it needs {written!r}, which is not in {self.root}; copy that file beside it")

    def find(self, written: str, beside: Path | None = None) -> Path | None:
        """Look for a file by its written path, and then by its bare name, since exporters write their own paths."""
        name = written.strip().strip('"').replace("\\", "/")
        if "\0" in name or not name:
            return None
        spellings = list(dict.fromkeys([name, unquote(name)]))
        folders = dict.fromkeys([(beside or self.path).parent, self.path.parent, self.path.resolve().parent])
        names = [*spellings, *(PurePosixPath(one).name for one in spellings)]
        direct = (Path(os.path.normpath(folder / one)) for one in names for folder in folders)
        return next(filter(self._may_read, direct), None) or next(filter(self._may_read, self._nearby(names[-1])), None)

    def _may_read(self, path: Path) -> bool:
        """Return whether the mesh may read a file.

        A mesh that is a link may also read the folder that the link leads to.
        """
        try:
            allowed = self.root.resolve(), self.path.resolve().parent
            return any(map(path.resolve().is_relative_to, allowed)) and path.is_file()
        except (OSError, ValueError):  # no file could have such a name
            return False

    def _nearby(self, name: str) -> Iterator[Path]:
        """Find the one file of this name, in any case, under the nearest folder that has any.

        It must not be another mesh's.
        """
        for folder in (folder for folder in self.path.parents if folder.is_relative_to(self.root)):
            if folder not in self.listings:
                self.listings[folder] = Listing.of(folder, self.mesh_suffixes)
            listing = self.listings[folder]
            if found := listing.by_name.get(name.casefold()):
                own = [path for path in found if path.relative_to(folder).parts[0] not in listing.homes]
                if len(own) == 1:
                    yield own[0]
                return
