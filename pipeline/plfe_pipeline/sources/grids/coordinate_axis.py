"""One axis of a rectilinear grid: its map between coordinates and canonical indices."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from plfe.arrays import Bools, Floats, Ints, extremes
from plfe.patches.grid.axis import HALO, Axis
from plfe.patches.grid.nearest import tied_nodes
from plfe_pipeline.sources.footprints import reflected
from plfe_pipeline.sources.grids.spacing import snapped


@dataclass(frozen=True, eq=False)
class CoordinateAxis:
    """Ascending nodes, and where each is stored.

    Where the nodes are not `even`, the index runs linearly between them.
    """

    nodes: Floats  # ascending; longitudes are unwrapped
    stored: Ints
    labels: Floats  # the nodes in the source's own longitude convention
    descending: bool
    even: bool
    angle: Literal["longitude", "latitude"] | None = None
    noise: float = 0.0  # how far the stored coordinates are from the nodes
    periodic: bool = False
    # Past a closed pole, node i is node mirror - i on the opposite meridian.
    mirrors: tuple[int | None, int | None] = (None, None)
    empty: Bools | None = None  # the nodes that only fill a jump, if there is one

    def __len__(self) -> int:
        return len(self.nodes)

    @cached_property
    def axis(self) -> Axis:
        low, high = (mirror is not None for mirror in self.mirrors)
        positions = None if self.even else self._padded
        return Axis(len(self), self.periodic, (low, high), positions)

    @property
    def step(self) -> float:
        """The mean distance between nodes."""
        if self.periodic:
            return 360 / len(self)
        return float(self.nodes[-1] - self.nodes[0]) / (len(self) - 1)

    @property
    def extent(self) -> tuple[float, float]:
        """The range of indices that the cells cover."""
        low, high = -0.5, len(self) - 0.5
        if self.angle == "latitude":
            south, north = self.locate(np.array([-90.0, 90.0]))
            return max(low, float(south)), min(high, float(north))
        return low, high

    def edges(self) -> Floats:
        """The coordinates of the cells' edges, which stop at the poles."""
        return self.position(np.clip(np.arange(len(self) + 1) - 0.5, *self.extent))

    def outside_gaps(self, t: Floats) -> Floats:
        """The indices, with NaN for those that are in a jump."""
        if self.empty is None:
            return t
        nearest = tied_nodes(np.nan_to_num(t))
        gone = [self.empty.take(node, mode="wrap" if self.periodic else "clip") for node in nearest]
        return np.where(gone[0] & gone[1], np.nan, t)

    def ends(self) -> tuple[float, float]:
        """The coordinates at which the cells begin and end, in the source's own convention."""
        low, high = self.position(self.extent)
        if self.periodic:
            low = self.labels.min() - self.step / 2
            return low, low + 360
        shift = self.labels[0] - self.nodes[0] if self.angle == "longitude" else 0.0
        return low + shift, high + shift

    def near(self, low: float, high: float, margin: int) -> Bools:
        """Which nodes may be within `margin` nodes of a range of coordinates."""
        room = margin * np.diff(self.nodes).max()
        past = self.nodes - (low - room)
        past = past % 360 if self.angle == "longitude" else past
        return (past >= 0) & (past <= high - low + 2 * room)

    def locate(self, values: ArrayLike) -> Floats:
        """The fractional index of each coordinate. Any longitude convention will do."""
        given = np.asarray(values)
        values = self._in_range(given.astype(float, copy=False))
        noise: Any = self.noise
        if given.dtype == np.float32:
            noise = noise + np.abs(np.spacing(np.nan_to_num(given, posinf=0, neginf=0)))
        if self.even:
            return snapped((values - self.nodes[0]) / self.step, noise / self.step)
        t = _extrapolated(values, self._padded, self._padded_index)
        return snapped(t, np.nan_to_num(noise / self.slope(t))) if np.any(noise) else t

    def position(self, t: ArrayLike) -> Floats:
        """The coordinate at each fractional index."""
        t = np.asarray(t, float)
        if self.even:
            return self.nodes[0] + t * self.step
        turns = np.floor(t / len(self)) if self.periodic else 0.0
        t = t - turns * len(self)
        return _extrapolated(t, self._padded_index, self._padded) + 360 * turns

    def slope(self, t: ArrayLike) -> Floats:
        """The coordinate's change per node."""
        t = np.asarray(t, float)
        if self.even:
            return np.full(t.shape, self.step)
        return self.position(np.floor(t) + 1) - self.position(np.floor(t))

    @property
    def fit_unit(self) -> float:
        """The length, in coordinates, per which a fit's derivatives are given."""
        return self.step if self.even else 1.0

    def refined(self, factor: int) -> Floats:
        """Indices that cut each cell into `factor`, in the source's order."""
        count = len(self) * factor if self.periodic else (len(self) - 1) * factor + 1
        return (self._first * factor + self._direction * np.arange(count)) / factor

    def count_at(self, step: float) -> float:
        """How many nodes `stepped` gives. It is a float, as it may be absurd."""
        if self.periodic:
            return float(np.ceil(360 / step - 1e-6))
        return float(np.floor((self.nodes[-1] - self.nodes[0] + self.noise) / step + 1e-6)) + 1

    def stepped(self, step: float) -> Floats:
        """Coordinates `step` apart, from the source's first node and in its direction."""
        values = self.labels[self._first] + self._direction * step * np.arange(self.count_at(step))
        if self.angle != "longitude":
            return np.clip(values, -90, 90) if self.angle else values
        return values + 360 * np.round((self.label(self.locate(values)) - values) / 360)

    def label(self, t: Floats) -> Floats:
        """The coordinate at each index, written as the source writes the node before it."""
        before = np.ceil(t - 1e-9) if self.descending else np.floor(t + 1e-9)
        before = before if self.periodic else np.clip(before, 0, len(self) - 1)
        node = before.astype(int) % len(self)
        return self.labels[node] + (self.position(t) - self.position(before))

    @property
    def _direction(self) -> int:
        return -1 if self.descending else 1

    @property
    def _first(self) -> int:
        if self.periodic:
            return int(self.stored.argmin())
        return len(self) - 1 if self.descending else 0

    def _in_range(self, values: Floats) -> Floats:
        """Longitudes within half a turn of the middle, and no latitude past a pole."""
        if self.angle is None:
            return values
        (low, high), middle = extremes(values), (self.nodes[0] + self.nodes[-1]) / 2
        if self.angle == "latitude" and max(-low, high) > 90:
            return np.where(np.abs(values) <= 90 + 1e-4, np.clip(values, -90, 90), np.nan)
        if self.angle == "longitude" and max(middle - low, high - middle) > 179:
            with np.errstate(invalid="ignore"):
                return values - 360 * np.floor((values - middle) / 360 + 0.5)
        return values

    @property
    def _padded_index(self) -> Floats:
        return np.arange(-HALO, len(self) + HALO, dtype=float)

    @cached_property
    def _padded(self) -> Floats:
        """The nodes with their ghosts: wrapped, mirrored in a pole, or just continued."""
        index = np.arange(-HALO, len(self) + HALO)
        if self.periodic:
            return self.nodes[index % len(self)] + 360 * (index // len(self))
        rows, crossings = reflected(index, len(self), self.mirrors)
        within = _extrapolated(rows.astype(float), np.arange(float(len(self))), self.nodes)
        return np.where(crossings % 2, -within, within) + 180 * crossings * np.sign(index)


def _extrapolated(at: Floats, xs: Floats, ys: Floats) -> Floats:
    """Linear interpolation that carries on past the ends."""
    inner = np.clip(at, xs[0], xs[-1])
    low, high = (ys[1] - ys[0]) / (xs[1] - xs[0]), (ys[-1] - ys[-2]) / (xs[-1] - xs[-2])
    return np.interp(inner, xs, ys) + (at - inner) * np.where(at < inner, low, high)
