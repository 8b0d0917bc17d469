"""What programs may rely on: commands, flags, defaults and public names. Run it to print a release's."""

import inspect
import json
from functools import reduce

import click

import bokehbench
import bokehbench.generator
from bokehbench.cli import main

NAMES = {
    "": [
        "Aperture",
        "BokehError",
        "Card",
        "Dataset",
        "Lens",
        "Method",
        "evaluate",
        "get_method",
        "metrics.score",
        "tables",
    ],
    "generator.": ["Layer", "Scene", "TrainingStream", "trace"],
}


def _default(value):
    """click's releases spell an absent value in three ways."""
    return "none" if value is None or value is False or "UNSET" in repr(value) else str(value)


def commands(command=main, path="bokehbench"):
    found = {path: {}}
    for place, parameter in enumerate(command.params):
        facts = {
            "default": _default(parameter.default),
            "required": parameter.required,
            "many": parameter.multiple or parameter.nargs == -1,
            "flag": getattr(parameter, "is_flag", False),
            "choices": list(getattr(parameter.type, "choices", [])),
        }
        is_option = isinstance(parameter, click.Option)
        found[path] |= dict.fromkeys([*parameter.opts, *parameter.secondary_opts] if is_option else [str(place)], facts)
    for name, child in getattr(command, "commands", {}).items():
        found |= commands(child, f"{path} {name}")
    return found


def _signature(found):
    if not callable(found) or (inspect.isclass(found) and issubclass(found, Exception)):
        return []
    parameters = inspect.signature(found).parameters.values()
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in parameters]


def names():
    found = {}
    for name in (prefix + name for prefix, listed in NAMES.items() for name in listed):
        thing = reduce(getattr, name.split("."), bokehbench)
        found[name] = _signature(thing)
        for member, value in vars(thing).items() if inspect.isclass(thing) else ():
            if not member.startswith(("_", "model_")):
                found[f"{name}.{member}"] = _signature(value)
    return found


if __name__ == "__main__":
    lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in (commands() | names()).items()]
    print("{\n" + ",\n".join(lines) + "\n}")
