"""`plfe.partition`: the patch graph of a field's grid and mask, or of a domain."""

from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from plfe.errors import InputError
from plfe.geometry.domain import Domain
from plfe.patches.graph import PatchGraph

if TYPE_CHECKING:
    from plfe_pipeline.cf.layout import Labelled
    from plfe_pipeline.io.location import PathLike
    from plfe_pipeline.targets.resolution import Steps


def partition(
    source: "Labelled | Domain",
    *,
    cells: int | tuple[int, int] | None = None,
    bounds: Sequence[float] | None = None,
    mask: Any = None,
    domain: Domain | None = None,
    x: Hashable = None,
    y: Hashable = None,
    mesh: Any = None,
    refine: int | None = None,
    like: "Labelled | PathLike | None" = None,
    resolution: "Steps | None" = None,
    crs: Any = None,
    extend: int = 0,
    chunks: Mapping[Hashable, int] | tuple[int, int] | int | str | None = None,
    patches_per_task: int | None = None,
) -> PatchGraph:
    """List the patches that cover a field's water, or a `plfe.Domain`.

    A field's patches are "rect" in open water and "coast" beside land. Their bounds are in its
    coordinates, or on a curvilinear grid in node indices. On a mesh they are "mesh" and "coast",
    and their bounds are boxes around their nodes. A field with other dimensions gives the
    patches of its first slice, and a Dataset those of its first field: select another one first.

    With a target, the table holds the patches that `regrid` solves when it is given the same
    options, and the column `task` numbers the Dask task that solves each. A patch that two tasks
    need has a row for each. Without a target, every patch is listed once.

    Parameters
    ----------
    source : xarray.DataArray, xarray.Dataset or plfe.Domain
        What to cut into patches.
    cells : int or (int, int), optional
        For a Domain, the background grid's cells: K or (Kx, Ky). The default is 20.
    bounds : (xmin, ymin, xmax, ymax), optional
        For a Domain, the box that the background grid covers. For a field, only the patches that
        touch it are listed. With `resolution` it limits the target instead, as in `regrid`.
    mask : array or str, optional
        For a field, True where it is wet, as in `regrid`.
    domain : plfe.Domain, optional
        For a field, a region outside which its nodes count as land.
    x : str, optional
        The name of a field's x or longitude, if it is not found.
    y : str, optional
        The name of its y or latitude.
    mesh : xarray.Dataset or str, optional
        For data on an unstructured mesh that it does not describe itself: the Dataset or the path
        of the file that does, or "healpix-nested" or "healpix-ring".
    refine : int, optional
        The target, as in `regrid`.
    like : xarray.DataArray, xarray.Dataset or str, optional
        The target, as in `regrid`.
    resolution : float, str or a pair of them, optional
        The target, as in `regrid`.
    crs : str, int or pyproj.CRS, optional
        The target, as in `regrid`.
    extend : int, default 0
        With a target, as in `regrid`.
    chunks : int, (int, int), dict or "auto", optional
        With a target, as in `regrid`.
    patches_per_task : int, optional
        With a target, as in `regrid`.

    Returns
    -------
    PatchGraph
        A row for each patch, with its kind, core, window and task.

    Examples
    --------
    >>> import numpy as np, xarray as xr, plfe
    >>> field = xr.DataArray(np.ones((25, 49)), {"y": range(25), "x": range(49)})
    >>> plfe.partition(field)
    <PatchGraph of 8 patches: 8 rect>
    >>> plfe.partition(field, refine=2, chunks=(49, 48)).to_dataframe().task.tolist()
    [0, 0, 0, 0, 1, 1, 1, 1, 2, 2]
    """
    tasks: dict[str, Any] = {"chunks": chunks, "patches_per_task": patches_per_task}
    planned = extend or any(option is not None for option in tasks.values())
    if isinstance(source, Domain):
        from plfe.patches.exact.scan import partition_domain

        of_a_field = mask, domain, x, y, mesh, refine, like, resolution, crs
        if planned or any(option is not None for option in of_a_field):
            raise InputError(
                "mask, domain, x, y and a target are for a field. A Domain takes cells and bounds."
            )
        box: Any = bounds
        return partition_domain(source, cells=20 if cells is None else cells, bounds=box)
    # A Domain needs none of these, and they load xarray.
    from plfe_pipeline.operators.methods.point_values import PointValues
    from plfe_pipeline.operators.partitioning import patches_of_regridding, patches_of_water
    from plfe_pipeline.operators.regridding import Regridding
    from plfe_pipeline.options import opened_mesh
    from plfe_pipeline.sources.survey import take_inventory
    from plfe_pipeline.targets.grids import GridChoice

    if cells is not None:
        raise InputError("cells is for a plfe.Domain. A field's patches follow its own nodes.")
    limits, bounds = (None, bounds) if resolution is None else (bounds, None)
    choice = GridChoice.of(refine, like, resolution, crs, limits, required=bool(planned))
    inventory = take_inventory(source, x, y, mask=mask, mesh=opened_mesh(mesh))
    if not choice:
        return patches_of_water(inventory, domain, bounds)
    method = PointValues.of("auto", extend)
    return patches_of_regridding(
        Regridding(inventory, choice, method, domain=domain, **tasks), bounds
    )
