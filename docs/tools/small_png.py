"""Pictures that are small enough for git."""

import io

import numpy as np
from PIL import Image


def small_png(file):
    """The bytes of the same picture in 256 colours."""
    picture, small = np.asarray(Image.open(file).convert("RGB")), io.BytesIO()
    # Choosing among the distinct colours keeps a thin colour bar as smooth as a wide map.
    distinct, place = np.unique(picture.reshape(-1, 3), axis=0, return_inverse=True)
    swatch = Image.fromarray(distinct[None]).quantize(255, Image.Quantize.MEDIANCUT, kmeans=3)
    numbers = np.where((distinct == 255).all(axis=1), 255, np.asarray(swatch)[0]).astype(np.uint8)
    result = Image.fromarray(numbers[place].reshape(picture.shape[:2]))
    result.putpalette([*(swatch.getpalette() + [0] * 765)[:765], 255, 255, 255])  # White is exact.
    result.save(small, "png", optimize=True)
    return small.getvalue()
