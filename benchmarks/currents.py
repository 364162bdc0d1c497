"""Geostrophic currents from plfe's gradient of sea-surface height, against the producer's own.

    python benchmarks/currents.py [--band 90]

The peers are centred differences and a cubic spline. Exits with 1 if plfe is off by 7% or more,
or has no gradient at some wet node.
"""

import argparse
import sys
from collections.abc import Callable
from functools import partial

import numpy as np
import xarray as xr
from scipy.interpolate import RectBivariateSpline
from scipy.ndimage import maximum_filter

import plfe
from harness import DATA, Targets, cpu_timed, table
from plfe.baselines import fill_nearest
from plfe_pipeline.cf.frames import METRES_PER_DEGREE

GRAVITY, ROTATION = 9.81, 7.2921e-5
TARGET = 0.07

Slopes = tuple[np.ndarray, np.ndarray]


def with_plfe(height: xr.DataArray) -> Slopes:
    slope = plfe.gradient(height)
    return slope.d_dx.values, slope.d_dy.values


def per_metre(height: xr.DataArray, per_column: np.ndarray, per_row: np.ndarray) -> Slopes:
    step = METRES_PER_DEGREE * 360 / height.longitude.size
    return per_column / (step * np.cos(np.radians(height.latitude.values))[:, None]), per_row / step


def with_differences(weights: list[float], height: xr.DataArray) -> Slopes:
    values = height.values
    per_column, per_row = (
        sum(
            w * (np.roll(values, -k, axis) - np.roll(values, k, axis))
            for k, w in enumerate(weights, 1)
        )
        for axis in (1, 0)
    )
    return per_metre(height, per_column, per_row)


def with_spline(height: xr.DataArray) -> Slopes:
    filled = np.pad(fill_nearest(height.values, periodic=True), ((0, 0), (16, 16)), "wrap")
    rows, columns = map(np.arange, filled.shape)
    spline = RectBivariateSpline(rows, columns, filled)
    return per_metre(
        height, spline(rows, columns[16:-16], dy=1), spline(rows, columns[16:-16], dx=1)
    )


METHODS: dict[str, Callable[[xr.DataArray], Slopes]] = {
    "plfe.gradient": with_plfe,
    "second-order differences": partial(with_differences, [1 / 2]),
    "fourth-order differences": partial(with_differences, [2 / 3, -1 / 12]),
    "nearest fill + cubic spline": with_spline,
}


def misfits(sea: xr.Dataset, d_dx: np.ndarray, d_dy: np.ndarray) -> list[float]:
    """Relative RMS differences in u and v, poleward of 10° and over four nodes from land."""
    latitude = sea.latitude.values[:, None]
    near_land = maximum_filter(sea.adt.isnull().values, 9, mode=("constant", "wrap"), cval=True)
    scored = (np.abs(latitude) > 10) & ~near_land & sea.ugos.notnull().values
    factor = GRAVITY / (2 * ROTATION * np.sin(np.radians(latitude)))
    pairs = (-factor * d_dy, sea.ugos.values), (factor * d_dx, sea.vgos.values)
    return [float(np.linalg.norm((a - b)[scored]) / np.linalg.norm(b[scored])) for a, b in pairs]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--band", type=float, default=90, help="use latitudes up to this")
    band = parser.parse_args().band
    sea = plfe.open_dataset(DATA / "ssh_global_20190223.nc").isel(time=0)
    sea = sea.sel(latitude=slice(-band, band)).load()
    wet, rows, targets = sea.adt.notnull().values, [], Targets()
    for name, method in METHODS.items():
        method(sea.adt.isel(latitude=slice(0, 80)))  # Loads what it needs, outside the timing.
        slopes, seconds = cpu_timed(partial(method, sea.adt))
        u, v = misfits(sea, *slopes)
        gaps = np.count_nonzero(wet & ~np.isfinite(slopes).all(axis=0))
        rows.append([name, f"{u:.1%}", f"{v:.1%}", f"{gaps:,}", f"{seconds:.2f}"])
        if method is with_plfe:
            met = max(u, v) < TARGET and gaps == 0
    header = ["method", "u", "v", "wet nodes with no value", "CPU seconds"]
    table("Difference from the producer's currents", header, rows)
    targets.expect(f"within {TARGET:.0%}, and finite at every wet node", met)
    return bool(targets.missed)


if __name__ == "__main__":
    sys.exit(main())
