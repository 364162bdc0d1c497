"""The CF attributes by which one variable names others."""

import re
from collections.abc import Collection, Hashable
from typing import Any

import xarray as xr

# In the encoding of a variable that the user has asked for by name.
ASKED_FOR = "plfe_asked_for"
KEYS = (
    "ancillary_variables",
    "bounds",
    "cell_measures",
    "climatology",
    "coordinates",
    "formula_terms",
    "grid_mapping",
)


def referenced(variable: Any, key: str) -> list[str]:
    """The variables that an attribute names. xarray may have moved it to the encoding."""
    if not (text := variable.attrs.get(key, variable.encoding.get(key))):
        return []
    if key == "grid_mapping":
        return list(grid_mappings(variable))
    return re.sub(r"[^\s:]+\s*:", " ", str(text)).split()  # "area: name" names one variable.


def grid_mappings(variable: Any) -> dict[str, list[str]]:
    """A variable's grid mappings, each with the coordinates that "crs: x y" gives it, if any."""
    text = variable.attrs.get("grid_mapping", variable.encoding.get("grid_mapping")) or ""
    plain, *parts = re.split(r"([^\s:]+)\s*:", str(text))
    extended = zip(parts[::2], map(str.split, parts[1::2]), strict=True)
    return {name: [] for name in plain.split()} | dict(extended)


def drop_dangling(dataset: xr.Dataset, changed: Collection[Hashable] = ()) -> None:
    """Remove, in place, each mention of a variable that is absent or that has `changed` meaning."""
    present = dataset.variables.keys() - changed
    external, measures = str(dataset.attrs.get("external_variables", "")).split(), set()
    for variable in dataset.variables.values():
        for key in KEYS:
            if key in variable.attrs or key in variable.encoding:
                _mend(variable, key, {*present, *external} if key == "cell_measures" else present)
        measures.update(referenced(variable, "cell_measures"))
    if still := [name for name in external if name in measures - present]:
        dataset.attrs["external_variables"] = " ".join(still)
    else:
        dataset.attrs.pop("external_variables", None)


def terms_as_variables(source: Any) -> Any:
    """A Dataset in which the fields of a vertical formula, such as orography, are variables."""
    if not isinstance(source, xr.Dataset):
        return source
    coords = source.coords.variables
    levels = [coord for coord in coords.values() if coord.ndim < 2]
    terms = {name for coord in levels for name in referenced(coord, "formula_terms")}
    fields = [name for name, coord in coords.items() if name in terms and coord.ndim > 1]
    return source.reset_coords(fields) if fields else source


def _mend(variable: xr.Variable, key: str, present: Collection[Hashable]) -> None:
    home = variable.attrs if key in variable.attrs else variable.encoding
    names = referenced(variable, key)
    if key == "grid_mapping":
        entries = [
            (f"{name}: {' '.join(coords)}" if coords else name, [name, *coords])
            for name, coords in grid_mappings(variable).items()
        ]
    elif key == "cell_measures":
        pairs = re.findall(r"([^\s:]+)\s*:\s*(\S+)", str(home[key]))
        entries = [(f"{measure}: {name}", [name]) for measure, name in pairs]
    elif key == "formula_terms":  # A term that is left out would count as zero.
        entries = [(home[key], names)]
    else:
        entries = [(name, [name]) for name in names]
    kept = [text for text, needs in entries if all(name in present for name in needs)]
    if len(kept) == len(entries):
        return
    if not kept and key == "grid_mapping" and len(names) == 1 and names[0] in present:
        kept = names  # Only its coordinates were renamed.
    variable.attrs.pop(key, None)
    variable.encoding.pop(key, None)
    if kept:
        home[key] = " ".join(kept)
    elif key == "formula_terms":
        variable.attrs.pop("computed_standard_name", None)
