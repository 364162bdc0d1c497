"""The pictures of the Field view: plfe on the left, and a layer of the user's choice."""

from collections.abc import Callable
from dataclasses import dataclass

from plfe_pipeline.dashboard.data.field_slice import (
    FieldSlice,
    VisibleSlice,
    axis_names,
    label,
    units,
    with_units,
)
from plfe_pipeline.dashboard.data.node_reader import ShowProgress
from plfe_pipeline.dashboard.drawing import widgets
from plfe_pipeline.dashboard.drawing.picture import SIZES, ColourScale, Picture
from plfe_pipeline.dashboard.drawing.viewport import Viewport

# Past this many nodes in view, fitting them all would keep the user waiting.
_MOST_FITTED = 1_500_000


@dataclass(frozen=True)
class MapLayer:
    """How to draw the right-hand map beside the left-hand one, and the Python for it."""

    draw: Callable[[VisibleSlice, Picture, ColourScale], Picture]
    call: str  # `{axes}` stands for x= and y=, and `{bounds}` for the window's
    fits: bool = True


def drawn(
    plane: FieldSlice, viewport: Viewport, layer: str, report: ShowProgress
) -> tuple[list[Picture], list[str]]:
    """The two maps for `viewport`, and the Python that makes them from `field`."""
    sight = plane.seen_through(viewport)
    if sight is None:
        return [Picture.blank("The field is out of view", viewport.bounds)] * 2, []
    name, bounds = label(plane.field), sight.viewport.bounds
    if magnified(sight):
        title, values = f"plfe: {name}", sight.fitted()
    else:
        title, values = f"{name} (zoom in for plfe's fit)", sight.nearest(report)
    scale = ColourScale.spanning(values)
    left = Picture.of(title, values, bounds, scale)
    if LAYERS[layer].fits and sight.node_count > _MOST_FITTED:
        right = Picture.blank(f"{layer}: zoom in to see it", bounds)
    else:
        right = LAYERS[layer].draw(sight, left, scale)
    return [left, right], _calls(sight, LAYERS[layer])


def _calls(sight: VisibleSlice, layer: MapLayer) -> list[str]:
    (x, y), (xs, ys) = axis_names(sight.plane.grid), sight.viewport.calls
    axes, nearest = widgets.keywords(sight.plane.axes), "" if magnified(sight) else ", nearest=True"
    bounds = f", bounds=({x}[0], {y}[0], {x}[-1], {y}[-1])" * sight.plane.grid.along_frame
    return [
        f"{x} = {xs}",
        f"{y} = {ys}",
        f"window = xr.Dataset(coords={{{x!r}: {x}, {y!r}: {y}}})",
        f"left = plfe.regrid(field, like=window{nearest}{axes})",
        layer.call.format(axes=axes, bounds=bounds),
    ]


def magnified(sight: VisibleSlice) -> bool:
    """Whether there are pixels between the nodes. If not, every method shows the same."""
    return sight.spacing < 1


def _bilinear(sight: VisibleSlice, left: Picture, scale: ColourScale) -> Picture:
    if not magnified(sight):
        return Picture.of("Bilinear: the same until you zoom in", left.values, left.bounds, scale)
    return Picture.of(f"Bilinear: {label(sight.plane.field)}", sight.bilinear(), left.bounds, scale)


def _nodes(sight: VisibleSlice, left: Picture, scale: ColourScale) -> Picture:
    return Picture.of(f"Nodes: {label(sight.plane.field)}", sight.nearest(), left.bounds, scale)


def _difference(sight: VisibleSlice, left: Picture, _: ColourScale) -> Picture:
    values = (left.values if magnified(sight) else sight.fitted()) - sight.bilinear()
    title = with_units("plfe minus bilinear", units(sight.plane.field))
    return Picture.of(title, values, left.bounds, ColourScale.centred(values))


def _gradient(sight: VisibleSlice, left: Picture, _: ColourScale) -> Picture:
    grid, values = sight.plane.grid, sight.slope()
    length = "m" if grid.frame.spherical else units(grid.layout.x) or "unit"
    title = f"Size of the gradient [{units(sight.plane.field)} per {length}]".replace("[ ", "[")
    return Picture.of(title, values, left.bounds, ColourScale.spanning(values, SIZES))


def _error(sight: VisibleSlice, left: Picture, _: ColourScale) -> Picture:
    values = sight.error()
    title = with_units("Estimated standard error", units(sight.plane.field))
    return Picture.of(title, values, left.bounds, ColourScale.decades(values))


def _patches(sight: VisibleSlice, left: Picture, _: ColourScale) -> Picture:
    return Picture.of_patches(*sight.patches(), left.bounds)


_BILINEAR = "# The right-hand map uses plfe.baselines.bilinear."
LAYERS = {
    "Bilinear": MapLayer(_bilinear, _BILINEAR, fits=False),
    "Difference from bilinear": MapLayer(_difference, _BILINEAR),
    "Gradient": MapLayer(_gradient, "right = plfe.gradient(field, like=window{axes})"),
    "Estimated error": MapLayer(
        _error, "right = plfe.regrid(field, like=window, error=True{axes})"
    ),
    "Patch graph": MapLayer(_patches, "right = plfe.partition(field{bounds}{axes})"),
    "Source nodes": MapLayer(
        _nodes, "right = plfe.regrid(field, like=window, nearest=True{axes})", fits=False
    ),
}
