"""`plfe.gradient`: the horizontal derivatives of fields."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import xarray as xr

from plfe.gridded.evaluate import Request
from plfe.reference.spectra import Matern
from plfe_pipeline.cf.layout import Labelled
from plfe_pipeline.io.location import PathLike
from plfe_pipeline.operators.differentiation import DERIVATIVES, Differentiation
from plfe_pipeline.operators.methods.point_values import PointValues
from plfe_pipeline.operators.operator import run
from plfe_pipeline.options import checked_prior, opened_mesh
from plfe_pipeline.sources.survey import take_inventory
from plfe_pipeline.targets.grids import GridChoice
from plfe_pipeline.targets.resolution import Steps


def gradient(
    source: Labelled,
    *,
    refine: int | None = None,
    like: Labelled | PathLike | None = None,
    resolution: Steps | None = None,
    crs: Any = None,
    bounds: Sequence[float] | None = None,
    x: Hashable = None,
    y: Hashable = None,
    mesh: Any = None,
    location: str | None = None,
    domain: Any = None,
    mask: Any = None,
    vectors: Sequence[tuple[Hashable, Hashable]] | None = None,
    prior: str | Matern = "auto",
    chunks: Mapping[Hashable, int] | tuple[int, int] | int | str | None = None,
    patches_per_task: int | None = None,
) -> xr.Dataset:
    """The derivatives of a field's patch fits, finite at every wet node.

    On geographic grids, curvilinear ones too, they are per metre eastward and northward. On a
    rotated-pole grid they are per metre along its axes, and elsewhere per unit of the coordinates.

    Parameters
    ----------
    source : xarray.DataArray or xarray.Dataset
        A DataArray or Dataset on a rectilinear or curvilinear grid, or on a mesh.
    refine : int, optional
        Give the result on a finer grid, as in `regrid`, and not on the source's nodes.
    like : xarray.DataArray, xarray.Dataset or str, optional
        The same, on the grid of this object. The directions stay those of the source.
    resolution : float, str or a pair of them, optional
        The same, on a grid with this step, such as 0.1, "0.25deg" or "25km".
    crs : str, int or pyproj.CRS, optional
        With `resolution`, the CRS of that grid.
    bounds : (xmin, ymin, xmax, ymax), optional
        With `resolution`, the box that its nodes fill, in its own coordinates.
    x : str, optional
        The name of the source's x or longitude, if it is not found.
    y : str, optional
        The name of its y or latitude.
    mesh : xarray.Dataset or str, optional
        For data on an unstructured mesh that it does not describe itself: the Dataset or the path
        of the file that does, or "healpix-nested" or "healpix-ring".
    location : {"node", "face", "edge"}, optional
        Where on a mesh that is `like` to give the values. By default, where its fields are.
    domain : plfe.Domain, optional
        A `plfe.Domain`. Nodes outside it are ignored, and blank in the result.
    mask : array, str, xarray.Dataset or False, optional
        True where the source is wet, for land that is not NaN: an array over some of the source's
        dimensions, the name of one of its variables, or a model's mask file. By default a known
        model's own mask is used if the source holds it. False ignores that mask.
    vectors : list of (str, str), optional
        Pairs of components, such as [("u", "v")], which change sign across a pole. By default they
        are found by CF standard name. Each is differentiated as it stands.
    prior : {"auto", "paper"} or plfe.Matern, default "auto"
        "auto" chooses a spectrum for each patch. A `plfe.Matern` fixes one, which makes the
        operator linear. "paper" is a least-squares fit in Zhao and Wang's flat band.
    chunks : int, (int, int), dict or "auto", optional
        Makes the result lazy, with this many points in a chunk, as in `regrid`.
    patches_per_task : int, optional
        How many cells of the patch lattice a task takes; by default a chunk's.

    Returns
    -------
    xarray.Dataset
        A Dataset with `d_dx` and `d_dy`, or for a Dataset `<name>_d_dx` and `<name>_d_dy` of each
        numeric field. It is lazy if the source is.

    Examples
    --------
    >>> import numpy as np, xarray as xr, plfe
    >>> x = y = np.arange(30.0)
    >>> ramp = xr.DataArray(2 * x + 0.5 * y[:, None], {"y": y, "x": x})
    >>> slope = plfe.gradient(ramp).sel(x=10, y=10)
    >>> round(float(slope.d_dx), 6), round(float(slope.d_dy), 6)
    (2.0, 0.5)
    """
    method = PointValues(Request(DERIVATIVES, checked_prior(prior)))
    choice = GridChoice.of(refine, like, resolution, crs, bounds, required=False, location=location)
    inventory = take_inventory(source, x, y, mask=mask, mesh=opened_mesh(mesh), vectors=vectors)
    tasks: dict[str, Any] = {"chunks": chunks, "patches_per_task": patches_per_task}
    return run(Differentiation(inventory, choice, method, domain=domain, **tasks))
