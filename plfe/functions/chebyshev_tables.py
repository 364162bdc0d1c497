"""Patches as Chebyshev tables in their own frames: the form that is evaluated and differentiated.

A table is made from the stored coefficients when it is needed, and is exact to rounding. It takes
no sines and cosines to evaluate, and its negligible terms can be skipped.
"""

import math
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from numpy.polynomial import chebyshev

from plfe.arrays import Floats, Ints
from plfe.functions.kernels import evaluate_tables, table_scratch
from plfe.functions.patch_fits import PatchFits
from plfe.patches.exact import local_frames
from plfe.patches.exact.domain_graph import DomainGraph
from plfe.patches.exact.local_frames import LocalFrames
from plfe.reference.chebyshev_series import chebyshev_fit, chebyshev_points, series_at
from plfe.solvers.exact import cut
from plfe.solvers.exact.rectangle import ExactReferences, evaluation

_EVEN, _INNER, _CROWDED, _CUT = range(4)


def conversions(references: ExactReferences) -> Floats:
    """(4, terms, size): from an axis's coefficients to its Chebyshev series, for each `way`."""
    even, size = references.even, max(references.rank, cut.TERMS)
    phase = np.pi * (len(even.right) // 2) * (len(even.left) - 1) / even.period
    needed = max(references.rank + 15, phase + 12 * phase ** (1 / 3), local_frames.SIDE_TERMS)
    points = chebyshev_points(4 * math.ceil(needed / 4))
    bases = (
        evaluation(even, points),
        evaluation(even, local_frames.INNER * points),
        evaluation(references.crowded, points),
        cut.frame(points),
    )
    padded = [np.pad(basis, ((0, 0), (0, size - basis.shape[1]))) for basis in bases]
    return chebyshev_fit(len(points)) @ np.array(padded)


@dataclass(frozen=True, eq=False)
class ChebyshevTables:
    frame: LocalFrames
    reach: Floats  # (patches, 2): the part of the window that the table spans, along and up
    side: Floats  # (patches, terms)
    mean: Floats
    series: Floats  # (patches, terms along, terms up)

    @classmethod
    def of(cls, graph: DomainGraph, fits: PatchFits, conversion: Floats) -> "ChebyshevTables":
        frame = graph.frames
        along, height = frame.to_local(graph.core[:, ::2], graph.core[:, 1::2])
        used = np.abs(np.stack([along, 2 * height / frame.depth - 1], axis=1)).max(axis=2)
        way = np.where(
            graph.even, np.where(used <= local_frames.INNER * 1.001, _INNER, _EVEN), _CROWDED
        )
        way[np.isin(graph.kind, local_frames.CURVED), 1] = (
            _EVEN  # Where the transfer put the lines.
        )
        way[graph.kind == local_frames.CUT] = _CUT
        series = conversion[way[:, 0]] @ fits.coefficients @ conversion[way[:, 1]].mT
        side = np.pad(fits.side, ((0, 0), (0, series.shape[1] - local_frames.SIDE_TERMS)))
        return cls(frame, np.where(way == _INNER, local_frames.INNER, 1.0), side, fits.mean, series)

    def at(self, starts: Ints, order: Ints, x: Floats, y: Floats, out: Floats) -> None:
        """Patch k sets `out` at the points `order[starts[k]:starts[k + 1]]`."""
        frame = self.frame
        placing = np.hstack(
            [frame.axis, frame.rise, frame.middle, frame.half_width, frame.base, self.reach]
        )
        parts, work = out[:, None].view(np.float64), table_scratch(self.series.shape[1])
        for column, part in enumerate((np.real, np.imag)[: parts.shape[1]]):
            series, mean = np.ascontiguousarray(part(self.series)), np.array(part(self.mean))
            evaluate_tables(
                series, mean, self.side, placing, starts, order, x, y, parts, column, work
            )

    def on_grids(self, x: Floats, y: Floats) -> Floats:
        """Rectangular patches at x (patches, nx) by y (patches, ny), giving (patches, ny, nx)."""
        along = (x - self.frame.middle) / self.frame.half_width
        up = 2 * (y - self.frame.base) / self.frame.depth - 1
        degree = self.series.shape[1] - 1
        by_x = chebyshev.chebvander(along / self.reach[:, :1], degree)
        by_y = chebyshev.chebvander(up / self.reach[:, 1:], degree)
        values = by_y @ (by_x @ self.series).mT
        values += self.mean[:, None, None]
        return values

    def derivative(self, axis: int) -> "ChebyshevTables":
        """The tables of the derivative in x (axis 0) or y, by the chain rule."""
        points, to_values, to_series, differentiate, _ = _operators(self.series.shape[1])
        frame, along = self.frame, self.reach[:, :1] * points
        height = series_at(self.side, along)[..., None]
        climb = series_at(self.side @ differentiate.T, along)[..., None]
        share = (self.reach[:, 1:, None] * points + 1) / 2
        by_up = to_values @ self.series @ (to_values @ differentiate).T
        by_height = by_up * 2 / (self.reach[:, 1:, None] * height)
        by_along = to_values @ differentiate @ self.series @ to_values.T / self.reach[:, :1, None]
        values = np.where(
            frame.axis[:, None] == axis,
            (by_along - share * climb * by_height) / frame.half_width[:, None],
            frame.rise[:, None] * by_height,
        )
        return replace(self, mean=np.zeros_like(self.mean), series=to_series @ values @ to_series.T)

    def primitive(self) -> "ChebyshevTables":
        """The tables of an antiderivative in the coordinate that the lines follow."""
        points, to_values, to_series, _, integrate = _operators(self.series.shape[1])
        height = series_at(self.side, self.reach[:, :1] * points)
        jacobian = (self.frame.rise * height * self.reach[:, 1:] / 2)[..., None]
        series = self.series.copy()
        series[:, 0, 0] += self.mean
        series = to_series @ (jacobian * (to_values @ series @ integrate.T))
        return replace(self, mean=np.zeros_like(self.mean), series=series)


@cache
def _operators(terms: int) -> tuple[Floats, Floats, Floats, Floats, Floats]:
    points, unit = chebyshev_points(terms), np.eye(terms)
    differentiate = np.vstack([chebyshev.chebder(unit), np.zeros(terms)])
    to_values = chebyshev.chebvander(points, terms - 1)
    return points, to_values, chebyshev_fit(terms), differentiate, chebyshev.chebint(unit)[:terms]
