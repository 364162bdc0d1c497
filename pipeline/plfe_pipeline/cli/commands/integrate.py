"""`plfe integrate`."""

from typing import Any

import click

from plfe_pipeline.cli.flags.field_flags import FieldFlags, field_options
from plfe_pipeline.cli.flags.running import Running, running_options


@click.command()
@click.argument("source", metavar="IN")
@click.option("--mean", is_flag=True, help="Divide by the wet area.")
@click.option("--out", metavar="FILE", help="Write a .csv, .nc or .zarr, and print no table.")
@field_options
@running_options
def integrate(
    source: str, mean: bool, out: str | None, flags: FieldFlags, running: Running
) -> None:
    """Print, as CSV, the integral of IN's fields over their wet region.

    There is a row for each time and level. Areas are in square metres on a geographic grid.
    --domain clips the cells exactly to its polygons.
    """

    def build() -> Any:
        import plfe

        dataset, options = flags.open(source)
        return plfe.integrate(dataset, mean=mean, **options)

    if out is not None:
        running.write(build, out, inputs=[source, *flags.files])
    elif (totals := running.compute(build)) is not None:
        from plfe_pipeline.io.formats.csv import csv_blocks

        for text in csv_blocks(totals):
            click.echo(text.replace("\r\n", "\n"), nl=False)
