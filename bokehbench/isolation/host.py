"""A process of its own for one method: the end that asks, and the end that serves."""

import io
import os
import pickle
import sys
from collections.abc import Sequence
from contextlib import suppress
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from bokehbench.base.user_code import from_source
from bokehbench.errors import BokehError
from bokehbench.isolation.runner import LocalRunner, Seen
from bokehbench.isolation.supervisor import Supervised
from bokehbench.isolation.surroundings import Surroundings
from bokehbench.methods.names import MethodName
from bokehbench.methods.registry import Facts
from bokehbench.protocol.lens import Lens

_START = (
    "import gc, sys; sys.path[:] = sys.argv[2:]; gc.disable(); from bokehbench.isolation.host import serve; "
    "gc.freeze(); gc.enable(); serve(int(sys.argv[1]))"  # only the method's own objects are worth collecting
)
_PARTING_SECONDS, _LOADING_SECONDS = 5, 60
_CLOSED = EOFError, OSError


class _Pickler(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        return (torch.from_numpy, (value.contiguous().numpy(),)) if isinstance(value, Tensor) else NotImplemented


def _send(line: Connection, message: Any) -> None:
    """Send a message with its tensors as arrays.

    `Connection.send` would use shared memory, which a killed process leaks.
    """
    _Pickler(stream := io.BytesIO(), 5).dump(message)
    line.send_bytes(stream.getbuffer())


class HostedRunner:
    """The process starts at once and loads while we go on. Once it has died, every call says why."""

    def __init__(
        self,
        source: MethodName,
        weights: Sequence[Path],
        device: torch.device,
        surroundings: Surroundings,
        timeout: float | None = None,
    ) -> None:
        self.timeout = timeout
        self.death = ""
        self.busy = False
        command = [sys.executable, "-P", "-c", _START]
        ours = [os.path.abspath(entry) for entry in sys.path]
        self.process = Supervised(command, ours, surroundings.folder, surroundings.environment)
        with suppress(*_CLOSED):  # the first call will report it
            _send(self.process.line, (source, weights, str(device), torch.get_num_threads(), surroundings.path))

    def is_alive(self) -> bool:
        return not self.death

    def _limit(self, verb: str) -> float | None:
        """Loading and compiling may take far longer than a picture does."""
        return self.timeout and (max(self.timeout, _LOADING_SECONDS) if verb in ("facts", "trial") else self.timeout)

    def _ask(self, verb: str, *arguments: Any) -> Any:
        if not self.death:
            try:
                with self.process.deadline(self._limit(verb)):
                    self.busy = True
                    _send(self.process.line, (verb, arguments))
                    answer = self.process.line.recv()
                    self.busy = False
            except _CLOSED:
                self.death = self.process.cause_of_death()
        if self.death or isinstance(answer, BokehError):
            raise BokehError(self.death or str(answer))
        return answer

    def facts(self) -> Facts:
        return self._ask("facts")

    def seen(self) -> Seen:
        return self._ask("seen")

    def prepare(
        self,
        image: Tensor,
        disparity: Tensor | None,
        seed: int = 0,
        excess: Tensor | None = None,
        is_video: bool = False,
    ) -> float:
        return self._ask("prepare", image, disparity, seed, excess, is_video)

    def render(self, lens: Lens | Sequence[Lens], seed: int = 0) -> tuple[Tensor, float]:
        return self._ask("render", lens, seed)

    def release(self) -> None:
        if not self.busy:
            with suppress(BokehError):
                self._ask("release")

    def trial(
        self, image: Tensor, disparity: Tensor | None, lenses: Sequence[Lens], seed: int, is_video: bool = False
    ) -> list[Tensor]:
        return self._ask("trial", image, disparity, lenses, seed, is_video)

    def close(self) -> None:
        """An idle method may flush its files and end by itself."""
        self.process.end(0 if self.busy else _PARTING_SECONDS)


def serve(descriptor: int) -> None:
    with Connection(descriptor) as line, from_source() as ran, suppress(*_CLOSED):
        os.set_inheritable(descriptor, False)
        source, weights, device, threads, path = line.recv()
        sys.argv = [source.target.where if source.target else "bokehbench"]
        sys.path[:] = path
        torch.set_num_threads(threads)
        device = torch.device(device)
        if device.type == "cuda" and device.index is not None:
            torch.cuda.set_device(device)  # so that the method's own `.cuda()` means this worker's GPU
        try:
            runner = LocalRunner(source, weights, device)
        except BokehError as error:
            while line.recv():
                _send(line, error)
        while True:
            verb, arguments = line.recv()
            try:
                answer = getattr(runner, verb)(*arguments)
            except BokehError as error:
                answer = error
            _send(line, answer._replace(ran=ran) if isinstance(answer, Seen) else answer)
