"""`plfe regrid`."""

from typing import Any

import click
from click.core import ParameterSource

from plfe import InputError
from plfe_pipeline.cli.flags.evaluation_flags import fitting_options, parsed
from plfe_pipeline.cli.flags.field_flags import FieldFlags, field_options, mask_file, open_mask
from plfe_pipeline.cli.flags.running import Running, running_options

_SAVED = {
    *("refine", "like", "resolution", "crs", "bounds", "extend", "target_mask", "vectors"),
    *("nearest", "cell_mean", "smooth", "stencil", "limits", "error", "patches_per_task"),
    *("x", "y", "mesh", "location", "mask", "domain", "prior"),
}


@click.command()
@click.argument("source", metavar="IN")
@click.argument("out")
@fitting_options()
@click.option("--weights", metavar="FILE", help="Apply what plfe weights saved.")
@field_options
@running_options
def regrid(
    source: str,
    out: str,
    like: str | None,
    target_mask: str | None,
    weights: str | None,
    flags: FieldFlags,
    running: Running,
    **given: Any,
) -> None:
    """Put the fields of IN on another grid, keeping their coast.

    IN is NetCDF, Zarr or GeoTIFF, or a quoted glob. OUT ends in .zarr, .nc, .tif or .csv.
    Give one of --refine, --like, --resolution and --weights.
    """
    if weights is not None:
        return _apply(weights, source, out, flags, running, given["chunks"])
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


def _apply(
    weights: str, source: str, out: str, flags: FieldFlags, running: Running, chunks: str | None
) -> None:
    context = click.get_current_context()
    for option in context.command.params:
        name = str(option.name)
        if name in _SAVED and context.get_parameter_source(name) is ParameterSource.COMMANDLINE:
            raise InputError(
                f"{option.opts[0]} does not go with --weights, whose file has settled that."
            )
    options = parsed(chunks=chunks)

    def build() -> Any:
        from plfe_pipeline.api.regridder import load_regridder

        return load_regridder(weights)(flags.open(source)[0], **options)

    running.write(build, out, inputs=[source, weights])
