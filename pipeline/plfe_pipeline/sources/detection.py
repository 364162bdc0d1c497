"""Making Sources from the user's object. Each kind of source is found by one detector."""

import math
from collections.abc import Callable, Hashable
from contextlib import suppress
from functools import partial
from typing import Any

from plfe.errors import InputError
from plfe_pipeline.cf.frames import Frame
from plfe_pipeline.cf.layout import Labelled, Layout, with_placed_values
from plfe_pipeline.cf.meshes.search import mesh_layouts
from plfe_pipeline.cf.positions.search import find_layouts
from plfe_pipeline.sources.grids.curvilinear import CurvilinearGrid
from plfe_pipeline.sources.grids.rectilinear import RectilinearGrid
from plfe_pipeline.sources.limits import check_curvilinear
from plfe_pipeline.sources.source import Source

# Takes an object and the names in x= and y=. Gives the object's grids of one kind, main one first.
Detector = Callable[[Labelled, Hashable, Hashable], list[Source]]
Builder = Callable[[Layout], Source]


def grid_of(layout: Layout) -> Source:
    """Check a layout's coordinates, and work out how its nodes join up."""
    if layout.mesh:
        from plfe_pipeline.sources.meshes import MeshSource  # It loads SciPy.

        return MeshSource(layout)
    if layout.curvilinear:
        check_curvilinear(math.prod(layout.shape))
        layout = with_placed_values(layout)
    return RectilinearGrid.of(layout) or CurvilinearGrid(layout)


def _grids(obj: Labelled, x: Hashable, y: Hashable, build: Builder = grid_of) -> list[Source]:
    main, *others = find_layouts(obj, x, y)
    grids = [build(main)]
    for layout in others:
        with suppress(InputError):  # Its variables are then reported as having no grid.
            grids.append(build(layout))
    return grids


def _meshes(
    obj: Labelled, x: Hashable, y: Hashable, build: Builder = grid_of, mesh: Any = None
) -> list[Source]:
    return list(map(build, mesh_layouts(obj, x, y, mesh)))


# The first that finds a source decides. The last one explains what it lacks if it finds none.
DETECTORS: list[Detector] = [_meshes, _grids]


def find_sources(
    obj: Labelled,
    x: Hashable = None,
    y: Hashable = None,
    build: Builder = grid_of,
    mesh: Any = None,
) -> list[Source]:
    """The object's grids, or the locations of its mesh, with the main one first."""
    if not isinstance(obj, Labelled):
        raise InputError(f"Expected an xarray DataArray or Dataset, not {type(obj).__name__}.")
    own: dict[Detector, Detector] = {
        _meshes: partial(_meshes, build=build, mesh=mesh),
        _grids: partial(_grids, build=build),
    }
    detectors = (own.get(each, each) for each in DETECTORS)
    return next(found for detector in detectors if (found := detector(obj, x, y)))


def source_grid(obj: Labelled, x: Hashable = None, y: Hashable = None, mesh: Any = None) -> Source:
    """The object's main grid."""
    return find_sources(obj, x, y, mesh=mesh)[0]


def facing(grid: Source, frame: Frame | None, build: Builder = grid_of) -> Source:
    """The same nodes, by whichever of their positions can be related to `frame`."""
    layout = grid.layout.facing(frame)
    return grid if layout is grid.layout else build(layout)
