"""Buttons that save what some maps show, as a picture or as data."""

import io
import re
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import panel as pn
import xarray as xr

import plfe
from plfe.display.colours import INK, LAND
from plfe_pipeline.dashboard.drawing import widgets
from plfe_pipeline.dashboard.drawing.maps import LinkedMaps
from plfe_pipeline.dashboard.drawing.picture import CROSS, ColourScale, Markers, Picture

_INCHES = 11.0  # the picture's width
_DPI = 150


class ExportButtons:
    """They work on whatever `offer` was last given."""

    def __init__(self) -> None:
        self._maps: LinkedMaps | None = None
        self._coords: Callable[[], xr.Dataset] | None = None
        look = {**widgets.CONTROL, "disabled": True, "margin": (4, 2)}
        self.picture = pn.widgets.FileDownload(label="Save picture", callback=self._png, **look)
        self.data = pn.widgets.FileDownload(label="Save data", callback=self._netcdf, **look)
        self.panel = pn.Row(self.picture, self.data, sizing_mode="stretch_width", margin=(6, 8))

    def offer(self, name: Any, maps: LinkedMaps, coords: Callable[[], xr.Dataset] | None) -> None:
        """`coords` gives the coordinates of the maps' pixels. It is None if they show nothing."""
        self._maps, self._coords = maps, coords
        stem = re.sub(r"[^\w-]+", "_", str(name)).strip("_-") or "field"
        self.picture.param.update(filename=f"{stem}.png", disabled=coords is None)
        self.data.param.update(filename=f"{stem}.nc", disabled=coords is None)

    def _png(self) -> io.BytesIO:
        assert self._maps is not None
        file = io.BytesIO()
        figure_of(self._maps).savefig(file, format="png", dpi=_DPI, bbox_inches="tight")
        file.seek(0)
        return file

    def _netcdf(self) -> io.BytesIO:
        assert self._maps is not None and self._coords is not None
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "view.nc"
            plfe.write(dataset_of(self._maps.pictures, self._coords()), path, progress=False)
            return io.BytesIO(path.read_bytes())


def dataset_of(pictures: list[Picture], coords: xr.Dataset) -> xr.Dataset:
    """The pictures' values on their pixels, whose x comes before their y in `coords`."""
    dims, mapped = tuple(coords.dims)[::-1], {"grid_mapping": "crs"} if "crs" in coords else {}
    dataset = coords.copy()
    for picture in pictures:
        if picture.name:
            name = re.sub(r"[^\w.+-]+", "_", picture.name).strip("_.+-") or "field"
            attrs = {k: v for k, v in picture.attrs.items() if k != "grid_mapping"}
            dataset[name] = dims, picture.values, attrs | mapped
    return dataset


def figure_of(maps: LinkedMaps) -> Any:
    """The maps as a matplotlib figure, with their titles and colour bars."""
    from matplotlib.figure import Figure

    pictures = maps.pictures
    columns = min(len(pictures), 2)
    rows = -(-len(pictures) // columns)
    xmin, ymin, xmax, ymax = pictures[0].bounds
    height = np.clip(_INCHES / columns * (ymax - ymin) / (xmax - xmin), 2, 7) + 1.5
    figure = Figure(figsize=(_INCHES, rows * height), layout="compressed")
    for ax, picture in zip(
        figure.subplots(rows, columns, squeeze=False).flat, pictures, strict=False
    ):
        _draw(ax, picture)
        for line in maps.lines:
            ax.plot(*line.T, color=INK, alpha=0.35, linewidth=0.5)
        for point in maps.marked:
            ax.plot(*point, "o", color="white", markeredgecolor=INK, markeredgewidth=1.5)
        ax.set(xlim=picture.bounds[::2], ylim=picture.bounds[1::2])
        ax.set_xlabel(maps.labels[0], parse_math=False)
        ax.set_ylabel(maps.labels[1], parse_math=False)
    return figure


def _draw(ax: Any, picture: Picture) -> None:
    from matplotlib.colors import ListedColormap

    xmin, ymin, xmax, ymax = picture.bounds
    colours = ListedColormap(list(picture.palette)).with_extremes(bad=LAND)
    placed = {"origin": "lower", "extent": (xmin, xmax, ymin, ymax), "interpolation": "nearest"}
    ax.imshow(picture.shades, cmap=colours, vmin=0, vmax=1, **placed)
    ax.set_title(picture.title, parse_math=False, fontsize=10)
    if picture.scale is not None:
        _colour_bar(ax, picture.scale, "", "right")
    _draw_markers(ax, picture.markers)


def _draw_markers(ax: Any, markers: Markers) -> None:
    crossed, scale = markers.crossed, markers.scale
    fill = scale.colours(markers.values[~crossed]) if scale else "white"
    dots = {"s": 22 if scale else 5, "c": fill, "edgecolors": INK, "linewidths": 0.5}
    ax.scatter(markers.x[~crossed], markers.y[~crossed], **dots)
    ax.scatter(markers.x[crossed], markers.y[crossed], marker="x", color=CROSS, linewidths=2)
    if scale is not None:
        _colour_bar(ax, scale, f"● {markers.meaning}    ✕ not used", "bottom")


def _colour_bar(ax: Any, scale: ColourScale, label: str, side: str) -> None:
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import ListedColormap, LogNorm, Normalize

    norm = (LogNorm if scale.log else Normalize)(scale.low, scale.high)
    colours = ScalarMappable(norm, ListedColormap(list(scale.palette)))
    bar = ax.figure.colorbar(colours, ax=ax, location=side, aspect=30)
    bar.set_label(label, parse_math=False)
