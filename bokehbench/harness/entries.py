"""What can be scored: a method, the oracle, or a set of predictions. Entries travel to workers by pickle."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import ClassVar, NamedTuple, Protocol

import torch
from torch import Tensor

from bokehbench.base import files
from bokehbench.base.records import read_table
from bokehbench.errors import BokehError
from bokehbench.formats.rows import Origin
from bokehbench.formats.shards import Dataset, Sample
from bokehbench.harness import fingerprint
from bokehbench.harness.inputs import Inputs, Track
from bokehbench.method import Card


class Picture(NamedTuple):
    image: Tensor
    seconds: float | None = None
    file_format: str = ""


class Prepared(NamedTuple):
    predict: Callable[[int], Picture]  # of a lens's number
    seconds: float | None = None


@dataclass(frozen=True)
class Description:
    name: str
    origin: Origin
    card: Card
    content: object  # JSON values that change whenever the entry does
    weights: dict[str, Path] = field(default_factory=dict)
    probe: fingerprint.Probe = field(default_factory=fingerprint.Probe)
    source: str = ""  # a hash of where a user's code or pictures are
    older_contents: tuple[object, ...] = ()  # what earlier releases may have stored for the same entry

    def with_card(self, path: Path | Card | None) -> "Description":
        """From a file; or a stored card, which only says again what the method is given."""
        if not isinstance(path, Path):
            return replace(self, card=path) if path else self
        card = Card.parse(read_table(path, "TOML"), path)
        weights = {name: path.absolute().parent / name for name in card.weights}
        # What the method's own card says of its inputs holds, unless the file says otherwise.
        kept = {key: getattr(self.card, key) for key in Card.added_in if key not in card.model_fields_set}
        card = card.model_copy(update=kept)
        return replace(self, name=card.name or self.name, card=card, weights=self.weights | weights)

    def weight_hashes(self) -> dict[str, str]:
        for path in self.weights.values():
            if not path.is_file():
                raise BokehError(f"{path}: the card of {self.name} names this weights file, which is not there.")
        return {name: files.sha256(path) for name, path in self.weights.items()}


class Entry(Protocol):
    timed: ClassVar[bool]  # it renders here, and so needs the track's inputs

    def start(self, device: torch.device) -> None:
        """Begin to load, without waiting."""

    def describe(self, dataset: Dataset, track: Track, device: torch.device, card: Path | None) -> Description:
        """Also the quick check before a long run. `card` is a file that describes it."""

    def open(self, sample: Sample, inputs: Inputs, device: torch.device) -> AbstractContextManager[Prepared]:
        """Loading and compiling are done first, and do not count as time."""
