"""A process of its own for one method: the end that asks, and the end that serves."""

import io
import os
import pickle
import socket
import struct
import sys
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from bokehbench.base.user_code import from_source
from bokehbench.errors import BokehError
from bokehbench.isolation.runner import Facts, LocalRunner
from bokehbench.isolation.supervisor import Supervised
from bokehbench.isolation.surroundings import Surroundings
from bokehbench.lens import Lens

_START = (
    "import gc, sys; sys.path[:] = sys.argv[2:]; gc.disable(); from bokehbench.isolation.host import serve; "
    "gc.freeze(); gc.enable(); serve(int(sys.argv[1]))"  # only the method's own objects are worth collecting
)
_PARTING_SECONDS, _LOADING_SECONDS = 5, 60


class _Pickler(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        return (torch.from_numpy, (value.contiguous().numpy(),)) if isinstance(value, Tensor) else NotImplemented


def _send(line: socket.socket, message: Any) -> None:
    """Pictures travel beside the pickle, uncopied."""
    head, pictures = io.BytesIO(), list[pickle.PickleBuffer]()
    _Pickler(head, 5, buffer_callback=pictures.append).dump(message)
    parts = [head.getbuffer(), *(picture.raw() for picture in pictures)]
    line.sendall(struct.pack(f"{1 + len(parts)}Q", len(parts), *map(len, parts)))
    for part in parts:
        line.sendall(part)


def _receive(line: socket.socket) -> Any:
    def read(size: int) -> bytearray:
        data = bytearray(size)
        rest = memoryview(data)
        while rest:
            if not (count := line.recv_into(rest, 0, socket.MSG_WAITALL)):
                raise ConnectionResetError
            rest = rest[count:]
        return data

    (count,) = struct.unpack("Q", read(8))
    head, *pictures = map(read, struct.unpack(f"{count}Q", read(8 * count)))
    return pickle.loads(head, buffers=pictures)


class HostedRunner:
    """The process starts at once and loads while we go on. Once it has died, every call says why."""

    def __init__(
        self,
        source: str,
        script: str,
        weights: Sequence[Path],
        device: torch.device,
        surroundings: Surroundings,
        timeout: float | None = None,
    ) -> None:
        self.timeout, self.death, self.busy = timeout, "", False
        command, ours = [sys.executable, "-P", "-c", _START], [os.path.abspath(entry) for entry in sys.path]
        self.process = Supervised(command, ours, surroundings.folder, surroundings.environment)
        with suppress(ConnectionError):  # the first call will report it
            _send(self.process.line, (source, script, weights, str(device), torch.get_num_threads(), surroundings.path))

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
                    answer, self.busy = _receive(self.process.line), False
            except ConnectionError:
                self.death = self.process.cause_of_death()
        if self.death or isinstance(answer, BokehError):
            raise BokehError(self.death or str(answer))
        return answer

    def facts(self) -> Facts:
        return self._ask("facts")

    def prepare(self, image: Tensor, disparity: Tensor | None, seed: int = 0) -> float:
        return self._ask("prepare", image, disparity, seed)

    def render(self, lens: Lens, seed: int = 0) -> tuple[Tensor, float]:
        return self._ask("render", lens, seed)

    def release(self) -> None:
        if not self.busy:
            with suppress(BokehError):
                self._ask("release")

    def trial(self, image: Tensor, disparity: Tensor | None, lenses: Sequence[Lens], seed: int) -> list[Tensor]:
        return self._ask("trial", image, disparity, lenses, seed)

    def close(self) -> None:
        """An idle method may flush its files and end by itself."""
        self.process.end(0 if self.busy else _PARTING_SECONDS)


def serve(descriptor: int) -> None:
    with socket.socket(fileno=descriptor) as line, from_source() as ran, suppress(ConnectionError):
        line.set_inheritable(False)
        source, script, weights, device, threads, path = _receive(line)
        sys.argv, sys.path[:] = [script], path
        torch.set_num_threads(threads)
        try:
            runner = LocalRunner(source, weights, torch.device(device))
        except BokehError as error:
            while _receive(line):
                _send(line, error)
        while True:
            verb, arguments = _receive(line)
            try:
                answer = getattr(runner, verb)(*arguments)
            except BokehError as error:
                answer = error
            _send(line, replace(answer, ran=ran) if isinstance(answer, Facts) else answer)
