"""HEALPix, whose cells follow from their number and their order."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from plfe.arrays import Ints
from plfe.errors import InputError
from plfe.extras import require
from plfe_pipeline.cf.frames import GEOGRAPHIC, unit_vectors
from plfe_pipeline.cf.layout import Labelled, variables_of
from plfe_pipeline.cf.meshes.conventions import healpix_mapping
from plfe_pipeline.cf.meshes.description import MeshDescription, healpix_side
from plfe_pipeline.cf.meshes.reading import check_size, with_own_corners
from plfe_pipeline.cf.names import identified

_USUAL_DIMS = ("cell", "cells", "ncells", "pix", "pixel", "value", "values")


def read_healpix(obj: Labelled, nested: bool | None = None) -> MeshDescription:
    """The object's cells, in the order that `nested` gives, or else that its grid mapping does."""
    variables = variables_of(obj)
    name = healpix_mapping(variables)
    attrs = variables[name].attrs if name else {}
    if nested is None:
        order = str(attrs.get("healpix_order", attrs.get("indexing_scheme"))).lower()
        if order not in ("nest", "nested", "ring"):
            raise InputError(
                f"{name} does not say that the HEALPix cells are in nested or in ring order. Say "
                "which, with mesh='healpix-nested' or 'healpix-ring' (--mesh)."
            )
        nested = order != "ring"
    dim, numbers, side = _cells(obj, _stated_side(attrs))
    if nested and side & (side - 1):
        raise InputError(
            f"Nested HEALPix needs a power of two as its N_side, and {dim!r} gives {side}."
        )
    library = require("hpgeom", extra="mesh", purpose="Reading HEALPix")
    centres = library.pixel_to_angle(side, numbers, nest=nested)
    x, y = (
        xr.DataArray(values, dims=[dim], name=word, attrs=identified({}, "geographic", which))
        for which, (word, values) in enumerate(zip(("lon", "lat"), centres, strict=True))
    )
    corners = unit_vectors(*library.boundaries(side, numbers, nest=nested)).reshape(-1, 4, 3)
    own = {n: variables[n].to_base_variable() for n in (name, "lon", "lat") if n in variables}
    bare = MeshDescription("", GEOGRAPHIC, {"node": (x, y)}, variables=own)
    mesh = with_own_corners(bare, corners, False, "HEALPix")
    return replace(mesh, convention=f"HEALPix, {'nested' if nested else 'ring'}")


def _stated_side(attrs: Mapping[Any, Any]) -> int:
    """N_side as a grid mapping gives it, in the older way or in CF's, or 0."""
    if "refinement_level" in attrs:
        return 2 ** int(np.ravel(attrs["refinement_level"])[0])
    return int(np.ravel(attrs.get("healpix_nside", 0))[0])


def _cells(obj: Labelled, side: int) -> tuple[Hashable, Ints, int]:
    """The dimension of the cells, their numbers, and N_side. A region lists its own numbers."""
    lists = {v.dims[0]: v for name, v in variables_of(obj).items() if _lists_cells(name, v)}
    sizes = dict(obj.sizes)
    whole = [d for d, n in sizes.items() if healpix_side(n) and side in (0, healpix_side(n))]
    if side and lists:
        dim = next(iter(lists))
    elif whole:
        dim = max(whole, key=lambda each: (each in _USUAL_DIMS, sizes[each]))
    else:
        listed = ", ".join(f"{dim} has {size}" for dim, size in sizes.items())
        wanted = f"{12 * side**2} cells" if side else "12 × N_side² cells"
        raise InputError(f"HEALPix has {wanted}, and no dimension has as many: {listed}.")
    check_size(sizes[dim])
    side = side or healpix_side(sizes[dim])
    numbers = lists[dim].values.astype(np.int64) if dim in lists else np.arange(sizes[dim])
    if len(numbers) == 12 * side**2 and numbers.min() == 1:
        numbers = numbers - 1
    if numbers.min() < 0 or numbers.max() >= 12 * side**2:
        raise InputError(
            f"{dim!r} lists the cell {numbers.max()}, and N_side {side} has {12 * side**2}."
        )
    return dim, numbers, side


def _lists_cells(name: Hashable, variable: xr.Variable) -> bool:
    named = name in _USUAL_DIMS or str(variable.attrs.get("standard_name")) == "healpix_index"
    return named and variable.ndim == 1 and variable.dtype.kind in "iuf"
