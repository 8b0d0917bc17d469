from pathlib import Path

import click

from bokehbench.cli import options


@click.group("import")
def command() -> None:
    """Turn a test set made by others into shards."""


@command.command()
@click.argument("source", metavar="DIR", type=options.PATH)
@click.option("--out", type=options.PATH, default="data/blb", show_default=True, help="The dataset's folder.")
def blb(source: Path, out: Path) -> None:
    """The BLB set of BokehMe (CVPR 2022), unpacked in DIR."""
    from bokehbench.generator.blb import import_blb

    manifest = import_blb(source, out)
    click.echo(f"{out}: {manifest.scenes} scenes with {manifest.lenses} lenses each, id {manifest.dataset_id}")
