"""Short stencils: a sparse linear operator that keeps the coast as the default fit does."""

import numpy as np
import pytest
import xarray as xr

import plfe
from plfe.reference.covariance_mixtures import WIDTHS
from plfe.stencils.covariances import losses, stencil_covariances
from support.globe import on_globe, on_plane, tripolar, wave, waves, winds, worst

SOURCES = {
    "plane": waves(),
    "short": waves(3, 40),
    "uneven": on_plane(waves().values, x=np.cumsum(1 + np.arange(40) % 3.0)),
    "globe": on_globe(),
    "flipped": on_globe(np.arange(180.0, -181, -4), np.arange(90.0, -91, -4)),
    "odd": on_globe(np.arange(0.0, 360, 8)),
    "F fold": tripolar("F", halo=True),
    "T fold": tripolar("T"),
}
ARCTIC = on_globe(np.arange(0.5, 360, 5), np.arange(40.0, 90.1, 1.25))


def with_land(field, seed=0):
    return field.where(np.random.default_rng(seed).random(field.shape) > 0.25)


@pytest.mark.parametrize("name", SOURCES)
@pytest.mark.parametrize(("size", "extend"), [(2, 0), (5, 2), (8, 0)])
def test_the_defaults_targets_a_few_wet_nodes_and_constants(name, size, extend):
    source = with_land(SOURCES[name])
    regridder = plfe.Regridder(source, refine=2, stencil=size, extend=extend)
    result, weights = regridder(source), regridder.weights
    wet = plfe.regrid(source, refine=2, extend=extend).notnull().values
    np.testing.assert_array_equal(result.notnull(), wet)
    assert weights.shape == (result.size, source.size)
    assert np.diff(weights.indptr).max() <= size**2
    np.testing.assert_allclose(weights.sum(1), wet.ravel(), atol=1e-11)
    np.testing.assert_allclose(weights @ source.values.ravel(), result.fillna(0).values.ravel())


@pytest.mark.parametrize("name", ["globe", "flipped", "F fold", "T fold"])
def test_seams_poles_and_folds_cost_no_accuracy(name):
    assert worst(plfe.regrid(SOURCES[name], like=ARCTIC, stencil=8)) < 2e-5
    wind, truth = (
        plfe.regrid(winds(SOURCES[name], *SOURCES[name].coords), like=ARCTIC, stencil=8)
        if "fold" in name
        else plfe.regrid(winds(SOURCES[name]), like=ARCTIC, stencil=8),
        winds(ARCTIC),
    )
    assert abs(wind - truth).to_array().max(skipna=False) < 2e-5


def test_a_pole_has_one_value():
    rough = on_globe() + np.random.default_rng(0).random((45, 90))
    assert np.ptp(plfe.regrid(rough, like=ARCTIC, stencil=4).values[-1]) == 0


def test_uneven_nodes_are_taken_where_they_are():
    x = np.cumsum(0.6 + 0.4 * (np.arange(40) % 3))
    source = on_plane(wave(x, np.arange(30)[:, None]), x=x)
    assert worst(plfe.regrid(source, refine=3, stencil=8), wave, "x", "y") < 1e-4


def test_two_seas_do_not_mix():
    rows, columns = np.mgrid[:30, :30]
    seas = on_plane(np.where(rows == columns, np.nan, np.where(rows > columns, 1.0, 1000.0)))
    values = plfe.regrid(seas, refine=3, stencil=8).values
    assert set(values[np.isfinite(values)].round(8)) == {1, 1000}


def test_weights_are_those_of_a_dense_kriging_solve():
    prior, source = plfe.Matern(1.5, 0.4), waves(6, 6)
    source[0, :2] = np.nan
    target = on_plane(np.zeros((2, 2)), x=np.array([2.3, 2.6]), y=np.array([2.2, 2.9]))
    weights = plfe.Regridder(source, like=target, stencil=6, prior=prior).weights.toarray()[0]
    places = np.r_[np.argwhere(source.notnull().values), [[2.2, 2.3]]]
    squared = ((places[:, None] - places) ** 2).sum(-1)
    covariance = (
        np.exp(-squared[..., None] / (2 * WIDTHS**2)) @ stencil_covariances(prior).shares[0]
    )
    system = np.pad(covariance[:-1, :-1], (0, 1), constant_values=1)
    system[-1, -1] = 0
    expected = np.linalg.solve(system, np.r_[covariance[-1, :-1], 1])[:-1]
    np.testing.assert_allclose(weights, np.r_[0, 0, expected], atol=1e-8)


def test_it_is_linear_whatever_the_masks_and_chunks():
    regridder = plfe.Regridder(with_land(on_globe()), like=ARCTIC, stencil=6)
    noise = on_globe().copy(data=np.random.default_rng(3).random((45, 90)))
    a, b = (
        xr.concat([with_land(f, s) for s in (0, 1, 2, 1)], "level") for f in (on_globe(), noise)
    )
    xr.testing.assert_allclose(regridder(a + 3 * b), regridder(a) + 3 * regridder(b), atol=1e-9)
    lazy = regridder(b.chunk(level=3, lon=17), chunks={"lat": 7, "level": 1})
    assert lazy.chunks[1][0] == 7
    xr.testing.assert_identical(lazy.compute(), regridder(b))
    xr.testing.assert_equal(lazy.notnull(), plfe.regrid(b, like=ARCTIC).notnull())
    assert regridder(b.astype("f4")).dtype == "f4"


def test_a_source_that_says_nothing_gives_weights_that_suit_rough_data():
    regridder = plfe.Regridder(with_land(0 * waves()), refine=3, stencil=8)
    assert abs(regridder.weights).sum(1).max() < 5


def test_a_front_does_not_get_a_smooth_spectrum():
    front = waves(60, 60) + (np.arange(60) > 27)
    error = plfe.regrid(front, refine=2, stencil=8) - plfe.regrid(front, refine=2)
    assert abs(error).max() < 0.12 and abs(error[:, :20]).max() < 1e-4


@pytest.mark.parametrize("options", [{"stencil": 4}, {"cell_mean": True}])
def test_adjoint(options):
    source = with_land(tripolar())
    regridder = plfe.Regridder(
        source, like=ARCTIC, target_mask=ARCTIC.lat + 0 * ARCTIC < 80, **options
    )
    with pytest.warns(plfe.PlfeWarning, match="wet in target_mask"):
        forward = regridder(source.to_dataset()).g
    values = ARCTIC.copy(data=np.random.default_rng(0).random(ARCTIC.shape))
    back = regridder.adjoint(values.T)
    assert back.dims == source.dims and (back.nav_lon == source.nav_lon).all()
    assert float((back * source).sum()) == pytest.approx(float((forward * values).sum()), 1e-12)
    lazy = regridder.adjoint(values.expand_dims(time=2).chunk(time=1, lat=9))
    np.testing.assert_array_equal(lazy[1], regridder.adjoint(values.values))
    for wrong in (source, values[::-1], source.values):
        with pytest.raises(plfe.InputError, match="adjoint takes"):
            regridder.adjoint(wrong)


@pytest.mark.parametrize("source", [on_globe(), tripolar(halo=True)], ids=["boxes", "quads"])
@pytest.mark.parametrize("like", [ARCTIC, tripolar(columns=40)[::3]], ids=["boxes", "quads"])
def test_cell_means_have_weights(source, like):
    source = with_land(source)
    regridder = plfe.Regridder(source, like=like, cell_mean=True)
    means = regridder(source).g.fillna(0).values.ravel()
    np.testing.assert_allclose(regridder.weights @ source.values.ravel(), means, atol=1e-12)


@pytest.mark.parametrize(
    "options",
    [{"stencil": 1}, {"stencil": 13}, {"stencil": True}, {"error": True}, {"cell_mean": True}],
)
def test_bad_options(options):
    with pytest.raises(plfe.InputError, match="stencil"):
        plfe.Regridder(waves(), refine=2, **{"stencil": 4} | options)


def test_refusals():
    with pytest.raises(plfe.InputError, match="has no weights"):
        _ = plfe.Regridder(waves(), refine=2).weights
    with pytest.raises(plfe.InputError, match="weights, and the limit"):
        plfe.Regridder(waves(), refine=1000, stencil=8)


def test_losses_are_those_of_dense_kriging():
    shares, rates, *_ = stencil_covariances("auto")
    places = np.r_[np.argwhere(np.ones((8, 8))), [[3.5, 3.5], [3.5, 4], [4, 3.5]]]
    squared = (places[:, None] - places) ** 2
    true, taken = (np.exp(-squared @ rates[k]) @ shares[k] for k in (9, 1))

    def squared_error(covariance):
        system = np.pad(covariance[:64, :64], (0, 1), constant_values=1)
        system[-1, -1] = 0
        weights = np.linalg.solve(system, np.r_[covariance[:64, 64:], np.ones((1, 3))])[:64]
        errors = np.r_[weights, -np.eye(3)]
        return np.trace(errors.T @ true @ errors)

    expected = squared_error(taken) / squared_error(true)
    assert losses(shares[[9, 1]], rates[[9, 1]])[0] == pytest.approx([1, expected])


@pytest.mark.parametrize(
    ("file", "name"),
    [
        ("tos_O1_2001-2002.nc", "tos"),
        ("bcsd_obs_1999.nc", "tas"),
        ("ssh_blacksea_20160707.nc", "sla"),  # Most of its error is beyond the last wet nodes.
        ("eraint_uvz.nc", "z"),  # It is smooth down to its packing error.
    ],
)
def test_held_out_nodes_of_real_fields(real_file, file, name):
    field = plfe.open_dataset(real_file(file))[name]
    fine = field[(0,) * (field.ndim - 2)].load().astype(float)
    default, short = (plfe.regrid(fine[::2, ::2], like=fine, stencil=n) - fine for n in (None, 8))
    assert np.sqrt((short**2).sum() / (default**2).sum()) < 1.03
