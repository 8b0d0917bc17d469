from pathlib import Path

import click

from bokehbench.cli import options


@click.command("validate")
@click.argument("results", type=options.PATH)
def command(results: Path) -> None:
    """Check that RESULTS is fit to submit to the published leaderboard."""
    from bokehbench.leaderboard.submission import validate

    click.echo(f"Fit to submit: {', '.join(validate(results))}")
