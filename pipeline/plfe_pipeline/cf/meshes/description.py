"""A mesh as a file describes it, once that is checked and put in one form."""

import math
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field
from typing import Literal

import xarray as xr

from plfe.arrays import Ints
from plfe_pipeline.cf.frames import Frame

Location = Literal["node", "face", "edge"]
LOCATIONS: tuple[Location, ...] = ("node", "face", "edge")

HEALPIX = {"healpix-nested": True, "healpix-ring": False}  # and whether each is nested

# Inside plfe, a mesh's values are the one row of a grid, so masks, vectors, chunks and labels need
# no second form. This is that row's dimension. No result has it.
ROW = "plfe_row"


@dataclass(frozen=True, eq=False)
class MeshDescription:
    """Angles are in degrees, and indices count from 0."""

    convention: str
    frame: Frame
    # The x and y of the nodes, and of any faces and edges, each along its own dimension.
    places: dict[Location, tuple[xr.DataArray, xr.DataArray]]
    corners: Ints | None = None  # (faces, most corners), with −1 after a face's last
    edges: Ints | None = None  # (edges, 2)
    mapping: xr.DataArray | None = None
    main: Location = "node"  # where its model keeps most fields
    holding: tuple[Location, ...] = LOCATIONS  # where a file can have values
    # The file's own variables for all this, which a result on the mesh carries.
    variables: dict[Hashable, xr.Variable] = field(default_factory=dict)
    topology: Hashable = None  # the one of those that is a UGRID topology
    other_dims: tuple[Hashable, ...] = ()  # along the mesh, but with no usable positions

    def dim(self, location: Location) -> Hashable:
        return self.places[location][0].dims[0]

    @property
    def sizes(self) -> dict[Location, int]:
        """How many values a field has in each of the locations that it can be in."""
        return {at: x.size for at, (x, _) in self.places.items() if at in self.holding}


def healpix_side(cells: int) -> int:
    """The N_side of a whole sphere of so many cells, or 0 if there is none."""
    side = math.isqrt(cells // 12)
    return side if 12 * side**2 == cells else 0


def shown_dims(dims: Iterable[Hashable]) -> tuple[Hashable, ...]:
    """Some dimensions as the user knows them."""
    return tuple(dim for dim in dims if dim != ROW)
