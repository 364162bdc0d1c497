"""The staggered grids, land masks and vectors of the common models."""

import json

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import plfe
from support.commands import command
from support.globe import g, worst
from support.models import BOX, EAST, NORTH, flow, flow_along_grid, flow_error, sheared

pytestmark = pytest.mark.filterwarnings("error::plfe.PlfeWarning")

TALL, WIDE = 36, 44
J, I = np.arange(float(TALL)), np.arange(float(WIDE))  # noqa: E741


def is_wet(j, i):
    return np.hypot(i - 22, j - 18) > 5


def add(dataset, name, dims, j, i, positions=None, part=None, land=None):
    """Add g, or a component of the flow, at some indices; with their positions if named."""
    j, i = np.meshgrid(j, i, indexing="ij")
    values = g(*sheared(j, i)) if part is None else flow_along_grid(j, i)[part]
    if land is not None:
        wet = is_wet(np.floor(j), np.floor(i)) & is_wet(np.ceil(j), np.ceil(i))
        values = np.where(wet, values, land)
    dataset[name] = dims, values
    if positions:
        lon, lat = sheared(j, i)
        dataset.coords.update({positions[0]: (dims, lon, EAST), positions[1]: (dims, lat, NORTH)})
        dataset[name].encoding["coordinates"] = " ".join(positions)


def roms(own_positions=True, masks=("rho", "u", "v"), shared_dims=False):
    dataset = xr.Dataset()
    for point, name, j, i, part in (
        ("rho", "temp", J, I, None),
        ("u", "u", J, I[:-1] + 0.5, 0),
        ("v", "v", J[:-1] + 0.5, I, 1),
    ):
        dims = f"eta_{point}", f"xi_{point}"
        if shared_dims:  # as in CROCO
            dims = ("eta_v" if point == "v" else "eta_rho", "xi_u" if point == "u" else "xi_rho")
        positions = (f"lon_{point}", f"lat_{point}") if own_positions or point == "rho" else None
        add(dataset, name, dims, j, i, positions, part, land=7.0)
        if point in masks:
            dataset[f"mask_{point}"] = (dataset[name] != 7.0).astype(float)
    return dataset


def blank_roms():
    dataset = roms()
    return dataset.assign_coords({n: dataset[n] * 0 for n in ("lon_u", "lat_u", "lon_v", "lat_v")})


def c_grid(names, centre, faces, offset, extra=0, positions=("lon", "lat")):
    """A tracer and two components, with positions only for the centres."""
    dataset, (tracer, u, v) = xr.Dataset(), names
    add(dataset, tracer, centre, J, I, positions)
    add(dataset, u, (centre[0], faces[1]), J, np.arange(WIDE + extra) + offset, part=0)
    add(dataset, v, (faces[0], centre[1]), np.arange(TALL + extra) + offset, I, part=1)
    return dataset


def with_standard_names(dataset):
    dataset.a.attrs["standard_name"] = "sea_water_x_velocity"
    dataset.b.attrs["standard_name"] = "sea_water_y_velocity"
    return dataset


def mom6(extra):
    dataset = c_grid(
        ("temp", "uo", "vo"), ("yh", "xh"), ("yq", "xq"), 0.5 - extra, extra, ("geolon", "geolat")
    )
    nominal = {
        d: (d, np.arange(n) * 0.5, EAST if d[0] == "x" else NORTH) for d, n in dataset.sizes.items()
    }
    return dataset.assign_coords(nominal)


def sgrid():
    dataset = with_standard_names(c_grid(("temp", "a", "b"), ("n", "m"), ("nz", "mz"), 0.5))
    faces = "m: mz (padding: low) n: nz (padding: low)"
    return dataset.assign(grid=((), 0, {"cf_role": "grid_topology", "face_dimensions": faces}))


def comodo():
    dataset = with_standard_names(c_grid(("temp", "a", "b"), ("n", "m"), ("nl", "ml"), -0.5))
    for dim, size in dataset.sizes.items():
        shift = {"c_grid_axis_shift": -0.5} if dim.endswith("l") else {}
        dataset.coords[dim] = dim, np.arange(size), {"axis": "XY"[dim[0] == "n"], **shift}
    return dataset


def pop():
    dataset, dims = xr.Dataset(), ("nlat", "nlon")
    add(dataset, "temp", dims, J, I, ("TLONG", "TLAT"))
    for part, name in enumerate(("UVEL", "VVEL")):
        add(dataset, name, dims, J + 0.5, I + 0.5, ("ULONG", "ULAT"), part)
    return dataset


def nemo(land=None):
    dataset = xr.Dataset()
    for point, name, j, i, part in (
        ("T", "temp", J, I, None),
        ("U", "uo", J, I + 0.5, 0),
        ("V", "vo", J + 0.5, I, 1),
    ):
        add(
            dataset,
            name,
            ("y", "x"),
            j,
            i,
            (f"nav_lon_grid_{point}", f"nav_lat_grid_{point}"),
            part,
            land,
        )
        levels = dataset[name].expand_dims({f"depth{point.lower()}": [5.0, 20.0]})
        dataset[name] = levels
        dataset[name].encoding["coordinates"] = f"nav_lon_grid_{point} nav_lat_grid_{point}"
    return dataset


MODELS = {
    "ROMS": (roms, "u", "v"),
    "ROMS with blank positions": (blank_roms, "u", "v"),
    "CROCO": (lambda: roms(False, ["rho"], shared_dims=True), "u", "v"),
    "WRF": (
        lambda: c_grid(
            ("temp", "U", "V"),
            ("south_north", "west_east"),
            ("south_north_stag", "west_east_stag"),
            -0.5,
            1,
            ("XLONG", "XLAT"),
        ),
        "U",
        "V",
    ),
    "MITgcm": (
        lambda: c_grid(("temp", "UVEL", "VVEL"), ("j", "i"), ("j_g", "i_g"), -0.5, 0, ("XC", "YC")),
        "UVEL",
        "VVEL",
    ),
    "MOM6": (lambda: mom6(0), "uo", "vo"),
    "symmetric MOM6": (lambda: mom6(1), "uo", "vo"),
    "POP": (pop, "UVEL", "VVEL"),
    "NEMO": (nemo, "uo", "vo"),
    "SGRID": (sgrid, "a", "b"),
    "COMODO": (comodo, "a", "b"),
}


@pytest.mark.parametrize("model", MODELS)
def test_every_variable_reaches_one_grid_with_eastward_and_northward_currents(model):
    make, u, v = MODELS[model]
    out = plfe.regrid(make(), like=BOX)
    assert abs(out.temp - g(out.lon, out.lat)).where(out.temp.notnull(), 0).max(skipna=False) < 1e-7
    error = flow_error(out, u, v)
    assert error.size > 0.8 * out[u].size and error.max() < 1e-4
    assert "eastward" in out[u].standard_name and "northward" in out[v].standard_name
    assert f"{u} and {v} point along the grid" in json.loads(out.plfe_inferred)["vectors"][0]


@pytest.mark.parametrize("model", ["CROCO", "NEMO"])
def test_the_other_operations_take_staggered_grids_too(model):
    make, u, v = MODELS[model]
    source = make().chunk(20)
    lon, lat = np.array([17.0, 28.0]), np.array([46.0, 53.0])
    at_points = plfe.sample(source, {"lon": lon, "lat": lat})
    for name, expected in zip((u, v), flow(lon, lat), strict=True):
        assert_allclose(at_points[name] - expected, 0, atol=1e-4)
    assert np.median(flow_error(plfe.regrid(source, like=BOX, cell_mean=True), u, v)) < 2e-3
    fine = plfe.regrid(source, refine=2)  # The components stay along the grid.
    along = flow_along_grid(*np.mgrid[: 2 * TALL - 1, : 2 * WIDE - 1] / 2)[0]
    assert_allclose(fine[u].values[..., 2:14, 2:-2] - along[2:14, 2:-2], 0, atol=1e-6)
    assert plfe.gradient(source)[f"{v}_d_dx"].shape[-2:] == (TALL, WIDE)
    assert_allclose(plfe.integrate(xr.ones_like(source), mean=True)[v], 1)


def test_the_model_s_mask_is_used_unless_it_is_declined():
    source = roms()
    out = plfe.regrid(source, like=BOX)
    assert "mask_rho for temp" in json.loads(out.plfe_inferred)["mask"]
    assert_array_equal(out.temp.notnull(), out.mask_rho == 1)
    assert out.mask_rho.min() == 0
    unmasked = plfe.regrid(source, like=BOX, mask=False)
    assert unmasked.temp.notnull().all() and unmasked.temp.max() > 6
    named = plfe.regrid(source.drop_vars(["mask_u", "mask_v"]), like=BOX, mask="mask_rho")
    assert_allclose(named.u, out.u, atol=1e-12)


def test_choosing_variables_keeps_the_mask_and_the_positions(tmp_path):
    source = roms(False, ["rho"], shared_dims=True)
    source.to_netcdf(tmp_path / "his.nc")
    BOX.to_netcdf(tmp_path / "box.nc")
    for flags, mask in (((), None), (("--mask", "none"), False)):
        out = tmp_path / f"{mask}.nc"
        command(
            "regrid",
            tmp_path / "his.nc",
            out,
            "--like",
            tmp_path / "box.nc",
            "--var",
            "u",
            "--var",
            "v",
            *flags,
        )
        assert list(xr.load_dataset(out)) == ["u", "v"]
        assert_allclose(
            xr.load_dataset(out).u, plfe.regrid(source, like=BOX, mask=mask).u, atol=1e-12
        )


def mesh_mask(source, names=("tmask", "umask", "vmask")):
    masks = xr.Dataset(coords={"nav_lev": [5.0, 20.0]})
    for name, field in zip(names, ("temp", "uo", "vo"), strict=False):
        wet = (source[field].values != 0) & np.array([True, False])[:, None, None]
        masks[name] = ("time_counter", "nav_lev", "y", "x"), wet[None].astype("i1")
    return masks.assign(e1t=masks.tmask * 2.0)


@pytest.mark.parametrize("names", [("tmask", "umask", "vmask"), ("tmask",)])
def test_a_mask_file_gives_each_variable_its_own_mask_and_levels(names):
    source = nemo(land=0.0)
    with pytest.warns(plfe.PlfeWarning, match="exactly 0.*mask="):
        plfe.regrid(source, like=BOX)
    out = plfe.regrid(source, like=BOX, mask=mesh_mask(source, names))
    assert_allclose(out.uo[0], plfe.regrid(nemo(land=np.nan), like=BOX).uo[0], atol=1e-12)
    assert out.uo[1].count() == out.temp[1].count() == 0
    for level, wet in ((0, True), (1, False)):
        one = plfe.regrid(source.temp.isel(deptht=level), like=BOX, mask=mesh_mask(source, names))
        assert bool(one.count()) == wet


def test_a_mask_file_of_no_known_model_must_name_its_mask():
    source = pop().temp
    masks = xr.Dataset({"sea": source.variable > 0, "lake": source.variable > 9})
    with pytest.raises(plfe.InputError, match="FILE:NAME"):
        plfe.regrid(source, like=BOX, mask=masks)


def test_grids_that_share_their_dimensions_need_a_coordinates_attribute():
    with pytest.raises(plfe.InputError, match="Name them with x= and y="):
        plfe.regrid(pop().temp.drop_encoding(), like=BOX)
    with pytest.warns(plfe.PlfeWarning, match=r"UVEL, VVEL will be taken to be at \(TLONG, TLAT\)"):
        plfe.regrid(pop(), like=BOX, x="TLONG", y="TLAT")


@pytest.mark.parametrize("wrong", [0.0, 0.3])
def test_a_model_s_angle_is_used_only_if_its_positions_bear_it_out(wrong):
    source, (j, i) = roms(), np.meshgrid(J, I, indexing="ij")
    (u, v), (east, north) = flow_along_grid(j, i), flow(*sheared(j, i))
    source["angle"] = source.temp.dims, np.angle((east + 1j * north) / (u + 1j * v)) + wrong
    assert flow_error(plfe.regrid(source, like=BOX), "u", "v").max() < 1e-4


@pytest.mark.parametrize("relative", [0, 1])
def test_grib_winds_follow_their_flag_and_not_their_names(relative):
    source = xr.Dataset()
    for part, name in enumerate(("eastward_wind", "northward_wind")):
        add(source, name, ("y", "x"), J, I, ("longitude", "latitude"), part)
        if not relative:
            source[name].values = flow(source.longitude.values, source.latitude.values)[part]
        source[name].attrs = {"standard_name": name, "GRIB_uvRelativeToGrid": relative}
    out = plfe.regrid(source, like=BOX)
    assert flow_error(out, "eastward_wind", "northward_wind").max() < 1e-4
    assert out.eastward_wind.GRIB_uvRelativeToGrid == 0


@pytest.fixture
def nest():
    """A nest that stands still for two steps and then moves. Its field grows by 1 a step."""
    steps, dims = [], ("south_north", "west_east")
    for step, shift in enumerate((0, 0, 6)):
        one = xr.Dataset()
        for name, part in (("T2", None), ("U10", 0), ("V10", 1)):
            add(one, name, dims, J, I + shift, ("XLONG", "XLAT"), part)
        one["T2"] += step
        steps.append(one.assign(Times=((), f"2005-08-28_0{step}:00:00".encode())))
    return xr.concat(steps, "Time", data_vars="all", coords="all", compat="equals")


def test_a_moving_nest_is_fitted_step_by_step(nest):
    out = plfe.regrid(nest, resolution="0.5deg")
    assert_array_equal(out.Time, np.arange("2005-08-28T00", "2005-08-28T03", dtype="M8[h]"))
    error = out.T2 - g(out.lon, out.lat) - xr.DataArray([0, 1, 2], dims="Time")
    assert abs(error).where(out.T2.notnull(), 0).max(skipna=False) < 1e-5
    assert out.T2.sel(lon=12, lat=45).notnull().values.tolist() == [True, True, False]
    assert out.T2.sel(lon=35, lat=50).notnull().values.tolist() == [False, False, True]
    assert flow_error(out, "U10", "V10").max() < 1e-3
    fine = plfe.regrid(nest.chunk(Time=1), refine=2).compute()
    assert worst(fine.T2.isel(Time=2) - 2, x="XLONG", y="XLAT") < 1e-7
    assert_allclose(plfe.integrate(nest).T2[2], plfe.integrate(nest.isel(Time=2)).T2)


def test_points_between_the_steps_of_a_moving_nest(nest):
    times = [
        "2005-08-28 00:30",
        "2005-08-28 01:15",
        "2005-08-28 01:15",
        "2005-08-28 01:00",
        "2005-08-28 05:00",
    ]
    lon, lat = np.array([20.0, 20, 12, 12, 20]), np.full(5, 45.0)
    out = plfe.sample(nest, {"lon": lon, "lat": lat, "time": times})
    assert_allclose(out.T2 - g(lon, lat), [0.5, 1.25, np.nan, 1, np.nan], atol=1e-7)


def test_a_moving_nest_is_no_target(nest):
    with pytest.raises(plfe.InputError, match=r"moving nest.*--isel Time=0"):
        plfe.regrid(roms(), like=nest)


def test_the_faces_of_a_grid_give_one_map():
    whole = xr.Dataset()
    add(whole, "temp", ("j", "i"), J, I, ("lon", "lat"))
    whole["basin"] = whole.temp.dims, np.full(whole.temp.shape, 3, "i1"), {"flag_values": [3]}
    turned = whole.isel(i=slice(22, None), j=slice(None, None, -1))
    faces = xr.concat([whole.isel(i=slice(22)), turned], "face", coords="all").assign_coords(
        face=[0, 1]
    )
    out = plfe.regrid(faces.chunk(face=1), like=BOX).compute()
    assert set(out.coords) == {"lat", "lon"}
    assert worst(out.temp) < 1e-5 and (out.basin == 3).all()
    means = plfe.regrid(faces, like=BOX, cell_mean=True)
    assert_allclose(means.temp, plfe.regrid(whole, like=BOX, cell_mean=True).temp, atol=1e-5)
    assert_allclose(means.temp_wet_fraction, 1, atol=1e-3)
    lon, lat = np.array([17.0, 29.0]), np.array([46.0, 53.0])
    assert_allclose(plfe.sample(faces, {"lon": lon, "lat": lat}).temp, g(lon, lat), atol=1e-8)


def test_degrees_that_are_labelled_as_metres_and_positions_that_are_no_fields():
    source = roms(own_positions=False, shared_dims=True)
    for name, degrees in (("x", "lon"), ("y", "lat")):
        source[f"{degrees}_rho"].attrs = {"units": "meters"}
        source[f"{name}_rho"] = (
            source.temp.dims,
            source[f"{degrees}_rho"].values * 1e5,
            {"units": "m"},
        )
        source[f"{name}_vert"] = ("eta_vert", "xi_vert"), np.ones((TALL + 1, WIDE + 1))
    out = plfe.regrid(source, like=BOX)
    assert list(out) == list(roms())
    assert flow_error(out, "u", "v").max() < 1e-4


def test_the_sizes_of_cells_are_no_vector():
    source = pop()[["temp"]]
    for name, axis in (("pm", "x"), ("pn", "y")):
        source[name] = source.temp.assign_attrs(standard_name=f"inverse_of_cell_{axis}_size")
        source[name].encoding = source.temp.encoding
    out = plfe.regrid(source, like=BOX)
    assert worst(out.pm) < 1e-7 and worst(out.pn) < 1e-7
