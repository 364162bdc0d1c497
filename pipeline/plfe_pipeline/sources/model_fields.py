"""A model's own land masks and grid angles, each brought to the nodes of a variable."""

import re
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from plfe.arrays import Floats
from plfe.errors import InputError
from plfe_pipeline.cf.layout import Labelled, Layout, variables_of
from plfe_pipeline.cf.models import UNKNOWN, Model, Point, model_of, point_of_position
from plfe_pipeline.cf.positions.between import interpolated
from plfe_pipeline.cf.positions.staggering import Stagger
from plfe_pipeline.sources.masks import named_mask

_VERTICAL = re.compile(r"depth.*|.*lev(el)?s?|[zk](_.*|[luip]\d?)?|s_(rho|w)", re.IGNORECASE)
# How far each point is from the centre along y and x, in models whose grids share their dimensions.
_SHIFTS = {"centre": (0, 0), "u": (0, 0.5), "v": (0.5, 0), "corner": (0.5, 0.5)}


@dataclass(frozen=True, eq=False)
class ModelFields:
    """Looks in the user's object, and in the option `mask`, for what goes with a variable."""

    given: Labelled
    model: Model
    staggers: dict[Hashable, Stagger]
    option: Any

    def mask(self, array: xr.DataArray, layout: Layout) -> tuple[Any, str]:
        """Where a variable's nodes are wet, or None, and what says so."""
        if self.option is False:
            return None, ""
        if isinstance(self.option, xr.Dataset):
            return self._from_file(array, layout, self.option)
        if self.option is not None:
            mask = named_mask("mask", self.option, self.given)
            moved = self._moved(mask, layout) if isinstance(mask, xr.DataArray) else mask
            return moved, str(getattr(mask, "name", None) or "the given mask")
        if array.name in self.model.mask_names:
            return None, ""
        return self._of_model(array, layout, self.given, self.model) or (None, "")

    def _from_file(self, array: xr.DataArray, layout: Layout, file: xr.Dataset) -> tuple[Any, str]:
        model = model_of(file)
        if found := self._of_model(array, layout, file, self.model if model is UNKNOWN else model):
            return found
        names = [name for name, each in file.data_vars.items() if each.ndim > 1]
        if len(names) != 1:
            raise InputError(
                f"plfe cannot tell which of {', '.join(map(str, names)) or 'no variables'} is the "
                f"land mask of {array.name}. Name one, as in --mask FILE:NAME."
            )
        return self._moved(file[names[0]], layout), str(names[0])

    def _of_model(
        self, array: xr.DataArray, layout: Layout, holder: Labelled, model: Model
    ) -> tuple[xr.DataArray, str] | None:
        """The mask in `holder` for the variable's own point, or else one from the centres'."""
        point, there = self._point(array, layout, model), variables_of(holder)
        points: tuple[Point, ...] = (point, "centre")
        for own, name in ((p, n) for p in points for n in model.masks.get(p, ()) if n in there):
            mask = holder[name] if holder is self.given else self._adopted(holder[name], layout)
            mask = mask == 0 if name in model.dry else mask
            if own != point and {*layout.dims} <= {*mask.dims}:
                # A model with no mask for corners has its u points there.
                shifts = _SHIFTS[point if "corner" in model.masks else "corner"]
                along = zip(layout.dims, layout.shape, shifts, strict=True)
                mask = _wet_around(mask, {d: Stagger(d, np.arange(n) + s) for d, n, s in along})
            mask = self._moved(mask, layout)
            if {*layout.dims} <= {*mask.dims}:
                return _on_levels(mask, array, layout), name
        return None

    def _point(self, array: xr.DataArray, layout: Layout, model: Model) -> Point:
        if layout.mesh:
            return "centre"
        if all(dim in self.staggers and self.staggers[dim].indices[0] for dim in layout.dims):
            return "corner"
        named = None if layout.derived else point_of_position(layout.x.name)
        return named or model.point_of(array.name, array.dims) or "centre"

    def _adopted(self, mask: xr.DataArray, layout: Layout) -> xr.DataArray:
        """Another file's mask, whose last two dimensions may have other names or labels."""
        horizontal = mask.dims[-2:]
        levels = {dim: mask[dim].variable for dim in mask.dims[:-2] if dim in mask.coords}
        dims = horizontal if {*horizontal} <= {*self.given.dims} else layout.dims
        adopted = xr.DataArray(mask.data, levels, (*mask.dims[:-2], *dims), mask.name, mask.attrs)
        adopted.encoding = mask.encoding
        return adopted

    def _moved(self, mask: xr.DataArray, layout: Layout) -> xr.DataArray:
        """A mask of the cells' centres, on a staggered grid's nodes."""
        staggers = {
            d: self.staggers[d] for d in layout.dims if d in self.staggers and d not in mask.dims
        }
        usable = staggers and all(stagger.centre in mask.dims for stagger in staggers.values())
        return _wet_around(mask, staggers) if usable else mask

    def rotation(self, layout: Layout, layouts: list[Layout]) -> Floats | None:
        """The model's cosine and sine of the angle from east to x, (rows, columns, 2), if any."""
        variables = variables_of(self.given)
        for names in (names for names in self.model.rotations if {*names} <= variables.keys()):
            angle = variables[names[0]]
            staggers = [
                self.staggers.get(dim) if dim not in angle.dims else None for dim in layout.dims
            ]
            dims = [s.centre if s else dim for s, dim in zip(staggers, layout.dims, strict=True)]
            home = next((each for each in layouts if each.holds(names[0], angle)), None)
            if not {*dims} <= {*angle.dims} or (home is not layout and not any(staggers)):
                continue
            first = {dim: 0 for dim in angle.dims if dim not in dims}
            parts = [variables[name].isel(first).transpose(*dims).values for name in names]
            parts = parts if len(parts) == 2 else [np.cos(parts[0]), np.sin(parts[0])]
            ty, tx = (
                s.indices if s else np.arange(n)
                for s, n in zip(staggers, layout.shape, strict=True)
            )
            return interpolated(np.stack(parts, -1).astype(float), ty[:, None], tx)
        return None


def _wet_around(mask: xr.DataArray, staggers: dict[Hashable, Stagger]) -> xr.DataArray:
    """Wet where the cells on both sides are."""
    wet = (mask.variable > 0.5 if mask.dtype.kind != "b" else mask.variable).to_base_variable()
    for dim, (centre, t) in staggers.items():
        before, after = (
            wet.isel({centre: xr.Variable(dim, end(t).clip(0, wet.sizes[centre] - 1).astype(int))})
            for end in (np.floor, np.ceil)
        )
        wet = before & after
    coords = {
        dim: mask.coords[dim].variable
        for dim in wet.dims
        if dim in mask.coords and dim not in staggers
    }
    return xr.DataArray(wet, coords, name=mask.name)


def _on_levels(mask: xr.DataArray, array: xr.DataArray, layout: Layout) -> xr.DataArray:
    """The mask at a variable's own levels, whatever they are called, or else at the surface."""
    levels = [n for n, c in array.coords.items() if c.ndim == 0 and _is_vertical(n, c.attrs)]
    levels = [
        d for d in array.dims if d not in layout.dims and _is_vertical(d, array[d].attrs)
    ] or levels
    for dim in [dim for dim in mask.dims if dim not in layout.dims]:
        if not _is_vertical(dim, mask[dim].attrs):
            whole = mask.sizes[dim] == array.sizes.get(dim)
            mask = (
                mask.drop_vars([dim], errors="ignore") if whole else mask.isel({dim: 0}, drop=True)
            )
        elif not levels:
            mask = mask.isel({dim: 0}, drop=True)
        else:
            own = array[levels[0]]
            index = _level_indices(mask, dim, own, levels[0] in array.coords)
            mask = mask.drop_vars([dim], errors="ignore")
            mask = xr.DataArray(
                mask.variable.isel({dim: xr.Variable(own.dims, index)}), name=mask.name
            )
    return mask


def _level_indices(mask: xr.DataArray, dim: Hashable, own: xr.DataArray, labelled: bool) -> Any:
    if own.size == mask.sizes[dim] and own.ndim:
        return np.arange(own.size)
    if not (labelled and dim in mask.coords):
        raise InputError(
            f"{mask.name} has {mask.sizes[dim]} levels and the field has {own.size}, with no "
            "depths to match them by. Select the same levels of both."
        )
    return np.abs(np.abs(own.values)[..., None] - np.abs(mask[dim].values)).argmin(-1)


def _is_vertical(name: Hashable, attrs: Any) -> bool:
    return bool(_VERTICAL.fullmatch(str(name)) or attrs.get("axis") == "Z" or "positive" in attrs)
