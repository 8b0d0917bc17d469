from pathlib import Path

import click

from bokehbench.cli import options


@click.command("pack")
@click.argument("results", type=options.PATH)
@click.option("--out", type=options.PATH, help="Write the packed files here, and leave RESULTS as it is.")
def command(results: Path, out: Path | None) -> None:
    """Pack RESULTS into one text file for each method on each board."""
    from bokehbench.leaderboard.packing import pack_results

    for path in pack_results(results, out):
        click.echo(path)
