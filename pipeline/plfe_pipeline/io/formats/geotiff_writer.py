"""GeoTIFF output: north up, a band for each slice of each field."""

import itertools
import math
import os
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from importlib import import_module
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from plfe.errors import InputError
from plfe.extras import require
from plfe_pipeline.cf.frames import crs_of, crs_units
from plfe_pipeline.cf.layout import Layout
from plfe_pipeline.cf.meshes.search import geometry_names
from plfe_pipeline.cf.positions.search import find_layout
from plfe_pipeline.engine.indexing import Region
from plfe_pipeline.io.formats.format import Blocks, FileWriter, WriteOptions
from plfe_pipeline.io.shards.sharded_arrays import LIKELY_COMPRESSED, ShardedArray

MOST_BANDS = 65_535
_TILE = 256
_TILING = {"tiled": True, "blockxsize": _TILE, "blockysize": _TILE, "interleave": "band"}
_INSTEAD = "Write .zarr or .nc, or regrid to evenly spaced latitudes and longitudes."
# GDAL reads these names from a band's tags, or they describe how another file was stored.
_NOT_TAGS = {"_FillValue", "scale_factor", "add_offset", "grid_mapping", "coordinates"}
# A band, a window of it, and the checksum of the values put there.
_Written: TypeAlias = tuple[int, Any, int]


@dataclass(frozen=True)
class _Pixels:
    """An evenly spaced axis, from the outer edge of its first pixel in the file's order."""

    size: int
    edge: float
    step: float
    flipped: bool

    @classmethod
    def of(cls, axis: xr.DataArray, sign: int, scale: float, period: float | None) -> "_Pixels":
        nodes = axis.to_numpy().astype(float)
        if len(nodes) < 2:
            raise InputError(f"A GeoTIFF needs a pixel size, and {axis.name} has only one node.")
        nodes = np.unwrap(nodes, period=period) if period else nodes
        step = (nodes[-1] - nodes[0]) / (len(nodes) - 1)
        rounding = np.finfo(axis.dtype).eps * abs(nodes).max() if axis.dtype.kind == "f" else 0
        off = abs(nodes - np.linspace(nodes[0], nodes[-1], len(nodes))).max()
        if not (step and off <= max(abs(step) / 100, 2 * rounding)):
            raise InputError(f"A GeoTIFF needs even steps, unlike {axis.name}'s. {_INSTEAD}")
        flipped, step = step * sign < 0, sign * abs(step)
        return cls(
            len(nodes), (nodes[-1 if flipped else 0] - step / 2) * scale, step * scale, flipped
        )

    def span(self, part: slice) -> tuple[int, int]:
        if self.flipped:
            return self.size - part.stop, self.size - part.start
        return part.start, part.stop


class GeotiffWriter(FileWriter):
    """Checks at once that the grid and its CRS can be stored."""

    takes = ("compress",)

    def __init__(
        self, dataset: xr.Dataset, arrays: Sequence[ShardedArray], options: WriteOptions
    ) -> None:
        super().__init__(dataset, arrays, options)
        self.copy_size = 1 + LIKELY_COMPRESSED * bool(options.compress)
        self._rasterio = require("rasterio", extra="geo", purpose="Writing GeoTIFF")
        if geometry_names(dataset):
            raise InputError(f"A GeoTIFF cannot hold values on a mesh or at points. {_INSTEAD}")
        layout = find_layout(dataset)
        if layout.curvilinear:
            raise InputError(f"A GeoTIFF cannot hold a curvilinear grid. {_INSTEAD}")
        self._dims, self._attrs = layout.dims, dataset.attrs
        sharded = {array.path for array in arrays}
        self._fields = {
            name: field
            for name, field in dataset.data_vars.items()
            if name in sharded and {*layout.dims} <= {*field.dims}
        }
        bands = sum(math.prod(self._slices(field).values()) for field in self._fields.values())
        if not 0 < bands <= MOST_BANDS:
            raise InputError(
                f"A GeoTIFF holds 1 to {MOST_BANDS:,} maps, and this result has {bands:,}. "
                "Write .zarr or .nc."
            )
        frame = layout.frame
        scale = crs_units(frame) if frame.placed else 1.0
        self._y = _Pixels.of(layout.y, -1, scale, None)
        self._x = _Pixels.of(layout.x, 1, scale, 360 if frame.spherical else None)
        common = np.result_type(np.bool_, *(field.dtype for field in self._fields.values()))
        if len({field.attrs.get("_FillValue") for field in self._fields.values()}) > 1:
            common = np.result_type(common, np.float32)  # All the bands share one nodata.
        dtype = {"bool": "uint8", "float16": "float32"}.get(common.name, common.name)
        self._profile = {
            "driver": "GTiff",
            "dtype": dtype,
            "crs": self._checked_crs(layout),
            "transform": self._rasterio.Affine(
                self._x.step, 0, self._x.edge, 0, self._y.step, self._y.edge
            ),
            "nodata": self._nodata(np.dtype(dtype)),
            "count": bands,
            "height": self._y.size,
            "width": self._x.size,
        }

    def write(self, file: str, blocks: dict[str, Blocks]) -> None:
        # A compressed tile that two blocks share would be stored twice, so compressing comes last.
        plain = f"{file}.plain" if self.options.compress else file
        try:
            with self._gdal():
                descriptions, written = self._write_plain(plain, blocks)
                if plain != file:
                    self._compress(plain, file)
                # GDAL only logs a write that fails as the file is closed, so it is read back.
                with self._rasterio.open(file) as image:
                    whole = image.descriptions == descriptions and _holds(image, file, written)
        except Exception as error:
            if not type(error).__module__.startswith("rasterio"):  # They share no public base.
                raise
            whole = False
        finally:
            if plain != file and os.path.exists(plain):
                os.unlink(plain)
        if not whole:
            raise OSError("The GeoTIFF was cut short; the disk may be full.")

    def _write_plain(self, file: str, blocks: dict[str, Blocks]) -> tuple[Any, list[_Written]]:
        written: list[_Written] = []
        with self._rasterio.open(file, "w", **self._profile, **_TILING) as image:
            image.update_tags(**_tags(self._attrs))
            first = 1
            for name, field in self._fields.items():
                self._describe(image, first, field)
                for region, block in blocks[str(name)]:
                    written += self._put(image, first, field, region, block)
                first += math.prod(self._slices(field).values())
            return image.descriptions, written

    def _compress(self, plain: str, file: str) -> None:
        predictor = {"f": 3, "c": 1}.get(np.dtype(self._profile["dtype"]).kind, 2)
        deflate = {"compress": "deflate", "zlevel": self.options.compress, "predictor": predictor}
        import_module("rasterio.shutil").copy(
            plain, file, driver="GTiff", bigtiff="if_safer", **deflate, **_TILING
        )

    def _put(
        self, image: Any, first: int, field: Any, region: Region, block: np.ndarray
    ) -> Iterator[_Written]:
        parts, sizes = dict(zip(field.dims, region, strict=True)), self._slices(field)
        maps = np.moveaxis(block, field.get_axis_num(self._dims), (-2, -1))
        maps = maps[..., :: -1 if self._y.flipped else 1, :: -1 if self._x.flipped else 1]
        window = self._y.span(parts[self._dims[0]]), self._x.span(parts[self._dims[1]])
        for place in np.ndindex(maps.shape[:-2]):
            band = 0
            for (dim, size), index in zip(sizes.items(), place, strict=True):
                band = band * size + parts[dim].start + index
            values = np.ascontiguousarray(maps[place], self._profile["dtype"])
            if values.dtype.kind == "f" and "_FillValue" in field.attrs:
                values = np.where(maps[place] == field.attrs["_FillValue"], np.nan, values)
            image.write(values, first + band, window=window)
            yield first + band, window, zlib.crc32(values.data)

    def _describe(self, image: Any, first: int, field: xr.DataArray) -> None:
        labels = [
            [f"{dim}={label}" for label in field[dim].to_numpy()] if size > 1 else [""]
            for dim, size in self._slices(field).items()
        ]
        # A time or a level with one value goes in the tags, which leaves the band the field's name.
        fixed = {n: c.to_numpy().flat[0] for n, c in field.coords.items() if c.size == 1}
        fixed = {n: value for n, value in fixed.items() if "crs_wkt" not in field[n].attrs}
        for band, words in enumerate(itertools.product(*labels), first):
            image.set_band_description(band, " ".join(filter(None, [str(field.name), *words])))
            image.set_band_unit(band, str(field.attrs.get("units", "")))
            image.update_tags(band, **_tags({**fixed, **field.attrs}))

    def _slices(self, field: xr.DataArray) -> dict[Any, int]:
        return {dim: size for dim, size in field.sizes.items() if dim not in self._dims}

    def _nodata(self, dtype: np.dtype) -> Any:
        fills = {field.attrs.get("_FillValue") for field in self._fields.values()}
        if any({"scale_factor", "add_offset"} & {*f.attrs} for f in self._fields.values()):
            raise InputError("The values are still packed. Decode them with xarray.decode_cf.")
        if dtype.kind in "fc":
            return np.nan
        return fills.pop() if len(fills) == 1 else None

    def _checked_crs(self, layout: Layout) -> Any:
        if not layout.frame.placed:
            return None
        crs = self._rasterio.CRS.from_wkt(crs_of(layout.frame).to_wkt())
        trial = {"driver": "GTiff", "width": 1, "height": 1, "count": 1, "dtype": "uint8"}
        with self._gdal(), self._rasterio.MemoryFile() as memory:
            memory.open(**trial, crs=crs, transform=self._rasterio.Affine.scale(2, -2)).close()
            with memory.open() as image:
                kept = image.crs
        if not kept or kept.is_geographic != crs.is_geographic or layout.frame.kind == "rotated":
            raise InputError(f"A GeoTIFF cannot describe this grid's CRS. {_INSTEAD}")
        return crs

    @contextmanager
    def _gdal(self) -> Iterator[None]:
        # No side file, which a rename would leave behind, and a cache that does not grow.
        with self._rasterio.Env(GDAL_PAM_ENABLED="NO", GDAL_CACHEMAX=64 * 2**20):
            yield


def _holds(image: Any, file: str, written: Sequence[_Written]) -> bool:
    """Whether every tile lies inside the file, and each window reads as it was written."""
    size = os.path.getsize(file)
    rows, columns = (range(-(-pixels // _TILE)) for pixels in image.shape)
    for band, row, column in itertools.product(image.indexes, rows, columns):
        offset, length = (
            int(image.get_tag_item(f"BLOCK_{item}_{column}_{row}", "TIFF", bidx=band) or 0)
            for item in ("OFFSET", "SIZE")
        )
        if not 0 < offset <= size - length:
            return False
    return all(zlib.crc32(image.read(band, window=part)) == crc for band, part, crc in written)


def _tags(attrs: dict[Any, Any]) -> dict[str, str]:
    reserved = _NOT_TAGS | {"bidx", "ns"}
    return {str(key): str(value) for key, value in attrs.items() if key not in reserved}
