"""Polygons from GeoJSON, Shapefile and GeoPackage."""

import json
import os
import unicodedata
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from plfe.errors import InputError
from plfe.extras import require
from plfe.geometry.polygons import region_of, shapes_of

LARGEST_GEOJSON = 200_000_000  # bytes
LONGITUDE_LATITUDE = "OGC:CRS84"
_GDAL_SUFFIXES = (".shp", ".gpkg", ".zip", ".fgb")


def read_region(
    source: str | os.PathLike[str], layer: str | None, where: Mapping[str, Any] | None
) -> tuple[Any, str | None]:
    """The union of the chosen features' polygons, and their CRS."""
    shapes, columns, crs = _read(source, layer)
    with _naming(source):
        region = region_of([shapes[row] for row in _chosen(columns, where, len(shapes))])
    return region, _crs(source, crs, region)


def read_features(source: str | os.PathLike[str]) -> tuple[list[Any], dict[str, Any], str | None]:
    """Each feature, a mapping from row to value for each column, and the CRS."""
    shapes, columns, crs = _read(source, None)
    if crs is None and not _through_gdal(source):
        for row, feature in enumerate(shapes):
            with suppress(InputError):  # Whoever asked can name the feature.
                found = shapes_of(feature)
                shapes[row] = found[0] if len(found) == 1 else shapely.GeometryCollection(found)
        crs = _crs(source, crs, [shape for shape in shapes if isinstance(shape, shapely.Geometry)])
    return shapes, columns, crs


def feature_columns(features: list[Any]) -> dict[str, dict[int, Any]]:
    """The properties of GeoJSON features: for each name, a mapping from row to value."""
    columns: dict[str, dict[int, Any]] = {}
    for row, feature in enumerate(features):
        if isinstance(feature, Mapping) and isinstance(feature.get("properties"), Mapping):
            for name, value in feature["properties"].items():
                columns.setdefault(name, {})[row] = value
    return columns


def _read(
    source: str | os.PathLike[str], layer: str | None
) -> tuple[list[Any], dict[str, Any], str | None]:
    path = Path(source).expanduser()
    if not path.exists():
        raise InputError(f"There is no file {path}. Check the path of the polygons.")
    with _naming(path):
        return _read_gdal(path, layer) if _through_gdal(path) else _read_geojson(path)


def _through_gdal(source: str | os.PathLike[str]) -> bool:
    path = Path(source).expanduser()
    return path.is_dir() or path.suffix.lower() in _GDAL_SUFFIXES


@contextmanager
def _naming(source: str | os.PathLike[str]) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise type(error)(f"{Path(source).expanduser()}: {error}") from error


def _crs(source: str | os.PathLike[str], named: str | None, shapes: Any) -> str | None:
    """GeoJSON that names no CRS is in longitude and latitude, where the numbers allow it."""
    if named is not None or _through_gdal(source):
        return named
    beyond = np.abs(shapely.bounds(shapes).reshape(-1, 4)) > [361, 91, 361, 91]
    return None if beyond.any() else LONGITUDE_LATITUDE


def _read_geojson(path: Path) -> tuple[list[Any], dict[str, Any], str | None]:
    if path.stat().st_size > LARGEST_GEOJSON:
        raise InputError(
            f"The file is past the limit of {LARGEST_GEOJSON // 10**6} MB for GeoJSON. "
            "Keep only the features that you need, or convert it to GeoPackage."
        )
    try:
        documents = _documents(_decoded(path.read_bytes()))
    except OSError as error:
        raise InputError(f"The file cannot be read: {error.strerror}.") from error
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"This is not valid JSON ({error}). A domain's file is GeoJSON, .shp or .gpkg."
        ) from error
    features: list[Any] = []
    for document in documents:
        members = document.get("features", [document]) if isinstance(document, dict) else None
        if not (isinstance(members, list) and all(isinstance(m, dict) for m in members)):
            raise InputError("This is not a GeoJSON geometry, Feature or FeatureCollection.")
        features += members
    return features, feature_columns(features), _named_crs(documents[0]) if documents else None


def _decoded(data: bytes) -> str:
    try:
        return data.decode(json.detect_encoding(data))
    except UnicodeDecodeError:  # Saved in a Windows code page; only names can be affected.
        return data.decode("cp1252", errors="replace")


def _documents(text: str) -> list[Any]:
    """One JSON value, a list of them, or a sequence with one on each line."""
    decoder, documents, at = json.JSONDecoder(strict=False), [], 0
    while at < len(text):
        if text[at].isspace() or text[at] in "\x1a\ufeff":
            at += 1
            continue
        value, at = decoder.raw_decode(text, at)
        documents += value if isinstance(value, list) else [value]
    return documents


def _named_crs(document: dict[str, Any]) -> str | None:
    try:
        name = str(document["crs"]["properties"]["name"])
    except (KeyError, TypeError):
        return None
    return LONGITUDE_LATITUDE if name.endswith(("CRS84", ":4326")) else name


def _read_gdal(path: Path, layer: str | None) -> tuple[list[Any], dict[str, Any], str | None]:
    pyogrio = require("pyogrio", extra="geo", purpose="Reading a Shapefile or GeoPackage")
    try:
        layers = [
            name
            for name, kind in pyogrio.list_layers(path)
            if kind and ("Polygon" in kind or kind in ("Unknown", "GeometryCollection"))
        ]
        if not layers:
            raise InputError("The domain is empty: the file has no layer of polygons.")
        if layer not in layers and (layer is not None or len(layers) > 1):
            raise InputError(f"Choose a layer of polygons with layer=: {', '.join(layers)}.")
        meta, _, shapes, values = pyogrio.raw.read(path, layer=layer or layers[0], force_2d=True)
    except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError) as error:
        raise InputError(
            f"The file cannot be read. A Shapefile needs its .shx and .dbf beside it. ({error})"
        ) from error
    columns = {
        name: dict(enumerate(column)) for name, column in zip(meta["fields"], values, strict=True)
    }
    return list(shapely.from_wkb(shapes, on_invalid="fix")), columns, meta["crs"]


def _chosen(columns: dict[str, Any], where: Mapping[str, Any] | None, count: int) -> list[int]:
    rows = list(range(count))
    for name, wanted in (where or {}).items():
        if name not in columns:
            raise InputError(
                f"No feature has a property {name!r}. They have: {', '.join(columns)}."
            )
        found = columns[name]
        rows = [r for r in rows if r in found and _matches(found[r], wanted)]
        if not rows:
            some = ", ".join(sorted({repr(value) for value in found.values()})[:8])
            raise InputError(f"No feature has {name} = {wanted!r}. Its values include {some}.")
    return rows


def _matches(value: Any, wanted: Any) -> bool:
    """Equal, or spelt alike: the command line has only text, and accents come in two forms."""
    first, second = (unicodedata.normalize("NFC", str(item)).strip() for item in (value, wanted))
    return first == second or (
        isinstance(wanted, int | float) and bool(np.array_equal(value, wanted))
    )
