"""Which of a grid's nodes a domain holds."""

from functools import partial
from typing import Any

from plfe.arrays import Bools
from plfe.errors import InputError
from plfe_pipeline.cf.frames import GEOGRAPHIC, Frame, frame_of_crs, transform
from plfe_pipeline.cf.layout import Layout
from plfe_pipeline.engine.graph.provenance import determined_by
from plfe_pipeline.engine.graph.tabulation import tabulated
from plfe_pipeline.sources.nodes import NodePositions, NodesInDegrees


def domain_frame(domain: Any, source: Frame) -> Frame:
    """The frame of a domain's coordinates: its own CRS, or else that of the source grid."""
    from plfe.geometry.domain import Domain

    if not isinstance(domain, Domain):
        raise InputError(
            f"domain must be a plfe.Domain, not {type(domain).__name__}. Make one with "
            "Domain.from_polygon or Domain.from_file."
        )
    return frame_of_crs(domain.crs) if domain.crs and source.placed else source


def domain_mask(
    domain: Any,
    nodes: NodePositions,
    shape: tuple[int, ...],
    frame: Frame,
    source: Layout,
    chunks: Any,
) -> Any:
    """Which nodes of `frame` are in the domain, which is in the source's frame if it names none."""
    own = domain_frame(domain, source.frame)
    if domain.crs and source.degrees and not source.frame.placed:
        own = frame_of_crs(domain.crs)
        if not frame.placed:
            nodes, frame = NodesInDegrees(source, nodes), GEOGRAPHIC
    asked = domain, nodes, frame, own
    inside = tabulated(
        "inside", partial(_inside, *asked), shape, bool, identity=asked, chunks=chunks
    )
    return determined_by(inside, [], (*asked, shape))


def _inside(
    domain: Any, nodes: NodePositions, frame: Frame, own: Frame, rows: slice, columns: slice
) -> Bools:
    x, y = transform(*nodes(rows, columns), frame, own)
    return domain.contains(x, y, period=360 if own.spherical else None)
