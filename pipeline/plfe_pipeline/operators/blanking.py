"""Blanking the part of a result that is on the target's land or outside a domain."""

from collections.abc import Hashable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from plfe_pipeline.engine.graph.provenance import determined_by
from plfe_pipeline.engine.graph.tabulation import warn_from_task


def blanked(result: Any, blank: Any, wet: Any, inside: Any, name: Hashable = None) -> Any:
    """Keep what is both `wet` and `inside`. With a `name`, warn of wet targets that are empty."""
    masks = [mask for mask in (wet, inside) if mask is not None]
    if not masks:
        return result
    name = None if wet is None else name
    if isinstance(result, np.ndarray):
        return _blank(blank, name, True, result, *map(np.asarray, masks))
    import dask.array as da

    sources = [result, *masks]
    for position, mask in enumerate(masks):
        along = zip(mask.shape, result.chunks[-mask.ndim :], strict=True)
        chunks = tuple(sizes if size > 1 else (1,) for size, sizes in along)
        masks[position] = (
            da.asarray(mask).rechunk(chunks)
            if hasattr(mask, "chunks")
            else da.from_array(mask, chunks)
        )
    kept = da.map_blocks(partial(_blank, blank, name, False), result, *masks, meta=result._meta)
    return determined_by(kept, sources, ("blanked", blank))


def _blank(
    blank: Any, name: Hashable, whole: bool, values: NDArray[Any], *masks: Any
) -> NDArray[Any]:
    keep = masks[0] & masks[-1]
    if name is not None and values.dtype.kind in "iufcmM":
        empty = values == blank if values.dtype.kind in "iu" else ~np.isfinite(values)
        if count := np.count_nonzero(empty & keep):
            # A chunk does not know the total, and one wording shows the warning only once.
            warn_from_task(
                f"{f'{count:,}' if whole else 'Some'} targets of {name!r} are wet in target_mask "
                "but have no wet source node nearby, and are empty. Fill them with extend."
            )
    values = values if whole else values.copy()
    np.copyto(values, blank, where=~keep, casting="unsafe")
    return values
