"""`plfe.sample`: the values of fields at scattered points."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

from plfe.reference.spectra import Matern
from plfe_pipeline.cf.layout import Labelled
from plfe_pipeline.cf.references import terms_as_variables
from plfe_pipeline.operators.methods.method import Limits
from plfe_pipeline.operators.methods.point_values import PointValues
from plfe_pipeline.operators.operator import run
from plfe_pipeline.operators.sampling import Sampling
from plfe_pipeline.options import opened_mesh
from plfe_pipeline.sources.survey import take_inventory


def sample(
    source: Labelled,
    points: Any,
    *,
    columns: Mapping[str, str | None] | None = None,
    x: Hashable = None,
    y: Hashable = None,
    mesh: Any = None,
    extend: int = 0,
    domain: Any = None,
    mask: Any = None,
    vectors: Sequence[tuple[Hashable, Hashable]] | None = None,
    nearest: Sequence[Hashable] | bool | None = None,
    limits: Limits | None = None,
    prior: str | Matern = "auto",
    error: bool = False,
) -> Any:
    """The values of a field at scattered points, from the same fits as `regrid`.

    A point on land, off the grid or with no position gives NaN. A column named after another
    dimension, such as time or depth, consumes it by linear interpolation; beyond the dimension's
    range, or where either neighbouring slice is land, the value is NaN. Other columns are ignored.

    Parameters
    ----------
    source : xarray.DataArray or xarray.Dataset
        A DataArray or Dataset on a rectilinear or curvilinear grid, or on a mesh.
    points : pandas.DataFrame, xarray.Dataset, dict or path
        A DataFrame, a Dataset, a dict of columns, or the path of a CSV, Parquet or NetCDF file.
        Positions are the grid's own coordinates, or longitude and latitude.
    columns : dict, optional
        The column for a coordinate or dimension where its name does not say, such as `{"lon":
        "east", "time": "date"}`. `{"time": None}` keeps that dimension.
    x : str, optional
        The name of the source's x or longitude, if it is not found.
    y : str, optional
        The name of its y or latitude.
    mesh : xarray.Dataset or str, optional
        For data on an unstructured mesh that it does not describe itself: the Dataset or the path
        of the file that does, or "healpix-nested" or "healpix-ring".
    extend : int, default 0
        Also give values within this many source cells of a wet node, as for a tide gauge just
        inside the model's coast.
    domain : plfe.Domain, optional
        A `plfe.Domain`. Source nodes outside it are ignored and points outside it blank.
    mask : array, str, xarray.Dataset or False, optional
        True where the source is wet, for land that is not NaN: an array over some of the source's
        dimensions, the name of one of its variables, or a model's mask file. By default a known
        model's own mask is used if the source holds it. False ignores that mask.
    vectors : list of (str, str), optional
        Pairs of components, such as [("u", "v")]. At longitudes and latitudes they come back
        eastward and northward. By default they are found by model or CF standard name.
    nearest : list of str or True, optional
        Names of variables that take the nearest node and slice and keep their type, or True for
        all. Booleans, CF flags, times and text always do.
    limits : (float or None, float or None), optional
        (low, high) to keep fitted values within. Either may be None.
    prior : {"auto", "paper"} or plfe.Matern, default "auto"
        "auto" chooses a spectrum for each patch. A `plfe.Matern` fixes one, which makes the
        operator linear. "paper" is a least-squares fit in Zhao and Wang's flat band.
    error : bool, default False
        Add `<name>_error`, the estimated standard error of the horizontal fit.

    Returns
    -------
    xarray.DataArray or xarray.Dataset
        The kind of object that was given, or a Dataset with `error`, with the points in their order
        along the dimension `point`. It is lazy if the source is.

    Examples
    --------
    >>> import numpy as np, xarray as xr, plfe
    >>> lon, lat = np.arange(0.0, 40), np.arange(-20.0, 20)
    >>> waves = xr.DataArray(np.sin(lon / 3) + 0 * lat[:, None], {"lat": lat, "lon": lon})
    >>> values = plfe.sample(waves, {"lon": [10.5, 100.0], "lat": [3.3, 0.0]})
    >>> values.round(6).values.tolist()  # sin(3.5), and a point off the grid
    [-0.350783, nan]
    """
    method, source = PointValues.of(prior, extend, limits, error), terms_as_variables(source)
    inventory = take_inventory(
        source, x, y, mask=mask, mesh=opened_mesh(mesh), vectors=vectors, nearest=nearest
    )
    return run(Sampling(inventory, points, method, columns=columns, domain=domain))
