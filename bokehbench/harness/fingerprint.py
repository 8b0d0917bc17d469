"""Telling whether a method is the one that stored rows came from."""

import ast
import hashlib
import inspect
import io
import pickle
import sys
import types
import uuid
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from importlib.machinery import SourceFileLoader
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from bokehbench.base import files
from bokehbench.isolation import Runner
from bokehbench.lens import Lens
from bokehbench.optics.focus import described_lenses

_PROBE_PX = 128
_ROUNDING = 1e-5  # a GPU's sums come in any order
_SPREADS = 4  # times the range that four seeds give


def source_hashes(module: str, first: Path | None) -> dict[Path, str]:
    """Hashes of a module's file and of every file of the same project that it imports, at any depth."""
    if first is None:
        return {}
    root = first.parents[min(module.count(".") + (first.stem == "__init__"), len(first.parents) - 1)]
    only = module.partition(".")[0] if root.name in ("site-packages", "dist-packages") else None
    seen, waiting = {first}, [first]
    while waiting:
        found = set(_imported_files(waiting.pop(), root, only)) - seen
        seen |= found
        waiting += found
    return {path.resolve(): files.sha256(path) for path in seen}


def _imported_files(path: Path, root: Path, only: str | None) -> Iterator[Path]:
    try:
        tree = ast.parse(path.read_bytes())
    except (SyntaxError, ValueError):
        return
    for node in ast.walk(tree):
        if not isinstance(node, ast.Import | ast.ImportFrom):
            continue
        level, prefix = (node.level, node.module or "") if isinstance(node, ast.ImportFrom) else (0, "")
        for alias in node.names:
            parts = [part for part in f"{prefix}.{alias.name}".split(".") if part]
            if not level and (parts[0] == "bokehbench" or only not in (None, parts[0])):
                continue
            base = path.parents[level - 1] if level else root
            for length in range(1, len(parts) + 1):
                stem = base.joinpath(*parts[:length])
                yield from filter(Path.is_file, (stem.with_suffix(".py"), stem / "__init__.py"))


def state_hash(found: Any) -> str:
    """A hash of a live object's code and state; a new one each time if they cannot be read."""
    with suppress(Exception):  # pickling runs the object's own code
        code = inspect.getsource(found if inspect.isroutine(found) or inspect.isclass(found) else type(found))
        if inspect.isfunction(found):
            captured = inspect.getclosurevars(found)
            values = (captured.globals | captured.nonlocals).items()  # type: ignore[operator]
            state = {key: value for key, value in values if not inspect.ismodule(value)}
            found = found.__defaults__, found.__kwdefaults__, sorted(state.items())
        return hashlib.sha256(code.encode() + _pickled(found)).hexdigest()
    return uuid.uuid4().hex


def _pickled(found: Any) -> bytes:
    """By value: torch pickles a tensor under its address, which differs from run to run."""

    class ByValue(pickle.Pickler):
        def persistent_id(self, value: Any) -> Any:
            if isinstance(value, Tensor):
                data = value.detach().cpu().contiguous().view(-1).view(torch.uint8).numpy()
                return f"{value.dtype} {list(value.shape)} {hashlib.sha256(data.data).hexdigest()}"
            return None

    ByValue(stream := io.BytesIO()).dump(found)
    return stream.getvalue()


def stale_code(paths: Iterable[Path]) -> dict[Path, list[str]]:
    """For each of these files that has been edited since this process imported it, what is in memory instead."""
    wanted, stale = set(paths), dict[Path, list[str]]()
    names = {path.name for path in wanted}
    for module in list(sys.modules.values()):
        loader = getattr(module, "__dict__", {}).get("__loader__")
        # Another loader may have rewritten the code, so that it differs from the file by design.
        if (
            type(loader) is SourceFileLoader
            and Path(file := loader.path).name in names
            and Path(file).resolve() in wanted
        ):
            differences = sorted(_differences(module, Path(file)))
            stale |= {Path(file): differences} if differences else {}
    return stale


def _differences(module: types.ModuleType, path: Path) -> Iterator[str]:
    """Functions whose code, and constants whose value, are not the file's."""
    try:
        tree = ast.parse(path.read_bytes())
    except (SyntaxError, ValueError):
        tree = ast.Module([], [])
    on_disk = set(_nested(compile(tree, path, "exec", dont_inherit=True)))
    classes = [value for value in vars(module).values() if inspect.isclass(value)]
    for value in (value for owner in (module, *classes) for value in vars(owner).values()):
        function = inspect.unwrap(value) if inspect.isfunction(value) else None
        code = getattr(function, "__code__", None)
        if code and code.co_filename == str(path) and code not in on_disk:
            yield repr([(part.co_code, [c for c in part.co_consts if not inspect.iscode(c)]) for part in _nested(code)])
    stores = Counter(n.id for n in ast.walk(tree) if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store))
    for node in tree.body:
        if isinstance(node, ast.Assign) and isinstance(node.value, ast.Constant):
            for name in (target.id for target in node.targets if isinstance(target, ast.Name)):
                live = vars(module).get(name)
                if stores[name] == 1 and isinstance(live, int | float | str) and live != node.value.value:
                    yield f"{name} = {live!r}"


def _nested(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in filter(inspect.iscode, code.co_consts):
        yield from _nested(constant)


def tiny_scene() -> tuple[Tensor, Tensor, list[Lens]]:
    """A checked disc in front of a sloping, speckled wall."""
    y, x = torch.meshgrid(*[torch.linspace(0, 1, _PROBE_PX)] * 2, indexing="ij")
    disc = torch.hypot(x - 0.4, y - 0.55) < 0.27
    wall = torch.from_numpy(np.random.default_rng(0).random((3, _PROBE_PX, _PROBE_PX), np.float32))
    checks = ((8 * x).floor() + (8 * y).floor()) % 2
    image = torch.where(disc, torch.stack([checks, x, 1 - y]), wall * x)
    disparity = torch.where(disc, 0.8, 0.1 + 0.2 * y)
    return image, disparity, list(described_lenses([Lens(8, 0.8), Lens(20, 0.2)], disparity))


class Probe(NamedTuple):
    """A summary of a method's output, which shows a change that no source file does."""

    values: tuple[float, ...] = ()
    spread: float = 0.0  # how far they may move by chance, for a method that draws random numbers
    unseeded: bool = False  # they move even when the seed does not


def probe(runner: Runner, image: Tensor, disparity: Tensor | None, lenses: list[Lens]) -> Probe:
    """Each device has random numbers of its own, so a random method is known only to within their effect."""

    def summary(seed: int) -> Tensor:
        changes = torch.stack([picture - image for picture in runner.trial(image, disparity, lenses, seed)])
        return torch.nn.functional.adaptive_avg_pool2d(changes.abs(), 2).flatten()

    summaries, unseeded = [summary(0)], False
    if not runner.facts().builtin and not torch.equal(other := summary(1), summaries[0]):
        summaries += [other, summary(2), summary(3)]
        unseeded = not torch.allclose(summary(0), summaries[0], rtol=0, atol=_ROUNDING)
    spread = _SPREADS * float(np.ptp(torch.stack(summaries).numpy(), axis=0).max())
    return Probe(tuple(round(value, 6) for value in summaries[0].tolist()), round(spread, 6), unseeded)
