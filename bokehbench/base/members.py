"""Reading the members of archives that other people made."""

import re
import stat
import zipfile

from bokehbench.errors import BokehError

MAX_MEMBER_BYTES = 512 * 2**20


def check_member(archive: object, name: str, size: int, regular: bool) -> None:
    """Refuse an archive member that could point outside the archive or exhaust memory."""
    if not regular or re.match(r"[/\\]|[A-Za-z]:", name) or ".." in re.split(r"[/\\]", name):
        raise BokehError(f"{archive}: member {name!r} is a link or points outside; pack plain files only.")
    if size > MAX_MEMBER_BYTES:
        raise BokehError(
            f"{archive}: member {name!r} is {size >> 20} MB, over the limit of {MAX_MEMBER_BYTES >> 20} MB."
        )


def read_member(archive: zipfile.ZipFile, name: str) -> bytes:
    member = archive.getinfo(name)
    check_member(archive.filename or "an archive", name, member.file_size, not stat.S_ISLNK(member.external_attr >> 16))
    return archive.read(member)
