"""Says what determines a lazy array's values, where Dask's name for it follows the chunks too.

Chunks follow the memory limit and the workers, and a run must resume when those change.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Provenance:
    """The function of a layer that changes nothing. `sources` name other layers."""

    token: str
    sources: tuple[str, ...]

    def __call__(self, block: Any) -> Any:
        return block


def determined_by(array: Any, sources: Sequence[Any], identity: Any) -> Any:
    """`array`, marked as determined by `sources` and `identity`, however each is chunked."""
    if isinstance(array, np.ndarray):
        return array
    import dask.array as da

    from plfe_pipeline.engine.graph.tokens import stable_token

    in_memory = [None if isinstance(source, da.Array) else source for source in sources]
    if (token := stable_token(identity, in_memory)) is None:
        return array
    axes = tuple(range(array.ndim))
    provenance = Provenance(
        token, tuple(source.name for source in sources if isinstance(source, da.Array))
    )
    return da.blockwise(
        provenance,
        axes,
        array,
        axes,
        token="provenance",
        meta=np.empty((0,) * array.ndim, array.dtype),
    )
