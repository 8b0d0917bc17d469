"""Keeping a long-lived worker's memory at what it uses."""

import ctypes
import sys


def release_memory() -> None:
    """Hand freed memory back to the system. glibc would keep the gaps that one large job leaves for the next."""
    if sys.platform == "linux" and hasattr(library := ctypes.CDLL(None), "malloc_trim"):
        library.malloc_trim(0)
