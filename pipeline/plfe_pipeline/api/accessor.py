"""`ds.plfe` and `da.plfe`. Importing plfe and xarray, in either order, registers them."""

from collections.abc import Callable
from types import MethodType
from typing import Any, Concatenate, Generic, ParamSpec, TypeVar

import xarray as xr

import plfe

Options = ParamSpec("Options")
Result = TypeVar("Result")


class _Method(Generic[Options, Result]):
    """A public function, loaded on use and bound to the xarray object."""

    def __init__(self, load: Callable[[], Callable[Concatenate[Any, Options], Result]]) -> None:
        self._load = load

    def __get__(self, accessor: "Accessor | None", owner: type) -> Callable[Options, Result]:
        function: Any = self._load()
        return function if accessor is None else MethodType(function, accessor._obj)


class Accessor:
    """plfe's operations as methods: `ds.plfe.regrid(refine=4)` is `plfe.regrid(ds, refine=4)`.

    A notebook completes `ds.plfe` and shows its signatures. xarray tells a type checker nothing of
    accessors, so for one of those write `plfe.Accessor(ds)`, which is the same thing.

    Parameters
    ----------
    obj
        The Dataset or DataArray that each method takes as its first argument.

    Examples
    --------
    >>> import plfe
    >>> ocean = plfe.demo_ocean((30, 40))
    >>> ocean.ssh.plfe.regrid(refine=2).shape
    (59, 79)
    >>> plfe.Accessor(ocean.ssh).regrid(refine=2).shape
    (59, 79)
    """

    regrid = _Method(lambda: plfe.regrid)
    sample = _Method(lambda: plfe.sample)
    gradient = _Method(lambda: plfe.gradient)
    integrate = _Method(lambda: plfe.integrate)
    partition = _Method(lambda: plfe.partition)
    assimilate = _Method(lambda: plfe.assimilate)
    grid = _Method(lambda: plfe.grid)
    write = _Method(lambda: plfe.write)
    dashboard = _Method(lambda: plfe.dashboard)

    def __init__(self, obj: xr.Dataset | xr.DataArray) -> None:
        self._obj = obj


xr.register_dataset_accessor("plfe")(Accessor)
xr.register_dataarray_accessor("plfe")(Accessor)
