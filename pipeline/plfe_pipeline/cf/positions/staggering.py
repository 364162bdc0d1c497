"""How far each staggered dimension lies from the cells' centres.

It is read from the SGRID convention, from the COMODO attributes that xgcm uses, or from the record
of the model.
"""

import re
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from plfe.arrays import Floats
from plfe_pipeline.cf.layout import Labelled, variables_of
from plfe_pipeline.cf.models import Model

_SGRID_ENTRY = re.compile(r"(\w+)\s*:\s*(\w+)\s*(?:\(\s*padding\s*:\s*(\w+)\s*\))?")
# Where a dimension's first entry is, in cells from the first corner.
_SGRID_START = {"": 0.0, "none": 0.5, "high": 0.5, "low": -0.5, "both": -0.5}


class Stagger(NamedTuple):
    """A dimension's entries are at these fractional indices of the dimension `centre`."""

    centre: Hashable
    indices: Floats


def staggered_dims(obj: Labelled, model: Model) -> dict[Hashable, Stagger]:
    """Each staggered dimension whose centres the object has too."""
    found: dict[Hashable, Stagger] = {}
    stated: dict[Any, tuple[Hashable, float]] = dict(model.staggered)
    for dim, (centre, shift) in (stated | _comodo(obj) | _sgrid(obj)).items():
        if dim in obj.dims and centre in obj.dims and dim != centre:
            # One more entry than there are centres can only lie around them, and one fewer within.
            by_length = {0: shift, 1: -abs(shift), -1: abs(shift)}
            extra = obj.sizes[dim] - obj.sizes[centre]
            if extra in by_length and (shift or not extra):
                found[dim] = Stagger(centre, np.arange(obj.sizes[dim]) + float(by_length[extra]))
    return found


def is_topology(variable: object) -> bool:
    """Whether it is SGRID's description of a grid."""
    return str(getattr(variable, "attrs", {}).get("cf_role")) == "grid_topology"


def _comodo(obj: Labelled) -> dict[Hashable, tuple[Hashable, float]]:
    axes = {
        name: (str(v.attrs["axis"]), np.ravel(v.attrs.get("c_grid_axis_shift", 0))[0])
        for name, v in variables_of(obj).items()
        if v.dims == (name,) and str(v.attrs.get("axis")) in ("X", "Y")
    }
    centres = {axis: name for name, (axis, shift) in axes.items() if shift == 0}
    return {
        name: (centres[axis], float(shift))
        for name, (axis, shift) in axes.items()
        if shift in (-0.5, 0.5) and axis in centres
    }


def _sgrid(obj: Labelled) -> dict[Hashable, tuple[Hashable, float]]:
    found: dict[Hashable, tuple[Hashable, float]] = {}
    for attrs in (v.attrs for v in variables_of(obj).values() if is_topology(v)):
        faces = _SGRID_ENTRY.findall(str(attrs.get("face_dimensions", "")))
        edges = _SGRID_ENTRY.findall(
            f"{attrs.get('edge1_dimensions')} {attrs.get('edge2_dimensions')}"
        )
        for centre, corner, padding in faces:
            start = _SGRID_START.get(padding, 0.5) or 0.5
            found[corner] = centre, -start
            for dim, _, own in (edge for edge in edges if edge[1] == corner):
                found[dim] = centre, _SGRID_START.get(own, 0.0) - start
    return found
