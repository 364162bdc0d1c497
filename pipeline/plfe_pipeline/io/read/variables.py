"""The variables that `--var` asks for, with whatever describes them."""

from collections.abc import Hashable, Sequence

import xarray as xr

from plfe.errors import InputError
from plfe_pipeline.cf.meshes.search import geometry_names
from plfe_pipeline.cf.models import model_of
from plfe_pipeline.cf.positions.search import is_position
from plfe_pipeline.cf.positions.staggering import is_topology, staggered_dims
from plfe_pipeline.cf.references import ASKED_FOR, referenced


def select_variables(dataset: xr.Dataset, names: Sequence[str]) -> xr.Dataset:
    """Keep the named variables, with the bounds and measures of their cells. No names keep all.

    The constants of a vertical formula are kept if its maps, such as surface pressure, are.
    """
    if not names:
        return dataset
    for name in names:
        if name not in dataset.data_vars:
            known = ", ".join(map(str, dataset.data_vars)) or "none"
            where = dataset.encoding.get("source", "The input")
            raise InputError(f"{where} has no variable {name!r}. Its variables are: {known}.")
    keep: dict[Hashable, None] = dict.fromkeys(names)
    for variable in dataset[list(keep)].variables.values():
        for attribute in ("bounds", "climatology", "cell_measures", "grid_mapping"):
            keep.update({name: None for name in referenced(variable, attribute) if name in dataset})
    for variable in dataset[list(keep)].variables.values():
        terms = [name for name in referenced(variable, "formula_terms") if name in dataset]
        maps = [name for name in terms if not {*dataset[name].dims} <= {*variable.dims}]
        if all(name in keep or name in dataset.coords for name in maps):
            keep.update(dict.fromkeys(terms))
    keep.update(dict.fromkeys(geometry_names(dataset)))
    selected = dataset[list(keep)].copy()
    for name in names:
        selected.variables[name].encoding[ASKED_FOR] = True
    return selected.assign_coords(_support(dataset, selected))


def _support(dataset: xr.Dataset, selected: xr.Dataset) -> dict[Hashable, xr.Variable]:
    """The model's masks and angles that the selected fields need, and their centres' positions."""
    model = model_of(dataset)
    staggers = staggered_dims(dataset, model)
    dims = {*selected.dims, *(staggers[dim].centre for dim in selected.dims if dim in staggers)}
    centred = dims != {*selected.dims}
    return {
        name: variable
        for name, variable in dataset.variables.items()
        if name not in selected.variables
        and {*variable.dims[-2:]} <= dims
        and (
            name in model.supporting
            or (is_position(name, variable) and (centred or variable.ndim == 3))
            or (centred and (name in dims or is_topology(variable)))
        )
    }
