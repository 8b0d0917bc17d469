"""Finding a method by name: a built-in one, an installed entry point, `module:attr` or `file.py:attr`."""

from __future__ import annotations

import types
from collections.abc import Sequence
from contextlib import chdir, contextmanager
from dataclasses import dataclass, field, replace
from functools import reduce
from importlib import metadata
from pathlib import Path
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any

from bokehbench.base import files
from bokehbench.base.user_code import blame, from_source, import_users
from bokehbench.catalogue import (
    BUILTINS,
    RECOVERY,
    RESERVED,
    WITH_RECOVERY,
    Builtin,
    Network,
    networks,
    shipped_weights,
)
from bokehbench.errors import BokehError, nearest
from bokehbench.lens import Lens
from bokehbench.method import Card, FunctionMethod, Method, Render, check_aperture, check_inputs

if TYPE_CHECKING:
    from collections.abc import Iterator

    from torch import Tensor

ENTRY_POINTS = "bokehbench.methods"
_SWITCH = {"true": True, "on": True, "1": True, "false": False, "off": False, "0": False}


@dataclass(frozen=True)
class Loaded:
    """A method, and what tells it from any other."""

    name: str
    method: Method
    card: Card
    builtin: bool = False
    weights: dict[str, Path] = field(default_factory=dict)
    module: types.ModuleType | None = None  # that holds a user's code


def get_method(name: str, *, weights: str | Path | Sequence[str | Path] = (), **options: Any) -> Method:
    """The method of this name. Built-in ones take their options here, or as in "mpib,planes=16".

    It has `prepare`, and can also be called as `(image, disparity, lens)`.
    """
    paths = [Path(weights)] if isinstance(weights, str | Path) else [Path(path) for path in weights]
    text = ",".join([name, *(f"{key}={value}" for key, value in options.items())])
    check_weights_are_used(paths, [text])
    with from_source(), chdir("."):
        return _Callable(load(text, paths))


class _Callable:
    """Stands for the method in every other way, as its attributes and its class."""

    _loaded: Loaded

    def __init__(self, loaded: Loaded) -> None:
        vars(self)["_loaded"] = loaded

    def prepare(self, image: Tensor, disparity: Tensor, *more: Any, **options: Any) -> Render:
        return self._loaded.method.prepare(image, disparity, *more, **options)

    def __call__(self, image: Tensor, disparity: Tensor, lens: Lens) -> Tensor:
        check_aperture(self._loaded.card, lens)
        return self.prepare(image, disparity)(lens)

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return type(self._loaded.method)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._loaded.method, name)

    def __setattr__(self, name: str, value: Any) -> None:
        setattr(self._loaded.method, name, value)

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return _Callable, (replace(self._loaded, module=None),)


def unwrapped(method: Any) -> Any:
    """The object behind what `get_method` returned."""
    return method._loaded.method if type(method) is _Callable else method


def installed() -> dict[str, str]:
    """The target of each entry point."""
    return {point.name: f"{point.module}:{point.attr}" for point in metadata.entry_points(group=ENTRY_POINTS)}


def code_target(text: str) -> str | None:
    """Where a user's code is, as module:attr or file.py:attr; None for a built-in method."""
    name = text.partition(",")[0]
    if name in BUILTINS and (name in RESERVED or text not in installed()):
        return None
    if name == "oracle":
        raise BokehError("oracle needs a scene's true layers, so only `bokehbench score` can run it.")
    if ":" in text or text in installed():
        return text if ":" in text else installed()[text]
    if text.endswith(".py"):
        raise BokehError(f"{text}: name the function or class too, as in {text}:render.")
    raise BokehError(f"unknown method '{text}'; {nearest(name, [*BUILTINS, 'oracle', *installed()])}")


def with_highlights(text: str) -> str:
    """The name of a built-in method that recovers highlights first."""
    if code_target(text):
        raise BokehError(f"--highlights is for built-in methods; in {text}, call bokehbench.recover_highlights.")
    return f"{text},highlights=true"


def load(text: str, weights: Sequence[Path] = ()) -> Loaded:
    """In this process. Of `weights`, a built-in method takes the files that hold one of its networks."""
    target = code_target(text)
    return _builtin(text, weights) if target is None else _from_code(target, "" if target == text else text)


def network_in(path: Path) -> str:
    """Which network a weights file holds. Other people's files have no header of ours."""
    from bokehbench.networks.foreign import read_state
    from bokehbench.networks.weights import read_header

    if path.suffix.lower() == ".pth" and path.is_file():
        shapes = {(name, tuple(tensor.shape)) for name, tensor in read_state(path).items()}
        known = [file for network in networks().values() for file in network.authors]
        for file in (file for file in known if (file.tensor, file.shape) in shapes):
            return file.name
        raise BokehError(f"{path}: is none of the authors' files that we read ({', '.join(f.name for f in known)}).")
    for network in networks().values():
        if path.suffix.lower() in network.foreign_suffixes and path.is_file():
            return network.name
    return read_header(path).network


def check_weights_are_used(weights: Sequence[Path], texts: Sequence[str]) -> None:
    names = {text.partition(",")[0] for text in texts} & BUILTINS.keys()
    free = {file for name in names for network in BUILTINS[name].every_network for file in _file_names(network)}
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


def _file_names(network: Network) -> list[str]:
    return [network.name, *(file.name for file in network.authors)]


def _files_of(network: Network, own: dict[str, Path]) -> dict[str, Path]:
    """The authors' files replace their parts of a network; its other parts come from ours."""
    paths = {name: own[name] for name in _file_names(network) if name in own}
    if network.authors and all(file.name in own for file in network.authors):
        if network.name in own:
            raise BokehError(f"{own[network.name]}: the authors' files replace all of it; drop it, or one of them.")
        return paths
    return paths if network.name in own else paths | {network.name: shipped_weights(network.name)}


def _builtin(text: str, weights: Sequence[Path]) -> Loaded:
    name, *settings = text.split(",")
    spec, given = BUILTINS[name], {network_in(path): path for path in weights}
    own = {file: given[file] for network in spec.every_network for file in _file_names(network) if file in given}
    options = spec.every_option
    for network in (network for network in spec.every_network if own.keys() & _file_names(network)):
        options |= network.runs_with  # giving a network's weights switches it on
    options |= dict(_option(spec, setting) for setting in settings)
    paths = {file: path for network in spec.running(options) for file, path in _files_of(network, own).items()}
    for file in sorted(own.keys() - paths.keys()):
        raise BokehError(f"{own[file]}: {text} does not run {file}; drop the option or the file.")
    method = _made(spec, paths, options)
    changes = [f"{key}={str(value).lower()}" for key, value in options.items() if value != spec.every_option[key]]
    changes += [f"{network}={files.sha256(path)[:8]}" for network, path in sorted(own.items())]
    card = _card_of(spec, paths, own)
    return Loaded(
        ",".join([name, *changes]),
        _Guarded(method, Card(apertures=card.apertures)),
        card,
        builtin=True,
        weights=paths,
    )


def _made(spec: Builtin, paths: dict[str, Path], options: dict[str, Any]) -> Method:
    make, settings = resolve_name(spec.target), {key: options[key] for key in spec.options}
    own = {file: path for file, path in paths.items() if file != RECOVERY.name}
    method = make(own, **settings) if spec.networks else make(**settings)
    return resolve_name(WITH_RECOVERY)(method, paths[RECOVERY.name]) if RECOVERY.name in paths else method


def _card_of(spec: Builtin, paths: dict[str, Path], own: dict[str, Path]) -> Card:
    name, description, data = spec.card.name, spec.card.description, spec.card.training_data
    if spec.without_networks and not paths.keys() - {RECOVERY.name}:
        description, data = f"{name} {spec.without_networks}: no network runs.", ""
    if replaced := {file: path for file, path in own.items() if file != RECOVERY.name}:
        description, data = f"{name}, re-implemented, with {_whose(spec, replaced)}.", ""
    if RECOVERY.name in paths:
        description += (
            f" Before it, {'the user' if RECOVERY.name in own else 'bokehbench'}'s network recovers highlights."
        )
    update = {"parameters": _parameters(paths) or None, "description": description, "training_data": data}
    return spec.card.model_copy(update=update)


def _whose(spec: Builtin, own: dict[str, Path]) -> str:
    theirs = [file.name for network in spec.networks for file in network.authors if file.name in own]
    parts = [f"the authors' weights for {' and '.join(theirs)}"] if theirs else []
    return ", and ".join([*parts, "the user's own weights"] if len(theirs) < len(own) else parts)


def _option(spec: Builtin, setting: str) -> tuple[str, Any]:
    name, (key, _, value) = spec.card.name, setting.partition("=")
    if key not in spec.every_option:
        raise BokehError(f"{name} has no option '{key}'; {nearest(key, spec.every_option)}")
    kind = type(spec.every_option[key])
    try:
        return key, _SWITCH[value.lower()] if kind is bool else kind(value)
    except (KeyError, ValueError):
        raise BokehError(f"{name}: cannot read {key}={value}; the default is {spec.every_option[key]}.") from None


def _parameters(paths: dict[str, Path]) -> int:
    from bokehbench.networks.weights import count_parameters

    ours = [path for path in paths.values() if path.suffix.lower() == ".safetensors"]
    return sum(map(count_parameters, ours)) if len(ours) == len(paths) else 0


@dataclass(frozen=True)
class _Guarded:
    """What every built-in method shares: checked inputs, no gradients, and the input back when nothing is blurred."""

    method: Method
    card: Card

    def prepare(self, image: Tensor, disparity: Tensor) -> Render:
        import torch

        from bokehbench.base.switches import exact_float32

        check_inputs(image, disparity)
        image = image.detach().float().clamp(0, 1).contiguous()
        disparity = disparity.detach().to(image).clamp(0, 1).contiguous()
        extremes = torch.stack(disparity.aminmax())
        with torch.no_grad(), exact_float32():
            inner = self.method.prepare(image, disparity)

        @torch.no_grad()
        def render(lens: Lens) -> Tensor:
            check_aperture(self.card, lens)
            with exact_float32():
                return (inner(lens) if lens.radius_px(extremes).max() > 1e-4 else image.clone()).to(image.device)

        return render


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


def _from_code(target: str, name: str = "") -> Loaded:
    where, _, attribute = target.rpartition(":")
    found, module = import_target(target)
    return from_object(found, name or f"{Path(where).stem if where.endswith('.py') else where}:{attribute}", module)


def from_object(found: Any, name: str, module: types.ModuleType | None) -> Loaded:
    """A class (made without arguments), an object with `prepare`, or a function."""
    with _users_code(name):
        found = found() if isinstance(found, type) else found
    if not (hasattr(found, "prepare") or callable(found)):
        raise BokehError(f"{name}: is neither a function (image, disparity, lens) nor an object with `prepare`.")
    card = getattr(found, "card", Card())
    card = Card.parse(card, f"the card of {name}") if isinstance(card, dict) else card
    if not isinstance(card, Card):
        raise BokehError(f"{name}: its `card` is a {type(card).__name__}; make it a bokehbench.Card.")
    folder = Path(getattr(module, "__file__", None) or "here").absolute().parent
    method = found if hasattr(found, "prepare") else FunctionMethod(found)
    return Loaded(card.name or name, method, card, False, {path: folder / path for path in card.weights}, module)
