"""Which of an object's pairs of positions each field is on."""

from collections.abc import Hashable
from typing import Any

import xarray as xr

from plfe.errors import InputError
from plfe_pipeline.cf.layout import Labelled
from plfe_pipeline.cf.models import Model, point_of_position
from plfe_pipeline.cf.names import meaning_of
from plfe_pipeline.cf.positions.candidates import (
    HOW_TO_NAME,
    PositionPair,
    covers,
    lies_on,
    listing,
)


def best_pair(
    obj: Labelled,
    pairs: list[PositionPair],
    model: Model,
    name: Hashable,
    field: xr.Variable | None,
) -> PositionPair | None:
    """The pair that says most about where a field's nodes are, or with no field the object's."""
    pairs = [pair for pair in pairs if field is None or covers(field, pair.x, pair.y)]
    if len(pairs) < 2:
        return pairs[0] if pairs else None
    point = "centre" if field is None else model.point_of(name, field.dims)

    def rank(pair: PositionPair) -> tuple[Any, ...]:
        meanings = [meaning for c in pair[:2] if (meaning := meaning_of(c.name, c.attrs))]
        return (
            len({meaning.kind for meaning in meanings}) > 1,
            pair.kind == "plane",
            pair.x.ndim,
            field is not None and not lies_on(field, pair.x, pair.y),
            point is not None and (point_of_position(pair.x.name) or "centre") != point,
            -sum(meaning.declared for meaning in meanings),
            -sum(name in obj.dims for name in pair.names),
            -sum(name in obj.coords for name in pair.names),
            -sum(meaning_of(name) is not None for name in pair.names),
        )

    best, *others = sorted(pairs, key=rank)
    rivals = [pair for pair in others if rank(pair) == rank(best) and not _same_nodes(pair, best)]
    if rivals:
        grids = ", ".join(f"({pair.x.name}, {pair.y.name})" for pair in (best, *rivals))
        whose = "" if name is None else f" {listing([name])}"
        raise InputError(
            f"There are several horizontal grids that fit{whose}: {grids}. {HOW_TO_NAME}"
        )
    return best


def _same_nodes(first: PositionPair, second: PositionPair) -> bool:
    """Whether one is a copy of the other under other names."""
    return all(
        a.dims == b.dims and a.variable.equals(b.variable)
        for a, b in zip(first[:2], second[:2], strict=True)
    )
