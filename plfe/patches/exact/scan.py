"""The boundary scan: from a domain and a background grid to patches."""

from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import shapely

from plfe.arrays import Bools, Ints
from plfe.errors import InputError
from plfe.geometry.clipping import pieces_in
from plfe.geometry.domain import Domain, checked_bounds
from plfe.patches.exact import local_frames, windows
from plfe.patches.exact.background_grid import (
    MOST_CELLS_A_SIDE,
    BackgroundGrid,
    among,
    children,
    grown,
)
from plfe.patches.exact.domain_graph import DomainGraph
from plfe.patches.exact.slivers import slivers_and_hosts
from plfe.patches.exact.windows import CoverGaps

DEFAULT_CELLS = 20
MOST_CELLS = 4_000_000  # held in memory at once
#: A cell is at least this many tolerances wide, or rounding would blur its nodes.
SMALLEST_CELL = 1024
_BLOCK = 16  # Cells a side, whose patches are listed together.
#: The time that each kind takes, in rectangles. A task of the most work takes about 50 ms on a
#: cheap function. A small graph is spread more thinly, since its function may be a costly one.
_WORK, _WORK_A_TASK, _FEWEST_TASKS = np.array([1, 8, 8, 8, 8, 100]), (8, 1024), 16

#: Ripples in a curve suit a cover. A polygon's corners do not, and refinement cannot shrink them.
CURVE_GAPS, CORNER_GAPS = CoverGaps(0.05, 0.12), CoverGaps(0.01, 0.01)


def partition_domain(domain: Domain, *, cells: Any = None, bounds: Any = None) -> DomainGraph:
    """The patches of `domain` on `cells` (K, or (Kx, Ky)) equal cells within `bounds`."""
    background = checked_background(domain, DEFAULT_CELLS if cells is None else cells, bounds)
    if (count := background.counts[0] * background.counts[1]) > MOST_CELLS:
        raise InputError(
            f"{count:,} cells are past the limit of {MOST_CELLS:,} for a graph in memory. Use "
            "fewer, or tol=, or the command `plfe approximate`, which works tile by tile."
        )
    graph = scan(domain, background, background.cells_over(np.array(domain.bounds), margin=1))
    if not len(graph):
        raise InputError(
            f"The domain within {domain.bounds} is too thin to tell from rounding. "
            "Check its vertices, or move the origin nearer to it."
        )
    return in_tasks(graph)


def checked_background(domain: Domain, cells: Any, bounds: Any) -> BackgroundGrid:
    counts = tuple(cells) if np.iterable(cells) and not isinstance(cells, str) else (cells, cells)
    whole = all(isinstance(k, Integral) and not isinstance(k, bool) and int(k) > 0 for k in counts)
    if len(counts) != 2 or not whole:
        raise InputError(f"cells must be a positive integer or a pair (Kx, Ky), not {cells!r}.")
    box = checked_bounds(domain.bounds if bounds is None else bounds, "bounds")
    tolerance, vertices = domain.boundary.tolerance, domain.boundary.vertices
    beyond = np.maximum(box[:2] - vertices, vertices - box[2:]).max(axis=1)
    if beyond.max() > tolerance:
        x, y = vertices[np.argmax(beyond)]
        raise InputError(
            f"The bounds {box} do not contain the domain, which reaches ({x:.8g}, {y:.8g}). "
            f"Widen them to at least {domain.bounds}, or leave them out."
        )
    background = BackgroundGrid(box, (int(counts[0]), int(counts[1])))
    if max(counts) >= MOST_CELLS_A_SIDE or not can_hold(domain, background, np.array(0)):
        raise InputError(
            f"With cells={cells!r} the cells are too small to tell apart at coordinates of this "
            "size. Use fewer cells, or move the origin nearer to the domain."
        )
    return background


def can_hold(domain: Domain, background: BackgroundGrid, level: Ints) -> Bools:
    """Whether the cells at each level are large enough to hold a patch."""
    wide = background.sizes(level).min(axis=-1) >= SMALLEST_CELL * domain.boundary.tolerance
    return wide & (background.divisions(level).max(axis=-1) < MOST_CELLS_A_SIDE)


def scan(domain: Domain, background: BackgroundGrid, cells: Ints) -> DomainGraph:
    """The patches in cells of level 0. A cell's patches depend on cells up to two away."""
    gaps = CURVE_GAPS if domain.boundary.curved else CORNER_GAPS
    graph = _with_slivers_joined(scan_cells(domain, background, cells, gaps), gaps)
    if domain.boundary.curved and can_hold(domain, background, np.array(1)):
        graph = _with_corner_covers(graph, gaps)
    block = (graph.home[:, 1:] >> graph.home[:, :1]) // _BLOCK
    return graph.take(np.lexsort((*graph.core[:, :2].T, *block.T)))


def in_tasks(graph: DomainGraph, first: int = 0) -> DomainGraph:
    """Share the patches out, in runs of about equal work, to tasks numbered from `first`."""
    work = _WORK[graph.kind]
    each = np.clip(work.sum() // _FEWEST_TASKS, *_WORK_A_TASK)
    task = np.unique((np.cumsum(work) - work) // each, return_inverse=True)[1]
    return replace(graph, task=first + task)


def scan_cells(
    domain: Domain, background: BackgroundGrid, cells: Ints, gaps: CoverGaps = CORNER_GAPS
) -> DomainGraph:
    """A patch for each connected piece of the domain in each of `cells`."""
    boundary, boxes = domain.boundary, background.boxes(cells)
    touched = boundary.touches(grown(boxes, -boundary.tolerance))
    clear = np.flatnonzero(~touched)
    inside = clear[boundary.cast(0, *((boxes[clear, :2] + boxes[clear, 2:]) / 2).T).inside]
    box, pieces = pieces_in(boundary, boxes[touched])
    home = np.concatenate([cells[inside], cells[touched][box]])
    shape = np.concatenate([np.full(len(inside), None), pieces])
    return _classified(domain, background, home, home, shape, gaps)


def _classified(
    domain: Domain,
    background: BackgroundGrid,
    home: Ints,
    joined: Ints,
    shape: Any,
    gaps: CoverGaps,
    most_strain: float = np.finfo(float).max,
) -> DomainGraph:
    """Give each piece the first kind that can take it: a rectangle, a trapezoid or a cut patch."""
    boundary, cell, count = domain.boundary, background.boxes(home), len(home)
    rect = shapely.is_missing(shape)
    core = np.where(rect[:, None], cell, shapely.bounds(shape))
    filled = shapely.area(shape) > 0.99 * (core[:, 2:] - core[:, :2]).prod(axis=1)
    inner = shapely.box(*grown(core[filled], -boundary.tolerance).T)
    rect[filled] = shapely.covers(shape[filled], inner)

    kind, window = (
        np.where(rect, local_frames.RECT, local_frames.CUT),
        windows.cut_windows(boundary, core, cell),
    )
    even, smooth = np.zeros((count, 2), dtype=bool), np.zeros(count, dtype=bool)
    cover = np.zeros((count, local_frames.COVER_TERMS))
    window[rect], even[rect] = windows.rectangle_windows(boundary, core[rect], cell[rect])
    found = windows.trapezoid_windows(boundary, core[~rect], cell[~rect], gaps)
    fits = (found.strain <= most_strain) & windows.covers_pieces(boundary, found, shape[~rect])
    rows = np.flatnonzero(~rect)[fits]
    kind[rows], window[rows] = found.kind[fits], found.window[fits]
    even[rows, 0], cover[rows] = found.overlaps[fits], found.cover[fits]
    smooth[rows] = found.smooth[fits]

    return DomainGraph(
        kind_names=local_frames.KINDS,
        kind=kind,
        core=core,
        window=window,
        task=np.zeros(count, np.int64),
        domain=domain,
        background=background,
        home=home,
        joined=joined,
        shape=np.where(rect, None, shape),
        even=even,
        cover=cover,
        smooth=smooth,
    )


def _with_slivers_joined(graph: DomainGraph, gaps: CoverGaps) -> DomainGraph:
    """Join each sliver to its inward neighbour, if that makes a rectangle or a good trapezoid."""
    sliver, host = slivers_and_hosts(graph)
    union = shapely.union(graph.take(sliver).outlines(), graph.take(host).outlines())
    whole = shapely.get_type_id(union) == shapely.GeometryType.POLYGON
    sliver, host = sliver[whole], host[whole]
    cells = graph.home[host], graph.home[sliver]
    pairs = _classified(graph.domain, graph.background, *cells, union[whole], gaps, most_strain=1)
    good = pairs.kind != local_frames.CUT
    alone = np.ones(len(graph), dtype=bool)
    alone[sliver[good]] = alone[host[good]] = False
    return DomainGraph.join([graph.take(alone), pairs.take(good)])


def _with_corner_covers(graph: DomainGraph, gaps: CoverGaps) -> DomainGraph:
    """Where a curve turns too far within a cell for one trapezoid, cover its quarters instead."""
    turning = np.unique(graph.home[graph.kind == local_frames.CUT], axis=0)
    quarters = scan_cells(graph.domain, graph.background, children(turning), gaps)
    parent = quarters.home >> 1
    still_cut = parent[quarters.kind == local_frames.CUT]
    covered = turning[~among(turning, still_cut)]
    return DomainGraph.join(
        [graph.take(~among(graph.home, covered)), quarters.take(among(parent, covered))]
    )
