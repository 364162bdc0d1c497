"""A sparse matrix and its two grids, laid out as in ESMF's and SCRIP's weight files."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import scipy
import xarray as xr

from plfe.arrays import Floats
from plfe_pipeline.cf.frames import GEOGRAPHIC, Frame, transform
from plfe_pipeline.sources.cells.edges import Cells
from plfe_pipeline.sources.cells.mesh_cells import MeshCells
from plfe_pipeline.sources.cells.outlines import Outlines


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
        shape, flat = centres[0].shape, (centres[0].ravel(), centres[1].ravel())
        x, y = np.full((2, len(flat[0]), 4), np.nan)
        areas: Floats = np.zeros(len(x))
        if isinstance(cells, MeshCells):
            shape, (x, y) = shape[1:], cells.polygons()
            areas = Outlines.of_cells(cells, shown).areas
        elif cells is not None:
            whole, real = cells.part(*map(np.arange, cells.shape)), cells.numbers() >= 0
            places = (cells.rows[:, None] * shape[1] + cells.columns).ravel()[real]
            own = np.reshape(np.broadcast_arrays(cells.quads.x, cells.quads.y), (2, -1, 4))[:, real]
            a, b, c, d = np.moveaxis(cells.quads.in_space(shown)[real], 1, 0)
            clockwise = (a * np.cross(c - a, d - b)).sum(-1, keepdims=True) < 0
            x[places], y[places] = np.where(clockwise, own[..., ::-1], own)
            boxes = whole.box_cells if frame.spherical else None
            measured = boxes.areas(whole.shape) if boxes else Outlines.of_cells(whole, shown).areas
            areas[places] = measured.ravel()[real]
        x, y = transform(x, y, frame, shown)
        whole_cell = np.isfinite((x + y).sum(1, keepdims=True))
        x, y = (np.where(whole_cell, v, at[:, None]) for v, at in zip((x, y), flat, strict=True))
        return cls(shape, flat, (x, y), areas, frame.placed)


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
        "source_grid": "curvilinear" if len(grids[0].shape) > 1 else "unstructured",
        "dest_grid": "curvilinear" if len(grids[1].shape) > 1 else "unstructured",
    }
    return xr.Dataset(variables, attrs=attrs)


def matrix_of(dataset: xr.Dataset, format: str, shape: tuple[int, int]) -> Any:
    """The sparse matrix of such a file."""
    weights, rows, columns = (dataset[name].values.ravel() for name in LINKS[format])
    return scipy.sparse.csr_array((weights, (rows - 1, columns - 1)), shape=shape)
