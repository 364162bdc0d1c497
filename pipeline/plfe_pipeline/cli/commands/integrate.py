"""`plfe integrate`."""

from typing import Any

import click

from plfe_pipeline.cli.flags.field_flags import FieldFlags, field_options, mask_file, open_mask
from plfe_pipeline.cli.flags.running import Running, running_options


@click.command()
@click.argument("source", metavar="IN")
@click.option("--regions", metavar="FILE", help="Give a result for each polygon of this file.")
@click.option("--label", metavar="COLUMN", help="The column of --regions that names them.")
@click.option("--mean", is_flag=True, help="Divide by the wet area.")
@click.option("--cell-mean", is_flag=True, help="Take each value as constant over its cell.")
@click.option(
    "--weights",
    metavar="[FILE:]NAME",
    help="A variable, of IN or of FILE, that multiplies the area, such as population density.",
)
@click.option("--out", metavar="FILE", help="Write a .csv, .nc or .zarr, and print no table.")
@field_options
@running_options
def integrate(
    source: str,
    regions: str | None,
    weights: str | None,
    out: str | None,
    flags: FieldFlags,
    running: Running,
    **given: Any,
) -> None:
    """Print, as CSV, the integral of IN's fields over their wet region.

    There is a row for each time, level and region. Areas are in square metres on a geographic grid.
    --domain clips the cells exactly to its polygons.
    """

    def build() -> Any:
        import plfe

        dataset, options = flags.open(source)
        if weights is not None:
            whole, same_part = flags.open_part(source)
            options["weights"] = open_mask("--weights", weights, whole, same_part)
            if not (mask_file(weights) or flags.names) and len(dataset.data_vars) > 1:
                dataset = dataset.drop_vars(weights, errors="ignore")
        return plfe.integrate(dataset, regions=regions, **given, **options)

    if out is not None:
        running.write(build, out, inputs=[source, regions, mask_file(weights), *flags.files])
    elif (totals := running.compute(build)) is not None:
        from plfe_pipeline.io.formats.csv import csv_blocks

        for text in csv_blocks(totals):
            click.echo(text.replace("\r\n", "\n"), nl=False)
