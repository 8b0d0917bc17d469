from pathlib import Path

import click

from bokehbench.cli import options


@click.command("leaderboard")
@click.argument("results", type=options.PATH, nargs=-1, required=True)
@options.out("For leaderboard.{csv,md,tex,json} and index.html.")
@options.scenes
@click.option("--published/--no-published", default=True, help="Whether to add the shipped rows of the same datasets.")
@click.option("--rank-by", metavar="COLUMN", help="Any score column, such as lpips or flip_ob.")
def command(results: tuple[Path, ...], out: Path, scenes: int | None, published: bool, rank_by: str | None) -> None:
    """Rank the methods in RESULTS, and build the tables and the site."""
    from bokehbench.leaderboard.publish import publish

    click.echo(publish(results, out, scenes, published, rank_by))
    click.echo(f"Page: {out / 'index.html'}")
