"""How regions cover a source's cells. It is worked out once, for all variables and slices."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from plfe.arrays import Floats, Ints
from plfe.geometry.covers import WHOLE, Cover, box_cover
from plfe.geometry.fragments import ring_edges
from plfe.geometry.overlaps import Edges
from plfe.geometry.quadrature import ORDER, WEIGHTS, gauss_points, square_weights
from plfe.geometry.ragged import runs
from plfe_pipeline.cf.frames import GEOGRAPHIC, Frame, same_frame
from plfe_pipeline.sources.cells.box_overlaps import Quads
from plfe_pipeline.sources.cells.charts import BoundingChart, CurvedChart, half_steps, mean_weights
from plfe_pipeline.sources.cells.edges import Cells
from plfe_pipeline.sources.cells.outlines import BLOCK, Extent, Outlines, usual_area
from plfe_pipeline.sources.cells.overlaps import Arcs, Overlaps, overlaps_of
from plfe_pipeline.sources.cells.region_rings import flat_rings, repeated, rings_in_space

_EDGES = 2**17  # that are laid on box cells together
_FRAGMENT = 16  # cells across, for which clipping a fragment costs no more than finding it
_ROOM = 1.25  # times a cell's corners, which then hold its curved sides
_ALL_OF_IT = 1 - 1e-10
_BOW, _MOST_STEPS = 1e-5, 16  # in cells, of the straight steps along an edge that bends


def cover_of_boxes(
    shapes: Any, own: Frame, frame: Frame, lines: tuple[Floats, Floats], constant: bool
) -> tuple[Cover, Floats]:
    """The cover of the cells between some y and x, and the regions' areas.

    With `constant`, a cut cell has one weight, which is its share by area.
    """
    (y, x), box = lines, None
    if not same_frame(frame, own):
        lattice = np.meshgrid(*(np.linspace(each[0], each[-1], 65) for each in (x, y)))
        box = _on_the_earth(Quads.of_lattice(lattice[0], lattice[1], frame))
    rings, regions, areas = repeated(
        flat_rings(shapes, own, frame, box), x[0], x[-1], frame.spherical
    )
    ring, start, end = ring_edges(rings)
    edges = Edges(regions[ring], start, end).take(np.argsort(regions[ring], kind="stable"))
    ends = np.unique(np.searchsorted(edges.owner, [*edges.owner[::_EDGES], len(shapes)]))
    covers = (box_cover(edges.take(slice(*span)), x, y) for span in itertools.pairwise(ends))
    if constant:
        covers = (_by_area(cover, y, frame) for cover in covers)
    return Cover.joined(covers, 1 if constant else ORDER**2), areas


def _by_area(cover: Cover, y: Floats, frame: Frame) -> Cover:
    shares = cover.weights.reshape(-1, ORDER, ORDER).sum(2)
    if frame.spherical:
        cosines = np.cos(np.radians(gauss_points(y))).reshape(-1, ORDER)
        shares *= (cosines / (cosines @ WEIGHTS)[:, None])[cover.rows[cover.cuts != WHOLE]]
    return cover._replace(weights=shares.sum(1, keepdims=True))


def _on_the_earth(quads: Quads) -> Floats | None:
    """A box on the unit sphere that holds some cells, if they all have a place there."""
    corners = quads.in_space(GEOGRAPHIC) if quads.frame.placed else np.array(np.nan)
    if not np.isfinite(corners).all():
        return None
    box, widest = Extent.around(corners, True)
    return box + np.array([[-widest], [widest]]) / 8


def outlines_of(shapes: Any, own: Frame, cells: Cells) -> tuple[Outlines, Floats]:
    """The regions as fragments that suit some cells, and the regions' areas."""
    frame, box = cells.quads.frame, None
    if frame.kind == "geographic":
        box = np.array([Extent.of(cells.part(*block), frame).box for block in cells.blocks(512)])
        box = np.array([box[:, 0].min(0), box[:, 1].max(0)])
    elif not same_frame(frame, own):
        box = _on_the_earth(cells.quads)
    size = _FRAGMENT * np.sqrt(np.nan_to_num(usual_area(cells, frame), nan=1.0))
    rings, regions, areas = rings_in_space(shapes, own, frame, box, size)
    return Outlines.of_rings(rings, regions, len(shapes), frame.spherical), areas


def cover_of_polygons(cells: Cells, regions: Outlines, order: int = 1) -> Cover:
    """The cover of cells with straight sides, with weights for the points of a `BoundingChart`."""
    frame = cells.quads.frame

    def covers() -> Iterator[Cover]:
        for block in cells.blocks(BLOCK):
            outlines = Outlines.of_cells(cells.part(*block), frame)
            shared = overlaps_of(outlines, regions, outlined=order > 1)
            shares = shared.areas / shared.cell_areas[shared.cells]
            cut = shares < _ALL_OF_IT
            weights = np.tile(shares[cut, None], order**2)
            if order > 1 and cut.any():
                chart, arcs = BoundingChart.of(outlines, frame), shared.arcs(cut)
                weights *= mean_weights(chart, shared.cells[cut], arcs, order).reshape(
                    weights.shape
                )
            yield _cover(block, shared, cut, weights)

    return Cover.joined(covers(), order**2)


def cover_of_curved_cells(grid: Any, cells: Cells, regions: Outlines) -> Cover:
    """The cover of a source's cells as squares in its indices, with weights at the Gauss points.

    A region is clipped to the room around a cell, and then to the square in that cell's chart.
    """

    def covers() -> Iterator[Cover]:
        for block in cells.blocks(BLOCK):
            corners = cells.part(*block).quads.in_space(grid.frame)
            middles = corners.mean(1, keepdims=True)
            corners = middles + _ROOM * (corners - middles)
            if regions.spherical:
                corners /= np.linalg.norm(corners, axis=2, keepdims=True)
            rooms = Outlines.of_quads(
                corners, np.arange(len(corners)), len(corners), regions.spherical
            )
            shared = overlaps_of(rooms, regions, outlined=True)
            cut = shared.areas < _ALL_OF_IT * shared.cell_areas[shared.cells]
            weights: Floats = np.zeros((0, ORDER**2))
            if cut.any():
                ty, tx = map(half_steps, grid.cell_edges(*(slice(r[0], r[-1] + 1) for r in block)))
                x, y = grid.position(ty[:, None], tx)
                chart = CurvedChart.of(x, y, grid.frame)
                weights = _clipped_to_squares(chart, shared.cells[cut], shared.arcs(cut))
            kept, some = np.ones(len(cut), bool), weights.sum(1) > 1e-14
            kept[cut] = some
            yield _cover(block, shared, cut, weights[some], kept)

    return Cover.joined(covers(), ORDER**2)


def _cover(
    block: tuple[Ints, Ints], shared: Overlaps, cut: Any, weights: Floats, kept: Any = slice(None)
) -> Cover:
    row, column = np.divmod(shared.cells[kept], len(block[1]))
    return Cover.of_cells(shared.others[kept], block[0][row], block[1][column], cut[kept], weights)


def _clipped_to_squares(chart: CurvedChart, cells: Ints, arcs: Arcs) -> Floats:
    with np.errstate(all="ignore"):
        start, middle, end = np.nan_to_num(chart.local(cells[arcs.owner], arcs.points)).clip(-1, 2)
    bulges = middle - (start + end) / 2
    steps = np.ceil(np.sqrt(np.abs(bulges).max(1) / _BOW)).clip(1, _MOST_STEPS).astype(np.int64)
    arc, step = runs(steps)
    ends = [
        start[arc] + t * ((end - start)[arc] + 4 * (1 - t) * bulges[arc])
        for t in (((step + k) / steps[arc])[:, None] for k in (0, 1))
    ]
    weights = square_weights(Edges(arcs.owner[arc], *ends), len(cells)).reshape(len(cells), -1)
    # A grid may be a mirror image of the frame, which turns the rings round.
    return weights * np.sign(weights.sum(1, keepdims=True))
