"""High-order regridding, sampling and assimilation of fields on irregular regions.

The public names load on first use, so that importing plfe costs nothing.
"""

from importlib import import_module
from typing import Any

from plfe.errors import InputError, PlfeWarning
from plfe.import_hook import when_imported
from plfe.version import __version__

_HOMES = {
    "regrid": "plfe_pipeline.operations.regrid",
    "partition": "plfe_pipeline.operations.partition",
    "approximate": "plfe_pipeline.operations.approximate",
    "load": "plfe_pipeline.operations.approximation",
    "Domain": "plfe.geometry.domain",
    "write": "plfe_pipeline.io.writer",
    "verify": "plfe_pipeline.io.verification",
    "read_run": "plfe_pipeline.io.runs",
    "dashboard": "plfe_pipeline.dashboard.entry",
    "demo_ocean": "plfe_pipeline.operations.demo_ocean",
    "Matern": "plfe.reference.spectra",
    "Parameters": "plfe.reference.parameters",
    "open_dataset": "plfe_pipeline.io.datasets",
    "sample": "plfe_pipeline.operations.sample",
    "gradient": "plfe_pipeline.operations.gradient",
    "integrate": "plfe_pipeline.operations.integrate",
    "assimilate": "plfe_pipeline.operations.assimilation.assimilate",
    "observation_statistics": "plfe_pipeline.operations.assimilation.statistics",
}

__all__ = ["InputError", "PlfeWarning", "__version__", *_HOMES]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'plfe' has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(_HOMES[name]), name)
    return value


def __dir__() -> list[str]:
    return sorted(__all__)


when_imported("xarray", lambda: import_module("plfe_pipeline.operations.accessor"))
