"""The error that users see, and the phrases that go into it."""

import difflib
import logging
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from typing import Any

log = logging.getLogger("bokehbench")


class BokehError(ValueError):
    """A mistake that the user can mend. The message names the cause and the remedy."""


@contextmanager
def quietly() -> Iterator[None]:
    """For a dry run of something whose warnings will come again."""
    level = log.level
    log.setLevel(logging.ERROR)
    try:
        yield
    finally:
        log.setLevel(level)


def nearest(word: str, valid: Iterable[str]) -> str:
    """Suggest the valid word that is closest to a wrong one."""
    words = {one.casefold(): one for one in valid}
    return f"did you mean '{words[difflib.get_close_matches(word.casefold(), words, n=1, cutoff=0)[0]]}'?"


def some(names: Sequence[object], most: int = 5) -> str:
    """List names without flooding the terminal."""
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(map(str, names[:most])) + rest


def _is_gpu_full(error: BaseException) -> bool:
    """torch, the CUDA driver and a Mac each raise a RuntimeError of their own."""
    return isinstance(error, RuntimeError) and "out of memory" in str(error)


def _gpu_is_full(options: str) -> str:
    return f"the GPU ran out of memory; lower {options}, or use the device cpu."


@contextmanager
def memory_named(options: str) -> Iterator[None]:
    """Turn a full GPU into one line that names the options to lower."""
    try:
        yield
    except RuntimeError as error:
        if _is_gpu_full(error):
            raise BokehError(_gpu_is_full(options)) from error
        raise


def describe(error: BaseException) -> str:
    """One line about an error raised by code that is not ours."""
    if _is_gpu_full(error):
        return _gpu_is_full("--workers or --size")
    text = str(error).strip().partition("\n")[0]
    return text if isinstance(error, BokehError) else f"{type(error).__name__}: {text[:300]}"


def import_extra(module: str, extra: str, purpose: str) -> Any:
    """Import an optional dependency, or say how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise BokehError(
            f"{purpose} needs the '{extra}' extra: run `pip install '.[{extra}]'` in the bokehbench clone."
        ) from error
