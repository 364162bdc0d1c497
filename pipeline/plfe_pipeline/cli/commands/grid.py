"""plfe grid."""

import os
from typing import Any

import click

from plfe_pipeline.cli.flags.analysis_flags import analysis_options, parsed_analysis, write_analysis
from plfe_pipeline.cli.flags.evaluation_flags import fitting_options
from plfe_pipeline.cli.flags.field_flags import mask_file, open_mask
from plfe_pipeline.cli.flags.running import Running, running_options


@click.command()
@click.argument("obs")
@click.argument("out")
@fitting_options("like", "resolution", "crs", "bounds")
@click.option("--at", metavar="FILE", help="A table of points, in place of a map.")
@analysis_options
@click.option(
    "--mask",
    metavar="[FILE:]NAME",
    help="A variable, of --like or of FILE, that is 0 or NaN on land.",
)
@click.option("--domain", metavar="FILE", help="Map only what is inside this file's polygons.")
@click.option("--x", metavar="NAME", help="The grid's x or longitude, if it is not found.")
@click.option("--y", metavar="NAME", help="The grid's y or latitude, if it is not found.")
@fitting_options("limits", "chunks")
@running_options
def grid(obs: str, out: str, residual: bool, running: Running, **given: Any) -> None:
    """Map the observations in OBS, a table or a field with gaps, with error bars.

    Give --resolution, --like or --at; a field keeps its own grid by default. Statistics that are
    left out are fitted, and printed. OUT holds analysis and analysis_error. A .csv OUT has a row
    for each point of --at, or else for each observation.
    """
    like, mask, domain = given["like"], given["mask"], given["domain"]

    def analyse() -> Any:
        import plfe

        options = parsed_analysis(given)
        if mask is not None:
            holder = None if mask_file(mask) else plfe.open_dataset(like or obs)
            options["mask"] = open_mask("--mask", mask, holder)
        options["domain"] = plfe.Domain.from_file(domain) if domain else None
        return plfe.grid(obs, **options)

    inputs = [
        obs,
        like if like and os.path.exists(like) else None,
        given["at"],
        mask_file(mask),
        domain,
    ]
    write_analysis(analyse, obs, out, residual, running, inputs)
