"""The pictures of the Field view: the field, and beside it a layer of the user's choice."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace

import xarray as xr

from plfe.arrays import Floats
from plfe.errors import InputError
from plfe_pipeline.dashboard.data.captions import (
    is_dated,
    label,
    step_text,
    steps_of,
    units,
    with_units,
)
from plfe_pipeline.dashboard.data.field_slice import VisibleSlice
from plfe_pipeline.dashboard.data.node_reader import ShowProgress
from plfe_pipeline.dashboard.data.projection import Projection
from plfe_pipeline.dashboard.data.shown_dataset import Position, ShownDataset
from plfe_pipeline.dashboard.drawing import widgets
from plfe_pipeline.dashboard.drawing.picture import SIZES, ColourScale, Picture
from plfe_pipeline.dashboard.drawing.viewport import Viewport

NO_LAYER = "None"
STORED_ERROR = "Error in the file"

# Past this many nodes in view, fitting them all would keep the user waiting.
_MOST_FITTED = 1_500_000


@dataclass(frozen=True)
class Scene:
    """All that decides the values on the maps, but for the zoom."""

    shown: ShownDataset
    name: Hashable
    position: Position
    pole: int = 0
    layer: str = NO_LAYER

    def projection(self) -> Projection:
        return Projection.of(
            self.shown.plane(self.name, self.position, bool(self.pole)).grid, self.pole
        )

    def sight(self, viewport: Viewport, projection: Projection) -> VisibleSlice | None:
        plane = self.shown.plane(self.name, self.position, bool(self.pole))
        return plane.seen_through(viewport, projection)

    def pictures(self, sight: VisibleSlice, report: ShowProgress) -> list[Picture]:
        """The first map, and the second if there is one."""
        field, bounds = sight.plane.field, sight.viewport.bounds
        title = ", ".join([label(field), *self._slice_names()])
        title += "" if sight.magnified else " (zoom in for plfe's fit)"
        values = sight.best(report)
        first = Picture.of(title, values, bounds, ColourScale.spanning(values))
        first = first.exported_as(self.name, field.attrs)
        if self.layer == NO_LAYER:
            return [first]
        if LAYERS[self.layer].fits and sight.node_count > _MOST_FITTED:
            return [first, Picture.blank(f"{self.layer}: zoom in to see it", bounds)]
        try:
            return [first, LAYERS[self.layer].draw(self, sight, first)]
        except InputError as error:
            return [
                first,
                replace(
                    Picture.blank(self.layer, bounds), legend=widgets.box("caution", str(error))
                ),
            ]

    def field_calls(self) -> list[str]:
        """Python that makes the chosen slice `field`."""
        taken = self.shown.source(self.name)[1]
        return [self.shown.call, f"field = {taken}{widgets.isel(dict(self.position))}"]

    def array_calls(self) -> list[str]:
        """The same, where `field` must be one array with NaN for land."""
        if isinstance(self.shown.source(self.name)[0], xr.DataArray):
            return self.field_calls()
        if self.shown.grid(self.name).layout.mesh:
            mesh = self.shown.options.get("mesh", "")
            given = f"mesh = {mesh!r}" if isinstance(mesh, str) and mesh else "mesh = field"
            return [*self.field_calls(), given, f"field = field[{self.name!r}]"]
        options = f"refine=1, vectors=[]{self.shown.keywords}"
        return [*self.field_calls(), f"field = plfe.regrid(field, {options})[{self.name!r}]"]

    def calls(self, sight: VisibleSlice) -> list[str]:
        """Python that makes the maps from `field`."""
        (x, y), projection = sight.pixels.projection.names, sight.pixels.projection
        options = self.shown.keywords
        is_dataset = isinstance(self.shown.source(self.name)[0], xr.Dataset)
        picked = f"[{self.name!r}]" * is_dataset
        nearest = "" if sight.is_fitted else ", nearest=True"
        calls = [
            *projection.window_calls(sight.viewport),
            f"values = plfe.regrid(field, like=window{nearest}{options}){picked}",
        ]
        if self.layer != NO_LAYER:
            bounds = f", bounds=({x}[0], {y}[0], {x}[-1], {y}[-1])" * sight.is_a_box_of_nodes
            stored = repr(self.shown.error_of(self.name))
            calls.append(
                LAYERS[self.layer].call.format(options=options, bounds=bounds, stored=stored)
            )
        return calls

    def _slice_names(self) -> list[str]:
        variable, names = self.shown.dataset[self.name], []
        for dim, index in self.position:
            steps = steps_of(variable, dim)
            if is_dated(steps):
                names.append(step_text(steps, index))
            elif steps.size > 1 or dim in variable.coords:
                names.append(f"{dim} {step_text(steps, index)}")
        return names


@dataclass(frozen=True)
class MapLayer:
    """How to draw the second map beside the first, and the Python for it."""

    draw: Callable[[Scene, VisibleSlice, Picture], Picture]
    call: str  # with the `{options}` that find the grid, and the window's `{bounds}`
    fits: bool = True
    shares_colours: bool = False
    needs_rows: bool = False  # and columns, which a mesh lacks


def _beside(
    first: Picture, suffix: str, title: str, unit: str, values: Floats, scale: ColourScale
) -> Picture:
    picture = Picture.of(with_units(title, unit), values, first.bounds, scale)
    attrs = {"long_name": title} | ({"units": first.attrs.get("units", unit)} if unit else {})
    return picture.exported_as(f"{first.name}_{suffix}", attrs)


def _difference(_: Scene, sight: VisibleSlice, first: Picture) -> Picture:
    values = (first.values if sight.is_fitted else sight.fitted()) - sight.bilinear()
    unit, scale = units(sight.plane.field), ColourScale.centred(values)
    return _beside(first, "difference", "plfe minus bilinear", unit, values, scale)


def _difference_from_nearest(_: Scene, sight: VisibleSlice, first: Picture) -> Picture:
    values = (first.values if sight.is_fitted else sight.fitted()) - sight.nearest()
    unit, scale = units(sight.plane.field), ColourScale.centred(values)
    return _beside(first, "difference", "plfe minus the nearest node", unit, values, scale)


def _nodes(_: Scene, sight: VisibleSlice, first: Picture) -> Picture:
    values, unit = sight.nearest(), units(sight.plane.field)
    return _beside(first, "nearest", "The nearest node", unit, values, ColourScale.spanning(values))


def _gradient(_: Scene, sight: VisibleSlice, first: Picture) -> Picture:
    grid, values = sight.plane.grid, sight.slope()
    length = "m" if grid.frame.spherical else units(grid.layout.x) or "unit"
    unit = f"{first.attrs.get('units', '')} per {length}".strip()
    scale = ColourScale.spanning(values, SIZES)
    picture = _beside(first, "gradient", "Size of the gradient", unit, values, scale)
    return replace(picture, attrs={**picture.attrs, "units": unit})


def _error(_: Scene, sight: VisibleSlice, first: Picture) -> Picture:
    values, unit = sight.error(), units(sight.plane.field)
    scale = ColourScale.decades(values)
    return _beside(first, "fit_error", "Estimated standard error of the fit", unit, values, scale)


def _stored_error(scene: Scene, sight: VisibleSlice, first: Picture) -> Picture:
    name = scene.shown.error_of(scene.name)
    # The error of an ensemble has no members.
    position = tuple(each for each in scene.position if each[0] in scene.shown.levels(name))
    plane = scene.shown.plane(name, position, bool(scene.pole))
    values = replace(sight, plane=plane).best().clip(min=0)
    picture = Picture.of(
        label(plane.field), values, first.bounds, ColourScale.spanning(values, SIZES)
    )
    return picture.exported_as(name, plane.field.attrs)


def _patches(_: Scene, sight: VisibleSlice, first: Picture) -> Picture:
    return Picture.of_patches(*sight.patches(), first.bounds)


LAYERS = {
    "Difference from bilinear": MapLayer(
        _difference, "# The second map subtracts plfe.baselines.bilinear.", needs_rows=True
    ),
    "Difference from nearest node": MapLayer(
        _difference_from_nearest, "second = plfe.regrid(field, like=window, nearest=True{options})"
    ),
    STORED_ERROR: MapLayer(
        _stored_error, "# The second map is made likewise from {stored}.", fits=False
    ),
    "Gradient": MapLayer(_gradient, "second = plfe.gradient(field, like=window{options})"),
    "Estimated error": MapLayer(
        _error, "second = plfe.regrid(field, like=window, error=True{options})"
    ),
    "Patch graph": MapLayer(
        _patches, "second = plfe.partition(field{bounds}{options})", needs_rows=True
    ),
    "Source nodes": MapLayer(
        _nodes,
        "second = plfe.regrid(field, like=window, nearest=True{options})",
        fits=False,
        shares_colours=True,
    ),
}


def layers_for(shown: ShownDataset, name: Hashable) -> list[str]:
    """The choices of a second map that suit a variable."""
    is_mesh = shown.grid(name).layout.mesh is not None
    suited = [each for each, layer in LAYERS.items() if not (is_mesh and layer.needs_rows)]
    return [NO_LAYER, *(each for each in suited if each != STORED_ERROR or shown.error_of(name))]
