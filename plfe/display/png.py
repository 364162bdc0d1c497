"""Colour maps and a PNG writer, for an install without matplotlib."""

import struct
import zlib
from collections.abc import Sequence

import numpy as np

from plfe.arrays import Floats, Ints
from plfe.display.colours import LAND

# Even steps along two of van der Walt and Smith's perceptually uniform maps.
VIRIDIS = ("#440154", "#414487", "#2a788e", "#22a884", "#7ad151", "#fde725")
MAGMA = ("#000004", "#3b0f70", "#8c2981", "#de4968", "#fe9f6d", "#fcfdbf")


def rgb(colour: str) -> Ints:
    """The three bytes of "#rrggbb"."""
    return np.frombuffer(bytes.fromhex(colour[1:]), np.uint8)


def colourise(values: Floats, colours: Sequence[str], low: float, high: float) -> Ints:
    """An RGB image of `values`, with NaN as land."""
    steps = np.linspace(low, high, len(colours))
    channels = np.array([rgb(colour) for colour in colours]).T
    image = np.stack([np.interp(values, steps, channel) for channel in channels], axis=-1)
    return np.where(np.isnan(image), rgb(LAND), image).round().astype(np.uint8)


def encode(image: Ints, title: str) -> bytes:
    """The PNG file of an RGB image whose first row is the top."""
    height, width, _ = image.shape
    # Each row starts with its filter type, 0 for none.
    rows = np.pad(image.astype(np.uint8).reshape(height, -1), ((0, 0), (1, 0)))
    chunks = [
        b"IHDR" + struct.pack(">IIBBBBB", width, height, 8, 2, 0, 0, 0),
        b"tEXtTitle\0" + title.encode("latin-1"),
        b"IDAT" + zlib.compress(rows.tobytes()),
        b"IEND",
    ]
    return b"\x89PNG\r\n\x1a\n" + b"".join(
        struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk))
        for chunk in chunks
    )
