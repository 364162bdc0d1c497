"""Checking the tables that say which nodes each face or edge has."""

from collections.abc import Hashable

import numpy as np
import xarray as xr
from scipy import sparse
from scipy.spatial import KDTree

from plfe.arrays import Floats, Ints
from plfe.errors import InputError
from plfe.geometry.mesh.faces import Faces
from plfe.geometry.mesh.ordering import distinct
from plfe.geometry.surfaces import length
from plfe_pipeline.cf.metadata import FILL_KEYS

_UNUSED = -(2**31)
_PROBED = 20_000


def node_numbers(
    table: xr.DataArray, points: Floats, start: int | None, counts: Ints | None, what: str
) -> Ints:
    """A table (faces or edges, nodes) that counts from 0, with −1 where it lists no node.

    `start` is what the file or its convention says that it counts from, which may be wrong.
    """
    numbers, least = _whole_numbers(table), 3 if what == "face" else 2
    if counts is not None:
        numbers[np.arange(numbers.shape[1]) >= counts[:, None]] = _UNUSED
    spare = numbers[:, least:]
    spare[spare < 0] = _UNUSED
    fitting = [
        s for s in (0, 1) if numbers[:, :least].min() >= s and numbers.max() < len(points) + s
    ]
    start = _true_start(
        start, fitting, [_side_lengths(numbers[:, :least], points, s) for s in (0, 1)]
    )
    if start not in fitting:
        outside = numbers >= len(points) + start
        outside[:, :least] |= numbers[:, :least] < start
        row, column = np.unravel_index(outside.argmax(), outside.shape)
        number = numbers[row, column]
        listed = "too few nodes" if number == _UNUSED else f"node {number}"
        raise InputError(
            f"In {table.name}, {what} {row} (counted from 0) has {listed}, but the mesh's "
            f"{len(points)} nodes are numbered from {start} to {len(points) - 1 + start}. Mend "
            "that row, or use the whole mesh if a part of its nodes was selected."
        )
    np.maximum(numbers, start - 1, out=numbers)
    numbers -= start
    return numbers


def without_repeats(corners: Ints) -> Ints:
    """Some files fill a face's row with a corner that it has already."""
    if corners.shape[1] == 3:
        return corners
    spare = corners < 0
    spare[:, 1:] |= (corners[:, 1:] == corners[:, :-1]) | (corners[:, 1:] == corners[:, :1])
    spare[(~spare).sum(1) < 3] = False  # `check_areas` names it.
    rows = np.flatnonzero((spare & (corners >= 0)).any(1) | (spare[:, :-1] & ~spare[:, 1:]).any(1))
    order = np.argsort(spare[rows], axis=1, kind="stable")
    corners[rows] = np.take_along_axis(np.where(spare[rows], -1, corners[rows]), order, axis=1)
    return np.ascontiguousarray(corners[:, : int((corners >= 0).any(0).sum())])


def check_areas(faces: Faces, name: Hashable) -> None:
    """Refuse a face that has no area, or that has a corner with no position."""
    rounding = 8 * np.finfo(float).eps * float(np.nanmax(np.abs(faces.vertices)))
    for rows in faces.batches():
        with np.errstate(invalid="ignore"):
            areas, radii = faces.shapes(rows)
        if (flat := ~(np.abs(areas) > radii * (1e-9 * radii + rounding))).any():
            fault = "a corner with no position" if np.isnan(areas[flat][0]) else "no area"
            raise InputError(
                f"In {name}, face {rows.start + flat.argmax()} (counted from 0) has {fault}. Mend "
                "it, or remove it from the mesh and from the data."
            )


def shared_corners(points: Floats, single: bool) -> tuple[Ints, Ints]:
    """Nodes for corners (faces, corners, 3) that each face lists anew, perhaps in float32.

    Returns the flat index of one corner at each node, and the node at each corner or −1.
    """
    flat, sides = points.reshape(-1, 3), length(points[:_PROBED, 1] - points[:_PROBED, 0])
    placed = np.flatnonzero(np.isfinite(flat).all(1))
    scale = float(np.abs(flat[placed]).max())
    order, starts = distinct(flat[placed], 1e-12 * scale)
    first = placed[order[starts]]
    # Rounding may set two copies of a corner a little apart.
    shortest = (
        np.percentile(sides[sides > 1e-12 * scale], 1) if (sides > 1e-12 * scale).any() else 0
    )
    tolerance = min(scale * (2e-6 if single else 2e-7), shortest / 100)
    pairs = KDTree(flat[first], balanced_tree=False).query_pairs(tolerance, output_type="ndarray")
    near = sparse.coo_array((np.ones(len(pairs)), tuple(pairs.T)), (len(first),) * 2)
    node = sparse.csgraph.connected_components(near, directed=False)[1]
    corners = np.full(len(flat), -1, np.int32)
    corners[placed[order]] = np.repeat(node, np.diff(starts, append=len(order)))
    return first[np.unique(node, return_index=True)[1]], corners.reshape(points.shape[:2])


def meet_side_to_side(faces: Faces) -> bool:
    """Whether most sides are shared. The boxes of a reduced Gaussian grid do not meet like that."""
    sides = np.sort(faces.sides(), axis=None)
    sides = sides[sides >= 0]
    return len(faces) < 200 or 2 * int(np.count_nonzero(np.diff(sides) == 0)) > 0.65 * len(sides)


def _true_start(stated: int | None, fitting: list[int], lengths: list[float]) -> int:
    """0 or 1, from the starts at which every number is a node's, and the sides that each gives."""
    if stated is None:
        plausible = [start for start in fitting if lengths[start] < 1.2 * min(lengths)]
        return plausible[0] if len(fitting) == len(plausible) == 1 else int(lengths[1] < lengths[0])
    other, allowed = 1 - stated, 0.5 if stated in fitting else 1.5
    return other if other in fitting and lengths[other] < allowed * lengths[stated] else stated


def _whole_numbers(table: xr.DataArray) -> Ints:
    values, numbers = table.values, np.empty(table.shape, np.int32)
    if values.dtype.kind not in "iuf" or not values.size:
        raise InputError(f"{table.name} must list the numbers of nodes, and is empty or has none.")
    fills = [fill for key in FILL_KEYS for fill in np.ravel(table.attrs.get(key, []))]
    for column in range(values.shape[1]):
        own = values[:, column]
        unused = ~(np.abs(own.astype(float)) < 2**31 - 1)
        # A fill value that is also a node's number marks only the corners that a face may lack.
        unused |= np.isin(own, [fill for fill in fills if column > 2 or fill != 0])
        numbers[:, column] = np.where(
            unused, _UNUSED, own if own.dtype.kind == "f" else own.astype(np.int64)
        )
    return numbers


def _side_lengths(numbers: Ints, points: Floats, start: int) -> float:
    """How long some sides are if the table counts from `start`. The wrong start lengthens them."""
    some = numbers[np.unique(np.linspace(0, len(numbers) - 1, _PROBED).astype(int))].astype(
        np.int64
    )
    corners = points[(some - start).clip(0, len(points) - 1)]
    return float(np.nansum(length(corners - np.roll(corners, 1, axis=1))))
