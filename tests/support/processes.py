"""Processes for tests. Importing torch takes 2 s, so most are forked from one shared process that has done that."""

import multiprocessing
import os
import signal
import subprocess
import sys
import tempfile
from pathlib import Path
from unittest.mock import patch

from bokehbench.cli import main
from bokehbench.isolation.host import serve

_FORKS = multiprocessing.get_context("forkserver")
_IMPORTED = [__name__, "bokehbench.harness.scoring", "bokehbench.generator.generate"]


def _fork(folder, environment, work, *arguments):
    _FORKS.set_forkserver_preload(_IMPORTED)
    process = _FORKS.Process(target=_work_in, args=(folder, dict(environment), work, *arguments))
    here = Path(__file__).parent
    with patch.dict(os.environ, PYTHONPATH=os.pathsep.join(map(str, [here, here.parents[1]]))):
        process.start()
    return process


def _work_in(folder, environment, work, *arguments):
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    work(*arguments)


def _command(words, log):
    signal.signal(signal.SIGINT, signal.default_int_handler)
    for stream in (1, 2):
        os.dup2(os.open(log, os.O_WRONLY | os.O_APPEND), stream)
    main(words)


class Job:
    """A command in a forked process."""

    def __init__(self, *arguments):
        self.log = Path(tempfile.mkdtemp(), "log")
        self.log.touch()
        self.process = _fork(os.getcwd(), os.environ, _command, list(map(str, arguments)), self.log)
        self.pid = self.process.pid

    def wait(self):
        self.process.join()
        return self.process.exitcode

    def output(self):
        self.wait()
        return self.log.read_text()


def _host(line, group):
    os.setpgid(0, group)
    serve(line.detach())


class ForkedHost:
    """A method's forked process, with as much of `Popen` as the supervisor uses."""

    def __init__(self, command, line, arguments, folder, environment, group):
        self.process = _fork(folder, environment, _host, line, group)
        # Only the supervisor's thread may read the exit code, and `multiprocessing` polls the children that it lists.
        multiprocessing.process._children.discard(self.process)
        self.wait, self.kill = self.process.join, self.process.kill

    @property
    def returncode(self):
        return self.process.exitcode


def start(*arguments):
    """Start a command in a new interpreter."""
    return subprocess.Popen(
        [sys.executable, "-m", "bokehbench", *map(str, arguments)], stderr=subprocess.PIPE, text=True
    )
