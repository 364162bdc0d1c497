"""Masks and values."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.ndimage import distance_transform_edt

import plfe
from plfe import paper
from support.errors import largest
from support.globe import nearest_node_mask, on_plane, wave, waves, worst


def patchy(seed=0, shape=(30, 40)):
    return np.random.default_rng(seed).random(shape) > 0.25


def test_one_nan_blanks_only_its_own_cell():
    field = waves()
    field[12, 20] = np.nan
    blank = np.argwhere(plfe.regrid(field, refine=4).isnull().values)
    assert blank.tolist() == [[j, i] for j in (47, 48, 49) for i in (79, 80, 81)]


def test_a_masked_field_on_its_own_grid_is_unchanged():
    field = on_plane(np.random.default_rng(1).normal(size=(30, 40))).where(patchy())
    for target in ({"like": field}, {"refine": 1}, {"resolution": 1}):
        xr.testing.assert_allclose(plfe.regrid(field, **target), field, rtol=0, atol=1e-12)


def test_land_never_counts_as_zero():
    fine = plfe.regrid(on_plane(np.where(patchy(), 7.5, np.nan)), refine=4)
    assert_allclose(fine, np.where(nearest_node_mask(patchy(), 4), 7.5, np.nan), rtol=1e-13)


def test_two_seas_do_not_mix_across_a_thin_wall():
    row = np.r_[np.zeros(20), np.nan, np.full(19, 10.0)]
    fine = plfe.regrid(on_plane(np.tile(row, (30, 1))), refine=4)
    assert_allclose(fine.sel(x=slice(None, 19.5)), 0, atol=1e-12)
    assert_allclose(fine.sel(x=slice(20.5, None)), 10, atol=1e-12)


def test_a_lake_of_one_node_and_a_narrow_channel():
    values = np.full((30, 40), np.nan)
    values[5, 5] = 3.0
    values[20, 2:38] = channel = np.random.default_rng(2).normal(size=36)
    fine = plfe.regrid(on_plane(values), refine=4)
    assert_allclose(fine.sel(x=slice(4.5, 5.5), y=slice(4.5, 5.5)), 3.0)
    along, step = (
        fine.sel(y=slice(19.5, 20.5), x=slice(1.5, 37.5)).values,
        abs(np.diff(channel)).max(),
    )
    assert channel.min() - step <= along.min() and along.max() <= channel.max() + step


def test_each_slice_follows_its_own_mask():
    slices = [waves().where(patchy(1)), waves() * np.nan, waves().where(patchy(2))]
    fine = plfe.regrid(xr.concat(slices, "depth"), refine=2)
    for layer, alone in zip(fine, slices, strict=True):
        assert_array_equal(layer.notnull(), nearest_node_mask(alone.notnull().values, 2))
        assert_allclose(layer, plfe.regrid(alone, refine=2), atol=1e-12)


@pytest.mark.parametrize(
    ("land", "attrs"),
    [
        (-999.0, {"_FillValue": -999.0}),
        (1e20, {"missing_value": 1e20}),
        (-99.0, {"missing_value": [-9.0, -99.0]}),
        (-99.9, {"missing_value": "-99.9"}),
        (np.inf, {}),
        (-np.inf, {}),
    ],
)
def test_undecoded_fill_values_and_infinities_are_land(land, attrs):
    field = waves().astype("f4")
    fine = plfe.regrid(field.where(patchy(), land).assign_attrs(attrs), refine=2)
    assert_array_equal(fine, plfe.regrid(field.where(patchy()), refine=2))
    assert fine.dtype == "f4" and not attrs.keys() & fine.attrs.keys()


def test_undecoded_packing_is_applied():
    packed = ((waves() - 0.5) / 1e-4).round().astype("i2").where(patchy(), -32768)
    packed.attrs = {"scale_factor": 1e-4, "add_offset": 0.5, "_FillValue": np.int16(-32768)}
    fine = plfe.regrid(packed, refine=2)
    assert_allclose(fine[::2, ::2], waves().where(patchy()), atol=5.1e-5)
    assert "scale_factor" not in fine.attrs


def test_a_separate_mask_is_the_same_as_nan():
    field, tmask = waves().where(patchy(), 0.0), on_plane(patchy().astype("i1"))
    expected = plfe.regrid(waves().where(patchy()), refine=2)
    forms = (tmask, patchy(), tmask.T, tmask[::-1], tmask.expand_dims("t"), tmask.where(tmask))
    for mask in (*forms, tmask.chunk(7)):
        assert_array_equal(plfe.regrid(field, refine=2, mask=mask), expected)
    assert_array_equal(plfe.regrid(field.T, refine=2, mask=patchy().T).T, expected)
    both = xr.Dataset({"f": field, "tmask": tmask})
    assert_array_equal(plfe.regrid(both, refine=2, mask="tmask").f, expected)


def test_flags_stay_flags():
    flags = np.random.default_rng(3).choice([0, 1, 4], (12, 9)).astype("i1")
    fine = plfe.regrid(on_plane(flags, flag_values=[0, 1, 4]), refine=2)
    assert fine.dtype == "i1" and fine.flag_values == [0, 1, 4] and "_FillValue" not in fine.attrs
    assert_array_equal(fine, flags.repeat(2, 0).repeat(2, 1)[1:, 1:])  # Ties go up and east.


@pytest.mark.parametrize("dtype", ["bool", "int64", "float32", "datetime64[ns]", "U3"])
def test_nearest_keeps_any_type(dtype):
    values = (np.arange(20).reshape(4, 5) + (2**60 if dtype == "int64" else 0)).astype(dtype)
    fine = plfe.regrid(on_plane(values).to_dataset(), refine=3, nearest=["f"]).f
    assert fine.dtype == dtype
    assert_array_equal(fine, values.repeat(3, 0).repeat(3, 1)[1:-1, 1:-1])


def test_nearest_marks_what_has_no_node_and_extends():
    classes = on_plane(np.array([[1, 2, -1, -1]] * 2, "i2"), _FillValue=-1)
    like = on_plane(np.zeros((1, 4)), x=[-1.0, 1.5, 2.0, 3.0])
    assert plfe.regrid(classes, like=like, nearest=True).values.tolist() == [[-1, 2, -1, -1]]
    assert plfe.regrid(classes, like=like, nearest=True, extend=1).values.tolist() == [
        [1, 2, 2, -1]
    ]
    bare = plfe.regrid(classes.drop_attrs(), like=like, nearest=True)
    assert bare[0, 0] == bare.attrs["_FillValue"] == -32768


def test_integers_become_floats_and_complex_stays_complex():
    assert plfe.regrid((100 * waves()).astype("i2"), refine=2).dtype == "f8"
    fine = plfe.regrid(waves() * (1 + 2j), refine=2)
    assert worst(fine, lambda x, y: wave(x, y) * (1 + 2j), "x", "y") < 1e-6


def test_a_large_mean_costs_no_accuracy():
    fine = plfe.regrid(1e6 + 1e-3 * waves(), refine=3)
    assert worst(fine[12:-12, 12:-12] - 1e6, lambda x, y: 1e-3 * wave(x, y), "x", "y") < 2e-9


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_limits_keep_rain_positive(dtype):
    rain = on_plane(np.where(patchy(), 0, 30.0).astype(dtype)).where(patchy(5) | patchy(6))
    free = plfe.regrid(rain, refine=3)
    assert free.min() < -0.1
    assert_array_equal(plfe.regrid(rain, refine=3, limits=(0, None)), free.clip(0))
    assert float(plfe.regrid(rain, refine=3, limits=(None, 0.1)).max()) <= 0.1


def test_targets_outside_the_grid_are_nan():
    like = on_plane(np.zeros((3, 6)), x=[-500, -0.51, -0.5, 39.5, 39.51, 1e9], y=[-3, 10, 29.6])
    found = plfe.regrid(waves(), like=like).notnull().values
    assert np.argwhere(found).tolist() == [[1, 2], [1, 3]]
    assert plfe.regrid(waves(), like=like.assign_coords(x=like.x + 1e4)).isnull().all()


def test_one_shape_with_two_masks():
    for seed in (1, 2):
        fine = plfe.regrid(waves().where(patchy(seed)), refine=2)
        assert_array_equal(fine.notnull(), nearest_node_mask(patchy(seed), 2))
        assert_allclose(fine[::2, ::2], waves().where(patchy(seed)), atol=1e-12)


def test_extend_fills_near_the_coast_and_stays_in_range():
    field = waves().where((waves().x - 20) ** 2 + (waves().y - 15) ** 2 > 64)
    filled = plfe.regrid(field, refine=1, extend=3)
    assert_array_equal(filled.notnull(), distance_transform_edt(field.isnull()) <= 3)
    assert abs(filled).max() < 1.2
    beyond = plfe.regrid(field, like=on_plane([[0, 0]], x=[-2.0, -3.5]), extend=3)
    assert beyond.notnull().values.tolist() == [[True, False]]


@pytest.mark.parametrize("chunks", [None, 25])
def test_target_mask_blanks_and_warns(chunks):
    field = waves().where(waves().x < 30)
    fine = plfe.regrid(field, refine=2)
    wet = (fine.x < 20) & (fine.y > 3)
    assert_allclose(
        plfe.regrid(field, refine=2, target_mask=wet, chunks=chunks), fine.where(wet), atol=1e-12
    )
    with pytest.warns(plfe.PlfeWarning, match="wet in target_mask"):
        plfe.regrid(field, refine=2, target_mask=~wet, chunks=chunks).compute()


@pytest.mark.parametrize("lazy", [False, True])
def test_a_domain_hides_its_outside_from_the_fit(lazy):
    box = plfe.Domain.box(4.9, 2.9, 30.3, 25.3)
    inside = box.contains(waves().x.values, waves().y.values[:, None])
    field = waves().where(inside, 1e9)
    fine = plfe.regrid(field.chunk(16) if lazy else field, refine=4, domain=box)
    expected = plfe.regrid(waves().where(inside), refine=4)
    within = (abs(fine.x - 17.6) < 12.7) & (abs(fine.y - 14.1) < 11.2)
    assert_allclose(fine, expected.where(within), rtol=0, atol=1e-12)
    assert fine.count() < expected.count()


def test_a_smooth_field_keeps_its_order_up_to_the_edge_of_a_domain():
    fine = plfe.regrid(waves(), refine=4, domain=plfe.Domain.box(5, 3, 30, 25))
    assert worst(fine.sel(x=slice(5, 30), y=slice(3, 25)), wave, "x", "y") < 1e-7


def test_error_is_zero_at_nodes_and_grows_between():
    field = on_plane(np.random.default_rng(4).normal(size=(30, 40)), units="m").where(patchy())
    out = plfe.regrid(field, refine=2, error=True)
    assert list(out) == ["f", "f_error"] and out.f_error.units == "m"
    assert_allclose(out.f, plfe.regrid(field, refine=2), atol=1e-12)
    assert_array_equal(out.f_error.isnull(), out.f.isnull())
    assert out.f_error[::2, ::2].max() < 1e-3 and out.f_error[1::2, 1::2].median() > 0.3


def test_a_fixed_prior_is_linear():
    a, b = (on_plane(v).where(patchy()) for v in np.random.default_rng(5).normal(size=(2, 30, 40)))
    fa, fb, both = (
        plfe.regrid(f, refine=2, prior=plfe.Matern(1.5, 0.4)) for f in (a, b, a + 3 * b)
    )
    assert_allclose(both, fa + 3 * fb, atol=1e-9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "exactly one"),
        ({"refine": 2, "resolution": 1}, "exactly one"),
        ({"refine": 0}, "refine"),
        ({"refine": 2.5}, "refine"),
        ({"refine": True}, "refine"),
        ({"refine": 10**9}, "limits are"),
        ({"refine": 10**5}, "chunks="),
        ({"refine": 10**4, "chunks": 1}, "larger chunks"),
        ({"resolution": 0}, "resolution"),
        ({"resolution": (1, np.nan)}, "resolution"),
        ({"resolution": 1e-300}, "limits are"),
        ({"like": np.zeros((3, 3))}, "like: Expected"),
        ({"refine": 2, "extend": -1}, "extend"),
        ({"refine": 2, "prior": "cubic"}, "prior"),
        ({"refine": 2, "limits": (1, 0)}, "limits"),
        ({"refine": 2, "limits": 0}, "limits"),
        ({"refine": 2, "chunks": {"z": 2}}, "'z'"),
        ({"refine": 2, "chunks": 0}, "chunks"),
        ({"refine": 2, "patches_per_task": 0}, "patches_per_task"),
        ({"refine": 2, "nearest": ["ice"]}, "'ice'"),
        ({"refine": 2, "vectors": [("f", "v")]}, "'v'"),
        ({"refine": 2, "mask": np.ones((3, 3), bool)}, "mask has 3"),
        ({"refine": 2, "mask": on_plane(patchy(), x=np.arange(40) + 0.5)}, "other coordinates"),
        ({"refine": 2, "target_mask": patchy()}, "target_mask has 30"),
        ({"refine": 2, "domain": "sea.geojson"}, "plfe.Domain"),
        ({"refine": 2, "x": "lon"}, "'lon'"),
        ({"refine": 2, "cell_mean": True, "error": True}, "cell_mean"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(plfe.InputError, match=message):
        plfe.regrid(waves(), **options)


def test_the_papers_function_on_its_smooth_domain():
    axis, domain = np.linspace(0, 1, 481), plfe.Domain.from_curve(paper.smooth_curve)
    inside = domain.contains(axis, axis[:, None])
    field = on_plane(np.where(inside, paper.gentle(axis, axis[:, None]), np.nan), axis, axis)
    fine = plfe.regrid(field, refine=3, domain=domain)
    wet = nearest_node_mask(inside, 3) & domain.contains(fine.x.values, fine.y.values[:, None])
    assert largest(fine - paper.gentle(fine.x, fine.y), wet) < 1e-8
