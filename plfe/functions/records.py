"""An approximation as named arrays of plain numbers, and back."""

import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import shapely

from plfe.functions.patch_fits import PatchFits
from plfe.geometry.boundary import SERIES_TERMS, Boundary
from plfe.geometry.domain import Domain
from plfe.patches.exact import local_frames
from plfe.patches.exact.background_grid import BackgroundGrid
from plfe.patches.exact.domain_graph import DomainGraph
from plfe.reference.svd import ReferenceSVD
from plfe.solvers.exact import cut
from plfe.solvers.exact.rectangle import ExactReferences

Record = dict[str, Any]

#: Each array's dimensions. `part` has the real part, and the imaginary one if there is any.
DIMENSIONS = {
    "boundary_vertices": ("vertex", "xy"),
    "boundary_rings": ("ring_end",),
    "boundary_parts": ("part_end",),
    "boundary_panel": ("vertex",),
    "boundary_span": ("vertex", "ends"),
    "boundary_series": ("panel", "xy", "panel_term"),
    "boundary_tolerance": (),
    "boundary_sag": (),
    "grid_bounds": ("bound",),
    "grid_cells": ("xy",),
    "patch_kind": ("patch",),
    "patch_core": ("patch", "bound"),
    "patch_window": ("patch", "bound"),
    "patch_tile": ("patch",),
    "patch_home": ("patch", "cell_index"),
    "patch_joined": ("patch", "cell_index"),
    "patch_even": ("patch", "direction"),
    "patch_cover": ("patch", "cover_term"),
    "patch_smooth": ("patch",),
    "piece_vertices": ("piece_vertex", "xy"),
    "piece_rings": ("piece_ring_end",),
    "piece_polygons": ("piece_end",),
    "fit_mean": ("patch", "part"),
    "fit_coefficients": ("patch", "along", "up", "part"),
    "fit_side": ("patch", "side_term"),
    "fit_error": ("patch",),
    **{
        f"{nodes}_{factor}": dims
        for nodes in ("even", "crowded")
        for factor, dims in {
            "period": (),
            "left": ("node", f"{nodes}_rank"),
            "singular": (f"{nodes}_rank",),
            "right": ("basis", f"{nodes}_rank"),
        }.items()
    },
    "crowded_nodes": ("node",),
}
_FIXED_SIZES = {
    **dict.fromkeys(("xy", "ends", "direction"), 2),
    "bound": 4,
    "cell_index": 3,
    "panel_term": SERIES_TERMS,
    "cover_term": local_frames.COVER_TERMS,
    "side_term": local_frames.SIDE_TERMS,
}
_COLUMNS = ("kind", "core", "window", "home", "joined", "even", "cover", "smooth")
_FACTORS = ("period", "left", "singular", "right")


def to_record(graph: DomainGraph, fits: PatchFits, references: ExactReferences) -> Record:
    pieces = graph.shape[graph.kind != local_frames.RECT]
    vertices, ends = np.zeros((0, 2)), (np.zeros(1, int), np.zeros(1, int))
    if len(pieces):
        _, vertices, ends = shapely.to_ragged_array(pieces)
    record = {
        **{f"boundary_{name}": part for name, part in graph.domain.boundary.arrays().items()},
        "grid_bounds": graph.bounds,
        "grid_cells": graph.cells,
        **{f"patch_{name}": getattr(graph, name) for name in _COLUMNS},
        "patch_tile": graph.task,
        "piece_vertices": vertices,
        "piece_rings": ends[0],
        "piece_polygons": ends[1],
        "fit_mean": fits.mean[..., None].view(np.float64),
        "fit_coefficients": fits.coefficients[..., None].view(np.float64),
        "fit_side": fits.side,
        "fit_error": fits.error,
        **{f"even_{name}": getattr(references.even, name) for name in _FACTORS},
        **{f"crowded_{name}": getattr(references.crowded, name) for name in _FACTORS},
        "crowded_nodes": references.crowded_nodes,
    }
    arrays = {name: np.asarray(values) for name, values in record.items()}
    return {name: a if a.dtype.kind == "f" else a.astype(np.int64) for name, a in arrays.items()}


def from_record(record: Record, crs: str | None) -> tuple[DomainGraph, PatchFits, ExactReferences]:
    """Raises ValueError unless the arrays fit together, as the kernels check no index."""
    _check(record)

    def group(prefix: str) -> dict[str, Any]:
        members = {k.removeprefix(prefix): v for k, v in record.items() if k.startswith(prefix)}
        return {name: value if value.ndim else value.item() for name, value in members.items()}

    patches, crowded = group("patch_"), group("crowded_")
    shape = np.full(len(patches["kind"]), None)
    if len(record["piece_vertices"]):
        vertices, *ends = (record[f"piece_{name}"] for name in ("vertices", "rings", "polygons"))
        pieces = shapely.from_ragged_array(shapely.GeometryType.POLYGON, vertices, ends)
        shape[patches["kind"] != local_frames.RECT] = pieces
    grid = (tuple(record[f"grid_{name}"].tolist()) for name in ("bounds", "cells"))
    patches["task"] = patches.pop("tile")
    graph = DomainGraph(
        kind_names=local_frames.KINDS,
        domain=Domain(Boundary(**group("boundary_")), crs),
        background=BackgroundGrid(*grid),
        shape=shape,
        **patches | {name: patches[name].astype(bool) for name in ("even", "smooth")},
    )
    fits, dtype = group("fit_"), complex if record["fit_mean"].shape[1] == 2 else float
    fits |= {name: fits[name].view(dtype)[..., 0] for name in ("mean", "coefficients")}
    nodes = crowded.pop("nodes")
    references = ExactReferences(ReferenceSVD(**group("even_")), ReferenceSVD(**crowded), nodes)
    return graph, PatchFits(**fits), references


def digest(record: Mapping[str, Any]) -> str:
    total = hashlib.sha256()
    for name, values in sorted(record.items()):
        total.update(f"{name}{values.shape}".encode())
        total.update(np.ascontiguousarray(values, values.dtype.newbyteorder("<")).ravel().data)
    return total.hexdigest()


def _check(record: Record) -> None:
    sizes = dict(_FIXED_SIZES)
    for name, dims in DIMENSIONS.items():
        shape = record[name].shape
        if any(sizes.setdefault(dim, n) != n for dim, n in zip(dims, shape, strict=True)):
            raise ValueError(f"{name} has the wrong shape")
        if not np.isfinite(record[name]).all():
            raise ValueError(f"{name} has missing values")
    size = max(sizes["even_rank"], sizes["crowded_rank"], cut.TERMS)
    if not (sizes["along"] == sizes["up"] == size and sizes["part"] <= 2):
        raise ValueError("the coefficients do not match the factors")
    for name, total in (
        ("boundary_rings", sizes["vertex"]),
        ("boundary_parts", sizes["ring_end"] - 1),
        ("piece_rings", sizes["piece_vertex"]),
        ("piece_polygons", sizes["piece_ring_end"] - 1),
    ):
        ends = record[name]
        if ends[0] != 0 or ends[-1] != total or (np.diff(ends) <= 0).any():
            raise ValueError(f"{name} is out of order")
    if record["boundary_panel"].max() >= sizes["panel"]:
        raise ValueError("boundary_panel is out of range")
