"""The largest grids that a call takes."""

from plfe.errors import InputError

MAX_AXIS_NODES = 20_000_000
MAX_OUTPUT_POINTS = 10**14
MAX_CURVILINEAR_NODES = 200_000_000


def check_target(rows: float, columns: float, slices: int = 1) -> None:
    """Refuse a result that is too large even to plan."""
    if max(rows, columns) > MAX_AXIS_NODES or rows * columns * slices > MAX_OUTPUT_POINTS:
        each = f" in each of {slices:,} slices" if slices > 1 else ""
        raise InputError(
            f"The result would have {rows:,.0f} × {columns:,.0f} points{each}. The limits are "
            f"{MAX_AXIS_NODES:,} along an axis and {MAX_OUTPUT_POINTS:.0e} in a variable. Choose "
            "a coarser target, or select a part of the source first."
        )


def check_curvilinear(nodes: int) -> None:
    """Refuse 2-D coordinates that are too large to hold and search."""
    if nodes > MAX_CURVILINEAR_NODES:
        raise InputError(
            f"The curvilinear grid has {nodes:,} nodes, and the limit is "
            f"{MAX_CURVILINEAR_NODES:,}. Select a part of it with isel."
        )
