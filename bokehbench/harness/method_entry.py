"""A method as something to score: probed once, seeded for each image, and checked whenever it is loaded again."""

import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch

from bokehbench.base.hashes import digest, sha256
from bokehbench.base.user_code import source_text
from bokehbench.errors import BokehError, some
from bokehbench.formats.samples import Sample
from bokehbench.formats.shards import Dataset
from bokehbench.harness.calls import Calls
from bokehbench.harness.entries import Description, Prepared, weight_hashes, with_card
from bokehbench.harness.inputs import ClipInputs, Feed, Inputs
from bokehbench.harness.probe import (
    SHAPED,
    TINY,
    TINY_FRAMES,
    WHOLE_CLIP,
    could_give,
    own_call,
    summary,
    tiny_clip,
    tiny_scene,
)
from bokehbench.harness.running import Running, running
from bokehbench.isolation import Runner, Surroundings, open_method
from bokehbench.methods.names import MethodName
from bokehbench.methods.registry import Facts
from bokehbench.protocol.tracks import INPUTS

_OTHER_DEVICE = 1e-4  # by which a worker's device may move the probe
_SAME_DEVICE = 1e-5  # a GPU's sums come in any order


class _Trial(NamedTuple):
    """What the method was when it was described."""

    description: Description
    hashes: dict[Path, str]  # of its code and its weights
    calls: dict[str, Inputs]  # that gave its probes. The first is of the track that it is scored on
    draws: dict[tuple[str, int], np.ndarray]  # the probe of each call, with each seed that has been tried


@dataclass
class MethodEntry:
    source: Any  # its MethodName, or the object itself
    weights: tuple[Path, ...] = ()
    seed: int = 0
    timeout: float | None = None
    is_stored: bool = True  # its rows will be, so that it must be told apart from other revisions
    surroundings: Surroundings = field(default_factory=Surroundings)
    token: str = field(default_factory=lambda: uuid.uuid4().hex)
    made: float = field(default_factory=time.time)
    trial: _Trial | None = None
    timed: ClassVar[bool] = True

    def start(self, device: torch.device) -> None:
        self._running(device)

    def _running(self, device: torch.device) -> Running:
        load = partial(open_method, self.source, self.weights, device, self.surroundings, self.timeout)
        return running(self.token, load)

    @property
    def is_users(self) -> bool:
        """Say whether it runs a user's code or weights."""
        return not isinstance(self.source, MethodName) or self.source.runs_users_code or bool(self.weights)

    def describe(self, dataset: Dataset, feed: Feed, device: torch.device, card: Path | None = None) -> Description:
        """Probe the method, and note what it is made of."""
        method = self._running(device)
        is_named = isinstance(self.source, MethodName)
        label = str(self.source) if is_named else getattr(self.source, "__name__", type(self.source).__name__)
        with method.watched(label, "on loading"):
            own = method.runner.facts()
        facts = with_card(own, card)
        weights = weight_hashes(facts)
        given = own_call(feed.track, bool(dataset.manifest.frames), facts.card)
        first_call, inputs, values = self._first_probe(method, facts, dataset, feed, given)
        seen = method.runner.seen()
        if seen.in_training and not facts.card.training_mode:
            raise BokehError(
                f"{facts.name} runs {some(seen.in_training)} in training mode; call eval() on its network. "
                "If you mean it, say `training_mode = true` in its card."
            )
        calls, probes = {first_call: inputs}, {first_call: values}
        spread, is_unseeded = 0.0, False
        if facts.origin == "code":
            spread = float(np.abs(self._summary(method, facts, inputs, 1) - values).max())
            is_unseeded = bool(spread and np.abs(self._summary(method, facts, inputs, 0) - values).max() > _SAME_DEVICE)
        method.is_trusted = True
        if facts.origin == "code" and self.is_stored:
            for call, other in _other_calls(facts, given, inputs).items():
                with suppress(BokehError):  # a method need not work on other tracks
                    probes[call] = self._summary(method, facts, other, 0)
                    calls[call] = other
        code = ({facts.file: sha256(facts.file)} if facts.file else {}) | seen.ran | method.runner.seen().ran
        description = self._described(facts, own.name, sorted(code.values()), weights)
        stored = {call: tuple(values.tolist()) for call, values in probes.items()}
        description = replace(description, probes=stored, spread=round(spread, 6), is_unseeded=is_unseeded)
        files = dict(zip(facts.weights.values(), weights.values()))
        self.trial = _Trial(description, files | code, calls, {(call, 0): values for call, values in probes.items()})
        if isinstance(self.source, MethodName) and any(path.stat().st_mtime >= self.made for path in files):
            method.restart()  # it may have loaded the file before it was replaced, so load it again and compare
        return description

    def _first_probe(
        self, method: Running, facts: Facts, dataset: Dataset, feed: Feed, given: str
    ) -> tuple[str, Inputs, np.ndarray]:
        """Some networks take only the size that they were made for, and some methods only a real scene."""

        def attempts() -> Iterator[tuple[str, Inputs]]:
            yield _tiny(given)
            first = feed.trial_inputs(dataset, whole_clip=given == WHOLE_CLIP)
            height, width = first.image.shape[-2:]
            yield _tiny(given, (height, width), len(first.lenses))
            yield f"{given} of {dataset.manifest.dataset_id} on {feed.name}", first

        errors = []
        for call, inputs in attempts():
            try:
                return call, inputs, self._summary(method, facts, inputs, 0)
            except BokehError as error:
                errors.append(error)
        what = "clip" if given == WHOLE_CLIP else "scene, as a clip of one frame" if facts.card.video else "scene"
        raise BokehError(f"{facts.name}, tried on a tiny {what}: {errors[0]}") from errors[0]

    @staticmethod
    def _summary(method: Running, facts: Facts, inputs: Inputs, seed: int) -> np.ndarray:
        with method.watched(facts.name, "on a trial"):
            return _probe(method.runner, facts, inputs, seed)

    def _described(self, facts: Facts, own_name: str, code: list[str], weights: dict[str, str]) -> Description:
        """A file is known by its name and its content, and not by its folder."""
        if facts.origin != "code":
            return Description(facts, [own_name, code], weights)
        name = self.source
        if isinstance(name, MethodName) and name.target:
            attribute = name.entry_point or name.target.attribute
            place = facts.file, attribute, *chain(*name.options.items())
            what = name.entry_point or str(name.target._replace(where=Path(name.target.resolved().where).name))
            for key, value in name.options.items():  # a checkpoint's place is the source, and its content the method
                attribute += f",{key}={value}"
                what += f",{key}={weights[key] if key in name.files else value}"
        else:
            attribute = getattr(name, "__qualname__", own_name)
            what, place = source_text(name), (facts.file, attribute)
        source = digest(str(facts.file), attribute)
        if self.seed:
            facts = replace(facts, name=f"{facts.name},seed={self.seed}")
        content = [what, code, self.seed] if self.seed else [what, code]
        return Description(facts, content, weights, source, place=place)

    def gives(self, call: str, stored: tuple[float, ...], device: torch.device, rounding: float) -> bool:
        """Say whether the method, as it is now, could have given a stored probe."""
        trial = self.trial
        assert trial, "describe comes first"
        description = trial.description

        def draw(seed: int) -> np.ndarray:
            if (call, seed) not in trial.draws:
                method = self._running(device)
                trial.draws[call, seed] = self._summary(method, description.facts, trial.calls[call], seed)
            return trial.draws[call, seed]

        return could_give(stored, draw, rounding, description.spread > rounding)

    def _check(self, runner: Runner) -> None:
        """Check any load but the one that was described: in a worker, or after a fault. It also compiles."""
        assert self.trial, "describe comes first"
        description, hashes, calls, _ = self.trial
        call, inputs = next(iter(calls.items()))
        draw = partial(_probe, runner, description.facts, inputs)
        is_alike = could_give(description.probes[call], draw, _OTHER_DEVICE, description.spread > _OTHER_DEVICE)
        ran = runner.seen().ran
        for path, known in hashes.items():
            if not path.is_file() or known != sha256(path) or known != ran.get(path, known):
                raise BokehError(f"{path} was edited while this command ran; run it again.")
        if not is_alike:
            raise BokehError("loaded again, it gives other pictures: a file that it reads has changed; run it again.")

    @contextmanager
    def open(self, sample: Sample, inputs: Inputs | ClipInputs, device: torch.device) -> Iterator[Prepared]:
        assert self.trial, "describe comes first"
        facts = self.trial.description.facts
        method = self._running(device)

        @contextmanager
        def using(doing: str) -> Iterator[Runner]:
            with method.watched(facts.name, doing):
                yield method.trusted(self._check)

        try:
            yield Calls(using, facts.card.video, self.seed, int(sample.key)).prepared(inputs)
        finally:
            method.release()


def _probe(runner: Runner, facts: Facts, inputs: Inputs, seed: int) -> np.ndarray:
    inputs = inputs if facts.card.needs_disparity else inputs._replace(disparity=None)
    return summary(runner, inputs, seed, facts.card.video)


def _tiny(call: str, shape: tuple[int, int] = TINY, length: int = TINY_FRAMES) -> tuple[str, Inputs]:
    """Return the name under which a probe is stored, and its inputs."""
    name = call if shape == TINY else f"{call} at {shape[1]}x{shape[0]}"
    if call != WHOLE_CLIP:
        return name, tiny_scene(call, shape)
    return name if length == TINY_FRAMES else f"{name} of {length} frames", tiny_clip(shape, length)


def _other_calls(facts: Facts, own: str, first: Inputs) -> dict[str, Inputs]:
    """Return the tiny scene for every other way of calling a method, at the size that its first probe took."""
    height, width = first.image.shape[-2:]
    calls = list(INPUTS)
    if facts.card.apertures:
        calls.append(SHAPED)
    if facts.card.video:
        calls.append(WHOLE_CLIP)
    return dict(_tiny(call, (height, width)) for call in calls if call != own)
