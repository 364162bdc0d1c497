"""Runs in xESMF's own environment, for conservation.py: IN OUT METHOD.

IN holds the values (slice, y, x), and each grid's nodes and lattice of corners in degrees.
"""

import sys
import time

import esmpy
import numpy as np

given, out, method = np.load(sys.argv[1]), *sys.argv[2:]
METHODS = {"conserve": esmpy.RegridMethod.CONSERVE, "conserve2nd": esmpy.RegridMethod.CONSERVE_2ND}


def field_on(name, wet=None):
    nodes, corners = given[f"{name}_nodes"], given[f"{name}_corners"]
    gap = (corners[0, :, -1] - corners[0, :, 0] + 180) % 360 - 180
    closed = int(np.median(np.abs(gap)) < 1e-3)
    places = [esmpy.StaggerLoc.CENTER, esmpy.StaggerLoc.CORNER]
    grid = esmpy.Grid(np.array(nodes.shape[:0:-1]), num_peri_dims=closed, staggerloc=places)
    for place, points in zip(
        places, (nodes, corners[..., : corners.shape[2] - closed]), strict=True
    ):
        for axis in (0, 1):
            grid.get_coords(axis, place)[...] = points[axis].T
    if wet is not None:
        grid.add_item(esmpy.GridItem.MASK)[...] = wet.T
    return esmpy.Field(grid, ndbounds=[len(values)])


values = given["values"]
source, target = field_on("source", np.isfinite(values[0])), field_on("target")
source.data[...], target.data[...] = np.nan_to_num(values).T, np.nan
start = time.process_time()
regrid = esmpy.Regrid(
    source,
    target,
    src_mask_values=np.array([0]),
    regrid_method=METHODS[method],
    norm_type=esmpy.NormType.FRACAREA,
    unmapped_action=esmpy.UnmappedAction.IGNORE,
    ignore_degenerate=True,
)
regrid(source, target, zero_region=esmpy.Region.SELECT)
np.savez(out, values=target.data.T, seconds=time.process_time() - start)
