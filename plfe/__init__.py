"""High-order regridding, sampling and assimilation of fields on irregular regions.

The public names load on first use, so that importing plfe costs nothing.
"""

from importlib import import_module
from typing import Any

from plfe.errors import InputError, PlfeWarning
from plfe.import_hook import when_imported
from plfe.version import __version__

_HOMES = {
    "regrid": "plfe_pipeline.api.regrid",
    "partition": "plfe_pipeline.api.partition",
    "approximate": "plfe_pipeline.api.approximate",
    "load": "plfe_pipeline.operators.functions.approximation",
    "Domain": "plfe.geometry.domain",
    "write": "plfe_pipeline.io.write.writer",
    "verify": "plfe_pipeline.io.verification",
    "read_run": "plfe_pipeline.io.resume.runs",
    "dashboard": "plfe_pipeline.dashboard.entry",
    "demo_ocean": "plfe_pipeline.api.demo_ocean",
    "Matern": "plfe.reference.spectra",
    "Parameters": "plfe.reference.parameters",
    "open_dataset": "plfe_pipeline.io.read.datasets",
    "sample": "plfe_pipeline.api.sample",
    "gradient": "plfe_pipeline.api.gradient",
    "integrate": "plfe_pipeline.api.integrate",
    "assimilate": "plfe_pipeline.api.assimilate",
    "observation_statistics": "plfe_pipeline.operators.assimilation.statistics",
}

__all__ = ["InputError", "PlfeWarning", "__version__", *_HOMES]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'plfe' has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(_HOMES[name]), name)
    return value


def __dir__() -> list[str]:
    return sorted(__all__)


when_imported("xarray", lambda: import_module("plfe_pipeline.api.accessor"))
