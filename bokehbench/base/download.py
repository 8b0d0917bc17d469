"""Fetching one file: with progress, a time-out and retries, going on from where an earlier try was cut off."""

import errno
import http.client
import ssl
import time
import urllib.request
from pathlib import Path

from bokehbench.base.progress import meter
from bokehbench.errors import BokehError, describe, log

TIMEOUT_SECONDS, PAUSE_SECONDS = 30.0, 1.0
_TRIES = 4  # in a row that bring nothing new
_CHUNK = 2**16
_OF_THE_DISK = (
    errno.ENOSPC,
    errno.EDQUOT,
    errno.EFBIG,
    errno.EROFS,
    errno.EACCES,
    errno.EIO,
)  # the rest are the line's
_WORTH_RETRYING = (408, 416, 429, 500, 502, 503, 504)


def download(url: str, path: Path) -> None:
    """Download a file, which appears at `path` only when whole.

    The caller checks its content, and keeps other runs away.
    """
    partial = path.with_name(path.name + ".part")
    path.parent.mkdir(parents=True, exist_ok=True)
    partial.touch()
    failures, most = 0, partial.stat().st_size
    while not path.exists():
        try:
            _append(url, partial)
            partial.replace(path)
        except (OSError, http.client.HTTPException, ValueError) as error:
            if getattr(error, "errno", None) in _OF_THE_DISK and not isinstance(error, ssl.SSLError):
                raise
            status = getattr(error, "code", None)
            if status == 416:  # what we hold is not the start of this file
                partial.write_bytes(b"")
            failures = 1 if partial.stat().st_size > most else failures + 1
            most = max(most, partial.stat().st_size)
            hopeless = status not in (None, *_WORTH_RETRYING) or not url.startswith("http")
            if hopeless or failures == _TRIES:
                if not most:
                    partial.unlink()
                raise BokehError(f"cannot fetch {url} ({describe(error)})") from error
            log.info("%s: %s; trying again", url, describe(error))
            time.sleep(PAUSE_SECONDS * 2 ** (failures - 1))


def _append(url: str, partial: Path) -> None:
    held = partial.stat().st_size
    request = urllib.request.Request(url, headers={"Range": f"bytes={held}-"} if held else {})
    with urllib.request.urlopen(request, timeout=TIMEOUT_SECONDS) as response:
        held = held if response.status == 206 else 0  # some servers can only send the whole
        length = response.headers.get("Content-Length")
        total = held + int(length) if length else None
        name = url.rpartition("/")[2]
        with partial.open("ab" if held else "wb") as file, meter(name, total, held, in_bytes=True) as report:
            while chunk := response.read1(_CHUNK):
                held += file.write(chunk)
                report(held)
    if total is not None and held < total:
        raise ConnectionError(f"cut off after {held} of {total} bytes")
