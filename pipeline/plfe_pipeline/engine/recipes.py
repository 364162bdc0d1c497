"""Says what determines a lazy array's values, where Dask's name for it follows the chunks too.

Chunks follow the memory limit and the workers, and a run must resume when those change.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Recipe:
    """The function of a layer that changes nothing. `source` names another layer."""

    token: str
    source: str

    def __call__(self, block: Any) -> Any:
        return block


def with_recipe(array: Any, source: Any, identity: Any) -> Any:
    """`array`, marked as determined by `source` and `identity`, however either is chunked."""
    if isinstance(array, np.ndarray) or isinstance(source, np.ndarray):
        return array
    import dask.array as da

    from plfe_pipeline.engine.fingerprint import stable_token

    if (token := stable_token(identity)) is None:
        return array
    axes = tuple(range(array.ndim))
    recipe = Recipe(token, source.name)
    return da.blockwise(recipe, axes, array, axes, token="recipe", meta=array._meta)
