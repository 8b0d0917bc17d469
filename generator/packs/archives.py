"""Taking a pack's items out of a .deb file or a saved pack, and saving a pack as one zip."""

import io
import tarfile
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path, PurePosixPath
from typing import IO

import imagecodecs

from bokehbench.base import files
from bokehbench.base.members import MAX_MEMBER_BYTES, check_member, read_member
from bokehbench.errors import BokehError, describe
from bokehbench.generator import packs
from bokehbench.generator.packs import Item

_AR_MAGIC = b"!<arch>\n"


def take(archive: Path, wanted: Sequence[Item]) -> None:
    """Cache those of the items that the file holds unaltered."""
    try:
        with archive.open("rb") as file:
            is_deb = file.read(len(_AR_MAGIC)) == _AR_MAGIC
            (_take_from_deb if is_deb else _take_from_saved)(file, wanted)
    except (BokehError, OSError):
        raise
    except Exception as error:  # each container and decompressor has error types of its own
        raise BokehError(f"{archive.name}: damaged, or no .deb file or saved pack ({describe(error)})") from error


def _ar_members(file: IO[bytes]) -> Iterator[tuple[str, int]]:
    """List the members of an ar archive, and leave the file at the start of each one's content."""
    while header := file.read(60):
        start, size = file.tell(), int(header[48:58])
        yield header[:16].decode().strip(" /"), size
        file.seek(start + size + size % 2)


def _take_from_deb(file: IO[bytes], wanted: Sequence[Item]) -> None:
    name, size = next(member for member in _ar_members(file) if member[0].startswith("data.tar"))
    check_member(file.name, name, size, regular=True)
    data = file.read(size)
    if name.endswith(".zst"):  # Ubuntu's
        data = bytes(imagecodecs.zstd_decode(data, out=MAX_MEMBER_BYTES))
    with tarfile.open(fileobj=io.BytesIO(data)) as archive:
        for member in archive:
            items = [item for item in wanted if item.path == member.name.removeprefix("./")]
            if not (items and member.isreg()):
                continue
            check_member(file.name, member.name, member.size, regular=True)
            stream = archive.extractfile(member)
            content = stream.read() if stream else b""
            for item in items:
                item.offer(folder_of(content, item.member) if item.member else content)


def folder_of(library: bytes, member: str) -> bytes:
    """Return the folder that holds a member of a zip, as a zip whose bytes depend on its files alone."""
    folder, out = f"{PurePosixPath(member).parent}/", io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(library)) as source, zipfile.ZipFile(out, "w") as target:
        for name in sorted(source.namelist()):
            if name.startswith(folder) and not name.endswith("/"):
                target.writestr(_plain_entry(name.removeprefix(folder)), read_member(source, name))
    return out.getvalue()


def _plain_entry(name: str) -> zipfile.ZipInfo:
    entry = zipfile.ZipInfo(name)
    entry.create_system, entry.external_attr = 3, 0o100644 << 16
    return entry


def _take_from_saved(file: IO[bytes], wanted: Sequence[Item]) -> None:
    with zipfile.ZipFile(file) as archive:
        names = set(archive.namelist())
        for item in wanted:
            if item.cached.name in names:
                item.offer(read_member(archive, item.cached.name))


def save(pack: str, out: Path) -> None:
    """Write a zip of the items under their hashes, with their credits.

    It needs no version, since the list decides what counts.
    """
    items = packs.cached_items(pack)
    if out.exists() and not _is_saved_pack(out, pack):
        raise BokehError(f"{out} is there already, and is not this pack; give another --out.")
    credits = "".join(f"{item.cached.name}\t{item.name}\t{item.credit}\t{item.licence}\n" for item in items)
    with files.atomic(out) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(_plain_entry(f"{pack}-credits.tsv"), credits)
        for item in items:
            archive.writestr(_plain_entry(item.cached.name), item.cached.read_bytes(), zipfile.ZIP_DEFLATED, 1)


def _is_saved_pack(path: Path, pack: str) -> bool:
    return zipfile.is_zipfile(path) and zipfile.Path(path, f"{pack}-credits.tsv").exists()
