"""Small aids for operations that plan their own tiles."""

from collections.abc import Sequence
from typing import Any

from plfe_pipeline.engine.graph.chunk_plan import Shared


def slice_steps(shape: Sequence[int], most: int) -> list[int]:
    """Chunk sizes that hold at most `most` slices, and fill the inner dimensions first."""
    steps = []
    for size in reversed(shape):
        steps.append(max(min(size, most), 1))
        most //= max(size, 1)
    return steps[::-1]


def shared_with(shared: Shared, extra: Any) -> Shared:
    """The pair of a shared value and `extra`, as one key that each worker fetches once."""
    return Shared(_paired, (shared.function, shared.args, extra))


def _paired(function: Any, args: tuple[Any, ...], extra: Any) -> tuple[Any, Any]:
    return function(*args), extra


def chosen_sizes(
    given: Sequence[int | None], usual: Sequence[int], sizes: Sequence[int]
) -> list[int]:
    """The sizes of chunks: those that are asked for, and otherwise the usual ones."""
    choices = zip(given, usual, sizes, strict=True)
    return [max(size if own == -1 else min(own or other, size), 1) for own, other, size in choices]
