"""Where a Debian package can be had: from apt, from the mirrors that apt knows, or from one that the user names."""

import shutil
import subprocess
import sys
from pathlib import Path

from bokehbench.errors import BokehError

MIRROR_HELP = (
    "Debian lists its mirrors at https://www.debian.org/mirror/list; once Debian 12 has left them, "
    "its archive serves it, as it does all old releases: https://www.debian.org/distrib/archive"
)
_SOURCE_PACKAGES = {
    "lomiri-wallpapers-16.04": "lomiri-wallpapers",
    "lomiri-wallpapers-20.04": "lomiri-wallpapers",
    "tuxpaint-stamps-default": "tuxpaint-stamps",
}


def has_apt() -> bool:
    return shutil.which("apt-get") is not None


def pool_paths(package: str, version: str) -> list[str]:
    """Return where mirrors of Debian and of Ubuntu keep the pinned file. Ubuntu takes many packages unchanged."""
    parent, name = _SOURCE_PACKAGES.get(package, package), f"{package}_{version.rpartition(':')[2]}_all.deb"
    return [f"pool/{component}/{parent[0]}/{parent}/{name}" for component in ("main", "universe")]


def apt_download(package: str, folder: Path) -> Path:
    """Download whatever version of a package the system offers. This needs no root."""
    options = ["-o", "Acquire::Retries=3", "-o", "Acquire::http::Timeout=30"]
    progress = sys.stderr if sys.stderr.isatty() else subprocess.DEVNULL
    done = subprocess.run(
        ["apt-get", *options, "download", package], cwd=folder, stdout=progress, stderr=subprocess.PIPE, text=True
    )
    found = sorted(folder.glob("*.deb"))
    if done.returncode or not found:
        reason = done.stderr.strip().rpartition("\n")[2]
        raise BokehError(f"apt-get cannot fetch {package} ({reason})")
    return found[0]


def apt_mirrors() -> list[str]:
    """Return the system's own mirrors, read without `apt-get update`.

    A host of Ubuntu often mirrors Debian beside it.
    """
    command = ["apt-get", "indextargets", "--no-release-info", "--format", "$(REPO_URI)"]
    listed = subprocess.run(command, capture_output=True, text=True).stdout.split()
    urls = [url.rstrip("/") for entry in dict.fromkeys(listed) for url in _expanded(entry)]
    urls.sort(key=lambda url: not url.endswith(("/debian", "/ubuntu")))  # vendors' repositories come last
    beside = [url.removesuffix("ubuntu") + "debian" for url in urls if url.endswith("/ubuntu")]
    return [url for url in dict.fromkeys(urls + beside) if url.startswith(("http://", "https://", "file:"))]


def _expanded(entry: str) -> list[str]:
    """A source may name a file that lists mirrors."""
    listing = Path(entry.removeprefix("mirror+file:"))
    if entry.startswith("mirror+file:") and listing.is_file():
        return [line.split()[0] for line in listing.read_text().splitlines() if line.strip()]
    return [entry]
