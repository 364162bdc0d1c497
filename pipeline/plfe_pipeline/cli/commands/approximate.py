"""`plfe approximate`."""

from typing import Any

import click

from plfe.errors import InputError
from plfe_pipeline.cli.flags.evaluation_flags import BOX, fitting_options, parsed
from plfe_pipeline.cli.flags.field_flags import numbers
from plfe_pipeline.cli.flags.running import Running, running_options

_CELLS, _PARAMETERS = "K|KX,KY", "T,GAMMA,N"


@click.command()
@click.argument("function", metavar="MODULE:FUNCTION")
@click.argument("out")
@click.option("--domain", required=True, metavar="FILE", help="GeoJSON, Shapefile or GeoPackage.")
@click.option("--layer", metavar="NAME", help="The layer of a GeoPackage.")
@click.option("--where", multiple=True, metavar="NAME=VALUE", help="Keep only matching features.")
@click.option("--cells", metavar=_CELLS, help="The cells of the background grid.")
@click.option("--tol", type=float, metavar="E", help="Refine to this share of the largest |f|.")
@click.option("--bounds", metavar=BOX, help="Of the background grid. By default, the domain's.")
@click.option("--refine", type=int, metavar="R", help="Write 24·R points to a cell. Default: 5.")
@fitting_options("like", "resolution", "chunks")
@click.option(
    "--boundary",
    type=click.Choice(["auto", "direct", "cover"]),
    default="auto",
    help="The solver of patches with a curved side.",
)
@click.option("--parameters", metavar=_PARAMETERS, help="The local method. Default: 4,1.2,10.")
@click.option("--max-patches", type=int, metavar="N", help="The most that --tol adds in a task.")
@running_options
def approximate(
    function: str,
    out: str,
    domain: str,
    layer: str | None,
    where: tuple[str, ...],
    cells: str | None,
    tol: float | None,
    bounds: str | None,
    like: str | None,
    boundary: str,
    parameters: str | None,
    max_patches: int | None,
    running: Running,
    **given: Any,
) -> None:
    """Approximate a Python function f(x, y) on a domain, and write it on a fine grid.

    MODULE is a module in the current folder or on Python's path, or a .py file. Give --cells,
    --tol or both. The function is sampled on the workers, and only inside the domain.
    """
    if cells is None and tol is None:
        raise InputError("Give --cells K for a fixed partition, or --tol E for an adaptive one.")
    if not all("=" in condition for condition in where):
        raise InputError('--where takes NAME=VALUE, such as --where "name=Lake Victoria".')
    grid = parsed(**given)
    grid["cells"] = _numbers("--cells", cells, _CELLS, 1, 2)
    grid["bounds"] = _numbers("--bounds", bounds, BOX, 4)

    from plfe.functions.approximation_options import MOST_PATCHES, ApproximationOptions
    from plfe.geometry.domain import Domain
    from plfe.reference.parameters import Parameters
    from plfe_pipeline.io.user_code import NamedFunction
    from plfe_pipeline.operators.functions.approximate_lazily import approximate_lazily

    method = Parameters(*_numbers("--parameters", parameters, _PARAMETERS, 3) or ())
    options = ApproximationOptions(
        tol, method, boundary, MOST_PATCHES if max_patches is None else max_patches
    )
    region = Domain.from_file(domain, layer=layer, where=dict(w.split("=", 1) for w in where))
    f = NamedFunction.named(function)

    def build() -> Any:
        name = function.rpartition(":")[2].rpartition(".")[2]
        return approximate_lazily(f, f.token, region, options, name=name, like=like, **grid)

    running.write(build, out, inputs=[domain, like])


def _numbers(flag: str, text: str | None, form: str, *counts: int) -> Any:
    """A number or a tuple of them, with whole ones as integers."""
    if text is None:
        return None
    found = [int(n) if n and n.is_integer() else n for n in numbers(flag, text, form, counts)]
    if None in found:
        raise InputError(f"{flag} takes {form}, not {text!r}.")
    return tuple(found) if len(found) > 1 else found[0]
