"""What `.plot()` draws with matplotlib."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from plfe.arrays import Bools, Floats, Ints
from plfe.display.colours import INK, KINDS, LAND, WATER
from plfe.extras import require

_PIXELS = 500


def plot_region(region: Any, ax: Any = None) -> Any:
    """Fill a Shapely polygon or multipolygon."""
    ax = _map_axes(ax, region.bounds)
    _add_shapes(ax, [region], facecolor=WATER, edgecolor=INK, linewidth=0.8)
    return ax


def plot_patches(shapes: Sequence[Any], kind: Ints, names: Sequence[str], ax: Any = None) -> Any:
    """Colour the Shapely polygons of patches by kind, with a legend."""
    import shapely

    ax = _map_axes(ax, shapely.total_bounds(shapes) if len(kind) else (0, 0, 1, 1))
    from matplotlib.patches import Patch

    # Thinner lines as patches multiply, so that they never hide the colours.
    line = min(0.6, 12 / np.sqrt(len(kind) + 1))
    handles = []
    for number in np.unique(kind):
        members, name = np.asarray(shapes)[kind == number], names[number]
        _add_shapes(ax, members, facecolor=KINDS[name], edgecolor="white", linewidth=line)
        handles.append(Patch(color=KINDS[name], label=f"{len(members):,} {name}"))
    if handles:
        ax.legend(handles=handles, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return ax


def plot_function(
    function: Callable[[Floats, Floats], Any], region: Any, ax: Any = None, **style: Any
) -> Any:
    """Shade a function that is NaN outside `region`; the modulus if it is complex."""
    xmin, ymin, xmax, ymax = region.bounds
    centres = (np.arange(_PIXELS) + 0.5) / _PIXELS
    values = function(xmin + (xmax - xmin) * centres, ymin + (ymax - ymin) * centres[:, None])
    label = "|u|" if np.iscomplexobj(values) else "u"
    values = np.abs(values) if np.iscomplexobj(values) else values
    ax = _map_axes(ax, region.bounds)
    shade(ax, values, region.bounds, label, **style)
    _add_shapes(ax, [region], facecolor="none", edgecolor=INK, linewidth=0.8)
    return ax


def shade(ax: Any, values: Floats, bounds: Sequence[float], label: str | None, **style: Any) -> Any:
    """Draw `values`, whose first row is the bottom, with NaN as land. A label adds a colour bar."""
    xmin, ymin, xmax, ymax = bounds
    ax.set_facecolor(LAND)
    style = {"interpolation": "nearest"} | style
    image = ax.imshow(values, origin="lower", extent=(xmin, xmax, ymin, ymax), **style)
    if label is not None:
        ax.figure.colorbar(image, cax=ax.inset_axes((1.03, 0, 0.04, 1)), label=label)
    return image


def outlined(owner: Ints) -> Bools:
    """The pixels at which one patch gives way to the next. `owner` is -1 where there is none."""
    edges = np.zeros(owner.shape, bool)
    edges[1:] = (owner[1:] != owner[:-1]) & (owner[:-1] >= 0)
    edges[:, 1:] |= (owner[:, 1:] != owner[:, :-1]) & (owner[:, :-1] >= 0)
    return edges & (owner >= 0)


def _map_axes(ax: Any, bounds: Sequence[float]) -> Any:
    if ax is None:
        pyplot = require("matplotlib.pyplot", extra="plot", purpose="Plotting")
        ax = pyplot.subplots(layout="compressed")[1]
    xmin, ymin, xmax, ymax = bounds
    margin = 0.02 * max(xmax - xmin, ymax - ymin)
    ax.set(xlim=(xmin - margin, xmax + margin), ylim=(ymin - margin, ymax + margin))
    ax.set(aspect="equal", facecolor=LAND, xlabel="x", ylabel="y")
    return ax


def _add_shapes(ax: Any, shapes: Any, **style: Any) -> None:
    """All the polygons as one path, which stays quick for a hundred thousand of them."""
    import shapely
    from matplotlib.patches import PathPatch
    from matplotlib.path import Path

    # matplotlib leaves a hole only where a ring runs against its shell.
    rings = shapely.get_rings(shapely.orient_polygons(shapely.get_parts(shapes)))
    vertices, ring = shapely.get_coordinates(rings, return_index=True)
    codes = np.where(np.diff(ring, prepend=-1), Path.MOVETO, Path.LINETO)
    # add_patch would walk the path in Python to update limits that are already set.
    ax.add_artist(PathPatch(Path(vertices, codes), **style)).set_in_layout(False)
