"""Each regridder as a function from a field and its target coordinates to values, on one thread.

A field is (…, lat, lon), and a target is a Dataset with those two coordinates.
"""

import importlib.util
import shutil
import subprocess
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr
from scipy.ndimage import map_coordinates

import plfe
from plfe.baselines import fill_nearest, nearest_cubic


def wraps(field):
    return bool(np.isclose(field.lon.size * float(field.lon[1] - field.lon[0]), 360))


def indices(field, target):
    return [
        (target[name].values - float(field[name][0])) / float(field[name][1] - field[name][0])
        for name in ("lat", "lon")
    ]


def by_slice(function, field, target):
    if field.ndim == 2:
        return function(field, target)
    return [function(layer, target) for layer in field]


def with_plfe(field, target):
    if "refine" in target.attrs:
        return plfe.regrid(field, refine=target.refine).values
    return plfe.regrid(field, like=target).values


def fill_array(field, target):
    return np.full((*field.shape[:-2], target.lat.size, target.lon.size), 1.0, field.dtype)


def spline(field, target):
    return nearest_cubic(field.values, *indices(field, target), periodic=wraps(field))


def mapped(field, target):
    filled = fill_nearest(field.values, periodic=wraps(field))
    points = np.meshgrid(*indices(field, target), indexing="ij", copy=False)
    return map_coordinates(filled, points, order=3, mode="grid-wrap" if wraps(field) else "mirror")


def xarray_interp(field, target):
    return field.interp(lat=target.lat, lon=target.lon).values


def xarray_regrid(field, target):
    importlib.import_module("xarray_regrid")
    return field.regrid.linear(target).values


def pyinterp_bicubic(field, target):
    """LOESS fills the few land nodes that the stencil needs, far faster than Gauss–Seidel would."""
    import pyinterp
    import pyinterp.fill

    values = np.ascontiguousarray(field.values.T, dtype=float)
    if np.isnan(values).any():
        values = pyinterp.fill.loess(values, nx=3, ny=3, is_periodic=wraps(field), num_threads=1)
    lon = pyinterp.Axis(field.lon.values.astype(float), period=360.0 if wraps(field) else None)
    grid = pyinterp.Grid(lon, pyinterp.Axis(field.lat.values.astype(float)), values)
    x, y = np.meshgrid(target.lon.values.astype(float), target.lat.values.astype(float))
    return pyinterp.bivariate(grid, x.ravel(), y.ravel(), "bicubic", num_threads=1).reshape(x.shape)


def gridpp_bilinear(field, target):
    import gridpp

    gridpp.set_omp_threads(1)
    grids = [
        gridpp.Grid(*np.meshgrid(each.lat.values, each.lon.values, indexing="ij"))
        for each in (field, target)
    ]
    return gridpp.bilinear(*grids, field.values)


class Timed(np.ndarray):
    """A result that knows its own time, because it had to be passed through files."""

    seconds = 0.0


def cdo(operator, field, target):
    with tempfile.TemporaryDirectory() as name:
        source, grid, out = (Path(name) / file for file in ("in.nc", "grid.txt", "out.nc"))
        field.to_netcdf(source)
        lines = ["gridtype = lonlat"]
        for letter, axis in (("x", target.lon.values), ("y", target.lat.values)):
            lines += [f"{letter}size = {len(axis)}", f"{letter}vals = " + " ".join(map(str, axis))]
        grid.write_text("\n".join(lines) + "\n")
        start = time.perf_counter()
        subprocess.run(["cdo", "-s", "-P", "1", f"{operator},{grid}", source, out], check=True)
        seconds = time.perf_counter() - start
        result = xr.load_dataarray(out).values.view(Timed)
    result.seconds = seconds
    return result


PLFE, FULL, SPLINE = "plfe", "np.full", "nearest fill + RectBivariateSpline"
PYINTERP, REMAPBIC = "pyinterp fill + bicubic", "CDO remapbic"
# With what each needs, beyond plfe's own dependencies.
TOOLS = {
    PLFE: (with_plfe, None),
    FULL: (fill_array, None),
    SPLINE: (partial(by_slice, spline), None),
    "nearest fill + map_coordinates": (partial(by_slice, mapped), None),
    "xarray.interp, linear": (xarray_interp, None),
    "xarray-regrid, linear": (xarray_regrid, "xarray_regrid"),
    PYINTERP: (partial(by_slice, pyinterp_bicubic), "pyinterp"),
    "CDO remapbil": (partial(cdo, "remapbil"), "cdo"),
    REMAPBIC: (partial(cdo, "remapbic"), "cdo"),
    "gridpp bilinear": (gridpp_bilinear, "gridpp"),
}


def is_installed(tool):
    needs = TOOLS[tool][1]
    return not needs or bool(shutil.which(needs) or importlib.util.find_spec(needs))
