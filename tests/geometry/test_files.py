import json
import sys

import numpy as np
import pyogrio.raw
import pytest
import shapely

from plfe import Domain, InputError
from plfe.geometry import files

SHAPES = {
    "Léman": shapely.box(0, 0, 2, 1) - shapely.box(0.2, 0.2, 0.4, 0.4),
    "B": shapely.box(3, 0, 4, 1),
}
FEATURES = [
    {"type": "Feature", "properties": {"name": name, "id": k}, "geometry": shape.__geo_interface__}
    for k, (name, shape) in enumerate(SHAPES.items())
]
BOTH = shapely.union_all(list(SHAPES.values()))
COLLECTION = json.dumps({"type": "FeatureCollection", "features": FEATURES}, ensure_ascii=False)


def write_layer(path, layer=None):
    shapes, names = shapely.to_wkb(list(SHAPES.values())), np.array(list(SHAPES), dtype=object)
    pyogrio.raw.write(
        path, shapes, [names], ["name"], layer=layer, geometry_type="Polygon", crs="EPSG:32632"
    )
    return path


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_geojson_in_any_encoding_needs_no_extra(tmp_path, monkeypatch, encoding):
    monkeypatch.setitem(sys.modules, "pyogrio", None)
    (path := tmp_path / "lakes.geojson").write_bytes(COLLECTION.encode(encoding))
    assert Domain.from_file(path).geometry.equals(BOTH)
    assert Domain.from_file(path, where={"name": "Léman"}).geometry.equals(SHAPES["Léman"])


@pytest.mark.parametrize(
    "text",
    [
        json.dumps(BOTH.__geo_interface__),
        json.dumps([*FEATURES, {"type": "Feature", "properties": None, "geometry": None}]),
        "\r\n".join(map(json.dumps, FEATURES)),
        shapely.to_geojson(shapely.GeometryCollection([BOTH, shapely.Point(9, 9)])),
    ],
)
def test_every_layout_of_geojson(tmp_path, text):
    (path := tmp_path / "lakes.json").write_text(text)
    domain = Domain.from_file(path)
    assert domain.geometry.equals(BOTH) and domain.crs == "OGC:CRS84"


@pytest.mark.parametrize("where", [{"name": "Le\u0301man"}, {"id": "0"}, {"id": 0.0}])
def test_features_are_chosen_however_the_value_is_spelt(tmp_path, where):
    (path := tmp_path / "lakes.geojson").write_text(COLLECTION, encoding="utf-8")
    assert Domain.from_file(path, where=where).geometry.equals(SHAPES["Léman"])


def test_geojson_in_metres_is_not_called_degrees(tmp_path):
    shape = shapely.box(5e5, 5e6, 6e5, 6e6).__geo_interface__
    (path := tmp_path / "utm.geojson").write_text(json.dumps(shape))
    assert Domain.from_file(path).crs is None
    path.write_text(json.dumps({**shape, "crs": {"properties": {"name": "EPSG:32632"}}}))
    assert Domain.from_file(path).crs == "EPSG:32632"


@pytest.mark.parametrize("suffix", [".shp", ".gpkg"])
def test_shapefile_and_geopackage(tmp_path, suffix):
    path = write_layer(tmp_path / f"lakes{suffix}")
    domain = Domain.from_file(path)
    assert domain.geometry.equals(BOTH) and domain.crs == "EPSG:32632"
    assert Domain.from_file(path, where={"name": "B"}).bounds == (3, 0, 4, 1)


def test_one_of_several_layers_must_be_named(tmp_path):
    write_layer(path := write_layer(tmp_path / "maps.gpkg", "lakes"), "parks")
    with pytest.raises(InputError, match="lakes, parks"):
        Domain.from_file(path)
    assert Domain.from_file(path, layer="parks").geometry.equals(BOTH)


@pytest.mark.parametrize(
    ("name", "text", "where", "message"),
    [
        ("a.geojson", COLLECTION[:-30], None, "not valid JSON.*line 1"),
        ("a.geojson", "", None, "empty"),
        ("a.geojson", "[1, 2]", None, "not a GeoJSON"),
        ("a.geojson", '{"type": "Point", "coordinates": [1, 2]}', None, "only Point"),
        ("a.geojson", COLLECTION, {"name": "Nessie"}, "Léman"),
        ("a.geojson", COLLECTION, {"title": "B"}, "name, id"),
        ("a.shp", "nonsense", None, "cannot be read"),
        ("a.gpkg", "nonsense", None, "cannot be read"),
    ],
)
def test_a_bad_file_is_named_with_the_cause(tmp_path, name, text, where, message):
    (path := tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=f"{name}.*{message}"):
        Domain.from_file(path, where=where)


def test_a_huge_geojson_file_is_refused_unread(tmp_path):
    with (path := tmp_path / "huge.geojson").open("wb") as sparse:
        sparse.truncate(files.LARGEST_GEOJSON + 1)
    with pytest.raises(InputError, match="200 MB"):
        Domain.from_file(path)


def test_real_files(real_file):
    countries = Domain.from_file(real_file("ne_countries_shp/naturalearth_lowres.shp"))
    lakes = Domain.from_file(real_file("ne_50m_lakes.geojson"))
    lon, lat = [2.35, -30, 33], [48.85, 30, -1]  # Paris, the Atlantic and Lake Victoria.
    assert countries.contains(lon, lat).tolist()[:2] == [True, False]
    assert lakes.contains(lon, lat).tolist() == [False, False, True]
