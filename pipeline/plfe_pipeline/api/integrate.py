"""The integral of a field over its wet region."""

from collections.abc import Hashable
from typing import Any

from plfe.reference.spectra import Matern
from plfe_pipeline.cf.layout import Labelled
from plfe_pipeline.operators.integration import Integration
from plfe_pipeline.operators.methods.point_values import PointValues
from plfe_pipeline.operators.operator import run
from plfe_pipeline.sources.survey import take_inventory


def integrate(
    source: Labelled,
    *,
    domain: Any = None,
    mean: bool = False,
    mask: Any = None,
    prior: str | Matern = "auto",
    x: Hashable = None,
    y: Hashable = None,
) -> Any:
    """Integrate the patch fits over the cells of the wet nodes.

    Areas are in square metres on geographic grids, and in coordinate units elsewhere. A slice
    with no water gives 0.

    Parameters
    ----------
    source : xarray.DataArray or xarray.Dataset
        The fields, on a rectilinear or curvilinear grid.
    domain : plfe.Domain, optional
        A `plfe.Domain` to which the cells are clipped. Its longitudes may follow any convention.
        Nodes outside it still inform the fit.
    mean : bool, default False
        Divide by the area, which gives the area mean; NaN where there is no water.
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

    Returns
    -------
    xarray.DataArray or xarray.Dataset
        The kind of object that was given, without the horizontal dimensions. It is lazy if the
        source is.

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
    """
    method, inventory = PointValues.of(prior), take_inventory(source, x, y, mask=mask)
    return run(Integration(inventory, method, domain, bool(mean)))
