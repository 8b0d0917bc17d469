"""A process of its own for one method: the end that asks, and the end that serves."""

import io
import os
import pickle
import signal
import socket
import struct
import subprocess
import sys
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from bokehbench.base.user_code import from_source
from bokehbench.errors import BokehError
from bokehbench.isolation.runner import Facts, LocalRunner
from bokehbench.isolation.surroundings import Surroundings
from bokehbench.lens import Lens

_START = (
    "import gc, os, signal, sys; signal.signal(signal.SIGINT, signal.SIG_IGN); "  # the parent reports Ctrl-C, once
    "sys.path[:] = sys.argv[2:]; gc.disable(); from bokehbench.isolation.host import serve; "
    "gc.freeze(); gc.enable(); serve(int(sys.argv[1]))"  # only the method's own objects are worth collecting
)
_PARTING_SECONDS = 5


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
    """The process starts at once and loads while we go on. If it dies, the next scene gets a new one."""

    def __init__(self, source: str, target: str, device: torch.device, surroundings: Surroundings) -> None:
        self.opening = source, target, str(device), torch.get_num_threads(), surroundings.path
        self.surroundings, self.death = surroundings, ""
        self._start()

    def _start(self) -> None:
        self.line, theirs = socket.socketpair()
        ours = [os.path.abspath(entry) for entry in sys.path]
        with theirs:
            command = [sys.executable, "-P", "-c", _START, str(theirs.fileno()), *ours]
            self.process = subprocess.Popen(
                command, cwd=self.surroundings.folder, env=self.surroundings.environment, pass_fds=[theirs.fileno()]
            )
        self.death, self.busy = "", False
        _send(self.line, self.opening)

    def _ask(self, verb: str, *arguments: Any) -> Any:
        if self.death and verb in ("prepare", "trial"):
            self._start()
        if not self.death:
            try:
                self.busy = True
                _send(self.line, (verb, arguments))
                answer, self.busy = _receive(self.line), False
            except ConnectionError:
                self.line.close()
                self.death = _cause_of_death(self.process.wait())
        if self.death or isinstance(answer, BokehError):
            raise BokehError(self.death or str(answer))
        return answer

    def facts(self) -> Facts:
        return self._ask("facts")

    def prepare(self, image: Tensor, disparity: Tensor) -> float:
        return self._ask("prepare", image, disparity)

    def render(self, lens: Lens) -> tuple[Tensor, float]:
        return self._ask("render", lens)

    def release(self) -> None:
        if not self.busy:
            with suppress(BokehError):
                self._ask("release")

    def trial(self, image: Tensor, disparity: Tensor, lenses: Sequence[Lens], seed: int) -> list[Tensor]:
        return self._ask("trial", image, disparity, lenses, seed)

    def close(self) -> None:
        """An idle method may flush its files and end by itself."""
        self.line.close()
        with suppress(subprocess.TimeoutExpired):
            self.process.wait(0 if self.busy else _PARTING_SECONDS)
        self.process.kill()
        self.process.wait()


def _cause_of_death(code: int) -> str:
    if code >= 0:
        return f"its process ended with exit code {code}."
    hint = "; it may have run out of memory" if -code == signal.SIGKILL else ""
    return f"its process was ended by a signal ({signal.strsignal(-code)}){hint}."


def serve(descriptor: int) -> None:
    with socket.socket(fileno=descriptor) as line, from_source() as ran, suppress(ConnectionError):
        line.set_inheritable(False)  # or else a process that the method starts would hide its death
        source, target, device, threads, path = _receive(line)
        sys.argv, sys.path[:] = [target.rpartition(":")[0]], path
        torch.set_num_threads(threads)
        try:
            runner = LocalRunner(source, (), torch.device(device))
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
