"""The patch graph of an exact domain."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import shapely

from plfe.arrays import Bools, Floats, Ints
from plfe.geometry.domain import Bounds, Domain, broadcast_points
from plfe.patches.exact.background_grid import BackgroundGrid
from plfe.patches.exact.local_frames import RECT, LocalFrames
from plfe.patches.exact.ownership import Ownership
from plfe.patches.graph import PatchGraph

#: The fields that have a row for each patch.
COLUMNS = ("kind", "core", "window", "tile", "home", "joined", "shape", "even", "cover", "smooth")


@dataclass(frozen=True, eq=False, repr=False)
class DomainGraph(PatchGraph):
    """A patch gives the output in one connected piece of its cell, and of a sliver joined to it."""

    domain: Domain
    background: BackgroundGrid
    home: Ints  # (patches, 3) its cell
    joined: Ints  # (patches, 3) the sliver's cell, or home again
    shape: Any  # (patches,) the piece as a Polygon; None for a rectangle
    even: Bools  # (patches, 2) whether the nodes are evenly spaced along, and up the lines
    cover: Floats  # (patches, COVER_TERMS) the Chebyshev series of a trapezoid's smooth cover
    smooth: Bools  # whether one series describes a trapezoid's own curved side

    @property
    def bounds(self) -> Bounds:
        """The bounds of the background grid."""
        return self.background.bounds

    @property
    def cells(self) -> tuple[int, int]:
        """(Kx, Ky), before any refinement."""
        return self.background.counts

    @cached_property
    def frames(self) -> LocalFrames:
        return LocalFrames.of(self.kind, self.window, self.domain.boundary.tolerance)

    def outlines(self) -> Any:
        """A Shapely Polygon for each patch: the part of the domain in which it gives the output."""
        outlines, plain = self.shape.copy(), self.kind == RECT
        outlines[plain] = shapely.box(*self.core[plain].T)
        return outlines

    def take(self, rows: Ints | Bools | slice) -> "DomainGraph":
        return replace(self, **{name: getattr(self, name)[rows] for name in COLUMNS})

    @staticmethod
    def join(graphs: Sequence["DomainGraph"]) -> "DomainGraph":
        columns: dict[str, Any] = {
            name: np.concatenate([getattr(graph, name) for graph in graphs]) for name in COLUMNS
        }
        return replace(graphs[0], **columns)

    def owner(self, x: Any, y: Any) -> Ints:
        """The one patch that gives the output at each point, or -1 outside the domain."""
        xs, ys = broadcast_points(x, y)
        return self._ownership.of(xs.ravel(), ys.ravel()).reshape(xs.shape)

    @cached_property
    def _ownership(self) -> Ownership:
        cells = np.concatenate([self.home, self.joined])
        return Ownership(self.domain, self.background, cells, self.shape, self.core)
