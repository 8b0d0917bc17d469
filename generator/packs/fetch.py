"""Bringing a pack into the cache. Every item is checked by its hash, so any source will do."""

import os
import re
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import urlsplit

from bokehbench.base import files
from bokehbench.base.download import download
from bokehbench.base.folders import cache_dir
from bokehbench.base.hashes import digest
from bokehbench.base.names import slug
from bokehbench.errors import BokehError, describe, log, some
from bokehbench.generator import packs
from bokehbench.generator.packs import archives, debian

MIRROR = "BOKEHBENCH_DEBIAN_MIRROR"


def fetch(pack: str, source: str | None = None, ask: Callable[[], str] | None = None) -> int:
    """Fetch a pack, and return its size. `ask` gets a mirror from the user, when all else has failed."""
    with files.locked(cache_dir() / "downloads"):
        job = _Job(pack, packs.missing(pack))
        if source:
            job.take_from(source)
        else:
            if mirror := os.environ.get(MIRROR):
                job.take_from(mirror)
            if job.missing and debian.has_apt():
                job.take_from_apt()
                for mirror in debian.apt_mirrors():
                    job.take_from_mirror(mirror)
            if job.missing and ask:
                log.warning("%s", "\n".join([*job.faults[:1], f"A Debian mirror is needed. {debian.MIRROR_HELP}"]))
                job.faults.clear()
                job.take_from(ask().strip())
    if job.missing:
        tried = job.faults[:3] or ["this system has no apt"]
        lacking = some([item.name for item in job.missing], 2)
        remedy = f"Give --from, or {MIRROR}, a Debian mirror's URL or a saved pack. {debian.MIRROR_HELP}"
        raise BokehError("\n".join([f"the {pack} pack still lacks {lacking}: {'; '.join(tried)}.", remedy]))
    return len(packs.listing(pack))


@dataclass
class _Job:
    """A source that fails is noted, and the next is tried for what is still missing."""

    pack: str
    missing: list[packs.Item]
    faults: list[str] = field(default_factory=list)

    def take_from(self, source: str) -> None:
        if not self.missing:
            return
        if source.startswith("hf://"):
            self._try(lambda: _from_hub(source, self.pack))
        elif not source.startswith(("http://", "https://", "file:")):
            self._take_from_path(Path(source).expanduser())
        else:
            self._take_from_url(source)

    def _take_from_url(self, url: str) -> None:
        """Nothing in a URL says whether it is a saved pack or a mirror, so it is first requested as it was given."""
        before, parts = len(self.faults), urlsplit(url)
        if not self._try_url(url) and not (parts.query or re.search(r"\.(zip|deb)$", parts.path, re.IGNORECASE)):
            as_a_pack = self.faults[before:]
            del self.faults[before:]
            self.take_from_mirror(url)
            self.faults += as_a_pack

    def take_from_apt(self) -> None:
        for package, _ in self._packages():
            with tempfile.TemporaryDirectory() as scratch:
                self._try(lambda: debian.apt_download(package, Path(scratch)), package)  # noqa: B023 (called at once)

    def take_from_mirror(self, mirror: str) -> None:
        for package, version in self._packages():
            for path in debian.pool_paths(package, version):
                if self._try_url(f"{mirror.rstrip('/')}/{path}", package):
                    break
            else:
                return  # a mirror that lacks one package is not worth waiting for again

    def _take_from_path(self, path: Path) -> None:
        if not path.exists():
            raise BokehError(f"{path}: no such file or folder; a URL begins with http://, https:// or hf://.")
        if path.is_file() or (path / f"{self.pack}.zip").is_file():
            self._try(lambda: path if path.is_file() else path / f"{self.pack}.zip")
            return
        for package, version in self._packages():
            pool = [path / place for place in debian.pool_paths(package, version)]
            found = [deb for deb in (*pool, *sorted(path.glob(f"{package}_*.deb"))) if deb.is_file()]
            if not found:
                self.faults.append(f"{path} has no {pool[0].name}")
            any(self._try(deb.absolute, package) for deb in found)

    def _packages(self) -> Iterator[tuple[str, str]]:
        for package, version in sorted({(item.package, item.version) for item in self.missing}):
            log.info("fetching %s", package)
            yield package, version

    def _try_url(self, url: str, package: str | None = None) -> bool:
        path = cache_dir() / "downloads" / digest(url) / slug(url.rpartition("/")[2])

        def obtain() -> Path:
            download(url, path)
            return path

        taken = self._try(obtain, package)
        path.unlink(missing_ok=True)
        return taken

    def _try(self, obtain: Callable[[], Path], package: str | None = None) -> bool:
        """Return whether the file that `obtain` brings held all that was wanted of it."""
        wanted = [item for item in self.missing if package in (None, item.package)]
        try:
            archive = obtain()
            archives.take(archive, wanted)
        except BokehError as error:
            self.faults.append(str(error).rstrip("."))
            return False
        finally:
            self.missing = [item for item in self.missing if item not in wanted or not item.is_cached()]
        if lacking := [item.path for item in wanted if item in self.missing]:
            self.faults.append(f"in {archive.name}, {some(lacking, 1)} missing or altered")
        return not lacking


def _from_hub(source: str, pack: str) -> Path:
    """Fetch from hf://datasets/USER/REPO or hf://USER/REPO. The file's path follows, unless it is `<pack>.zip`."""
    from huggingface_hub import hf_hub_download

    match = re.fullmatch(r"hf://(datasets/)?([^/]+/[^/]+)/?(.*)", source)
    if not match:
        raise BokehError(f"{source}: give hf://datasets/USER/REPO")
    kind, name = "dataset" if match[1] else "model", match[3] or f"{pack}.zip"
    try:
        return Path(hf_hub_download(match[2], name, repo_type=kind))
    except Exception as error:  # the hub client has error types of its own
        raise BokehError(f"cannot fetch {name} from {source} ({describe(error)})") from error
