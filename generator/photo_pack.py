"""The photo pack: pictures inside five Debian 12 packages, fetched and checked one by one."""

import csv
import hashlib
import io
import shutil
import subprocess
import tarfile
import tempfile
import urllib.request
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import BinaryIO

from bokehbench.base import files
from bokehbench.base.records import Record
from bokehbench.errors import BokehError, describe, log, some

_SOURCE_PACKAGES = {
    "lomiri-wallpapers-16.04": "lomiri-wallpapers",
    "lomiri-wallpapers-20.04": "lomiri-wallpapers",
    "tuxpaint-stamps-default": "tuxpaint-stamps",
}
_REMEDY = "pass --from with a Debian mirror's URL or a folder of .deb files"


class Photo(Record):
    kind: str
    split: str
    package: str
    version: str
    path: str
    width: int
    height: int
    sha256: str
    licence: str
    credit: str

    @property
    def cached(self) -> Path:
        return files.cache_dir() / "photos" / (self.sha256 + Path(self.path).suffix)

    def is_cached(self) -> bool:
        return self.cached.is_file() and files.sha256(self.cached) == self.sha256


@cache
def photos() -> tuple[Photo, ...]:
    with Path(__file__).with_name("photos.csv").open(encoding="utf-8", newline="") as file:
        return tuple(Photo.model_validate(row) for row in csv.DictReader(file))


def fetch(source: str | None = None) -> int:
    """Bring the missing pictures into the cache, through apt, a mirror or a folder. Returns the pack's size."""
    missing = [photo for photo in photos() if not photo.is_cached()]
    for package, version in sorted({(photo.package, photo.version) for photo in missing}):
        log.info("fetching %s %s", package, version)
        wanted = {photo.path: photo for photo in missing if photo.package == package}
        with tempfile.TemporaryDirectory() as scratch:
            _extract(_obtain(package, version, source, Path(scratch)), wanted)
    return len(photos())


def _obtain(package: str, version: str, source: str | None, scratch: Path) -> Path:
    name = f"{package}_{version.rpartition(':')[2]}_all.deb"
    if source is None:
        if not shutil.which("apt-get"):
            raise BokehError(f"this system has no apt-get; {_REMEDY}.")
        command = ["apt-get", "download", f"{package}={version}"]
        done = subprocess.run(command, cwd=scratch, capture_output=True, text=True)
        if done.returncode:
            reason = done.stderr.strip().rpartition("\n")[2]
            raise BokehError(f"apt-get cannot fetch {name} ({reason}); run `apt-get update`, or {_REMEDY}.")
    elif source.startswith(("http://", "https://")):
        parent = _SOURCE_PACKAGES.get(package, package)
        url = f"{source.rstrip('/')}/pool/main/{parent[0]}/{parent}/{name}"
        try:
            with urllib.request.urlopen(url, timeout=60) as response, (scratch / name).open("wb") as file:
                shutil.copyfileobj(response, file)
        except (OSError, ValueError) as error:
            raise BokehError(f"cannot fetch {url} ({describe(error)}); try another mirror.") from error
    else:
        scratch = Path(source)
    found = sorted(scratch.glob(f"{package}_*.deb"), key=lambda path: version.rpartition(":")[2] not in path.name)
    if not found:
        raise BokehError(f"{scratch}: has no {name}; put it there.")
    return found[0]


def _members(file: BinaryIO) -> Iterator[tuple[str, int]]:
    """Walk an `ar` archive, leaving the file at the start of each member's content."""
    if file.read(8) != b"!<arch>\n":
        raise ValueError("not an ar archive")
    while header := file.read(60):
        start, size = file.tell(), int(header[48:58])
        yield header[:16].decode().strip(), size
        file.seek(start + size + size % 2)


def _extract(deb: Path, wanted: dict[str, Photo]) -> None:
    """Copy the wanted pictures to names of our own making: no path from the archive is ever written."""
    try:
        with deb.open("rb") as file:
            size = next(size for name, size in _members(file) if name.startswith("data.tar"))
            files.check_member(deb, "data.tar", size, regular=True)
            with tarfile.open(fileobj=io.BytesIO(file.read(size))) as archive:
                for member in archive:
                    photo = wanted.get(member.name.removeprefix("./"))
                    if photo is None:
                        continue
                    files.check_member(deb, member.name, member.size, member.isreg())
                    stream = archive.extractfile(member)
                    content = stream.read() if stream else b""
                    if hashlib.sha256(content).hexdigest() == photo.sha256:
                        files.write(photo.cached, content)
                        del wanted[photo.path]
    except (BokehError, OSError):
        raise
    except Exception as error:  # tar and each decompressor have error types of their own
        raise BokehError(f"{deb}: damaged ({describe(error)}); fetch it again.") from error
    if wanted:
        raise BokehError(f"{deb}: {some(list(wanted), 2)} missing or altered; fetch Debian 12's version.")
