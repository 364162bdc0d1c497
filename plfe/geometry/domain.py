"""A region of the plane with an exact boundary."""

import hashlib
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import shapely
import shapely.affinity
from numpy.typing import ArrayLike

from plfe.arrays import Bools, Floats, Ints
from plfe.display import figures, markup
from plfe.errors import InputError
from plfe.geometry import curves, polygons
from plfe.geometry.boundary import Boundary
from plfe.geometry.files import read_region

Bounds = tuple[float, float, float, float]

_RASTER = 512  # pixels a side
_WORTH_A_RASTER = 20_000  # points


@dataclass(frozen=True, eq=False, repr=False)
class Domain:
    """A closed region: polygons, or the inside of a curve, with any holes.

    Make one with `from_curve`, `from_polygon`, `from_file` or `box`.

    Parameters
    ----------
    boundary : Boundary
        Its exact outline, which those methods build.
    crs : str, optional
        Its coordinate system, where that is known.

    Examples
    --------
    >>> import plfe
    >>> plfe.Domain.box(0, 0, 2, 1)
    <Domain, polygonal: 1 part(s), 0 hole(s), bounds (0, 0, 2, 1)>
    """

    boundary: Boundary
    crs: str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.boundary, Boundary):
            raise InputError(
                "Make a Domain with Domain.from_polygon, from_curve, from_file or box."
            )

    @classmethod
    def from_curve(cls, curve: curves.Curve, *, holes: Iterable[Any] = ()) -> "Domain":
        """Make the inside of a closed curve, which may run either way round and may have corners.

        Parameters
        ----------
        curve : callable
            Takes an array of t in [0, 2π) and returns the arrays (x, y). It is resolved to rounding
            here and never called again.
        holes : iterable
            Each is another such curve, or a polygon.

        Returns
        -------
        Domain
            The region.

        Examples
        --------
        >>> import numpy as np, plfe
        >>> disc = plfe.Domain.from_curve(lambda t: (np.cos(t), np.sin(t)))
        >>> disc.contains([0.7, 0.8], 0.7).tolist()
        [True, False]
        """
        if not callable(curve):
            raise InputError("curve must be a function of t. Use Domain.from_polygon for vertices.")
        shell, inner = curves.curve_ring(curve, "the curve"), []
        for number, hole in enumerate([holes] if callable(holes) else holes or ()):
            if callable(hole):
                inner.append(curves.curve_ring(hole, f"hole {number}"))
                continue
            for part in shapely.get_parts(polygons.region_of(hole)):
                if part.interiors:
                    raise InputError(f"Hole {number} has holes of its own. Give its outline alone.")
                inner.append(curves.straight_ring(shapely.get_coordinates(part)))
        boundary = curves.boundary_of_rings(shell, inner)
        if not boundary.outline.is_valid:
            raise polygons.invalid(boundary.outline)
        return cls(boundary)

    @classmethod
    def from_polygon(cls, shape: Any, *, crs: str | None = None) -> "Domain":
        """Make the union of some polygons, of up to 2,000,000 vertices.

        Parameters
        ----------
        shape : geometry, mapping, list or array_like
            A Shapely geometry, anything with a `__geo_interface__`, a GeoJSON mapping, a list of
            those, or an (n, 2) array of vertices.
        crs : str, optional
            Its coordinate system. By default, the shape's own, if it has one.

        Returns
        -------
        Domain
            The region.

        Examples
        --------
        >>> import plfe
        >>> plfe.Domain.from_polygon([(0, 0), (2, 0), (0, 1)]).geometry.area
        1.0
        """
        if crs is None and getattr(shape, "crs", None) is not None:
            crs = str(shape.crs)
        return cls(Boundary.of_polygons(polygons.region_of(shape)), crs)

    @classmethod
    def from_file(
        cls,
        path: str | os.PathLike[str],
        *,
        layer: str | None = None,
        where: Mapping[str, Any] | None = None,
    ) -> "Domain":
        """Read the union of the polygons in a GeoJSON file, a Shapefile or a GeoPackage.

        Parameters
        ----------
        path : str or path
            The file. Formats other than GeoJSON need the `geo` extra.
        layer : str, optional
            Which of a GeoPackage's layers to read.
        where : mapping, optional
            Keep only the features with these properties, as in `{"name": "Lake Victoria"}`.

        Returns
        -------
        Domain
            The region.

        Examples
        --------
        >>> import pathlib, plfe
        >>> text = '{"type": "Polygon", "coordinates": [[[0, 0], [2, 0], [0, 1], [0, 0]]]}'
        >>> _ = pathlib.Path("bay.geojson").write_text(text)
        >>> plfe.Domain.from_file("bay.geojson").bounds
        (0.0, 0.0, 2.0, 1.0)
        """
        region, crs = read_region(path, layer, where)
        return cls(Boundary.of_polygons(region), crs)

    @classmethod
    def box(cls, xmin: float, ymin: float, xmax: float, ymax: float) -> "Domain":
        """Make a rectangle.

        Parameters
        ----------
        xmin, ymin, xmax, ymax : float
            Its bounds.

        Returns
        -------
        Domain
            The region.

        Examples
        --------
        >>> import plfe
        >>> plfe.Domain.box(0, 0, 2, 1).geometry.area
        2.0
        """
        return cls.from_polygon(shapely.box(*checked_bounds((xmin, ymin, xmax, ymax), "The box")))

    def __repr__(self) -> str:
        parts, rings = len(self.boundary.parts) - 1, len(self.boundary.rings) - 1
        kind = "curved" if self.boundary.curved else "polygonal"
        bounds = ", ".join(f"{side:.6g}" for side in self.bounds)
        return f"<Domain, {kind}: {parts:,} part(s), {rings - parts:,} hole(s), bounds ({bounds})>"

    def _repr_html_(self) -> str:
        parts, rings = len(self.boundary.parts) - 1, len(self.boundary.rings) - 1
        facts = {
            "boundary": "curved" if self.boundary.curved else "polygonal",
            "parts, holes": f"{parts:,}, {rings - parts:,}",
            "bounds": ", ".join(f"{side:.6g}" for side in self.bounds),
        }
        facts |= {"CRS": self.crs[:60]} if self.crs else {}
        return markup.summary("plfe domain", facts, markup.thumbnail(self.geometry))

    def plot(self, *, ax: Any = None) -> Any:
        """Draw the domain.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, on new axes.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.

        Examples
        --------
        >>> import plfe
        >>> ax = plfe.Domain.box(0, 0, 2, 1).plot()
        """
        return figures.plot_region(self.geometry, ax)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.boundary, self.crs)

    def __dask_tokenize__(self) -> str:
        return self.identity

    @property
    def __geo_interface__(self) -> dict[str, Any]:
        return self.geometry.__geo_interface__

    @property
    def bounds(self) -> Bounds:
        """(xmin, ymin, xmax, ymax)."""
        return tuple(self.boundary.bounds.tolist())

    @property
    def geometry(self) -> Any:
        """A Shapely MultiPolygon: exact for polygons, and within 2e-6 of a curve's size."""
        return self.boundary.outline

    @cached_property
    def identity(self) -> str:
        """A digest of the boundary and CRS, the same in every process."""
        digest = hashlib.sha256(str(self.crs).encode())
        for values in self.boundary.arrays().values():
            digest.update(np.ascontiguousarray(values, dtype="<f8").tobytes())
        return digest.hexdigest()[:32]

    def contains(self, x: ArrayLike, y: ArrayLike, *, period: float | None = None) -> Bools:
        """Test whether points are in the domain or, to within rounding, on its boundary.

        Parameters
        ----------
        x, y : array_like
            The points. They broadcast.
        period : float, optional
            With 360, x is a longitude in any convention.

        Returns
        -------
        ndarray of bool
            True for each point that is.

        Examples
        --------
        >>> import plfe
        >>> plfe.Domain.box(-20, 0, 20, 10).contains([350, 30], 5, period=360).tolist()
        [True, False]
        """
        xs, ys = broadcast_points(x, y)
        if period is None:
            return self._contains(xs.ravel(), ys.ravel()).reshape(xs.shape)[()]
        west, east = self.bounds[0] - self.boundary.tolerance, self.bounds[2]
        with np.errstate(invalid="ignore"):
            first = xs - period * np.floor((xs - west) / period)
        turns = range(int((east - west) // period) + 1)
        return np.any([self.contains(first + turn * period, ys) for turn in turns], axis=0)

    def wrapped(self, west: float, *, period: float = 360.0) -> "Domain":
        """Move the region into one range of longitudes, and rejoin it at the old seam.

        Parameters
        ----------
        west : float
            The least longitude of the range.
        period : float
            The range's width.

        Returns
        -------
        Domain
            The region.

        Examples
        --------
        >>> import plfe
        >>> plfe.Domain.box(-30, 0, -10, 10).wrapped(0).bounds
        (330.0, 0.0, 350.0, 10.0)
        """
        xmin, ymin, xmax, ymax = self.bounds
        if west <= xmin and xmax <= west + period:
            return self
        parts = []
        for turn in range(int((xmin - west) // period), int((xmax - west) // period) + 1):
            shift = turn * period
            strip = shapely.box(west + shift, ymin - 1, west + shift + period, ymax + 1)
            parts.append(shapely.affinity.translate(self.geometry & strip, -shift))
        return Domain.from_polygon(parts, crs=self.crs)

    def _contains(self, x: Floats, y: Floats) -> Bools:
        if len(x) < _WORTH_A_RASTER:
            return self.boundary.side(x, y) >= 0
        origin, pixel = self._raster_frame
        column, row = (
            np.fmax(np.fmin((values - origin[axis]) / pixel[axis], _RASTER - 1), 0).astype(np.intp)
            for axis, values in enumerate((x, y))
        )
        side = self._raster.take(row * _RASTER + column)
        near = np.flatnonzero(side == 0)
        side[near] = self.boundary.side(x[near], y[near])
        return side >= 0

    @property
    def _raster_frame(self) -> tuple[Floats, Floats]:
        """The raster's origin and pixel. Its rim is outside, and takes all points beyond it."""
        low, high = self.boundary.bounds[:2], self.boundary.bounds[2:]
        pixel = (high - low) / (_RASTER - 4) + self.boundary.tolerance
        return low - 2 * pixel, pixel

    @cached_property
    def _raster(self) -> Ints:
        """1 for pixels wholly inside, -1 for those wholly outside, and 0 for the rest."""
        origin, pixel = self._raster_frame
        side, margin = np.zeros((1, 1), dtype=np.int8), 4 * self.boundary.tolerance
        while len(side) < _RASTER:
            side = side.repeat(2, axis=0).repeat(2, axis=1)
            step = pixel * (_RASTER // len(side))
            row, column = np.nonzero(side == 0)
            low = origin + np.column_stack([column, row]) * step
            clear = ~self.boundary.touches(np.hstack([low - margin, low + step + margin]))
            side[row[clear], column[clear]] = self.boundary.side(*(low[clear] + step / 2).T)
        return side


def broadcast_points(x: ArrayLike, y: ArrayLike) -> tuple[Floats, Floats]:
    try:
        xs, ys = np.asarray(x, np.float64), np.asarray(y, np.float64)
        shape = np.broadcast_shapes(xs.shape, ys.shape)
    except (TypeError, ValueError) as error:
        raise InputError(f"x and y must be real arrays that broadcast. ({error})") from error
    # Copies, since a kernel would compile again for a view that repeats its values.
    xs, ys = (v if v.shape == shape else np.broadcast_to(v, shape).copy() for v in (xs, ys))
    return xs, ys


def checked_bounds(bounds: Any, name: str) -> Bounds:
    try:
        xmin, ymin, xmax, ymax = (float(side) for side in bounds)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be (xmin, ymin, xmax, ymax), not {bounds!r}.") from error
    if not (-np.inf < xmin < xmax < np.inf and -np.inf < ymin < ymax < np.inf):
        raise InputError(
            f"{name} ({xmin:g}, {ymin:g}, {xmax:g}, {ymax:g}) would be empty or endless. "
            "Give finite (xmin, ymin, xmax, ymax), with xmin < xmax and ymin < ymax."
        )
    return xmin, ymin, xmax, ymax
