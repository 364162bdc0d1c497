"""High-order regridding, sampling and assimilation of fields on irregular regions.

The public names load on first use, so that importing plfe costs nothing. Editors and type checkers
read the imports below instead, and a test holds the two lists to each other.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from plfe.errors import InputError as InputError
from plfe.errors import PlfeWarning as PlfeWarning
from plfe.import_hook import when_imported
from plfe.version import __version__ as __version__

if TYPE_CHECKING:
    from plfe.assimilation.covariance import Covariance as Covariance
    from plfe.geometry.domain import Domain as Domain
    from plfe.reference.parameters import Parameters as Parameters
    from plfe.reference.spectra import Matern as Matern
    from plfe_pipeline.api.accessor import Accessor as Accessor
    from plfe_pipeline.api.approximate import approximate as approximate
    from plfe_pipeline.api.assimilate import assimilate as assimilate
    from plfe_pipeline.api.demo_ocean import demo_ocean as demo_ocean
    from plfe_pipeline.api.fit_covariance import fit_covariance as fit_covariance
    from plfe_pipeline.api.gradient import gradient as gradient
    from plfe_pipeline.api.grid import grid as grid
    from plfe_pipeline.api.integrate import integrate as integrate
    from plfe_pipeline.api.load import load as load
    from plfe_pipeline.api.partition import partition as partition
    from plfe_pipeline.api.regrid import regrid as regrid
    from plfe_pipeline.api.regridder import Regridder as Regridder
    from plfe_pipeline.api.sample import sample as sample
    from plfe_pipeline.dashboard.entry import dashboard as dashboard
    from plfe_pipeline.io.read.datasets import open_dataset as open_dataset
    from plfe_pipeline.io.resume.runs import read_run as read_run
    from plfe_pipeline.io.verification import verify as verify
    from plfe_pipeline.io.write.writer import write as write
    from plfe_pipeline.operators.assimilation.statistics import (
        observation_statistics as observation_statistics,
    )
else:
    _HOMES = {
        "regrid": "plfe_pipeline.api.regrid",
        "Regridder": "plfe_pipeline.api.regridder",
        "partition": "plfe_pipeline.api.partition",
        "approximate": "plfe_pipeline.api.approximate",
        "load": "plfe_pipeline.api.load",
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
        "grid": "plfe_pipeline.api.grid",
        "fit_covariance": "plfe_pipeline.api.fit_covariance",
        "Covariance": "plfe.assimilation.covariance",
        "observation_statistics": "plfe_pipeline.operators.assimilation.statistics",
        "Accessor": "plfe_pipeline.api.accessor",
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
