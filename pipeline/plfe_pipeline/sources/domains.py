"""Which of a grid's nodes a domain holds."""

from functools import partial
from typing import Any

from plfe.arrays import Bools, Floats
from plfe.errors import InputError
from plfe_pipeline.cf.frames import Frame, frame_of_crs, transform
from plfe_pipeline.engine.graph.tabulation import tabulated
from plfe_pipeline.sources.nodes import NodePositions


def domain_frame(domain: Any, source: Frame) -> Frame:
    """The frame of a domain's coordinates: its own CRS, or else that of the source grid."""
    from plfe.geometry.domain import Domain

    if not isinstance(domain, Domain):
        raise InputError(
            f"domain must be a plfe.Domain, not {type(domain).__name__}. Make one with "
            "Domain.from_polygon or Domain.from_file."
        )
    return frame_of_crs(domain.crs) if domain.crs and source.placed else source


def inside_domain(
    domain: Any, x: Floats, y: Floats, frame: Frame, source: Frame | None = None
) -> Bools:
    """Which points of `frame` are in the domain. `source` is its frame if it names none."""
    own = domain_frame(domain, source or frame)
    return domain.contains(*transform(x, y, frame, own), period=360 if own.spherical else None)


def domain_mask(
    domain: Any,
    nodes: NodePositions,
    shape: tuple[int, int],
    frames: tuple[Frame, Frame],
    chunks: Any,
) -> Any:
    """`inside_domain` over a whole grid. `frames` are those of the nodes and of the source."""
    domain_frame(domain, frames[1])
    part = partial(_inside, domain, nodes, frames)
    return tabulated("inside", part, shape, bool, identity=(domain, nodes, frames), chunks=chunks)


def _inside(
    domain: Any, nodes: NodePositions, frames: tuple[Frame, Frame], rows: slice, columns: slice
) -> Bools:
    return inside_domain(domain, *nodes(rows, columns), *frames)
