"""The dashboard in real Chromium. Every test also checks the console and the network."""

import json
import os
import re

import dask
import numpy as np
import psutil
import pytest
import xarray as xr

import plfe
from support import browser
from support.browser import misfits

HOSTILE = "<img src=x onerror=alert(1)>"


@pytest.fixture(scope="module")
def chromium():
    if browser.find_chromium() is None:
        stop = pytest.fail if os.environ.get("PLFE_REQUIRE_BROWSER") else pytest.skip
        stop("Chromium is not installed; install it, or set PLFE_CHROMIUM to its path")
    with browser.chromium() as launched:
        yield launched


@pytest.fixture(scope="module")
def demo():
    with browser.dashboard() as server:
        yield server


@pytest.fixture
def visit(chromium):
    pages = []

    def open_page(url):
        pages.append(browser.Page(chromium, url))
        return pages[-1]

    yield open_page
    for page in pages:
        page.tab.close()
        assert page.faults == []


def error_of(image, day="2020-01-01", name="ssh"):
    window = xr.Dataset(coords={"lon": image.x, "lat": image.y, "time": np.datetime64(day)})
    truth = plfe.demo_ocean(depths=[0], truth_at=window)[name].squeeze().values
    wet = plfe.demo_ocean().ssh.notnull().sel(lon=image.x, lat=image.y, method="nearest").values
    return np.sqrt(np.mean(misfits(image.values, truth, wet) ** 2))


def is_zoomed(width):
    return lambda image: np.ptp(image.x) < width


def test_the_server_listens_on_loopback_alone(demo):
    sockets = psutil.Process(demo[1].pid).net_connections()
    assert {s.laddr.ip for s in sockets if s.status == "LISTEN"} == {"127.0.0.1"}


def test_field_view(visit, demo):
    page = visit(demo[0])
    whole = page.image("field-0")
    assert np.ptp(whole.x) > 31 and error_of(whole) < 1e-3

    page.zoom("field-1", -35, 23, notches=2)
    fitted, bilinear = (page.image(name, is_zoomed(10)) for name in ("field-0", "field-1"))
    assert fitted.values.shape[1] >= whole.values.shape[1] and np.isnan(fitted.values).any()
    assert error_of(fitted) < error_of(bilinear) / 5

    page.point_at("field-0", -32, 22)
    tooltip = page.tab.locator(".bk-tooltip-row-value").filter(visible=True)
    truth = plfe.demo_ocean(steps=24, truth_at={"lon": [-32], "lat": [22]}).ssh.values[:, 0]
    assert float(tooltip.nth(1).inner_text()) == pytest.approx(truth[0], abs=0.02)
    page.tab.mouse.click(*page.point_at("field-0", -32, 22))
    series = page.tab.wait_for_function("columns('series') && [...columns('series').series_value]")
    np.testing.assert_allclose(series.json_value(), truth, atol=0.02)

    page.tab.locator(".noUi-handle").first.press("End")
    page.image("field-0", lambda image: error_of(image, "2020-01-24") < 1e-3)
    page.control("Right-hand map", "select").select_option("Gradient")
    page.image(
        "field-1", lambda image: 0 <= np.nanmin(image.values) < np.nanmax(image.values) < 1e-4
    )
    page.control("Variable", "select").select_option("temperature")
    warm = page.image("field-0", lambda image: error_of(image, "2020-01-24", "temperature") < 1e-2)
    np.testing.assert_allclose(warm.x, fitted.x)
    page.tab.get_by_text("ds['temperature'].isel(time=23, depth=0)").wait_for()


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
        page.tab.get_by_text(f"plfe: {HOSTILE} [{HOSTILE}]").wait_for()
        page.tab.get_by_text(f"{HOSTILE} 2: {HOSTILE}").wait_for()
        assert page.control("Variable", "select").input_value() == HOSTILE
        page.tab.mouse.click(*page.point_at("field-0", -24, 30))
        page.tab.get_by_text("At lon").wait_for()
        assert page.tab.locator("img").count() == 0
        page.tab.close()
