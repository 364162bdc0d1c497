"""The public calls, attributes and flags of whichever plfe is imported, as plain data."""

import inspect
import tempfile
from functools import cache
from importlib import import_module
from importlib.metadata import entry_points
from pathlib import Path

import click
import dask.array
import numpy as np
import xarray as xr

import plfe
from release import inputs

#: What the manual and the notebooks of release 0.1.0 use of each module and object.
MEMBERS = {
    "plfe": "InputError PlfeWarning __version__ regrid partition approximate load Domain write "
    "verify read_run dashboard demo_ocean Matern Parameters open_dataset sample gradient "
    "integrate assimilate observation_statistics",
    "plfe.paper": "smooth_curve rough_curve ripples gentle front logarithm chirp airy",
    "plfe.baselines": "bilinear nearest_cubic laplace_cubic fill_nearest fill_laplace near_land",
    "plfe.display.colours": "LAND",
    "Dataset.plfe": "regrid sample gradient integrate partition assimilate write dashboard",
    "DataArray.plfe": "regrid sample gradient integrate partition assimilate write dashboard",
    "domain": "from_curve from_polygon from_file box contains bounds geometry crs identity "
    "wrapped plot __geo_interface__",
    "approximation": "__call__ derivative integral error_estimate patch_errors samples graph "
    "domain parameters to_xarray save plot",
    "field's graph": "__len__ counts to_dataframe links outlines paint plot",
    "domain's graph": "__len__ counts to_dataframe links outlines paint plot owner bounds cells "
    "domain",
    "matern": "nu kappa",
    "parameters": "T gamma N",
    "report": "output fields points nbytes chunks resumed land tasks peak_memory memory_limit "
    "threads refusals stored_bytes seconds",
    "verdict": "__bool__ ok store problems stored land nbytes note",
    "run": "done total running seconds_left variables workers rate updated",
    "run's variable": "dims edges finished land",
}


@cache
def owners():
    """An instance of each owner in `MEMBERS`, reached as a user would reach it."""
    sea, domain = inputs.sea(), plfe.Domain.box(0, 0, 1, 1)
    with tempfile.TemporaryDirectory() as folder:
        report = plfe.write(sea, Path(folder) / "sea.zarr")
        verdict = plfe.verify(Path(folder) / "sea.zarr")
        run = _failed_run(Path(folder) / "failed.zarr")
    return {
        **{name: import_module(name) for name in MEMBERS if name.split(".")[0] == "plfe"},
        "Dataset.plfe": sea.plfe,
        "DataArray.plfe": sea.ssh.plfe,
        "domain": domain,
        "approximation": plfe.approximate(inputs.ripple, domain, cells=2),
        "field's graph": plfe.partition(sea.ssh),
        "domain's graph": plfe.partition(domain, cells=2),
        "matern": plfe.Matern(2.5, 0.4),
        "parameters": plfe.Parameters(),
        "report": report,
        "verdict": verdict,
        "run": run,
        "run's variable": run.variables["ssh"],
    }


def _failed_run(path):
    started = []

    def fail_at_the_end(block):
        started.append(True)
        if len(started) == 6:
            raise ZeroDivisionError
        return block

    ones = dask.array.ones((6 * 2048, 2048), chunks=2048, dtype="float32")
    values = ones.map_blocks(fail_at_the_end, meta=np.ones((0, 0), "float32"))
    try:
        with dask.config.set(num_workers=1):
            plfe.write(xr.DataArray(values, dims=("y", "x"), name="ssh"), path, progress=False)
    except ZeroDivisionError:
        return plfe.read_run(path)
    raise AssertionError("The run was meant to fail.")


def parameters(member):
    """Each parameter's name, kind and default, or None for what is not a call."""
    is_error = isinstance(member, type) and issubclass(member, Exception)
    # A domain is made by its class methods.
    if is_error or member is plfe.Domain or not callable(member):
        return None
    return [
        [p.name, p.kind.name, "required" if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(member).parameters.values()
    ]


def calls():
    return {
        owner: {name: parameters(getattr(owners()[owner], name)) for name in names.split()}
        for owner, names in MEMBERS.items()
    }


def main_command():
    (script,) = entry_points(group="console_scripts", name="plfe")
    return script.load()


def commands():
    """Each command's arguments, and for each flag how it is used."""
    main = main_command()
    context = click.Context(main)
    found = {name: main.get_command(context, name) for name in main.list_commands(context)}
    return {name: _usage(command) for name, command in {"": main, **found}.items()}


def _usage(command):
    arguments = [p for p in command.params if isinstance(p, click.Argument)]
    flags = {
        flag: {
            "takes_value": not option.is_flag,
            "repeats": option.multiple,
            "required": option.required,
            "choices": list(getattr(option.type, "choices", [])),
        }
        for option in command.params
        if isinstance(option, click.Option)
        for flag in option.opts + option.secondary_opts
    }
    return {"arguments": [argument.required for argument in arguments], "flags": flags}
