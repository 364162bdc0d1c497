"""Smooth conservative means and means over regions, beside ESMF, CDO and exactextract.

Times are processor time on one thread. PLFE_XESMF names a conda prefix that has ESMF's Python
interface, as for archives.py.
"""

import itertools
import os
import shutil
import sys
import warnings
from pathlib import Path

import numpy as np
import shapely
import xarray as xr

import plfe
from archives import check, child_time, harmonic, vortex
from cell_grids import (
    BoxGrid,
    global_grids,
    lattice_of,
    means_over_quads,
    quads_of,
    rain_on,
)
from harness import DATA, cpu_timed, in_new_process, peak_memory, run_parts, table
from holdout import MAIN_FIELDS, OTHER_FIELDS, horizontal_slice

SMOOTH = {"cell_mean": True, "smooth": True}
COUNTRIES = DATA / "ne_countries_shp" / "naturalearth_lowres.shp"
FIELDS = MAIN_FIELDS | {name: OTHER_FIELDS[name] for name in ("BCSD pr", "ICE-5G topography")}
ONE_DEGREE = BoxGrid(np.arange(361.0), np.arange(-90.0, 91))


def esmf(folder, values, source, target, method):
    """ESMF's result and its time, between two pairs of nodes and corners; or None."""
    python = Path(os.environ.get("PLFE_XESMF", "/nonexistent")) / "bin" / "python"
    if not python.exists():
        return None, None
    names = "source_nodes", "source_corners", "target_nodes", "target_corners"
    slices = values.reshape(-1, *values.shape[-2:])
    np.savez(folder / "in.npz", values=slices, **dict(zip(names, (*source, *target), strict=True)))
    script = Path(__file__).with_name("esmf_means_peer.py")
    child_time(python, script, folder / "in.npz", folder / "out.npz", method)
    with np.load(folder / "out.npz") as result:
        return result["values"].squeeze(), float(result["seconds"])


def remapcon(folder, source, like):
    """CDO's result and its whole time; or None."""
    if not shutil.which("cdo"):
        return None, None
    files = [folder / name for name in ("in.nc", "grid.nc", "out.nc")]
    source.to_netcdf(files[0])
    like.to_netcdf(files[1])
    seconds = child_time("cdo", "-s", "-b", "F64", f"remapcon,{files[1]}", files[0], files[2])
    return xr.load_dataset(files[2]).f.values.squeeze(), seconds


def shown(value, form=".3g"):
    return "no peer" if value is None else format(value, form)


def second_order(coarse, factor):
    """Centred slopes in index space, one-sided at a coast. No cell's shape disturbs these."""
    fine = np.kron(coarse, np.ones((factor, factor)))
    for axis in (0, 1):
        steps = np.diff(coarse, axis=axis, prepend=np.nan, append=np.nan)
        sides = np.stack([np.delete(steps, end, axis) for end in (0, -1)])
        slope = np.nansum(sides, 0) / np.maximum(np.isfinite(sides).sum(0), 1)
        offsets = np.outer((np.arange(factor) - (factor - 1) / 2) / factor, np.ones(factor))
        fine += np.kron(slope, offsets.T if axis else offsets)
    return fine


def rebuilt(folder, targets):
    rows, ratios = [], []
    for name, (path, variable, index) in FIELDS.items():
        field = horizontal_slice(DATA / path, variable, index)
        field = field.sortby(field.dims[0])[: field.shape[0] // 3 * 3, : field.shape[1] // 3 * 3]
        fine = BoxGrid.around(*(field[dim].values.astype(float) for dim in field.dims[::-1]))
        coarse, truth = BoxGrid(fine.x[::3], fine.y[::3]), field.values
        blocks = (truth * fine.areas).reshape(len(truth) // 3, 3, -1, 3).sum((1, 3)) / coarse.areas
        source, like = coarse.holding(blocks), fine.holding(truth)
        results = {
            "cdo remapcon": remapcon(folder, source, like)[0],
            **{
                f"ESMF {how}": esmf(folder, blocks, coarse.for_esmf, fine.for_esmf, how)[0]
                for how in ("conserve", "conserve2nd")
            },
            "centred slopes": second_order(blocks, 3),
            "smooth": plfe.regrid(source, like=like, **SMOOTH).f.values,
            "stencil 8": plfe.regrid(source, like=like, stencil=8, **SMOOTH).f.values,
        }
        wet = np.kron(np.isfinite(blocks), np.ones((3, 3), bool))
        first = np.sqrt(np.mean((np.kron(blocks, np.ones((3, 3))) - truth)[wet] ** 2))
        errors = {
            tool: None if each is None else np.sqrt(np.nanmean((each - truth)[wet] ** 2)) / first
            for tool, each in results.items()
        }
        best = min(filter(None, (errors["ESMF conserve2nd"], errors["centred slopes"])))
        ratios.append(errors["smooth"] / best)
        rows.append([name, *(shown(each, ".2f") for each in errors.values()), f"{ratios[-1]:.2f}"])
    title = "Real fields averaged over 3 × 3 blocks and rebuilt: RMS error over first order's"
    table(title, ["field", *errors, "smooth over the better second order"], rows)
    peer = errors["ESMF conserve2nd"] and 1
    check(targets, "the worst field, over second order", max(ratios), peer, high=1)
    check(targets, "the geometric mean", np.exp(np.mean(np.log(ratios))), peer, high=0.8)


def waves(folder, targets):
    def wave(lon, lat):
        return np.sin(2 * np.pi * lon / 8 + 0.3) * np.cos(2 * np.pi * lat / 8)

    source, rows = ONE_DEGREE.holding(ONE_DEGREE.means(wave)), []
    for name, step in (("a third of a degree", 1 / 3), ("0.7°", 0.7), ("2.3°", 2.3)):
        grid = BoxGrid(np.arange(20.1, 140, step), np.arange(-60.2, 60, step))
        like = grid.holding(truth := grid.means(wave))
        results = {
            "cdo remapcon": remapcon(folder, source, like)[0],
            **{
                f"ESMF {how}": esmf(
                    folder, source.f.values, ONE_DEGREE.for_esmf, grid.for_esmf, how
                )[0]
                for how in ("conserve", "conserve2nd")
            },
            "stencil 8": plfe.regrid(source, like=like, stencil=8, **SMOOTH).f.values,
            "smooth": plfe.regrid(source, like=like, **SMOOTH).f.values,
        }
        errors = [None if each is None else np.abs(each - truth).max() for each in results.values()]
        rows.append([name, *errors])
    title = (
        "Exact means of a wave of 8° on the global 1° grid: largest error within 60° of the equator"
    )
    table(title, ["target", *results], ([n, *(shown(e, ".1e") for e in row)] for n, *row in rows))
    targets.check("waves, the largest error", max(row[-1] for row in rows), high=1e-8)


def valcke(folder, targets):
    """On the targets that are all water. ESMF is judged on its own cells, of great circles."""
    nemo = xr.load_dataset(DATA / "nemo_curvilinear_tos.nc").isel(time_counter=0, drop=True)
    nemo = nemo[["tos", "bounds_lon", "bounds_lat"]].drop_vars("time_centered", errors="ignore")
    nemo, rows = nemo.drop_encoding().rename(tos="f"), []
    corners = np.array([nemo.bounds_lon, nemo.bounds_lat], float)
    cells = np.array([nemo.nav_lon, nemo.nav_lat], float), lattice_of(corners)
    for function in (harmonic, vortex):

        def in_degrees(lon, lat, function=function):
            return function(np.radians(lon), np.radians(lat))

        values = np.where(nemo.f.notnull(), means_over_quads(in_degrees, corners), np.nan)
        source = nemo.assign(f=(nemo.f.dims, values))
        like = ONE_DEGREE.holding(truth := ONE_DEGREE.means(in_degrees))
        theirs = means_over_quads(in_degrees, quads_of(ONE_DEGREE.for_esmf[1]))
        ours = plfe.regrid(source, like=like, **SMOOTH)
        results = {
            "cdo remapcon": (remapcon(folder, source, like)[0], truth),
            **{
                f"ESMF {how}": (esmf(folder, values, cells, ONE_DEGREE.for_esmf, how)[0], theirs)
                for how in ("conserve", "conserve2nd")
            },
            "first order": (plfe.regrid(source, like=like, cell_mean=True).f.values, truth),
            "stencil 8": (plfe.regrid(source, like=like, stencil=8, **SMOOTH).f.values, truth),
            "smooth": (ours.f.values, truth),
        }
        wet = ours.f_wet_fraction.values > 1 - 1e-9
        errors = {
            tool: None if each is None else np.nanmean(np.abs(each - right)[wet])
            for tool, (each, right) in results.items()
        }
        rows.append((function.__name__, errors))
    title = "True cell means on the masked NEMO grid, to 1°: mean error"
    table(
        title, ["function", *errors], ([n, *(shown(e, ".1e") for e in r.values())] for n, r in rows)
    )
    for name, errors in rows:
        check(
            targets, f"{name}, over conserve2nd", errors["smooth"], errors["ESMF conserve2nd"], 0.1
        )


def totals(folder, targets):
    """Each grid's areas come from a closed form, and not from plfe."""
    grids, rows, worst = global_grids(), [], 0.0
    ways = [{"cell_mean": True}, SMOOTH, SMOOTH | {"limits": (0, None)}]
    ways.append(ways[-1] | {"stencil": 4})
    for old, source in grids.items():
        rows.append([old])
        for target in grids.values():
            rain = rain_on(source, seed=len(rows), north_only=not target.is_global)
            lost = []
            for options in ways:
                out = plfe.regrid(rain, like=target.example, **options)
                kept = target.total(out.f * out.f_wet_fraction) / source.total(rain.f)
                lost.append(
                    abs(kept - 1) if "limits" not in options or out.f.min() >= 0 else np.inf
                )
            rows[-1].append(f"{max(lost):.0e}")
            worst = max(worst, *lost)
    title = (
        "The share of the total that is lost: the worst of first order, smooth, limits and stencil"
    )
    table(title, ["from \\ to", *grids], rows)
    targets.check("the total, for every pair of grids", worst, high=1e-12)


def quarter_degree(masked, steps=48):
    """The real sea level, or the real geopotential made fine, scaled anew for each step."""
    if masked:
        field = horizontal_slice(DATA / "ssh_global_20190223.nc", "adt", 0)
    else:
        fine = xr.Dataset(
            coords={"lat": np.linspace(-90, 90, 721), "lon": np.arange(1440) / 4 - 180}
        )
        field = plfe.regrid(horizontal_slice(DATA / "eraint_uvz.nc", "z", 0), like=fine)
    grid = BoxGrid.around(*(field[dim].values.astype(float) for dim in field.dims[::-1]))
    scales = 1 + 0.01 * np.arange(steps, dtype="f4")
    return grid, grid.holding(scales[:, None, None] * field.values.astype("f4"))


def speed(folder, targets):
    shifted, rows = BoxGrid(ONE_DEGREE.x + 0.1, np.r_[-90, np.arange(-89.1, 90), 90]), []
    jobs = {
        "721 × 1440 atmosphere to 1°": (False, ONE_DEGREE),
        "masked sea level to 1°, whose cells nest": (True, ONE_DEGREE),
        "masked sea level to 1°, shifted by 0.1°": (True, shifted),
    }
    for name, (masked, target) in jobs.items():
        (grid, source), like = quarter_degree(masked), target.holding(0 * target.areas)
        plfe.regrid(source.isel(time=0), like=like, **SMOOTH)  # It compiles or loads the kernels.
        times = [
            esmf(folder, source.f.values, grid.for_esmf, target.for_esmf, "conserve")[1],
            remapcon(folder, source, like)[1],
            *(
                cpu_timed(lambda: plfe.regrid(source, like=like, **options))[1]  # noqa: B023
                for options in ({"cell_mean": True}, SMOOTH, SMOOTH | {"limits": (-9, None)})
            ),
        ]
        rows.append([name, *times])
    header = ["48 steps", "ESMF conserve", "cdo remapcon", "first order", "smooth", "with limits"]
    table("Seconds for weights and their use", header, ([n, *map(shown, r)] for n, *r in rows))
    for name, theirs, *_, ours, limited in rows:
        check(targets, f"{name}, over ESMF", max(ours, limited), theirs, high=1)


def extracted(grid, values, shapes):
    """exactextract's means (step, region) by spherical area, and its time; or None."""
    try:
        from exactextract import exact_extract
        from exactextract.raster import NumPyRasterSource
    except ImportError:
        return None, None
    box = grid.x[0], grid.y[0], grid.x[-1], grid.y[-1]
    bands = [NumPyRasterSource(v[::-1].copy(), *box, name=f"b{k}") for k, v in enumerate(values)]
    features = [{"type": "Feature", "geometry": shapely.geometry.mapping(s)} for s in shapes]
    how = "mean(coverage_weight=area_spherical_m2)"
    found, seconds = cpu_timed(lambda: exact_extract(bands, features, how))
    by_band = ({name.split("_")[0]: v for name, v in each["properties"].items()} for each in found)
    return np.array([[means[f"b{k}"] for k in range(len(values))] for means in by_band]).T, seconds


def countries(folder, targets):
    import pyogrio

    shapes = shapely.from_wkb(pyogrio.raw.read(COUNTRIES)[2])
    # A raster's cells all have one size, so these end on the poles and on 180°.
    grid = BoxGrid(np.arange(-720, 721) / 4, np.arange(-360, 361) / 4)
    first = plfe.regrid(
        horizontal_slice(DATA / "eraint_uvz.nc", "u", 0), like=grid.holding(grid.areas)
    )
    source = grid.holding(
        (1 + 0.01 * np.arange(48))[:, None, None].astype("f4") * first.values.astype("f4")
    )

    def means(**options):
        return plfe.integrate(
            source, regions=COUNTRIES, label="name", mean=True, **options
        ).f.values

    plfe.integrate(source.isel(time=0), regions=shapes[:1])
    theirs, peer = min((extracted(grid, source.f.values, shapes) for _ in range(2)), key=seconds_of)
    ours, constant = min(
        (cpu_timed(lambda: means(cell_mean=True)) for _ in range(2)), key=seconds_of
    )
    fitted = min(cpu_timed(means)[1] for _ in range(2))
    header = ["exactextract", "cell_mean=True", "the fit"]
    table("Seconds for 177 countries × 48 steps", header, [map(shown, (peer, constant, fitted))])
    check(targets, "cell_mean=True over exactextract", constant, peer, high=1)
    check(targets, "the fit over exactextract", fitted, peer, high=10)
    targets.check("the fit over cell_mean=True", fitted / constant, high=10)
    # exactextract takes a share of a cell in degrees, whose area changes across it by up to this.
    allowed = np.radians(0.25) * np.tan(np.radians(85))
    step = max(np.abs(np.diff(source.f.values[-1], axis=axis)).max() for axis in (0, 1))
    gap = peer and np.abs(ours - theirs).max()
    print(f"The means differ by at most {shown(gap)} m/s, of up to {np.abs(ours).max():.3g}.")
    check(targets, "that, over the largest step between cells", gap, peer and step, high=allowed)


def seconds_of(timed):
    return timed[1] or 0


def small_polygons(count, cell_mean):
    """The seconds and the peak memory of one process, with the field in it."""
    rng, (_, source) = np.random.default_rng(0), quarter_degree(False)
    centres = shapely.points(rng.uniform(-180, 180, count), rng.uniform(-80, 80, count))
    shapes = shapely.buffer(centres, rng.uniform(0.02, 0.3, count), quad_segs=2)
    plfe.integrate(source.isel(time=0), regions=shapes[:1])
    options = {"regions": shapes, "mean": True, "cell_mean": cell_mean}
    return cpu_timed(lambda: plfe.integrate(source, **options))[1], peak_memory()


def polygons(folder, targets):
    counts = 10_000, 100_000
    jobs = itertools.product((True, False), counts)
    found = {job: in_new_process(small_polygons, *job[::-1]) for job in jobs}
    rows = ([*job, f"{seconds:.1f}", f"{peak / 1e9:.2f}"] for job, (seconds, peak) in found.items())
    table("Small octagons × 48 quarter-degree steps", ["cell_mean", "polygons", "s", "GB"], rows)
    for constant in (True, False):
        (few, _), (many, peak) = (found[constant, count] for count in counts)
        targets.check(f"ten times the polygons, cell_mean={constant}: time", many / few, high=10)
        targets.check(f"100,000 polygons, cell_mean={constant}: GB", peak / 1e9, high=2)


PARTS = {p.__name__: p for p in (rebuilt, waves, valcke, totals, speed, countries, polygons)}

if __name__ == "__main__":
    warnings.simplefilter("ignore", plfe.PlfeWarning)
    sys.exit(run_parts(__doc__, PARTS))
