"""What is stored keeps to the CF conventions' conformance document."""

import netCDF4
import numpy as np
import pytest
import rasterio
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import plfe
from plfe_pipeline.io.read.variables import select_variables
from support.globe import on_globe, waves

POINTS = {"lon": [12.5, 20.0], "lat": [3.0, 7.5]}
TRACK = {**POINTS, "t": ["2001-01-20", "2001-02-01"], "lev": [0.3, 0.5]}
BOX = xr.Dataset(coords={"latitude": [4.0, 8, 12], "longitude": [14.0, 18, 22]})
OI = {"observed": "ta", "error": 1, "length_scale": 300, "background_error": 1}
OPERATIONS = {
    "regrid": lambda ds: plfe.regrid(ds, like=BOX, error=True),
    "one field": lambda ds: plfe.regrid(ds.ta, refine=2),
    "nearest": lambda ds: plfe.regrid(ds, refine=2, nearest=True),
    "cell_mean": lambda ds: plfe.regrid(ds, like=BOX, cell_mean=True),
    "series": lambda ds: plfe.sample(ds, POINTS, error=True),
    "track": lambda ds: plfe.sample(ds, TRACK),
    "gradient": lambda ds: plfe.gradient(ds),
    "integrate": lambda ds: plfe.integrate(ds),
    "assimilate": lambda ds: plfe.assimilate(ds, {**TRACK, "value": [1, 2]}, **OI),
    "selection": lambda ds: ds[["ta"]],
}


@pytest.fixture(scope="module")
def model_file(tmp_path_factory):
    """A packed climatology on sigma levels, whose variables name each other in every way."""
    flat = on_globe(np.arange(10.0, 26), np.arange(14.0))
    ta = flat.expand_dims(t=[15.0, 45.0], lev=[0.2, 0.7]).assign_attrs(
        standard_name="air_temperature",
        units="K",
        units_metadata="temperature: on_scale",
        valid_range=np.int16([-3000, 3000]),
        ancillary_variables="ta_sd quality",
        cell_measures="area: areacella",
        cell_methods="lat: lon: mean t: mean within years t: mean over years",
        grid_mapping="crs: lat lon",
    )
    flags = {"flag_masks": np.int8([1, 2]), "flag_meanings": "cloud ice"}
    model = xr.Dataset(
        {
            "ta": ta,
            "ta_sd": (0 * flat).assign_attrs(standard_name="air_temperature standard_error"),
            "quality": (0 * flat + 2).where(flat.lon < 24).assign_attrs(flags),
            "ptop": ((), 100.0),
            "crs": ((), 0, {"grid_mapping_name": "latitude_longitude"}),
            "seasons": (("t", "nv"), [[0.0, 3680], [30, 3710]]),
            "lat_bnds": (("lat", "nv"), flat.lat.values[:, None] + [-0.5, 0.5]),
        },
        {"ps": 1e5 + flat},
        {"Conventions": "CF-1.11", "external_variables": "areacella", "cdm_data_type": "Grid"},
    )
    model.t.attrs = {"units": "days since 2001-01-01", "climatology": "seasons"}
    model.lat.attrs = {"bounds": "lat_bnds"}
    model.lev.attrs = {
        "standard_name": "atmosphere_sigma_coordinate",
        "positive": "down",
        "formula_terms": "sigma: lev ps: ps ptop: ptop",
        "computed_standard_name": "air_pressure",
    }
    encoding = {
        "ta": {"dtype": "i2", "scale_factor": 1e-3, "_FillValue": -32768},
        "quality": {"dtype": "i1", "_FillValue": -1},
    }
    path = tmp_path_factory.mktemp("cf") / "model.nc"
    model.to_netcdf(path, encoding=encoding)
    return path


@pytest.fixture
def model(model_file):
    return plfe.open_dataset(model_file).load()


def assert_conforms(path):
    with netCDF4.Dataset(path) as file:
        assert "CF-" in file.Conventions
        external, measures = getattr(file, "external_variables", "").split(), []
        for name, variable in file.variables.items():
            attrs = vars(variable)
            words = {key: str(text).split() for key, text in attrs.items()}
            for key in ("ancillary_variables", "bounds", "climatology", "coordinates"):
                assert set(words.get(key, [])) <= set(file.variables), (name, key)
            assert {w.rstrip(":") for w in words.get("grid_mapping", [])} <= set(file.variables)
            assert set(words.get("formula_terms", [])[1::2]) <= set(file.variables)
            assert "formula_terms" in attrs or "computed_standard_name" not in attrs
            measures += words.get("cell_measures", [])[1::2]
            along = {word[:-1] for word in words.get("cell_methods", []) if word.endswith(":")}
            assert along <= {*variable.dimensions, "area", "time"}, name
            assert len(words.get("standard_name", [])) <= 2
            for key in ("flag_masks", "valid_range", "_FillValue"):
                assert key not in attrs or attrs[key].dtype == variable.dtype, (name, key)
            for edges in (*words.get("bounds", []), *words.get("climatology", [])):
                assert not {"_FillValue", "coordinates"} & set(file[edges].ncattrs())
            assert variable.dimensions != (name,) or "_FillValue" not in attrs
        assert set(measures) - set(file.variables) == set(external)


@pytest.mark.filterwarnings("ignore:Dropped the coordinates ps")
@pytest.mark.parametrize("operation", OPERATIONS)
def test_every_result_is_stored_as_valid_cf(model, operation, tmp_path):
    before = model.copy(deep=True)
    plfe.write(OPERATIONS[operation](model), tmp_path / "out.nc")
    assert_conforms(tmp_path / "out.nc")
    xr.testing.assert_identical(model, before)


@pytest.mark.filterwarnings("ignore:.*referenced in cell_measures")
def test_the_fields_of_a_vertical_formula_are_regridded_with_the_rest(model_file):
    for source in (plfe.open_dataset(model_file), xr.load_dataset(model_file, decode_coords="all")):
        fine = plfe.regrid(source, refine=2)
        assert_allclose(fine.ps[::2, ::2], source.ps, rtol=1e-12)
        assert "ps: ps" in {**fine.lev.encoding, **fine.lev.attrs}["formula_terms"]


def test_choosing_variables_keeps_a_formula_only_if_its_maps_are_chosen(model):
    model = model.reset_coords("ps")
    assert "ptop" in select_variables(model, ["ta", "ps"])
    assert not {"ps", "ptop"} & {*select_variables(model, ["ta"])}


def test_a_result_in_memory_names_only_what_it_holds(model):
    fine = plfe.regrid(model.drop_vars("ta_sd"), refine=2, error=True)
    assert fine.ta.ancillary_variables == "quality"
    assert "external_variables" not in fine.attrs
    totals = plfe.integrate(model.reset_coords("ps"))
    assert "formula_terms" not in totals.lev.attrs and "ancillary_variables" not in totals.ta.attrs


def test_errors_and_slopes_of_a_temperature_are_differences(model):
    fine, analysed = OPERATIONS["regrid"](model), OPERATIONS["assimilate"](model)
    for error in (fine.ta_error, analysed.ta_analysis_error):
        assert error.standard_name == "air_temperature standard_error"
    differences = fine.ta_error, analysed.ta_increment, analysed.innovation
    for difference in (*differences, plfe.gradient(model.ta).d_dx):
        assert difference.units_metadata == "temperature: difference"
    assert fine.ta.units_metadata == "temperature: on_scale"


@pytest.mark.parametrize(
    ("units", "x", "y", "slope", "total"),
    [
        ("m/s", "km", "km", "m/s km-1", "m/s km2"),
        ("1", "m", "m", "m-1", "m2"),
        ("K", "1000 m", "m", "K (1000 m)-1", "K (1000 m) m"),
        ("days since 2000-01-01", "1", "1", "days", "days"),
        ("K", None, "m", None, None),
    ],
)
def test_the_units_of_slopes_and_integrals(units, x, y, slope, total):
    field = waves().assign_attrs(units=units)
    field.x.attrs, field.y.attrs = {"units": x} if x else {}, {"units": y}
    assert plfe.gradient(field).d_dx.attrs.get("units") == slope
    assert plfe.integrate(field).attrs.get("units") == total


def test_cell_methods_follow_the_dimensions(model):
    years = "mean within years {0}: mean over years"
    assert OPERATIONS["regrid"](model).ta.cell_methods.startswith("latitude: longitude: mean t:")
    assert OPERATIONS["track"](model).ta.cell_methods == f"area: mean time: {years.format('time')}"
    model.ta.attrs["cell_methods"] = usual = "area: time: mean where sea"
    assert OPERATIONS["cell_mean"](model).ta.cell_methods == usual
    assert plfe.integrate(model.ta).cell_methods == f"{usual} area: sum"


@pytest.mark.parametrize(
    ("columns", "feature"),
    [("t lev", "point"), ("lev", "timeSeries"), ("t", "profile"), ("", "timeSeriesProfile")],
)
def test_sampled_points_have_their_feature_type(model, columns, feature):
    model.attrs["time_coverage_end"] = "2011-02-28"
    result = plfe.sample(model, {k: TRACK[k] for k in ("lon", "lat", *columns.split())})
    assert result.featureType == feature and "cdm_data_type" not in result.attrs
    assert ("time_coverage_end" in result.attrs) == ("t" in result.dims)
    assert result.lon.units == "degrees_east"
    assert "featureType" not in plfe.sample(model.ta_sd, POINTS, error=True).attrs


@pytest.mark.parametrize("suffix", ["nc", "zarr"])
def test_flags_that_were_read_as_floats_are_stored_as_integers(model_file, tmp_path, suffix):
    fine = plfe.regrid(plfe.open_dataset(model_file)[["quality"]].drop_vars("ps"), refine=1)
    plfe.write(fine, tmp_path / f"out.{suffix}")
    stored = xr.load_dataset(tmp_path / f"out.{suffix}", mask_and_scale=False).quality
    assert stored.dtype == "i1"
    assert_array_equal(stored[0], [2] * 14 + [-1] * 2)
    assert_array_equal(plfe.open_dataset(tmp_path / f"out.{suffix}").quality, fine.quality)


def test_the_land_of_flags_is_nodata_beside_a_band_of_floats(model, tmp_path):
    plfe.write(model[["quality", "ta_sd"]], tmp_path / "out.tif")
    with rasterio.open(tmp_path / "out.tif") as image:
        assert_array_equal(image.read(1)[0], [2] * 14 + [np.nan] * 2)
