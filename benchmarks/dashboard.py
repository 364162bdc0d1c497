"""Time the dashboard in Chromium on a large store, and measure its server's memory.

    python benchmarks/dashboard.py                 # a billion points; needs 3 GB of disk
    python benchmarks/dashboard.py --points 5e7
    python benchmarks/dashboard.py --loads 20      # only: does every load draw, on a busy machine?

The store is the demo ocean refined eight times by plfe. The peer is what the first picture would
cost without the dashboard: xarray reading the same store, thinned to the same pixels.
"""

import argparse
import contextlib
import math
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import xarray as xr
from playwright.sync_api import TimeoutError as PlaywrightTimeout

import plfe
from harness import Targets, best_time, peak_memory, table

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from support import browser

REFINE = 8
ZOOM_TO = (-30.0, 27.0)  # open water
LOOK = 1.5  # seconds for which a user looks at the first picture


def make_store(path, points):
    rows = round(math.sqrt(points * 3 / 4) / REFINE) + 1
    shape = (rows, math.ceil(points / REFINE**2 / (rows - 1)) + 1)
    ocean = plfe.demo_ocean(shape, chunks=1024, dtype="float32")
    print(plfe.write(plfe.regrid(ocean, refine=REFINE), path))
    os.sync()  # The disk would otherwise still be busy with it when the server starts.
    return shape


def timed_zooms(page, shape, nodes_across):
    """Halve the view until a few dozen nodes fill it. Yields the seconds and the true RMS error."""
    for _ in range(int(math.log2(nodes_across / 20))):
        page.settle()
        page.skip("field-0")
        page.point_at("field-0", *ZOOM_TO)
        start = time.perf_counter()
        page.tab.mouse.wheel(0, -300)
        page.wait_for("field-0")
        seconds = time.perf_counter() - start
        image = page.image("field-0")
        window = xr.Dataset(coords={"lon": image.x, "lat": image.y})
        truth = plfe.demo_ocean(shape, truth_at=window).ssh.values
        wet = plfe.demo_ocean((385, 513)).ssh.notnull().sel(window.coords, method="nearest").values
        error = browser.misfits(image.values, truth, wet)
        yield image.x[-1] - image.x[0], seconds, np.sqrt(np.mean(error**2))


def busy_loads(count):
    """Load the demo again and again while a process spins on every core. Each must draw."""
    spin = [sys.executable, "-c", "while True: pass"]
    spinners, seconds, faults = [subprocess.Popen(spin) for _ in range(os.cpu_count())], [], []
    try:
        with browser.dashboard() as (url, _), browser.chromium() as chromium:
            for _ in range(count):
                start = time.perf_counter()
                page = browser.Page(chromium, url)
                with contextlib.suppress(PlaywrightTimeout):
                    page.wait_for("field-0")
                    seconds.append(time.perf_counter() - start)
                faults += page.faults
                page.tab.close()
    finally:
        for spinner in spinners:
            spinner.kill()
    print(f"{len(seconds)} of {count} loads drew, in a median of {np.median(seconds):.1f} s.")
    return "\n".join(faults) or len(seconds) < count


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--points", type=float, default=1e9)
    parser.add_argument("--folder", help="where to put the store; by default a temporary folder")
    parser.add_argument("--loads", type=int, help="load the demo this often, on a busy machine")
    options = parser.parse_args()
    if options.loads:
        return busy_loads(options.loads)
    with tempfile.TemporaryDirectory(dir=options.folder) as folder:
        store = Path(folder) / "ocean.zarr"
        shape = make_store(store, options.points)
        ssh = xr.open_zarr(store).ssh
        across = ssh.sizes["lon"]
        with browser.chromium() as chromium:
            page = browser.Page(chromium, "about:blank")
            start = time.perf_counter()
            with browser.dashboard(store) as (url, server):
                listening = time.perf_counter() - start
                page.tab.goto(url)
                page.wait_for("field-0")
                first = time.perf_counter() - start
                time.sleep(LOOK)
                zooms = list(timed_zooms(page, shape, across))
                memory = peak_memory(server.pid)
        step = max(1, across // 450)
        peer = best_time(lambda: ssh[::step, ::step].compute(), repeats=1)

    rows = [(f"{span / 32 * across:,.0f}", f"{s:.2f}", f"{error:.1e}") for span, s, error in zooms]
    table(f"{ssh.size:,} points", ["nodes across", "zoom, s", "true RMS error, m"], rows)
    times, targets = [seconds for _, seconds, _ in zooms], Targets()
    print(
        f"\nThe server starts in {listening:.2f} s and the page loads in {first - listening:.2f} s."
        f"\nxarray alone takes {peer:.2f} s to read those pixels."
        f"\nThe median zoom takes {statistics.median(times):.2f} s."
    )
    targets.check("seconds from the command to the first picture", first, high=5)
    targets.check("seconds for the slowest zoom", max(times), high=1)
    targets.check("the server's peak memory, GB", memory / 1e9, high=1)
    return "\n".join(page.faults) or bool(targets.missed)


if __name__ == "__main__":
    sys.exit(main())
