from pathlib import Path

import click

from bokehbench.cli import options


@click.command("verify")
@click.argument("dataset", type=options.PATH)
def command(dataset: Path) -> None:
    """Check that every shard of DATASET is there, whole and unaltered."""
    from bokehbench.formats.shards import Dataset

    opened = Dataset(dataset)
    opened.verify()
    click.echo(
        f"{dataset}: all {len(opened)} scenes of {opened.manifest.name} are whole, id {opened.manifest.dataset_id}"
    )
