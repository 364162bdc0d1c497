"""The integral of a field over its wet region."""

from collections.abc import Hashable
from typing import Any

from plfe.errors import InputError
from plfe.reference.spectra import Matern
from plfe_pipeline.cf.layout import Labelled
from plfe_pipeline.operators.integration import Integration
from plfe_pipeline.operators.methods.point_values import PointValues
from plfe_pipeline.operators.operator import run
from plfe_pipeline.options import opened_mesh
from plfe_pipeline.sources.area_weights import named_weights
from plfe_pipeline.sources.survey import take_inventory


def integrate(
    source: Labelled,
    *,
    domain: Any = None,
    regions: Any = None,
    label: str | None = None,
    mean: bool = False,
    cell_mean: bool = False,
    weights: Any = None,
    mask: Any = None,
    prior: str | Matern = "auto",
    x: Hashable = None,
    y: Hashable = None,
    mesh: Any = None,
) -> Any:
    """Integrate a field over its water, or over the water in each of many regions.

    The water is the cells of the wet nodes. Areas are in square metres on geographic grids, and in
    coordinate units elsewhere. A slice or a region with no water gives 0.

    Parameters
    ----------
    source : xarray.DataArray or xarray.Dataset
        The fields, on a rectilinear or curvilinear grid, or on a mesh.
    domain : plfe.Domain, optional
        A `plfe.Domain` to which the cells are clipped. Its longitudes may follow any convention.
        Nodes outside it still inform the fit.
    regions : str, path, GeoDataFrame, list or mapping, optional
        Polygons that each get a result: a GeoJSON file, a Shapefile or a GeoPackage, a
        GeoDataFrame, or a list or mapping of shapes. They may overlap, and be in another CRS.
        Shapes that have no CRS are in the source's coordinates.
    label : str, optional
        The column of `regions` that labels them. By default, a mapping's keys, a GeoDataFrame's
        index, or numbers from 0.
    mean : bool, default False
        Divide by the area, which gives the area mean; NaN where there is no water.
    cell_mean : bool, default False
        Take each value as constant over its cell, and fit nothing. Use it for values that are
        means over their cells, such as rain or a flux.
    weights : xarray.DataArray, array or str, optional
        A field on the source's grid, such as population density, that multiplies the area; or the
        name of such a variable of the source. It is constant over each cell, and NaN counts as 0.
    mask : array, str, xarray.Dataset or False, optional
        True where the source is wet, for land that is not NaN: an array over some of the source's
        dimensions, the name of one of its variables, or a model's mask file. By default a known
        model's own mask is used if the source holds it. False ignores that mask.
    prior : {"auto", "paper"} or plfe.Matern, default "auto"
        `"auto"`, `"paper"`, or a `plfe.Matern`, which makes the operator linear.
    x : str, optional
        The name of the horizontal coordinate, if it is not found by itself.
    y : str, optional
        The same for the other one.
    mesh : xarray.Dataset or str, optional
        As for `plfe.regrid`.

    Returns
    -------
    xarray.DataArray or xarray.Dataset
        The kind of object that was given, without the horizontal dimensions. It is lazy if the
        source is. With `regions` it has a `region` dimension, and `<name>_wet_fraction` is the
        share of each region that the water covers. A DataArray has that as its coordinate
        `wet_fraction`.

    Examples
    --------
    >>> import numpy as np, xarray as xr, plfe
    >>> x = y = np.arange(30.0)
    >>> ramp = xr.DataArray(x + 0 * y[:, None], {"y": y, "x": x})
    >>> box = plfe.Domain.box(10, 10, 20, 12)
    >>> round(float(plfe.integrate(ramp, domain=box)), 6)
    300.0
    >>> round(float(plfe.integrate(ramp, domain=box, mean=True)), 6)
    15.0
    >>> import shapely
    >>> halves = {"west": shapely.box(0, 0, 10, 9), "east": shapely.box(19.5, 0, 39.5, 9)}
    >>> means = plfe.integrate(ramp, regions=halves, mean=True)
    >>> means.round(6).to_series().to_dict(), means.wet_fraction.round(6).values.tolist()
    ({'west': 5.0, 'east': 24.5}, [1.0, 0.5])
    """
    method, inventory = (
        PointValues.of(prior),
        take_inventory(source, x, y, mask=mask, mesh=opened_mesh(mesh)),
    )
    if regions is not None:
        from plfe.geometry.regions import Regions

        regions = Regions.of(regions, label)
    elif label is not None:
        raise InputError("label names a column of regions, so give regions too.")
    options = {
        "domain": domain,
        "regions": regions,
        "mean": bool(mean),
        "cell_mean": bool(cell_mean),
    }
    weights, name = named_weights(weights, source)
    return run(Integration(inventory, method, weights=weights, left_out=name, **options))
