"""A method as something to score: loaded once in each worker, seeded, watched, and checked whenever it is loaded."""

import os
import threading
import time
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from datetime import timedelta
from pathlib import Path
from typing import Any, ClassVar

import torch

from bokehbench.base import files
from bokehbench.errors import BokehError, log, some
from bokehbench.formats.results import image_id
from bokehbench.formats.rows import Origin, probes_agree
from bokehbench.formats.shards import Dataset, Sample
from bokehbench.harness import fingerprint
from bokehbench.harness.entries import Description, Entry, Picture, Prepared
from bokehbench.harness.inputs import Inputs, Track
from bokehbench.isolation import Runner, Surroundings, open_method
from bokehbench.isolation.runner import Facts
from bokehbench.method import Card

SILENT_SECONDS = 60.0  # in one call, after which the method is named; and again after each doubling
_OTHER_DEVICE = 1e-4  # by which a worker's device may move the probe


class _Runners(threading.local):
    """The methods that this thread has loaded, by their entries' tokens."""

    def __init__(self) -> None:
        self.open: dict[str, Runner] = {}
        self.checked: set[str] = set()


_RUNNERS = _Runners()


def close_methods(but: Sequence[Entry] = ()) -> None:
    for token in _RUNNERS.open.keys() - {entry.token for entry in but if isinstance(entry, MethodEntry)}:
        _close(token)


def _close(token: str) -> None:
    _RUNNERS.open.pop(token).close()
    _RUNNERS.checked.discard(token)


@contextmanager
def _named_if_slow(name: str, doing: str) -> Iterator[None]:
    done = threading.Event()

    def watch() -> None:
        waited = 0.0
        while not done.wait(waited or SILENT_SECONDS):
            waited += waited or SILENT_SECONDS
            spent = timedelta(seconds=round(waited))
            log.warning("%s has spent %s %s; --timeout SECONDS would stop it and go on", name, spent, doing)

    threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    finally:
        done.set()


@dataclass(frozen=True)
class _Identity:
    """What the method was when it was described."""

    name: str
    hashes: dict[Path, str]  # of its code and its weights
    probe: fingerprint.Probe
    with_map: bool
    other_trial: Inputs | None  # that the probe is of, if not the tiny scene


@dataclass
class MethodEntry:
    source: Any  # the text that names it, or the object itself
    weights: tuple[Path, ...] = ()
    seed: int = 0
    timeout: float | None = None
    surroundings: Surroundings = field(default_factory=Surroundings)
    token: str = field(default_factory=lambda: uuid.uuid4().hex)
    made: float = field(default_factory=time.time)
    identity: _Identity | None = None
    timed: ClassVar[bool] = True

    def start(self, device: torch.device) -> None:
        self._runner(device)

    def _runner(self, device: torch.device) -> Runner:
        """A new one if the last has died."""
        if self.token in _RUNNERS.open and not _RUNNERS.open[self.token].is_alive():
            _close(self.token)
        if self.token not in _RUNNERS.open:
            _RUNNERS.open[self.token] = open_method(self.source, self.weights, device, self.surroundings, self.timeout)
        return _RUNNERS.open[self.token]

    def describe(self, dataset: Dataset, track: Track, device: torch.device, card: Path | Card | None) -> Description:
        is_live = not isinstance(self.source, str)
        state = fingerprint.state_hash(self.source) if is_live else None
        with _named_if_slow(getattr(self.source, "__name__", None) or str(self.source)[:200], "on loading and a trial"):
            facts = self._runner(device).facts()
            found = Description(facts.name, "code", facts.card, None, facts.weights).with_card(card)
            probe, other_trial = self._first_probe(found, dataset, track, device)
        facts, hashes = self._runner(device).facts(), dict(zip(found.weights.values(), found.weight_hashes().values()))
        if facts.builtin:
            origin: Origin = "reference" if facts.name == "identity" else "built-in"
            found = replace(found, origin=origin, content=[facts.name, []], probe=probe)
        else:
            code = fingerprint.source_hashes(facts.module, facts.file) | facts.ran
            found, hashes = self._as_code(replace(found, probe=probe), facts, code, state), hashes | code
        self.identity = _Identity(found.name, hashes, probe, found.card.needs_disparity, other_trial)
        _RUNNERS.checked.add(self.token)
        if not is_live and any(path.stat().st_mtime >= self.made for path in found.weights.values()):
            _close(self.token)  # it may have loaded the file before it was replaced, so load it again and compare
        return found

    def _first_probe(
        self, found: Description, dataset: Dataset, track: Track, device: torch.device
    ) -> tuple[fingerprint.Probe, Inputs | None]:
        try:
            return self._probe(device, None, found.card.needs_disparity), None
        except BokehError as error:
            inputs = track.trial_inputs(dataset)
            with suppress(BokehError):  # some networks take only the size that they were made for
                return self._probe(device, inputs, found.card.needs_disparity), inputs
            raise BokehError(f"{found.name}, tried on a tiny scene: {error}") from error

    def _probe(self, device: torch.device, inputs: Inputs | None, with_map: bool) -> fingerprint.Probe:
        image, disparity, lenses = inputs or fingerprint.tiny_scene()
        return fingerprint.probe(self._runner(device), image, disparity if with_map else None, list(lenses))

    def _as_code(self, found: Description, facts: Facts, code: dict[Path, str], state: str | None) -> Description:
        if facts.in_training:
            log.warning("%s: runs %s in training mode; call eval() on its network", facts.name, some(facts.in_training))
        if found.probe.unseeded:
            log.warning("%s: draws random numbers that we cannot seed, so a rerun gives other rows", found.name)
        rest: list[object] = [sorted(code.values())]
        if state and (stale := fingerprint.stale_code(code)):
            log.warning("%s differs from what this process imported, which is what runs; reload it", some(list(stale)))
            rest.append(sorted(stale.values()))
        if self.seed:
            rest.append(self.seed)
        content, *older = ([spelling, *rest] for spelling in ([state] if state else _spellings(self.source)))
        attribute = getattr(self.source, "__qualname__", facts.name) if state else self.source.rpartition(":")[2]
        source = files.digest(str(facts.file), attribute)
        name = f"{found.name},seed={self.seed}" if self.seed else found.name
        return replace(found, name=name, content=content, older_contents=tuple(older), source=source)

    def _check(self, identity: _Identity, device: torch.device) -> None:
        """After any load but the one that was described: in a worker, or after a crash. It also compiles."""
        probe, ran = self._probe(device, identity.other_trial, identity.with_map), self._runner(device).facts().ran
        for path, known in identity.hashes.items():
            if not path.is_file() or known != files.sha256(path) or known != ran.get(path, known):
                raise BokehError(f"{path} was edited while this command ran; run it again.")
        if not probes_agree(probe.values, identity.probe.values, _OTHER_DEVICE + identity.probe.spread):
            raise BokehError("loaded again, it gives other pictures: a file that it reads has changed; run it again.")
        _RUNNERS.checked.add(self.token)

    def _sound_runner(self, identity: _Identity, device: torch.device) -> Runner:
        """A fault may spoil a process for good, as CUDA's do. One that then fails its trial is replaced."""
        if self.token in _RUNNERS.open and self.token not in _RUNNERS.checked:
            try:
                self._check(identity, device)
            except BokehError:
                _close(self.token)
        runner = self._runner(device)
        if self.token not in _RUNNERS.checked:
            self._check(identity, device)
        return runner

    @contextmanager
    def _doubted_after_a_fault(self) -> Iterator[None]:
        try:
            yield
        except BokehError:
            _RUNNERS.checked.discard(self.token)
            raise

    @contextmanager
    def open(self, sample: Sample, inputs: Inputs, device: torch.device) -> Iterator[Prepared]:
        identity = self.identity
        assert identity, "describe comes first"
        scene = int(sample.key)

        def seed_for(lens: int | None) -> int:
            return int(files.digest(self.seed, scene, lens)[:8], 16)

        def prepare() -> float:
            with _named_if_slow(identity.name, f"preparing scene {sample.key}"), self._doubted_after_a_fault():
                return self._sound_runner(identity, device).prepare(inputs.image, inputs.disparity, seed_for(None))

        def predict(lens: int) -> Picture:
            if self.token not in _RUNNERS.checked:
                prepare()
            with _named_if_slow(identity.name, f"on image {image_id(scene, lens)}"), self._doubted_after_a_fault():
                return Picture(*self._runner(device).render(inputs.lenses[lens], seed_for(lens)))

        try:
            yield Prepared(predict, prepare())
        finally:
            if self.token in _RUNNERS.open:
                _RUNNERS.open[self.token].release()


def _spellings(text: str) -> list[str]:
    """A file is known by its name and content alone. Earlier releases took its path as it was typed."""
    where, _, attribute = text.rpartition(":")
    if not where.endswith(".py"):
        return [text]
    path = Path(where).resolve()
    relative = os.path.relpath(path)
    places = path.name, where, relative, f"./{relative}", str(path), os.path.abspath(where)
    return [f"{place}:{attribute}" for place in dict.fromkeys(places)]
