"""`plfe weights`."""

from typing import Any

import click

from plfe import InputError
from plfe_pipeline.cli.flags.evaluation_flags import fitting_options, parsed
from plfe_pipeline.cli.flags.field_flags import FieldFlags, field_options, mask_file, open_mask


@click.command()
@click.argument("source", metavar="IN")
@click.argument("out")
@fitting_options("refine", "like", "resolution", "crs", "bounds", "stencil", "cell-mean")
@fitting_options("smooth", "location", "extend", "target-mask", "vectors", "nearest", "limits")
@click.option(
    "--format",
    type=click.Choice(["esmf", "scrip"]),
    default="esmf",
    help="esmf (the default) for xESMF, or scrip for CDO.",
)
@click.option("--overwrite", is_flag=True, help="Replace OUT, once the new file is whole.")
@click.option("--quiet", is_flag=True, help="Print no summary.")
@field_options
def weights(
    source: str,
    out: str,
    like: str | None,
    target_mask: str | None,
    format: str,
    overwrite: bool,
    quiet: bool,
    flags: FieldFlags,
    **given: Any,
) -> None:
    """Save the weights from the grid of IN to another, for plfe, xESMF or CDO to apply.

    OUT ends in .nc. Give one of --refine, --like and --resolution, and --stencil or --cell-mean.
    Smooth means take both, and --smooth. The weights are for the mask of the first slice of IN.
    """
    if sum(target is not None for target in (given["refine"], like, given["resolution"])) != 1:
        raise InputError("Give exactly one of --refine, --like and --resolution.")
    if (given["stencil"] is not None) == (given["cell_mean"] and not given["smooth"]):
        raise InputError(
            "Give exactly one of --stencil, such as --stencil 8, and --cell-mean; or for smooth "
            "means, --cell-mean --smooth with a --stencil."
        )
    import plfe
    from plfe_pipeline.io.formats.format import WriteOptions
    from plfe_pipeline.io.location import locate
    from plfe_pipeline.io.write.writer import Destination
    from plfe_pipeline.operators.weights.weight_file import check_destination
    from plfe_pipeline.targets.examples import open_example

    check_destination(out, format)
    output = Destination.of(out, overwrite, WriteOptions(None, None)).output
    inputs = [source, like, mask_file(target_mask), *flags.files]
    output.refuse_inputs(place for path in inputs if path for place in locate(path))
    output.require_free()
    dataset, options = flags.open(source)
    example = open_example(like)
    wet = open_mask("--target-mask", target_mask, example)
    regridder = plfe.Regridder(dataset, like=example, target_mask=wet, **options, **parsed(**given))
    regridder.save(out, format, overwrite=overwrite)
    if not quiet:
        targets, nodes = regridder.weights.shape
        count = regridder.weights.nnz
        click.echo(f"Wrote {out}: {count:,} weights from {nodes:,} nodes to {targets:,} targets.")
