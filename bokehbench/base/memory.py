"""Keeping a long-lived worker's memory at what it uses."""

import atexit
import ctypes
import gc
import sys
from functools import cache

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # glibc's numbers for them


def release_memory() -> None:
    """Hand freed memory back to the system. glibc would keep the gaps that one large job leaves for the next."""
    if sys.platform == "linux" and hasattr(library := ctypes.CDLL(None), "malloc_trim"):
        library.malloc_trim(0)


@cache
def collect_seldom() -> None:
    """Save a command a second of full garbage collections, which walk torch's modules as they load and at exit."""
    gc.set_threshold(*gc.get_threshold()[:2], 1000)
    atexit.register(gc.freeze)


def reuse_memory() -> None:
    """Have glibc keep freed pictures for the next ones, rather than fault their pages in afresh."""
    if sys.platform == "linux" and hasattr(library := ctypes.CDLL(None), "mallopt"):
        library.mallopt(_MMAP_THRESHOLD, 32 * 2**20)
        library.mallopt(_TRIM_THRESHOLD, 128 * 2**20)
