"""Finding the files of a folder by their stems, whatever their case or suffix."""

import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

from bokehbench.base.folders import walk
from bokehbench.base.names import as_text
from bokehbench.errors import BokehError, some
from bokehbench.images.decode import has_picture_suffix


def folded(name: str) -> str:
    return unicodedata.normalize("NFC", as_text(name)).casefold()


@dataclass(frozen=True)
class Stems:
    folder: Path
    paths: dict[str, list[Path]]

    @classmethod
    def under(cls, folder: Path) -> "Stems":
        if not folder.is_dir():
            raise BokehError(f"{folder}: no such folder; check the path.")
        paths = dict[str, list[Path]]()
        for path in walk(folder.resolve()):
            if has_picture_suffix(path):
                paths.setdefault(folded(path.stem), []).append(path)
        return cls(folder.resolve(), paths)

    def _named(self, name: str) -> list[Path]:
        """Return the files of this stem. A name with a slash, such as a/sharp, gives the file's folder too."""
        found = self.paths.get(folded(name.rpartition("/")[2]), [])
        if "/" not in name:
            return found
        wanted = folded(PurePosixPath(name).parent.as_posix())
        return [path for path in found if folded(path.parent.relative_to(self.folder).as_posix()) == wanted]

    def find(self, name: str) -> Path | None:
        found = self._named(name)
        if len(found) > 1:
            raise BokehError(f"{found[0]} and {found[1]} have one stem; move one of them away.")
        return found[0] if found else None

    def naming(self, scenes: Sequence[Sequence[str]]) -> int:
        """Return which of the scenes' names the files go by, which is the first that fits the most files."""
        counts = [sum(bool(self._named(name)) for name in names) for names in zip(*scenes)]
        return counts.index(max(counts)) if counts else 0

    def require(self, scenes: Sequence[Sequence[str]], what: str) -> list[Path]:
        """Return a file for each scene, which is given by the names that it goes by."""
        naming = self.naming(scenes)
        found = [self.find(names[naming]) for names in scenes]
        if lacking := [names[naming] for names, path in zip(scenes, found) if path is None]:
            raise BokehError(f"{self.folder}: has no {what} for {some(lacking)}; add it, named as in {lacking[0]}.png.")
        return [path for path in found if path]
