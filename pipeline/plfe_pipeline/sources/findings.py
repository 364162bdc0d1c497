"""What plfe inferred about the user's object, and what it doubts, in sentences."""

import re
from collections.abc import Hashable, Iterable, Iterator
from typing import Any

import numpy as np
import xarray as xr

from plfe_pipeline.cf.metadata import is_cell_area
from plfe_pipeline.cf.positions.candidates import lies_on
from plfe_pipeline.cf.references import referenced
from plfe_pipeline.sources.inventory import GridVariable, Inventory
from plfe_pipeline.sources.source import Source

_LARGEST_PROBE = 20_000_000
_NEVER_ZERO = re.compile(r"temperature|salinity|velocity|surface.height|floor.depth")
_LISTED = 6


def inferred(inventory: Inventory) -> dict[str, list[str]]:
    """A sentence for each grid, mask, vector and angle, by topic."""
    variables, masked = inventory.variables, dict[str, list[Hashable]]()
    for name, variable in variables.items():
        masked.setdefault(variable.mask_name, []).append(name)
    own = [name for name in masked.pop("", []) if name not in inventory.model.mask_names]
    vectors = [
        f"{u} and {v} point {'east and north' if pair.compass else 'along the grid'}"
        + ", each on its own nodes" * (variables[u].grid is not variables[v].grid)
        for pair in inventory.pairs
        for u, v in [pair.names]
    ]
    topics = {
        "model": [inventory.model.name] * bool(inventory.model.name),
        "positions": [_positions(inventory, grid) for grid in inventory.grids],
        "mask": [
            *(f"{mask} for {_some(names)}" for mask, names in masked.items()),
            *[f"missing values{f' for {_some(own)}' * bool(masked)}"] * bool(own),
        ],
        "vectors": [*vectors, *(f"{name} has no partner" for name in inventory.unpaired)],
        "directions": [f"{_some(inventory.angles)}, fitted as angles"] * bool(inventory.angles),
    }
    return {topic: sentences for topic, sentences in topics.items() if sentences}


def doubts(inventory: Inventory) -> Iterator[str]:
    """Warnings about the object, whatever is done with it."""
    yield from dict.fromkeys(grid.layout.doubt for grid in inventory.grids if grid.layout.doubt)
    variables, layout = inventory.variables, inventory.grid.layout
    measures = {name for v in variables.values() for name in referenced(v.array, "cell_measures")}
    if areas := [n for n, v in variables.items() if is_cell_area(v.array) or n in measures]:
        yield (
            f"{_some(areas)} holds the areas of the source's cells, and areas do not interpolate: "
            "the values are not the areas of any other grid's cells."
        )
    if any(inventory.named):
        here = {
            name for name, v in variables.items() if lies_on(v.array.variable, layout.x, layout.y)
        }
        if here and (others := [name for name in variables if name not in here]):
            yield (
                f"{_some(others)} will be taken to be at ({layout.x.name}, {layout.y.name}), but "
                "the coordinates attribute says otherwise. Leave out x and y to follow it."
            )
    if (
        "nominal" in str(layout.x.attrs.get("long_name"))
        and layout.x.ndim == 1
        and layout.y.max() > 66
    ):
        yield (
            f"{layout.x.name} and {layout.y.name} are only nominal. On a tripolar grid they are "
            "wrong in the Arctic: add the 2-D geolon and geolat from the model's static file."
        )
    if inventory.model.ocean and not inventory.masks_declined:
        yield from _zeros_on_land(inventory)


def first_slice(variable: GridVariable) -> Any:
    """A variable's first map, or None if it is large or would have to be computed."""
    array, dims = variable.array, variable.grid.dims
    at_hand = array.chunks is None or "source" in array.encoding
    if not (at_hand and array.size and np.prod(variable.grid.layout.shape) <= _LARGEST_PROBE):
        return None
    first: xr.Variable = array.variable.isel({dim: 0 for dim in array.dims if dim not in dims})
    return first.transpose(*dims).values


def _zeros_on_land(inventory: Inventory) -> Iterator[str]:
    """An ocean model's temperature, say, is exactly zero over a stretch only where it is land."""
    components = {*inventory.unpaired, *(name for pair in inventory.pairs for name in pair.names)}
    for name, variable in inventory.variables.items():
        attrs = variable.array.attrs
        about = f"{attrs.get('standard_name')} {attrs.get('long_name')}".lower()
        telling = (name in components or _NEVER_ZERO.search(about)) and "ice" not in about
        telling = telling and name not in inventory.labels
        telling = telling and not variable.grid.layout.mesh
        if variable.mask is None and telling and (values := first_slice(variable)) is not None:
            zero = values == 0
            if (zero[1:] & zero[:-1]).mean() > 0.01 and np.nan_to_num(values).any():
                yield (
                    f"{name} is exactly 0 at {zero.mean():.0%} of its nodes. If that is land, it "
                    "will leak into the sea: give the model's mask with mask= (--mask FILE), or "
                    "say mask=False (--mask none) if the zeros are real."
                )
            return


def _positions(inventory: Inventory, grid: Source) -> str:
    layout, frame = grid.layout, grid.frame
    form = "2-D" if layout.curvilinear else "1-D"
    kind = {"geographic": "degrees", "rotated": "rotated degrees", "plane": "plane coordinates"}
    meaning = kind.get(frame.kind, "projected coordinates")
    text = f"{layout.x.name} and {layout.y.name}, {form} {meaning}"
    if mesh := layout.mesh:
        text = f"{layout.x.name} and {layout.y.name}, {meaning} of a mesh's {layout.location}s"
    if layout.derived:
        text = f"half a cell from {layout.x.name} and {layout.y.name}"
    notes = [layout.remark, mesh.convention if mesh else ""]
    if layout.degrees:
        notes.append(f"placed on the Earth by {layout.degrees.x.name} and {layout.degrees.y.name}")
    elif frame.definition and layout.mapping is not None:
        notes.append(f"in the grid mapping {layout.mapping.name}")
    if grid.missing is not None:
        notes.append(f"{grid.missing.sum():,} nodes have no position")
    if jumps := sum(int(np.diff(empty).sum()) for empty in grid.gaps or ()) // 2:
        notes.append(f"edges at {jumps:,} jump{'s' * (jumps > 1)}")
    if inventory.steps:
        how = f"in {len(inventory.steps)} faces" if inventory.has_faces else "moving"
        notes.append(f"{how} along {inventory.moves_along}")
    if len(inventory.grids) > 1:
        held = [name for name, variable in inventory.variables.items() if variable.grid is grid]
        text = f"{text}, for {_some(held)}" if held else text
    return text + f" ({'; '.join(filter(None, notes))})" * any(notes)


def _some(names: Iterable[Hashable]) -> str:
    words = list(map(str, names))
    more = len(words) - _LISTED
    return ", ".join(words[:_LISTED]) + f" and {more} more" * (more > 0)
