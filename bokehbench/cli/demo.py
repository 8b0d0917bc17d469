from pathlib import Path

import click

from bokehbench.cli import options


@click.command("demo")
@click.option("--out", type=options.PATH, default="demo", show_default=True, help="For the scenes, results/ and site/.")
@options.device
def command(out: Path, device: str) -> None:
    """Generate a few small scenes, score every method, and publish the table."""
    from bokehbench.apps.demo import demo

    click.echo(demo(out, device))
    click.echo(f"Page: {out / 'site' / 'index.html'}")
