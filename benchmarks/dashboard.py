"""Time the dashboard in Chromium on a large store, and measure its server's memory.

    python benchmarks/dashboard.py                 # a billion points; needs 3 GB of disk
    python benchmarks/dashboard.py --points 5e7

The store is the demo ocean refined eight times by plfe. The peer is what the first picture would
cost without the dashboard: xarray reading the same store, thinned to the same pixels.
"""

import argparse
import math
import statistics
import sys
import tempfile
import threading
import time
from pathlib import Path

import numpy as np
import psutil
import xarray as xr

import plfe

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from support import browser

REFINE = 8
TARGETS = {"first picture": 5.0, "zoom": 1.0, "memory": 1.0}
ZOOM_TO = (-30.0, 27.0)  # open water
LOOK = 1.5  # seconds for which a user looks at the first picture


def make_store(path, points):
    rows = round(math.sqrt(points * 3 / 4) / REFINE) + 1
    shape = (rows, math.ceil(points / REFINE**2 / (rows - 1)) + 1)
    ocean = plfe.demo_ocean(shape, chunks=1024, dtype="float32")
    print(plfe.write(plfe.regrid(ocean, refine=REFINE), path))
    return shape


class PeakMemory(threading.Thread):
    def __init__(self, pid):
        super().__init__(daemon=True)
        self.process, self.bytes = psutil.Process(pid), 0

    def run(self):
        try:
            while True:
                self.bytes = max(self.bytes, self.process.memory_info().rss)
                time.sleep(0.02)
        except psutil.Error:
            pass


def timed_zooms(page, shape, nodes_across):
    """Halve the view until a few dozen nodes fill it. Yields the seconds and the true RMS error."""
    for _ in range(int(math.log2(nodes_across / 20))):
        page.settle()
        page.skip("field-0")
        page.skip("field-1")
        page.point_at("field-0", *ZOOM_TO)
        start = time.perf_counter()
        page.tab.mouse.wheel(0, -300)
        page.wait_for("field-0")
        page.wait_for("field-1")
        seconds = time.perf_counter() - start
        image = page.image("field-0")
        window = xr.Dataset(coords={"lon": image.x, "lat": image.y})
        error = image.values - plfe.demo_ocean(shape, truth_at=window).ssh.values
        yield image.x[-1] - image.x[0], seconds, np.sqrt(np.nanmean(error**2))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--points", type=float, default=1e9)
    parser.add_argument("--folder", help="where to put the store; by default a temporary folder")
    options = parser.parse_args()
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
                memory = PeakMemory(server.pid)
                memory.start()
                page.tab.goto(url)
                page.wait_for("field-0")
                first = time.perf_counter() - start
                time.sleep(LOOK)
                zooms = list(timed_zooms(page, shape, across))
        start, step = time.perf_counter(), max(1, across // 450)
        ssh[::step, ::step].compute()
        peer = time.perf_counter() - start

    print(f"\n{ssh.size:,} points\n\n{'nodes across':>12} {'zoom, s':>8} {'true RMS error, m':>18}")
    for degrees, seconds, error in zooms:
        print(f"{degrees / 32 * across:12,.0f} {seconds:8.2f} {error:18.1e}")
    times = [seconds for _, seconds, _ in zooms]
    figures = {"first picture": first, "zoom": max(times), "memory": memory.bytes / 1e9}
    verdict = {
        k: f"{'met' if figures[k] < v else 'MISSED'}: under {v:g}" for k, v in TARGETS.items()
    }
    print(
        f"\nfirst picture  {first:.2f} s from the command ({verdict['first picture']}), of which "
        f"{listening:.2f} s to start and {first - listening:.2f} s to load the page\n"
        f"               xarray alone takes {peer:.2f} s to read those pixels\n"
        f"zoom           {max(times):.2f} s at worst ({verdict['zoom']}), "
        f"median {statistics.median(times):.2f} s\n"
        f"server memory  {figures['memory']:.2f} GB at its peak ({verdict['memory']})"
    )
    if page.faults:
        sys.exit("\n".join(page.faults))


if __name__ == "__main__":
    main()
