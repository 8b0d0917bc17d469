import click

from bokehbench.catalogue import BUILTINS, ORACLE
from bokehbench.registry import installed


@click.command("methods")
def command() -> None:
    """List the methods that --method knows by name."""
    for name, spec in BUILTINS.items():
        click.echo(f"{name:<10} {spec.card.description}")
        if spec.options:
            click.echo(" " * 11 + "Options: " + ",".join(f"{k}={v.default}".lower() for k, v in spec.options.items()))
    click.echo(f"{ORACLE.name:<10} {ORACLE.description}")
    click.echo(f"Every one but {ORACLE.name} also takes highlights=true, which first recovers the light that clipped.")
    for name, target in sorted(installed().items()):
        click.echo(f"{name:<10} Installed: {target}")
