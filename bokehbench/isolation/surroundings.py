"""What a program can see and change of its process, short of other people's modules."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from typing import Any

from bokehbench.base.switches import read_switches, set_switches


@dataclass(frozen=True)
class Surroundings:
    """The surroundings in which a method runs. By default they are those of this process now."""

    folder: str = field(default_factory=os.getcwd)
    arguments: tuple[str, ...] = field(default_factory=lambda: tuple(sys.argv))
    path: tuple[str, ...] = field(default_factory=lambda: tuple(sys.path))
    environment: dict[str, str] = field(default_factory=lambda: dict(os.environ), repr=False)
    switches: dict[str, Any] = field(default_factory=read_switches)

    def __reduce__(self) -> tuple[Any, ...]:
        """A worker keeps its own environment and share of the cores: they say which GPU and cores are its."""
        switches = {name: value for name, value in self.switches.items() if name != "threads"}
        return _in_worker, (self.folder, self.arguments, self.path, switches)

    def _enter(self) -> None:
        os.chdir(self.folder)
        sys.argv, sys.path[:] = list(self.arguments), self.path
        for name in os.environ.keys() - self.environment.keys():
            del os.environ[name]
        os.environ.update(self.environment.items() - os.environ.items())
        set_switches(self.switches)

    def kept_apart(self) -> Callable[[], AbstractContextManager[None]]:
        """Make a context for one method's calls.

        It starts as these surroundings, and remembers that method's changes.
        """
        own = self

        @contextmanager
        def inside() -> Iterator[None]:
            nonlocal own
            ours = Surroundings()
            own._enter()
            try:
                yield
            finally:
                own = Surroundings()
                ours._enter()

        return inside


def _in_worker(
    folder: str, arguments: tuple[str, ...], path: tuple[str, ...], switches: dict[str, Any]
) -> Surroundings:
    return Surroundings(folder, arguments, path, switches=switches)
