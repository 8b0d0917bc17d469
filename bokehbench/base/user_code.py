"""Importing a user's code as it is on disk now, with its own neighbours and no earlier user's."""

import hashlib
import importlib
import inspect
import os
import sys
import sysconfig
import traceback
import types
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.machinery import SourceFileLoader
from pathlib import Path
from unittest.mock import patch

from bokehbench.base.hashes import digest
from bokehbench.errors import BokehError, describe

_STANDARD_LIBRARY = Path(sysconfig.get_path("stdlib"))
_NEIGHBOURS: set[str] = set()  # the modules that users' files have imported from their own folders


def is_users(module: str, path: Path) -> bool:
    installed = {"site-packages", "dist-packages"} & set(path.parts) or path.is_relative_to(_STANDARD_LIBRARY)
    return not installed and module.partition(".")[0] != "bokehbench"


def blame(error: BaseException) -> str:
    """Return one line about an error, with the last place in the user's own files that it passed through."""
    if isinstance(error, BokehError):
        return describe(error)
    for frame, line in reversed(list(traceback.walk_tb(error.__traceback__))):
        path = Path(frame.f_code.co_filename)
        if is_users(frame.f_globals.get("__name__", ""), path) and not path.name.startswith("<frozen"):
            return f"{describe(error)} ({path}, line {line})"
    return describe(error)


def source_text(found: object) -> str:
    """Return the source of a function or of an object's class, even in a notebook, or "" if it is unknown."""
    try:
        return inspect.getsource(found if inspect.isroutine(found) or inspect.isclass(found) else type(found))
    except (OSError, TypeError):
        return ""


@contextmanager
def from_source() -> Iterator[dict[Path, str]]:
    """Compile users' files afresh, and yield the SHA-256 of each. Cached bytecode misses an edit within a second."""
    ran, cached = dict[Path, str](), SourceFileLoader.get_code

    def get_code(loader: SourceFileLoader, name: str) -> types.CodeType | None:
        path = Path(loader.get_filename(name))
        if not is_users(name, path):
            return cached(loader, name)
        source = path.read_bytes()
        ran[path.resolve()] = hashlib.sha256(source).hexdigest()
        return compile(source, path, "exec", dont_inherit=True)

    with patch.object(SourceFileLoader, "get_code", get_code):
        yield ran


def import_users(where: str) -> types.ModuleType:
    """Import a .py file, or a module by its name as `python -m` would find it."""
    importlib.invalidate_caches()
    if not where.endswith(".py"):
        if os.getcwd() not in sys.path:
            sys.path.insert(0, os.getcwd())
        return importlib.import_module(where)
    path = Path(where).resolve()
    while _NEIGHBOURS:
        sys.modules.pop(_NEIGHBOURS.pop(), None)
    sys.path[:] = [str(path.parent), *(entry for entry in sys.path if entry != str(path.parent))]
    module, known = types.ModuleType(_module_name(path)), set(sys.modules)
    imported = sys.modules.get(module.__name__)
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    try:
        exec(compile(path.read_bytes(), path, "exec", dont_inherit=True), module.__dict__)
    finally:
        if imported:  # the caller's own import of the file stays theirs
            sys.modules[module.__name__] = imported
        tops = {name for name in sys.modules.keys() - known if _lies_in(path.parent, name)}
        _NEIGHBOURS.update(name for name in sys.modules if name.partition(".")[0] in tops)
    return module


def _module_name(path: Path) -> str:
    """Return the name that `import` gives a file, unless it is taken.

    Spawned workers and caches find it by that name.
    """
    other = sys.modules.get(path.stem)
    is_taken = other is not None and Path(getattr(other, "__file__", None) or "").resolve() != path
    return f"_bokehbench_method_{digest(str(path))}" if is_taken or "." in path.stem else path.stem


def _lies_in(folder: Path, name: str) -> bool:
    return name != "bokehbench" and ((folder / name).is_dir() or (folder / f"{name}.py").is_file())
