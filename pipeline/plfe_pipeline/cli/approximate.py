"""`plfe approximate`."""

from typing import Any

import click

from plfe.errors import InputError
from plfe_pipeline.cli.running import Running, running_options


class Numbers(click.ParamType):
    """Numbers with commas between them. One alone is not wrapped in a tuple."""

    name = "numbers"

    def __init__(self, kind: type, *counts: int) -> None:
        self.kind, self.counts = kind, counts

    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        try:
            numbers = tuple(self.kind(part) for part in str(value).split(","))
        except ValueError:
            numbers = ()
        if len(numbers) not in self.counts:
            self.fail(f"{value!r} is not of the form {param.metavar}.", param, ctx)
        return numbers if len(numbers) > 1 else numbers[0]


@click.command()
@click.argument("function", metavar="MODULE:FUNCTION")
@click.argument("out")
@click.option("--domain", required=True, metavar="FILE", help="GeoJSON, Shapefile or GeoPackage.")
@click.option("--layer", metavar="NAME", help="The layer of a GeoPackage.")
@click.option("--where", multiple=True, metavar="NAME=VALUE", help="Keep only matching features.")
@click.option("--cells", type=Numbers(int, 1, 2), metavar="K|KX,KY", help="Background cells.")
@click.option("--tol", type=float, metavar="E", help="Refine to this share of the largest |f|.")
@click.option(
    "--bounds",
    type=Numbers(float, 4),
    metavar="XMIN,YMIN,XMAX,YMAX",
    help="The background grid's bounds. By default, the domain's.",
)
@click.option("--refine", type=int, metavar="R", help="Write 24·R points to a cell. Default: 5.")
@click.option("--like", metavar="FILE", help="Write on this file's grid.")
@click.option("--resolution", type=Numbers(float, 1, 2), metavar="D|DX,DY", help="Write this step.")
@click.option(
    "--boundary",
    type=click.Choice(["auto", "direct", "cover"]),
    default="auto",
    help="The solver of patches with a curved side.",
)
@click.option(
    "--parameters",
    type=Numbers(float, 3),
    metavar="T,GAMMA,N",
    default="4,1.2,10",
    help="The local method. Default: 4,1.2,10.",
)
@click.option("--max-patches", type=int, metavar="N", help="The most that --tol adds in a task.")
@click.option("--chunks", type=int, metavar="N", help="Points along each side of a chunk.")
@running_options
def approximate(
    function: str,
    out: str,
    domain: str,
    layer: str | None,
    where: tuple[str, ...],
    tol: float | None,
    like: str | None,
    boundary: str,
    parameters: tuple[float, float, float],
    max_patches: int | None,
    running: Running,
    **grid: Any,
) -> None:
    """Approximate a Python function f(x, y) on a domain, and write it on a fine grid.

    MODULE is a module in the current folder or on Python's path, or a .py file. Give --cells,
    --tol or both. The function is sampled on the workers, and only inside the domain.
    """
    if grid["cells"] is None and tol is None:
        raise InputError("Give --cells K for a fixed partition, or --tol E for an adaptive one.")
    if not all("=" in condition for condition in where):
        raise InputError('--where takes NAME=VALUE, such as --where "name=Lake Victoria".')

    from plfe.functions.options import MOST_PATCHES, Options
    from plfe.geometry.domain import Domain
    from plfe.reference.parameters import Parameters
    from plfe_pipeline.io.datasets import open_dataset
    from plfe_pipeline.io.user_code import NamedFunction
    from plfe_pipeline.operations.approximate_lazily import approximate_lazily

    extension, gamma, order = parameters
    method = Parameters(extension, gamma, int(order) if order.is_integer() else order)  # type: ignore[arg-type]
    options = Options(tol, method, boundary, MOST_PATCHES if max_patches is None else max_patches)
    region = Domain.from_file(domain, layer=layer, where=dict(w.split("=", 1) for w in where))
    f = NamedFunction.named(function)

    def build() -> Any:
        target = open_dataset(like) if like else None
        name = function.rpartition(":")[2].rpartition(".")[2]
        return approximate_lazily(f, f.token, region, options, name=name, like=target, **grid)

    running.write(build, out, inputs=[domain, like])
