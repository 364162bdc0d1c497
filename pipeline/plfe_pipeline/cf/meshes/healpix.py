"""HEALPix, whose cells follow from their number and their order."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import xarray as xr

from plfe.errors import InputError
from plfe.extras import require
from plfe_pipeline.cf.frames import GEOGRAPHIC, unit_vectors
from plfe_pipeline.cf.layout import Labelled, fields_of, variables_of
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
    level = attrs.get("refinement_level")
    side = int(
        np.ravel(attrs.get("healpix_nside", 0 if level is None else 2 ** int(np.ravel(level)[0])))[
            0
        ]
    )
    dim, numbers, side = _cells(obj, side)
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


def _cells(obj: Labelled, side: int) -> tuple[Hashable, np.ndarray, int]:
    """The dimension of the cells, their numbers, and N_side. A region lists its own numbers."""
    variables = variables_of(obj)
    sizes = {d: n for field in fields_of(obj).values() for d, n in field.sizes.items()} or dict(
        obj.sizes
    )
    lists = [
        v
        for n, v in variables.items()
        if v.ndim == 1
        and v.dtype.kind in "iuf"
        and (n in _USUAL_DIMS or str(v.attrs.get("standard_name")) == "healpix_index")
    ]
    whole = [d for d, n in sizes.items() if healpix_side(n) and side in (0, healpix_side(n))]
    if not (whole or (side and lists)):
        listed = ", ".join(f"{dim} has {size}" for dim, size in sizes.items())
        wanted = f"{12 * side**2} cells" if side else "12 × N_side² cells"
        raise InputError(f"HEALPix has {wanted}, and no dimension has as many: {listed}.")
    dim = (
        lists[0].dims[0]
        if side and lists
        else max(whole, key=lambda d: (d in _USUAL_DIMS, sizes[d]))
    )
    check_size(sizes[dim])
    side = side or healpix_side(sizes[dim])
    numbers = next((v.values.astype(np.int64) for v in lists if v.dims == (dim,)), None)
    if numbers is None or (len(numbers) == 12 * side**2 and numbers.min() == 1):
        return dim, np.arange(sizes[dim]) if numbers is None else numbers - 1, side
    if numbers.min() < 0 or numbers.max() >= 12 * side**2:
        raise InputError(
            f"{dim!r} lists the cell {numbers.max()}, and N_side {side} has {12 * side**2}."
        )
    return dim, numbers, side
