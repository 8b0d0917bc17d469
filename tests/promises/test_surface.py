"""A program written against a release keeps working. Each folder here holds what that release's own code wrote."""

import json
from pathlib import Path

import pytest

import surface
from bokehbench.cli import main
from helpers import run

RELEASED = sorted(Path(__file__).parent.glob("*/surface.json"))


def flag_breaks(old, new):
    """Flags may be added if optional; a released one may only come to accept more."""
    for flag, was in old.items():
        now = new.get(flag)
        if (
            now is None
            or any(now[key] != was[key] for key in ("default", "many", "flag"))
            or now["required"] > was["required"]
            or (now["choices"] and not set(was["choices"]) <= set(now["choices"]))
        ):
            yield flag
    yield from (flag for flag in new.keys() - old.keys() if new[flag]["required"])


def argument_breaks(old, new):
    positional = [argument for argument in old if argument[1].startswith("POSITIONAL")]
    if new[: len(positional)] != positional:
        yield "order"
    yield from (argument[0] for argument in old if argument not in new and argument[0] != "device")
    yield from (argument[0] for argument in new if argument not in old and argument[2] is None)


def breaks(released):
    present, found = surface.commands() | surface.names(), []
    for name, old in json.loads(released.read_text()).items():
        compare = flag_breaks if isinstance(old, dict) else argument_breaks
        found += [f"{name}: {part}" for part in compare(old, present[name])] if name in present else [name]
    return found


@pytest.mark.parametrize("released", RELEASED, ids=lambda path: path.parent.name)
def test_every_released_command_flag_default_and_name_holds(released):
    assert breaks(released) == []


@pytest.mark.parametrize(("field", "value"), [("opts", ["--renderer"]), ("default", "scatter"), ("required", True)])
def test_a_changed_flag_would_be_noticed(monkeypatch, field, value):
    (method,) = (option for option in main.commands["render"].params if option.name == "method")
    monkeypatch.setattr(method, field, value)
    assert breaks(RELEASED[0]) == ["bokehbench render: --method"]


def test_help_lists_the_commands_in_the_order_of_use_with_whole_summaries():
    text = run("--help").partition("Commands:")[2]
    places = [text.index(f"\n  {name} ") for name in ("demo", "assets", "generate", "score", "leaderboard", "validate")]
    assert places == sorted(places)
    assert "..." not in text
