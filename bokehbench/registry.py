"""Finding a method by name: a built-in one, an installed entry point, `module:attr` or `file.py:attr`."""

from __future__ import annotations

import types
from collections.abc import Sequence
from contextlib import chdir, contextmanager
from dataclasses import dataclass, field
from functools import reduce
from importlib import metadata
from pathlib import Path
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any

from bokehbench.base.hashes import sha256
from bokehbench.base.user_code import blame, from_source, import_users
from bokehbench.catalogue import BUILTINS, networks, shipped_weights
from bokehbench.errors import BokehError, nearest, some
from bokehbench.lens import Lens
from bokehbench.method import Card, FunctionMethod, Method, Render, check_aperture
from bokehbench.variant import Variant, is_builtin

if TYPE_CHECKING:
    from collections.abc import Iterator

    from torch import Tensor

ENTRY_POINTS = "bokehbench.methods"
_ASSEMBLED = "bokehbench.baselines.assembled:Assembled"


@dataclass(frozen=True)
class Loaded:
    """A method with its name and card. This is what `get_method` returns."""

    name: str
    method: Method
    card: Card
    is_builtin: bool = False
    weights: dict[str, Path] = field(default_factory=dict)
    file: Path | None = None  # that holds a user's code

    def prepare(self, image: Tensor, disparity: Tensor) -> Render:
        return self.method.prepare(image, disparity)

    def __call__(self, image: Tensor, disparity: Tensor, lens: Lens) -> Tensor:
        check_aperture(self.card, lens)
        return self.prepare(image, disparity)(lens)


def get_method(name: str, *, weights: str | Path | Sequence[str | Path] = (), **options: Any) -> Loaded:
    """The method of this name. Built-in ones take their options here, or as in "mpib,planes=16".

    It has `prepare`, and can also be called as `(image, disparity, lens)`.
    """
    paths = [Path(weights)] if isinstance(weights, str | Path) else [Path(path) for path in weights]
    text = ",".join([name, *(f"{key}={value}" for key, value in options.items())])
    check_weights_are_used(paths, [text])
    with from_source(), chdir("."):
        return load(text, paths)


def installed() -> dict[str, str]:
    """The target of each entry point."""
    return {point.name: f"{point.module}:{point.attr}" for point in metadata.entry_points(group=ENTRY_POINTS)}


def code_target(text: str) -> str | None:
    """Where a user's code is, as module:attr or file.py:attr; None for a built-in method."""
    if is_builtin(text):
        if text in installed():
            raise BokehError(f"'{text}' is built in, and is also an installed entry point; rename that one.")
        return None
    if text == "oracle":
        raise BokehError("oracle needs a scene's true layers, so only `bokehbench score` can run it.")
    if ":" in text:
        return text
    if text in installed():
        return installed()[text]
    if text.endswith(".py"):
        raise BokehError(f"{text}: name the function or class too, as in {text}:render.")
    raise BokehError(f"unknown method '{text}'; {nearest(text, [*BUILTINS, 'oracle', *installed()])}")


def load(text: str, weights: Sequence[Path] = ()) -> Loaded:
    """In this process. Of `weights`, a built-in method takes the files that hold one of its networks."""
    target = code_target(text)
    if target is None:
        return _builtin(Variant.parse(text), weights)
    where, _, attribute = target.rpartition(":")
    found, module = import_target(target)
    name = f"{Path(where).stem if where.endswith('.py') else where}:{attribute}" if target == text else text
    return from_object(found, name, module)


def network_in(path: Path) -> str:
    """Which network a weights file holds. Other people's files have no header of ours."""
    from bokehbench.networks.foreign import read_state
    from bokehbench.networks.weights import read_header

    if path.suffix.lower() == ".pth" and path.is_file():
        shapes = {(name, tuple(tensor.shape)) for name, tensor in read_state(path).items()}
        known = [file for network in networks().values() for file in network.authors]
        for file in known:
            if (file.tensor, file.shape) in shapes:
                return file.name
        raise BokehError(f"{path}: is none of the authors' files that we read ({', '.join(f.name for f in known)}).")
    for network in networks().values():
        if path.suffix.lower() in network.foreign_suffixes and path.is_file():
            return network.name
    return read_header(path).network


def check_weights_are_used(weights: Sequence[Path], texts: Sequence[str]) -> None:
    specs = [Variant.parse(text).spec for text in texts if is_builtin(text)]
    free = {file for spec in specs for network in spec.every_network for file in network.file_names}
    if weights and not free and any(text != "oracle" and code_target(text) for text in texts):
        raise BokehError(
            "--weights is for the networks of built-in methods, and none is named here. "
            "Let your own method load its file, and list it under `weights` in its card."
        )
    for path in weights:
        network = network_in(path)
        if network not in free:
            raise BokehError(f"{path}: holds {network} weights, which are given twice or fit no method named here.")
        free.remove(network)


def _builtin(named: Variant, weights: Sequence[Path]) -> Loaded:
    from bokehbench.networks.weights import count_parameters

    given = {network_in(path): path for path in weights}
    variant = named.with_files({file: sha256(path) for file, path in given.items()})
    if lacking := sorted(named.files.items() - variant.files.items()):
        raise BokehError(f"{named.name}: give --weights with the files of {some([file for file, _ in lacking])}.")
    paths = {network.name: shipped_weights(network.name) for network in variant.shipped_networks}
    for network in variant.spec.every_network:
        own = {file: given[file] for file in network.file_names if file in given}
        if own and network not in variant.networks:
            raise BokehError(
                f"{some(list(own.values()))}: {variant.name} does not run it; drop the option or the file."
            )
        if network.authors and len(own) == len(network.file_names):
            raise BokehError(f"{own[network.name]}: the authors' files replace all of it; drop it, or one of them.")
        paths |= own
    are_ours = all(path.suffix.lower() == ".safetensors" for path in paths.values())
    parameters = sum(map(count_parameters, paths.values())) if are_ours else 0
    card = variant.card.model_copy(update={"parameters": parameters or None})
    return Loaded(variant.name, resolve_name(_ASSEMBLED).of(variant, paths), card, is_builtin=True, weights=paths)


@contextmanager
def _users_code(what: str) -> Iterator[None]:
    try:
        yield
    except (Exception, SystemExit) as error:
        raise BokehError(f"{what}: cannot be loaded ({blame(error)}).") from error


def import_target(target: str) -> tuple[Any, types.ModuleType]:
    """What `module:attr` or `file.py:attr` names, and its module."""
    where, _, attribute = target.rpartition(":")
    with _users_code(target):
        module = import_users(where)
        return reduce(getattr, attribute.split("."), module), module


def file_of(module: types.ModuleType | None) -> Path | None:
    """A notebook's module has none."""
    path = Path(getattr(module, "__file__", None) or "")
    return path.resolve() if path.is_file() else None


def from_object(found: Any, name: str, module: types.ModuleType | None) -> Loaded:
    """A class (made without arguments), an object with `prepare`, or a function."""
    if isinstance(found, Loaded):
        return found
    with _users_code(name):
        found = found() if isinstance(found, type) else found
    if not (hasattr(found, "prepare") or callable(found)):
        raise BokehError(f"{name}: is neither a function (image, disparity, lens) nor an object with `prepare`.")
    card = getattr(found, "card", Card())
    card = Card.parse(card, f"the card of {name}") if isinstance(card, dict) else card
    if not isinstance(card, Card):
        raise BokehError(f"{name}: its `card` is a {type(card).__name__}; make it a bokehbench.Card.")
    folder = Path(getattr(module, "__file__", None) or "here").absolute().parent
    return Loaded(
        name=card.name or name,
        method=found if hasattr(found, "prepare") else FunctionMethod(found),
        card=card,
        weights={path: folder / path for path in card.weights},
        file=file_of(module),
    )
