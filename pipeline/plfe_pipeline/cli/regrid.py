"""`plfe regrid`."""

from typing import Any

import click

from plfe import InputError
from plfe_pipeline.cli.gridded import FieldFlags, field_options, mask_file, numbers, open_mask
from plfe_pipeline.cli.running import Running, running_options


@click.command()
@click.argument("source", metavar="IN")
@click.argument("out")
@click.option("--refine", type=int, metavar="R", help="Cut each cell into R parts each way.")
@click.option("--like", metavar="FILE", help="Take the horizontal grid of this file.")
@click.option("--resolution", metavar="D|DX,DY", help="The step, in the coordinates' units.")
@click.option("--extend", default=0, metavar="K", help="Also fill within K cells of a wet node.")
@click.option(
    "--target-mask",
    metavar="[FILE:]NAME",
    help="A variable, of --like or of FILE, that is 0 or NaN on the target's land.",
)
@click.option(
    "--vectors",
    multiple=True,
    metavar="U,V",
    help="A pair of components; repeat it for more, or say none. By default, from CF names.",
)
@click.option("--nearest", multiple=True, metavar="NAME", help="Take the nearest node's value.")
@click.option("--cell-mean", is_flag=True, help="Give conservative means, and wet fractions.")
@click.option("--limits", metavar="LO,HI", help="Keep values within these; leave either out.")
@click.option("--error", is_flag=True, help="Add each field's estimated standard error.")
@click.option("--chunks", metavar="N|DIM=N,...", help="Output points in a chunk.")
@click.option("--patches-per-task", type=int, metavar="N", help="By default, a whole chunk's.")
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
    given = _parsed(**given)

    def build() -> Any:
        import plfe

        dataset, options = flags.open(source)
        example = plfe.open_dataset(like) if like else None
        wet = open_mask("--target-mask", target_mask, example)
        return plfe.regrid(dataset, like=example, target_mask=wet, **options, **given)

    running.write(build, out, inputs=[source, like, mask_file(target_mask), *flags.files])


def _parsed(
    resolution: str | None,
    vectors: tuple[str, ...],
    nearest: tuple[str, ...],
    limits: str | None,
    chunks: str | None,
    **rest: Any,
) -> dict[str, Any]:
    """The flags that are text, as `plfe.regrid` takes them."""
    if resolution is not None:
        steps = numbers("--resolution", resolution, "D or DX,DY", (1, 2))
        rest["resolution"] = steps[0] or 0 if len(steps) == 1 else steps
    if vectors:
        rest["vectors"] = [_names(pair) for pair in vectors if pair != "none"]
    if limits is not None:
        rest["limits"] = numbers("--limits", limits, "LO,HI, such as 0,100 or 0,", (2,))
    rest["nearest"] = [name for names in nearest for name in _names(names)]
    return {**rest, "chunks": "auto" if chunks is None else _chunks(chunks)}


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def _chunks(text: str) -> Any:
    try:
        if "=" not in text:
            return int(text)
        return {dim.strip(): int(size) for dim, size in (part.split("=") for part in _names(text))}
    except ValueError:
        raise InputError(f"--chunks takes N, or DIM=N with commas between, not {text!r}.") from None
