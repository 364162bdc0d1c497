"""Many labelled regions, each kept apart: from a file, a GeoDataFrame, a list or a mapping."""

import hashlib
import os
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import shapely
import shapely.affinity
from numpy.typing import NDArray

from plfe.arrays import Floats
from plfe.errors import InputError, PlfeWarning
from plfe.geometry import polygons
from plfe.geometry.domain import Domain
from plfe.geometry.files import feature_columns, read_features
from plfe.geometry.quadrature import straight_outline

_POLYGONAL = shapely.GeometryType.POLYGON, shapely.GeometryType.MULTIPOLYGON
_NAMED = 5  # regions in one warning
_SUSPECT_WIDTH = 270.0  # degrees of a box whose west and east may have been meant the other way


@dataclass(frozen=True, eq=False)
class Regions:
    """A shape and a label for each region, in the order given."""

    shapes: NDArray[Any]
    labels: NDArray[Any]
    crs: str | None = None

    @classmethod
    def of(cls, source: Any, label: Any = None) -> Self:
        """The regions as they come. `checked` makes them fit for use."""
        items, columns, labels, crs = _features(source)
        if not len(items):
            raise InputError("regions is empty. Give at least one polygon.")
        if label is not None:
            if not isinstance(label, str | int) or label not in columns:
                known = f"They have: {', '.join(map(str, columns))}." if len(columns) else ""
                advice = known or "Give a mapping from each label to its shape instead."
                raise InputError(f"The regions have no column {label!r}. {advice}")
            column = columns[label]
            labels = [*map(column.get, range(len(items)))] if isinstance(column, dict) else column
        labels = np.arange(len(items)) if labels is None else _as_labels(list(labels))
        shapes, systems = np.empty(len(items), object), {crs}
        for row, item in enumerate(items):
            try:
                shapes[row] = _shape(item)
            except InputError as error:
                raise _named(error, labels[row]) from error
            if not isinstance(item, shapely.Geometry) and getattr(item, "crs", None):
                systems.add(str(item.crs))
        if len(systems := systems - {None}) > 1:
            raise InputError("The regions are in different CRSs. Convert them to one.")
        return cls(shapes, labels, systems.pop() if systems else None)

    def __len__(self) -> int:
        return len(self.shapes)

    @cached_property
    def identity(self) -> str:
        """A digest of the shapes and the CRS, the same in every process."""
        digest = hashlib.sha256(str(self.crs).encode())
        digest.update(b"".join(shapely.to_wkb(self.shapes, byte_order=1)))
        return digest.hexdigest()[:32]

    def checked(self, in_degrees: bool) -> Self:
        """Each as valid polygons. In degrees, none jumps at 180° or covers a place twice."""
        shapes, (west, south, east, north) = shapely.force_2d(self.shapes), self._bounds()
        empty = shapely.is_empty(shapes)
        usual = np.isin(shapely.get_type_id(shapes), _POLYGONAL) & shapely.is_valid(shapes)
        wide = in_degrees & (east - west > 180)
        for row in np.flatnonzero((~usual | wide) & ~empty):
            try:
                shape = _unwrapped(shapes[row]) if wide[row] else shapes[row]
                shapes[row] = shape if usual[row] and shape is shapes[row] else _mended(shape)
            except InputError as error:
                raise _named(error, self.labels[row]) from error
        self._warn(empty, "no shape, and so no water")
        if in_degrees:
            self._warn(
                (east - west > _SUSPECT_WIDTH)
                & (east - west < 359)
                & np.array([wide and _is_box(s) for wide, s in zip(wide, shapes, strict=True)]),
                "the shape of a box that is taken to go the long way round. For one that "
                "crosses 180°, write longitudes such as 170 and 190",
            )
            if (beyond := np.flatnonzero(np.maximum(south, -north) > 90)).size:
                raise InputError(
                    f"Region {self.labels[beyond[0]].item()!r} is not in degrees of longitude and "
                    "latitude. Give the regions their CRS, and x before y."
                )
        return replace(self, shapes=shapes).once_round(in_degrees)

    def once_round(self, in_degrees: bool) -> Self:
        """Less whatever lies past a pole, or is covered again on a second turn."""
        shapes, (west, south, east, north) = self.shapes.copy(), self._bounds()
        for row in np.flatnonzero(
            in_degrees & ((east - west > 360) | (np.fmax(north, -south) > 90))
        ):
            starts = np.arange(west[row], east[row], 360)
            turns = shapely.intersection(shapes[row], shapely.box(starts, -90, starts + 360, 90))
            moved = map(shapely.affinity.translate, turns, west[row] - starts)
            shapes[row] = shapely.union_all(polygons.polygons_in(np.array(list(moved)))[0])
        return replace(self, shapes=shapes)

    def within(self, other: "Regions", in_degrees: bool) -> Self:
        """The part of each that is in the one region of `other`."""
        turns = (-720, -360, 0, 360, 720) if in_degrees else (0,)
        area = shapely.union_all([shapely.affinity.translate(other.shapes[0], x) for x in turns])
        return replace(self, shapes=shapely.intersection(self.shapes, area))

    def _bounds(self) -> Floats:
        return shapely.bounds(self.shapes).T

    def _warn(self, which: Any, what: str) -> None:
        if count := np.count_nonzero(which):
            names = ", ".join(map(repr, self.labels[which][:_NAMED].tolist()))
            more = f" and {count - _NAMED:,} more" if count > _NAMED else ""
            subject = f"Region {names} has" if count == 1 else f"Regions {names}{more} have"
            warnings.warn(f"{subject} {what}.", PlfeWarning, stacklevel=5)


def _features(source: Any) -> tuple[Any, Any, Any, str | None]:
    """The shapes, the columns, any labels of their own, and the CRS."""
    if isinstance(source, str | os.PathLike):
        shapes, columns, crs = read_features(source)
        return shapes, columns, None, crs
    crs = None if getattr(source, "crs", None) is None else str(source.crs)
    if hasattr(source, "geometry") and hasattr(source, "index"):  # GeoPandas
        columns = {name: source[name] for name in getattr(source, "columns", ())}
        columns = {name: column for name, column in columns.items() if name != source.geometry.name}
        return list(source.geometry), columns, source.index, crs
    if isinstance(source, shapely.Geometry | Domain):
        return [source], {}, None, crs
    source = getattr(source, "__geo_interface__", source)
    if isinstance(source, Mapping) and isinstance(source.get("type"), str):
        source = source.get("features", [source])
    elif isinstance(source, Mapping) or hasattr(source, "to_dict"):
        pairs = list(source.items())
        return [shape for _, shape in pairs], {}, [label for label, _ in pairs], crs
    if not isinstance(source, Iterable) or isinstance(source, bytes):
        raise InputError(
            "regions must be a vector file, a GeoDataFrame, or a list or mapping of shapes, not "
            f"{type(source).__name__}."
        )
    items = list(source)
    return items, feature_columns(items), None, crs


def _as_labels(values: list[Any]) -> NDArray[Any]:
    """Numbers if all are, and otherwise text, in which one that is missing is empty."""
    if all(isinstance(v, int | float | np.number) and not isinstance(v, bool) for v in values):
        return np.array(values)
    missing = ("None", "nan", "<NA>", "NaT")
    return np.array([v if isinstance(v, str) else str(v) * (str(v) not in missing) for v in values])


def _shape(item: Any) -> Any:
    if isinstance(item, shapely.Geometry):
        return item
    if isinstance(item, Domain):
        return straight_outline(item.boundary)
    shapes = [] if item is None else polygons.shapes_of(item)
    return shapes[0] if len(shapes) == 1 else shapely.GeometryCollection(shapes)


def _named(error: InputError, label: Any) -> InputError:
    return InputError(f"Region {label.item()!r}: {str(error).replace('domain', 'region')}")


def _mended(shape: Any) -> Any:
    with np.errstate(invalid="ignore"):
        return polygons.region_of(shape)


def _is_box(shape: Any) -> bool:
    return shapely.get_num_coordinates(shape) == 5 and shape.equals(shape.envelope)


def _unwrapped(shape: Any) -> Any:
    """The shape with continuous longitudes, where its outline jumps from 180° to -180°."""
    parts = polygons.polygons_in(np.array([shape]))[0]
    mended = [_continuous(part) for part in parts]
    same = all(new is old for new, old in zip(mended, parts, strict=True))
    return shape if same else shapely.GeometryCollection(mended)


def _continuous(polygon: Any) -> Any:
    """An edge that spans over 180° is a jump, unless the polygon makes as much sense with it."""
    rings = [shapely.get_coordinates(ring) for ring in shapely.get_rings(polygon)]
    if not all(np.isfinite(ring).all() for ring in rings):
        return polygon
    turned = [_without_jumps(ring) for ring in rings]
    if all(np.array_equal(new, old) for new, old in zip(turned, rings, strict=True)):
        return polygon
    steps, (x, y) = np.abs(np.diff(rings[0][:, 0])), turned[0].T
    if polygon.is_valid:
        closes = abs(x[-1] - x[0]) < 180
        small = np.ptp(x) < 180 if closes else (np.abs(y) > 45).all() or steps.max() < 360
        if _is_box(shapely.Polygon(rings[0])) or not small or (np.abs(y) >= 90).any():
            return polygon
    shell, *holes = (_mended(_closed(ring)) for ring in turned)
    holes = [shapely.affinity.translate(hole, x) for hole in holes for x in (-360, 0, 360)]
    return shell.difference(shapely.union_all(holes))


def _without_jumps(ring: Floats) -> Floats:
    steps, on_pole = np.diff(ring[:, 0]), np.abs(ring[:, 1]) >= 90
    jumps = np.where(
        (np.abs(steps) > 180) & ~(on_pole[1:] & on_pole[:-1]), np.round(steps / 360), 0
    )
    return ring - np.outer(np.append(0, np.cumsum(jumps)), [360, 0])


def _closed(ring: Floats) -> Any:
    """A ring that goes once round holds the pole that it is nearer to."""
    if abs(ring[-1, 0] - ring[0, 0]) < 180:
        return shapely.Polygon(ring)
    pole = 90 if ring[:, 1].mean() > 0 else -90
    top = int(np.argmax(ring[:, 1] * pole))  # The way to the pole is clear from there.
    ring = np.vstack([ring[top:-1], ring[: top + 1] + (ring[-1] - ring[0])])
    return shapely.Polygon([*ring, (ring[-1, 0], pole), (ring[0, 0], pole)])
