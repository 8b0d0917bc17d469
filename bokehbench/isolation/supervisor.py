"""A process that cannot hang us or outlive us: it has a group of its own, no stdin, and a deadline."""

import os
import signal
import socket
import subprocess
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection

from bokehbench.errors import BokehError

# It leads the group, and waits on a pipe from us. However we end, the pipe closes, and it ends the group.
_GUARD = ["/bin/sh", "-c", "trap '' HUP TERM; read _; kill -s KILL 0"]
_DYING_SECONDS = 5


def _start(
    command: Sequence[str],
    line: socket.socket,
    arguments: Sequence[str],
    folder: str,
    environment: Mapping[str, str],
    group: int,
) -> subprocess.Popen[bytes]:
    return subprocess.Popen(
        [*command, str(line.fileno()), *arguments],
        cwd=folder,
        env=environment,
        stdin=subprocess.DEVNULL,
        pass_fds=[line.fileno()],
        process_group=group,
    )


class Supervised:
    """Runs `command`, followed by the number of its end of `line` and then by `arguments`."""

    def __init__(
        self, command: Sequence[str], arguments: Sequence[str], folder: str, environment: Mapping[str, str]
    ) -> None:
        if os.name == "nt":
            raise BokehError("a method that is given by name cannot start on Windows; run bokehbench under WSL.")
        self.socket, theirs = socket.socketpair()
        self.line = Connection(os.dup(self.socket.fileno()))
        self.overdue: float | None = None
        self.guard = subprocess.Popen(_GUARD, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, process_group=0)
        with theirs:
            self.process = _start(command, theirs, arguments, folder, environment, self.guard.pid)
        self.watcher = threading.Thread(target=self._watch, daemon=True)
        self.watcher.start()

    def _watch(self) -> None:
        """Wake whoever waits for the process when it dies. Its children may hold its end of the line open."""
        self.process.wait()
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(self.guard.pid, signal.SIGKILL)
        with suppress(OSError):
            self.socket.shutdown(socket.SHUT_RDWR)
        self.guard.communicate()

    @contextmanager
    def deadline(self, seconds: float | None) -> Iterator[None]:
        def stop() -> None:
            self.overdue = seconds
            self.process.kill()

        timer = threading.Timer(seconds or 0, stop)
        if seconds:
            timer.start()
        try:
            yield
        finally:
            timer.cancel()

    def end(self, patience_seconds: float) -> None:
        with suppress(OSError):
            self.socket.shutdown(socket.SHUT_RDWR)
        self.watcher.join(patience_seconds)
        self.process.kill()
        self.watcher.join()
        self.line.close()
        self.socket.close()

    def cause_of_death(self) -> str:
        self.end(_DYING_SECONDS)
        code = self.process.returncode
        if self.overdue:
            return f"it was stopped after {self.overdue:g} s in one call; mend it, or raise --timeout."
        if code >= 0:
            return f"its process ended with exit code {code}."
        hint = "; it may have run out of memory" if -code == signal.SIGKILL else ""
        return f"its process was ended by a signal ({signal.strsignal(-code)}){hint}."
