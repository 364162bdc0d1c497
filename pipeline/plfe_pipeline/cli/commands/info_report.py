"""What `plfe info` prints."""

import math
import os
import re
import shlex
import warnings
from collections.abc import Hashable, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import PurePath
from typing import Any

import numpy as np
import xarray as xr

import plfe
from plfe.errors import InputError, PlfeWarning
from plfe_pipeline.cf.frames import EARTH_RADIUS, GEOGRAPHIC, embedded, metres_per_unit, transform
from plfe_pipeline.cf.meshes.description import shown_dims
from plfe_pipeline.cli.flags.field_flags import FieldFlags
from plfe_pipeline.cli.summary import inferred_lines, titled
from plfe_pipeline.io.formats.registry import format_of
from plfe_pipeline.io.location import locate, redact
from plfe_pipeline.io.read.datasets import groups_of
from plfe_pipeline.io.read.groups import choose_group, listing
from plfe_pipeline.io.read.point_tables import read_table
from plfe_pipeline.io.tables.column_names import key
from plfe_pipeline.io.tables.positions import column_role
from plfe_pipeline.io.tables.table import Table
from plfe_pipeline.sources.detection import facing
from plfe_pipeline.sources.findings import doubts, inferred
from plfe_pipeline.sources.inventory import Inventory
from plfe_pipeline.sources.source import Source
from plfe_pipeline.sources.survey import take_inventory
from plfe_pipeline.targets.coverage import covered_box

_MOST_FIELDS = 40
_MOST_NAMES = 12
_FEWEST_MAPPED = 10  # rows, from which statistics can be fitted
_NOT_MEASURED = re.compile(
    r"(?i)(^|[\W_])(id|index|no|station|year|month|day|hour|minute|second|date|error)($|[\W_])"
)
_ROUND_STEPS = (1, 2, 2.5, 5, 10)


def report_on(file: str, flags: FieldFlags) -> Iterator[str]:
    places = locate(file)
    format = format_of(places[0])
    several = f", {len(places):,} files" * (len(places) > 1)
    yield from titled("File", [f"{redact(file)} ({format.name if format else 'text'}{several})"])
    if format is None or format.open is None:
        yield from _table_lines(file, read_table(file, expect=["depth"]))
        return
    if (groups := groups_of(file)).keys() - {""}:
        yield from titled("Groups", [line.strip() for line in listing(groups).splitlines()])
        flags = replace(flags, group=_group_to_show(file, flags))
        yield from titled("Group", [f"{flags.group or '/'} (choose another with --group)"])
    try:
        yield from _field_lines(file, flags)
    except InputError as fault:
        try:
            table = read_table(file, expect=["depth"])
        except InputError:
            raise fault from None
        # The flat arrays of a broken grid are no table, and what is wrong with it matters more.
        if (len(table.shape) != 1 and "depth" not in _roles(table)) or len(
            _roles(table).keys() & {"lon", "lat"}
        ) < 2:
            raise
        yield from _table_lines(file, table)


def _group_to_show(file: str, flags: FieldFlags) -> str:
    """The group that a command would use, or else the one with the most fields."""
    if flags.group is not None:
        return flags.group
    groups = groups_of(file)
    with suppress(InputError), warnings.catch_warnings(action="ignore", category=PlfeWarning):
        return choose_group(groups, flags.names, file)
    return max(groups, key=lambda name: (len({*flags.names} & {*groups[name]}), len(groups[name])))


def _field_lines(file: str, flags: FieldFlags) -> list[str]:
    with warnings.catch_warnings(record=True, action="always", category=PlfeWarning) as caught:
        dataset, options = flags.open(file)
        inventory = take_inventory(
            dataset, flags.x, flags.y, mask=options["mask"], mesh=options.get("mesh")
        )
        mesh = inventory.grid.layout.mesh
        if (
            mesh
            and mesh.corners is None
            and (table := _as_observations(file, dataset, mesh.dim("node")))
        ):
            return list(_table_lines(file, table))
        extents = [_extent(grid) for grid in inventory.grids]
    told = [str(each.message) for each in caught if issubclass(each.category, PlfeWarning)]
    reasons: dict[str, list[str]] = {}
    for name, reason in inventory.ignored.items():
        reasons.setdefault(reason, []).append(str(name))
    ignored = [f"{', '.join(_first(names))}: {reason}" for reason, names in reasons.items()]
    return [
        *titled(
            "Mesh" if inventory.grid.mesh else "Grids" if len(extents) > 1 else "Grid", extents
        ),
        *inferred_lines(inferred(inventory)),
        *titled("Other axes", _other_axes(inventory)),
        *titled("Fields", _fields(inventory)),
        *titled("Copied", [", ".join(_first(inventory.passed))] * bool(inventory.passed)),
        *titled("Ignored", ignored),
        *titled("Warnings", list(dict.fromkeys([*told, *doubts(inventory)]))),
        *titled("Try", [_command_to_try(file, flags, inventory, dataset, options)], wrap=False),
    ]


def _as_observations(file: str, dataset: xr.Dataset, nodes: Hashable) -> Table | None:
    """The table that some bare nodes are, if the file says so or each has a time of its own."""
    with suppress(InputError):
        table = read_table(file, expect=["depth"])
        times = (dataset.variables.get(name) for name in _roles(table).get("time", []))
        if "featureType" in dataset.attrs or any(t is None or nodes in t.dims for t in times):
            return table
    return None


def _extent(grid: Source) -> str:
    """A grid's size and spacing, and where it lies."""
    layout = grid.layout
    sizes = " × ".join(f"{size:,}" for size in layout.shape[bool(layout.mesh) :])
    text = f"{sizes} {layout.location}s ({', '.join(map(str, shown_dims(grid.dims)))})"
    if placed := _on_earth(grid):
        west, south, east, north = covered_box(placed, GEOGRAPHIC)
        metres = EARTH_RADIUS * _spacing(placed)
        apart = f"{float(f'{metres / 1000:.3g}'):,g} km" if metres >= 1000 else f"{metres:.3g} m"
        return (
            f"{text}, about {apart} apart; longitude {west:.2f} to {east:.2f}, "
            f"latitude {south:.2f} to {north:.2f}"
        )
    west, south, east, north = covered_box(grid, grid.frame)
    return f"{text}; x {west:g} to {east:g}, y {south:g} to {north:g}; no place on the Earth"


def _on_earth(grid: Source) -> Source | None:
    """The grid by positions that can be put in degrees, if it has any."""
    grid = facing(grid, GEOGRAPHIC)
    with suppress(InputError):  # As for a CRS that is damaged, or that needs an absent extra.
        if grid.frame.placed and math.isfinite(_spacing(grid)):
            return grid
    return None


def _spacing(grid: Source) -> float:
    """The usual angle, in radians, between neighbouring nodes along the sparser direction."""
    if grid.mesh:
        metres = 1.0 if grid.frame.spherical else metres_per_unit(grid.frame) or 1.0
        return _mesh_spacing(grid.mesh) * metres / (1 if grid.frame.spherical else EARTH_RADIUS)
    x, y = grid.node_coordinates()
    rows, columns = (np.unique(np.linspace(0, n - 2, 40).astype(int)) for n in x.shape)
    here, *neighbours = (
        embedded(*transform(x[at], y[at], grid.frame, GEOGRAPHIC), GEOGRAPHIC)
        for at in (np.ix_(rows, columns), np.ix_(rows + 1, columns), np.ix_(rows, columns + 1))
    )
    steps = np.maximum(*(np.linalg.norm(other - here, axis=-1) for other in neighbours))
    steps = steps[steps > 0]
    return float(np.median(steps)) if steps.size else math.nan


def _mesh_spacing(mesh: Any) -> float:
    """The usual distance between neighbours, on the unit sphere or in the mesh's own units."""
    return float(np.median(mesh.spacing(np.linspace(0, len(mesh) - 1, 1600).astype(int)))) or 1e-3


def _round_step(spacing: float) -> float:
    steps = 10.0 ** math.floor(math.log10(spacing)) * np.array(_ROUND_STEPS)
    return float(steps[np.abs(np.log(steps / spacing)).argmin()])


def _other_axes(inventory: Inventory) -> list[str]:
    given, fields = inventory.given, inventory.variables.values()
    dims = dict.fromkeys(dim for f in fields for dim in f.array.dims if dim not in f.grid.dims)
    return [f"{dim}: {given.sizes[dim]:,}{_span(given, dim)}" for dim in dims]


def _span(given: Any, dim: Hashable) -> str:
    if dim not in given.coords or not given.sizes[dim]:
        return ""
    ends, units = given[dim].values[[0, -1]], given[dim].attrs.get("units", "")
    if ends.dtype.kind == "M":
        words = list(np.datetime_as_string(ends, "m"))
    elif ends.dtype.kind == "m":
        words, units = [f"{end / np.timedelta64(1, 'h'):g}" for end in ends], "h"
    else:
        words = [f"{end:g}" if ends.dtype.kind == "f" else str(end) for end in ends]
    return f" ({' to '.join(dict.fromkeys(words))}{f' {units}' * bool(units)})"


def _fields(inventory: Inventory) -> list[str]:
    lines = []
    for name, variable in inventory.variables.items():
        array: xr.DataArray = variable.array
        about = [str(array.attrs.get(word, "")).strip()[:60] for word in ("long_name", "units")]
        about += ["takes the nearest node"] * (name in inventory.labels)
        dims = ", ".join(map(str, shown_dims(array.dims)))
        lines.append(f"{name} ({dims})" + f": {', '.join(filter(None, about))}" * any(about))
    return _first(lines, _MOST_FIELDS)


def _first(entries: Iterable[Hashable], count: int = _MOST_NAMES) -> list[str]:
    words = list(map(str, entries))
    return words[:count] + [f"and {len(words) - count:,} more"] * (len(words) > count)


def _command_to_try(
    file: str, flags: FieldFlags, inventory: Inventory, dataset: Any, options: Any
) -> str:
    """Degrees at about the source's own step, or a refinement of what is in degrees already."""
    target = ["--refine", "2"]
    if mesh := inventory.grid.mesh:
        spacing = _mesh_spacing(mesh)
        target = [
            "--resolution",
            f"{_round_step(math.degrees(spacing) if mesh.spherical else spacing):g}",
        ]
    if (grid := _on_earth(inventory.grid)) and (
        grid.layout.curvilinear or not grid.has_compass_axes
    ):
        step = f"{_round_step(math.degrees(_spacing(grid))):g}deg"
        with suppress(InputError), warnings.catch_warnings(action="ignore"):
            plfe.regrid(dataset, resolution=step, chunks="auto", **options)
            target = ["--resolution", step]
    is_complex = any(each.array.dtype.kind == "c" for each in inventory.variables.values())
    paths = _paths(file, "regridded", "zarr" if is_complex else "nc")
    return shlex.join(["plfe", "regrid", *paths, *target, *flags.as_words()])


def _map_to_try(file: str, table: Table, pair: tuple[str, ...]) -> list[str]:
    """A map of the first column that looks measured, about a hundred nodes across."""
    roles = _roles(table)
    if len(table) < _FEWEST_MAPPED or "depth" in roles or [len(roles[r]) for r in pair] != [1, 1]:
        return []
    placing = {name for names in roles.values() for name in names}
    names = (name for name, column in table.columns.items() if not column.derived)
    measured = (n for n in names if n not in placing and not _NOT_MEASURED.search(n))
    value = next((name for name in measured if not _is_label(table, name)), None)
    with suppress(InputError):
        places = [table.numbers(roles[role][0]) for role in pair]
        span = max(np.ptp(at[np.isfinite(at)]) if np.isfinite(at).any() else 0 for at in places)
        if value is not None and span > 0:
            step = f"{_round_step(float(span) / 100):g}{'deg' * (pair[0] == 'lon')}"
            words = *_paths(file, "map", "nc"), f"--value={value}", "--resolution", step
            return [shlex.join(["plfe", "grid", *words])]
    return []


def _paths(file: str, purpose: str, suffix: str) -> tuple[str, str]:
    """The input as a command takes it, and a name for an output that is free."""
    stem = re.sub(r"[^\w.-]+", "", PurePath(redact(file)).stem).strip("-._") or "out"
    names = (f"{stem}_{purpose}{n or ''}.{suffix}" for n in range(10**6))
    out = next(name for name in names if not os.path.lexists(name))
    return f"./{file}" if file.startswith("-") else redact(file), out


def _roles(table: Table) -> dict[str, list[str]]:
    roles: dict[str, list[str]] = {}
    for name, column in table.columns.items():
        role = column_role(name, column.attrs) or key(name)
        if role in ("lon", "lat", "x", "y", "time", "depth"):
            roles.setdefault(role, []).append(name + " (worked out)" * column.derived)
    return roles


def _is_label(table: Table, name: str) -> bool:
    """Whether a text file's column holds something other than numbers."""
    with suppress(InputError):
        return bool(np.isnan(table.numbers(name)).all())
    return True


def _table_lines(file: str, table: Table) -> Iterator[str]:
    roles = _roles(table)
    pair = next((pair for pair in (("lon", "lat"), ("x", "y")) if {*pair} <= {*roles}), ())
    positions = " and ".join(" or ".join(roles[role]) for role in pair)
    own = [name for name, column in table.columns.items() if not column.derived]
    flagged = [
        name
        for name, column in table.columns.items()
        if column.flags and not _is_label(table, name)
    ]
    yield from titled("Table", [f"{len(table):,} row{'s' * (len(table) != 1)}"])
    yield from titled("Positions", [positions or "none found; name them with --column"])
    yield from titled("Time", roles.get("time", []))
    yield from titled("Depth", roles.get("depth", []))
    yield from titled("Columns", [", ".join(_first(own, _MOST_FIELDS))])
    yield from titled("Flags", [f"for {', '.join(_first(flagged))}"] * bool(flagged))
    yield from titled("Try", _map_to_try(file, table, pair), wrap=False)
