"""`plfe sample`."""

from typing import Any

import click

from plfe import InputError
from plfe_pipeline.cli.flags.evaluation_flags import fitting_options, parsed
from plfe_pipeline.cli.flags.field_flags import FieldFlags, field_options
from plfe_pipeline.cli.flags.running import Running, running_options


@click.command()
@click.argument("source", metavar="IN")
@click.argument("points")
@click.argument("out")
@click.option(
    "--column",
    "--columns",
    "pairs",
    multiple=True,
    metavar="NAME=COLUMN",
    help="The column for a coordinate or dimension, such as time=date; time= keeps that dimension.",
)
@fitting_options("extend", "vectors", "nearest", "limits", "error")
@field_options
@running_options
def sample(
    source: str,
    points: str,
    out: str,
    pairs: tuple[str, ...],
    flags: FieldFlags,
    running: Running,
    **given: Any,
) -> None:
    """Give the values of IN's fields at the rows of the table POINTS.

    POINTS is CSV, Parquet or NetCDF. A column named after a dimension, such as time or depth, is
    interpolated along it. OUT ends in .csv, .nc or .zarr, and keeps the table's other columns.
    """
    if any("=" not in pair for pair in pairs):
        raise InputError("--column takes NAME=COLUMN, such as time=date.")
    columns = {name: column or None for name, _, column in (pair.partition("=") for pair in pairs)}
    given = parsed(**given)

    def build() -> Any:
        import plfe
        from plfe_pipeline.targets.points import WholeTable

        dataset, options = flags.open(source)
        return plfe.sample(dataset, WholeTable(points), columns=columns, **options, **given)

    running.write(build, out, inputs=[source, points, *flags.files])
