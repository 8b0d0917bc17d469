"""What can be scored: a method, the oracle, or a set of predictions. Entries travel to workers by pickle."""

import inspect
import os
import uuid
from collections.abc import Callable
from contextlib import chdir, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, ClassVar, Protocol

import torch
from torch import Tensor

from bokehbench import registry
from bokehbench.base import files
from bokehbench.base.records import read_table
from bokehbench.errors import BokehError, describe
from bokehbench.formats.results import Origin
from bokehbench.formats.shards import Dataset, Sample
from bokehbench.harness import fingerprint
from bokehbench.method import Card, checked_output

Predict = Callable[[int], tuple[Tensor, str]]  # a lens's number to the picture, and its file's format if it has one


@dataclass(frozen=True)
class Description:
    name: str
    origin: Origin
    card: Card
    content: object  # JSON values that change whenever the entry does
    weights: dict[str, Path] = field(default_factory=dict)
    probe: tuple[float, ...] = ()

    def with_card(self, path: Path) -> "Description":
        card = Card.parse(read_table(path, "TOML"), path)
        weights = {name: path.parent / name for name in card.weights}
        return replace(self, name=card.name or self.name, card=card, weights=self.weights | weights)

    def weight_hashes(self) -> dict[str, str]:
        for path in self.weights.values():
            if not path.is_file():
                raise BokehError(f"{path}: the card of {self.name} names this weights file, which is not there.")
        return {name: files.sha256(path) for name, path in self.weights.items()}


class Entry(Protocol):
    timed: ClassVar[bool]

    def describe(self, dataset: Dataset, device: torch.device) -> Description:
        """Also the quick check before a long run."""

    def warm_up(self, device: torch.device) -> None:
        """Load whatever should not count as time spent on a scene."""

    def open(self, sample: Sample, disparity: Tensor) -> Predict:
        """`disparity` is on the device to use, and may be corrupted."""


_LOADED: dict[str, registry.Loaded] = {}  # in this process, by token


@dataclass(frozen=True)
class MethodEntry:
    source: Any  # the text that names it, or the object itself
    weights: tuple[Path, ...] = ()
    folder: str = field(default_factory=os.getcwd)
    token: str = field(default_factory=lambda: uuid.uuid4().hex)
    timed: ClassVar[bool] = True

    def _loaded(self) -> registry.Loaded:
        if self.token not in _LOADED:
            if isinstance(self.source, str):
                with chdir(self.folder):  # a Dask worker starts elsewhere
                    _LOADED[self.token] = registry.load(self.source, self.weights)
            else:
                name = getattr(self.source, "__name__", type(self.source).__name__)
                _LOADED[self.token] = registry.from_object(self.source, name, inspect.getmodule(self.source))
        return _LOADED[self.token]

    def describe(self, dataset: Dataset, device: torch.device) -> Description:
        loaded = self._loaded()
        content = [loaded.name if loaded.builtin else self.source, fingerprint.source_hashes(loaded.module)]
        if not isinstance(self.source, str):
            content[0] = fingerprint.state_hash(self.source)
        try:
            probe = self._probe(device)
        except (Exception, SystemExit) as error:
            first = dataset[0]
            try:  # some networks take only the size that they were made for
                probe = fingerprint.probe(
                    loaded.method, first.image.to(device), first.disparity.to(device), [first.lenses[0]]
                )
            except (Exception, SystemExit):
                raise BokehError(f"{loaded.name}, tried on a tiny scene: {describe(error)}") from error
        origin: Origin = "code" if not loaded.builtin else "reference" if loaded.name == "identity" else "built-in"
        return Description(loaded.name, origin, loaded.card, content, loaded.weights, probe)

    def _probe(self, device: torch.device) -> tuple[float, ...]:
        image, disparity, lenses = fingerprint.tiny_scene()
        return fingerprint.probe(self._loaded().method, image.to(device), disparity.to(device), lenses)

    def warm_up(self, device: torch.device) -> None:
        if self.token not in _LOADED:
            self._loaded()
            with suppress(Exception, SystemExit):  # `describe` has judged it already
                self._probe(device)

    def open(self, sample: Sample, disparity: Tensor) -> Predict:
        render = self._loaded().method.prepare(sample.image.to(disparity.device, copy=True), disparity.clone())
        return lambda lens: (checked_output(render(sample.lenses[lens]), sample.image.shape), "")


def forget_methods() -> None:
    _LOADED.clear()
