"""`plfe.partition`: the patch graph of a field's grid and mask, or of a domain."""

from collections.abc import Hashable, Sequence
from typing import Any

from plfe.errors import InputError
from plfe.geometry.domain import Domain
from plfe.patches.graph import PatchGraph


def partition(
    source: Any,
    *,
    cells: int | tuple[int, int] | None = None,
    bounds: Sequence[float] | None = None,
    mask: Any = None,
    domain: Domain | None = None,
    x: Hashable = None,
    y: Hashable = None,
) -> PatchGraph:
    """Return the graph of the patches that cover a field's water, or a `plfe.Domain`.

    A field's mask is read at once, a tile at a time. Its patches are "rect" in open water and
    "coast" beside land, with bounds in its coordinates, or on a curvilinear grid in node indices.
    A field with other dimensions gives the graph of its first slice, and a Dataset that of its
    first field: select another one first.

    Args:
        source: A DataArray, a Dataset or a Domain.
        cells: For a Domain, the background grid's cells: K or (Kx, Ky). The default is 20.
        bounds: (xmin, ymin, xmax, ymax). For a Domain, the box that the background grid covers.
            For a field, only the patches that touch it are found.
        mask: For a field, True where it is wet, as in `plfe.regrid`.
        domain: For a field, a Domain outside which its nodes count as land.
        x: The name of a field's x or longitude, if it is not found.
        y: The name of its y or latitude.
    """
    if isinstance(source, Domain):
        from plfe.patches.exact.scan import partition_domain

        if any(option is not None for option in (mask, domain, x, y)):
            raise InputError(
                "mask, domain, x and y are for a field. A Domain takes cells and bounds."
            )
        box: Any = bounds
        return partition_domain(source, cells=20 if cells is None else cells, bounds=box)
    from plfe_pipeline.operators.partitioning import partition_field

    if cells is not None:
        raise InputError("cells is for a plfe.Domain. A field's patches follow its own nodes.")
    return partition_field(source, bounds, mask, domain, (x, y))
