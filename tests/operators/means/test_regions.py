import csv
import io
import json
from collections import Counter

import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
import xarray as xr
from numpy.testing import assert_allclose
from shapely import box

import cell_grids as grids
import plfe
from support import meshes
from support.commands import command
from support.globe import g, on_globe, on_plane, tripolar
from support.laziness import computing_nothing

R = 6_371_000.0
STAR = shapely.Polygon([(3.3, 2.2), (17, 6.1), (33.3, -5), (20.1, 14.4), (36, 28), (2.2, 25)])
SHAPES = {
    "star": STAR,
    "ring": shapely.Point(18, 15).buffer(9) - box(15, 12, 19.2, 17.7),
    "speck": box(7.1, 7.2, 7.101, 7.202),
    "cells": box(3.5, 4.5, 9.5, 8.5),
    "parts": shapely.MultiPolygon([box(1, 1, 2, 2), box(30, 20, 45, 23)]),
}


def mean_of_g(west, south, east, north):
    cell = grids.BoxGrid(np.linspace(west, east, 20), np.linspace(south, north, 20))
    return np.average(cell.means(g), weights=cell.areas)


def rough(shape, seed=0):
    rng = np.random.default_rng(seed)
    return np.where(rng.random(shape) < 0.8, rng.uniform(1, 9, shape), np.nan)


def boxes():
    y, x = np.mgrid[:30, :40]
    return on_plane(rough(x.shape)), box(x - 0.5, y - 0.5, x + 0.5, y + 0.5)


def sheared():
    j, i = np.mgrid[:30, :40]
    steps = np.array([(0, 0), (-0.5, -0.5), (-0.5, 0.5), (0.5, 0.5), (0.5, -0.5)]).T
    j, i = j[..., None] + steps[0], i[..., None] + steps[1]
    x, y = 36 - 0.9 * i + 0.2 * j, 1.1 * j - 0.1 * i
    coords = {"xc": (("j", "i"), x[..., 0]), "yc": (("j", "i"), y[..., 0])}
    field = xr.DataArray(rough((30, 40)), coords, ("j", "i"), "f")
    return field, shapely.polygons(np.stack([x, y], -1)[:, :, 1:])


def triangles():
    x, y, faces = meshes.lattice(36, 27)
    mesh = meshes.ugrid(x, y, faces, f=("face", rough(len(faces))))
    return mesh, shapely.polygons(np.stack([x[faces], y[faces]], -1))


def as_dataset(source):
    return source if isinstance(source, xr.Dataset) else source.to_dataset()


@pytest.mark.parametrize("make", [boxes, sheared, triangles])
def test_constant_cells_and_weights_against_polygon_clipping(make):
    source, cells = make()
    source, shapes = as_dataset(source), np.array(list(SHAPES.values()))
    values, people = source.f.values.ravel(), rough(cells.shape, 1)
    areas = shapely.area(shapely.intersection(shapes[:, None], cells.ravel())) * np.isfinite(values)
    out = plfe.integrate(source, regions=SHAPES, cell_mean=True)
    assert list(out.region.values) == list(SHAPES)
    assert_allclose(out.f, areas @ np.nan_to_num(values), rtol=1e-9)
    assert_allclose(out.f_wet_fraction, areas.sum(1) / shapely.area(shapes), rtol=1e-9)
    source["people"] = source.f.dims, people
    out = plfe.integrate(source, regions=SHAPES, cell_mean=True, mean=True, weights="people")
    areas *= np.nan_to_num(people.ravel())
    with np.errstate(invalid="ignore"):
        assert_allclose(out.f, areas @ np.nan_to_num(values) / areas.sum(1), rtol=1e-9)
    assert "people" not in out


@pytest.mark.parametrize("make", [boxes, sheared, triangles])
def test_the_fit_of_a_plane_has_its_value_at_each_centroid_and_parts_add_up(make):
    source, cells = make()
    source, x = as_dataset(source), shapely.get_x(shapely.centroid(cells))
    inside = shapely.intersection(
        list(SHAPES.values()), shapely.coverage_union_all(cells.ravel()).buffer(0)
    )
    out = plfe.integrate(source.assign(f=source.f.copy(data=x)), regions=SHAPES, mean=True)
    assert_allclose(out.f, shapely.get_x(shapely.centroid(inside)), atol=1e-5)
    halves = plfe.integrate(source, regions=[STAR, box(-99, -99, 99, 99) - STAR])
    assert_allclose(halves.f.sum(), plfe.integrate(source).f, rtol=1e-11)


def ring(*corners):
    return shapely.Polygon(corners)


ACROSS = (170.3, -20.5, 215.1, 30)
ON_THE_GLOBE = [
    (box(*ACROSS), ACROSS),
    (box(170.3, -20.5, 180, 30) | box(-180, -20.5, -144.9, 30), ACROSS),
    (ring((170.3, -20.5), (179, -20.5), (-144.9, -20.5), (-144.9, 30), (170.3, 30)), ACROSS),
    (box(-180, 71.3, 180, 90), (0, 71.3, 360, 90)),
    (ring(*((lon, -66.6) for lon in range(-175, 180, 10))), (0, -90, 360, -66.6)),
    (box(10.01, 50.01, 10.02, 50.03), (10.01, 50.01, 10.02, 50.03)),
]


def mesh_of_g():
    lon, lat, faces = meshes.globe(2000)
    return meshes.ugrid(lon, lat, faces, meshes.DEGREES, f=g(lon, lat))


def rotated_g():
    source = grids.rotated(45).example
    back = pyproj.Transformer.from_crs(pyproj.CRS.from_cf(source.pole.attrs), 4326, always_xy=True)
    source.f.values = g(*back.transform(*np.meshgrid(source.rlon, source.rlat)))
    return source


@pytest.mark.parametrize(
    "make, tolerance",
    [(lambda: on_globe().rename("f"), 1e-9), (rotated_g, 1e-6), (mesh_of_g, 1e-5)],
)
def test_regions_across_180_round_a_pole_and_within_a_cell(make, tolerance):
    shapes, bounds = zip(*ON_THE_GLOBE, strict=True)
    regions = [plfe.Domain.from_polygon(box(0, 0, 1, 1), crs="EPSG:4326"), *shapes]
    out = plfe.integrate(as_dataset(make()), regions=regions, mean=True).isel(region=slice(1, None))
    assert_allclose(out.f, [mean_of_g(*each) for each in bounds], atol=tolerance)
    assert_allclose(out.f_wet_fraction, 1, atol=1e-6)


@pytest.mark.parametrize("cell_mean", [False, True])
@pytest.mark.parametrize("source", [on_globe(), tripolar("T", halo=True)], ids=["axes", "tripolar"])
def test_a_region_in_another_crs_that_holds_the_pole(source, cell_mean):
    shape = shapely.Point(3e5, -2e5).buffer(1.5e6) - shapely.Point(9e5, 0).buffer(2e5)
    region = plfe.Domain.from_polygon(shape, crs=f"+proj=laea +lat_0=90 +R={R}")
    total = plfe.integrate(1 + 0 * source, regions=[region], cell_mean=cell_mean)
    assert_allclose(total, shape.area, rtol=2e-5)


def test_regions_in_degrees_on_a_projection_that_shows_only_some():
    axis, crs = np.linspace(-2e6, 2e6, 41), pyproj.CRS(f"+proj=laea +lat_0=90 +R={R}")
    field = on_plane(np.ones((41, 41)), axis, axis, grid_mapping="crs")
    field = field.assign_coords(crs=((), 0, crs.to_cf()))
    shapes = box(10, 75, 100, 90), box(-180, -90, 180, -60), box(-180, -90, 180, 90)
    out = plfe.integrate(
        field, regions=[plfe.Domain.from_polygon(s, crs="OGC:CRS84") for s in shapes]
    )
    assert_allclose(out, [np.pi / 2 * R**2 * (1 - np.sin(np.radians(75))), 0, 4.1e6**2], rtol=1e-7)
    assert_allclose(out.wet_fraction, [1, 0, 4.1e6**2 / (4 * np.pi * R**2)], rtol=1e-6)


@pytest.mark.parametrize("cell_mean", [False, True])
def test_a_region_with_no_water_has_no_mean(cell_mean):
    field = on_plane(np.ones((30, 40)), np.arange(40) * 0.1, np.arange(30) * 0.1)
    regions = [box(1.05, 0, 2, 1), box(9, 9, 10, 10), box(0.55, 0, 1.55, 1)]
    out = plfe.integrate(
        field.where(field.x < 1.05), regions=regions, mean=True, cell_mean=cell_mean
    )
    assert_allclose(out, [np.nan, np.nan, 1])
    assert_allclose(out.wet_fraction, [0, 0, 0.5])


@pytest.mark.parametrize("cell_mean", [False, True])
def test_it_is_lazy_and_reads_each_chunk_once(cell_mean):
    reads = Counter()

    def counted(block, block_id=None):
        reads[block_id] += 1
        return block

    field = xr.concat([on_plane(rough((30, 420), seed)) for seed in range(3)], "time")
    lazy = field.chunk(time=1, x=100)
    lazy.data = lazy.data.map_blocks(counted, meta=np.empty((0, 0, 0)))
    regions = [box(x, 2, x + 150, 20) for x in range(0, 300, 20)]
    options = {"regions": regions, "cell_mean": cell_mean, "weights": field.isel(time=0).chunk()}
    with computing_nothing():
        out = plfe.integrate(lazy, **options)
    out = out.compute(scheduler="synchronous")
    assert set(reads.values()) == {1}
    assert_allclose(out[1], plfe.integrate(field[1], **options), rtol=1e-12)


class Table(pd.DataFrame):
    """What plfe asks of a GeoDataFrame."""

    crs = "EPSG:4326"


def features(names, shapes):
    return {
        "type": "FeatureCollection",
        "features": [
            {
                "type": "Feature",
                "properties": {"name": name},
                "geometry": shape and shape.__geo_interface__,
            }
            for name, shape in zip(names, shapes, strict=True)
        ],
    }


def test_every_way_to_give_regions(tmp_path):
    names, shapes = ["b", "a", "b"], [box(0, 0, 9, 9), box(5, 5, 20, 9), box(-9, 1, 0, 2)]
    (tmp_path / "r.geojson").write_text(json.dumps(features(names, shapes)))
    expected = [mean_of_g(*shape.bounds) for shape in shapes]
    table = Table({"name": names, "geometry": shapes}, index=[7, 8, 9])
    for regions, label, labels in (
        (tmp_path / "r.geojson", "name", names),
        (features(names, shapes), None, [0, 1, 2]),
        (table, "name", names),
        (table, None, [7, 8, 9]),
        ([shapely.get_coordinates(shape) for shape in shapes], None, [0, 1, 2]),
    ):
        out = plfe.integrate(on_globe(), regions=regions, label=label, mean=True)
        assert out.region.values.tolist() == labels
        assert_allclose(out, expected, atol=1e-9)


def test_a_domain_clips_the_regions():
    out = plfe.integrate(
        on_globe(), regions=[box(-20, 0, 20, 9)], domain=plfe.Domain.box(350, 4, 400, 50), mean=True
    )
    assert_allclose(out, mean_of_g(-10, 4, 20, 9), atol=1e-9)


BOW_TIE = ring((0, 0), (4, 4), (4, 0), (0, 2))


@pytest.mark.parametrize(
    "options, message",
    [
        ({"regions": {"fine": STAR, "knot": BOW_TIE}}, "Region 'knot'.*crosses itself at"),
        ({"regions": {"well": shapely.Point(1, 1)}}, "Region 'well'.*only Point"),
        ({"regions": {"metres": box(4e5, 5e6, 5e5, 6e6)}}, "Region 'metres' is not in degrees"),
        (
            {"regions": features(["a"], [STAR]), "label": "NAME"},
            "no column 'NAME'. They have: name",
        ),
        ({"regions": []}, "regions is empty"),
        ({"regions": 3}, "not int"),
        ({"label": "name"}, "give regions too"),
        ({"weights": "people"}, "not a variable"),
        ({"weights": np.ones((3, 3))}, "weights has 3 entries"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(plfe.InputError, match=message):
        plfe.integrate(on_globe(), **options)


def test_doubtful_regions_are_named():
    with pytest.warns(plfe.PlfeWarning, match="Region 'void' has no shape"):
        out = plfe.integrate(on_globe(), regions={"void": None, "star": STAR}, mean=True)
    assert out.isnull().values.tolist() == [True, False]
    with pytest.warns(plfe.PlfeWarning, match="Region 'pacific'.*long way round"):
        plfe.integrate(on_globe(), regions={"pacific": box(170, -5, -170, 5)})


def test_the_areas_of_real_countries(real_file):
    import pyogrio

    path = real_file("ne_countries_shp/naturalearth_lowres.shp")
    dense = shapely.segmentize(shapely.from_wkb(pyogrio.raw.read(path)[2]), 0.01)
    flat = shapely.transform(
        dense, lambda x, y: (np.radians(x), np.sin(np.radians(y))), interleaved=False
    )
    out = plfe.integrate(1 + 0 * on_globe(), regions=path, label="name", cell_mean=True)
    assert out.region[0] == "Fiji"
    assert_allclose(out, R**2 * shapely.area(flat), rtol=1e-6)


def test_the_command_prints_a_tidy_table_whose_labels_stay_text(tmp_path):
    names, shapes = (
        ["=1+1", "007", 'Côte, "est"'],
        [box(0, 0, 9, 9), box(5, 5, 20, 9), box(-9, 1, 0, 2)],
    )
    (tmp_path / "r.geojson").write_text(json.dumps(features(names, shapes)))
    field = xr.concat([on_globe(), 2 * on_globe()], "time").assign_coords(time=[1, 2])
    xr.Dataset({"g": field, "people": 3 + 0 * on_globe()}).to_netcdf(tmp_path / "in.nc")
    flags = "--regions", tmp_path / "r.geojson", "--label", "name", "--weights", "people", "--mean"
    rows = list(
        csv.DictReader(io.StringIO(command("integrate", tmp_path / "in.nc", *flags).stdout))
    )
    assert list(rows[0]) == ["time", "region", "g", "g_wet_fraction"]
    assert [row["region"] for row in rows] == ["'=1+1", *names[1:]] * 2
    assert_allclose(float(rows[4]["g"]), 2 * mean_of_g(5, 5, 20, 9))
