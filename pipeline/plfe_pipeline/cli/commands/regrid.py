"""`plfe regrid`."""

from typing import Any

import click

from plfe import InputError
from plfe_pipeline.cli.flags.evaluation_flags import fitting_options, parsed
from plfe_pipeline.cli.flags.field_flags import FieldFlags, field_options, mask_file, open_mask
from plfe_pipeline.cli.flags.running import Running, running_options


@click.command()
@click.argument("source", metavar="IN")
@click.argument("out")
@fitting_options()
@field_options
@running_options
def regrid(
    source: str,
    out: str,
    like: str | None,
    target_mask: str | None,
    flags: FieldFlags,
    running: Running,
    **given: Any,
) -> None:
    """Put the fields of IN on another grid, keeping their coast.

    IN is NetCDF, Zarr or GeoTIFF, or a quoted glob. OUT ends in .zarr, .nc, .tif or .csv.
    Give one of --refine, --like and --resolution.
    """
    if sum(target is not None for target in (given["refine"], like, given["resolution"])) != 1:
        raise InputError("Give exactly one of --refine, --like and --resolution.")
    given = parsed(**given)

    def build() -> Any:
        import plfe
        from plfe_pipeline.targets.examples import open_example

        dataset, options = flags.open(source)
        example = open_example(like)
        wet = open_mask("--target-mask", target_mask, example)
        return plfe.regrid(dataset, like=example, target_mask=wet, **options, **given)

    running.write(build, out, inputs=[source, like, mask_file(target_mask), *flags.files])
