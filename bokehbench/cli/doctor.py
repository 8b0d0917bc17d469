import click

from bokehbench.cli import options


@click.command("doctor")
@options.device
def command(device: str) -> None:
    """Check this installation, and compare its device with the CPU."""
    from bokehbench.apps.doctor import examine

    faults = 0
    for finding in examine(device):
        click.echo(f"{finding.subject:<14} {'FAULT: ' if finding.fault else ''}{finding.text}")
        faults += finding.fault
    if faults:
        raise click.ClickException(f"{faults} of the checks failed; --device cpu avoids a GPU's faults.")
