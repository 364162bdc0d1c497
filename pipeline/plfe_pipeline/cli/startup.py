"""A quick start for a process that runs one command, since imports are most of a small job.

None of it can be undone, so a command that is called from another program goes without.
This is the one module of the command line that reaches into other libraries, and
tests/cli/test_startup_internals.py fails if they change under it.
"""

import atexit
import gc
import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from importlib import import_module

import click

OWN_PROCESS = object()
"""The `obj` of click's context when the command is all that the process does."""

_READ_PARQUET = ("sample", "assimilate")
_RUN_USER_CODE = ("approximate",)


def claim_process() -> None:
    """Set the interpreter up for one short run. Call this before NumPy is imported."""
    # Tasks use one BLAS thread each, and starting a pool of them would only slow the imports.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Searching the imports for garbage, as they load and again at exit, is a fifth of a small job.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)


def import_libraries(on_cluster: bool) -> None:
    """Import what every computing command needs, and as little else as is safe."""
    context = click.get_current_context(silent=True)
    if context is None or context.obj is not OWN_PROCESS:
        return
    command = context.command.name
    with _uncollected():
        if not on_cluster and command not in _RUN_USER_CODE:
            _import_lean(arrow=command in _READ_PARQUET)
        for library in ("xarray", "dask.array"):
            import_module(library)
        if command not in _RUN_USER_CODE:
            # xarray imports Pint once, to learn its array type. No array here is Pint's.
            with _as_if_absent(("pint",)):
                import_module("xarray").Variable((), 0.0).to_numpy()
        if command == "dashboard":
            # HoloViews wants matplotlib only for its colour maps. A missing extra is told later.
            with _as_if_absent(("matplotlib",)), suppress(ImportError):
                import_module("holoviews.plotting.bokeh")


def _import_lean(arrow: bool) -> None:
    """pandas and Dask import optional packages, if they find them, for features unused here."""
    with _as_if_absent(() if arrow else ("pyarrow",)):
        import_module("pandas")
    with _as_if_absent(("jinja2", "scipy")), _dask_docstrings_left_short():
        import_module("dask.array")
    # Dask and xarray import this at many points, only to find that there is no cluster.
    sys.modules.setdefault("distributed", None)  # type: ignore[arg-type]


@contextmanager
def _uncollected() -> Iterator[None]:
    """Keep all that exists by the end of the block out of every search for garbage."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


@contextmanager
def _as_if_absent(packages: Iterable[str]) -> Iterator[None]:
    """Within the block, importing one of these fails as if it were not installed."""
    hidden = [name for name in packages if name not in sys.modules]
    sys.modules.update(dict.fromkeys(hidden))  # type: ignore[arg-type]
    try:
        yield
    finally:
        for name in hidden:
            del sys.modules[name]


@contextmanager
def _dask_docstrings_left_short() -> Iterator[None]:
    """Dask spends half its import on copying NumPy's docstrings, with a private function."""
    utils = vars(import_module("dask.utils"))
    if copier := utils.get("_derived_from"):
        utils["_derived_from"] = lambda *_, extra="", **__: extra
    try:
        yield
    finally:
        if copier:
            utils["_derived_from"] = copier
