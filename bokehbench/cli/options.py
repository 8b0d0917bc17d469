"""Options that several commands share."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

PATH = click.Path(path_type=Path)
COUNT = click.IntRange(min=1)

device = click.option("--device", default="auto", show_default=True, help="cpu, cuda, cuda:1, mps...")
scenes = click.option("--scenes", type=COUNT, metavar="N", help="Only the first N scenes.")
lpips = click.option("--lpips/--no-lpips", default=True, help="Whether to compute LPIPS, the slowest metric.")
weights = click.option(
    "--weights", type=PATH, multiple=True, help="Your own checkpoint, or LaMa file, for a built-in method."
)


def out(what: str) -> Callable[[Any], Any]:
    return click.option("--out", type=PATH, required=True, help=what)


def execution(command: Any) -> Any:
    """The fields of `parallel.Execution`."""
    for option in (
        click.option("--part", default="0/1", metavar="I/N", help="Do one share of N, for job arrays; I is 0 to N-1."),
        click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask scheduler's workers."),
        click.option("--workers", type=COUNT, default=1, metavar="N", help="Local processes. They share the cores."),
        device,
    ):
        command = option(command)
    return command
