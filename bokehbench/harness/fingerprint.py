"""Telling whether a method is the one that stored rows came from."""

import ast
import hashlib
import inspect
import pickle
import random
import types
import uuid
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bokehbench.base import files
from bokehbench.lens import Lens
from bokehbench.method import Method, checked_output

_PROBE_PX = 128


def source_hashes(module: types.ModuleType | None) -> list[str]:
    """Hashes of a module's file and of every file of the same project that it imports, at any depth."""
    file = getattr(module, "__file__", None)
    if module is None or not file or not Path(file).is_file():
        return []
    first = Path(file).resolve()
    root = first.parents[module.__name__.count(".") + (first.stem == "__init__")]
    only = module.__name__.partition(".")[0] if root.name in ("site-packages", "dist-packages") else None
    seen, waiting = {first}, [first]
    while waiting:
        found = set(_imported_files(waiting.pop(), root, only)) - seen
        seen |= found
        waiting += found
    return sorted(map(files.sha256, seen))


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
        return hashlib.sha256(code.encode() + pickle.dumps(found)).hexdigest()
    return uuid.uuid4().hex


def tiny_scene() -> tuple[Tensor, Tensor, list[Lens]]:
    """A checked disc in front of a sloping, speckled wall."""
    y, x = torch.meshgrid(*[torch.linspace(0, 1, _PROBE_PX)] * 2, indexing="ij")
    disc = torch.hypot(x - 0.4, y - 0.55) < 0.27
    wall = torch.from_numpy(np.random.default_rng(0).random((3, _PROBE_PX, _PROBE_PX), np.float32))
    checks = ((8 * x).floor() + (8 * y).floor()) % 2
    image = torch.where(disc, torch.stack([checks, x, 1 - y]), wall * x)
    return image, torch.where(disc, 0.8, 0.1 + 0.2 * y), [Lens(8, 0.8), Lens(20, 0.2)]


def probe(method: Method, image: Tensor, disparity: Tensor, lenses: list[Lens]) -> tuple[float, ...]:
    """Run the method and check what it returns. The summary shows a change that no source file does."""
    states = random.getstate(), np.random.get_state()
    try:
        with torch.random.fork_rng(devices=[]), torch.no_grad():
            for seed in (random.seed, np.random.seed, torch.default_generator.manual_seed):
                seed(0)
            render = method.prepare(image.clone(), disparity.clone())
            changes = [checked_output(render(lens), image.shape).cpu() - image.cpu() for lens in lenses]
    finally:
        random.setstate(states[0])
        np.random.set_state(states[1])
    means = [torch.nn.functional.adaptive_avg_pool2d(change.abs(), 2) for change in changes]
    return tuple(round(value, 6) for value in torch.stack(means).flatten().tolist())
