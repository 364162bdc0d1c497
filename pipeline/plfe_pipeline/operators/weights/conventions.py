"""A sparse matrix and its two grids, laid out as in ESMF's and SCRIP's weight files."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import scipy
import xarray as xr

from plfe.arrays import Floats
from plfe_pipeline.cf.frames import GEOGRAPHIC, Frame, transform, unit_vectors
from plfe_pipeline.sources.cells.edges import Cells


class Links(NamedTuple):
    """The names of a format's weights, their rows and their columns, which count from one."""

    weights: str
    rows: str
    columns: str


LINKS = {
    "esmf": Links("S", "row", "col"),
    "scrip": Links("remap_matrix", "dst_address", "src_address"),
}


@dataclass(frozen=True, eq=False)
class ListedCells:
    """A grid's cells in C order: in degrees and steradians, if it has a place on the Earth."""

    shape: tuple[int, ...]
    centres: tuple[Floats, Floats]
    corners: tuple[Floats, Floats]
    areas: Floats
    on_earth: bool

    @classmethod
    def of(cls, nodes: tuple[Floats, Floats], frame: Frame, cells: Cells | None) -> Self:
        """A node with no cell of its own, such as a repeated one, has a cell of no size."""
        shown = GEOGRAPHIC if frame.placed else frame
        centres = [np.nan_to_num(each).astype(float) for each in transform(*nodes, frame, shown)]
        corners = [np.repeat(each[..., None], 4, -1) for each in centres]
        if cells is not None:
            quads, rows, columns = cells.quads, cells.rows >= 0, cells.columns >= 0
            own_x, own_y = np.broadcast_arrays(quads.x, quads.y)
            known = transform(own_x, own_y, frame, shown)
            place = np.ix_(cells.rows[rows], cells.columns[columns])
            whole = np.isfinite((known[0] + known[1]).sum(-1, keepdims=True)[rows][:, columns])
            for listed, own in zip(corners, known, strict=True):
                listed[place] = np.where(whole, own[rows][:, columns], listed[place])
        x, y = (each.reshape(-1, 4) for each in corners)
        if frame.kind == "geographic" and cells is not None and cells.box_cells:
            areas = np.radians(x[:, 1] - x[:, 0]) * np.diff(np.sin(np.radians(y[:, 1:3])))[:, 0]
        elif frame.placed:
            a, b, c, d = np.moveaxis(unit_vectors(x, y), 1, 0)
            areas = _triangles(a, b, c) + _triangles(a, c, d)
        else:
            (ux, vx), (uy, vy) = ((each[:, 2:] - each[:, :2]).T for each in (x, y))
            areas = (ux * vy - uy * vx) / 2
        x, y = (
            np.where(areas[:, None] < 0, each[:, ::-1], each) for each in (x, y)
        )  # Anticlockwise.
        flat = centres[0].ravel(), centres[1].ravel()
        return cls(centres[0].shape, flat, (x, y), np.abs(areas), frame.placed)


def _triangles(a: Floats, b: Floats, c: Floats) -> Floats:
    """The signed areas of triangles on the unit sphere."""
    volume = (a * np.cross(b - a, c - a)).sum(-1)
    return 2 * np.arctan2(volume, 1 + (a * b + b * c + c * a).sum(-1))


def weight_dataset(
    format: str,
    matrix: Any,
    grids: tuple[ListedCells, ListedCells],
    fractions: tuple[Floats, Floats],
    conservative: bool,
) -> xr.Dataset:
    """The variables and attributes that other tools read. Each pair is (source, target)."""
    esmf, entries, variables = format == "esmf", matrix.tocoo(), dict[str, Any]()
    for side, end, grid, fraction in zip(("src", "dst"), "ab", grids, fractions, strict=True):
        own = f"{side}_grid"
        size, corners = (f"n_{end}", f"nv_{end}") if esmf else (f"{own}_size", f"{own}_corners")
        variables[f"{own}_dims"] = f"{own}_rank", np.array(grid.shape[::-1], np.int32)
        angle = {"units": "degrees" if grid.on_earth else "unitless"}
        for which, (axis, word) in enumerate((("x", "lon"), ("y", "lat"))):
            centre = f"{axis}c_{end}" if esmf else f"{own}_center_{word}"
            corner = f"{axis}v_{end}" if esmf else f"{own}_corner_{word}"
            variables[centre] = size, grid.centres[which], angle
            variables[corner] = (size, corners), grid.corners[which], angle
        for short, long, values, units in (
            ("mask", "imask", (fraction > 0).astype(np.int32), "unitless"),
            ("area", "area", grid.areas, "square radians" if grid.on_earth else "unitless"),
            ("frac", "frac", fraction, "unitless"),
        ):
            name = f"{short}_{end}" if esmf else f"{own}_{long}"
            variables[name] = size, values, {"units": units}
    names, links = LINKS[format], "n_s" if esmf else "num_links"
    variables[names.rows] = links, entries.row.astype(np.int32) + 1
    variables[names.columns] = links, entries.col.astype(np.int32) + 1
    variables[names.weights] = (
        (links, entries.data) if esmf else ((links, "num_wgts"), entries.data[:, None])
    )
    # Readers know only a few methods by name. These two make them apply the weights as they are.
    method = (
        "Conservative remapping" if conservative else "Distance weighted avg of nearest neighbors"
    )
    attrs = {
        "title": "plfe regridding weights",
        "normalization": "fracarea" if conservative else "none",
        "map_method": "Bilinear remapping" if esmf and not conservative else method,
        "conventions": "NCAR-CSM" if esmf else "SCRIP",
        "source_grid": "curvilinear",
        "dest_grid": "curvilinear",
    }
    return xr.Dataset(variables, attrs=attrs)


def matrix_of(dataset: xr.Dataset, format: str, shape: tuple[int, int]) -> Any:
    """The sparse matrix of such a file."""
    weights, rows, columns = (dataset[name].values.ravel() for name in LINKS[format])
    return scipy.sparse.csr_array((weights, (rows - 1, columns - 1)), shape=shape)
