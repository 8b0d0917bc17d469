"""What can be scored: a method, the oracle, or a set of predictions. Entries travel to workers by pickle."""

import os
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import ClassVar, NamedTuple, Protocol

import torch
from torch import Tensor

from bokehbench.base.hashes import digest, sha256
from bokehbench.base.records import read_table
from bokehbench.errors import BokehError
from bokehbench.formats.rows import Probes
from bokehbench.formats.samples import Sample
from bokehbench.formats.shards import Dataset
from bokehbench.harness.inputs import ClipInputs, Feed, Inputs
from bokehbench.methods.registry import Facts
from bokehbench.protocol.method import Card

_HOW_IT_RUNS = {"apertures", "needs_disparity", "video", "training_mode", "parameters"}


class Picture(NamedTuple):
    image: Tensor
    seconds: float | None = None
    file_format: str = ""


class Prepared(NamedTuple):
    predict: Callable[[int], Picture]  # of a lens's number, or of a frame's
    seconds: float | None = None


def with_card(facts: Facts, path: Path | None) -> Facts:
    """Apply a card's file. What the method's own card says of how it runs holds, unless the file says otherwise."""
    if path is None:
        return facts
    card = Card.parse(facts.card.model_dump(include=_HOW_IT_RUNS) | read_table(path, "TOML"), path)
    weights = {name: path.absolute().parent / name for name in card.weights}
    name = card.name + facts.ending if card.name else facts.name
    return replace(facts, name=name, card=card, weights=facts.weights | weights)


def weight_hashes(facts: Facts) -> dict[str, str]:
    for path in facts.weights.values():
        if not path.is_file():
            raise BokehError(f"{path}: the card of {facts.name} names this weights file, which is not there.")
    return {name: sha256(path) for name, path in facts.weights.items()}


@dataclass(frozen=True)
class Description:
    """What `score` learns of an entry before it scores it."""

    facts: Facts
    content: object  # JSON values that change whenever its code or its pictures do
    weights: dict[str, str]  # the SHA-256 of each file
    source: str = ""  # a hash of where a user's code or pictures are
    probes: Probes = field(default_factory=dict)
    spread: float = 0.0  # how far another seed moves the probes
    is_unseeded: bool = False  # they move even when the seed does not
    is_checked: bool = True  # it is known to be for this track, which cannot be said of all predictions
    place: tuple[object, ...] = ()  # what `source` stands for: the paths, and any attribute and options

    def place_from(self, folder: Path) -> str:
        """Return a hash of where the method is, as seen from a folder. It stays when both are moved together."""
        start = folder.resolve()
        return digest([os.path.relpath(one.resolve(), start) if isinstance(one, Path) else one for one in self.place])

    @property
    def fingerprint(self) -> str:
        parts = [self.content, self.facts.card.version, sorted(self.weights.values())]
        if self.facts.origin == "code" and not self.facts.card.needs_disparity:
            parts.append("no map")
        if self.facts.origin == "code" and self.facts.card.video:
            parts.append("video")
        return digest(*parts)


class Entry(Protocol):
    timed: ClassVar[bool]  # it renders here, and so needs the track's inputs

    def start(self, device: torch.device) -> None:
        """Begin to load, without waiting."""

    def describe(self, dataset: Dataset, feed: Feed, device: torch.device, card: Path | None = None) -> Description:
        """Describe the entry, which is also the quick check before a long run. `card` is a file that describes it."""

    def open(
        self, sample: Sample, inputs: Inputs | ClipInputs, device: torch.device
    ) -> AbstractContextManager[Prepared]:
        """Loading and compiling are done first, and do not count as time."""
