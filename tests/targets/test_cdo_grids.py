"""CDO's grid names and descriptions, checked against CDO itself."""

import numpy as np
import pyproj
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import plfe
from plfe_pipeline.targets.cdo_grids import described_grid
from support.errors import largest
from support.globe import g, on_globe, worst

LONLAT = """# A comment, with xsize = 99 in it
gridtype = lonlat
xsize    = 4
ysize    = 3   # rows
xname    = longitude
xlongname = "x = longitude # east"
xfirst   = -10
xinc     = 2.5
yvals    = 50, 45
           42
"""
DESCRIPTIONS = {
    "lonlat": LONLAT,
    "first and last": "gridtype=lonlat\nxsize=8\nysize=4\nxfirst=1\nxlast=8\nyfirst=0\nylast=6\n",
    "gaussian": "gridtype=gaussian\nxsize=8\nysize=4\nxfirst=-180\nxinc=45\nyfirst=-59.444\n"
    "ylast=59.444\n",
    "curvilinear": "gridtype=curvilinear\ngridsize=6\nxsize=3\nysize=2\n"
    "xvals=0 10 20\n 1 11 21\nyvals=5 6 7\n 15 16 17\n",
}
AXES = "xsize=5\nysize=4\nxfirst={0}\nxinc={1}\nyfirst={0}\nyinc={1}\n"
PROJECTIONS = {
    "+proj=ob_tran +o_proj=longlat +o_lat_p=40 +lon_0=10": AXES.format(-2, 1)
    + 'xunits="degrees"\nyunits="degrees"\ngrid_mapping=rotated_pole\n'
    "grid_mapping_name=rotated_latitude_longitude\n"
    "grid_north_pole_latitude=40.f\ngrid_north_pole_longitude=-170.\n",
    "+proj=lcc +lat_1=30 +lat_2=60 +lat_0=40 +lon_0=-97 +R=6371000 +units=km": AXES.format(-50, 90)
    + 'xunits="km"\nyunits="km"\ngrid_mapping=lambert\ngrid_mapping_name=lambert_conformal_conic\n'
    "standard_parallel=30. 60.\nlatitude_of_projection_origin=40.\n"
    "longitude_of_central_meridian=-97.\nearth_radius=6371000.\n",
    "EPSG:3413": AXES.format(-1e5, 9e4) + 'xunits="m"\nyunits="m"\ngrid_mapping=crs\n'
    'proj_params="+proj=stere +lat_0=90 +lat_ts=70 +lon_0=-45 +datum=WGS84"\n',
}


def made_by_cdo(cdo, grid, folder):
    cdo("-f", "nc", "-b", "F64", f"const,1,{grid}", folder / "cdo.nc")
    return xr.load_dataset(folder / "cdo.nc")


def assert_same_grid(ours, theirs):
    assert ours.dims == theirs["const"].dims
    for name in theirs.coords:
        assert_allclose(ours[name], theirs[name], atol=1e-5)


@pytest.mark.parametrize(
    "name", ["r36x18", "r7x5", "r8/4", "r1x1", "global_10", "global_7", "global_2.5", "n8", "F12"]
)
def test_a_name_gives_cdos_coordinates(cdo, name, tmp_path):
    out = plfe.regrid(on_globe(), like=name)
    assert_same_grid(out, made_by_cdo(cdo, name, tmp_path))
    assert worst(out) < 1e-8


@pytest.mark.parametrize("name", DESCRIPTIONS)
def test_a_description_gives_cdos_coordinates(cdo, name, tmp_path):
    (path := tmp_path / "grid.txt").write_text(DESCRIPTIONS[name])
    out = plfe.regrid(on_globe(), like=path)
    assert_same_grid(out, made_by_cdo(cdo, path, tmp_path))
    assert worst(out, x="longitude" if name == "lonlat" else "lon") < 1e-8
    path.write_text(cdo("griddes", tmp_path / "cdo.nc"))
    xr.testing.assert_allclose(plfe.regrid(on_globe(), like=path), out, atol=1e-5)


@pytest.mark.parametrize("crs", PROJECTIONS)
def test_projections_as_written_and_as_cdo_prints_them(cdo, crs, tmp_path):
    (path := tmp_path / "grid.txt").write_text(f"gridtype=projection\n{PROJECTIONS[crs]}")
    for _ in range(2):
        out = plfe.regrid(on_globe(), like=str(path))
        x, y = np.meshgrid(*(out[dim] for dim in out.dims[::-1]))
        lon, lat = pyproj.Transformer.from_crs(crs, 4326, always_xy=True).transform(x, y)
        assert out.shape == (4, 5) and largest(out - g(lon, lat)) < 1e-8
        path.write_text(cdo("griddes", f"-const,1,{path}"))


def test_cell_bounds_are_used(cdo, tmp_path):
    text = "gridtype=lonlat\nxsize=2\nysize=1\nxvals=1 3\nxbounds=0 2 2 10\nyvals=0\nybounds=-1 1"
    (path := tmp_path / "grid.txt").write_text(text)
    ramp = on_globe(np.arange(0.5, 12), [-0.5, 0.5], f=lambda lon, lat: lon)
    assert_allclose(plfe.regrid(ramp, like=path, cell_mean=True).g, [[1, 6]])
    path.write_text(cdo("griddes", "-setgridtype,curvilinear", "-const,1,r12x6"))
    means = plfe.regrid(on_globe().to_dataset(), like=path, cell_mean=True)
    assert means.lon_bnds.shape == (6, 12, 4) and largest(means.g_wet_fraction - 1) < 1e-9


def test_a_data_file_by_path_comes_before_a_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    on_globe([1.0, 2], [3.0, 4, 5]).to_netcdf("r4x2")
    assert plfe.regrid(on_globe(), like="r4x2").shape == (3, 2)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_description_saved_on_windows(encoding, tmp_path):
    (tmp_path / "grid.txt").write_text(LONLAT, encoding=encoding, newline="\r\n")
    assert plfe.regrid(on_globe(), like=tmp_path / "grid.txt").lat.values.tolist() == [50, 45, 42]


@pytest.mark.parametrize(
    ("like", "message"),
    [
        ("r360", "none of the names rNxM"),
        ("absent.nc", "does not exist"),
        ("global_0", "above 0"),
        ("n99999", "16,000 rows"),
        ("r99999999x99999999", "limits"),
    ],
)
def test_bad_names(like, message):
    with pytest.raises(plfe.InputError, match=message):
        plfe.regrid(on_globe(), like=like)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("lonlat", "spectral", "gridtype.*spectral"),
        ("lonlat", "projection", "no grid_mapping_name"),
        ("xinc", "xstep", "no xinc"),
        ("2.5", "2,5", "xinc has 2 values"),
        ("42", "", "yvals has 2 values, not 3"),
        ("-10", "west", "xfirst is 'west'"),
        ("= 4\n", "= 4\ngridsize = 5\n", "gridsize"),
        ("= 4\n", "= 4e9\n", "limits"),
    ],
)
def test_bad_descriptions(old, new, message):
    with pytest.raises(plfe.InputError, match=message):
        described_grid(LONLAT.replace(old, new), "grid.txt")


@settings(max_examples=300)
@given(
    st.sampled_from(
        [*DESCRIPTIONS.values(), *(f"gridtype=projection\n{p}" for p in PROJECTIONS.values())]
    ),
    st.integers(0, 200),
    st.integers(0, 20),
    st.text('=\n"#-.09xy ', max_size=3),
)
def test_a_damaged_description_gives_a_grid_or_names_a_cause(text, start, length, inserted):
    try:
        grid = described_grid(text[:start] + inserted + text[start + length :], "grid.txt")
    except plfe.InputError as error:
        assert "grid.txt" in str(error) or str(error).startswith(("crs", "The result", "A Gauss"))
    else:
        assert (
            sum(coord.ndim > 0 and bool(np.isfinite(coord).all()) for coord in grid.coords.values())
            == 2
        )
