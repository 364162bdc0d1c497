"""The flags that say where and how a fit is evaluated. Each command takes those that suit it."""

from collections.abc import Callable
from typing import Any

import click

from plfe import InputError
from plfe_pipeline.cli.flags.field_flags import numbers
from plfe_pipeline.cli.flags.grouping import with_options

BOX = "XMIN,YMIN,XMAX,YMAX"

_OPTIONS = {
    "refine": click.option(
        "--refine", type=int, metavar="R", help="Cut each cell into R parts each way."
    ),
    "like": click.option(
        "--like",
        metavar="FILE|NAME",
        help="Take the grid of a data file or a CDO grid description, or one such as r360x180.",
    ),
    "location": click.option(
        "--location",
        type=click.Choice(["node", "face", "edge"]),
        help="Where on a --like mesh to give values. By default, where its fields are.",
    ),
    "resolution": click.option(
        "--resolution",
        metavar="D|DX,DY",
        help="The step: 0.25deg, 15arcmin, 25km, or a bare number in the coordinates' units.",
    ),
    "crs": click.option(
        "--crs", metavar="CRS", help="The CRS of a --resolution, such as EPSG:3413."
    ),
    "bounds": click.option(
        "--bounds", metavar=BOX, help="The box that a --resolution fills, in its own coordinates."
    ),
    "extend": click.option(
        "--extend", default=0, metavar="K", help="Also fill within K cells of a wet node."
    ),
    "target-mask": click.option(
        "--target-mask",
        metavar="[FILE:]NAME",
        help="A variable, of --like or of FILE, that is 0 or NaN on the target's land.",
    ),
    "vectors": click.option(
        "--vectors",
        multiple=True,
        metavar="U,V",
        help="A pair of components; repeat it for more, or say none. By default, from CF names.",
    ),
    "nearest": click.option(
        "--nearest", multiple=True, metavar="NAME", help="Take the nearest node's value."
    ),
    "cell-mean": click.option(
        "--cell-mean", is_flag=True, help="Give conservative means, and wet fractions."
    ),
    "smooth": click.option(
        "--smooth", is_flag=True, help="With --cell-mean, average a smooth fit to the cell means."
    ),
    "stencil": click.option(
        "--stencil", type=int, metavar="N", help="Use at most N by N nodes for each target."
    ),
    "limits": click.option(
        "--limits", metavar="LO,HI", help="Keep values within these; leave either out."
    ),
    "error": click.option(
        "--error", is_flag=True, help="Add each field's estimated standard error."
    ),
    "chunks": click.option("--chunks", metavar="N|DIM=N,...", help="Output points in a chunk."),
    "patches-per-task": click.option(
        "--patches-per-task", type=int, metavar="N", help="By default, a whole chunk's."
    ),
}


def fitting_options(*names: str) -> Callable[[Any], Any]:
    """Give a click command the named flags, or with no names all of them."""
    return lambda command: with_options(command, [_OPTIONS[name] for name in names or _OPTIONS])


def parsed(
    bounds: str | None = None,
    vectors: tuple[str, ...] = (),
    nearest: tuple[str, ...] = (),
    limits: str | None = None,
    **rest: Any,
) -> dict[str, Any]:
    """The flags that are text, as the Python calls take them."""
    if bounds is not None:
        rest["bounds"] = numbers("--bounds", bounds, BOX, (4,))
    if vectors:
        rest["vectors"] = [_names(pair) for pair in vectors if pair != "none"]
    if limits is not None:
        rest["limits"] = numbers("--limits", limits, "LO,HI, such as 0,100 or 0,", (2,))
    if nearest:
        rest["nearest"] = [name for names in nearest for name in _names(names)]
    if "chunks" in rest:
        rest["chunks"] = "auto" if rest["chunks"] is None else _chunks(rest["chunks"])
    return rest


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def _chunks(text: str) -> Any:
    try:
        if "=" not in text:
            return int(text)
        return {dim.strip(): int(size) for dim, size in (part.split("=") for part in _names(text))}
    except ValueError:
        raise InputError(f"--chunks takes N, or DIM=N with commas between, not {text!r}.") from None
