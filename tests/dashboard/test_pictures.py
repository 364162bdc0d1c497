"""What the maps are given, without a browser."""

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from scipy.interpolate import RegularGridInterpolator
from scipy.ndimage import binary_fill_holes

import plfe
from plfe_pipeline.dashboard.data.node_reader import NodeReader
from plfe_pipeline.dashboard.data.shown_dataset import open_shown
from plfe_pipeline.dashboard.drawing.picture import ColourScale
from plfe_pipeline.dashboard.drawing.viewport import Viewport
from support.errors import largest


def smooth(lon, lat):
    return np.sin(np.radians(lat)) + np.cos(np.radians(lat)) * np.cos(np.radians(lon - 40))


def on_axes(lon, lat):
    lon, lat = xr.DataArray(lon, dims="lon"), xr.DataArray(lat, dims="lat")
    return smooth(lon, lat).assign_coords(lon=lon, lat=lat)


def curvilinear():
    j, i = np.mgrid[:50, :60]
    lon, lat = (150 + i + 0.2 * j + 180) % 360 - 180, 0.8 * j + 2 * np.sin(i / 20)
    coords = {"nav_lon": (("y", "x"), lon), "nav_lat": (("y", "x"), lat)}
    return xr.DataArray(smooth(lon, lat), coords, ("y", "x"))


LATITUDES = np.arange(-89.0, 90, 2)
GRIDS = {
    "0 to 360": (on_axes(np.arange(0.0, 360, 2), LATITUDES), (-1, 359)),
    "descending": (on_axes(np.arange(178.0, -181, -2), LATITUDES[::-1]), (-181, 179)),
    "date line": (on_axes((np.arange(150.0, 211) + 180) % 360 - 180, LATITUDES), (149.5, 210.5)),
    "curvilinear": (curvilinear(), (150, 218.8)),
    "curvilinear, flipped": (curvilinear()[::-1], (150, 218.8)),
}


def plane_of(obj):
    shown = open_shown(obj)
    return shown.plane(shown.variables()[0], ())


@pytest.mark.parametrize("name", GRIDS)
def test_every_picture_puts_values_where_they_belong(name):
    field, longitudes = GRIDS[name]
    plane = plane_of(field.chunk(25))
    extent = plane.grid.bounds()
    assert extent[::2] == pytest.approx(longitudes)
    sight = plane.seen_through(Viewport(extent, 400, 200))
    truth = smooth(sight.viewport.x, sight.viewport.y[:, None])
    for values, tolerance in (
        (sight.fitted(), 1e-4),
        (sight.bilinear(), 0.02),
        (sight.nearest(), 0.04),
    ):
        assert np.isfinite(values).mean() > 0.7
        assert largest(values - truth, binary_fill_holes(np.isfinite(values))) < tolerance
    graph, owner = sight.patches()
    np.testing.assert_array_equal(owner >= 0, np.isfinite(sight.nearest()))
    assert len(np.unique(owner[owner >= 0])) > 0.8 * len(graph)


def test_a_tripolar_grid_has_patches_on_all_its_water_and_lists_no_bounds(real_file):
    shown = open_shown(real_file("nemo_curvilinear_tos.nc"))
    assert shown.variables() == ["tos"]
    plane = shown.plane("tos", tuple((dim, 0) for dim in shown.levels("tos")))
    sight = plane.seen_through(Viewport(plane.grid.bounds(), 200, 100))
    np.testing.assert_array_equal(sight.patches()[1] >= 0, np.isfinite(sight.nearest()))


def test_bilinear_is_scipys_in_open_water_and_has_plfes_coast():
    ssh = plfe.demo_ocean().ssh
    sight = plane_of(ssh).seen_through(Viewport((-41, 21, -33, 27), 97, 71))
    scipy = RegularGridInterpolator((ssh.lat.values, ssh.lon.values), ssh.values)
    expected = scipy((sight.viewport.y[:, None], sight.viewport.x))
    open_water, bilinear = np.isfinite(expected), sight.bilinear()
    np.testing.assert_allclose(bilinear[open_water], expected[open_water], atol=1e-12)
    np.testing.assert_array_equal(np.isnan(bilinear), np.isnan(sight.fitted()))


def test_a_view_off_the_grid_has_no_pixels():
    assert plane_of(plfe.demo_ocean()).seen_through(Viewport((0, 0, 9, 9), 50, 50)) is None


class Counted:
    """An array whose value tells its place, and which counts the nodes that are asked of it."""

    dtype, ndim = np.dtype(float), 2

    def __init__(self, size, step=1):
        self.shape, self.step, self.read = (size, size), step, 0

    def __getitem__(self, key):
        j, i = (self.step * np.arange(self.shape[0])[part] for part in key)
        self.read += j.size * i.size
        return j[:, None] * 1e6 + i

    def lazy(self):
        return da.from_array(self, 2000, name=False, meta=np.empty((0, 0)))


@pytest.mark.parametrize("across", [32_000, 9000, 2000, 300])
def test_a_billion_nodes_are_read_no_more_than_a_screen_needs(across):
    store, overview = Counted(32_000), Counted(4000, step=8)
    wanted = np.linspace(32_000 - across, 31_999, 400).astype(int)
    nodes = NodeReader(store.lazy(), {8: overview.lazy()})
    rows, columns = divmod(nodes.at(wanted[:, None], wanted, across / 400), 1e6)
    assert max(abs(rows - wanted[:, None]).max(), abs(columns - wanted).max()) <= across / 400
    assert store.read <= 2001**2 and overview.read <= 4000**2


def test_a_store_without_overviews_is_scanned_once_with_progress():
    store, shares = Counted(12_000), []
    nodes, wanted = NodeReader(store.lazy()), np.arange(0, 12_000, 32)
    first = nodes.at(wanted[:, None], wanted, 32, shares.append)
    np.testing.assert_array_equal(first, wanted[:, None] * 1e6 + wanted)
    assert len(shares) > 2 and shares == sorted(shares)
    store.read = 0
    nodes.at(wanted[:100, None], wanted[:100], 16)
    assert store.read == 0


def test_the_overviews_that_the_writer_makes_are_used(tmp_path):
    rows = da.arange(6000, chunks=2048, dtype="float32")[:, None]
    coords = {"y": np.arange(6000.0), "x": np.arange(5700.0)}
    field = xr.DataArray(rows + da.zeros(5700, chunks=2048, dtype="float32"), coords, name="a")
    plfe.write(field, tmp_path / "a.zarr")
    (tmp_path / "a.zarr/a/c").rename(tmp_path / "hidden")
    plane = plane_of(tmp_path / "a.zarr")
    sight = plane.seen_through(Viewport(plane.grid.bounds(), 400, 400))
    assert abs(sight.nearest() - sight.viewport.y[:, None]).max() < 15


@pytest.mark.parametrize(
    "values", [[7.5, 7.5], [np.nan], [0, 0], [1e6, 1e6 + 1e-3], [-3, np.inf, 4]]
)
@pytest.mark.parametrize("make", [ColourScale.spanning, ColourScale.centred, ColourScale.decades])
def test_any_values_get_a_usable_colour_scale(make, values):
    values = np.array(values, dtype=float)
    scale = make(values)
    shades = scale.shades(values)[~np.isnan(values)]
    assert ((shades >= 0) & (shades <= 1)).all()
    assert 2 <= scale.legend().count("<span") <= 8
