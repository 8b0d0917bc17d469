"""What the text after `--method` stands for. It is parsed here, once."""

import os
import re
from dataclasses import dataclass, field
from importlib import metadata
from pathlib import Path
from typing import Self

from bokehbench.errors import BokehError, nearest
from bokehbench.methods.catalogue import ORACLE, known_methods
from bokehbench.methods.target import Target
from bokehbench.methods.variant import Variant, is_builtin

ENTRY_POINTS = "bokehbench.methods"
_OPTION = re.compile(r",\s*(\w+)=")


@dataclass(frozen=True)
class MethodName:
    """A built-in method has a `variant`, and a user's code has a `target`. The oracle has neither."""

    text: str
    variant: Variant | None = None
    target: Target | None = None
    entry_point: str = ""  # under which the target is installed
    options: dict[str, str | Path] = field(default_factory=dict)  # of a user's code. One that names a file is its path

    @classmethod
    def parse(cls, text: str, folder: str = "") -> Self:
        """`folder` is the working folder in which it was typed, if that is not the present one."""
        if text == ORACLE.name:
            return cls(text)
        if is_builtin(text):
            if text in installed():
                raise BokehError(f"'{text}' is built in, and is also an installed entry point; rename that one.")
            return cls(text, Variant.parse(text))
        name, *parts = _OPTION.split(text)
        if len(set(parts[::2])) < len(parts[::2]):
            raise BokehError(f"{text}: gives an option twice. To compare two values, name the method once for each.")
        options = {key: _file_or_text(value, folder) for key, value in sorted(zip(parts[::2], parts[1::2]))}
        if ":" in name:
            target = Target.parse(name)
            if "," in target.attribute:
                raise BokehError(f"{text}: give each option as key=value, as in net.py:Net,ckpt=step30.pt.")
            return cls(text, target=target, options=options)
        if name in installed():
            return cls(text, target=installed()[name], entry_point=name, options=options)
        if name.endswith(".py"):
            raise BokehError(f"{name}: name the function or class too, as in {name}:render.")
        raise BokehError(f"unknown method '{name}'; {nearest(name, [*known_methods(), ORACLE.name, *installed()])}")

    def __str__(self) -> str:
        return self.text

    @property
    def files(self) -> dict[str, Path]:
        """Return the files that its options name, by their keys."""
        return {key: value for key, value in self.options.items() if isinstance(value, Path)}

    @property
    def ending(self) -> str:
        """Return the options as a row's name ends in them. It tells nobody a path outside the working folder."""
        shown = self.options | {key: _short_path(path) for key, path in self.files.items()}
        return "".join(f",{key}={value}" for key, value in shown.items())

    @property
    def is_oracle(self) -> bool:
        return not (self.variant or self.target)

    @property
    def runs_users_code(self) -> bool:
        return self.variant.runs_users_code if self.variant else bool(self.target)


def _file_or_text(value: str, folder: str) -> str | Path:
    """Expand a path that starts with ~, since no shell does so in the middle of a word."""
    path = os.path.abspath(os.path.join(folder, os.path.expanduser(value)))
    return Path(path) if os.path.isfile(path) else value


def _short_path(path: Path) -> str:
    return str(path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else Path(path.parent.name, path.name))


def installed(group: str = ENTRY_POINTS) -> dict[str, Target]:
    """Return the target of each entry point in a group."""
    return {point.name: Target(point.module, point.attr) for point in metadata.entry_points(group=group)}


def is_reserved(name: str) -> bool:
    """Say whether only our own code may make a row of this name."""
    return is_builtin(name) or name == ORACLE.name
