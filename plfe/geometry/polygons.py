"""Users' polygons, checked and joined into one valid region."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import shapely
from shapely.errors import ShapelyError

from plfe.errors import InputError

MOST_VERTICES = 2_000_000
_POLYGON = shapely.GeometryType.POLYGON
_ACCEPTED = "a Shapely Polygon or MultiPolygon, a __geo_interface__ or an (n, 2) array of vertices"


def region_of(source: Any) -> Any:
    """The union of every polygon in `source`, whichever way each is wound."""
    shapes = np.array(shapes_of(source), dtype=object)
    refuse_too_many(int(shapely.get_num_coordinates(shapes).sum()))
    parts = shapely.force_2d(polygons_in(shapes)[0])
    if not len(parts):
        kinds = sorted({shape.geom_type for shape in shapes if not shape.is_empty})
        found = f"it holds only {' and '.join(kinds)} shapes" if kinds else "it holds no shape"
        raise InputError(f"The domain is empty: {found}. Give at least one polygon.")
    coordinates = shapely.get_coordinates(parts)
    for vertex in np.flatnonzero(~(np.abs(coordinates) < 1e100).all(axis=1))[:1]:
        x, y = coordinates[vertex]
        raise InputError(f"Vertex {vertex} of the domain is ({x}, {y}). Remove or correct it.")
    for index in np.flatnonzero(~shapely.is_valid(parts)):
        parts[index] = _mended(parts[index])
    region = shapely.multipolygons(polygons_in(parts)[0])
    if region is None or region.is_empty:
        x, y = coordinates[0]
        raise InputError(
            f"The domain is empty: the polygon at ({x:.8g}, {y:.8g}) has no area. "
            "Give at least three vertices that are not in line."
        )
    if not region.is_valid:  # Parts that overlap or share an edge.
        region = shapely.union_all(shapely.get_parts(region))
    return shapely.normalize(shapely.remove_repeated_points(region))


def polygons_in(shapes: Any) -> tuple[Any, Any]:
    """The non-empty Polygons inside an array of geometries, and which geometry each came from."""
    source = np.arange(len(shapes))
    while (shapely.get_type_id(shapes) > _POLYGON).any():
        shapes, index = shapely.get_parts(shapes, return_index=True)
        source = source[index]
    wanted = (shapely.get_type_id(shapes) == _POLYGON) & ~shapely.is_empty(shapes)
    return shapes[wanted], source[wanted]


def refuse_too_many(vertices: int) -> None:
    if vertices > MOST_VERTICES:
        raise InputError(
            f"The domain has {vertices:,} vertices, past the limit of {MOST_VERTICES:,}. "
            "Clip it to the region that you need, or thin it with shapely.simplify."
        )


def invalid(shape: Any) -> InputError:
    """The error for an invalid polygon, with the place of the fault."""
    reason, *place = re.split(r"[\[\]]", shapely.is_valid_reason(shape))
    where = ", ".join(f"{float(value):.8g}" for value in place[0].split()[:2]) if place else "?"
    if "intersection" in reason:
        return InputError(
            f"The domain's boundary crosses itself at ({where}). Correct the outline there; "
            "for a polygon, shapely.make_valid can do so."
        )
    return InputError(
        f"The domain is not a valid region at ({where}): {reason.lower()}. "
        "Holes must lie inside the outer boundary and apart from each other."
    )


def _mended(polygon: Any) -> Any:
    """A ring that touches itself or doubles back has one meaning. One that crosses has not."""
    mended = shapely.make_valid(polygon, method="structure", keep_collapsed=False)
    if abs(mended.area - polygon.area) > 1e-13 * polygon.envelope.area:
        raise invalid(polygon)
    return mended


def shapes_of(source: Any) -> list[Any]:
    if isinstance(source, shapely.Geometry):
        return [source]
    source = getattr(source, "__geo_interface__", source)
    if isinstance(source, Mapping):
        return _geojson_shapes(source)
    if isinstance(source, str | bytes) or not hasattr(source, "__len__"):
        raise InputError(
            f"A polygon must be {_ACCEPTED}, not {type(source).__name__}. "
            "Use Domain.from_file for a file and Domain.from_curve for a function."
        )
    if isinstance(source, list | tuple) or getattr(source, "dtype", None) == np.dtype(object):
        present = [item for item in source if item is not None]
        if all(isinstance(i, Mapping) or hasattr(i, "__geo_interface__") for i in present):
            return [shape for item in present for shape in shapes_of(item)]
    return [_from_vertices(source)]


def _from_vertices(source: Any) -> Any:
    try:
        vertices = np.asarray(source, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"A polygon must be {_ACCEPTED}. ({error})") from error
    if vertices.ndim != 2 or vertices.shape[1] != 2 or len(vertices) < 3:
        raise InputError(
            f"A polygon's vertices must have the shape (n, 2) with n ≥ 3, not {vertices.shape}."
        )
    refuse_too_many(len(vertices))
    for vertex in np.flatnonzero(~np.isfinite(vertices).all(axis=1))[:1]:
        x, y = vertices[vertex]
        raise InputError(f"Vertex {vertex} of the domain is ({x}, {y}). Remove or correct it.")
    return shapely.Polygon(vertices)


def _geojson_shapes(item: Mapping[str, Any]) -> list[Any]:
    try:
        for members in ("features", "geometries"):
            if members in item:
                return [shape for member in item[members] for shape in _geojson_shapes(member)]
        if "geometry" in item:
            return [] if item["geometry"] is None else _geojson_shapes(item["geometry"])
        with np.errstate(invalid="ignore"):  # A NaN vertex is reported later, with its number.
            return [shapely.geometry.shape(item)]
    except InputError:
        raise
    except (ShapelyError, AttributeError, LookupError, TypeError, ValueError) as error:
        detail = "" if isinstance(error, AttributeError) else f" ({error})"
        raise InputError(
            "This is not a GeoJSON geometry, Feature or FeatureCollection. A polygon needs a "
            f'"type" and "coordinates": a list of rings of [x, y] pairs.{detail}'
        ) from error
