"""Each control of the Field view, in real Chromium."""

import numpy as np
import pandas as pd
import PIL.Image
import pyproj
import pytest
import xarray as xr

import plfe
from support import browser
from support.browser import error_of, is_zoomed

VIRIDIS_ENDS = (68, 1, 84), (253, 231, 36)
CROSS = (255, 43, 209)


def tilted(lon, lat):
    return np.cos(np.radians(lat)) * np.cos(np.radians(lon - 40))


@pytest.fixture(scope="module")
def globe(tmp_path_factory):
    """A 360-day model whose value is its month, plus a tilt. Each month has its own stations."""
    lon, lat = np.arange(0.0, 360, 4), np.arange(-88.0, 90, 4)
    time = xr.date_range("2001-01-30", periods=3, freq="30D", calendar="360_day")
    values = np.arange(3)[:, None, None] + tilted(lon, lat[:, None])
    field = xr.DataArray(values, {"time": time, "lat": lat, "lon": lon}, attrs={"units": "K"})
    field = field.where((abs(field.lon - 100) > 40) | (abs(field.lat) > 30))
    obs = pd.DataFrame({"lon": [-120, 200, 300, 20], "lat": [0, 30, -40, 60]})
    obs["time"] = ["2001-01-30"] * 3 + ["2001-02-30"]
    obs["value"] = tilted(obs.lon, obs.lat) + np.array([2e-4, -2e-4, 9, 1])
    settings = {"length_scale": 1500, "background_error": 1e-4, "error": 1e-4, "reject": 5}
    path = tmp_path_factory.mktemp("globe") / "analysis.nc"
    plfe.write(plfe.assimilate(field, obs, **settings), path)
    with browser.dashboard(path) as (url, _):
        yield url


def test_one_map_then_a_comparison_that_keeps_the_zoom(visit, demo):
    page = visit(demo[0])
    whole = page.image("field-0")
    assert np.ptp(whole.x) > 31 and error_of(whole) < 1e-3
    assert page.tab.evaluate("figure('field-1')") is None
    assert page.tab.locator(".bk-Canvas").bounding_box()["width"] > 1000

    page.zoom("field-0", -35, 23, notches=3)
    fitted = page.image("field-0", is_zoomed(10))
    assert fitted.values.shape[1] >= whole.values.shape[1] and np.isnan(fitted.values).any()
    page.settle()
    page.control("Second map", "select").select_option("Difference from bilinear")
    difference, fitted = page.image("field-1"), page.image("field-0")
    assert np.ptp(fitted.x) < 10
    bilinear = browser.Image(fitted.values - difference.values, fitted.x, fitted.y)
    assert error_of(fitted) < error_of(bilinear) / 5

    page.tab.locator(".noUi-handle").first.press("End")
    page.image("field-0", lambda image: error_of(image, "2020-01-24") < 1e-3)
    page.control("Second map", "select").select_option("Gradient")
    page.image(
        "field-1", lambda image: 0 <= np.nanmin(image.values) < np.nanmax(image.values) < 1e-4
    )
    page.control("Variable", "select").select_option("temperature")
    warm = page.image("field-0", lambda image: error_of(image, "2020-01-24", "temperature") < 1e-2)
    np.testing.assert_allclose(warm.x, fitted.x)
    page.tab.get_by_text("ds['temperature'].isel(time=23, depth=0)").wait_for()


def test_hover_click_colours_and_land(visit, demo):
    page = visit(demo[0])
    page.image("field-0")
    page.point_at("field-0", -32, 22)
    tooltip = page.tab.locator(".bk-tooltip-row-value").filter(visible=True)
    truth = plfe.demo_ocean(steps=24, truth_at={"lon": [-32], "lat": [22]}).ssh.values[:, 0]
    assert float(tooltip.nth(1).inner_text()) == pytest.approx(truth[0], abs=0.02)
    page.tab.mouse.click(*page.point_at("field-0", -32, 22))
    series = page.tab.wait_for_function("columns('series') && [...columns('series').series_value]")
    np.testing.assert_allclose(series.json_value(), truth, atol=0.02)
    mark = [page.column("field-0", 1, axis).item() for axis in ("field_x", "field_y")]
    assert mark == pytest.approx([-32, 22], abs=0.1)

    def type_in(label, text):
        page.control(label, "input").fill(text)
        page.control(label, "input").press("Enter")

    def becomes(colour):
        page.image("field-0")
        page.settle()
        assert page.colour_at("field-0", -26, 30) == pytest.approx(colour, abs=2)

    page.skip("field-0")
    type_in("From", "5")  # Above the other end, for now.
    page.tab.get_by_text("Give two numbers").wait_for()
    type_in("To", "6")
    becomes(VIRIDIS_ENDS[0])
    assert page.checkbox("Fix the range").is_checked()
    page.control("Colours", "select").select_option("Grey")
    becomes((0, 0, 0))
    page.tab.locator(".noUi-handle").first.press("End")
    becomes((0, 0, 0))
    page.checkbox("Fix the range").uncheck()
    shown = page.image("field-0").values
    assert float(page.control("To", "input").input_value()) == pytest.approx(np.nanmax(shown), 0.2)

    page.zoom("field-0", -38, 24, notches=6)
    page.tab.get_by_text("All that is in view is land").wait_for()


def test_play_shows_every_step_in_turn_with_its_date(visit, globe):
    page = visit(globe)
    page.image("field-0")
    page.control("Second map", "select").select_option("None")
    page.settle()
    page.tab.mouse.click(*page.point_at("field-0", 220, -20))
    page.tab.wait_for_function("columns('series') != null")
    ticks = page.tab.evaluate("[...figure('series').below[0].major_label_overrides.values()]")
    assert ticks == ["2001-01-30", "2001-02-30", "2001-03-30"]

    top = page.control("To", "input").input_value()
    page.tab.evaluate(
        """() => {
            window.frames_seen = [];
            const source = figure("field-0").renderers[0].data_source;
            source.properties.data.change.connect(() => frames_seen.push(source.data.value[0][0]));
        }"""
    )
    page.tab.get_by_role("button", name="Play").click()
    page.tab.get_by_text("time: 2001-02-30").wait_for()
    page.tab.wait_for_function("frames_seen.length >= 4")
    assert page.control("To", "input").input_value() == top
    page.tab.get_by_role("button", name="Pause").click()
    page.tab.get_by_role("button", name="Play").wait_for()
    page.settle()
    frames = page.tab.evaluate("frames_seen")
    assert np.rint(frames[:4]).tolist() == [1, 2, 0, 1]
    page.tab.wait_for_timeout(700)
    assert page.tab.evaluate("frames_seen") == frames


def test_an_analysis_shows_its_observations_and_its_error(visit, globe, tmp_path):
    page = visit(globe)
    error = page.image("field-1")
    near = error.values[np.abs(error.y).argmin(), np.abs(error.x - 240).argmin()]
    assert near == pytest.approx(1e-4 / np.sqrt(2), rel=0.02)
    assert np.nanmax(error.values) == pytest.approx(1e-4, rel=0.02)

    page.settle()
    assert page.column("field-0", 1, "field_x").tolist() == [240, 200, 300]
    np.testing.assert_allclose(page.column("field-0", 1, "residual")[:2], [1e-4, -1e-4], rtol=0.1)
    (red, _, blue), (less_red, _, more_blue) = (
        page.colour_at("field-0", *at) for at in ((240, 0), (200, 30))
    )
    assert red > 2 * blue and more_blue > 2 * less_red
    assert page.colour_at("field-0", 300, -40) == pytest.approx(CROSS, abs=30)
    page.point_at("field-0", 300, -40)
    page.tab.locator(".bk-tooltip-row-value").get_by_text("rejected").wait_for()

    saved = np.asarray(PIL.Image.open(page.download("Save picture", tmp_path)).convert("RGB"))
    for colour in (CROSS, *VIRIDIS_ENDS):
        assert (np.abs(saved.astype(int) - colour).max(-1) <= 2).sum() > 20

    page.tab.locator(".noUi-handle").first.press("ArrowRight")
    page.tab.wait_for_function("[...columns('field-0', 1).field_x].join() == '20'")
    page.checkbox("Show the observations").uncheck()
    page.tab.wait_for_function("columns('field-0', 1).field_x.length == 0")


def test_a_polar_view_and_its_saved_data(visit, globe, tmp_path):
    page = visit(globe)
    page.image("field-0")
    page.control("Projection", "select").select_option("South polar")
    image = page.image("field-0", lambda image: image.x[0] < -1000)
    to_degrees = pyproj.Transformer.from_crs(3031, 4326, always_xy=True).transform
    truth = tilted(*to_degrees(*np.meshgrid(1e3 * image.x, 1e3 * image.y)))
    around_the_pole = np.hypot(image.x, image.y[:, None]) < 4000
    assert np.abs(image.values - truth)[around_the_pole].max() < 1e-3

    page.settle()
    page.tab.mouse.click(*page.point_at("field-0", 2000, 1000))
    series = page.tab.wait_for_function("columns('series') && [...columns('series').series_value]")
    expected = tilted(*to_degrees(2e6, 1e6)) + np.arange(3)
    np.testing.assert_allclose(series.json_value(), expected, atol=0.01)

    saved = plfe.open_dataset(page.download("Save data", tmp_path))
    assert {"analysis", "analysis_error"} <= {*saved} and saved.analysis.units == "K"
    assert str(saved.time.item()).startswith("2001-01-30")
    found = plfe.sample(saved, {"lon": [10], "lat": [-70]}).analysis.values.item()
    assert found == pytest.approx(tilted(10, -70), abs=1e-3)
