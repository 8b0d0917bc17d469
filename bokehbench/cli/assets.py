import click


@click.group("assets")
def command() -> None:
    """Fetch what scenes are made of."""


@command.command()
@click.argument("pack", type=click.Choice(["photos"]))
@click.option(
    "--from",
    "source",
    metavar="DIR_OR_URL",
    help="A folder of .deb files or a Debian mirror, instead of apt.",
)
def fetch(pack: str, source: str | None) -> None:
    """Fetch the photo pack into the cache, checking each picture's hash."""
    from bokehbench.base.files import cache_dir
    from bokehbench.generator import photo_pack

    click.echo(f"{photo_pack.fetch(source)} pictures are in {cache_dir() / pack}")
