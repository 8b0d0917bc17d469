"""What can be scored: a method, the oracle, or a set of predictions. Entries travel to workers by pickle."""

import threading
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, Protocol

import torch
from torch import Tensor

from bokehbench.base import files
from bokehbench.base.records import read_table
from bokehbench.errors import BokehError, log, some
from bokehbench.formats.results import Origin
from bokehbench.formats.shards import Dataset, Sample
from bokehbench.harness import fingerprint
from bokehbench.isolation import Runner, Surroundings, open_method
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

    def start(self, device: torch.device) -> None:
        """Begin to load, without waiting."""

    def describe(self, dataset: Dataset, device: torch.device) -> Description:
        """Also the quick check before a long run."""

    def open(self, sample: Sample, disparity: Tensor, device: torch.device) -> AbstractContextManager[Prepared]:
        """`disparity` is the track's. Loading and compiling are done first, and do not count as time."""


class _Runners(threading.local):
    """The methods that this thread has loaded, by their entries' tokens."""

    def __init__(self) -> None:
        self.open: dict[str, Runner] = {}
        self.warm: set[str] = set()


_RUNNERS = _Runners()


def close_methods(but: Sequence[Entry] = ()) -> None:
    for token in _RUNNERS.open.keys() - {entry.token for entry in but if isinstance(entry, MethodEntry)}:
        _RUNNERS.open.pop(token).close()
        _RUNNERS.warm.discard(token)


@dataclass
class MethodEntry:
    source: Any  # the text that names it, or the object itself
    weights: tuple[Path, ...] = ()
    surroundings: Surroundings = field(default_factory=Surroundings)
    token: str = field(default_factory=lambda: uuid.uuid4().hex)
    hashes: dict[Path, str] = field(default_factory=dict)  # of its files, when it was described
    timed: ClassVar[bool] = True

    def start(self, device: torch.device) -> None:
        if self.token not in _RUNNERS.open:
            _RUNNERS.open[self.token] = open_method(self.source, self.weights, device, self.surroundings)

    def describe(self, dataset: Dataset, device: torch.device) -> Description:
        self.start(device)
        runner, is_live = _RUNNERS.open[self.token], not isinstance(self.source, str)
        state = fingerprint.state_hash(self.source) if is_live else None
        probe = self._probe(runner, runner.facts().name, dataset)
        _RUNNERS.warm.add(self.token)
        facts = runner.facts()
        if facts.builtin:
            origin: Origin = "reference" if facts.name == "identity" else "built-in"
            return Description(facts.name, origin, facts.card, [facts.name, []], facts.weights, probe)
        if facts.in_training:
            log.warning("%s: runs %s in training mode; call eval() on its network", facts.name, some(facts.in_training))
        self.hashes = fingerprint.source_hashes(facts.module, facts.file) | facts.ran
        content = [state or self.source, sorted(self.hashes.values())]
        if is_live and (stale := fingerprint.stale_code(self.hashes)):
            log.warning("%s differs from what this process imported, which is what runs; reload it", some(list(stale)))
            content.append(sorted(stale.values()))
        attribute = getattr(self.source, "__qualname__", facts.name) if is_live else self.source.rpartition(":")[2]
        source = files.digest(str(facts.file), attribute)
        return Description(facts.name, "code", facts.card, content, facts.weights, probe, source)

    @staticmethod
    def _probe(runner: Runner, name: str, dataset: Dataset) -> fingerprint.Probe:
        try:
            return fingerprint.probe(runner, *fingerprint.tiny_scene())
        except BokehError as error:
            first = dataset[0]
            with suppress(BokehError):  # some networks take only the size that they were made for
                return fingerprint.probe(runner, first.image, first.disparity, [first.lenses[0]])
            raise BokehError(f"{name}, tried on a tiny scene: {error}") from error

    def _warm_up(self, runner: Runner) -> None:
        """In a worker, which loads the method for itself."""
        with suppress(BokehError):  # `describe` has judged it already
            runner.trial(*fingerprint.tiny_scene(), 0)
        if edited := [path for path, known in self.hashes.items() if not path.is_file() or files.sha256(path) != known]:
            raise BokehError(f"{edited[0]} was edited while this command ran; run it again.")
        _RUNNERS.warm.add(self.token)

    @contextmanager
    def open(self, sample: Sample, disparity: Tensor, device: torch.device) -> Iterator[Prepared]:
        self.start(device)
        runner = _RUNNERS.open[self.token]
        if self.token not in _RUNNERS.warm:
            self._warm_up(runner)
        try:
            seconds = runner.prepare(sample.image, disparity)
            yield Prepared(lambda lens: Picture(*runner.render(sample.lenses[lens])), seconds)
        finally:
            runner.release()
