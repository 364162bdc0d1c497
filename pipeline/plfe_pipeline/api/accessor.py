"""`ds.plfe` and `da.plfe`. Importing plfe and xarray, in either order, registers them."""

from types import MethodType
from typing import Any

import xarray as xr

import plfe


class _Method:
    """The public function of the same name, loaded on use and bound to the xarray object."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, accessor: "Accessor | None", owner: type) -> Any:
        function = getattr(plfe, self._name)
        return function if accessor is None else MethodType(function, accessor._obj)


@xr.register_dataset_accessor("plfe")
@xr.register_dataarray_accessor("plfe")
class Accessor:
    """plfe's operations as methods: `ds.plfe.regrid(refine=4)` is `plfe.regrid(ds, refine=4)`."""

    regrid = _Method()
    sample = _Method()
    gradient = _Method()
    integrate = _Method()
    partition = _Method()
    assimilate = _Method()
    write = _Method()
    dashboard = _Method()

    def __init__(self, obj: xr.Dataset | xr.DataArray) -> None:
        self._obj = obj
