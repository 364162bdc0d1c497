"""Regions as rings in a source's own frame, whatever their CRS."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from plfe.arrays import Bools, Floats, Ints
from plfe.geometry.cell_clipping import Rings, ring_areas
from plfe.geometry.fragments import fragments, plane_areas, ring_edges, rings_of, traced
from plfe.geometry.polygons import polygons_in
from plfe.geometry.ragged import offsets, runs
from plfe_pipeline.cf.frames import (
    GEOGRAPHIC,
    METRES_PER_DEGREE,
    Frame,
    check_convertible,
    crs_of,
    same_frame,
    short_way,
    transform,
    unit_vectors,
)
from plfe_pipeline.sources.cells.box_overlaps import on_surface

LARGEST = 180 / 32  # degrees across a fragment, which halve to end on 180°
_RETRIES = 4  # for a fragment that the source's projection tears, each with a quarter of its size
_FEW_VERTICES = 32


class RegionRings(NamedTuple):
    rings: Rings
    regions: Ints  # of each ring
    areas: Floats  # of each region, also where the frame does not show it


def flat_rings(shapes: Any, own: Frame, frame: Frame, box: Floats | None) -> RegionRings:
    """Rings of straight edges in the coordinates of `frame`. Longitudes are continuous.

    The regions are in the frame `own`. A `box` on the unit sphere holds all that matters.
    """
    if same_frame(frame, own):
        parts, owners = polygons_in(shapes)
        rings, part = rings_of(parts)
        areas = plane_areas(rings, frame.spherical)
        areas = np.bincount(owners[part], areas, len(shapes)).astype(float)
        return RegionRings(rings, owners[part], areas)
    return _traced(shapes, own, frame, box, np.inf, flat=True)


def rings_in_space(
    shapes: Any, own: Frame, frame: Frame, box: Floats | None, size: float
) -> RegionRings:
    """Small rings on the surface of `frame`, of about `size` there at most."""
    return _traced(shapes, own, frame, box, size, flat=False)


def _traced(
    shapes: Any, own: Frame, frame: Frame, box: Floats | None, size: float, flat: bool
) -> RegionRings:
    check_convertible(own, frame)
    same = same_frame(frame, own)
    if same and not frame.spherical:
        own = frame
    else:
        own = frame if same else own
        unit = 1 if own.spherical else crs_of(own).axis_info[0].unit_conversion_factor
        degrees = min(LARGEST, np.degrees(size)) if frame.spherical else LARGEST
        size = LARGEST * 2 ** np.floor(np.log2(degrees / LARGEST))
        size *= 1 if own.spherical else METRES_PER_DEGREE / unit
    wanted = None if box is None else partial(_near, own, box)
    whole = flat_rings(shapes, own, own, None).areas
    parts, owners = fragments(shapes, size, np.inf if flat else _FEW_VERTICES, wanted)
    found, shown = [], np.zeros(len(shapes))
    for _ in range(_RETRIES + 1):
        given, part = rings_of(parts)
        rings, torn = traced(given, partial(_placed, own, frame, flat), partial(_miss, frame, flat))
        if flat and frame.spherical:  # A pole tears a ring, which then closes over it.
            rings = _continuous(rings)
            torn = ~np.isfinite(plane_areas(rings))
        torn = np.bincount(part, torn, len(parts)) > 0
        found.append((_chosen(rings, ~torn[part]), owners[part][~torn[part]]))
        shown += np.bincount(
            owners[part], plane_areas(given, own.spherical) * ~torn[part], len(shown)
        )
        if not torn.any():
            break
        size /= 4
        parts, source = fragments(parts[torn], size)
        owners = owners[torn][source]
    counts = np.concatenate([np.diff(rings.starts) for rings, _ in found])
    rings = Rings(np.concatenate([rings.corners for rings, _ in found]), offsets(counts))
    regions = np.concatenate([regions for _, regions in found])
    areas = plane_areas(rings, frame.spherical) if flat else ring_areas(rings, frame.spherical)
    if areas.sum() < 0:  # The frames are mirror images.
        rings = Rings(rings.corners[::-1].copy(), offsets(counts[::-1]))
        regions, areas = regions[::-1], -areas[::-1]
    areas = np.bincount(regions, areas, len(shapes)) * whole / np.where(shown > 0, shown, np.inf)
    return RegionRings(rings, regions, areas)


def _near(own: Frame, box: Floats, bounds: Floats) -> Bools:
    """Whether anything within each of some bounds may be in a box on the unit sphere."""
    steps = np.linspace(0, 1, 3)
    x, y = (bounds[:, k, None] + (bounds[:, k + 2] - bounds[:, k])[:, None] * steps for k in (0, 1))
    x, y = np.broadcast_arrays(x[:, None], y[..., None])
    points = unit_vectors(*transform(x, y, own, GEOGRAPHIC))
    middles = points[:, 1, 1]
    reach = 1.5 * np.linalg.norm(points - middles[:, None, None], axis=-1).max((1, 2), initial=0)
    return ~((middles + reach[:, None] < box[0]) | (middles - reach[:, None] > box[1])).any(1)


def _placed(own: Frame, frame: Frame, flat: bool, points: Floats) -> Floats:
    x, y = transform(points[:, 0], points[:, 1], own, frame)
    return np.column_stack([x, y]) if flat else on_surface(x, y, frame)


def _miss(frame: Frame, flat: bool, start: Floats, end: Floats, point: Floats) -> Floats:
    if frame.spherical and not flat:
        middle = start + end
        return point - middle / np.linalg.norm(middle, axis=1, keepdims=True)
    ahead, step = end - start, point - start
    if frame.spherical:
        ahead[:, 0], step[:, 0] = short_way(ahead[:, 0]), short_way(step[:, 0])
    return step - ahead / 2


def _chosen(rings: Rings, kept: Bools) -> Rings:
    counts = np.diff(rings.starts)
    return Rings(rings.corners[np.repeat(kept, counts)], offsets(counts[kept]))


def _continuous(rings: Rings) -> Rings:
    """Rings of degrees with no jump in longitude. One that goes round is closed over its pole."""
    ring, start, end = ring_edges(rings)
    jumps = np.nan_to_num(np.round((end[:, 0] - start[:, 0]) / 360))
    turns, first = np.cumsum(jumps) - jumps, rings.starts[:-1]
    corners = start - np.outer(turns - turns[first][ring], [360, 0])
    winding = np.bincount(ring, jumps, len(first))
    polar = np.flatnonzero(winding)
    (x, y), again = start[first[polar]].T, -360 * winding[polar]
    closing = np.array([(x + again, y), (x + again, 90 * np.sign(y)), (x, 90 * np.sign(y))])
    at = np.repeat(rings.starts[polar + 1], 3)
    corners = np.insert(corners, at, closing.transpose(2, 0, 1).reshape(-1, 2), axis=0)
    return Rings(corners, offsets(np.diff(rings.starts) + 3 * (winding != 0)))


def repeated(found: RegionRings, west: float, east: float, periodic: bool) -> RegionRings:
    """The rings that meet a range of x: in degrees, once for each turn on which they do."""
    (corners, starts), period = found.rings, 360 if periodic else 0
    low, high = (end.reduceat(corners[:, 0], starts[:-1]) for end in (np.minimum, np.maximum))
    first, last = np.zeros(len(low)), np.where((high > west) & (low < east), 0, -1)
    if periodic:
        first, last = np.floor((west - high) / period) + 1, np.ceil((east - low) / period) - 1
    ring, turn = runs((last - first + 1).clip(0).astype(np.int64))
    copy, place = runs(counts := np.diff(starts)[ring])
    corners = corners[starts[ring][copy] + place] + np.outer(
        (first[ring] + turn)[copy], [period, 0]
    )
    return RegionRings(Rings(corners, offsets(counts)), found.regions[ring], found.areas)
