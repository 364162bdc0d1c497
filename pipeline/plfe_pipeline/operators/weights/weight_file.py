"""A weight file: the matrix as other tools read it, and beside it the regridder that made it."""

import hashlib
import json
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr

from plfe.errors import InputError
from plfe_pipeline.io.formats.registry import format_of
from plfe_pipeline.io.location import Location, PathLike, reading
from plfe_pipeline.operators.methods.stencil_means import StencilMeans
from plfe_pipeline.operators.methods.stencils import Stencils
from plfe_pipeline.operators.preparation import Preparation, method_of
from plfe_pipeline.operators.weights.conventions import (
    LINKS,
    ListedCells,
    matrix_of,
    weight_dataset,
)
from plfe_pipeline.operators.weights.first_slice import FirstSlice
from plfe_pipeline.operators.weights.records import decoded, encoded
from plfe_pipeline.sources.detection import grid_of
from plfe_pipeline.sources.indices import MappedIndices, TabledIndices, TensorIndices
from plfe_pipeline.sources.known_grids import KnownGrids
from plfe_pipeline.sources.nodes import ListedNodes
from plfe_pipeline.targets.grids import GridChoice
from plfe_pipeline.targets.target_grid import TargetGrid

FORMAT = 2  # Format 1 has the same layout, and names fewer covariances.
_VERSION, _DIGEST, _RECORD = "plfe_weights_format", "plfe_weights_sha256", "plfe_regridder"
_ALL = slice(None)


def check_destination(path: PathLike, format: Any) -> None:
    if not (isinstance(format, str) and format in LINKS):
        raise InputError(f'format must be "esmf" or "scrip", not {format!r}.')
    if not str(Location.of(path)).lower().endswith((".nc", ".nc4")):
        raise InputError(f"Weights are saved as NetCDF, so {path} must end in .nc.")


def write_weights(
    preparation: Preparation, first: FirstSlice, path: PathLike, format: str, overwrite: bool
) -> None:
    from plfe_pipeline.io.write.writer import write

    check_destination(path, format)
    method, target, grid = preparation.method, preparation.target, first.grid
    matrix, fraction = first.weights(method, target)
    if not matrix.nnz:
        raise InputError(
            "There are no weights to save: no target is on the water of the source's first slice."
        )
    grids = (
        ListedCells.of(grid.node_coordinates(), grid.frame, _cells_of(grid)),
        ListedCells.of(target.nodes(_ALL, _ALL), target.frame, _cells_of(target)),
    )
    fractions = first.wet.ravel().astype(float), fraction
    dataset = weight_dataset(format, matrix, grids, fractions, method.over_cells)
    arrays: dict[str, Any] = {}
    more = {"format": format, "fraction": fraction if isinstance(method, StencilMeans) else None}
    text = json.dumps(encoded(_record(preparation, first) | more, arrays))
    arrays[_RECORD] = np.frombuffer(text.encode(), np.int8)
    dataset = dataset.assign({name: (f"{name}_size", array) for name, array in arrays.items()})
    dataset.attrs |= {_VERSION: np.int32(FORMAT), _DIGEST: _digest(dataset)}
    write(dataset, path, overwrite=overwrite)


def _cells_of(grid: Any) -> Any:
    """An axis of one node has no cells, nor has a line of nodes. Point values need none."""
    with suppress(InputError):
        return grid.cells()
    return None


def read_weights(path: PathLike) -> tuple[Preparation, FirstSlice]:
    place = Location.of(path)
    with reading(place, "a weight file"):
        opener = getattr(format_of(place), "open", None)
        with opener(place, "") if opener else xr.Dataset() as dataset:
            _check_version(place, dataset)
            dataset = dataset[[*_own_names(dataset)]].load()
        if _digest(dataset) != dataset.attrs.get(_DIGEST):
            raise InputError(f"{place} is damaged: its arrays are not those saved. Save it again.")
        record = decoded(json.loads(dataset[_RECORD].values.tobytes()), dataset.variables)
        preparation, first = _restored(record)
        # A matrix with rows blanked cannot serve a slice whose target_mask leaves them.
        if isinstance(method := preparation.method, Stencils | StencilMeans) and first.kept.all():
            table = method.table(first.grid, preparation.target)
            matrix = matrix_of(dataset, record["format"], (first.kept.size, first.wet.size))
            solved = (matrix, record["fraction"]) if method.over_cells else matrix
            table.matrices[table.key(first.wet)] = solved
        return preparation, first


def _check_version(place: Location, dataset: xr.Dataset) -> None:
    if _VERSION not in dataset.attrs:
        theirs = any(links.weights in dataset.variables for links in LINKS.values())
        raise InputError(
            f"{place} holds another tool's weights, and plfe applies only its own. Make them "
            "with plfe weights."
            if theirs
            else f"{place} is not an approximation that u.save wrote, nor a regridder's weights. "
            "Open values on a grid with plfe.open_dataset."
        )
    if (version := dataset.attrs[_VERSION]) not in range(1, FORMAT + 1):
        raise InputError(
            f"{place} has format {version}, and this plfe reads up to {FORMAT}. Upgrade plfe."
        )


def _own_names(dataset: xr.Dataset) -> Iterable[str]:
    """The variables that plfe reads back."""
    links = {name for names in LINKS.values() for name in names}
    return sorted(n for n in map(str, dataset.variables) if n in links or n.startswith("plfe_"))


def _digest(dataset: xr.Dataset) -> str:
    digest = hashlib.sha256()
    for name in _own_names(dataset):
        values = dataset[name].values
        digest.update(np.ascontiguousarray(values, values.dtype.newbyteorder("<")).data)
    return digest.hexdigest()


def _record(preparation: Preparation, first: FirstSlice) -> dict[str, Any]:
    target, method, grids = preparation.target, preparation.method, preparation.known.grids
    x, y = target.nodes(_ALL, _ALL)
    whole = [slice(0, size) for size in target.shape]
    located = [target.located.get(grid) for grid in grids]
    return {
        "sources": [grid.layout for grid in grids],
        "located": [at.locate(*whole) if isinstance(at, MappedIndices) else at for at in located],
        "choices": [getattr(method, "choices", {}).get(grid) for grid in grids],
        "in_degrees": preparation.in_degrees,
        "refine": preparation.choice.refine,
        "target": {
            "nodes": ListedNodes(x, y) if target.layout.curvilinear else ListedNodes(x[0], y[:, 0]),
            **{k: getattr(target, k) for k in ("layout", "coords", "same_axes", "reach", "steps")},
        },
        "method": method.parameters,
        "sorting": preparation.sorting,
        "options": {name: preparation.options[name] for name in ("domain", "target_mask")},
        "named_mask": preparation.named_mask,
        "first": [grids.index(first.grid), first.wet, first.kept],
    }


def _restored(record: dict[str, Any]) -> tuple[Preparation, FirstSlice]:
    grids, target = list(map(grid_of, record["sources"])), TargetGrid(**record["target"])
    method = method_of(**record["method"])
    for grid, at, choices in zip(grids, record["located"], record["choices"], strict=True):
        if isinstance(at, TensorIndices):
            target.located[grid] = at
        elif at is not None:
            target.located[grid] = MappedIndices(target.shape, TabledIndices(*at), at)
        if isinstance(method, Stencils | StencilMeans) and choices is not None:
            method.choices[grid] = choices
    choice = GridChoice(record["refine"], None if record["refine"] else xr.Dataset())
    known, (which, wet, kept) = KnownGrids(grids, method.over_cells), record["first"]
    options = (record[name] for name in ("sorting", "options", "named_mask"))
    preparation = Preparation(known, record["in_degrees"], choice, target, method, *options)
    return preparation, FirstSlice(grids[which], wet, kept)
