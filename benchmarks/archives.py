"""Long archives onto coarser grids, beside CDO and xESMF; and the accuracy of short stencils.

Times are processor time. PLFE_XESMF names a conda prefix that has xESMF, as made by
`micromamba create -p PREFIX -c conda-forge xesmf netcdf4`.
"""

import json
import os
import shutil
import sys
import time
import warnings
from functools import partial
from pathlib import Path

import dask
import numpy as np
import xarray as xr

import plfe
from harness import (
    DATA,
    best_time,
    child_time,
    cpu_timed,
    in_new_process,
    peak_memory,
    run_parts,
    table,
)
from holdout import MAIN_FIELDS, OTHER_FIELDS, horizontal_slice
from plfe_pipeline.engine.memory.budget import computing_everything
from plfe_pipeline.targets.examples import open_example

PLFE = [sys.executable, "-c", "from plfe_pipeline.cli.main import main; main()"]
GRID = "r192x144"


def xesmf(folder, source, like, *how):
    """xESMF's result and its time; or None where it is not installed."""
    prefix = Path(os.environ.get("PLFE_XESMF", "/nonexistent"))
    if not (prefix / "bin" / "python").exists():
        return None
    files = [folder / f"xesmf_{name}.nc" for name in ("in", "grid", "out")]
    source.to_netcdf(files[0])
    xr.Dataset(coords={"lon": like.lon, "lat": like.lat}).to_netcdf(files[1])
    child_time(prefix / "bin" / "python", Path(__file__).with_name("xesmf_peer.py"), *files, *how)
    result = xr.load_dataarray(files[2])
    return result.values, json.loads(result.attrs["seconds"])


def plain(field):
    """One slice, with nothing but its longitudes and latitudes."""
    x, y = ("nav_lon", "nav_lat") if "nav_lon" in field.coords else field.dims[::-1]
    axes = {"lon": (x, "degrees_east"), "lat": (y, "degrees_north")}
    dims = ("y", "x") if field[x].ndim == 2 else ("lat", "lon")
    coords = {
        name: (dims if field[own].ndim == 2 else name, field[own].values, {"units": units})
        for name, (own, units) in axes.items()
    }
    return xr.DataArray(field.values, coords, dims, "field")


def nemo():
    return plain(horizontal_slice(DATA / "nemo_curvilinear_tos.nc", "tos", 0))


def daily_sst():
    return plain(horizontal_slice(DATA / "oisst_global_2deg.nc", "sst", 0))


def steps_of(field, count):
    scale = xr.DataArray(1 + 0.01 * np.arange(count, dtype="f4"), dims="time")
    days = ("time", np.arange(float(count)), {"units": "days since 2001-01-01"})
    return (scale * field).astype("f4").assign_coords(time=days).rename("field")


def jobs():
    """Each job's first step, its number of steps, and its target."""
    like, ocean = open_example(GRID), nemo()
    fine = xr.Dataset(coords={"lat": np.linspace(90, -90, 721), "lon": np.arange(1440) / 4})
    air = plain(plfe.regrid(plain(horizontal_slice(DATA / "eraint_uvz.nc", "z", 0)), like=fine))
    ssh = plain(horizontal_slice(DATA / "ssh_global_20190223.nc", "adt", 0))
    floors = xr.DataArray(np.nanquantile(ocean, np.linspace(0, 0.6, 40)), dims="depth")
    depths = ("depth", np.arange(40.0), {"units": "m", "positive": "down", "axis": "Z"})
    levels = ocean.where(ocean >= floors).transpose("depth", ...).assign_coords(depth=depths)
    polar = plfe.regrid(ocean, resolution="25km", crs="EPSG:3413", bounds=(-3e6, -3e6, 3e6, 3e6))
    return {
        "721 × 1440 atmosphere to 144 × 192": (air, 48, like),
        "330 × 360 NEMO ocean to 144 × 192": (ocean, 150, like),
        "masked quarter-degree SSH to 1°": (ssh, 48, open_example("r360x180")),
        "40 levels of that ocean, each with its own mask": (levels, 48, like),
        "that ocean to 25 km polar stereographic": (ocean, 100, with_degrees(polar)),
    }


def with_degrees(projected):
    import pyproj

    to_degrees = pyproj.Transformer.from_crs("EPSG:3413", "EPSG:4326", always_xy=True)
    y, x = (projected[dim].values for dim in projected.dims)
    lon, lat = to_degrees.transform(*np.meshgrid(x, y))
    coords = {"nav_lon": (("y", "x"), lon), "nav_lat": (("y", "x"), lat)}
    return plain(xr.DataArray(projected.values, coords, ("y", "x")))


def grid_file(folder, like):
    zeros = xr.zeros_like(like.lat + like.lon).drop_attrs(deep=False).rename("zero")
    zeros.assign_coords(lon=like.lon, lat=like.lat).to_netcdf(folder / "grid.nc")
    return folder / "grid.nc"


def ratio(ours, theirs):
    return "no peer" if theirs is None else f"{ours / theirs:.2f}"


def write_all(source, out, work):
    """What a command does once Python has started, in one thread."""
    with computing_everything(), dask.config.set(num_workers=1):
        plfe.write(work(plfe.open_dataset(source)), out, overwrite=True, progress=False)


def each_further(timers, sources, count):
    """The seconds that each tool takes for a step more. Tools take turns, and the best counts."""
    turns = [[[timer(source) for source in sources] for timer in timers.values()] for _ in range(3)]
    short, long = np.min(turns, axis=0).T
    return dict(zip(timers, (long - short) / (count - 1), strict=True))


def files(folder, targets):
    """Each further step costs the difference between a long file and a file of one step."""
    out, rows = folder / "out.nc", []
    for name, (first, count, like) in jobs().items():
        grid = grid_file(folder, like)
        sources = [folder / f"{length}_{len(rows)}.nc" for length in ("short", "long")]
        for source, steps in zip(sources, (1, count), strict=True):
            steps_of(first, steps).to_netcdf(source, unlimited_dims=["time"])
        one = plfe.open_dataset(sources[0])
        plfe.Regridder(one, like=like, stencil=4).save(folder / "w.nc", overwrite=True)
        tools = {
            "default": plfe.Regridder(one, like=like),
            "weights": plfe.load(folder / "w.nc"),
        }
        timers = {
            tool: lambda source, work=work: cpu_timed(lambda: write_all(source, out, work))[1]
            for tool, work in tools.items()
        }
        if shutil.which("cdo"):
            timers["cdo"] = lambda s, g=grid: child_time("cdo", "-s", f"remapbic,{g}", s, out)
        each = {tool: 1000 * s for tool, s in each_further(timers, sources, count).items()}
        peer = each.pop("cdo", None)
        sources[1].unlink()
        rows.append((name, each, peer))
    table(
        "Each further step, file to file",
        ["job", "cdo remapbic, ms", "default, ms", "ratio", "stencil 4 weights, ms", "ratio"],
        (
            [name, peer and f"{peer:.1f}"]
            + [cell for ms in each.values() for cell in (f"{ms:.1f}", ratio(ms, peer))]
            for name, each, peer in rows
        ),
    )
    for name, each, peer in rows:
        for tool, most in (("default", 2.5), ("weights", 1)):
            check(targets, f"{name}, {tool} over CDO", each[tool], peer, high=most)


def daily(folder, targets):
    """Whole processes, from a year of daily files to one file."""
    (days := folder / "days").mkdir()
    year = steps_of(daily_sst(), 365)
    for day in range(365):
        year[day : day + 1].to_netcdf(days / f"{day:03}.nc", unlimited_dims=["time"])
    out, weights = folder / "year.nc", folder / "daily.nc"
    plfe.Regridder(year, like="r96x72", stencil=4).save(weights)

    def regrid(*how):
        return lambda names: child_time(*PLFE, "regrid", days / names, out, "--overwrite", *how)

    timers = {"default": regrid("--like", "r96x72"), "weights": regrid("--weights", weights)}
    if shutil.which("cdo"):
        remap = ("cdo", "-s", "remapbic,r96x72", "-mergetime")
        timers["cdo remapbic"] = lambda names: child_time(*remap, *sorted(days.glob(names)), out)
    each = each_further(timers, ["000.nc", "*.nc"], 365)
    table(
        "365 daily files of 90 × 180",
        ["tool", "whole process, s", "each further file, ms"],
        ([tool, f"{timers[tool]('*.nc'):.1f}", f"{1000 * s:.1f}"] for tool, s in each.items()),
    )
    for tool, most in (("default", 2.5), ("weights", 1)):
        check(targets, f"daily files, {tool} over CDO", each[tool], each.get("cdo remapbic"), most)


def building(folder, targets):
    """Building a regridder and applying it to one step; and a prepared one's share of that."""
    rows, shares = [], {}
    day = {"a daily file of 90 × 180 to 72 × 96": (daily_sst(), 1, open_example("r96x72"))}
    for name, (first, _, like) in (jobs() | day).items():
        regridder = plfe.Regridder(first, like=like)
        fresh, short, prepared = (
            best_time(work, repeats, time.process_time)
            for work, repeats in (
                (lambda f=first, g=like: plfe.regrid(f, like=g), 2),
                (lambda f=first, g=like: plfe.regrid(f, like=g, stencil=4), 1),
                (lambda f=first, r=regridder: r(f), 3),
            )
        )
        peer = xesmf(folder, first, like, "bilinear")
        rows.append((name, peer and peer[1], fresh, short, prepared))
        if first.ndim == 2:
            shares[name] = prepared / fresh
    table(
        "Build and apply in memory, in seconds",
        ["job", "xESMF bilinear", "regrid", "regrid, stencil 4", "prepared"],
        ([name, *(s and f"{s:.3f}" for s in seconds)] for name, *seconds in rows),
    )
    for name, peer, fresh, *_ in rows:
        check(targets, f"{name}, time over xESMF's", fresh, peer, high=0.2)
    for name, share in shares.items():
        targets.check(f"{name}, prepared over fresh", share, high=0.3)


def peak_of_applying(weights, source, out):
    work = plfe.load(weights) if weights else partial(plfe.regrid, like=GRID)
    write_all(source, out, work)
    return peak_memory()


def length(folder, targets):
    """The peak memory of regridding a stack, and one ten times as long."""
    ocean, tools = nemo(), {"default": None, "weights": folder / "length.nc"}
    plfe.Regridder(ocean, like=GRID, stencil=4).save(tools["weights"])
    peaks = {tool: [] for tool in tools}
    for count in (100, 1000):
        steps_of(ocean.astype("f4"), count).to_netcdf(source := folder / f"stack_{count}.nc")
        for tool, weights in tools.items():
            peaks[tool].append(in_new_process(peak_of_applying, weights, source, folder / "o.nc"))
        source.unlink()
    rows = ([tool, *(peak // 10**6 for peak in both)] for tool, both in peaks.items())
    table("Peak memory, in MB", ["tool", "100 steps", "1,000 steps"], rows)
    for tool, (short, long) in peaks.items():
        targets.check(f"memory for a stack ten times as long, {tool}", long / short, high=1.3)


def held_out(folder, targets):
    ratios = {}
    for name, (file, variable, index) in (MAIN_FIELDS | OTHER_FIELDS).items():
        fine = horizontal_slice(DATA / file, variable, index)
        coarse = fine[::2, ::2]
        fine = fine[: 2 * coarse.shape[0] - 1, : 2 * coarse.shape[1] - 1]
        default, *short = (
            float(((plfe.regrid(coarse, like=fine, stencil=size) - fine) ** 2).sum())
            for size in (None, 8, 4)
        )
        ratios[name] = np.sqrt(np.array(short) / default)
    table(
        "RMS error at held-out nodes, over the default's",
        ["field", "stencil 8", "stencil 4"],
        ([name, *(f"{each:.3f}" for each in both)] for name, both in ratios.items()),
    )
    for name, (eight, _) in ratios.items():
        targets.check(f"{name}, stencil 8 over the default", eight, high=1.03)


def harmonic(lon, lat):
    return 2 + np.sin(2 * lat) ** 16 * np.cos(16 * lon)


def vortex(lon, lat):
    """A vortex about (5.5, 0.2) radians, wound up for six units of time."""
    towards = np.cos(lat) * np.cos(lon - 5.5)
    x, y = np.sin(0.2) * towards - np.cos(0.2) * np.sin(lat), np.cos(lat) * np.sin(lon - 5.5)
    radius = 3 * np.hypot(x, y)
    turning = 1.5 * np.sqrt(3) * np.tanh(radius) / np.cosh(radius) ** 2 / radius
    return 2 * (1 + np.tanh(radius / 5 * np.sin(np.arctan2(y, x) - 6 * turning)))


def analytic(folder, targets):
    """Two functions of Valcke et al. (2022), on the targets to which every tool gives a value."""
    ocean, rows = nemo(), []
    like = xr.Dataset(coords={"lat": np.linspace(-90, 90, 143), "lon": np.arange(144) * 2.5})
    like.lat.attrs["units"], like.lon.attrs["units"] = "degrees_north", "degrees_east"
    for function in (harmonic, vortex):
        at = (np.radians(ocean[name].values.astype(float)) for name in ("lon", "lat"))
        source = ocean.copy(data=np.where(ocean.notnull(), function(*at), np.nan))
        truth = function(np.radians(like.lon.values), np.radians(like.lat.values)[:, None])
        results = {f"stencil {n}": plfe.regrid(source, like=like, stencil=n).values for n in (4, 8)}
        results["default"] = plfe.regrid(source, like=like).values
        if shutil.which("cdo"):
            source.to_netcdf(folder / "in.nc")
            grid = grid_file(folder, like)
            child_time("cdo", "-s", f"remapbic,{grid}", folder / "in.nc", folder / "out.nc")
            results["CDO bicubic"] = xr.load_dataarray(folder / "out.nc").values
        if peer := xesmf(folder, source, like, "patch"):
            results["ESMF patch"] = peer[0]
        common = np.isfinite(sum(results.values()))
        errors = {tool: np.abs(each - truth)[common].mean() for tool, each in results.items()}
        rows.append((function.__name__, common.sum(), errors))
    table(
        "Mean error from the masked NEMO grid to 143 × 144",
        ["function", "targets", *rows[0][2]],
        ([name, count, *(f"{e:.1e}" for e in errors.values())] for name, count, errors in rows),
    )
    for name, _, errors in rows:
        for peer in ("CDO bicubic", "ESMF patch"):
            for tool, most in (("stencil 8", 0.1), ("default", 1 / 150)):
                check(targets, f"{name}, {tool} over {peer}", errors[tool], errors.get(peer), most)


def exchange(folder, targets):
    source, like = nemo(), open_example(GRID)
    regridder = plfe.Regridder(source, like=like, stencil=8)
    regridder.save(folder / "esmf.nc")
    peer, ours = xesmf(folder, source, like, "bilinear", folder / "esmf.nc"), regridder(source)
    # xESMF gives 0 to a target that has no weights.
    gap = peer and np.abs(peer[0] - ours.fillna(0).values).max()
    check(targets, "xESMF applying plfe's file, largest difference", gap, peer and 1, high=1e-11)


def check(targets, name, ours, theirs, high):
    if theirs is None:
        targets.expect(f"{name}: the peer is not installed (cdo, or PLFE_XESMF)", False)
    else:
        targets.check(
            name, ours / theirs, low=0, high=high
        )  # Noise can make a difference negative.


PARTS = {
    part.__name__: part for part in (held_out, analytic, exchange, building, files, daily, length)
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", plfe.PlfeWarning)
    sys.exit(run_parts(__doc__, PARTS))
