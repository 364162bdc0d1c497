"""plfe's errors on real fields with nodes held out, and on fields whose truth is known.

    python benchmarks/accuracy.py

Exits with 1 if a target is missed.
"""

import sys

import numpy as np
import xarray as xr
from scipy.stats import gmean

import plfe
from harness import DATA, Targets, table
from holdout import MAIN_FIELDS, OTHER_FIELDS, hold_out, horizontal_slice
from plfe.baselines import nearest_cubic
from plfe.synthetic import plane_waves

NODES, REFINE = np.arange(120.0), 4
FINE = np.arange(119 * REFINE + 1) / REFINE
INSIDE = np.s_[12 * REFINE : -12 * REFINE, 12 * REFINE : -12 * REFINE]


def refined(values):
    field = xr.DataArray(values, {"y": NODES, "x": NODES})
    return plfe.regrid(field, refine=REFINE).values


def real_fields(title, fields, targets=None):
    slices = {name: horizontal_slice(DATA / at[0], *at[1:]) for name, at in fields.items()}
    second = {name: hold_out(field, 2) for name, field in slices.items()}
    third = {name: hold_out(field, 3) for name, field in slices.items()}
    rows = [
        [
            name,
            *(f"{zone.ratio:.3f}" if zone else "–" for zone in (*second[name], *third[name])),
            *(f"{zone.covered / zone.nodes:.1%}" if zone else "–" for zone in second[name]),
        ]
        for name in fields
    ]
    header = ["field", "coast", "open water", "coast, stride 3", "open water, stride 3"]
    table(title, [*header, "within 2σ, coast", "within 2σ, open water"], rows)
    coast, water = (
        [zone for zone in zones if zone] for zones in zip(*second.values(), strict=True)
    )
    if targets:
        print()
        targets.check("worst ratio at the coast", max(zone.ratio for zone in coast), high=1.05)
        targets.check("worst ratio in open water", max(zone.ratio for zone in water), high=1.02)
        targets.check("geometric mean at the coast", gmean([z.ratio for z in coast]), high=0.95)
        for name, zones in (("at the coast", coast), ("in open water", water)):
            share = sum(zone.covered for zone in zones) / sum(zone.nodes for zone in zones)
            targets.check(f"share within 2σ {name}, all fields", share, low=0.9, high=0.99)


def waves(targets):
    rows, worst = [], {}
    land = np.hypot(NODES[:, None] - 60, NODES - 57) > 45
    below, above = np.ceil(FINE - 0.5).astype(int), np.floor(FINE + 0.5).astype(int)
    wet = ~(land[below] & land[above])
    wet = wet[:, below] | wet[:, above]  # One of the nearest nodes is water.
    for resolution in (3, 4, 6, 10, 30, 100):
        errors = []
        for seed in range(3):
            wave = plane_waves(resolution, seed)
            values, truth = wave(NODES, NODES[:, None]), wave(FINE, FINE[:, None])
            masked = np.where(land, np.nan, values)
            island = (refined(masked) - truth)[wet]
            filled = (nearest_cubic(masked, FINE, FINE) - truth)[wet]
            inside = (
                refined(values),
                refined(values.astype("f4")),
                nearest_cubic(values, FINE, FINE),
            )
            errors.append([(each - truth)[INSIDE] for each in inside] + [island, filled])
            errors[-1] = [np.abs(error).max() for error in errors[-1]]
        worst[resolution] = np.max(errors, axis=0)
        rows.append([resolution, *(f"{error:.0e}" for error in worst[resolution])])
    header = ["points per wavelength", "plfe", "plfe, float32", "cubic spline"]
    header += ["plfe, up to a coast", "nearest fill + cubic, up to a coast"]
    table("Random waves of amplitude 1: the largest error", header, rows)
    print()
    for resolution, limit in ((4, 1e-6), (6, 1e-9), (10, 1e-9)):
        targets.check(f"interior error at {resolution} points", worst[resolution][0], high=limit)


def steps(targets):
    ratios, distant = [], []
    for resolution in (4, 6, 10):
        wave = plane_waves(resolution, seed=resolution)
        values, truth = wave(NODES, NODES[:, None]), wave(FINE, FINE[:, None])
        for height in (0.3, 1, 10):
            for slope in (0, 0.3, 1):
                stepped = values + height * (slope * (NODES[:, None] - 60) < NODES - 60.3)
                ours, theirs = refined(stepped), nearest_cubic(stepped, FINE, FINE)
                steps_only = [(result - truth)[INSIDE] for result in (ours, theirs)]
                over = [max(step.max() - height, -step.min()) for step in steps_only]
                ratios.append(over[0] / over[1])
                far = slope * (FINE[:, None] - 60) - 20 * (1 + slope) > FINE - 60.3
                distant.append(np.abs(ours - refined(values))[far].max())
    targets.check("a step's overshoot over a cubic spline's", np.max(ratios), high=1.25)
    targets.check("the change that a step makes 20 nodes away", np.max(distant), high=0)


def main():
    targets = Targets()
    real_fields("RMS error at held-out nodes, over the best peer's", MAIN_FIELDS, targets)
    real_fields("The same on other variables and times", OTHER_FIELDS)
    waves(targets)
    steps(targets)
    return bool(targets.missed)


if __name__ == "__main__":
    sys.exit(main())
