import sys
from pathlib import Path

import click

from bokehbench.cli import options

_PACK = click.Choice(["photos", "meshes"])


@click.group("assets")
def command() -> None:
    """Fetch the photos and meshes that scenes are made of, or look at your own."""


def _ask() -> str:
    return click.prompt("The mirror's URL", err=True)


@command.command(short_help="Fetch a pack into the cache, checking each file's hash.")
@click.argument("pack", type=_PACK)
@click.option(
    "--from",
    "source",
    metavar="SOURCE",
    help="Instead of apt: a Debian mirror, a folder of .deb files, or a saved pack: "
    "a file, a URL or hf://datasets/USER/REPO.",
)
def fetch(pack: str, source: str | None) -> None:
    """Fetch a pack into the cache, checking each file's hash."""
    from bokehbench.base.folders import cache_dir
    from bokehbench.generator.packs.fetch import fetch

    count = fetch(pack, source, _ask if sys.stdin.isatty() and sys.stderr.isatty() else None)
    click.echo(f"{count} {pack} are in {cache_dir() / pack}")


@command.command()
@click.argument("pack", type=_PACK)
@options.out("A .zip file, for `assets fetch --from`.")
def save(pack: str, out: Path) -> None:
    """Save a fetched pack as one file."""
    from bokehbench.generator.packs.archives import save

    save(pack, out)
    click.echo(out)


@command.command()
@click.argument("folder", metavar="DIR", type=options.PATH)
@options.out("The sheet, such as sheet.png. After 48 meshes it goes on in sheet-2.png.")
@options.up
def preview(folder: Path, out: Path, up: str | None) -> None:
    """Show each mesh in DIR as it is read, with its split and any warning."""
    from bokehbench.generator.meshes.preview import preview

    for line in preview(folder, out, up or "y"):
        click.echo(line)
