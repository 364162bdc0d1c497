"""`plfe.regrid`: a field, or every field of a Dataset, on another grid."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

from plfe.reference.spectra import Matern
from plfe_pipeline.cf.layout import Labelled
from plfe_pipeline.io.location import PathLike
from plfe_pipeline.operators.methods.method import Limits
from plfe_pipeline.operators.operator import run
from plfe_pipeline.operators.preparation import prepare
from plfe_pipeline.targets.resolution import Steps


def regrid(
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
    extend: int = 0,
    domain: Any = None,
    mask: Any = None,
    target_mask: Any = None,
    vectors: Sequence[tuple[Hashable, Hashable]] | None = None,
    nearest: Sequence[Hashable] | bool | None = None,
    cell_mean: bool = False,
    smooth: bool = False,
    stencil: int | None = None,
    limits: Limits | None = None,
    prior: str | Matern = "auto",
    error: bool = False,
    chunks: Mapping[Hashable, int] | tuple[int, int] | int | str | None = None,
    patches_per_task: int | None = None,
) -> Any:
    """Put a field on another grid, keeping its coast.

    NaN is land. A target has a value if one of its nearest source nodes has one, and that value
    comes only from water that is joined to the node. Give one of `refine`, `like` and `resolution`.

    Parameters
    ----------
    source : xarray.DataArray or xarray.Dataset
        A DataArray or Dataset on a rectilinear or curvilinear grid, or on a mesh.
    refine : int, optional
        Cut each cell into this many parts each way. n nodes become (n - 1) * refine + 1, or n *
        refine around a closed longitude.
    like : xarray.DataArray, xarray.Dataset or str, optional
        An object whose horizontal coordinates the result takes, in any CRS. It may also be the
        path of a data file or of a CDO grid description, or one of CDO's names: "r360x180",
        "global_0.5", "n80" or "F80".
    resolution : float, str or a pair of them, optional
        The step, or (dx, dy). An angle, such as "0.25deg" or "15arcmin", gives latitudes and
        longitudes at its multiples. A length, such as "25km", is along the axes of `crs` or of a
        projected source. A bare number is in the coordinates' units, and its nodes start at the
        source's first; on a curvilinear source they are at its multiples.
    crs : str, int or pyproj.CRS, optional
        With `resolution`, the CRS of a grid that covers the source, such as "EPSG:3413".
    bounds : (xmin, ymin, xmax, ymax), optional
        With `resolution`, the box that the nodes fill, in the target's coordinates.
    x : str, optional
        The name of the source's x or longitude, if it is not found.
    y : str, optional
        The name of its y or latitude.
    mesh : xarray.Dataset or str, optional
        For data on an unstructured mesh that it does not describe itself: the Dataset or the path
        of the file that does, or "healpix-nested" or "healpix-ring".
    location : {"node", "face", "edge"}, optional
        Where on a mesh that is `like` to give the values. By default, where its fields are.
    extend : int, default 0
        Also fill targets within this many source cells of a wet node.
    domain : plfe.Domain, optional
        A `plfe.Domain`. Source nodes outside it are ignored and targets outside it blank.
    mask : array, str, xarray.Dataset or False, optional
        True where the source is wet, for land that is not NaN: an array over some of the source's
        dimensions, the name of one of its variables, or a model's mask file. By default a known
        model's own mask is used if the source holds it. False ignores that mask.
    target_mask : array or str, optional
        True where the target is wet. The rest is blank, and wet targets that get no value raise a
        warning when they are computed.
    vectors : list of (str, str), optional
        Pairs of components, such as [("u", "v")], to carry over poles and to turn to the target's
        axes. By default they are found by model or CF standard name; [] finds none.
    nearest : list of str or True, optional
        Names of variables that take the nearest node and keep their type, or True for all.
        Booleans, CF flags, times and text always do.
    cell_mean : bool, default False
        Give the mean over the wet part of each target cell, and add `<name>_wet_fraction`. This is
        conservative, and the way to coarsen.
    smooth : bool, default False
        With `cell_mean`, fit a smooth field that has the source's values as its cell means, and
        average that. Without it, each value is constant over its cell.
    stencil : int, optional
        Take each value from at most this many nodes each way, from 2 to 12, with spectra that are
        chosen once from the source's first slice. With `smooth`, it is each source cell that is
        fitted from so many. See `plfe.Regridder` for the weights.
    limits : (float or None, float or None), optional
        (low, high) to keep fitted values within. Either may be None. Smooth cell means hold them
        without changing any total, if the source's own values are within them.
    prior : {"auto", "paper"} or plfe.Matern, default "auto"
        "auto" chooses a spectrum for each patch. A `plfe.Matern` fixes one, which makes the
        operator linear. "paper" is a least-squares fit in Zhao and Wang's flat band.
    error : bool, default False
        Add `<name>_error`, the estimated standard error.
    chunks : int, (int, int), dict or "auto", optional
        Makes the result lazy, with this many points in a chunk: a mapping by dimension, one number
        or a (y, x) pair for the horizontal ones, or "auto".
    patches_per_task : int, optional
        How many cells of the patch lattice a task takes; by default a chunk's.

    Returns
    -------
    xarray.DataArray or xarray.Dataset
        The kind of object that was given, or a Dataset with `error` or `cell_mean`. It is lazy if
        the source is.

    Examples
    --------
    >>> import plfe
    >>> ocean = plfe.demo_ocean((49, 65))
    >>> fine = plfe.regrid(ocean.ssh, refine=4)
    >>> fine.shape
    (193, 257)

    Cell means go back to the coarse grid and keep the total.

    >>> coarse = plfe.regrid(fine, like=ocean, cell_mean=True)
    >>> list(coarse)
    ['ssh', 'ssh_wet_fraction']
    """
    preparation, inventory = prepare(source, dict(locals()))
    return run(preparation.operator(inventory))
