"""`plfe info`."""

import click

from plfe_pipeline.cli.flags.field_flags import FieldFlags, reading_options


@click.command()
@click.argument("file")
@reading_options
def info(file: str, flags: FieldFlags) -> None:
    """Say what plfe understands of FILE, and suggest a command to try.

    It lists each grid and where its positions come from, the masks, the pairs of vector
    components, and what is ignored and why. FILE may also be a table of points.
    """
    from plfe_pipeline.cli.commands.info_report import report_on

    for line in report_on(file, flags):
        click.echo(line)
