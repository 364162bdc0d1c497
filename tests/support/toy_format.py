"""A whole file format in one module: a line of JSON, then the maps as raw doubles."""

import json

import numpy as np
import xarray as xr

from plfe_pipeline.io.formats.format import FileWriter, Format

MAGIC = b"TOY1"


def open_toy(place, group):
    with place.fs.open(place.path) as file:
        header = json.loads(file.readline().removeprefix(MAGIC))
        axes = header["axes"]
        maps = np.frombuffer(file.read()).reshape(-1, *map(len, axes.values()))
    fields = zip(header["names"], maps, strict=True)
    return xr.Dataset({name: (list(axes), values) for name, values in fields}, axes)


class ToyWriter(FileWriter):
    def write(self, file, blocks):
        fields = self.dataset.data_vars
        first = next(iter(fields.values()))
        axes = {dim: first[dim].values.tolist() for dim in first.dims}
        with open(file, "wb") as toy:
            toy.write(MAGIC + json.dumps({"names": list(fields), "axes": axes}).encode() + b"\n")
            for name in fields:
                values = np.full(first.shape, np.nan)
                for region, block in blocks[name]:
                    values[region] = block
                toy.write(values.tobytes())


TOY = Format(
    "toy",
    recognises=lambda head: head.startswith(MAGIC),
    open=open_toy,
    suffixes=(".toy",),
    writer=ToyWriter,
)
