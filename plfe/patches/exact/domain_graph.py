"""The patch graph of an exact domain."""

from dataclasses import dataclass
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


@dataclass(frozen=True, eq=False, repr=False)
class DomainGraph(PatchGraph):
    """The patches of a `Domain`.

    A patch gives the output in one connected piece of its cell, and of a sliver joined to it.

    Examples
    --------
    >>> import plfe
    >>> plfe.partition(plfe.Domain.box(0, 0, 2, 1), cells=(4, 2)).cells
    (4, 2)
    """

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
        """Each patch's local coordinates."""
        return LocalFrames.of(self.kind, self.window, self.domain.boundary.tolerance)

    def outlines(self) -> Any:
        outlines, plain = self.shape.copy(), self.kind == RECT
        outlines[plain] = shapely.box(*self.core[plain].T)
        return outlines

    def owner(self, x: Any, y: Any) -> Ints:
        """Find the one patch that gives the output at each point.

        Parameters
        ----------
        x, y : array_like
            The points. They broadcast.

        Returns
        -------
        ndarray of int
            A row of the table, or -1 outside the domain.

        Examples
        --------
        >>> import plfe
        >>> plfe.partition(plfe.Domain.box(0, 0, 1, 1), cells=2).owner([0.7, 5], 0.2).tolist()
        [1, -1]
        """
        xs, ys = broadcast_points(x, y)
        return self._ownership.of(xs.ravel(), ys.ravel()).reshape(xs.shape)

    @cached_property
    def _ownership(self) -> Ownership:
        cells = np.concatenate([self.home, self.joined])
        return Ownership(self.domain, self.background, cells, self.shape, self.core)
