"""The dashboard in real Chromium. The Field view's controls are in test_field_controls.py."""

import json
import re
import sys

import dask
import numpy as np
import psutil
import pytest

import plfe
from support import browser
from support.browser import HOSTILE, is_zoomed

SERVER_THAT_WAITS = """
import sys, time
from pathlib import Path
import numpy as np, xarray as xr
from plfe_pipeline.dashboard.data.shown_dataset import open_shown
from plfe_pipeline.dashboard.server import serve
from plfe_pipeline.dashboard.views.field_view import FieldView

def compute(*args, real=FieldView._compute, folder=Path(sys.argv[1])):
    while not (folder / "go").exists():
        time.sleep(0.02)
    drawing = real(*args)
    (folder / "computed").touch()
    return drawing

FieldView._compute = compute
field = xr.DataArray(np.full((900, 900), 7.0), {"y": np.arange(900.0), "x": np.arange(900.0)})
serve(open_shown(field), "127.0.0.1", 0, False, lambda url: print(url, flush=True))
"""
# As on a busy machine: what the page sends after asking for its document is late.
HOLD_READINESS = """
const send = WebSocket.prototype.send;
let holding = true;
window.held = [];
WebSocket.prototype.send = function (data) {
    if (holding && (held.length || String(data).includes("PATCH-DOC"))) held.push([this, data]);
    else send.call(this, data);
};
window.release = () => {
    holding = false;
    for (const [socket, data] of held) send.call(socket, data);
};
"""


def test_the_server_listens_on_loopback_alone(demo):
    sockets = psutil.Process(demo[1].pid).net_connections()
    assert {s.laddr.ip for s in sockets if s.status == "LISTEN"} == {"127.0.0.1"}


def test_a_picture_that_is_ready_before_the_page_is_drawn(visit, tmp_path):
    """The picture is finished after the page has its document, and before it says it is ready."""
    server = [sys.executable, "-c", SERVER_THAT_WAITS, tmp_path]
    with browser.dashboard(command=server) as (url, _):
        page = visit(url, script=HOLD_READINESS)
        page.tab.wait_for_function("window.held.length > 0")
        (tmp_path / "go").touch()
        while not (tmp_path / "computed").exists():
            page.tab.wait_for_timeout(50)
        page.tab.wait_for_timeout(500)
        page.tab.evaluate("release()")
        page.tab.get_by_text("values = plfe.regrid").wait_for(timeout=30_000)
        page.tab.set_default_timeout(20_000)
        assert np.nanmean(page.image("field-0").values) == 7
        page.tab.close()


def test_method_view(visit, demo):
    page = visit(demo[0])
    page.open("Method")
    patches, error = page.image("method-0"), page.image("method-1")
    curve = page.tab.wait_for_function(
        "columns('convergence') && [...columns('convergence').error]"
    )
    assert curve.json_value()[-1] < 1e-3 * curve.json_value()[0]

    page.control("K, cells", ".noUi-handle").press("Home")
    page.image("method-0", lambda image: np.nanmax(image.values) < np.nanmax(patches.values) / 4)
    page.image("method-1", lambda image: np.nanmax(image.values) > 1e3 * np.nanmax(error.values))
    page.zoom("method-0", 0.8, 0.5)
    page.image("method-1", is_zoomed(0.6 * np.ptp(error.x)))

    page.upload("notes.geojson", "not a region")
    assert "notes.geojson: This is not valid JSON" in page.tab.locator(".problem").inner_text()
    ring = [[10, 0], [14, 0], [10, 4], [10, 0]]
    page.upload("bay.geojson", json.dumps({"type": "Polygon", "coordinates": [ring]}))
    bay = page.image("method-1", lambda image: image.x[0] > 5)
    inside = (bay.x > 10) & (bay.y[:, None] > 0) & (bay.x + bay.y[:, None] < 14)
    assert (np.isfinite(bay.values) != inside).mean() < 0.005
    assert not page.tab.locator(".problem").count()


def test_assimilation_view(visit, demo):
    def peak(image):
        j, i = np.unravel_index(np.nanargmax(image.values), image.values.shape)
        return image.x[i], image.y[j]

    def area(image):
        return (image.values > np.nanmax(image.values) / 2).sum()

    page = visit(demo[0])
    page.open("Assimilation")
    assert np.nanmin(page.image("assimilation-2").values) < 0

    page.upload("obs.csv", "lon,lat,value\n-24,30,high\n")
    assert "obs.csv" in page.tab.locator(".problem").inner_text()
    page.upload("obs.csv", f"station,lon,lat,value\n{HOSTILE},-24,30,5\nashore,-51,30,1\n")
    bump = page.image("assimilation-2", lambda image: np.nanmax(image.values) > 3)
    assert peak(bump) == pytest.approx((-24, 30), abs=0.3)
    page.tab.locator("td").get_by_text(HOSTILE).wait_for()
    page.point_at("assimilation-1", -24, 30)
    page.tab.locator(".bk-tooltip-row-value").get_by_text(HOSTILE).wait_for()

    page.control("Length scale", ".noUi-handle").press("Home")
    page.image("assimilation-2", lambda image: area(image) < area(bump) / 10)
    page.zoom("assimilation-3", -24, 30)
    error = page.image("assimilation-3", is_zoomed(25))
    error.values = -error.values
    assert peak(error) == pytest.approx((-24, 30), abs=0.3)
    page.settle()
    for number in range(4):  # No later picture of the old view replaces the zoomed one.
        assert is_zoomed(25)(page.read(f"assimilation-{number}"))


def test_run_view_follows_a_run_to_its_end_and_names_stay_text(visit, tmp_path):
    def unless_cut(block, block_id=None):
        if block_id == (0, 2, 2) and not (tmp_path / "power").exists():
            raise RuntimeError("a power cut")
        return block

    ssh = plfe.demo_ocean((96, 128), chunks=32, steps=1).ssh
    field = ssh.copy(data=ssh.data.map_blocks(unless_cut, meta=ssh.data._meta))
    field = field.assign_attrs(long_name=HOSTILE, units=HOSTILE).rename(HOSTILE)
    field = field.assign_coords(time=[HOSTILE]).rename(time=f"{HOSTILE} 2")
    out = tmp_path / f"{HOSTILE}.zarr"
    with dask.config.set(scheduler="sync"), pytest.raises(RuntimeError, match="power cut"):
        plfe.write(field, out)
    run = plfe.read_run(out)
    assert 0 < run.done < run.total == 12

    with browser.dashboard(out) as (url, _):
        page = visit(url)
        chunks = page.image("run-0")
        assert chunks.values.mean() == pytest.approx(run.done / 12, abs=0.01)
        page.tab.get_by_text(f"{run.done} of 12").wait_for()
        page.tab.locator("tr", has_text="Time remaining").get_by_text(
            re.compile(r"\d s")
        ).wait_for()
        page.tab.get_by_text(f"Chunks of {HOSTILE}").wait_for()
        page.zoom("run-0", 80, 80, notches=3)
        assert page.image("run-0", is_zoomed(25)).values.max() == 0

        (tmp_path / "power").touch()
        plfe.write(field, out)
        page.tab.get_by_text("No unfinished run").wait_for()
        page.open("Field")
        assert np.isfinite(page.image("field-0").values).mean() > 0.5
        page.tab.get_by_text(f"{HOSTILE} [{HOSTILE}], ").wait_for()
        page.tab.get_by_text(f"{HOSTILE} 2: {HOSTILE}").wait_for()
        assert page.control("Variable", "select").input_value() == HOSTILE
        page.tab.mouse.click(*page.point_at("field-0", -24, 30))
        page.tab.get_by_text("At lon").wait_for()
        assert page.tab.locator("img").count() == 0
        page.tab.close()
