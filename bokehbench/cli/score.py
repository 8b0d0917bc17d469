import shlex
from pathlib import Path
from typing import Any

import click

from bokehbench.cli import options


@click.command("score", cls=options.WithLists)
@click.argument("dataset", type=options.PATH)
@click.option(
    "--method",
    "methods",
    multiple=True,
    help="Score these methods. Each is a built-in name, file.py:attr or module:attr, and all means every built-in one.",
)
@click.option(
    "--predictions",
    type=options.PATH,
    help="Score the pictures in this folder or zip instead of a method. They are named as in the export.",
)
@click.option(
    "--made-for-track",
    is_flag=True,
    help="Say that the predictions were made from this track's inputs, although their names do not show it.",
)
@options.out("Store the scores in this folder. A rerun scores only what is missing.")
@click.option("--name", help="Call the method this in tables.")
@click.option("--card", type=options.PATH, help="Describe the method with this TOML file.")
@options.weights
@options.scenes
@options.track
@options.lpips
@click.option(
    "--metric",
    "metrics",
    multiple=True,
    help="Add these metrics. Each is flip, dists, file.py:function or module:attr.",
)
@click.option(
    "--seed", type=click.IntRange(min=0), default=0, metavar="S", help="Seed the random numbers that a method draws."
)
@click.option(
    "--timeout",
    type=click.FloatRange(min=0, min_open=True, max=1e6),
    metavar="SECONDS",
    help="Stop a method that takes longer over one call, and go on.",
)
@click.option("--all-pictures", is_flag=True, help="Keep every rendered picture, not only a few for the site.")
@options.execution
def command(
    dataset: Path,
    methods: tuple[str, ...],
    predictions: Path | None,
    made_for_track: bool,
    out: Path,
    name: str | None,
    weights: tuple[Path, ...],
    **settings: Any,
) -> None:
    """Score methods, or their predictions, on DATASET."""
    if bool(methods) == bool(predictions):
        raise click.UsageError("Give either --method or --predictions.")
    from bokehbench.apps.means import means_table
    from bokehbench.base.parallel import Execution
    from bokehbench.formats.shards import Dataset
    from bokehbench.harness.inputs import choose_track
    from bokehbench.harness.predictions import Predictions
    from bokehbench.harness.scoring import Options, method_entries, score

    execution = Execution(*(settings.pop(key) for key in ("device", "workers", "scheduler", "part")))
    feed = choose_track(*(settings.pop(key) for key in options.TRACK))
    opened = Dataset(dataset)
    chosen = Options(names=() if name is None else [name], feed=feed, execution=execution, **settings)
    entries = method_entries(methods, opened, chosen, weights)
    if predictions:
        entries.append(Predictions.find(predictions, opened, made_for_track))
    scored = score(opened, entries, out, chosen)
    click.echo(f"For ranks and intervals: bokehbench leaderboard {shlex.quote(str(out))} --out site")
    click.echo(means_table(scored))
