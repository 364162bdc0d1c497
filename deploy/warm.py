"""Compile the kernels of ordinary jobs on grids, so that no worker of an image has to."""

import numpy as np
import xarray as xr

import plfe

for dtype in ("float32", "float64"):
    regular = plfe.demo_ocean(dtype=dtype)[["ssh"]]
    lon, lat = np.meshgrid(regular.lon, regular.lat)
    sheared = {
        "lon": (("j", "i"), lon + 0.1 * (lat - lat.min()), {"units": "degrees_east"}),
        "lat": (("j", "i"), lat, {"units": "degrees_north"}),
    }
    curvilinear = xr.Dataset({"ssh": (("j", "i"), regular.ssh.values)}, sheared)
    for source in (regular, curvilinear):
        plfe.regrid(source, refine=2, extend=1)
        plfe.regrid(source, refine=2, chunks=99).load()
        for options in ({}, {"stencil": 4}, {"cell_mean": True}):
            plfe.regrid(source, like=regular.isel(lon=slice(0, None, 3)), **options)
