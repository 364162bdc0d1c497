"""Unstructured meshes, beside SciPy's linear and Clough–Tocher interpolators and CDO.

    python benchmarks/unstructured.py [--nodes 1e7] [--folder DIR] [PART ...]

The part `scale` needs about 2 GB of disk and 6 GB of memory for the client.
"""

import argparse
import math
import shutil
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr
from scipy.interpolate import CloughTocher2DInterpolator, LinearNDInterpolator
from scipy.spatial import Delaunay

import plfe
from harness import DATA, Targets, cpu_timed, in_new_process, parse_parts, peak_memory, table
from plfe_pipeline.engine.cluster.spec import ClusterSpec
from plfe_pipeline.engine.cluster.start import started
from plfe_pipeline.sources.survey import take_inventory

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from support import meshes

PEERS = {"linear": LinearNDInterpolator, "Clough–Tocher": CloughTocher2DInterpolator}
STEPS = 24
# Each file, the mesh that it needs, a field of it, and a step for its target.
FILES = [
    ("meshes/adh_san_diego.nc", None, "elevation", "100"),
    ("meshes/chesapeake_depth.nc", None, "depth", "0.01deg"),
    ("meshes/cmip6_icon_tas.nc", None, "tas", "1deg"),
    ("meshes/fesom_sst.nc", str(DATA / "meshes/fesom_mesh.nc"), "sst", "1deg"),
    ("meshes/fesom_mesh.nc", None, "zbar_n_bottom", "1deg"),
    ("meshes/healpix_psi.nc", "healpix-nested", "psi", "1deg"),
    ("meshes/lfric_rain.nc", None, "conv_rain", "1deg"),
    ("meshes/mpas_qu1920.nc", None, "gridSpacing", "1deg"),
    ("grib/reduced_gaussian.grib", None, "u10", "1deg"),
]


def measure_files(folder, targets, _):
    def rows():
        for name, mesh, field, step in FILES:
            out = folder / "out.nc"
            words = ["regrid", DATA / name, out, "--resolution", step, "--overwrite"]
            words += ["--mesh", mesh] if mesh else []
            ours, seconds = _run(Path(sys.executable).with_name("plfe"), *words)
            share = float(xr.load_dataset(out)[field].notnull().mean()) if ours else 0.0
            theirs = shutil.which("cdo") and _run(
                "cdo", "-s", "-f", "nc", "remapdis,r360x180", DATA / name, folder / "cdo.nc"
            )
            done.append(share > 0.1)
            cdo = (
                "not installed"
                if not theirs
                else f"{theirs[1]:.1f}"
                if theirs[0]
                else "cannot read it"
            )
            yield Path(name).name, f"{share:.0%}", f"{seconds:.1f}", cdo

    done = []
    table("Whole commands", ["file", "targets with a value", "plfe, s", "cdo remapdis, s"], rows())
    targets.expect("every file regrids with no option but the target and --mesh", all(done))


def _run(*words):
    start = time.perf_counter()
    worked = subprocess.run(list(map(str, words)), capture_output=True).returncode == 0
    return worked, time.perf_counter() - start


def measure_held_out(folder, targets, _):
    """Ten folds, pooled. Every method is given the same bare nodes, and is judged on the same."""
    ratios = {}

    def rows():
        for name, mesh, field, _ in FILES:
            given = plfe.open_dataset(DATA / name)
            mesh = plfe.open_dataset(mesh) if mesh and Path(mesh).exists() else mesh
            variable = take_inventory(given, mesh=mesh).variables[field]
            x, y = (each[0] for each in variable.grid.node_coordinates())
            values = variable.field().first_slice()[0].astype(float)
            fold = np.random.default_rng(0).permutation(len(x)) % 10
            squares = np.array(
                [
                    _held_out(x, y, values, fold == n, variable.grid.frame.spherical, folder)
                    for n in range(10)
                ]
            )
            ours, *peers, cdo = np.sqrt(squares.sum(0))
            ratios[name], each = ours / min(peers), np.sqrt(squares[:, 0] / squares[:, 1:3].min(1))
            shown = [f"{ours / other:.3f}" if other > 0 else "–" for other in (*peers, cdo)]
            yield f"{Path(name).name}: {field}", *shown, f"{each.min():.2f} to {each.max():.2f}"

    header = ["field", *PEERS, "cdo remapdis", "one fold, over the better of SciPy's"]
    table("RMS error at held-out nodes: plfe's over each peer's", header, rows())
    targets.check("the worst ratio to the better peer", max(ratios.values()), high=1.03)
    targets.check("its geometric mean", math.exp(np.log([*ratios.values()]).mean()), high=0.95)


def _held_out(x, y, values, held, spherical, folder):
    """The sum of squared errors of plfe, of SciPy's two and of CDO, which needs a sphere."""
    attrs, names = (meshes.DEGREES, ("lon", "lat")) if spherical else (meshes.PLANE, "xy")
    source, wanted = (
        xr.Dataset(
            {"f": ("n", values[rows])},
            {n: ("n", v[rows], a) for n, v, a in zip(names, (x, y), attrs, strict=True)},
        )
        for rows in (~held, held)
    )
    found = [plfe.regrid(source, like=wanted).f.values]
    # SciPy works in a plane. It gets the better of plain degrees and degrees of equal length.
    widths = {1.0, math.cos(math.radians(y.mean()))} if spherical else {1.0}
    for peer in PEERS.values():
        tries = [peer(np.c_[x * w, y][~held], values[~held])(x[held] * w, y[held]) for w in widths]
        found.append(min(tries, key=lambda guess: np.nanmean((guess - values[held]) ** 2)))
    found.append(values[held])
    if spherical and shutil.which("cdo"):
        source.to_netcdf(folder / "from.nc")
        wanted.to_netcdf(folder / "to.nc")
        if _run("cdo", "-s", f"remapdis,{folder / 'to.nc'}", folder / "from.nc", folder / "cdo.nc")[
            0
        ]:
            found[-1] = xr.load_dataset(folder / "cdo.nc").f.values
    errors = np.array(found) - values[held]
    return np.square(errors[:, np.isfinite(errors).all(0)]).sum(1)


def measure_accuracy(folder, targets, _):
    def compared(name, source, like, truth):
        ours = meshes.worst(plfe.regrid(source, like=like).f, truth)
        places, at = np.c_[source.node_x, source.node_y], np.meshgrid(*like.coords.values())
        theirs = (
            np.abs(peer(places, source.f.values)(*at) - truth(*at)) for peer in PEERS.values()
        )
        errors[name] = ours
        return (
            name,
            f"{ours:.1e}",
            *(f"{np.nanmax(e):.1e}, {np.isnan(e).mean():.0%} empty" for e in theirs),
        )

    errors = {}
    x, y, faces = meshes.lattice(100, 100, 0.35)
    lon, lat, triangles = meshes.globe(5000)
    inner = meshes.grid(*[np.arange(8, 91, 0.37)] * 2)
    world = meshes.grid(np.arange(0, 361), np.arange(-90, 91), ("lon", "lat"))
    globe = meshes.ugrid(lon, lat, triangles, meshes.DEGREES, f=meshes.on_earth(lon, lat))
    rows = [
        compared(
            "waves, 8 nodes long",
            meshes.ugrid(x, y, faces, f=meshes.waves(x, y)),
            inner,
            meshes.waves,
        ),
        compared("a globe of 5,000 nodes", globe, world, meshes.on_earth),
    ]
    table("Largest errors", ["case", "plfe", *PEERS], rows)
    for (name, error), most in zip(errors.items(), (1e-5, 1e-6), strict=True):
        targets.check(name, error, high=most)
    seas = plfe.regrid(meshes.two_seas(), resolution=0.05).level
    leak = float(abs(seas - xr.where(seas.y < 9.5, 1, 5)).max())
    targets.check("two seas a row of elements apart, largest change", leak, high=1e-14)


def measure_conservation(folder, targets, _):
    """Totals are taken with the areas of spherical triangles and of boxes, worked out here."""
    lon, lat, faces = meshes.globe(5000)
    a, b, c = np.moveaxis(meshes.unit_vectors(lon, lat)[faces], 1, 0)
    areas = 2 * np.arctan2((a * np.cross(b - a, c - a)).sum(1), 1 + (a * b + b * c + c * a).sum(1))
    values = 2 + np.random.default_rng(0).random(len(faces))
    globe = meshes.ugrid(lon, lat, faces, meshes.DEGREES, f=("face", values))
    world = meshes.grid(np.arange(1, 360, 2), np.arange(-89, 90, 2), ("lon", "lat"))
    boxes = np.radians(2) * np.diff(np.sin(np.radians(np.arange(-90, 91, 2))))[:, None]
    there = plfe.regrid(globe, like=world, cell_mean=True)[["f"]]
    back = plfe.regrid(there, like=globe, cell_mean=True)
    total, on_grid = values @ areas, float((there.f * boxes).sum())
    targets.check(
        "cell_mean from a mesh, change of the total", abs(on_grid / total - 1), high=1e-12
    )
    targets.check(
        "cell_mean to a mesh, the same", abs(back.f.values @ areas / on_grid - 1), high=1e-12
    )


def _job(nodes, rough, shuffled):
    """Jittered triangles with `STEPS` steps and as many targets as nodes."""
    side, random = math.isqrt(int(nodes)), np.random.default_rng(0)
    x, y, faces = meshes.lattice(side, side)
    order = random.permutation(len(x)) if shuffled else np.arange(len(x))
    x, y, faces = x[order], y[order], np.argsort(order).astype(np.int32)[faces]
    steps = np.empty((STEPS, len(x)), np.float32 if rough else float)
    for number, step in enumerate(steps):
        step[:] = meshes.waves(x + number, y, 20) + 0.05 * rough * random.normal(size=len(x))
    axis = np.linspace(0.5, side - 1.5, side)
    return meshes.ugrid(x, y, faces, f=(("time", "node"), steps)), meshes.grid(axis, axis)


def measure_speed(folder, targets, _):
    def theirs(peer):
        points = np.c_[source.node_x, source.node_y]
        return peer(Delaunay(points), np.ascontiguousarray(source.f.values.T))(
            *np.meshgrid(like.x, like.y)
        )

    plfe.regrid(meshes.two_seas().level, resolution=1), plfe.regrid(meshes.two_seas(), resolution=1)
    for kind in ("smooth", "rough"):
        source, like = _job(1e6, kind == "rough", False)  # Shuffled nodes would slow SciPy most.
        ours = [cpu_timed(partial(plfe.regrid, s, like=like))[1] for s in (source, source[["f"]])]
        peers = [cpu_timed(lambda peer=peer: theirs(peer).shape)[1] for peer in PEERS.values()]
        title = f"A million nodes and {STEPS} {kind} steps to a million targets, CPU seconds"
        table(
            title, ["plfe", "plfe on bare nodes", *PEERS], [[f"{t:.1f}" for t in (*ours, *peers)]]
        )
        targets.check(f"{kind} steps, over Clough–Tocher's time", max(ours) / peers[1], high=1)


def _store(nodes, path):
    source, like = _job(nodes, True, True)
    source.to_zarr(path, encoding={"f": {"chunks": (1, 2**20)}}, consolidated=False)
    return like


def _cluster_run(path, like, out):
    with started(ClusterSpec(workers=(2, 2), memory=2 * 10**9)) as client:
        client.run(lambda: plfe.regrid(plfe.demo_ocean(), refine=2).sizes)
        start = time.perf_counter()
        plfe.write(plfe.regrid(plfe.open_dataset(path), like=like), out, progress=False)
        seconds = time.perf_counter() - start
        peaks = max(client.run(peak_memory).values()), peak_memory()
    found = xr.open_zarr(out, consolidated=False).f[-1, ::7, ::7].load()
    misfit = float((found - meshes.waves(found.x + STEPS - 1, found.y, 20)).std(skipna=False))
    return seconds, *peaks, misfit


def measure_scale(folder, targets, nodes):
    runs = {}
    for count in (nodes / 10, nodes):
        path, out = folder / "in.zarr", folder / "out.zarr"
        runs[count] = in_new_process(_cluster_run, path, in_new_process(_store, count, path), out)
        shutil.rmtree(path), shutil.rmtree(out)
    rows = [
        (f"{n:,.0f}", f"{s:.0f}", f"{w / 1e9:.2f}", f"{c / 1e9:.2f}")
        for n, (s, w, c, _) in runs.items()
    ]
    header = ["nodes", "seconds", "a worker's peak, GB", "the client's peak, GB"]
    table(f"{STEPS} steps from Zarr to Zarr, on 2 workers of 2 GB", header, rows)
    small, large = runs.values()
    targets.check("ten times the nodes, times the time", large[0] / small[0], high=12)
    targets.check("a worker's peak in GB", large[1] / 1e9, high=2)
    targets.check("RMS departure from the waves, under noise of 0.05", large[3], high=0.05)


PARTS = {
    "files": measure_files,
    "held-out": measure_held_out,
    "accuracy": measure_accuracy,
    "conservation": measure_conservation,
    "speed": measure_speed,
    "scale": measure_scale,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nodes", type=float, default=1e7)
    parser.add_argument("--folder", type=Path)
    options, targets = parse_parts(parser, PARTS), Targets()
    with tempfile.TemporaryDirectory(dir=options.folder) as folder:
        for part in options.parts:
            PARTS[part](Path(folder), targets, options.nodes)
    return targets.missed


if __name__ == "__main__":
    sys.exit(bool(main()))
