"""Submitting graphs that hold the caller's own data."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def sending_data() -> Iterator[None]:
    """Silence Dask's advice on large graphs: a field or a table in memory has to travel."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        yield
