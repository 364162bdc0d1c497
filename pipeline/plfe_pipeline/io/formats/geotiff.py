"""GeoTIFF, through rioxarray."""

import xarray as xr

from plfe.extras import require
from plfe_pipeline.io.formats.format import Format
from plfe_pipeline.io.formats.geotiff_writer import GeotiffWriter
from plfe_pipeline.io.location import Location


def _open(place: Location, group: str) -> xr.Dataset:
    rioxarray = require("rioxarray", extra="geo", purpose="Reading GeoTIFF")
    options = {} if place.is_local else {"opener": place.fs}
    bands = rioxarray.open_rasterio(place.path, cache=False, mask_and_scale=True, **options)
    close = bands.close
    if bands.rio.crs is not None and "x" in bands.coords:
        bands = bands.rio.write_coordinate_system()
    bands.attrs = {k: v for k, v in bands.attrs.items() if not k.startswith("STATISTICS_")}
    described = bands.attrs.pop("long_name", None)
    names = list(described) if isinstance(described, tuple) else [described]
    if all(names) and len(set(names) - {*bands.coords}) == bands.sizes["band"]:
        fields = {name: bands.isel(band=i, drop=True) for i, name in enumerate(names)}
    else:
        fields = {"band_data": bands if bands.sizes["band"] > 1 else bands.isel(band=0, drop=True)}
    dataset = xr.Dataset(fields)
    for field in dataset.data_vars.values():
        field.encoding.pop("grid_mapping", None)
        field.attrs["grid_mapping"] = "spatial_ref"
    dataset.set_close(close)
    return dataset


GEOTIFF = Format(
    "GeoTIFF",
    recognises=lambda head: head.startswith((b"II*\x00", b"MM\x00*", b"II+\x00", b"MM\x00+")),
    open=_open,
    suffixes=(".tif", ".tiff"),
    writer=GeotiffWriter,
)
