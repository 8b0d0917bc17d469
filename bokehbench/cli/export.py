from pathlib import Path

import click

from bokehbench.cli import options


@click.command("export")
@click.argument("dataset", type=options.PATH)
@options.out("An empty folder.")
@click.option("--with-truth", is_flag=True, help="Add the targets and their boundary bands.")
@options.scenes
def command(dataset: Path, out: Path, with_truth: bool, scenes: int | None) -> None:
    """Write the inputs of DATASET as plain files, for a method that runs elsewhere."""
    from bokehbench.formats.shards import Dataset
    from bokehbench.harness.export import export

    count = export(Dataset(dataset), out, scenes, with_truth)
    click.echo(f"{out / 'lenses.csv'} lists {count} pictures to render; {out / 'README.md'} says how.")
