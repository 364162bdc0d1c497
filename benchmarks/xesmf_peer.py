"""Runs in xESMF's own environment, for archives.py: IN GRID OUT METHOD [WEIGHTS]."""

import sys
import time

import xarray as xr
import xesmf

source, grid, out, method, *weights = sys.argv[1:]
field, like = xr.load_dataarray(source), xr.load_dataset(grid)
# Levels with masks of their own take xESMF's quickest way: one regridder, which skips their NaN.
levels = field.dims[:-2]
nodes = field.to_dataset().assign(mask=field.notnull().any(levels).astype("i4"))
start = time.process_time()
options = {"weights": weights[0]} if weights else {"unmapped_to_nan": True}
regridder = xesmf.Regridder(nodes, like, method, periodic=True, ignore_degenerate=True, **options)
result = regridder(field, skipna=bool(levels))
result.attrs = {"seconds": str(time.process_time() - start)}
result.to_netcdf(out)
