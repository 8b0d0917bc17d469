from pathlib import Path

import click

from bokehbench.cli import options


@click.command("verify")
@click.argument("dataset", type=options.PATH)
def command(dataset: Path) -> None:
    """Check that every shard of DATASET is there, whole and unaltered."""
    from bokehbench.formats.shards import Dataset
    from bokehbench.leaderboard.suites import set_name

    opened = Dataset(dataset)
    opened.verify()
    dataset_id = opened.manifest.dataset_id
    name = set_name(opened.manifest.name, dataset_id)
    click.echo(f"{dataset}: all {len(opened)} scenes of {name} are whole, id {dataset_id}")
