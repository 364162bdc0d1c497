"""Checks of the options that the gridded operations share."""

import math
import os
from collections.abc import Hashable, Mapping, Sequence
from numbers import Integral, Real
from typing import Any

from plfe.errors import InputError
from plfe.reference.priors import Prior, PriorOption
from plfe_pipeline.cf.meshes.description import HEALPIX, shown_dims

MAX_EXTEND = 100


def whole_number(name: str, value: Any, low: int, high: float = math.inf) -> int:
    """The value as an int, if it is a whole number in range."""
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not whole or not low <= value <= high:
        bounds = f"from {low} to {high:,}" if high < math.inf else f"of at least {low}"
        raise InputError(f"{name} must be a whole number {bounds}, not {value!r}.")
    return int(value)


def checked_prior(prior: Any) -> PriorOption:
    """The option, which `Prior` refuses now if it is bad, and not later in a task."""
    return Prior(prior).option


def checked_columns(columns: Any) -> dict[str, Any]:
    if not isinstance(columns, Mapping | None):
        raise InputError(f"columns must be a mapping such as {{'time': 'date'}}, not {columns!r}.")
    return {str(name): column for name, column in (columns or {}).items()}


def checked_steps(resolution: Any) -> tuple[float, float]:
    """A resolution as (dx, dy)."""
    steps = _two(resolution) or (resolution, resolution)
    if not all(_is_number(step) and 0 < step < math.inf for step in steps):
        raise InputError(f"resolution must be a positive number or (dx, dy), not {resolution!r}.")
    return float(steps[0]), float(steps[1])


def checked_limits(limits: Any) -> tuple[float | None, float | None] | None:
    if limits is None:
        return None
    pair = _two(limits)
    if not pair or not all(end is None or (_is_number(end) and end == end) for end in pair):
        raise InputError(f"limits must be (low, high), each a number or None, not {limits!r}.")
    low, high = (None if end is None else float(end) for end in pair)
    if low is not None and high is not None and low > high:
        raise InputError(f"limits must be (low, high), and {low:g} is above {high:g}.")
    return None if low is None and high is None else (low, high)


def checked_chunks(
    chunks: Any, dims: Sequence[Hashable], horizontal: tuple[Hashable, Hashable]
) -> dict[Hashable, int] | None:
    """Chunk sizes by dimension, where -1 is all of it. A number or a pair is for y and x."""
    if chunks is None:
        return None
    if isinstance(chunks, str) and chunks == "auto":
        return {}
    if not isinstance(chunks, Mapping):
        chunks = dict(zip(horizontal, _two(chunks) or (chunks, chunks), strict=True))
    sizes = {}
    for dim, size in chunks.items():
        if dim not in dims:
            raise InputError(
                f"chunks names {dim!r}, and the result has the dimensions {shown_dims(dims)}."
            )
        if size is not None and not (isinstance(size, str) and size == "auto"):
            whole = isinstance(size, Integral) and size == -1
            sizes[dim] = -1 if whole else whole_number(f"chunks along {dim!r}", size, 1)
    return sizes


def _two(value: Any) -> tuple[Any, Any] | None:
    listed = isinstance(value, list | tuple) or getattr(value, "ndim", 0) == 1
    return (value[0], value[1]) if listed and len(value) == 2 else None


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def opened_mesh(mesh: Any) -> Any:
    """The option `mesh`, with the Dataset in place of a path."""
    if not isinstance(mesh, str | os.PathLike) or mesh in HEALPIX:
        return mesh
    if str(mesh).lower().startswith("healpix") and not os.path.exists(mesh):
        raise InputError(f"mesh={mesh!r} is no file. HEALPix is {' or '.join(map(repr, HEALPIX))}.")
    from plfe_pipeline.io.read.datasets import open_dataset

    return open_dataset(mesh)
