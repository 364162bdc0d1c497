"""Tables from objects in memory: a DataFrame, a Dataset or a mapping of columns."""

from collections.abc import Collection, Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from plfe.errors import InputError
from plfe_pipeline.cf.references import referenced
from plfe_pipeline.io.tables.column_names import key, role
from plfe_pipeline.io.tables.positions import column_role
from plfe_pipeline.io.tables.profiles import CAUTION, as_cf_profiles
from plfe_pipeline.io.tables.quality_flags import QualityFlags, bad_codes
from plfe_pipeline.io.tables.table import Column, Table


def from_frame(frame: pd.DataFrame) -> Table:
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    series = [*((name, frame.index.get_level_values(name)) for name in levels), *frame.items()]
    columns = {str(name): Column(_plain(values)) for name, values in series}
    repeated = frozenset(map(str, frame.columns[frame.columns.duplicated()]))
    return Table(columns, (len(frame),), repeated=repeated)


def _plain(values: Any) -> Any:
    """Turn the pandas types that NumPy would make objects of into numbers and UTC times."""
    dtype = getattr(values, "dtype", None)
    if isinstance(dtype, pd.DatetimeTZDtype):
        return pd.DatetimeIndex(values).tz_convert(None)
    if isinstance(dtype, pd.api.extensions.ExtensionDtype) and dtype.kind in "iuf":
        return values.to_numpy(np.float64, na_value=np.nan)
    if isinstance(values, np.ma.MaskedArray) and values.dtype.kind in "iuf":
        return np.ma.filled(values.astype(np.float64), np.nan)
    return values


def from_mapping(source: Mapping[Any, Any]) -> Table:
    try:
        arrays = {str(name): np.asarray(_plain(values)) for name, values in source.items()}
    except ValueError as error:
        raise InputError(f"A column of the table is not an array: {error}") from None
    try:
        shape = np.broadcast_shapes(*(array.shape for array in arrays.values()))
    except ValueError:
        shapes = ", ".join(f"{name} {array.shape}" for name, array in arrays.items())
        raise InputError(f"The table's columns differ in length: {shapes}.") from None
    columns = {
        name: Column(a, getattr(source.get(name), "attrs", {})) for name, a in arrays.items()
    }
    return Table(columns, shape)


def from_dataset(dataset: xr.Dataset, expect: Collection[str], label: str) -> Table:
    given, dataset = set(dataset.variables), as_cf_profiles(dataset)
    bounds = {name for v in dataset.variables.values() for name in referenced(v, "bounds")}
    variables = {str(name): v for name, v in dataset.variables.items() if name not in bounds}
    wanted = {key(name) for name in expect}
    variables = _with_one_track(variables, wanted, label)
    dims = _row_dims(dataset, variables, wanted, label)
    variables = {name: v for name, v in variables.items() if set(v.dims) <= set(dims)}
    columns = {}
    for name, variable in variables.items():
        judges = [
            other for other in referenced(variable, "ancillary_variables") if other in variables
        ]
        flags = [QualityFlags(other, bad_codes(variables[other].attrs)) for other in judges]
        attrs = dict(variable.attrs)
        columns[name] = Column(
            _Aligned(variable, dims),
            attrs,
            tuple(each for each in flags if each.bad),
            derived=name not in given,
            caution=attrs.pop(CAUTION, ""),
        )
    return Table(columns, tuple(dataset.sizes[dim] for dim in dims), label)


def _with_one_track(
    variables: dict[str, xr.Variable], wanted: set[str], label: str
) -> dict[str, xr.Variable]:
    """Of positions at several rates, such as an altimeter's 1 and 20 Hz, those that are meant."""
    tracks: dict[frozenset[Hashable], dict[str, str]] = {}
    for name, variable in variables.items():
        if (kind := column_role(name, variable.attrs)) in ("lon", "lat"):
            tracks.setdefault(frozenset(variable.dims), {})[name] = kind
    tracks = {dims: names for dims, names in tracks.items() if len(set(names.values())) == 2}
    if len(tracks) < 2:
        return variables
    # The rate is that of what is asked for by a name of its own, or else of the plain lon and lat.
    asked = [v for name, v in variables.items() if key(name) in wanted and not role(name)]
    widest = set(max(asked, key=lambda v: v.size).dims) if asked else set()
    meant = sorted((dims for dims in tracks if dims and dims <= widest), key=len)[-1:]
    meant = meant or [dims for dims, names in tracks.items() if all(map(role, names))]
    if len(meant) != 1:
        pairs = " or ".join(" and ".join(names) for names in tracks.values())
        raise InputError(
            f"{label} has positions at several rates: {pairs}. Choose with columns= (--column)."
        )
    others = {name for dims, names in tracks.items() if dims != meant[0] for name in names}
    return {name: variable for name, variable in variables.items() if name not in others}


def _row_dims(
    dataset: xr.Dataset, variables: Mapping[str, xr.Variable], wanted: set[str], label: str
) -> tuple[Hashable, ...]:
    """The dimensions of the positions, and of the wanted variables that lie along them."""
    roles = {name: column_role(name, variable.attrs) for name, variable in variables.items()}
    placed = [name for name in variables if roles[name] in ("lon", "lat")]
    placed = placed or [name for name in variables if roles[name] or key(name) in wanted]
    along = {dim for name in placed for dim in variables[name].dims}
    chosen = [
        variable
        for name, variable in variables.items()
        if name in placed or (key(name) in wanted and (not along or along & set(variable.dims)))
    ]
    widest = max(chosen or variables.values(), key=lambda v: v.ndim, default=xr.Variable((), 0))
    if not along <= set(widest.dims):
        raise InputError(
            f"In {label}, {' and '.join(placed)} lie along different dimensions, as on a grid. "
            "Put points along one dimension, or use regrid with like= for a grid."
        )
    return widest.dims


class _Aligned:
    """A variable that is read, and lined up with the rows, when NumPy first asks for it."""

    def __init__(self, variable: xr.Variable, dims: tuple[Hashable, ...]) -> None:
        self.variable, self.dims = variable.to_base_variable(), dims

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        self.variable = self.variable.compute(scheduler="synchronous")
        return self.variable.set_dims(self.dims).to_numpy()
