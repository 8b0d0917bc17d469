from pathlib import Path

import click

from bokehbench.cli import options


@click.group("study")
def command() -> None:
    """Run a blind user study: build its page, then tally the votes."""


@command.command()
@click.argument("plan", type=options.PATH)
@options.out("An empty folder. Hand out its page/; keep its key.json.")
@options.device
def build(plan: Path, out: Path, device: str) -> None:
    """Render the photos of PLAN, a TOML file, and build a page of blind pairs."""
    from bokehbench.photos.study import build_study

    build_study(plan, out, device)
    click.echo(f"Hand out {out / 'page'}. Keep {out / 'key.json'}: it says which picture is which.")


@command.command()
@click.argument("key", type=options.PATH)
@click.argument("votes", type=options.PATH, nargs=-1, required=True)
def tally(key: Path, votes: tuple[Path, ...]) -> None:
    """Count the VOTES files that participants saved, as in the paper's Table 2."""
    from bokehbench.leaderboard.study import tally_table

    click.echo(tally_table(key, votes))
