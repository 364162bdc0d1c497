"""The views as a notebook holds them: the Python that each shows gives what it draws."""

import json
import socket
import subprocess
import sys

import numpy as np
import pyproj
import pytest
import xarray as xr
from click.testing import CliRunner

import plfe
from plfe_pipeline.cli.main import main
from plfe_pipeline.dashboard import server
from plfe_pipeline.dashboard.data.shown_dataset import open_shown
from plfe_pipeline.dashboard.drawing.job_queue import at_once
from plfe_pipeline.dashboard.views.assimilation_view import AssimilationView
from plfe_pipeline.dashboard.views.field_view import FieldView
from plfe_pipeline.dashboard.views.method_view import MethodView
from support import meshes


@pytest.fixture(autouse=True)
def without_threads():
    with at_once():
        yield


def opened(view):
    view.open()
    assert "problem" not in view.jobs.panel.object
    return view


def rerun(view, **names):
    exec(view.code.text, names)
    return names


def upload(view, name, text):
    view.upload.param.update(filename=name, value=text.encode())


@pytest.mark.parametrize(
    ("layer", "shown"),
    [
        ("Gradient", lambda second: np.hypot(second.d_dx, second.d_dy)),
        ("Estimated error", lambda second: second.temperature_error),
        ("Source nodes", lambda second: second),
    ],
)
def test_the_field_views_python_reproduces_it(layer, shown):
    view = FieldView(open_shown())
    view.variable.value, view.layer.value = "temperature", layer
    view.slices.sliders["time"].value, view.slices.sliders["depth"].value = 5, 2
    opened(view).maps.move((-41, -33), (21, 27))
    names = rerun(view)
    assert names["field"].depth == 1000 and names["field"].time.dt.day == 6
    np.testing.assert_array_equal(view.maps.pictures[0].values, names["values"])
    np.testing.assert_array_equal(view.maps.pictures[1].values, shown(names["second"]))


@pytest.mark.parametrize(
    ("file", "name", "pole"),
    [("roms_nordic.nc", "u", 0), ("roms_nordic.nc", "zeta", 1), ("wrfout_moving_nest.nc", "U", 0)],
)
def test_a_models_masks_and_moving_positions_are_those_of_regrid(real_file, file, name, pole):
    view = FieldView(open_shown(real_file(f"models/{file}")))
    view.variable.value = name
    for dim, slider in view.slices.sliders.items():
        slider.value = view.shown.dataset.sizes[dim] - 1
    view.pole.value = pole
    whole = plfe.regrid(view.shown.dataset, like=rerun(opened(view))["window"], vectors=[])
    expected = whole[name].isel(dict(view.slices.position))
    assert 0 < expected.isnull().mean() < 1 or "wrf" in file
    np.testing.assert_allclose(view.maps.pictures[0].values, expected, atol=1e-4)
    np.testing.assert_allclose(rerun(view)["values"], expected, atol=1e-4)


@pytest.mark.parametrize("apart", [False, True], ids=["one file", "a mesh file"])
def test_a_mesh_is_drawn_sampled_and_assimilated_on(apart):
    x, y, faces = meshes.lattice(30, 20)
    faces = faces[np.hypot(x[faces].mean(1) - 15, y[faces].mean(1) - 10) > 3]  # an island
    whole = meshes.ugrid(x, y, faces, height=meshes.waves(x, y, 12))
    data, mesh = (whole[["height"]].drop_vars(whole.coords), whole) if apart else (whole, None)
    view = opened(FieldView(open_shown(data, mesh=mesh)))
    view.layer.value = "Difference from nearest node"
    names = rerun(view, ds=data, mesh=mesh)
    (fit, difference), px, py = view.maps.pictures, names["x"], names["y"][:, None]
    radius = np.hypot(px - 15, py - 10)
    assert np.isnan(fit.values[radius < 2]).all()
    assert np.abs(fit.values - meshes.waves(px, py, 12))[radius > 4].max() < 0.01
    np.testing.assert_array_equal(fit.values, names["values"])
    np.testing.assert_allclose(difference.values, names["values"] - names["second"].height)
    assert "Difference from bilinear" not in view.layer.options

    view.pick(5, 5)
    assert view.series.values == pytest.approx(meshes.waves(5, 5, 12), abs=1e-3)
    assert np.nanmax(opened(AssimilationView(view)).maps.pictures[2].values) > 0.05


def test_a_named_mask_hides_land_on_the_map_and_in_the_series():
    ocean = plfe.demo_ocean(steps=2)
    filled = ocean.fillna(99).assign(sea=ocean.ssh[0].notnull().drop_vars("time"))
    view, plain = (
        opened(FieldView(s)) for s in (open_shown(filled, mask="sea"), open_shown(ocean))
    )
    np.testing.assert_array_equal(view.maps.pictures[0].values, plain.maps.pictures[0].values)
    view.pick(-51, 30)
    assert view.series.values.isnull().all()


def test_stations_in_degrees_are_placed_on_a_projected_map():
    obs = {"lon": [8.0, 8.5, 9.0], "lat": [46.0, 47.0, 46.5], "value": [1.0, 2.0, 3.0]}
    known = {"length_scale": 50_000, "background_error": 1, "error": 0.1}
    out = plfe.grid(obs, crs="EPSG:32632", resolution="5km", **known)
    markers = opened(FieldView(open_shown(out))).maps.pictures[0].markers
    x, y = pyproj.Transformer.from_crs(4326, 32632).transform(obs["lat"], obs["lon"])
    np.testing.assert_allclose([markers.x, markers.y], [x, y])


def test_a_late_picture_is_not_drawn_on_the_maps_of_another_projection():
    view = opened(FieldView(open_shown()))
    late = view._compute(view.scene(), False)
    view.pole.value = 1
    view._draw(late)
    assert view.maps.labels[1] == "y [km]" and abs(view.maps.pictures[0].bounds[0]) > 1000


def test_a_polar_view_of_the_other_hemisphere_says_why_not():
    view = opened(FieldView(open_shown()))
    view.pole.value = -1
    assert "nothing south of 20°S" in view.jobs.panel.object


def test_a_click_gives_the_true_series_on_any_calendar():
    ocean = plfe.demo_ocean(steps=4)
    truth = plfe.demo_ocean(steps=4, truth_at={"lon": [-24.1], "lat": [30.1]}).ssh[:, 0]
    ocean["time"] = xr.date_range("2000-02-29", periods=4, calendar="360_day")
    view = opened(FieldView(open_shown(ocean)))
    view.pick(-24.1, 30.1)
    np.testing.assert_allclose(view.series.values, truth, atol=1e-4)
    series = rerun(view.series, plfe=plfe, ds=ocean)["series"]
    np.testing.assert_array_equal(series.squeeze(), view.series.values)
    view.pick(-51, 30)
    assert view.series.values.isnull().all()


def test_the_method_views_python_reproduces_it_on_an_upload(tmp_path, monkeypatch):
    text = json.dumps(
        {"type": "Polygon", "coordinates": [[[-9, 50], [-5, 50], [-9, 53], [-9, 50]]]}
    )
    monkeypatch.chdir(tmp_path)
    (tmp_path / "bay.geojson").write_text(text)
    view = MethodView()
    upload(view, "bay.geojson", text)
    names, (patches, error) = rerun(view), view.maps.pictures
    x, y = view.maps.viewport.x, view.maps.viewport.y[:, None]
    assert np.nanmax(patches.values) == len(names["u"].graph) - 1
    inside = names["domain"].contains(x, y)
    np.testing.assert_array_equal(np.isfinite(error.values), inside)
    expected = abs(names["u"](x, y) - names["f"](x, y))
    np.testing.assert_allclose(error.values, expected, atol=1e-14)


def test_the_assimilation_views_python_reproduces_it():
    view = opened(AssimilationView(FieldView(open_shown())))
    view.covariance.value = "matern32"
    out = rerun(view)["out"]
    assert "matern32" in view.code.text and (out.status == "used").all()
    xr.testing.assert_allclose(out.increment, view.analysis.result.increment)


def test_a_background_too_large_to_load_is_cut_around_the_view():
    field = FieldView(open_shown(plfe.demo_ocean((20_000, 20_000), chunks=500)))
    background = opened(AssimilationView(field)).analysis.background.plane.field
    assert background.shape == (600, 600)
    assert background.lon.mean() == pytest.approx(-36, abs=0.01)


def test_a_saved_approximation_opens_as_its_values(tmp_path):
    u = plfe.approximate(lambda x, y: x * y, plfe.Domain.box(0, 0, 2, 1), cells=2)
    u.save(tmp_path / "u.zarr")
    dataset = open_shown(tmp_path / "u.zarr").dataset
    np.testing.assert_allclose(dataset.u, dataset.y * dataset.x, atol=1e-10)


@pytest.mark.parametrize(
    ("obj", "message"),
    [
        (3, "of type int"),
        ("absent.nc", "absent.nc"),
        (xr.Dataset({"a": ("time", [1.0])}), "no field to map"),
    ],
)
def test_what_cannot_be_shown_is_refused(obj, message):
    with pytest.raises(plfe.InputError, match=message):
        plfe.dashboard(obj)


def test_a_port_in_use_is_named():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = str(taken.getsockname()[1])
        result = CliRunner().invoke(main, ["dashboard", "--port", port])
    assert result.exit_code == 2 and f"port {port}" in result.stderr


def test_a_second_dashboard_finds_a_port_of_its_own(monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as first:
        monkeypatch.setattr(server, "_USUAL_PORT", first.getsockname()[1])
        assert server._free_port("127.0.0.1", None) not in (0, first.getsockname()[1])


def test_without_the_extra_the_command_says_what_to_install():
    code = "import sys; sys.modules['panel'] = None; import plfe_pipeline.cli.main as m; m.main()"
    result = subprocess.run(
        [sys.executable, "-c", code, "dashboard"], capture_output=True, text=True
    )
    assert result.returncode == 2
    assert "plfe[dashboard]" in result.stderr and "Traceback" not in result.stderr


def test_a_group_of_a_file(tmp_path):
    ocean = plfe.demo_ocean((30, 40))
    for group, factor in (("a", 1), ("b", 2)):
        (factor * ocean).to_netcdf(tmp_path / "in.nc", group=group, mode="wa"[factor - 1])
    shown, names = open_shown(tmp_path / "in.nc", group="b"), {"plfe": plfe}
    exec(shown.call, names)
    for dataset in (shown.dataset, names["ds"]):
        xr.testing.assert_equal(dataset.ssh, 2 * ocean.ssh)
